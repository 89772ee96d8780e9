//! Keeping a standby from replaying past a failover, or from replaying another history's WAL.
//!
//! A standby asks the archive before its primary. After a failover the archive may have the old primary's WAL
//! beyond the fork, and a standby that has replayed any of that can never follow the new primary. So the segment
//! with the fork is left to the primary, which also tells the standby of its timeline.
//!
//! When a standby is restored, the archive may not have the end of its backup yet, and what arrives under that name may
//! be another server's. So the archive is compared with the standby's own WAL each time that the standby turns to it.

use std::fs;
use std::path::Path;

use jiff::SignedDuration;
use pgthaw_catalog::{Archive, Instance, LiveWal, WalArchive, WalFile, WalSource};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId};

use crate::history::continuity::{Link, compare_own, diverged_backups};
use crate::history::survey::Survey;
use crate::{IoContext, Monitor, Result};

/// An old primary that archives for longer than this after a promotion is taken to have stayed in use.
const STILL_IN_USE: SignedDuration = SignedDuration::from_hours(1);
/// Names the segment that was fetched last. That is the archive's own, so a standby that is catching up compares nothing.
const LAST_FETCHED: &str = "pgthaw_recovery.fetched";

/// The newest history that the standby has from its restore or its primary. A stub has no ancestors.
fn known_history(wal_directory: &Path) -> Result<Option<TimelineHistory>> {
    let mut histories = Vec::new();
    for entry in fs::read_dir(wal_directory).doing("read", wal_directory)?.flatten() {
        if let Some(Ok(WalFile::History(timeline))) = entry.file_name().to_str().map(str::parse)
            && let Some(text) = LiveWal(wal_directory).history_file(timeline)?
        {
            histories.extend(TimelineHistory::parse(timeline, &text).ok());
        }
    }
    histories.retain(|history| !history.ancestors.is_empty());
    Ok(histories.into_iter().max_by_key(|history| history.timeline))
}

/// The archive's later timelines. Below `taken` some numbers may be missing.
fn later_histories(archive: &Archive, after: TimelineId, taken: TimelineId) -> Result<Vec<TimelineHistory>> {
    let mut histories = Vec::new();
    for timeline in (after.0..u32::MAX).skip(1).map(TimelineId) {
        match archive.history_file(timeline)? {
            Some(text) => histories.extend(TimelineHistory::parse(timeline, &text).ok()),
            None if timeline < taken => {}
            None => break,
        }
    }
    Ok(histories)
}

/// The timeline that the standby may have to follow from within a segment, if there is one. `taken` is the highest
/// that was in use when it was restored.
pub fn failover_within(
    instance: &Instance,
    archive: &Archive,
    name: SegmentName,
    wal_directory: &Path,
    taken: TimelineId,
) -> Result<Option<TimelineId>> {
    let known = known_history(wal_directory)?.filter(|known| known.timeline > name.timeline);
    let mut later = match &known {
        Some(known) => vec![known.clone()],
        None => later_histories(archive, name.timeline, taken)?,
    };
    if later.is_empty() {
        return Ok(None);
    }
    let size = archive.open_segment(name)?.map(|reader| reader.identity.segment_size);
    let Some(size) = size else { return Ok(None) };
    let start = name.start(size).unwrap_or_default();
    let end = Lsn(start.0.saturating_add(size.bytes()));
    if let Some(known) = known {
        return Ok(if known.contains(name.timeline, end) { None } else { Some(known.timeline) });
    }
    let is_here =
        |(parent, fork): &(TimelineId, Lsn)| *parent == name.timeline && (start..end).contains(fork);
    later.retain(|history| history.ancestors.last().is_some_and(is_here));
    if later.is_empty() {
        return Ok(None);
    }

    let (listing, _) = instance.list_without_rolled()?;
    let index = archive.index()?;
    let monitor = Monitor::default();
    let survey = Survey { archive, index: &index, size, monitor: &monitor };
    let production = survey.production(&listing, &diverged_backups(instance, &listing, &index, &monitor)?)?;
    for child in later {
        // A timeline that has archived no segment yet may have taken any number of commits.
        let times = index.last_archived_on(name.timeline).zip(index.announced_at(child.timeline));
        let is_too_young = index.segments_of(child.timeline).next().is_none()
            && times.is_none_or(|(last, promoted)| last.duration_since(promoted) < STILL_IN_USE);
        let mut histories = production.iter().map(|choice| index.history(choice.line.timeline));
        let leads_to_production = histories.any(|history| history.contains(child.timeline, Lsn(0)));
        if (is_too_young || leads_to_production) && survey.was_promoted(&child)? {
            return Ok(Some(child.timeline));
        }
    }
    Ok(None)
}

/// The segment before `name` on its timeline, by the size that some segment in `pg_wal` states.
fn previous(name: SegmentName, wal_directory: &Path) -> Option<SegmentName> {
    let size_of = |entry: fs::DirEntry| {
        SegmentName::parse(entry.file_name().to_str()?)?;
        Some(LiveWal::header(&entry.path())?.0.segment_size)
    };
    let size = fs::read_dir(wal_directory).ok()?.flatten().find_map(size_of)?;
    Some(size.name(name.timeline, Lsn(name.start(size)?.0.checked_sub(1)?)))
}

/// Whether the standby has other records than the archive in the segment that it asks for, or in the one before.
pub fn differs_from_archive(archive: &Archive, name: SegmentName, wal_directory: &Path) -> Result<bool> {
    let last_fetched = fs::read_to_string(wal_directory.join(LAST_FETCHED)).unwrap_or_default();
    let before = previous(name, wal_directory).filter(|before| before.to_string() != last_fetched);
    for name in [Some(name), before].into_iter().flatten() {
        if compare_own(&LiveWal(wal_directory), archive, name)? == Link::Differs {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Failing to note this costs only a comparison.
pub fn note_fetched(name: SegmentName, wal_directory: &Path) {
    let _ = fs::write(wal_directory.join(LAST_FETCHED), name.to_string());
}
