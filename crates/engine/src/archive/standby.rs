//! Keeping a standby from replaying past a failover.
//!
//! A standby asks the archive before its primary. After a failover the archive may have the old primary's WAL
//! beyond the fork, and a standby that has replayed any of that can never follow the new primary. So the segment
//! with the fork is left to the primary, which also tells the standby of its timeline.

use std::fs;
use std::path::Path;

use jiff::SignedDuration;
use pgthaw_catalog::{Instance, LiveWal, WalArchive, WalFile, WalSource};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId};

use crate::history::continuity::diverged_backups;
use crate::history::survey::Survey;
use crate::{IoContext, Monitor, Result};

/// An old primary that archives for longer than this after a promotion is taken to have stayed in use.
const STILL_IN_USE: SignedDuration = SignedDuration::from_hours(1);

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
fn later_histories(
    archive: &dyn WalSource,
    after: TimelineId,
    taken: TimelineId,
) -> Result<Vec<TimelineHistory>> {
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
    name: SegmentName,
    wal_directory: &Path,
    taken: TimelineId,
) -> Result<Option<TimelineId>> {
    let archive = instance.archive();
    let known = known_history(wal_directory)?.filter(|known| known.timeline > name.timeline);
    let mut later = match &known {
        Some(known) => vec![known.clone()],
        None => later_histories(&archive, name.timeline, taken)?,
    };
    if later.is_empty() {
        return Ok(None);
    }
    let Some(size) = archive.open_segment(name)?.map(|reader| reader.identity.segment_size) else {
        return Ok(None);
    };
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

    let listing = instance.list()?;
    let index = archive.index()?;
    let monitor = Monitor::default();
    let survey = Survey { archive: &archive, index: &index, size, monitor: &monitor };
    let production = survey.production(&listing, &diverged_backups(instance, &listing, &index, &monitor)?)?;
    for child in later {
        // A timeline that has archived no segment yet may have taken any number of commits.
        let times = index.last_archived_on(name.timeline).zip(index.announced_at(child.timeline));
        let is_too_young = index.segments_of(child.timeline).next().is_none()
            && times.is_none_or(|(last, promoted)| last.duration_since(promoted) < STILL_IN_USE);
        let leads_to_production = production
            .iter()
            .any(|choice| index.history(choice.line.timeline).contains(child.timeline, Lsn(0)));
        if (is_too_young || leads_to_production) && survey.was_promoted(&child)? {
            return Ok(Some(child.timeline));
        }
    }
    Ok(None)
}
