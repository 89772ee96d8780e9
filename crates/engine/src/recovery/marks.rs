//! Finding a transaction, an LSN or a restore point.
//!
//! Histories that have parted use the same transaction ids and positions for different things, and nothing in
//! such a target says which one is meant. So it is looked for in each, and must be found in only one.

use pgthaw_pgformat::{Lsn, TimelineId};

use super::planner::Planner;
use super::request::{Target, Timeline};
use super::route::{Attempt, Route};
use super::search::Aim;
use crate::history::choice::{Choice, Moment, contenders};
use crate::history::facts::{Backup, Line};
use crate::{Error, Result};

/// What looking along one history has shown.
enum Sought {
    Found(Box<Route>),
    /// The hint that says how far the WAL goes. There is none if every backup ends after the target.
    Absent(Option<String>),
    /// The WAL breaks off, and the target may lie beyond that.
    Blocked(Error),
}

impl Route {
    /// The history that wrote the record which is the target.
    fn owner(&self) -> Line {
        Line::archived(self.history.timeline_at(Lsn(self.findings.decided_at.0.saturating_sub(1))))
    }
}

impl Planner<'_> {
    /// Looks for the target along one history, from the newest backup first.
    fn seek(&mut self, line: Line, mut aim: Aim<'_>) -> Result<Sought> {
        let history = self.facts.history(line);
        let may_serve = |backup: &&Backup| {
            let may_precede = !matches!(aim.target, Target::Lsn(lsn) if backup.start_lsn > *lsn);
            let leads_there = self.facts.branch(line).is_some_and(|branch| backup.leads_to(branch));
            may_precede && leads_there
        };
        let backups: Vec<Backup> =
            self.question(Moment::End).admitted(&self.facts).filter(may_serve).cloned().collect();
        let mut blocked = None;
        let mut reach = None;
        for backup in backups {
            match self.attempt(&backup.id, &history, aim)? {
                Attempt::Found(route) => return Ok(Sought::Found(route)),
                Attempt::Differs => {
                    self.facts.set_apart(&backup.id, line.timeline);
                    continue;
                }
                Attempt::TooEarly => {}
                Attempt::Absent(how_far) => reach = reach.or(Some(how_far)),
                // A transaction ends once in a history, so it may still be found before the gap. A name or an
                // LSN that is found elsewhere might not be the one that is meant.
                Attempt::Blocked(_, error) if matches!(aim.target, Target::Xid(_)) => {
                    blocked = blocked.or(Some(error));
                }
                Attempt::Blocked(_, error) => return Ok(Sought::Blocked(error)),
            }
            // The WAL after this backup has been searched.
            aim.limit = backup.stop_lsn;
        }
        Ok(blocked.map_or(Sought::Absent(reach), Sought::Blocked))
    }

    pub(super) fn route_to_mark(&mut self) -> Result<(Route, Choice)> {
        let target = self.target.clone();
        // The switchpoint that is printed for a timeline means the state at the fork, without the record that begins there.
        let is_switchpoint =
            matches!(target, Target::Lsn(lsn) if self.is_switchpoint(lsn)) && !self.request.is_pinned;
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
            match self.seek(line, aim)? {
                Sought::Found(route) => break *route,
                Sought::Absent(how_far) => reach = reach.or(how_far),
                Sought::Blocked(error) if production.is_none_or(|production| production == line) => {
                    return Err(error);
                }
                Sought::Blocked(error) => blocked = blocked.or(Some(error)),
            }
        };

        let choice = self.confirm_unique(&route, aim, lines, production)?;
        Ok((route, choice))
    }

    /// Fails if one of the `unsearched` histories was in use at the time, and has another such target.
    fn confirm_unique(
        &mut self,
        route: &Route,
        aim: Aim<'_>,
        unsearched: impl Iterator<Item = Line>,
        production: Option<Line>,
    ) -> Result<Choice> {
        let owner = route.owner();
        let name = self.facts.name(owner);
        let mut warnings = Vec::new();
        let moment = Moment::At(route.findings.time(route.image.info()));
        let rivals = contenders(&self.facts, &self.question(moment));
        for rival in unsearched.filter(|line| rivals.contains(line)) {
            if self.facts.history(rival).contains(owner.timeline, route.findings.decided_at) {
                continue;
            }
            let option = self.facts.option(rival);
            match self.seek(rival, aim)? {
                Sought::Found(other)
                    if other.stop != route.stop || other.owner() != owner && !aim.exclusive =>
                {
                    self.is_ambiguous = true;
                    return Err(self.ambiguous(route.history.timeline, rival));
                }
                Sought::Blocked(_) => warnings.push(format!(
                    "following {name}; {} may have one too, behind a gap, and {option} selects that",
                    self.facts.name(rival)
                )),
                Sought::Found(_) | Sought::Absent(_) => {}
            }
        }
        let is_on_production = |line: &Line| {
            !line.is_diverged && self.facts.history(*line).contains(owner.timeline, route.findings.decided_at)
        };
        if let Some(production) = production.filter(|line| !is_on_production(line)) {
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
        Ok(Choice { line: owner, backups: vec![id], heirs: Vec::new(), reasons, warnings })
    }

    fn ambiguous(&self, timeline: TimelineId, rival: Line) -> Error {
        let (first, second) = (timeline.min(rival.timeline), timeline.max(rival.timeline));
        self.unreachable(
            format!("timelines {first} and {second} each have one"),
            format!(
                "choose one with --recovery-target-timeline={first} or --recovery-target-timeline={second}"
            ),
        )
    }

    fn not_found(&self, production: Option<Line>, blocked: Option<Error>, reach: Option<String>) -> Error {
        let named = self.candidates.named().and_then(|id| self.facts.backup(id)).map(Backup::line);
        if let Some(line) = named.or(production).filter(|line| line.is_diverged) {
            return self.diverged(line);
        }
        match (reach, blocked) {
            (Some(reach), _) => {
                self.unreachable("it is not in the WAL that follows any backup considered", reach)
            }
            (None, Some(error)) => error,
            (None, None) => self.too_early(production),
        }
    }
}
