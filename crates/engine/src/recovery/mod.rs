//! Planning a recovery, for restores, mounts and validation alike.
//!
//! The plan is made before anything is written. It names the backup, the timeline and the very record
//! after which the server must stop, having followed all the WAL up to there, by reading it or by the archive's
//! index. The server is then given that record's position, whatever kind of target was asked for: it cannot read a
//! time in another zone, nor fail for want of a later commit, and it refuses to open if the WAL ends sooner.

mod findings;
pub(crate) mod legs;
mod marks;
mod notices;
mod pause;
mod planner;
mod printed;
mod request;
pub(crate) mod rolled;
mod route;
mod search;
mod settings;
mod skim;
mod unproven;
pub(crate) mod walk;
mod whole_archive;

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use pgthaw_catalog::{ArchiveIndex, BackupId, Image, Instance, TablespaceCreation, WalArchive};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{ControlFile, Lsn, RecoveryLimits, TimelineHistory, TimelineId};

pub(crate) use self::findings::Findings;
use self::planner::Planner;
pub use self::request::{Action, Purpose, Request, Shortcuts, Target, Timeline, server_time};
pub use self::search::Point;
pub(crate) use self::search::creation;
use self::search::{Aim, Verdict, search};
pub use self::settings::{END_COMMAND, RECOVERY_SETTINGS, SCRIPT, SCRIPT_FILE};
pub(crate) use self::settings::{is_stub_history, shell_word};
use self::walk::WalPath;
pub use self::whole_archive::validate_archive;
use crate::archive::{SegmentEdit, TimelineCut};
use crate::select::Selection;
use crate::{Monitor, Result};

/// Where the server is told to stop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Goal {
    BackupEnd,
    /// After this record.
    Record(Point),
    /// Wherever the WAL ends by the time that the server gets there.
    ArchiveEnd,
    /// At the target as it was asked for. The WAL comes from elsewhere, so nothing is proven.
    Unproven,
}

#[derive(Clone)]
pub struct Plan {
    pub image: Arc<dyn Image>,
    /// Where leases keep the backup and its WAL, if it is in a catalog.
    pub instance: Option<Instance>,
    pub request: Request,
    pub target: Target,
    pub goal: Goal,
    pub action: Action,
    /// Leads to the timeline that the server follows.
    pub history: TimelineHistory,
    pub archive: Option<Arc<dyn WalArchive>>,
    /// The segments that must come from the archive, in order.
    pub segments: Vec<SegmentName>,
    /// For those that planning has taken from the index, the CRC-32 that they must have.
    pub checksums: HashMap<SegmentName, u32>,
    /// Where segments begin, each with the time of the last commit before it.
    pub times: Vec<(Lsn, Timestamp)>,
    /// What the archive held, if planning has listed it.
    pub(crate) listing: Option<Arc<ArchiveIndex>>,
    /// The highest settings of the source in all the WAL that is replayed.
    pub limits: RecoveryLimits,
    pub tablespaces_created: Vec<TablespaceCreation>,
    /// The archive's WAL is another server's, so none of it may be replayed.
    pub is_diverged: bool,
    /// The archive has this STREAM backup's end, so a target may be moved on into it.
    pub(crate) is_continued: bool,
    /// The highest timeline that is known to be in use. A plain mount has not looked into the archive for it.
    pub newest_timeline: TimelineId,
    /// Why this history and this backup were chosen.
    pub reasons: Vec<String>,
}

/// What the archive has of an ARCHIVE backup's WAL.
pub(crate) enum BackupWal {
    Whole(Box<Findings>),
    /// Why some of it is not there, or cannot be used.
    Lacking(String),
    /// Why what has its names is another history's.
    Foreign(String),
}

/// Verifies that `path` has an ARCHIVE backup's own WAL, from its start to its stop. `control` is the backup's.
pub(crate) fn backup_wal(path: &WalPath<'_>, control: &ControlFile, monitor: &Monitor) -> Result<BackupWal> {
    Ok(match search(path, control, Aim::at(&Target::Immediate), None, monitor)? {
        (Verdict::Missing(segment), _) => {
            let place = path.archive.map_or("the archive".into(), WalArchive::describe);
            BackupWal::Lacking(format!("WAL segment {segment} is missing from {place}"))
        }
        (Verdict::Blocked(why), _) => BackupWal::Lacking(why),
        (Verdict::Foreign(why), _) => BackupWal::Foreign(why),
        (_, findings) => BackupWal::Whole(Box::new(findings)),
    })
}

/// Makes the plan, and logs it.
pub fn plan(selection: &Selection, request: &Request, monitor: &Monitor) -> Result<Plan> {
    plan_noting(selection, request, monitor, &mut None)
}

/// The same. Whatever the outcome, `last_tried` becomes the backup that was last read for it.
pub fn plan_noting(
    selection: &Selection,
    request: &Request,
    monitor: &Monitor,
    last_tried: &mut Option<BackupId>,
) -> Result<Plan> {
    let candidates = selection.candidates()?;
    let mut planner = Planner::new(&candidates, request, monitor)?;
    let outcome = planner.plan();
    *last_tried = planner.last_tried.take();
    let plan = Plan { instance: selection.instance().cloned(), ..outcome? };
    for reason in &plan.reasons {
        tracing::debug!("{reason}");
    }
    Ok(plan)
}

impl Plan {
    /// Recovery to the end of a backup that has no catalog.
    pub(crate) fn of_image(image: Arc<dyn Image>) -> Self {
        let info = image.info();
        Self {
            request: Request::default(),
            target: Target::Immediate,
            goal: Goal::BackupEnd,
            action: Action::Promote,
            history: info.history(),
            archive: None,
            segments: Vec::new(),
            checksums: HashMap::new(),
            times: Vec::new(),
            listing: None,
            limits: info.limits,
            tablespaces_created: info.tablespaces_created.clone(),
            is_diverged: info.diverged,
            is_continued: false,
            newest_timeline: info.timeline,
            reasons: Vec::new(),
            instance: None,
            image,
        }
    }

    /// A request that leads to this same state from the same backup, whatever is archived later.
    pub fn pinned(&self) -> Request {
        let (target, timeline) = match self.goal {
            Goal::Record(last) => (Target::Lsn(last.lsn), Some(Timeline::Number(self.history.timeline))),
            Goal::BackupEnd if self.target != Target::Immediate => (Target::Immediate, None),
            _ => return self.request.clone(),
        };
        Request { target: Some(target), exclusive: false, timeline, is_pinned: true, ..self.request.clone() }
    }

    /// Whether the server just replays the WAL that it is given, and then opens. It is told no target, so that it
    /// goes on as a standby if the user makes it one.
    pub(crate) fn is_open_ended(&self) -> bool {
        let has_only_its_own = self.goal == Goal::BackupEnd && self.image.info().stream;
        let is_restore = self.request.purpose != Purpose::Mount && self.request.restore_command.is_none();
        self.goal == Goal::ArchiveEnd
            || self.request.is_for_lasting_replica()
            || is_restore && has_only_its_own && self.action == Action::Promote
    }

    /// Where the server must leave each timeline whose successor has archived nothing yet. It falls back on the older
    /// timeline's segments, and with no target it would replay them past the fork.
    pub(crate) fn cuts(&self) -> Vec<TimelineCut> {
        let Some(last) = self.segments.last() else { return Vec::new() };
        let size = self.image.info().cluster.segment_size;
        let mut stretches = self.history.stretches();
        stretches.retain(|(timeline, _)| (last.timeline..self.history.timeline).contains(timeline));
        let cut = |timeline, end| TimelineCut { segment: size.name(timeline, end), offset: size.offset(end) };
        stretches.into_iter().map(|(timeline, stretch)| cut(timeline, stretch.end)).collect()
    }

    /// The bytes to change so that replaying a `CREATE TABLESPACE` stays inside the data directory.
    pub fn edits(&self, creation: &TablespaceCreation) -> impl Iterator<Item = SegmentEdit> {
        let info = self.image.info();
        let size = info.cluster.segment_size;
        creation.confine.0.iter().map(move |&(lsn, byte)| {
            let start = size.segment_start(lsn);
            let archived = self.segments.iter().find(|name| name.start(size) == Some(start));
            let segment = archived.copied().unwrap_or(size.name(info.timeline, lsn));
            SegmentEdit { segment, offset: size.offset(lsn), byte }
        })
    }
}
