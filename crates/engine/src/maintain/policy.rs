//! Which backups a retention policy keeps, and why. Each rule keeps some; a backup that none keeps has expired.

use std::collections::{HashMap, HashSet};

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use pgthaw_catalog::{ArchiveIndex, BackupId, Control, LeaseRecord, Listing, Status};

use crate::history::ahead::is_ahead;
use crate::history::choice::Choice;
use crate::history::facts::Facts;
use crate::history::survey;

/// After so many days without a new segment, archiving is taken to have stopped for good.
const SILENT_DAYS: i64 = 7;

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

/// What is known of the ways from the backups through the archive.
#[derive(Clone, Copy)]
pub(super) struct Histories<'a> {
    pub(super) index: &'a ArchiveIndex,
    /// The backups that the archive's WAL does not continue.
    pub(super) diverged: &'a HashSet<BackupId>,
    /// Each history that production may be on.
    pub(super) production: &'a [Choice],
}

/// How old each backup is, which is not always what its own clock said.
struct Ages<'a> {
    listing: &'a Listing,
    /// For each that was finished, how many have newer data, and the time of its own.
    finished: HashMap<&'a BackupId, (usize, Timestamp)>,
}

impl<'a> Ages<'a> {
    fn of(listing: &'a Listing, now: Timestamp) -> Self {
        let dated = listing.dated(now).into_iter().enumerate();
        Self {
            listing,
            finished: dated.map(|(rank, dated)| (&dated.backup.info.id, (rank, dated.time))).collect(),
        }
    }

    fn time(&self, backup: &Control) -> Timestamp {
        self.finished.get(&backup.info.id).map_or(backup.info.time(), |(_, time)| *time)
    }

    /// A backup that was not finished has no data, so its turn counts.
    fn is_newer(&self, backup: &Control, other: &Control) -> bool {
        let turn =
            |backup: &Control| self.listing.backups().iter().position(|own| own.info.id == backup.info.id);
        match (self.finished.get(&backup.info.id), self.finished.get(&other.info.id)) {
            _ if backup.info.state == other.info.state => false,
            (Some((rank, _)), Some((other_rank, _))) => rank < other_rank,
            _ => turn(backup) > turn(other),
        }
    }
}

/// Whether the older of two backups has data that the way to the newer does not pass through.
fn have_parted(older: &Control, newer: &Control, index: &ArchiveIndex, diverged: &HashSet<BackupId>) -> bool {
    let (older, newer) = (&older.info, &newer.info);
    let history = if newer.ancestors.is_empty() { index.history(newer.timeline) } else { newer.history() };
    let is_on_one_timeline = older.timeline == newer.timeline;
    !history.contains(older.timeline, older.stop_lsn)
        || older.stop_lsn > newer.stop_lsn
        || is_on_one_timeline && diverged.contains(&older.id) != diverged.contains(&newer.id)
}

/// Whether a server was in use between two of these backups. Where they do not count its transactions, two will do.
fn show_use(backups: &[&Control], facts: &Facts) -> bool {
    let backups: Vec<_> = backups.iter().filter_map(|backup| facts.backup(&backup.info.id)).collect();
    let uncounted = backups.iter().filter(|backup| backup.next_xid == 0).count();
    uncounted >= 2 || facts.show_use(&backups)
}

impl Policy {
    pub(crate) fn is_set(&self) -> bool {
        self.redundancy > 0 || self.window > 0 || self.periods != [0; 4]
    }

    /// The backups that stay.
    pub(super) fn keeps<'a>(
        &self,
        listing: &'a Listing,
        histories: &Histories<'_>,
        leases: &[LeaseRecord],
        now: Timestamp,
    ) -> HashMap<&'a BackupId, Reason> {
        let Histories { index, diverged, production } = *histories;
        let (mut kept, all) = (HashMap::new(), listing.backups());
        let mut keep = |backup: &'a Control, why: String| {
            kept.entry(&backup.info.id).or_insert(Reason::Rule(why));
        };
        let ages = Ages::of(listing, now);
        // Of backups with one image, only one counts.
        let good: Vec<&Control> = listing.usable().filter(|backup| listing.is_best(backup)).collect();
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
            let (time, is_committed) = (ages.time(backup), backup.status.is_committed());
            let root = listing.ancestry(backup).last().unwrap_or(backup);
            let why = match () {
                () if held.contains_key(&backup.info.id) => {
                    format!("it is in use by {}", held[&backup.info.id])
                }
                () if backup.status == Status::Deleting => continue,
                () if backup.is_pinned(now) => "it is pinned".into(),
                () if !self.is_set() => "no retention policy is set".into(),
                () if good.first().is_none_or(|newest| !ages.is_newer(newest, backup)) => {
                    "no good backup is newer".into()
                }
                () if is_committed && window_start.is_some_and(|start| time >= start) => {
                    "it is within the window".into()
                }
                () if is_committed && fulls.iter().any(|full| full.info.id == root.info.id) => {
                    format!("it belongs to one of the {} newest FULL backups", self.redundancy)
                }
                () if root.lacks_only_wal
                    && listing.is_usable(backup)
                    && self.redundancy > 0
                    && fulls
                        .get(self.redundancy as usize - 1)
                        .is_none_or(|oldest| !ages.is_newer(oldest, root)) =>
                {
                    "its FULL backup is recent enough, and lacks only its own WAL".into()
                }
                () if is_committed
                    && !good.iter().any(|good| good.info.state == backup.info.state)
                    && fulls.last().is_some_and(|oldest| !ages.is_newer(oldest, backup)) =>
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
                (*backup, ages.time(backup).to_zoned(TimeZone::system()).strftime(format).to_string())
            });
            for (backup, label) in
                labelled.filter(|(_, label)| seen.insert(label.clone())).take(count as usize)
            {
                keep(backup, format!("it is the last of the {period} {label}"));
            }
        }
        let on_history = |timeline| {
            let history = index.history(timeline);
            good.iter().copied().filter(move |backup| {
                history.contains(backup.info.timeline, backup.info.stop_lsn)
                    && !diverged.contains(&backup.info.id)
            })
        };
        // The newest backup may be that of a test, or of a primary that has been fenced.
        for choice in production {
            if let Some(backup) = good.iter().find(|backup| choice.backups.contains(&backup.info.id)) {
                keep(backup, format!("it is the newest that leads to timeline {}", choice.line.timeline));
            }
        }
        // The evidence may mislead, so each timeline that is still being archived keeps a backup as well.
        let archived =
            || index.timelines().filter_map(|timeline| Some((index.last_archived_on(timeline)?, timeline)));
        let since = good.first().map(|newest| ages.time(newest)).min(archived().map(|(time, _)| time).max());
        for (_, timeline) in archived().filter(|(time, _)| Some(*time) >= since) {
            if let Some(backup) = on_history(timeline).next() {
                keep(backup, format!("it is the newest that leads to timeline {timeline}"));
            }
        }
        // A backup that the archive has not come to may be a copy's, and no way into the WAL that is still coming.
        let is_recent = |time: Timestamp| now.duration_since(time).as_hours() < 24 * SILENT_DAYS;
        for (_, timeline) in archived().filter(|(time, _)| is_recent(*time)) {
            if let Some(backup) = on_history(timeline).find(|backup| !is_ahead(&backup.info, timeline, index))
                && on_history(timeline).next().is_some_and(|newest| newest.info.id != backup.info.id)
            {
                let why = format!(
                    "the archive of timeline {timeline} continues no newer one, and has grown within {SILENT_DAYS} days"
                );
                keep(backup, why);
            }
        }
        let facts = survey::facts(listing, index, now);
        for (position, backup) in good.iter().enumerate().skip(1) {
            let newer = &good[..position];
            if newer.iter().rev().all(|newer| have_parted(backup, newer, index, diverged))
                && !show_use(newer, &facts)
            {
                keep(
                    backup,
                    "it is the newest of another history, and no two later ones show a server in use".into(),
                );
            }
        }
        if let Some(start) = window_start {
            let active = archived()
                .chain(good.iter().map(|backup| (ages.time(backup), backup.info.timeline)))
                .filter(|(time, _)| *time >= start);
            let timelines: HashSet<_> = active.map(|(_, timeline)| timeline).collect();
            let is_before = |backup: &&Control| ages.time(backup) < start;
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
