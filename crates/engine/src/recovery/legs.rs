//! The WAL that can be rolled forward: along production's history, from each backup to the next.

use std::sync::Arc;

use jiff::Timestamp;
use pgthaw_catalog::{BackupId, Image, ImageInfo, TablespaceCreation};
use pgthaw_pgformat::{Lsn, TimelineHistory};

use super::planner::Planner;
use super::request::{Action, Purpose, Request, Target};
use super::rolled::Milestone;
use super::route::{Attempt, Route};
use super::search::Aim;
use super::{Goal, Plan};
use crate::history::choice::Moment;
use crate::select::Candidates;
use crate::{Error, Monitor, Result};

const NO_LIMIT: Lsn = Lsn(u64::MAX);

/// One backup, and the WAL that is proven to follow it.
pub(crate) struct Leg<'a> {
    planner: &'a Planner<'a>,
    route: Route,
    pub(crate) is_newest: bool,
    /// The archive has gone past the next backup, so it will not grow.
    pub(crate) is_complete: bool,
}

impl Leg<'_> {
    pub(crate) fn base(&self) -> &Arc<dyn Image> {
        &self.route.image
    }

    pub(crate) fn history(&self) -> &TimelineHistory {
        &self.route.history
    }

    pub(crate) fn end(&self) -> Lsn {
        self.route.stop.end
    }

    pub(crate) fn milestones(&self) -> impl DoubleEndedIterator<Item = &Milestone> {
        self.route.findings.milestones.iter().filter(|milestone| milestone.can_end_a_backup(self.history()))
    }

    pub(crate) fn creations(&self) -> &[TablespaceCreation] {
        &self.route.findings.creations
    }

    /// A recovery that shuts down after a milestone. It begins with the rolled backup `from`, or else with the base.
    pub(crate) fn plan(&self, from: Option<&BackupId>, to: &Milestone) -> Result<Plan> {
        let mut route = Route { stop: to.point, ..self.route.clone() };
        route.findings.cut_after(Some(to.point), self.base().info());
        if let Some(id) = from {
            route.begin_at(self.planner.open_rolled(id)?);
        }
        let plan = self.planner.plan_along(route, Goal::Record(to.point));
        Ok(Plan { target: Target::Lsn(to.point.lsn), action: Action::Shutdown, ..plan })
    }
}

impl Planner<'_> {
    /// As much of the way from a backup to `limit` as can be replayed. A gap is worth a warning only after the newest backup,
    /// since `--wal-depth` leaves one after the others.
    fn leg_route(&self, info: &ImageInfo, history: &TimelineHistory, limit: Lsn) -> Result<Option<Route>> {
        let id = &info.id;
        let mut attempt = self.attempt(id, history, Aim { limit, ..Aim::at(&Target::Latest) });
        if let Ok(Attempt::Blocked(reached, Error::Unreachable { why, .. })) = &attempt {
            let message =
                format!("the WAL after backup {id} can be rolled forward only to LSN {reached}: {why}");
            if limit == NO_LIMIT {
                tracing::warn!("{message}");
            } else {
                tracing::debug!("{message}");
            }
            let limit = Lsn(reached.0.saturating_sub(info.cluster.segment_size.bytes()));
            attempt = self.attempt(id, history, Aim { limit, ..Aim::at(&Target::Latest) });
        }
        match attempt {
            Ok(Attempt::Found(route)) => Ok(Some(*route)),
            Ok(_) => Ok(None),
            Err(Error::Unreachable { why, .. }) => {
                tracing::warn!("backup {id} cannot be rolled forward: {why}");
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}

/// Shows `visit` the leg of each backup that `is_wanted`, the newest first, back to the one that covers `since`. Only
/// the backup of the leg at hand is leased.
pub(crate) fn each_leg<E: From<Error>>(
    candidates: &Candidates,
    since: Timestamp,
    is_wanted: impl Fn(&BackupId) -> bool,
    monitor: &Monitor,
    mut visit: impl FnMut(&Leg<'_>) -> std::result::Result<(), E>,
) -> std::result::Result<(), E> {
    let request = Request { purpose: Purpose::Mount, target: Some(Target::Latest), ..Request::default() };
    let mut planner = Planner::new(candidates, &request, monitor)?;
    planner.read_index()?;
    let choice = planner.choose(&planner.question(Moment::End))?;
    if choice.line.is_diverged {
        return Err(planner.diverged(choice.line).into());
    }
    let history = planner.facts.history(choice.line);
    let mut limit = NO_LIMIT;
    for backup in choice.backups.iter().filter_map(|id| planner.facts.backup(id)) {
        let info = &candidates.listing().get(&backup.id).map_err(Error::from)?.info;
        if is_wanted(&backup.id)
            && let Some(route) = planner.leg_route(info, &history, limit)?
        {
            let is_newest = limit == NO_LIMIT;
            let is_complete = planner.index.continues_after(&history, info.cluster.segment_size, limit);
            visit(&Leg { planner: &planner, route, is_newest, is_complete })?;
        }
        if backup.time <= since {
            break;
        }
        limit = limit.min(backup.stop_lsn);
    }
    Ok(())
}
