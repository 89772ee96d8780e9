//! Targets that are values which `show` prints for a backup.
//!
//! Each must give that backup's state. Taken literally it might not: a time is printed to the second, the stop
//! LSN is that of the first record after the backup, and without an archive there is no WAL to find either in.

use jiff::{RoundMode, SignedDuration};
use pgthaw_catalog::{BackupInfo, Clock, Control, whole_second};

use super::Plan;
use super::planner::Planner;
use super::request::{Target, Timeline, server_time};
use crate::history::facts::Line;
use crate::{Error, Result};

/// A backup stands for its start time only if it has no commit from much later.
const START_TOLERANCE: SignedDuration = SignedDuration::from_secs(2);

/// How a target that was printed for a backup is treated.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Treatment {
    /// It means the backup's end.
    End,
    /// It is taken literally, as long as that leads through the backup.
    LiteralThroughBackup,
    /// It means the backup's end only if it cannot be reached otherwise.
    LiteralIfPossible,
}

impl<'a> Planner<'a> {
    fn treatment(&self, info: &BackupInfo) -> Option<Treatment> {
        let has_right_clock = self.facts.backup(&info.id).is_some_and(|backup| backup.clock == Clock::Right);
        // The second that is shown for such a backup is one in which the cluster had its state.
        let is_exact = info.state_since.is_some() && !info.from_standby && has_right_clock;
        match self.target {
            _ if self.request.is_pinned
                || self.candidates.rolled().is_some_and(|rolled| rolled.named.is_some()) =>
            {
                None
            }
            Target::Lsn(lsn) if lsn == info.stop_lsn => Some(Treatment::End),
            Target::Lsn(lsn) if lsn == info.start_lsn => {
                let is_quiet = info.earliest_time().duration_since(info.start_time) <= START_TOLERANCE;
                (is_quiet && self.archive.is_none()).then_some(Treatment::LiteralIfPossible)
            }
            _ if self.request.exclusive => None,
            Target::Time(time) if Some(time) == info.shown_time() && !is_exact => Some(Treatment::End),
            Target::Time(time) if [info.shown_time(), info.shown_end()].contains(&Some(time)) => {
                Some(if has_right_clock { Treatment::LiteralThroughBackup } else { Treatment::End })
            }
            Target::Time(time) if time == info.earliest_time() => Some(Treatment::LiteralThroughBackup),
            Target::Time(time) if time == whole_second(info.start_time, RoundMode::Floor) => {
                let is_quiet = info.earliest_time().duration_since(time) <= START_TOLERANCE;
                is_quiet.then_some(Treatment::LiteralIfPossible)
            }
            Target::Xid(xid) if xid == info.shown_xid() && xid > 0 => Some(Treatment::LiteralIfPossible),
            _ => None,
        }
    }

    /// The backups for which the target is printed, of those that the user's words allow; the newest first.
    fn printed(&self) -> Vec<(&'a Control, Treatment)> {
        let is_on_timeline = |info: &BackupInfo| match self.request.timeline {
            Some(Timeline::Number(number)) => {
                self.facts.history(Line::archived(number)).contains(info.timeline, info.stop_lsn)
            }
            _ => true,
        };
        let backups = self.candidates.newest_first().unwrap_or_default().into_iter();
        let allowed = backups.filter(|backup| is_on_timeline(&backup.info));
        allowed.filter_map(|backup| Some((backup, self.treatment(&backup.info)?))).collect()
    }

    /// The newest backup whose end the target stands for, where no WAL can be read.
    pub(super) fn printed_for(&self) -> Option<&'a Control> {
        let means_end = |(backup, treatment): &(&Control, Treatment)| match self.target {
            Target::Xid(_) => backup.info.last_xid.is_some(),
            _ => *treatment == Treatment::End,
        };
        self.printed().into_iter().find(means_end).map(|(backup, _)| backup)
    }

    fn plan_for_printed(&self, backup: &Control) -> Result<Plan> {
        let id = &backup.info.id;
        let mut plan = self.plan_for_end_of(backup)?;
        let target = &self.target;
        tracing::info!("Recovery to {target}: this is shown for backup {id}, so recovery goes to its end");
        plan.reasons.push(format!("The backup is {id}: the target is a value that `show` prints for it"));
        Ok(plan)
    }

    pub(super) fn plan_for_target(&mut self) -> Result<Plan> {
        if matches!(self.request.timeline, Some(Timeline::Number(_))) {
            self.read_index()?;
        }
        let mut printed = self.printed();
        // A value that is only some backup's start is the weakest match, so those come last.
        printed.sort_by_key(|(_, treatment)| *treatment == Treatment::LiteralIfPossible);
        let Some((backup, treatment)) = printed.first().copied() else {
            let (route, choice) = self.route()?;
            return Ok(self.along(route, choice));
        };
        let info = &backup.info;
        let id = &info.id;
        for (Control { info: other, .. }, treatment) in &printed[1..] {
            let has_same_end =
                other.timeline == info.timeline && other.stop_lsn == info.stop_lsn && !other.diverged;
            if !has_same_end && *treatment != Treatment::LiteralIfPossible {
                tracing::warn!("{} is also shown for backup {1}; -i {1} selects that", self.target, other.id);
            }
        }
        if treatment == Treatment::End {
            return self.plan_for_printed(backup);
        }
        match self.route() {
            Ok((route, choice)) => {
                let is_apart = self.facts.is_diverged(id);
                let is_through =
                    route.history.contains(info.timeline, info.stop_lsn) && route.stop.end >= info.stop_lsn;
                let is_literal = match treatment {
                    // The archive's server has used the same id for another transaction.
                    Treatment::LiteralIfPossible => !is_apart || !matches!(self.target, Target::Xid(_)),
                    _ => is_through && !is_apart,
                };
                if is_literal {
                    return Ok(self.along(route, choice));
                }
                if choice.line.timeline != info.timeline || is_apart {
                    let name = self.facts.name(choice.line);
                    let other = &route.image.info().id;
                    tracing::warn!(
                        "backup {id} is not on {name}, which production was on; -i {other} follows that"
                    );
                }
            }
            Err(Error::Unreachable { target, why, .. }) if !self.is_ambiguous => {
                if info.from_standby && matches!(self.target, Target::Time(_)) {
                    let time = server_time(info.time());
                    tracing::warn!(
                        "cannot recover to {target}: {why}; backup {id} has its data as of {time}"
                    );
                }
            }
            Err(error) => return Err(error),
        }
        self.plan_for_printed(backup)
    }
}
