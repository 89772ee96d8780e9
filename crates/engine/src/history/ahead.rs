//! Backups that lie ahead of the archive, so that there is no WAL to compare with theirs.
//!
//! Their server's archiving may lag, or have stopped. Or the server is a copy that has written more WAL than
//! production. Dates tell the two apart: one server cannot commit after a backup at a position before it.

use jiff::Timestamp;
use pgthaw_catalog::{ArchiveIndex, BackupInfo, Clock, Dated, Listing};
use pgthaw_pgformat::TimelineId;
use pgthaw_pgformat::wal::SegmentName;

use super::clock::SKEW;
use super::survey::Survey;
use crate::Result;

/// Whether the archived WAL of `timeline` ends before a backup does. A standby cannot finish its last segment, so that
/// one is not expected.
pub(crate) fn is_ahead(info: &BackupInfo, timeline: TimelineId, index: &ArchiveIndex) -> bool {
    let size = info.cluster.segment_size;
    let last = index.segments_of(timeline).last().and_then(|last| last.start(size));
    let segments = if info.from_standby { 2 } else { 1 };
    last.is_some_and(|last| last.0.saturating_add(segments * size.bytes()) < info.stop_lsn.0)
}

/// When a backup had ended, by the later of its server's clock and ours.
fn finished(info: &BackupInfo) -> Timestamp {
    info.end_time.unwrap_or(info.start_time).max(info.time())
}

/// Whether a commit at a position before a backup was made after it, and so by another server. `archived` is when the
/// commit reached the catalog. A date that the other clocks contradict proves nothing.
pub(super) fn is_contradicted(
    backup: &Dated<'_>,
    committed: Timestamp,
    archived: Timestamp,
    now: Timestamp,
) -> bool {
    let is_well_dated = backup.clock == Clock::Right && committed.duration_since(archived.min(now)) <= SKEW;
    is_well_dated && committed.min(archived) > finished(&backup.backup.info)
}

/// Looks at the last commit before the backup's last segment. Nothing is read unless an earlier segment was archived
/// after the backup.
fn has_later_commit(survey: &Survey<'_>, backup: &Dated<'_>, now: Timestamp) -> Result<bool> {
    let info = &backup.backup.info;
    let earlier: Vec<SegmentName> =
        survey.index.segments_of(info.timeline).take_while(|name| *name < info.last_segment()).collect();
    for name in earlier.into_iter().rev() {
        let archived = survey.index.archived_at(name).unwrap_or(Timestamp::MIN);
        if archived <= finished(info) {
            break;
        }
        if let Some(committed) = survey.last_commit_in(name)? {
            return Ok(is_contradicted(backup, committed, archived, now));
        }
    }
    Ok(false)
}

/// The backups ahead of the archive that are shown to be another server's than the one that archives.
pub(crate) fn of_other_servers<'a>(survey: &Survey<'_>, listing: &'a Listing) -> Result<Vec<&'a BackupInfo>> {
    let now = Timestamp::now();
    let mut others: Vec<&BackupInfo> = Vec::new();
    for backup in listing.dated(now).iter().rev() {
        let info = &backup.backup.info;
        if !info.stream || survey.index.archived_at(info.last_segment()).is_some() {
            continue;
        }
        // A server stays on its history for as long as it runs.
        let mut on_timeline = others.iter().filter(|other| other.timeline == info.timeline);
        let is_same_server =
            info.server_run.is_some() && on_timeline.any(|other| other.server_run == info.server_run);
        if is_same_server || has_later_commit(survey, backup, now)? {
            others.push(info);
        }
    }
    Ok(others)
}
