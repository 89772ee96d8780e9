//! Choosing the backup and the timeline from which a target can be reached.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use pgthaw_catalog::{Archive, ArchiveIndex, BackupInfo, Chain, Control};
use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId};

use super::request::{Target, Timeline, server_time};
use super::search::{Findings, Point, Verdict, search};
use super::walk::{WalPath, in_image};
use crate::select::Candidates;
use crate::{Error, Monitor, Result};

/// A way to the target.
pub(super) struct Route {
    pub(super) chain: Arc<Chain>,
    pub(super) history: TimelineHistory,
    pub(super) stop: Point,
    /// The WAL simply ends at `stop`.
    pub(super) is_end: bool,
    pub(super) findings: Findings,
}

impl Route {
    /// The time of this route's first commit that the other does not have.
    fn parted_at(&self, other: &Route) -> Option<Timestamp> {
        let is_its_own = |(lsn, _): &&(Lsn, Timestamp)| {
            *lsn > other.stop.lsn || self.history.timeline_at(*lsn) != other.history.timeline_at(*lsn)
        };
        self.findings.first_commits.iter().find(is_its_own).map(|(_, time)| *time).or(self.time())
    }

    /// The latest moment at which the cluster is known to have been in the state that this route leads to.
    fn time(&self) -> Option<Timestamp> {
        self.chain.info().recovery_time.max(self.findings.commit.map(|(_, time)| time))
    }
}

enum Attempt {
    Found(Box<Route>),
    TooEarly,
    /// The WAL ends cleanly without the target; with how far it goes.
    Absent(String),
}

pub(super) struct Planner<'a> {
    pub(super) candidates: &'a Candidates,
    pub(super) index: &'a ArchiveIndex,
    pub(super) target: &'a Target,
    pub(super) exclusive: bool,
    pub(super) timeline: Option<Timeline>,
    pub(super) monitor: &'a Monitor,
}

/// Whether, going by its metadata, a backup may have ended before the target.
pub(super) fn may_precede(info: &BackupInfo, target: &Target) -> bool {
    match target {
        Target::Time(time) => info.recovery_time.is_some_and(|end| end <= *time),
        Target::Lsn(lsn) => info.last_record_lsn <= *lsn,
        _ => true,
    }
}

pub(super) fn unreachable(target: &Target, why: impl std::fmt::Display, hint: impl Into<String>) -> Error {
    Error::refused(format!("cannot recover to {target}: {why}"), hint)
}

pub(super) fn too_early(target: &Target, candidates: &[&Control]) -> Error {
    let Some(oldest) = candidates.last().map(|backup| &backup.info) else {
        return unreachable(target, "there is no usable backup", "`pgthaw show` lists the backups");
    };
    let which =
        if candidates.len() == 1 { format!("backup {} ends", oldest.id) } else { "every backup ends".into() };
    let end = server_time(oldest.recovery_time.unwrap_or(oldest.start_time));
    unreachable(
        target,
        format!("{which} after it"),
        format!("the earliest point of backup {} is {end} (LSN {})", oldest.id, oldest.stop_lsn),
    )
}

impl Planner<'_> {
    /// Each timeline that may be followed, with a backup on its history: in the order in which to try them.
    fn pairs(&self) -> Result<Vec<(&Control, TimelineHistory)>> {
        let all = self.candidates.newest_first()?;
        let backups: Vec<&Control> =
            all.iter().copied().filter(|backup| may_precede(&backup.info, self.target)).collect();
        let mut pairs = Vec::new();
        for backup in &backups {
            let own = backup.info.timeline;
            let later = self.index.timelines().rev().filter(|timeline| *timeline > own);
            let timelines: Vec<TimelineId> = match self.timeline {
                None => [own].into_iter().chain(later).collect(),
                Some(Timeline::Current) => vec![own],
                Some(Timeline::Latest) => later.chain([own]).collect(),
                Some(Timeline::Number(number)) => vec![number],
            };
            let histories = timelines.into_iter().map(|timeline| self.index.history(timeline));
            let on_history = histories.filter(|history| history.contains(own, backup.info.stop_lsn));
            let count = if self.timeline.is_none() { usize::MAX } else { 1 };
            pairs.extend(on_history.take(count).map(|history| (*backup, history)));
        }
        match self.timeline {
            _ if backups.is_empty() => Err(too_early(self.target, &all)),
            Some(Timeline::Number(number)) if pairs.is_empty() => Err(unreachable(
                self.target,
                format!("no backup that could reach it lies on the history of timeline {number}"),
                "`pgthaw show --archive` lists the timelines",
            )),
            _ => Ok(pairs),
        }
    }

    fn attempt(
        &self,
        backup: &Control,
        history: TimelineHistory,
        give_up_at: Option<Lsn>,
    ) -> Result<Attempt> {
        let (chain, archive) = (Arc::new(self.candidates.open(backup)?), self.candidates.archive());
        let info = &backup.info;
        let own = |name| in_image(&chain, name);
        let path = WalPath {
            info,
            history: &history,
            archive: archive.as_ref(),
            own: &own,
            is_own_preferred: false,
        };
        let (verdict, findings) = search(&path, self.target, self.exclusive, give_up_at, self.monitor)?;
        let (stop, is_end) = match verdict {
            Verdict::Reached(stop) => (stop, false),
            Verdict::TooEarly => return Ok(Attempt::TooEarly),
            Verdict::Blocked(why) => return Err(unreachable(self.target, why, findings.reach(info))),
            Verdict::Missing(segment) => {
                let size = info.cluster.segment_size;
                // A later backup, or a fork, proves as well as a later segment that the WAL went on.
                let reached = findings.last.map_or(info.start_lsn, |last| last.end);
                let is_later = |other: &Control| {
                    other.status.is_committed()
                        && other.info.start_lsn > reached
                        && history.contains(other.info.timeline, other.info.stop_lsn)
                };
                let is_gap = segment
                    .start(size)
                    .is_some_and(|start| self.index.continues_after(&history, size, start))
                    || history.ancestors.last().is_some_and(|(_, fork)| fork.0 > reached.0 + 40)
                    || matches!(self.target, Target::Time(_)) && self.candidates.all().iter().any(is_later);
                match findings.consistent_end(info).filter(|_| !is_gap) {
                    None => {
                        return Err(unreachable(
                            self.target,
                            format!("WAL segment {segment} is missing"),
                            findings.reach(info),
                        ));
                    }
                    Some(last) if matches!(self.target, Target::Latest | Target::Time(_)) => (last, true),
                    Some(_) => return Ok(Attempt::Absent(findings.reach(info))),
                }
            }
        };
        Ok(Attempt::Found(Box::new(Route { chain, history, stop, is_end, findings })))
    }

    pub(super) fn route(&self) -> Result<Route> {
        let pairs = self.pairs()?;
        self.check_histories(&pairs)?;
        match self.target {
            Target::Time(_) | Target::Latest => self.most_recent(pairs),
            _ => self.first_with_target(pairs),
        }
    }

    /// A timeline whose history file is lost or damaged may be the one that production moved to.
    fn check_histories(&self, pairs: &[(&Control, TimelineHistory)]) -> Result<()> {
        let newest_known = pairs.iter().map(|(_, history)| history.timeline).max();
        let (mut unexplained, archive) = (None, self.candidates.archive());
        for timeline in self.index.timelines().filter(|timeline| Some(*timeline) > newest_known) {
            let is_contradicted = |archive: &Archive| archive.contradicts_history(self.index, timeline);
            if self.index.history(timeline).ancestors.is_empty()
                || archive.as_ref().map_or(Ok(false), is_contradicted)?
            {
                unexplained = Some(timeline);
            }
        }
        let message = |timeline: TimelineId| {
            format!(
                "the archive has WAL of timeline {timeline}, but no intact {}",
                timeline.history_file_name()
            )
        };
        match (unexplained, self.timeline) {
            (Some(timeline), Some(Timeline::Latest)) => Err(unreachable(
                self.target,
                message(timeline),
                "put that file back, or name another timeline",
            )),
            (Some(timeline), None) => {
                tracing::warn!("{}, so that timeline is not considered", message(timeline));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// For a transaction, a name or an LSN: the newest backup from which it is found.
    fn first_with_target(&self, mut pairs: Vec<(&Control, TimelineHistory)>) -> Result<Route> {
        // For each timeline, the end of the last backup tried. The WAL after that has been searched.
        let mut searched_from = HashMap::new();
        let (mut blocked, mut absent, mut tried) = (None, None, Vec::new());
        while !pairs.is_empty() {
            let (backup, history) = pairs.remove(0);
            let (timeline, give_up_at) =
                (history.timeline, searched_from.insert(history.timeline, backup.info.stop_lsn));
            match self.attempt(backup, history, give_up_at) {
                Ok(Attempt::Found(route)) => return self.check_unambiguous(*route, pairs),
                Ok(Attempt::TooEarly) => tried.push(backup),
                Ok(Attempt::Absent(reach)) => absent = absent.or(Some(reach)),
                // A transaction ends once on a timeline, so it may still be found before the gap. A name or
                // an LSN that is found elsewhere might not be the one that is meant.
                Err(error @ Error::Refused { .. }) if matches!(self.target, Target::Xid(_)) => {
                    blocked = blocked.or(Some(error));
                    pairs.retain(|(_, history)| history.timeline == timeline);
                }
                Err(error) => return Err(error),
            }
        }
        Err(blocked.unwrap_or_else(|| match absent {
            Some(reach) => {
                unreachable(self.target, "it is not in the WAL that follows any backup considered", reach)
            }
            None => too_early(self.target, &tried),
        }))
    }

    /// Timelines that have parted use the same transaction ids and positions for different things.
    fn check_unambiguous(&self, route: Route, others: Vec<(&Control, TimelineHistory)>) -> Result<Route> {
        let owner = route.history.timeline_at(Lsn(route.stop.end.0 - 1));
        let mut seen = std::collections::HashSet::new();
        for (backup, history) in
            others.into_iter().filter(|_| self.timeline.is_none() && *self.target != Target::Immediate)
        {
            let timeline = history.timeline;
            let may_differ = timeline > route.history.timeline && !history.contains(owner, route.stop.end);
            if may_differ
                && seen.insert(timeline)
                && matches!(self.attempt(backup, history, None), Ok(Attempt::Found(_)))
            {
                let why = format!("timelines {} and {timeline} each have one", route.history.timeline);
                return Err(unreachable(
                    self.target,
                    why,
                    "name the one that is meant with --recovery-target-timeline",
                ));
            }
        }
        Ok(route)
    }

    /// For a time, or the end. The newest backup's timeline counts, unless it has nothing after the target
    /// and another came into use only after it had fallen silent: then production had moved there. One that
    /// was in use at the same time is somebody's test.
    fn most_recent(&self, mut pairs: Vec<(&Control, TimelineHistory)>) -> Result<Route> {
        let mut best: Option<Box<Route>> = None;
        let mut tried = Vec::new();
        while !pairs.is_empty() {
            let (backup, history) = pairs.remove(0);
            let timeline = history.timeline;
            let Attempt::Found(route) = self.attempt(backup, history, None)? else {
                tried.push(backup);
                continue;
            };
            let is_settled = best.is_none() && !route.is_end;
            if best
                .as_ref()
                .is_none_or(|best| route.time() > best.time() && route.parted_at(best) > best.time())
            {
                best = Some(route);
            }
            let may_compete = |other: TimelineId| match self.timeline {
                None => *self.target != Target::Latest && other > backup.info.timeline && other != timeline,
                Some(Timeline::Latest) => other > timeline,
                Some(_) => false,
            };
            pairs.retain(|(_, history)| !is_settled && may_compete(history.timeline));
        }
        best.map(|route| *route).ok_or_else(|| too_early(self.target, &tried))
    }
}
