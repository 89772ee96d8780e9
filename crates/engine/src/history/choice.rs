//! The choice of a history and of the backups to reach it from: a pure function over [`Facts`].
//!
//! 1. The user's words narrow the histories down ([`contenders`]).
//! 2. Of those, the one that beats every other is production ([`contest`]). If there is none, the choice is
//!    refused.
//! 3. The backups that lead to it and end before the target are offered, the newest data first.

use jiff::Timestamp;
use pgthaw_catalog::{BackupId, Clock};
use pgthaw_pgformat::Lsn;

use super::contest::{self, Winner};
use super::facts::{Backup, Branch, Facts, Line};
use crate::recovery::Timeline;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Moment {
    /// That of the newest backup.
    NewestBackup,
    At(Timestamp),
    /// After everything that is archived.
    End,
}

impl Moment {
    pub(crate) fn time(self) -> Timestamp {
        if let Moment::At(time) = self { time } else { Timestamp::MAX }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Question {
    pub(crate) moment: Moment,
    pub(crate) timeline: Option<Timeline>,
    pub(crate) backup: Option<BackupId>,
}

#[derive(Debug)]
pub(crate) struct Choice {
    pub(crate) line: Line,
    /// In the order in which to try them. There are none if each ends after the target.
    pub(crate) backups: Vec<BackupId>,
    /// Timelines that forked from this one and had no commit of their own yet. Each repeats its WAL up to the
    /// fork, of which the archive may have no other copy.
    pub(crate) heirs: Vec<Line>,
    pub(crate) reasons: Vec<String>,
    /// One for each other history that could be meant.
    pub(crate) warnings: Vec<String>,
}

impl Choice {
    /// That history with its backups, and as yet no reasons.
    pub(super) fn of(branch: &Branch, facts: &Facts, question: &Question) -> Self {
        let leading = question.admitted(facts).filter(|backup| backup.leads_to(branch));
        let backups = leading.map(|backup| backup.id.clone()).collect();
        Self { line: branch.line, backups, heirs: Vec::new(), reasons: Vec::new(), warnings: Vec::new() }
    }
}

#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) why: String,
    pub(crate) hint: String,
}

impl Question {
    /// With neither a timeline nor a backup named.
    pub(crate) fn open(moment: Moment) -> Self {
        Self { moment, timeline: None, backup: None }
    }

    /// Whether the user's words, and the time, leave this backup to start from.
    pub(crate) fn admits(&self, backup: &Backup) -> bool {
        let is_named = self.backup.as_ref() == Some(&backup.id);
        let may_precede = match (self.moment, backup.clock) {
            (Moment::NewestBackup | Moment::End, _) => true,
            (Moment::At(time), Clock::Right) => backup.since <= time,
            // The commits that follow it in the WAL can show that it was before the target.
            (Moment::At(_), Clock::Ahead) => true,
            (Moment::At(time), Clock::Behind) => is_named && backup.since <= time,
        };
        backup.is_usable && may_precede && (is_named || self.backup.is_none())
    }

    /// The backups that it admits, the newest data first.
    pub(crate) fn admitted<'a>(&self, facts: &'a Facts) -> impl Iterator<Item = &'a Backup> {
        facts.backups.iter().filter(|backup| self.admits(backup))
    }
}

/// Whether production has been backed up twice on other histories since this one was last heard of, and was in use
/// in between. This one is then neither read nor mentioned. Otherwise every old test would be, for ever.
fn is_superseded(branch: &Branch, facts: &Facts, moment: Moment) -> bool {
    let last_backup = facts.taken_on(branch.line).map(|backup| backup.time).max();
    let last_heard_of = branch.last_archived.max(last_backup);
    let is_later = |backup: &&Backup| {
        backup.clock == Clock::Right && backup.time <= moment.time() && Some(backup.time) > last_heard_of
    };
    facts.show_use(&facts.backups.iter().filter(is_later).collect::<Vec<_>>())
}

/// Whether the newest backup may not be production's, because another history was backed up not long before.
pub(crate) fn is_newest_in_doubt(facts: &Facts, question: &Question) -> bool {
    let admitted: Vec<&Backup> = question.admitted(facts).collect();
    let first_of_another = admitted.iter().position(|backup| backup.line() != admitted[0].line());
    first_of_another.is_some_and(|position| !facts.show_use(&admitted[..position]))
}

/// The histories among which the choice is made. Where there are several, their activity must be known.
pub(crate) fn contenders(facts: &Facts, question: &Question) -> Vec<Line> {
    let newest = question.admitted(facts).next();
    let is_newest = |branch: &&Branch| Some(branch.line) == newest.map(Backup::line);
    let mut branches: Vec<&Branch> = facts.branches.iter().collect();
    match question.timeline {
        Some(Timeline::Number(number)) => {
            branches.retain(|branch| branch.line.timeline == number);
            let is_reachable = |branch| question.admitted(facts).any(|backup| backup.leads_to(branch));
            branches.sort_by_key(|branch| (!is_reachable(branch), branch.line.is_diverged));
            branches.truncate(1);
        }
        Some(Timeline::Current) => branches.retain(is_newest),
        None if question.moment == Moment::NewestBackup && !is_newest_in_doubt(facts, question) => {
            branches.retain(is_newest);
        }
        None | Some(Timeline::Latest) => {}
    }
    if question.backup.is_some() {
        branches.retain(|branch| newest.is_some_and(|named| named.leads_to(branch)));
    }
    let is_current = |branch: &&Branch| !is_superseded(branch, facts, question.moment);
    if branches.iter().any(is_current) {
        branches.retain(is_current);
    }
    branches.iter().map(|branch| branch.line).collect()
}

/// How a contest between two histories ends, in their own names.
struct Outcome {
    winner: Option<Line>,
    reason: String,
}

fn compare(a: &Branch, b: &Branch, facts: &Facts, moment: Moment) -> Outcome {
    let (elder, newcomer) = contest::by_age(a, b, facts);
    let (winner, reason) = contest::judge(elder, newcomer, facts, moment.time());
    let reason =
        reason.replace("{elder}", &facts.name(elder.line)).replace("{newcomer}", &facts.name(newcomer.line));
    let winner = match winner {
        Winner::Elder => Some(elder.line),
        Winner::Newcomer => Some(newcomer.line),
        Winner::Neither => None,
    };
    Outcome { winner, reason }
}

/// Whether `other` had, by `moment`, anything that `chosen` lacks, or had set out on a way of its own.
fn could_be_meant(other: &Branch, chosen: &Branch, facts: &Facts, moment: Timestamp) -> bool {
    let lacks = |end: Lsn| other.line.is_diverged || !chosen.history.contains(other.line.timeline, end);
    let has_begun = contest::birth(other, facts).is_some_and(|born| born <= moment);
    let mut commits = other.activity.commits.iter().filter(|commit| commit.time <= moment);
    let mut backups = facts.taken_on(other.line).filter(|backup| backup.time <= moment);
    commits.any(|commit| lacks(commit.end()))
        || backups.any(|backup| lacks(backup.stop_lsn))
        || has_begun && (lacks(Lsn(0)) || chosen.line.is_diverged)
}

/// The option that selects `line`, for the question that was asked.
fn option(line: Line, facts: &Facts, question: &Question) -> String {
    match facts.taken_on(line).find(|backup| backup.is_usable) {
        Some(newest) if question.moment == Moment::NewestBackup => format!("-i {}", newest.id),
        _ => facts.option(line),
    }
}

/// The refusal where no history beats all the others.
fn undecided(branches: &[&Branch], facts: &Facts, question: &Question) -> Refusal {
    let mut doubts = Vec::new();
    let mut lines = Vec::new();
    for (position, a) in branches.iter().enumerate() {
        for b in &branches[position + 1..] {
            if let Outcome { winner: None, reason } = compare(a, b, facts, question.moment) {
                doubts.push(reason);
                lines.extend([a.line, b.line]);
            }
        }
    }
    if doubts.is_empty() {
        doubts.push("each history was overtaken by another".into());
        lines.extend(branches.iter().map(|branch| branch.line));
    }
    lines.sort();
    lines.dedup();
    let options: Vec<String> = lines.into_iter().map(|line| option(line, facts, question)).collect();
    let why = format!("it is not clear which history is meant: {}", doubts.join("; "));
    Refusal { why, hint: format!("choose one with {}", options.join(" or ")) }
}

pub(crate) fn choose(facts: &Facts, question: &Question) -> Result<Choice, Refusal> {
    let branches: Vec<&Branch> =
        contenders(facts, question).into_iter().filter_map(|line| facts.branch(line)).collect();
    if branches.is_empty() {
        let why = match question.timeline {
            Some(Timeline::Number(number)) => {
                format!("no backup that could reach it lies on the history of timeline {number}")
            }
            _ => "no backup could reach it".into(),
        };
        return Err(Refusal { why, hint: "`pgthaw show --archive` lists the timelines".into() });
    }
    let others = |line: Line| branches.iter().copied().filter(move |other| other.line != line);
    let beats = |a: &Branch, b: &Branch| compare(a, b, facts, question.moment).winner == Some(a.line);
    let beats_all = |branch: &&Branch| others(branch.line).all(|other| beats(branch, other));
    let winner = branches.iter().copied().find(beats_all);
    let chosen = winner.ok_or_else(|| undecided(&branches, facts, question))?;

    let mut choice = Choice::of(chosen, facts, question);
    let name = facts.name(chosen.line);
    let moment = question.moment.time();
    if branches.len() == 1 {
        let is_named =
            question.backup.is_some() || question.timeline.is_some_and(|named| named != Timeline::Latest);
        let why = if is_named { "the options leave no other" } else { "no other is in use" };
        choice.reasons.push(format!("The history is {name}: {why}"));
    }
    for other in others(chosen.line) {
        let reason = compare(chosen, other, facts, question.moment).reason;
        let other_name = facts.name(other.line);
        choice.reasons.push(format!("The history is {name}, and not {other_name}: {reason}"));
        let option = option(other.line, facts, question);
        let is_origin = chosen.history.ancestors.iter().any(|(id, _)| Line::archived(*id) == other.line);
        if is_origin && contest::may_be_test(chosen, facts) {
            // Production may have gone on with commits that are not archived yet.
            choice.warnings.push(format!(
                "following {name}, since {reason}, but it may be a test: it began with a restore, and has never been \
                 backed up; {option} selects {other_name}"
            ));
        } else if could_be_meant(other, chosen, facts, moment) {
            choice.warnings.push(format!("following {name}, since {reason}; {option} selects {other_name}"));
        }
        let is_child =
            other.history.ancestors.last().is_some_and(|(parent, _)| *parent == chosen.line.timeline);
        let is_unused = other.activity.commits.iter().all(|commit| commit.time > moment);
        if is_child && is_unused && !other.line.is_diverged {
            choice.heirs.push(other.line);
        }
    }
    for backup in question.admitted(facts).take_while(|backup| !backup.leads_to(chosen)) {
        choice.reasons.push(format!("Backup {} is newer, but does not lead to {name}", backup.id));
    }
    if question.backup.is_none() {
        choice.warnings.extend(rollback_warning(facts, &choice, question.moment));
        choice.warnings.extend(copy_warning(facts, &choice));
    }
    Ok(choice)
}

/// Without an archive, a server that was rolled back shows only in a backup that starts before the last one did.
fn rollback_warning(facts: &Facts, choice: &Choice, moment: Moment) -> Option<String> {
    let used = facts.backup(choice.backups.first()?)?;
    let went_back = |earlier: &Backup, later: &Backup| {
        earlier.line() == later.line()
            && later.start_lsn < earlier.start_lsn
            && later.stop_lsn < earlier.stop_lsn
    };
    let what = match moment {
        Moment::NewestBackup => {
            let previous = facts.taken_on(choice.line).filter(|backup| backup.is_usable).nth(1);
            let previous = previous.filter(|previous| went_back(previous, used))?;
            format!("before backup {}; -i {} selects the state that it left", used.id, previous.id)
        }
        Moment::At(time) if !used.is_archiving => {
            let next = facts.first_after(choice.line, time).filter(|next| went_back(used, next))?;
            format!("at some time after backup {}; -i {} selects the first backup since", used.id, next.id)
        }
        Moment::At(_) | Moment::End => return None,
    };
    Some(format!("the server went back to an earlier state {what}"))
}

/// A copy with archiving off is found out only once the archive has other WAL under the names of its backup's.
fn copy_warning(facts: &Facts, choice: &Choice) -> Option<String> {
    let mut backups = choice.backups.iter().filter_map(|id| facts.backup(id));
    let used = backups.next()?;
    let previous = backups.next()?;
    let has_stopped_archiving = previous.is_archiving && !used.is_archiving && !used.from_standby;
    if !has_stopped_archiving || choice.line.is_diverged || previous.line() != used.line() {
        return None;
    }
    Some(format!(
        "the server of backup {} did not archive, so it may have been a copy; -i {} follows the one that did",
        used.id, previous.id
    ))
}
