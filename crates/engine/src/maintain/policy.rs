//! Which backups a retention policy keeps, and why. Each rule keeps some; a backup that none keeps has expired.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use pgthaw_catalog::{ArchiveIndex, BackupId, BackupInfo, Control, Kind, LeaseRecord, Listing, Status};
use pgthaw_pgformat::TimelineId;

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
    /// For how long back rolled backups stay; zero for as long as the backup that they were rolled from.
    pub rolled_window: Duration,
}

const PERIODS: [(&str, &str); 4] = [("day", "%F"), ("week", "%G-W%V"), ("month", "%Y-%m"), ("year", "%Y")];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    Rule(String),
    /// Recovery to the window's beginning starts from it.
    BeforeWindow,
    NeededBy(BackupId),
}

pub(super) type Kept<'a> = HashMap<&'a BackupId, Reason>;

/// What the rules go by, besides the backups.
pub(super) struct Situation<'a> {
    pub(super) index: &'a ArchiveIndex,
    /// The backups that the archive's WAL does not continue.
    pub(super) diverged: &'a HashSet<BackupId>,
    /// Each history that production may be on.
    pub(super) production: &'a [Choice],
    pub(super) leases: &'a [LeaseRecord],
    pub(super) now: Timestamp,
}

/// Whether the older of two backups has data that the way to the newer does not pass through.
fn have_parted(older: &BackupInfo, newer: &BackupInfo, situation: &Situation<'_>) -> bool {
    let Situation { index, diverged, .. } = situation;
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

    /// The backups that stay, each with the reason of the first rule that keeps it.
    pub(super) fn keeps<'a>(&self, listing: &'a Listing, situation: &Situation<'_>) -> Kept<'a> {
        let rules = Rules::new(self, listing, situation);
        let held = super::held(listing, situation.leases);
        let mut kept = Kept::new();
        for backup in listing.backups() {
            if let Some(lease) = held.get(&backup.info.id) {
                keep(&mut kept, backup, format!("it is in use by {lease}"));
            } else if let Some(why) = rules.own_reason(backup) {
                keep(&mut kept, backup, why);
            }
        }
        rules.keep_last_of_periods(&mut kept);
        rules.keep_for_live_timelines(&mut kept);
        rules.keep_other_histories(&mut kept);
        rules.keep_from_before_window(&mut kept);
        keep_for_snapshots(&mut kept, listing);
        keep_ancestors(&mut kept, listing);
        kept
    }
}

fn keep<'a>(kept: &mut Kept<'a>, backup: &'a Control, why: String) {
    kept.entry(&backup.info.id).or_insert(Reason::Rule(why));
}

/// A snapshot needs the very state of its parent, so that is not merged into a later backup either.
fn keep_for_snapshots<'a>(kept: &mut Kept<'a>, listing: &'a Listing) {
    let is_snapshot = |backup: &&Control| backup.info.kind == Kind::Snapshot && backup.status.is_committed();
    for snapshot in listing.derived().iter().filter(is_snapshot) {
        let Some(parent) = listing.ancestry(snapshot).find(|ancestor| ancestor.info.kind.is_server()) else {
            continue;
        };
        if !matches!(kept.get(&parent.info.id), Some(Reason::Rule(_))) {
            kept.insert(&parent.info.id, Reason::Rule(format!("the snapshot {} needs it", snapshot.info.id)));
        }
    }
}

fn keep_ancestors<'a>(kept: &mut Kept<'a>, listing: &'a Listing) {
    let stays = |backup: &&Control| backup.status != Status::Error && kept.contains_key(&backup.info.id);
    let in_own_right: Vec<&Control> = listing.backups().iter().filter(stays).collect();
    for backup in in_own_right {
        for ancestor in listing.ancestry(backup).skip(1) {
            kept.entry(&ancestor.info.id).or_insert_with(|| Reason::NeededBy(backup.info.id.clone()));
        }
    }
}

struct Rules<'a, 'b> {
    policy: &'b Policy,
    listing: &'a Listing,
    situation: &'b Situation<'b>,
    /// For each finished backup, how many have newer data, and the time of its data, corrected for wrong clocks.
    ages: HashMap<&'a BackupId, (usize, Timestamp)>,
    /// The backups that can be restored, the newest first. Of those with one image, only one counts.
    good: Vec<&'a Control>,
    /// As many of the FULL ones among them as the redundancy asks for.
    fulls: Vec<&'a Control>,
}

impl<'a, 'b> Rules<'a, 'b> {
    fn new(policy: &'b Policy, listing: &'a Listing, situation: &'b Situation<'b>) -> Self {
        let good: Vec<&Control> = listing.usable().filter(|backup| listing.is_best(backup)).collect();
        let fulls = good.iter().copied().filter(|backup| backup.info.parent_state.is_none());
        let fulls = fulls.take(policy.redundancy as usize).collect();
        let dated = listing.dated(situation.now).into_iter().enumerate();
        let ages = dated.map(|(rank, dated)| (&dated.backup.info.id, (rank, dated.time))).collect();
        Self { policy, listing, situation, ages, good, fulls }
    }

    fn time(&self, backup: &Control) -> Timestamp {
        self.ages.get(&backup.info.id).map_or(backup.info.time(), |(_, time)| *time)
    }

    /// A backup that was not finished has no data, so for it the order of taking decides.
    fn is_newer(&self, backup: &Control, other: &Control) -> bool {
        let turn =
            |backup: &Control| self.listing.backups().iter().position(|own| own.info.id == backup.info.id);
        match (self.ages.get(&backup.info.id), self.ages.get(&other.info.id)) {
            _ if backup.info.state == other.info.state => false,
            (Some((rank, _)), Some((other_rank, _))) => rank < other_rank,
            _ => turn(backup) > turn(other),
        }
    }

    fn window_start(&self) -> Option<Timestamp> {
        let window = SignedDuration::from_hours(24 * i64::from(self.policy.window));
        (self.policy.window > 0).then(|| self.situation.now.checked_sub(window).unwrap_or(Timestamp::MIN))
    }

    /// The good backups from which the archive leads to a timeline, the newest first.
    fn leading_to(&self, timeline: TimelineId) -> impl Iterator<Item = &'a Control> {
        let history = self.situation.index.history(timeline);
        self.good.iter().copied().filter(move |Control { info, .. }| {
            history.contains(info.timeline, info.stop_lsn) && !self.situation.diverged.contains(&info.id)
        })
    }

    /// Each timeline in the archive, with the time when it last grew.
    fn archived(&self) -> impl Iterator<Item = (Timestamp, TimelineId)> {
        let index = self.situation.index;
        index.timelines().filter_map(|timeline| Some((index.last_archived_on(timeline)?, timeline)))
    }

    /// Why a backup stays for its pin, its age or its FULL backup.
    fn own_reason(&self, backup: &Control) -> Option<String> {
        let Self { policy, listing, good, fulls, .. } = self;
        let is_committed = backup.status.is_committed();
        let root = listing.ancestry(backup).last().unwrap_or(backup);
        let is_root_recent = || {
            policy.redundancy > 0
                && fulls.get(policy.redundancy as usize - 1).is_none_or(|oldest| !self.is_newer(oldest, root))
        };
        let is_recent = || fulls.last().is_some_and(|oldest| !self.is_newer(oldest, backup));
        let is_damaged = is_committed && !good.iter().any(|good| good.info.state == backup.info.state);
        if backup.status == Status::Deleting {
            None
        } else if backup.is_pinned(self.situation.now) {
            Some("it is pinned".into())
        } else if !policy.is_set() {
            Some("no retention policy is set".into())
        } else if good.first().is_none_or(|newest| !self.is_newer(newest, backup)) {
            Some("no good backup is newer".into())
        } else if is_committed && self.window_start().is_some_and(|start| self.time(backup) >= start) {
            Some("it is within the window".into())
        } else if is_committed && fulls.iter().any(|full| full.info.id == root.info.id) {
            Some(format!("it belongs to one of the {} newest FULL backups", policy.redundancy))
        } else if root.lacks_only_wal && listing.is_usable(backup) && is_root_recent() {
            Some("its FULL backup is recent enough, and lacks only its own WAL".into())
        } else if is_damaged && is_recent() {
            Some("it is damaged, but recent enough to be worth mending".into())
        } else {
            None
        }
    }

    fn keep_last_of_periods(&self, kept: &mut Kept<'a>) {
        for ((period, format), count) in PERIODS.into_iter().zip(self.policy.periods) {
            let mut seen = HashSet::new();
            for backup in &self.good {
                let label = self.time(backup).to_zoned(TimeZone::system()).strftime(format).to_string();
                if seen.len() < count as usize && seen.insert(label.clone()) {
                    keep(kept, backup, format!("it is the last of the {period} {label}"));
                }
            }
        }
    }

    /// The newest backup may be that of a test, or of a primary that has been fenced.
    fn keep_for_live_timelines(&self, kept: &mut Kept<'a>) {
        let Situation { index, production, now, .. } = *self.situation;
        let leads_to = |timeline| format!("it is the newest that leads to timeline {timeline}");
        for choice in production {
            if let Some(backup) = self.good.iter().find(|backup| choice.backups.contains(&backup.info.id)) {
                keep(kept, backup, leads_to(choice.line.timeline));
            }
        }
        // The evidence may mislead, so each timeline that is still being archived keeps a backup as well.
        let last_archived = self.archived().map(|(time, _)| time).max();
        let since = self.good.first().map(|newest| self.time(newest)).min(last_archived);
        for (_, timeline) in self.archived().filter(|(time, _)| Some(*time) >= since) {
            if let Some(backup) = self.leading_to(timeline).next() {
                keep(kept, backup, leads_to(timeline));
            }
        }
        // A backup that the archive has not reached may be of a copy, and then does not lead into the WAL to come.
        let is_recent = |time: Timestamp| now.duration_since(time).as_hours() < 24 * SILENT_DAYS;
        for (_, timeline) in self.archived().filter(|(time, _)| is_recent(*time)) {
            let is_reached = |backup: &&Control| !is_ahead(&backup.info, timeline, index);
            let mut leading = self.leading_to(timeline);
            if leading.next().is_some_and(|newest| !is_reached(&newest))
                && let Some(backup) = leading.find(is_reached)
            {
                let why = format!(
                    "the archive of timeline {timeline} continues no newer one, and has grown within {SILENT_DAYS} days"
                );
                keep(kept, backup, why);
            }
        }
    }

    fn keep_other_histories(&self, kept: &mut Kept<'a>) {
        let facts = survey::facts(self.listing, self.situation.index, self.situation.now);
        for (position, backup) in self.good.iter().enumerate().skip(1) {
            let newer = &self.good[..position];
            let is_apart = |newer: &&Control| have_parted(&backup.info, &newer.info, self.situation);
            if newer.iter().rev().all(is_apart) && !show_use(newer, &facts) {
                let why = "it is the newest of another history, and no two later ones show a server in use";
                keep(kept, backup, why.into());
            }
        }
    }

    /// Keeps the newest backup from before the window, and the same for each timeline that was in use within it.
    fn keep_from_before_window(&self, kept: &mut Kept<'a>) {
        let Some(start) = self.window_start() else { return };
        let backed_up = self.good.iter().map(|backup| (self.time(backup), backup.info.timeline));
        let active = self.archived().chain(backed_up).filter(|(time, _)| *time >= start);
        let timelines: HashSet<_> = active.map(|(_, timeline)| timeline).collect();
        let is_before = |backup: &&Control| self.time(backup) < start;
        let anchors = timelines.into_iter().filter_map(|timeline| self.leading_to(timeline).find(is_before));
        for anchor in anchors.chain(self.good.iter().copied().find(is_before)) {
            kept.entry(&anchor.info.id).or_insert(Reason::BeforeWindow);
        }
    }
}
