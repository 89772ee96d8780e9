//! Which backups a retention policy keeps, and why. Each rule keeps some; a backup that none keeps has expired.

use std::collections::{HashMap, HashSet};

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use pgthaw_catalog::{ArchiveIndex, BackupId, Control, LeaseRecord, Listing, Status};

/// Zero switches a rule off.
#[derive(Clone, Copy, Debug, Default)]
pub struct Policy {
    /// How many FULL backups stay, each with its descendants.
    pub redundancy: u32,
    /// For how many days back recovery stays possible.
    pub window: u32,
    /// For how many days, weeks, months and years that have a backup the last one stays.
    pub periods: [u32; 4],
    /// How many backups on each timeline's history keep the WAL after them; zero for all.
    pub wal_depth: u32,
}

const PERIODS: [(&str, &str); 4] = [("day", "%F"), ("week", "%G-W%V"), ("month", "%Y-%m"), ("year", "%Y")];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    Rule(String),
    /// Recovery to the window's beginning starts from it.
    BeforeWindow,
    NeededBy(BackupId),
}

impl std::fmt::Display for Reason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Reason::Rule(rule) => f.write_str(rule),
            Reason::BeforeWindow => f.write_str("it is the newest from before the window"),
            Reason::NeededBy(id) => write!(f, "backup {id} needs it"),
        }
    }
}

impl Policy {
    pub(crate) fn is_set(&self) -> bool {
        self.redundancy > 0 || self.window > 0 || self.periods != [0; 4]
    }

    /// The backups that stay.
    pub(super) fn keeps<'a>(
        &self,
        listing: &'a Listing,
        index: &ArchiveIndex,
        leases: &[LeaseRecord],
        now: Timestamp,
    ) -> HashMap<&'a BackupId, Reason> {
        let (mut kept, all) = (HashMap::new(), listing.backups());
        let mut keep = |backup: &'a Control, why: String| {
            kept.entry(&backup.info.id).or_insert(Reason::Rule(why));
        };
        // Of backups with one image, only one counts.

        let mut good: Vec<&Control> = listing.usable().filter(|backup| listing.is_best(backup)).collect();
        good.sort_by_key(|backup| std::cmp::Reverse(backup.info.time()));
        let fulls: Vec<&Control> = good
            .iter()
            .copied()
            .filter(|backup| backup.info.parent_state.is_none())
            .take(self.redundancy as usize)
            .collect();
        let window_start = (self.window > 0).then(|| {
            now.checked_sub(SignedDuration::from_hours(24 * i64::from(self.window))).unwrap_or(Timestamp::MIN)
        });

        let held = super::held(listing, leases);
        for backup in all {
            let (time, is_committed) = (backup.info.time(), backup.status.is_committed());
            let root = listing.ancestry(backup).last().unwrap_or(backup);
            let why = match () {
                () if held.contains_key(&backup.info.id) => {
                    format!("it is in use by {}", held[&backup.info.id])
                }
                () if backup.status == Status::Deleting => continue,
                () if backup.is_pinned(now) => "it is pinned".into(),
                () if !self.is_set() => "no retention policy is set".into(),
                () if good.first().is_none_or(|newest| time >= newest.info.time()) => {
                    "no good backup is newer".into()
                }
                () if is_committed && window_start.is_some_and(|start| time >= start) => {
                    "it is within the window".into()
                }
                () if is_committed && fulls.iter().any(|full| full.info.id == root.info.id) => {
                    format!("it belongs to one of the {} newest FULL backups", self.redundancy)
                }
                () if is_committed
                    && !good.iter().any(|good| good.info.state == backup.info.state)
                    && fulls.last().is_some_and(|oldest| time >= oldest.info.time()) =>
                {
                    "it is damaged, but recent enough to be worth mending".into()
                }
                () => continue,
            };
            keep(backup, why);
        }
        for ((period, format), count) in PERIODS.into_iter().zip(self.periods) {
            let mut seen = HashSet::new();
            let labelled = good.iter().map(|backup| {
                (*backup, backup.info.time().to_zoned(TimeZone::system()).strftime(format).to_string())
            });
            for (backup, label) in
                labelled.filter(|(_, label)| seen.insert(label.clone())).take(count as usize)
            {
                keep(backup, format!("it is the last of the {period} {label}"));
            }
        }
        let on_history = |timeline| {
            let history = index.history(timeline);
            good.iter()
                .copied()
                .filter(move |backup| history.contains(backup.info.timeline, backup.info.stop_lsn))
        };
        // After a recovery to an earlier time, the newest backups may lie on the timeline that was abandoned.
        let archived =
            || index.timelines().filter_map(|timeline| Some((index.last_archived_on(timeline)?, timeline)));
        if let Some((timeline, backup)) =
            archived().max().and_then(|(_, timeline)| Some((timeline, on_history(timeline).next()?)))
        {
            keep(backup, format!("it is the newest that leads to timeline {timeline}"));
        }
        if let Some(start) = window_start {
            let active = archived()
                .chain(good.iter().map(|backup| (backup.info.time(), backup.info.timeline)))
                .filter(|(time, _)| *time >= start);
            let timelines: HashSet<_> = active.map(|(_, timeline)| timeline).collect();
            let is_before = |backup: &&Control| backup.info.time() < start;
            let anchors = timelines.into_iter().filter_map(|timeline| on_history(timeline).find(is_before));
            for anchor in anchors.chain(good.iter().copied().find(is_before)) {
                kept.entry(&anchor.info.id).or_insert(Reason::BeforeWindow);
            }
        }
        let in_own_right: Vec<&Control> = all
            .iter()
            .filter(|backup| backup.status != Status::Error && kept.contains_key(&backup.info.id))
            .collect();
        for backup in in_own_right {
            for ancestor in listing.ancestry(backup).skip(1) {
                kept.entry(&ancestor.info.id).or_insert_with(|| Reason::NeededBy(backup.info.id.clone()));
            }
        }
        kept
    }
}
