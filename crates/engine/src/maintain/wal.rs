//! Which WAL stays: each backup's own, and all that recovery can reach from a backup along any timeline.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;
use std::time::Duration;

use pgthaw_catalog::{
    Archive, ArchiveIndex, BackupId, Claim, Control, LeaseRecord, Listing, Status, WalArchive,
};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{Lsn, TimelineId};

use super::{Maintenance, held};
use crate::Result;
use crate::history::ahead::is_ahead;
use crate::history::continuity::diverged_backups;

/// Leases are read again after this many files, for the sake of a recovery that has just begun.
const BATCH: usize = 256;
/// No push that is still at work has left its file alone for this long.
const UNFINISHED_AGE: Duration = Duration::from_secs(3600);

/// What decides which WAL stays, leases aside.
struct Needs<'a> {
    index: &'a ArchiveIndex,
    listing: &'a Listing,
    /// Those that count.
    backups: &'a [&'a Control],
    diverged: &'a HashSet<BackupId>,
    depth: u32,
}

impl Needs<'_> {
    fn ranges(&self, leases: &[LeaseRecord]) -> HashSet<(TimelineId, Range<Lsn>)> {
        let Self { index, listing, backups, diverged, depth } = *self;
        let mut needed = HashSet::new();
        let mut timelines: BTreeSet<TimelineId> = index.timelines().collect();
        for Control { info, .. } in backups {
            needed.insert((info.timeline, info.start_lsn..info.stop_lsn));
            timelines.insert(info.timeline);
        }
        let held = held(listing, leases);
        let is_in_use =
            |backup: &Control| held.contains_key(&backup.info.id) || backup.status == Status::Running;
        for timeline in timelines {
            let history = index.history(timeline);
            // Without its history file, a timeline might come from any older one.
            let is_unknown =
                history.ancestors.is_empty() && backups.iter().any(|backup| backup.info.timeline < timeline);
            let may_lead_here = |backup: &Control| {
                history.contains(backup.info.timeline, backup.info.stop_lsn)
                    || is_unknown && backup.info.timeline < timeline
            };
            let is_continued = |backup: &Control| {
                listing.is_usable(backup)
                    && !diverged.contains(&backup.info.id)
                    && !is_ahead(&backup.info, timeline, index)
            };
            let starts = |is_wanted: &dyn Fn(&Control) -> bool| -> BTreeSet<Lsn> {
                let wanted = backups.iter().filter(|backup| may_lead_here(backup) && is_wanted(backup));
                wanted.map(|backup| backup.info.start_lsn).collect()
            };
            // The WAL stays from the oldest backup on, or from the one that the depth names, or from one in use.
            let Some(mut floor) = starts(&|_| true).pop_first() else { continue };
            if depth > 0 && !is_unknown {
                floor = starts(&is_continued).into_iter().nth_back(depth as usize - 1).unwrap_or(floor);
            }
            if let Some(in_use) = starts(&is_in_use).pop_first() {
                floor = floor.min(in_use);
            }
            for (timeline, stretch) in history.stretches() {
                needed.insert((timeline, stretch.start.max(floor)..stretch.end));
            }
            if is_unknown {
                let older = index.timelines().filter(|older| *older < timeline);
                needed.extend(older.map(|older| (older, floor..Lsn(u64::MAX))));
            }
        }
        for lease in leases {
            if let Claim::Wal { from, .. } = lease.claim {
                needed.extend(index.timelines().map(|timeline| (timeline, from..Lsn(u64::MAX))));
            }
        }
        needed.retain(|(_, range)| !range.is_empty());
        needed
    }
}

/// Removes what pushes that died have left, and the index's entries for segments that are not `present`. Neither does any
/// harm by staying.
fn tidy(archive: &Archive, present: impl Fn(SegmentName) -> bool) {
    let entries = archive.wal_index().map_or(Ok(()), |index| index.retain(present));
    if let Err(error) = entries.and(archive.remove_all_unfinished(UNFINISHED_AGE)) {
        tracing::warn!("{error}");
    }
}

impl Maintenance<'_> {
    /// `is_gone` names the backups that a dry run has only pretended to delete.
    pub(super) fn delete_wal(&self, depth: u32, is_gone: &dyn Fn(&Control) -> bool) -> Result<()> {
        // In this order, a backup that is not listed has begun after every listed file was archived.
        let archive = self.instance.archive();
        let files = archive.positioned_files()?;
        let index = archive.index()?;
        let listing = self.listing()?;
        let counts = |backup: &&Control| {
            !matches!(backup.status, Status::Error | Status::Deleting) && !is_gone(backup)
        };
        let backups: Vec<&Control> = listing.backups().iter().filter(counts).collect();
        let Some(size) = backups.first().map(|backup| backup.info.cluster.segment_size) else {
            tracing::warn!("instance {} has no backup, so its WAL is left alone", self.instance.name());
            return Ok(());
        };
        let diverged = diverged_backups(self.instance, &listing, &index, self.monitor)?;
        let needs = Needs { index: &index, listing: &listing, backups: &backups, diverged: &diverged, depth };
        let mut ranges = needs.ranges(&self.leases()?);
        let mut removed = 0;
        let mut gone = HashSet::new();
        let mut files = files.iter();
        loop {
            let is_needed = |segment: &SegmentName| {
                let Some(start) = segment.start(size) else { return true };
                let end = Lsn(start.0.saturating_add(size.bytes()));
                let overlaps = |range: &Range<Lsn>| start < range.end && range.start < end;
                ranges.iter().any(|(timeline, range)| *timeline == segment.timeline && overlaps(range))
            };
            let doomed: Vec<_> =
                files.by_ref().filter(|(segment, _)| !is_needed(segment)).take(BATCH).collect();
            let names: Vec<&str> = doomed.iter().map(|(_, name)| &**name).collect();
            gone.extend(doomed.iter().map(|(segment, _)| *segment));
            if !self.dry_run {
                archive.remove(&names)?;
            }
            let verb = if self.dry_run { "would be" } else { "is" };
            for name in &names {
                tracing::debug!("WAL file {name} {verb} removed");
            }
            removed += names.len();
            if names.len() < BATCH {
                break;
            }
            self.confirm()?;
            ranges.extend(needs.ranges(&self.leases()?));
        }
        tracing::info!("{removed} WAL files {}removed.", if self.dry_run { "would be " } else { "" });
        if !self.dry_run {
            tidy(&archive, |name| index.whole_segment(name).is_some() && !gone.contains(&name));
        }
        Ok(())
    }
}
