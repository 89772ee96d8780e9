//! Which of two histories was production at some moment.
//!
//! The elder was there first. The newcomer began later, with a promotion or a restore, and only what either
//! did since then counts. Commits and backups are the signs of life.

use jiff::Timestamp;
use pgthaw_catalog::Clock;

use super::facts::{Backup, Branch, Commit, FEW_COMMITS, Facts};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Winner {
    Elder,
    Newcomer,
    /// The evidence is even.
    Neither,
}

/// In the reason, `{elder}` and `{newcomer}` stand for the two names.
pub(super) type Ruling = (Winner, &'static str);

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

/// The first rule that fits decides.
pub(super) fn judge(elder: &Branch, newcomer: &Branch, facts: &Facts, moment: Timestamp) -> Ruling {
    let born = birth(newcomer, facts).unwrap_or(Timestamp::MAX);
    if born > moment {
        // A server that was rolled back shows only in its next backup, so it may have begun much earlier.
        let is_elder_silent = Life::of(elder, facts, moment).last_sign().is_none();
        if newcomer.line.is_diverged && newcomer.line.timeline == elder.line.timeline && is_elder_silent {
            return (Winner::Neither, "{elder} ends before then, and {newcomer} began at an unknown time");
        }
        return (Winner::Elder, "{newcomer} had not begun");
    }

    let (old, new) = (Life::of(elder, facts, born), Life::of(newcomer, facts, born));
    let was_promoted = newcomer.activity.was_promoted;
    match (old.last_sign(), new.last_sign()) {
        (None, None) if was_promoted => (Winner::Newcomer, "a standby was promoted to {newcomer}"),
        (Some(_), None) if was_promoted && old.is_slight() => {
            (Winner::Neither, "a standby was promoted to {newcomer}, but only {elder} took a commit or two")
        }
        (_, None) => (Winner::Elder, "{newcomer} was never used"),
        (None, Some(_)) => (Winner::Newcomer, "{elder} was no longer in use when {newcomer} began"),
        (Some(_), Some(_)) if old.commits.is_empty() && new.commits.is_empty() => {
            by_backups(&old, &new, moment)
        }
        (Some(_), Some(_)) => both_in_use(&old, &new, was_promoted, moment),
    }
}

/// Without an archive, backups are all that shows where production was.
fn by_backups(old: &Life, new: &Life, moment: Timestamp) -> Ruling {
    if old.until(moment).last_sign() > new.until(moment).last_sign() {
        (Winner::Elder, "{elder} was backed up after {newcomer}")
    } else {
        (Winner::Newcomer, "{newcomer} was backed up after {elder}")
    }
}

fn both_in_use(old: &Life, new: &Life, was_promoted: bool, moment: Timestamp) -> Ruling {
    const EVEN: Ruling = (Winner::Neither, "{elder} and {newcomer} were both in use");
    const TEST: Ruling = (Winner::Elder, "{newcomer} was restored while {elder} was in use, as for a test");
    // Anyone may restore a copy and write to it. Promoting a server, or backing it up, is a decision.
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
