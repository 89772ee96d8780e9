//! Planning for a server that fetches its WAL with the user's own `restore_command`.
//!
//! That WAL cannot be looked into, so the backup is the newest that is sure to end before the target. The history is
//! chosen as always, from what the catalog has.

use pgthaw_catalog::Control;
use pgthaw_pgformat::xid_near;

use super::planner::{Planner, conclude};
use super::request::{Action, Purpose, Target, Timeline};
use super::{Goal, Plan};
use crate::Result;
use crate::history::choice::{Choice, Moment};
use crate::history::facts::Line;

impl Planner<'_> {
    /// The history to follow, if the catalog knows of several and the user has named none.
    fn choose_unnamed(&mut self) -> Result<Option<Choice>> {
        let stays_in_backup = self.target == Target::Immediate && self.request.purpose != Purpose::Replica;
        if stays_in_backup || !matches!(self.request.timeline, None | Some(Timeline::Latest)) {
            return Ok(None);
        }
        self.read_index_if_present()?;
        if self.facts.branches.len() < 2 {
            return Ok(None);
        }
        let moment = if let Target::Time(time) = self.target { Moment::At(time) } else { Moment::End };
        self.choose(&self.question(moment)).map(Some)
    }

    pub(super) fn unproven(&mut self) -> Result<Plan> {
        // A value that was printed for a backup may lie within its WAL, where a server refuses to stop. It means the end.
        let printed = self.printed_for();
        let choice = if printed.is_some() { None } else { self.choose_unnamed()? };
        let mut backups = self.candidates.newest_first()?;
        if let Some(choice) = &choice {
            backups.retain(|backup| choice.backups.contains(&backup.info.id));
        }
        let precedes = |backup: &&Control| match self.target {
            Target::Time(time) => backup.info.earliest_time() <= time,
            Target::Lsn(lsn) => backup.info.last_record_lsn <= lsn,
            Target::Xid(xid) if backups.len() > 1 => {
                let first_after = backup.info.recovery_xid;
                u32::try_from(xid).map_or(xid, |xid| xid_near(first_after, xid)) >= first_after
            }
            _ => true,
        };
        if matches!(self.target, Target::Name(_)) && backups.len() > 1 {
            let why = "with --restore-command, its backup cannot be looked for";
            return Err(self.unreachable(why, "name the backup with -i"));
        }
        let line = choice.as_ref().map(|choice| choice.line);
        let backup =
            printed.or(backups.iter().copied().find(precedes)).ok_or_else(|| self.too_early(line))?;
        let id = &backup.info.id;
        tracing::warn!(
            "with --restore-command, pgthaw cannot check that {} is reachable from backup {id}, nor where the WAL \
             creates tablespaces",
            self.target
        );
        let mut plan = self.plan_from(self.open(backup)?, Goal::Unproven);
        if printed.is_some() {
            plan.target = Target::Immediate;
        }
        if plan.action == Action::Pause && self.request.purpose != Purpose::Mount {
            tracing::warn!(
                "the server promotes instead of pausing if a transaction with more than 64 subtransactions is open \
                 at the target; --recovery-target-action=shutdown always stops it"
            );
        }
        if let Some(choice) = choice {
            self.name_timeline(&mut plan, choice.line);
            plan = conclude(plan, choice);
        }
        plan.reasons.push(self.backup_reason(id, "is the newest that ends before the target"));
        Ok(plan)
    }

    /// Left to itself, the server would stay on the backup's timeline, or take the highest that its command finds.
    fn name_timeline(&self, plan: &mut Plan, line: Line) {
        let timeline = line.timeline;
        let highest = self.facts.branches.iter().map(|branch| branch.line.timeline).max();
        let is_replica = self.request.purpose == Purpose::Replica;
        let is_for_latest = is_replica || self.request.timeline == Some(Timeline::Latest);
        plan.history = self.facts.history(line);
        if is_for_latest && highest == Some(timeline) {
            return;
        }
        plan.request.timeline = Some(Timeline::Number(timeline));
        if is_replica {
            tracing::warn!(
                "the replica is held to timeline {timeline}, because its restore_command would lead it to another; \
                 after a failover, set recovery_target_timeline to the new primary's"
            );
        }
    }
}
