//! Which of two histories was production at some moment.
//!
//! The elder was there first. The newcomer began later, with a promotion or a restore, and only what either
//! did since then counts. Commits and backups are the signs of life.

use std::ops::RangeInclusive;

use jiff::{SignedDuration, Timestamp};
use pgthaw_catalog::Clock;
use pgthaw_pgformat::Lsn;

use super::facts::{Backup, Branch, Commit, FEW_COMMITS, Facts, Line};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Winner {
    Elder,
    Newcomer,
    /// The evidence is even.
    Neither,
}

/// In the reason, `{elder}` and `{newcomer}` stand for the two names.
type Ruling = (Winner, &'static str);

const EVEN: Ruling = (Winner::Neither, "{elder} and {newcomer} were both in use");

/// Fencing takes no longer than this. A primary that commits later after its successor's last commit is just quiet.
const FENCING: SignedDuration = SignedDuration::from_mins(5);

/// What one side did after the newcomer had begun.
struct Life {
    commits: Vec<Commit>,
    backups: Vec<Timestamp>,
}

impl Life {
    fn of(branch: &Branch, facts: &Facts, since: Timestamp) -> Self {
        let commits = branch.activity.commits.iter().filter(|commit| commit.time >= since);
        // A misdated backup may be much older than it is taken to be, so it counts only for want of anything else.
        let counts = |backup: &&Backup| backup.clock == Clock::Right || branch.activity.commits.is_empty();
        let backups = facts.taken_on(branch.line).filter(counts).map(|backup| backup.time);
        let backups = backups.filter(|time| *time >= since);
        Self { commits: commits.copied().collect(), backups: backups.collect() }
    }

    fn until(&self, moment: Timestamp) -> Self {
        Self {
            commits: self.commits.iter().copied().filter(|commit| commit.time <= moment).collect(),
            backups: self.backups.iter().copied().filter(|time| *time <= moment).collect(),
        }
    }

    fn last_sign(&self) -> Option<Timestamp> {
        self.commits.iter().map(|commit| commit.time).chain(self.backups.iter().copied()).max()
    }

    fn is_backed_up(&self) -> bool {
        !self.backups.is_empty()
    }

    /// No more than the last commit or two of a server that is being fenced.
    fn is_slight(&self) -> bool {
        self.commits.len() <= FEW_COMMITS && !self.is_backed_up()
    }

    fn outweighs(&self, slight: &Life) -> bool {
        self.is_backed_up() || self.commits.len() > slight.commits.len()
    }

    /// Whether it was in earnest use after `other` had fallen silent for good, by `moment`.
    fn outlived(&self, other: &Life, moment: Timestamp) -> bool {
        other.last_sign().is_some_and(|silence| {
            let later_commits = self.commits.iter().filter(|commit| commit.time > silence).count();
            let is_backed_up_later = self.backups.iter().any(|time| *time > silence);
            silence <= moment && (later_commits > FEW_COMMITS || is_backed_up_later)
        })
    }

    fn was_restarted(&self) -> bool {
        self.commits.iter().any(|commit| commit.follows_restart)
    }

    /// Whether its first commit after `moment` needed a restart.
    fn was_down_after(&self, moment: Timestamp) -> bool {
        self.commits.iter().find(|commit| commit.time > moment).is_some_and(|next| next.follows_restart)
    }
}

/// The latest time at which a history may have begun.
pub(super) fn birth(branch: &Branch, facts: &Facts) -> Option<Timestamp> {
    let well_dated = facts.taken_on(branch.line).filter(|backup| backup.clock == Clock::Right);
    let born = well_dated.map(|backup| backup.since).chain(branch.activity.born).min();
    born.or(facts.taken_on(branch.line).map(|backup| backup.time).min())
}

/// The two as elder and newcomer.
pub(super) fn by_age<'a>(a: &'a Branch, b: &'a Branch, facts: &Facts) -> (&'a Branch, &'a Branch) {
    let descends = |child: &Branch, parent: &Branch| {
        let is_copy = child.line.is_diverged && child.line.timeline == parent.line.timeline;
        let is_child = child.history.ancestors.iter().any(|(id, _)| *id == parent.line.timeline);
        !parent.line.is_diverged && (is_copy || is_child)
    };
    let is_b_later = (birth(a, facts), a.line) < (birth(b, facts), b.line);
    if descends(b, a) || !descends(a, b) && is_b_later { (a, b) } else { (b, a) }
}

/// Whether a history began with a restore, and nobody has backed it up.
pub(super) fn may_be_test(branch: &Branch, facts: &Facts) -> bool {
    let is_restored = !branch.history.ancestors.is_empty() && !branch.activity.was_promoted;
    is_restored && facts.taken_on(branch.line).next().is_none()
}

/// Whether `elder` may be a test, and `newcomer` does not descend from it.
fn is_side_copy(elder: &Branch, newcomer: &Branch, facts: &Facts) -> bool {
    may_be_test(elder, facts) && !newcomer.history.contains(elder.line.timeline, Lsn(0))
}

/// Whether `newcomer` is production rather than `copy`: it has inherited a commit from after `copy` was restored, or it
/// has been backed up as only production is.
fn leaves_behind(newcomer: &Branch, copy: &Branch, facts: &Facts) -> bool {
    let restored = birth(copy, facts);
    let has_handed_down = |other: &Branch| {
        let mut later = other.activity.commits.iter().filter(|commit| Some(commit.time) > restored);
        later.any(|commit| newcomer.history.contains(other.line.timeline, commit.end()))
    };
    let mut others = facts.branches.iter().filter(|other| other.line != newcomer.line);
    let backups_needed = if newcomer.activity.was_promoted { 1 } else { 2 };
    others.any(has_handed_down) || facts.taken_on(newcomer.line).count() >= backups_needed
}

/// The time of the last commit or backup of `elder` that a promoted standby had replayed. It began after that, even if
/// its own clock was behind. Its position alone is no proof, since the standby may have been that of a diverged copy.
fn last_inherited(elder: &Branch, newcomer: &Branch, facts: &Facts) -> Option<Timestamp> {
    if !newcomer.activity.was_promoted || elder.line.is_diverged {
        return None;
    }
    let commits = elder.activity.commits.iter().map(|commit| (commit.end(), commit.time));
    let backups = facts.taken_on(elder.line).map(|backup| (backup.stop_lsn, backup.time));
    let is_inherited = |(end, time): &(Lsn, Timestamp)| {
        newcomer.history.contains(elder.line.timeline, *end) && Some(*time) <= newcomer.activity.announced
    };
    commits.chain(backups).filter(is_inherited).map(|(_, time)| time).max()
}

/// A history that is known only from its backups may have begun long before the first of them.
fn before_first_backup(elder: &Branch, diverged: &Branch, facts: &Facts, moment: Timestamp) -> Ruling {
    let is_twin = elder.line.timeline == diverged.line.timeline;
    let archived = facts.branch(Line::archived(diverged.line.timeline));
    let has_own_fork = archived.is_some_and(|archived| archived.history != diverged.history);
    let parent = diverged.history.ancestors.last().map(|(parent, _)| *parent);
    let is_origin = if has_own_fork { parent == Some(elder.line.timeline) } else { is_twin };
    if is_origin && Life::of(elder, facts, moment).last_sign().is_none() {
        (Winner::Neither, "{elder} ends before then, and {newcomer} began at an unknown time")
    } else if is_twin && has_own_fork {
        (Winner::Neither, "{elder} and {newcomer} are two servers that took one number")
    } else {
        (Winner::Elder, "{newcomer} had not begun")
    }
}

/// The first rule that fits decides.
pub(super) fn judge(elder: &Branch, newcomer: &Branch, facts: &Facts, moment: Timestamp) -> Ruling {
    let born = birth(newcomer, facts).unwrap_or(Timestamp::MAX);
    if born > moment && newcomer.line.is_diverged {
        return before_first_backup(elder, newcomer, facts, moment);
    }
    let inherited = last_inherited(elder, newcomer, facts);
    if born > moment || inherited > Some(moment) {
        return (Winner::Elder, "{newcomer} had not begun");
    }
    let is_copy = is_side_copy(elder, newcomer, facts);
    if is_copy && leaves_behind(newcomer, elder, facts) {
        return (Winner::Newcomer, "{elder} is a restored copy, as for a test, that nobody has backed up");
    }

    let mut old = Life::of(elder, facts, born);
    old.commits.retain(|commit| Some(commit.time) > inherited);
    old.backups.retain(|time| Some(*time) > inherited);
    let new = Life::of(newcomer, facts, born);
    let was_promoted = newcomer.activity.was_promoted;
    // Anyone may restore a copy and write to it. Promoting a server, or backing it up, is a decision.
    let is_decision = was_promoted || new.is_backed_up();
    let is_only_backed_up = old.is_backed_up()
        && old.commits.len() <= FEW_COMMITS
        && facts.taken_on(elder.line).next().is_some_and(|newest| newest.is_archiving);
    if is_only_backed_up && is_decision && new.commits.len() > old.commits.len() {
        if !was_promoted && old.last_sign() > new.last_sign() {
            return (Winner::Neither, "{newcomer} took commits, but {elder} was backed up later");
        }
        if was_promoted {
            // A primary that has been fenced is still backed up, until somebody changes the schedule.
            old.backups.clear();
        }
    }
    let has_only_backups = |life: &Life| life.commits.is_empty() && life.is_backed_up();
    let ruling = if has_only_backups(&old) && has_only_backups(&new) {
        by_backups(elder, newcomer, facts, born..=moment)
    } else {
        by_signs_of_life(&old, &new, was_promoted, moment)
    };
    match ruling {
        (Winner::Elder, _) if is_copy && is_decision => EVEN,
        ruling => ruling,
    }
}

fn by_signs_of_life(old: &Life, new: &Life, was_promoted: bool, moment: Timestamp) -> Ruling {
    match (old.last_sign(), new.last_sign()) {
        (None, None) if was_promoted => (Winner::Newcomer, "a standby was promoted to {newcomer}"),
        (Some(_), None) if was_promoted && old.is_slight() => {
            (Winner::Neither, "a standby was promoted to {newcomer}, but only {elder} took a commit or two")
        }
        (_, None) => (Winner::Elder, "{newcomer} was never used"),
        (None, Some(_)) => (Winner::Newcomer, "{elder} took no commit after {newcomer} began"),
        (Some(_), Some(_)) => both_in_use(old, new, was_promoted, moment),
    }
}

fn both_in_use(old: &Life, new: &Life, was_promoted: bool, moment: Timestamp) -> Ruling {
    const TEST: Ruling = (Winner::Elder, "{newcomer} was restored while {elder} was in use, as for a test");
    // Only somebody's decision makes the newcomer production.
    let taken_over =
        |reason| if was_promoted || new.is_backed_up() { (Winner::Newcomer, reason) } else { EVEN };

    let old_by_then = old.until(moment);
    if old_by_then.is_slight() && old.was_down_after(moment) && new.outweighs(&old_by_then) {
        return taken_over("{elder} was down while {newcomer} took commits");
    }
    if old.is_slight() {
        let has_kept_running = !was_promoted && !new.is_backed_up() && !old.was_restarted();
        if has_kept_running && (new.is_slight() || old.last_sign() > new.last_sign()) {
            return TEST;
        }
        let silence = old.last_sign().zip(new.last_sign()).map(|(old, new)| old.duration_since(new));
        if silence > Some(FENCING) && !new.is_backed_up() && !old.was_restarted() {
            return (Winner::Neither, "{elder} kept running long after {newcomer} had fallen silent");
        }
        if new.outweighs(old) {
            return taken_over("{elder} took only a last commit or two after {newcomer} began");
        }
        return EVEN;
    }
    if old.outlived(new, moment) {
        return (Winner::Elder, "{newcomer} had fallen silent, and {elder} went on");
    }
    if new.outlived(old, moment) {
        return taken_over("{elder} had fallen silent, and {newcomer} went on");
    }
    let is_still_in_use = old.last_sign() > Some(moment);
    let is_mere_copy = !new.is_backed_up() || is_still_in_use && !new.until(moment).is_backed_up();
    if !was_promoted && is_mere_copy { TEST } else { EVEN }
}

/// What a server did between its backups.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Load {
    Busy,
    Idle,
    Unknown,
}

fn load(backups: &[&Backup], facts: &Facts) -> Load {
    if backups.len() < 2 || backups.iter().any(|backup| backup.next_xid == 0) {
        Load::Unknown
    } else if facts.show_use(backups) {
        Load::Busy
    } else {
        Load::Idle
    }
}

/// Whether the elder's backup `last` has more than a few transactions that the newcomer did not begin with.
fn went_on_after_fork(last: &Backup, newcomer: &Branch, facts: &Facts) -> bool {
    let is_at_or_past_fork = |backup: &&Backup| {
        !newcomer.history.contains(backup.timeline, Lsn(backup.stop_lsn.0.saturating_add(1)))
    };
    // None of these can have had fewer transactions than there were at the fork.
    let mut marks =
        facts.taken_on(last.line()).filter(is_at_or_past_fork).chain(facts.taken_on(newcomer.line));
    marks.any(|mark| last.transactions_since(mark, 1) > FEW_COMMITS as u64)
}

/// Whether the newcomer has had no transaction since a backup that it descends from.
fn is_untouched(newcomer: &Branch, backups: &[&Backup], facts: &Facts) -> bool {
    let Some(last) = backups.first() else { return true };
    let mut origins =
        facts.backups.iter().filter(|backup| backup.line() != newcomer.line && backup.leads_to(newcomer));
    origins.any(|origin| last.next_xid.saturating_sub(origin.next_xid) <= backups.len() as u64)
}

/// Decides where backups are all there is to go by. Being backed up last is not enough, because cron goes on backing up
/// a primary that has been fenced, or a test that has been forgotten. The backups' transaction counters show whether a
/// server was in use. `period` runs from the newcomer's beginning to the moment that is asked about.
fn by_backups(elder: &Branch, newcomer: &Branch, facts: &Facts, period: RangeInclusive<Timestamp>) -> Ruling {
    const ELDER_LAST: Ruling = (Winner::Elder, "{elder} was backed up after {newcomer}");
    let backups_of = |branch: &Branch| -> Vec<&Backup> {
        facts.taken_on(branch.line).filter(|backup| period.contains(&backup.time)).collect()
    };
    let old = backups_of(elder);
    let new = backups_of(newcomer);
    let elder_after_all = old.first().filter(|last| new.iter().all(|backup| backup.time < last.time));
    match (load(&old, facts), load(&new, facts), elder_after_all) {
        (Load::Busy, Load::Idle, _) => {
            (Winner::Elder, "{newcomer} was only backed up, while {elder} was in use")
        }
        (Load::Idle, Load::Busy, _) => {
            (Winner::Newcomer, "{elder} was only backed up, while {newcomer} was in use")
        }
        (_, _, None) => (Winner::Newcomer, "{newcomer} was backed up after {elder}"),
        (Load::Busy, ..) => ELDER_LAST,
        (Load::Unknown, _, Some(last)) if went_on_after_fork(last, newcomer, facts) => ELDER_LAST,
        _ if is_untouched(newcomer, &new, facts) => ELDER_LAST,
        _ => (Winner::Neither, "{elder} was backed up after {newcomer}, but shows no use since that began"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn committing_at(minutes: &[i64]) -> Life {
        let times = minutes.iter().map(|minute| Timestamp::from_second(minute * 60).unwrap());
        let commits = times.map(|time| Commit { lsn: Lsn(0), time, follows_restart: false });
        Life { commits: commits.collect(), backups: Vec::new() }
    }

    #[test]
    fn a_quiet_primary_that_outlasts_a_rehearsed_promotion_is_not_taken_for_fenced() {
        let promoted = committing_at(&[1, 2, 3]);
        let winner = |old| by_signs_of_life(&committing_at(old), &promoted, true, Timestamp::MAX).0;
        assert_eq!(winner(&[4]), Winner::Newcomer);
        assert_eq!(winner(&[60]), Winner::Neither);
    }
}
