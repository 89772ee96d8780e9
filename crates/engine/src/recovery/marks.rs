//! Finding a transaction, an LSN or a restore point.
//!
//! Histories that have parted use the same transaction ids and positions for different things, and nothing in
//! such a target says which one is meant. So it is looked for in each, and must be found in only one.

use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId};

use super::planner::Planner;
use super::request::{Target, Timeline};
use super::route::{Attempt, Route};
use super::search::Aim;
use crate::history::choice::{Choice, Moment, contenders};
use crate::history::facts::{Backup, Line};
use crate::{Error, Result};

impl Route {
    /// The history that wrote the record which is the target.
    fn owner(&self) -> Line {
        Line::archived(self.history.timeline_at(Lsn(self.findings.decided_at.0.saturating_sub(1))))
    }

    /// Whether another history has that record too.
    fn is_shared_with(&self, other: &TimelineHistory) -> bool {
        other.contains(self.owner().timeline, self.findings.decided_at)
    }
}

impl Planner<'_> {
    /// Looks for the target along one history, from the newest backup first. A backup that differs is passed over.
    fn seek(&mut self, line: Line, mut aim: Aim<'_>) -> Result<Attempt> {
        let history = self.facts.history(line);
        let may_serve = |backup: &&Backup| {
            let may_precede = !matches!(aim.target, Target::Lsn(lsn) if backup.start_lsn > *lsn);
            may_precede && self.facts.branch(line).is_some_and(|branch| backup.leads_to(branch))
        };
        let backups: Vec<Backup> =
            self.question(Moment::End).admitted(&self.facts).filter(may_serve).cloned().collect();
        let mut blocked = None;
        let mut absent = None;
        let is_xid = matches!(aim.target, Target::Xid(_));
        for backup in backups {
            let attempt = self.attempt(&backup.id, &history, aim)?;
            match attempt {
                Attempt::Differs => {
                    self.facts.set_apart(&backup.id, line.timeline);
                    continue;
                }
                Attempt::TooEarly => {}
                Attempt::Absent(_) => absent = absent.or(Some(attempt)),
                // A transaction ends once in a history, so it may still be found before the gap. A name or an
                // LSN that is found elsewhere might not be the one that is meant.
                Attempt::Blocked(..) if is_xid => blocked = blocked.or(Some(attempt)),
                Attempt::Found(_) | Attempt::Blocked(..) => return Ok(attempt),
            }
            // The WAL after this backup has been searched.
            aim.limit = backup.stop_lsn;
        }
        Ok(blocked.or(absent).unwrap_or(Attempt::TooEarly))
    }

    pub(super) fn route_to_mark(&mut self) -> Result<(Route, Choice)> {
        let target = self.target.clone();
        // The switchpoint that is printed for a timeline means the state at the fork, without the record that begins there.
        let mut forks = self.facts.branches.iter().flat_map(|branch| &branch.history.ancestors);
        let is_switchpoint = !self.request.is_pinned && forks.any(|(_, fork)| target == Target::Lsn(*fork));
        let aim = Aim { exclusive: self.request.exclusive || is_switchpoint, ..Aim::at(&target) };
        if !matches!(target, Target::Xid(xid) if xid <= u32::MAX.into()) {
            return self.find_once(aim);
        }
        // A short id may be from the first epoch, or be written without its epoch as in `xmin`.
        let backups = self.candidates.newest_first()?;
        let in_first_epoch =
            backups.iter().filter(|backup| backup.info.recovery_xid <= u32::MAX.into()).count();
        if (1..backups.len()).contains(&in_first_epoch) {
            match self.find_once(aim) {
                Err(Error::Unreachable { .. }) => {}
                // A failure to read says nothing about what is there.
                found_or_failed => return found_or_failed,
            }
        }
        self.find_once(Aim { is_any_epoch: true, ..aim })
    }

    /// The histories to look in, the likeliest first.
    fn lines_to_search(&self, production: Option<Line>) -> Vec<Line> {
        let question = self.question(Moment::End);
        let live = contenders(&self.facts, &question);
        let mut lines = match self.request.timeline {
            None => self.facts.branches.iter().map(|branch| branch.line).collect(),
            Some(Timeline::Latest) => Vec::from_iter(production),
            Some(_) => live.clone(),
        };
        lines.retain(|line| !line.is_diverged);
        lines.sort_by_key(|line| (Some(*line) != production, !live.contains(line), std::cmp::Reverse(*line)));
        lines
    }

    fn find_once(&mut self, aim: Aim<'_>) -> Result<(Route, Choice)> {
        let production = match self.choose(&self.question(Moment::End)) {
            Ok(choice) => Some(choice.line),
            // The target itself may settle what the evidence leaves open.
            Err(Error::Unreachable { .. }) if self.request.timeline.is_none() => None,
            Err(error) => return Err(error),
        };
        let mut lines = self.lines_to_search(production).into_iter();
        let mut blocked = None;
        let mut reach = None;
        let route = loop {
            let Some(line) = lines.next() else { return Err(self.not_found(production, blocked, reach)) };
            let may_be_production = production.is_none_or(|production| production == line);
            match self.seek(line, aim)? {
                Attempt::Found(route) => break *route,
                Attempt::Absent(how_far) => reach = reach.or(Some(how_far)),
                Attempt::Blocked(_, error) if may_be_production => return Err(error),
                Attempt::Blocked(_, error) => blocked = blocked.or(Some(error)),
                Attempt::TooEarly | Attempt::Differs => {}
            }
        };

        let mut warnings = self.confirm_unique(&route, aim, lines.as_slice())?;
        let owner = route.owner();
        let name = self.facts.name(owner);
        if let Some(production) = production
            && (production.is_diverged || !route.is_shared_with(&self.facts.history(production)))
        {
            let other = self.facts.name(production);
            let option = self.facts.option(production);
            warnings.push(format!(
                "following {name}, the only one to have it, though production is on {other} ({option})"
            ));
        }
        let id = route.image.info().id.clone();
        let reasons = vec![
            format!("The history is {name}: {} is there, and in no other that is in use", self.target),
            self.backup_reason(&id, "is the newest from which the target is found"),
        ];
        Ok((route, Choice { line: owner, backups: vec![id], heirs: Vec::new(), reasons, warnings }))
    }

    /// Fails if one of the `unsearched` histories was in use at the time, and has another such target. Returns a warning
    /// for each of which that cannot be told.
    fn confirm_unique(&mut self, route: &Route, aim: Aim<'_>, unsearched: &[Line]) -> Result<Vec<String>> {
        let owner = route.owner();
        let mut warnings = Vec::new();
        let moment = Moment::At(route.findings.time(route.image.info()));
        let rivals = contenders(&self.facts, &self.question(moment));
        let is_another = |other: &Route| other.stop != route.stop || other.owner() != owner && !aim.exclusive;
        for &rival in unsearched.iter().filter(|line| rivals.contains(line)) {
            if route.is_shared_with(&self.facts.history(rival)) {
                continue;
            }
            match self.seek(rival, aim)? {
                Attempt::Found(other) if is_another(&other) => {
                    self.is_ambiguous = true;
                    return Err(self.ambiguous(route.history.timeline, rival.timeline));
                }
                Attempt::Blocked(..) => warnings.push(format!(
                    "following {}; {} may have one too, behind a gap, and {} selects that",
                    self.facts.name(owner),
                    self.facts.name(rival),
                    self.facts.option(rival)
                )),
                _ => {}
            }
        }
        Ok(warnings)
    }

    fn ambiguous(&self, one: TimelineId, other: TimelineId) -> Error {
        let first = one.min(other);
        let second = one.max(other);
        let options = format!("--recovery-target-timeline={first} or --recovery-target-timeline={second}");
        let why = format!("timelines {first} and {second} each have one");
        self.unreachable(why, format!("choose one with {options}"))
    }

    fn not_found(&self, production: Option<Line>, blocked: Option<Error>, reach: Option<String>) -> Error {
        let named = self.candidates.named().and_then(|id| self.facts.backup(id)).map(Backup::line);
        if let Some(line) = named.or(production).filter(|line| line.is_diverged) {
            return self.diverged(line);
        }
        if let Some(reach) = reach {
            return self.unreachable("it is not in the WAL that follows any backup considered", reach);
        }
        blocked.unwrap_or_else(|| self.too_early(production))
    }
}
