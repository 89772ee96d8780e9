//! What is known about an instance's histories.

use jiff::Timestamp;
use pgthaw_catalog::{BackupId, Clock, Dated};
use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId};

/// Up to this many commits may still reach a primary that is being fenced, or one that has come back by mistake.
pub(crate) const FEW_COMMITS: usize = 2;

/// Names one history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Line {
    pub(crate) timeline: TimelineId,
    /// This is not the archive's timeline of that number, but a second one, known only from its backups.
    pub(crate) is_diverged: bool,
}

impl Line {
    pub(crate) fn archived(timeline: TimelineId) -> Self {
        Self { timeline, is_diverged: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Commit {
    pub(crate) lsn: Lsn,
    pub(crate) time: Timestamp,
    /// The server was stopped, or crashed, since the commit before.
    pub(crate) follows_restart: bool,
}

impl Commit {
    /// A history has this commit if it has the WAL up to here.
    pub(super) fn end(&self) -> Lsn {
        Lsn(self.lsn.0.saturating_add(1))
    }
}

/// What a timeline's own WAL shows.
#[derive(Clone, Debug, Default)]
pub(crate) struct Activity {
    /// The latest time at which it can have begun.
    pub(crate) born: Option<Timestamp>,
    /// When its history file reached the archive, by the catalog's clock and not by its server's.
    pub(crate) announced: Option<Timestamp>,
    /// It began when a standby was promoted, and not with a restore.
    pub(crate) was_promoted: bool,
    /// The commits around the moment that is asked about: more than [`FEW_COMMITS`] on each side, where there are.
    pub(crate) commits: Vec<Commit>,
}

/// One history, and what is known of its use.
#[derive(Clone, Debug)]
pub(crate) struct Branch {
    pub(crate) line: Line,
    pub(crate) history: TimelineHistory,
    /// When the last of its files reached the archive.
    pub(crate) last_archived: Option<Timestamp>,
    /// Read only where histories compete.
    pub(crate) activity: Activity,
}

#[derive(Clone, Debug)]
pub(crate) struct Backup {
    pub(crate) id: BackupId,
    pub(crate) is_usable: bool,
    pub(crate) timeline: TimelineId,
    pub(crate) start_lsn: Lsn,
    pub(crate) stop_lsn: Lsn,
    /// The earliest time to which it recovers, by the clock that dated it.
    pub(crate) since: Timestamp,
    /// The time of its data, corrected if that clock was wrong.
    pub(crate) time: Timestamp,
    pub(crate) clock: Clock,
    /// Its number in the order of taking, or zero.
    pub(crate) sequence: u64,
    /// How many transactions its server had begun, or zero if that is not known.
    pub(crate) next_xid: u64,
    /// Its server archived, so the archive shows what that committed.
    pub(crate) is_archiving: bool,
    pub(crate) from_standby: bool,
    /// The timelines whose archived WAL is known not to continue it.
    pub(crate) differs_from: Vec<TimelineId>,
}

impl Backup {
    pub(crate) fn new(dated: &Dated<'_>, is_usable: bool) -> Self {
        let info = &dated.backup.info;
        Self {
            id: info.id.clone(),
            is_usable,
            timeline: info.timeline,
            start_lsn: info.start_lsn,
            stop_lsn: info.stop_lsn,
            since: info.earliest_time(),
            time: dated.time,
            clock: dated.clock,
            sequence: info.sequence,
            next_xid: info.recovery_xid,
            is_archiving: info.archiving,
            from_standby: info.from_standby,
            differs_from: if info.diverged { vec![info.timeline] } else { Vec::new() },
        }
    }

    /// The history of the server that it was taken from.
    pub(crate) fn line(&self) -> Line {
        Line { timeline: self.timeline, is_diverged: self.differs_from.contains(&self.timeline) }
    }

    /// How many transactions it is ahead of `earlier`, apart from the one that each backup of a primary uses up itself.
    /// `listed` is how many backups are known to have followed `earlier`, of which others may have been deleted.
    pub(crate) fn transactions_since(&self, earlier: &Backup, listed: u64) -> u64 {
        let taken = if earlier.sequence > 0 { self.sequence.saturating_sub(earlier.sequence) } else { 0 };
        self.next_xid.saturating_sub(earlier.next_xid).saturating_sub(taken.max(listed))
    }

    /// Whether recovery from it can follow `branch`, as far as is known.
    pub(crate) fn leads_to(&self, branch: &Branch) -> bool {
        if branch.line.is_diverged {
            return self.line() == branch.line;
        }
        branch.history.contains(self.timeline, self.stop_lsn)
            && !self.differs_from.contains(&branch.line.timeline)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Facts {
    /// Those that were finished, the newest data first.
    pub(crate) backups: Vec<Backup>,
    /// There is one for the line of each backup.
    pub(crate) branches: Vec<Branch>,
}

impl Facts {
    pub(crate) fn branch(&self, line: Line) -> Option<&Branch> {
        self.branches.iter().find(|branch| branch.line == line)
    }

    pub(crate) fn backup(&self, id: &BackupId) -> Option<&Backup> {
        self.backups.iter().find(|backup| backup.id == *id)
    }

    /// Whether the archive's WAL on a backup's own timeline is known to be another server's.
    pub(crate) fn is_diverged(&self, id: &BackupId) -> bool {
        self.backup(id).is_some_and(|backup| backup.line().is_diverged)
    }

    /// The backups of the server that wrote `line`, the newest first.
    pub(crate) fn taken_on(&self, line: Line) -> impl Iterator<Item = &Backup> {
        self.backups.iter().filter(move |backup| backup.line() == line)
    }

    /// The first backup of `line` that was taken after `time`.
    pub(crate) fn first_after(&self, line: Line, time: Timestamp) -> Option<&Backup> {
        self.taken_on(line).filter(|backup| backup.clock == Clock::Right && backup.time > time).last()
    }

    /// Whether some server took more than a few transactions between two of these backups, given the newest first.
    /// Backups alone prove little: cron goes on backing up a primary that has been fenced.
    pub(crate) fn show_use(&self, backups: &[&Backup]) -> bool {
        backups.iter().enumerate().any(|(position, later)| {
            let Some(branch) = self.branch(later.line()) else { return false };
            let mut earlier = backups[position + 1..].iter().zip(1..);
            earlier.any(|(earlier, listed)| {
                later.transactions_since(earlier, listed) > FEW_COMMITS as u64 && earlier.leads_to(branch)
            })
        })
    }

    /// The way to `line`. One that is not known appears to have no ancestors.
    pub(crate) fn history(&self, line: Line) -> TimelineHistory {
        self.branch(line).map_or(TimelineHistory::root(line.timeline), |branch| branch.history.clone())
    }

    /// Makes sure that there is a branch for `line`.
    pub(crate) fn add_branch(&mut self, line: Line, history: TimelineHistory, archived: Option<Timestamp>) {
        if self.branch(line).is_none() {
            let activity = Activity::default();
            self.branches.push(Branch { line, history, last_archived: archived, activity });
        }
    }

    /// Records that the archived WAL of `timeline` does not continue a backup.
    pub(crate) fn set_apart(&mut self, id: &BackupId, timeline: TimelineId) {
        let Some(backup) = self.backups.iter_mut().find(|backup| backup.id == *id) else { return };
        backup.differs_from.push(timeline);
        let line = backup.line();
        self.add_branch(line, self.history(Line::archived(line.timeline)), None);
    }

    /// How messages name a history.
    pub(crate) fn name(&self, line: Line) -> String {
        match self.taken_on(line).next() {
            Some(newest) if line.is_diverged => {
                format!("the diverged timeline {} of backup {}", line.timeline, newest.id)
            }
            _ => format!("timeline {}", line.timeline),
        }
    }

    /// The option that selects a history.
    pub(crate) fn option(&self, line: Line) -> String {
        match self.taken_on(line).next() {
            Some(newest) if line.is_diverged => format!("-i {} --recovery-target-stop=immediate", newest.id),
            _ => format!("--recovery-target-timeline={}", line.timeline),
        }
    }
}
