//! Starting a recovery from a rolled backup: a server's backup with some of the WAL after it already replayed.
//!
//! The route is always found from the server's backup, so a rolled one has no say in which state is reached. It only
//! shortens the way. Each ends with one of the source's checkpoints, and its id is made from that checkpoint and the
//! backup. So a route names the very rolled backups that lie on it, and no other is looked at.

use std::ops::ControlFlow;
use std::sync::Arc;

use jiff::Timestamp;
use pgthaw_catalog::{self as catalog, BackupId, Image, ImageInfo};
use pgthaw_pgformat::{Checkpoint, TimelineHistory};

use super::planner::Planner;
use super::request::{Action, Purpose, Shortcuts};
use super::route::Route;
use super::search::Point;
use super::walk::{End, WalPath};
use crate::{Error, Result};

/// A checkpoint that began after the backup. A recovery that has replayed its record can later go on from its redo point.
#[derive(Clone, Copy)]
pub(crate) struct Milestone {
    pub(crate) point: Point,
    pub(crate) checkpoint: Checkpoint,
    /// The last commit before its record, with the transaction's epoch.
    pub(crate) commit: Option<(u64, Timestamp)>,
    pub(crate) last_xid: Option<u32>,
}

impl Milestone {
    /// That of the rolled backup which ends here. These ids are stored, so what goes into them may never change.
    pub(crate) fn id(&self, base: &ImageInfo) -> BackupId {
        let Checkpoint { redo, timeline, next_xid, time, .. } = self.checkpoint;
        let commit = self.commit.map_or(0, |(_, time)| time.as_microsecond());
        let facts = format!("{} {redo} {next_xid} {time} {commit}", base.state);
        let hash = blake3::hash(facts.as_bytes()).to_hex();
        BackupId::rolled(&format!("{timeline}-{:X}-{}", self.point.end.0, &hash[..12]))
    }

    /// A backup lies on one timeline.
    pub(crate) fn can_end_a_backup(&self, history: &TimelineHistory) -> bool {
        let timeline = self.checkpoint.timeline;
        history.timeline_at(self.checkpoint.redo) == timeline
            && history.timeline_at(self.point.lsn) == timeline
    }
}

impl Route {
    /// The same way, from a rolled backup that lies on it.
    pub(super) fn begin_at(&mut self, rolled: Arc<dyn Image>) {
        self.findings.cut_before(rolled.info());
        self.image = rolled;
    }

    /// Whether the server could still pause at its target, had it begun at `milestone`.
    fn can_pause_from(&self, milestone: &Milestone) -> bool {
        self.findings.snapshot_from(milestone.checkpoint.redo).is_whole_at(self.stop.lsn)
    }
}

impl Planner<'_> {
    /// Whether a rolled backup might take the place of the one that a route begins with. A pinned request must lead to
    /// the same bytes each time, so it gets only the one that it names.
    pub(super) fn may_use_rolled(&self) -> bool {
        let Some(rolled) = self.candidates.rolled() else { return false };
        let is_allowed = self.request.shortcuts == Shortcuts::All && !self.request.is_pinned;
        rolled.named.is_some() || is_allowed && self.request.target.is_some() && !rolled.ids.is_empty()
    }

    /// Has the route begin at the last rolled backup on it that can be used.
    pub(super) fn shorten(&self, route: &mut Route) -> Result<()> {
        if !self.may_use_rolled() {
            return Ok(());
        }
        let Some(rolled) = self.candidates.rolled() else { return Ok(()) };
        let base = route.image.clone();
        let must_pause =
            self.action() == Action::Pause && route.findings.snapshot().is_whole_at(route.stop.lsn);
        for milestone in route.findings.milestones.clone().iter().rev() {
            let id = milestone.id(base.info());
            if rolled.named.as_ref() == Some(&id) {
                route.begin_at(self.open_rolled(&id)?);
                return Ok(());
            }
            let is_usable = rolled.named.is_none() && rolled.ids.contains(&id);
            if !is_usable || must_pause && !route.can_pause_from(milestone) {
                continue;
            }
            match self.open_rolled(&id) {
                Ok(image) => {
                    route.begin_at(image);
                    return Ok(());
                }
                // It is being written or deleted, or is known to be damaged.
                Err(Error::Catalog(
                    error @ (catalog::Error::Unusable { .. } | catalog::Error::NoSuchBackup(_)),
                )) => {
                    tracing::debug!("passing over a rolled backup: {error}");
                }
                Err(Error::Catalog(error)) => tracing::warn!("passing over the rolled backup {id}: {error}"),
                Err(error) => return Err(error),
            }
        }
        self.last_tried.replace(Some(base.info().id.clone()));
        match &rolled.named {
            Some(id) => {
                let hint = "leave out -i, and the nearest rolled backup is taken";
                Err(self.unreachable(format!("the rolled backup {id} does not lie on the way to it"), hint))
            }
            None => Ok(()),
        }
    }

    pub(super) fn open_rolled(&self, id: &BackupId) -> Result<Arc<dyn Image>> {
        self.last_tried.replace(Some(id.clone()));
        Ok(Arc::new(self.candidates.open_rolled(id)?))
    }

    /// Reads the WAL that a route replays, unless that has been done. A mount need not: it verifies each segment when
    /// its server asks for it, and has changed nothing by then that would be missed.
    pub(super) fn is_sound(&self, route: &Route) -> Result<bool> {
        if self.skimmer.is_none() || self.request.purpose == Purpose::Mount {
            return Ok(true);
        }
        let info = route.image.info();
        let (Some(first), Some(archive)) = (route.findings.segments.first(), self.archive.as_deref()) else {
            return Ok(true);
        };
        let from = first.start(info.cluster.segment_size).unwrap_or_default().max(info.start_lsn);
        let mut last = None;
        let walk = WalPath::archived(info, &route.history, archive).walk(from, self.monitor, |record| {
            last = Some(Point { lsn: record.lsn, end: record.end });
            if record.end < route.stop.end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        Ok(matches!(walk.end, End::Stopped) && last == Some(route.stop))
    }
}
