//! Which WAL stays: each backup's own, and all that recovery can reach from a backup along any timeline.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

use pgthaw_catalog::{ArchiveIndex, BackupId, Claim, Control, LeaseRecord, Listing, Status};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{Lsn, TimelineId};

use super::{Maintenance, held};
use crate::Result;
use crate::history::ahead::is_ahead;
use crate::history::continuity::diverged_backups;

/// Leases are read again after this many files, for the sake of a recovery that has just begun.
const BATCH: usize = 256;

fn needed(
    (index, diverged): (&ArchiveIndex, &HashSet<BackupId>),
    (listing, backups): (&Listing, &[&Control]),
    leases: &[LeaseRecord],
    depth: u32,
) -> Vec<(TimelineId, Range<Lsn>)> {
    let mut needed: Vec<_> = backups
        .iter()
        .map(|backup| (backup.info.timeline, backup.info.start_lsn..backup.info.stop_lsn))
        .collect();
    let held = held(listing, leases);
    for timeline in
        index.timelines().chain(backups.iter().map(|backup| backup.info.timeline)).collect::<BTreeSet<_>>()
    {
        let history = index.history(timeline);
        // Without its history file, a timeline might come from any older one.
        let is_unknown =
            history.ancestors.is_empty() && backups.iter().any(|backup| backup.info.timeline < timeline);
        let may_lead_here = |backup: &&Control| {
            history.contains(backup.info.timeline, backup.info.stop_lsn)
                || is_unknown && backup.info.timeline < timeline
        };
        let starts = |wanted: &dyn Fn(&Control) -> bool| -> BTreeSet<Lsn> {
            backups
                .iter()
                .copied()
                .filter(may_lead_here)
                .filter(|backup| wanted(backup))
                .map(|backup| backup.info.start_lsn)
                .collect()
        };
        let by_depth = depth.checked_sub(1).filter(|_| !is_unknown).and_then(|skip| {
            let is_continued = |backup: &Control| {
                listing.is_usable(backup)
                    && !diverged.contains(&backup.info.id)
                    && !is_ahead(&backup.info, timeline, index)
            };
            starts(&is_continued).into_iter().nth_back(skip as usize)
        });
        let in_use = starts(&|backup| held.contains_key(&backup.info.id) || backup.status == Status::Running)
            .pop_first();
        if let Some(floor) =
            by_depth.or_else(|| starts(&|_| true).pop_first()).into_iter().chain(in_use).min()
        {
            needed.extend(
                history
                    .stretches()
                    .into_iter()
                    .map(|(timeline, stretch)| (timeline, stretch.start.max(floor)..stretch.end)),
            );
            needed.extend(
                index
                    .timelines()
                    .filter(|older| is_unknown && *older < timeline)
                    .map(|older| (older, floor..Lsn(u64::MAX))),
            );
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

impl Maintenance<'_> {
    /// `is_gone` names the backups that a dry run has only pretended to delete.
    pub(super) fn delete_wal(&self, depth: u32, is_gone: &dyn Fn(&Control) -> bool) -> Result<()> {
        // In this order, a backup that is not listed has begun after every listed file was archived.
        let archive = self.instance.archive();
        let (files, index, listing) = (archive.positioned_files()?, archive.index()?, self.listing()?);
        let counts = |backup: &&Control| {
            !matches!(backup.status, Status::Error | Status::Deleting) && !is_gone(backup)
        };
        let backups: Vec<&Control> = listing.backups().iter().filter(counts).collect();
        let Some(size) = backups.first().map(|backup| backup.info.cluster.segment_size) else {
            tracing::warn!("instance {} has no backup, so its WAL is left alone", self.instance.name());
            return Ok(());
        };
        let diverged = diverged_backups(self.instance, &listing, &index, self.monitor)?;
        let (mut removed, mut ranges) =
            (0, needed((&index, &diverged), (&listing, &backups), &self.leases()?, depth));
        let mut files = files.iter();
        loop {
            let overlaps = |start: Lsn, range: &Range<Lsn>| {
                start < range.end && range.start.0 < start.0.saturating_add(size.bytes())
            };
            let is_needed = |segment: &SegmentName| {
                segment.start(size).is_none_or(|start| {
                    ranges
                        .iter()
                        .any(|(timeline, range)| *timeline == segment.timeline && overlaps(start, range))
                })
            };
            let doomed = files.by_ref().filter(|(segment, _)| !is_needed(segment)).take(BATCH);
            let names: Vec<&str> = doomed.map(|(_, name)| &**name).collect();
            if !self.dry_run {
                archive.remove(&names)?;
            }
            let verb = if self.dry_run { "would be" } else { "is" };
            names.iter().for_each(|name| tracing::debug!("WAL file {name} {verb} removed"));
            removed += names.len();
            if names.len() < BATCH {
                break;
            }
            self.confirm()?;
            let now = needed((&index, &diverged), (&listing, &backups), &self.leases()?, depth);
            ranges = ranges.into_iter().chain(now).collect::<HashSet<_>>().into_iter().collect();
        }
        tracing::info!("{removed} WAL files {}removed.", if self.dry_run { "would be " } else { "" });
        Ok(())
    }
}
