//! Planning a recovery, for restores, mounts and validation alike.
//!
//! The plan is made before anything is written. It names the backup, the timeline and the very record
//! after which the server must stop, having read and verified all the WAL up to there. The server is then
//! given that record's position, whatever kind of target was asked for: it cannot read a time in another
//! zone, nor fail for want of a later commit, and it refuses to open if the WAL ends sooner.

mod planner;
mod request;
mod search;
mod settings;
pub(crate) mod walk;

use std::sync::Arc;

use pgthaw_catalog::{Archive, ArchiveIndex, BackupInfo, Chain, Control, TablespaceCreation};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{RecoveryLimits, TimelineHistory, TimelineId};

use self::planner::{Planner, Route, may_precede, too_early, unreachable};
pub use self::request::{Action, Purpose, Request, Target, Timeline};
pub use self::search::Point;
pub(crate) use self::search::{Findings, creation};
use self::search::{Verdict, search};
pub use self::settings::RECOVERY_SETTINGS;
pub(crate) use self::settings::shell_word;
use self::walk::WalPath;
use crate::archive::SegmentEdit;
use crate::select::Selection;
use crate::{Error, Monitor, Result};

/// Where the server is told to stop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Goal {
    BackupEnd,
    /// After this record.
    Record(Point),
    /// Wherever the archive ends by the time that the server gets there.
    ArchiveEnd,
    /// At the target as it was asked for. The WAL comes from elsewhere, so nothing is proven.
    Unproven,
}

pub struct Plan {
    pub chain: Arc<Chain>,
    pub request: Request,
    pub target: Target,
    pub goal: Goal,
    pub action: Action,
    /// Leads to the timeline that the server follows.
    pub history: TimelineHistory,
    pub archive: Option<Archive>,
    /// The segments that must come from the archive, in order.
    pub segments: Vec<SegmentName>,
    /// The highest settings of the source in all the WAL that is replayed.
    pub limits: RecoveryLimits,
    pub tablespaces_created: Vec<TablespaceCreation>,
}

/// Verifies that the archive has a backup's WAL from its start to its stop. Returns what that WAL
/// holds, or else what is wrong.
pub(crate) fn backup_wal(
    info: &BackupInfo,
    archive: &Archive,
    monitor: &Monitor,
) -> Result<std::result::Result<Findings, String>> {
    let path = WalPath {
        info,
        history: &TimelineHistory::root(info.timeline),
        archive: Some(archive),
        own: &|_| Ok(None),
        is_own_preferred: false,
    };
    Ok(match search(&path, &Target::Immediate, false, None, monitor)? {
        (Verdict::Missing(segment), _) => {
            Err(format!("WAL segment {segment} is missing from {}", archive.describe()))
        }
        (Verdict::Blocked(why), _) => Err(why),
        (_, findings) => Ok(findings),
    })
}

/// Makes the plan, and logs it.
pub fn plan(selection: &Selection, request: &Request, monitor: &Monitor) -> Result<Plan> {
    let candidates = selection.candidates()?;
    let backups = candidates.newest_first()?;
    let to_the_end = request.timeline.is_some()
        || matches!(request.purpose, Purpose::Restore | Purpose::Send) && !backups[0].info.stream;
    let target =
        request.target.clone().unwrap_or(if to_the_end { Target::Latest } else { Target::Immediate });
    let plain = |backup: &Control, goal| {
        Ok::<_, Error>(Plan::at_backup(
            Arc::new(candidates.open(backup)?),
            candidates.archive(),
            request,
            &target,
            goal,
        ))
    };

    if request.restore_command.is_some() {
        let plan = plain(by_metadata(&backups, &target)?, Goal::Unproven)?;
        tracing::warn!(
            "with --restore-command, pgthaw cannot check that {target} is reachable from backup {}, nor where the WAL creates tablespaces",
            plan.chain.info().id
        );
        return Ok(plan);
    }
    let is_anywhere = matches!(request.timeline, None | Some(Timeline::Current));
    if target == Target::Immediate && is_anywhere && backups[0].info.stream {
        return plain(backups[0], Goal::BackupEnd);
    }
    let Some(archive) = candidates.archive() else {
        return Err(unreachable(
            &target,
            "a backup file comes with no WAL archive",
            "name its catalog with -B and its id with -i",
        ));
    };
    if target == Target::Immediate && is_anywhere {
        let wal = backup_wal(&backups[0].info, &archive, monitor)?;
        let Findings { segments, .. } =
            wal.map_err(|why| unreachable(&target, why, "choose another backup with -i"))?;
        return Ok(Plan { segments, ..plain(backups[0], Goal::BackupEnd)? });
    }

    let index = archive.index()?;
    let planner = Planner {
        candidates: &candidates,
        index: &index,
        target: &target,
        exclusive: request.exclusive,
        timeline: request.timeline,
        monitor,
    };
    let route = planner.route()?;
    report(&route, &target, &index);
    let Route { chain, history, stop, findings, .. } = route;
    // The server must follow the timeline of the last segment, or it would not ask for that segment.
    let timeline = findings.segments.last().map_or(chain.info().timeline, |last| last.timeline);
    let is_open_ended = target == Target::Latest
        && request.purpose == Purpose::Restore
        && request.action.is_none_or(|action| action == Action::Promote)
        && timeline == history.timeline;
    let goal = if is_open_ended { Goal::ArchiveEnd } else { Goal::Record(stop) };
    Ok(Plan {
        history: index.history(timeline),
        segments: findings.segments,
        limits: findings.limits,
        tablespaces_created: findings.creations,
        ..Plan::at_backup(chain, Some(archive), request, &target, goal)
    })
}

/// The newest backup that is sure to end before the target, where there is no WAL to look into.
fn by_metadata<'a>(backups: &[&'a Control], target: &Target) -> Result<&'a Control> {
    let precedes = |backup: &&Control| match target {
        Target::Xid(xid) if backups.len() > 1 => {
            (*xid as u32).wrapping_sub(backup.info.recovery_xid as u32) as i32 >= 0
        }
        _ => may_precede(&backup.info, target),
    };
    if matches!(target, Target::Name(_)) && backups.len() > 1 {
        return Err(unreachable(
            target,
            "with --restore-command, its backup cannot be looked for",
            "name the backup with -i",
        ));
    }
    backups.iter().copied().find(precedes).ok_or_else(|| too_early(target, backups))
}

fn report(route: &Route, target: &Target, index: &ArchiveIndex) {
    let (info, timeline) = (route.chain.info(), route.history.timeline);
    let commit = route
        .findings
        .commit
        .map(|(xid, time)| format!("transaction {xid} at {}", request::server_time(time)));
    let commit = commit.unwrap_or_else(|| "in the backup".into());
    tracing::info!(
        "Recovery to {target}: from backup {} along timeline {timeline} to LSN {}; the last commit is {commit}",
        info.id,
        route.stop.lsn
    );
    if route.is_end && *target != Target::Latest && !info.archiving && route.findings.segments.is_empty() {
        tracing::warn!(
            "the server does not archive its WAL, so this is the end of backup {}, at {}, and not {target}",
            info.id,
            request::server_time(info.time())
        );
    } else if route.is_end && *target != Target::Latest {
        tracing::warn!(
            "{target} is after the last commit in the archive, so recovery goes to the end of the archive; \
             what the server has not archived yet is not included"
        );
    }
    let continues = |other: &TimelineId| {
        *other > timeline && index.history(*other).contains(info.timeline, info.stop_lsn)
    };
    if let Some(other) = index.timelines().rfind(continues).filter(|_| route.is_end) {
        tracing::warn!("timeline {other} is newer; --recovery-target-timeline={other} would follow it");
    }
}

impl Plan {
    /// Recovery to the end of a backup that has no catalog.
    pub(crate) fn of_chain(chain: Arc<Chain>) -> Self {
        Self::at_backup(chain, None, &Request::default(), &Target::Immediate, Goal::BackupEnd)
    }

    fn at_backup(
        chain: Arc<Chain>,
        archive: Option<Archive>,
        request: &Request,
        target: &Target,
        goal: Goal,
    ) -> Self {
        let info = chain.info();
        let pauses = request.purpose != Purpose::Mount
            && request.target.as_ref().is_some_and(|target| *target != Target::Latest);
        Self {
            request: request.clone(),
            target: target.clone(),
            goal,
            action: request.action.unwrap_or(if pauses { Action::Pause } else { Action::Promote }),
            history: TimelineHistory::root(info.timeline),
            archive,
            segments: Vec::new(),
            limits: info.limits,
            tablespaces_created: info.tablespaces_created.clone(),
            chain,
        }
    }

    /// A request that leads to this same state from the same backup, whatever is archived later.
    pub fn pinned(&self) -> Request {
        let Goal::Record(last) = self.goal else { return self.request.clone() };
        let timeline = Some(Timeline::Number(self.history.timeline));
        Request { target: Some(Target::Lsn(last.lsn)), exclusive: false, timeline, ..self.request.clone() }
    }

    /// The bytes to change so that replaying a `CREATE TABLESPACE` stays inside the data directory.
    pub fn edits<'a>(&'a self, creation: &'a TablespaceCreation) -> impl Iterator<Item = SegmentEdit> + 'a {
        let (info, size) = (self.chain.info(), self.chain.info().cluster.segment_size);
        creation.confine.0.iter().map(move |(lsn, byte)| {
            let archived =
                self.segments.iter().find(|name| name.start(size) == Some(size.segment_start(*lsn)));
            SegmentEdit {
                segment: archived.copied().unwrap_or(size.name(info.timeline, *lsn)),
                offset: size.offset(*lsn),
                byte: *byte,
            }
        })
    }
}
