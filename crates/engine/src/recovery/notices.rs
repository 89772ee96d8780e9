//! Telling the user where a recovery ends, and what it leaves behind.

use pgthaw_catalog::{ImageInfo, Kind};
use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId};

use super::planner::Planner;
use super::request::{Purpose, Shortcuts, Target, Timeline, server_time};
use super::route::{Ending, Route};
use super::{Goal, Plan};
use crate::history::choice::{Moment, Question};
use crate::history::facts::Line;
use crate::history::survey::{Survey, Tail, fork_of};
use crate::roll::DEFAULT_STEP;
use crate::{Error, Result, human_size};

impl Planner<'_> {
    pub(super) fn report(&self, route: &Route) {
        let Route { image, history, stop, ending, findings, .. } = route;
        let info = image.info();
        let id = &info.id;
        let target = &self.target;
        let commit = match findings.reach.commit {
            Some((xid, time)) => format!("transaction {xid} at {}", server_time(time)),
            None => "in the backup".into(),
        };
        tracing::info!(
            "Recovery to {target}: from backup {id} along timeline {} to LSN {}; the last commit is {commit}",
            history.timeline,
            stop.lsn
        );
        self.tell_of_long_replay(route);
        let Target::Time(time) = *target else { return };
        if *ending == Ending::Target || time <= findings.time(info) || Some(time) == info.shown_time() {
            return;
        }
        if !info.archiving && findings.segments.is_empty() {
            tracing::warn!(
                "the server does not archive its WAL, so this is the end of backup {id}, at {}, and not {target}",
                server_time(info.time())
            );
        } else {
            tracing::warn!(
                "{target} is after the last commit in the archive, so recovery goes to the end of the archive; \
                 what the server has not archived yet is not included"
            );
        }
    }

    fn tell_of_long_replay(&self, route: &Route) {
        let info = route.image.info();
        let to_replay = route.stop.end.0.saturating_sub(info.start_lsn.0);
        if to_replay < DEFAULT_STEP || self.request.shortcuts != Shortcuts::All {
            return;
        }
        let last = route.findings.milestones.last();
        let can_be_rolled =
            last.is_some_and(|last| last.point.end.0.saturating_sub(info.stop_lsn.0) >= DEFAULT_STEP);
        let remedy = match info.kind {
            _ if can_be_rolled => {
                "`pgthaw roll-forward` replays it ahead of time, so that a start takes seconds"
            }
            Kind::Rolled => "with more frequent checkpoints on the source, less would be left",
            _ => {
                "`pgthaw roll-forward` can replay WAL ahead of time, but only up to a checkpoint of the source's"
            }
        };
        tracing::info!("The server has {} of WAL to replay; {remedy}", human_size(to_replay));
    }

    /// The plan is sound whatever this finds, so an archive that cannot be read is no reason to fail.
    pub(super) fn tell_what_is_left(&mut self, plan: &Plan) -> Result<()> {
        if plan.goal == Goal::Unproven || self.request.is_pinned {
            return Ok(());
        }
        match self.look_beyond(plan) {
            Err(Error::Interrupted) => return Err(Error::Interrupted),
            Err(error) => tracing::warn!("cannot tell whether the archive has later commits: {error}"),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Whether a backup that was chosen for being the newest lies beyond the fork of a later timeline. A plain mount
    /// does not list the archive, so the history files are asked for by name, as a server does.
    fn may_be_abandoned(&self, info: &ImageInfo) -> Result<bool> {
        let Some(archive) = self.archive.as_deref() else { return Ok(false) };
        if self.target != Target::Immediate || self.candidates.named().is_some() {
            return Ok(false);
        }
        for timeline in (info.timeline.0..=u32::MAX).skip(1).map(TimelineId) {
            let Some(text) = archive.history_file(timeline)? else { break };
            let history = TimelineHistory::parse(timeline, &text);
            if !history.is_ok_and(|history| history.contains(info.timeline, info.stop_lsn)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn look_beyond(&mut self, plan: &Plan) -> Result<()> {
        let info = plan.image.info();
        let is_plain_mount = self.request.purpose == Purpose::Mount && plan.goal == Goal::BackupEnd;
        if is_plain_mount && !self.may_be_abandoned(info)? || !self.read_index_if_present()? {
            return Ok(());
        }
        let end = match plan.goal {
            Goal::Record(last) => last.end,
            Goal::BackupEnd => info.stop_lsn,
            // The timeline has archived nothing, so what is recovered ends at its fork.
            Goal::ArchiveEnd if !plan.cuts().is_empty() => fork_of(&plan.history),
            Goal::ArchiveEnd | Goal::Unproven => Lsn(u64::MAX),
        };
        let is_narrowed = self.candidates.named().is_some()
            || self.request.timeline.is_some_and(|timeline| timeline != Timeline::Latest);
        let production = match self.target {
            Target::Immediate => self.production(Moment::End)?,
            Target::Latest if is_narrowed => self.production(Moment::End)?,
            Target::Time(time) if is_narrowed => self.production(Moment::At(time))?,
            _ => Some(Line::archived(plan.history.timeline)),
        };
        let Some(production) = production else { return Ok(()) };
        let name = self.facts.name(production);
        let option = self.facts.option(production);
        if production.is_diverged {
            if self.facts.backup(&info.id).is_none_or(|own| own.line() != production) {
                tracing::warn!("production has gone on as {name}; {option} selects that");
            }
            return Ok(());
        }
        let timeline = plan.history.timeline_at(Lsn(end.0 - 1));
        if !self.facts.history(production).contains(timeline, end) {
            tracing::warn!(
                "production went on along {name}, which parts from this history; {option} follows it"
            );
            return Ok(());
        }
        if matches!(self.request.purpose, Purpose::Mount | Purpose::Replica) || end == Lsn(u64::MAX) {
            return Ok(());
        }
        self.tell_of_later_commits(plan, production, end)
    }

    /// The history that was in use at a moment, whatever the user has named.
    fn production(&mut self, moment: Moment) -> Result<Option<Line>> {
        if self.facts.branches.len() == 1 {
            return Ok(self.facts.branches.first().map(|branch| branch.line));
        }
        match self.choose(&Question::open(moment)) {
            Ok(choice) => Ok(Some(choice.line)),
            Err(Error::Unreachable { hint, .. }) => {
                if self.request.timeline.is_none() {
                    tracing::warn!(
                        "the archive has later commits in more than one history; to recover them, {hint}"
                    );
                }
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn tell_of_later_commits(&self, plan: &Plan, production: Line, end: Lsn) -> Result<()> {
        let Some(archive) = self.archive.as_deref() else { return Ok(()) };
        let survey = Survey::new(archive, &self.index, self.candidates.listing(), self.monitor);
        let later = match survey.last_commit(&self.facts.history(production), end..Lsn(u64::MAX))? {
            Tail::Commit(time) => format!("has later commits, up to {}", server_time(time)),
            Tail::NotFound => "has later WAL".into(),
            Tail::NoCommit => return Ok(()),
        };
        if plan.is_diverged {
            tracing::warn!(
                "the archive {later}, but its WAL differs from that of backup {}; --recovery-target-timeline={} \
                 without -i follows the archive",
                plan.image.info().id,
                production.timeline
            );
        } else if !matches!(self.target, Target::Immediate | Target::Latest) {
            tracing::info!("The archive {later}, which this recovery leaves behind");
        } else {
            tracing::warn!(
                "the archive {later}, which this leaves behind; --recovery-target-stop=latest recovers them"
            );
        }
        Ok(())
    }
}
