//! Rolling forward: replaying the archive on a copy, and storing the result as a rolled backup every so often.
//!
//! A recovery can begin only at a checkpoint of the source's, so each step ends with one. The copy's server is shut down
//! there, which writes out all that it has, and the next step starts from what was stored. So an interrupted run loses
//! one step at most, and each rolled backup has been started once by the time that another builds on it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use pgthaw_catalog::{
    BackupId, BackupInfo, Claim, Control, Instance, Kind, Lease, Listing, Status, WalArchive,
};
use pgthaw_pgformat::{BackupLabel, Lsn, paths};

use crate::derived::{self, Composite, Derived, StoppedCopy};
use crate::recovery::legs::{Leg, each_leg};
use crate::recovery::rolled::Milestone;
use crate::recovery::walk::control_of;
use crate::recovery::{Plan, server_time};
use crate::select::Selection;
use crate::{Error, Monitor, Result, human_size};

/// Below a default server's distance between checkpoints under load, so that each of those gets a rolled backup.
pub const DEFAULT_STEP: u64 = 256 << 20;
pub const DEFAULT_WINDOW: Duration = Duration::from_secs(7 * 86_400);

/// Every eighth rolled backup holds the changes of eight steps, every 64th those of 64, and so on. A chain then grows by
/// at most seven for each such level, and a change is stored once on each.
const FAN_OUT: u64 = 8;

pub struct Options {
    /// The least WAL from one rolled backup to the next, in bytes.
    pub step: u64,
    /// Retention would remove a rolled backup whose data is older than this, so none is made. Zero is no limit.
    pub window: Duration,
}

/// The moment before which rolled backups have expired.
pub(crate) fn window_start(window: Duration, now: Timestamp) -> Timestamp {
    if window.is_zero() { Timestamp::MIN } else { now.checked_sub(window).unwrap_or(Timestamp::MIN) }
}

/// Carries out a plan that ends with a shutdown, and returns the copy.
pub type Replay<'a, E> = dyn FnMut(&Plan) -> std::result::Result<Arc<dyn StoppedCopy>, E> + 'a;

/// What one pass over the archive has done.
#[derive(Default)]
pub struct Outcome {
    pub stored: usize,
    /// The bytes of WAL after the newest backup, rolled or not.
    pub left: u64,
}

/// Changes whenever there may be more to roll.
#[derive(PartialEq, Eq)]
pub struct Fingerprint {
    backups: Vec<(BackupId, Status)>,
    files: usize,
    last_archived: Option<Timestamp>,
}

pub struct Roller<'a> {
    instance: &'a Instance,
    options: Options,
    monitor: &'a Monitor,
    lease: Lease,
    /// The backups whose WAL has been rolled as far as the next backup.
    finished: HashSet<BackupId>,
}

/// The number of the rolled backup that this one builds on; zero for the server's backup.
fn parent_number(number: u64) -> u64 {
    let mut steps = 1;
    while number.is_multiple_of(steps * FAN_OUT) {
        steps *= FAN_OUT;
    }
    number - steps
}

impl<'a> Roller<'a> {
    /// Only one process at a time rolls an instance forward.
    pub fn begin(instance: &'a Instance, options: Options, monitor: &'a Monitor) -> Result<Self> {
        let lease = instance.lease(Claim::Rolling)?;
        let leases = instance.leases(false)?;
        if let Some(other) = leases.iter().find(|other| other.claim == Claim::Rolling && !lease.is(other)) {
            let message = format!("instance {} is being rolled forward by {other}", instance.name());
            return Err(Error::refused(message, "one roll-forward is enough for an instance"));
        }
        Ok(Self { instance, options, monitor, lease, finished: HashSet::new() })
    }

    /// Fails if another process may have taken over.
    pub fn confirm_lease(&self) -> Result<()> {
        Ok(self.lease.confirm()?)
    }

    pub fn fingerprint(&self) -> Result<Fingerprint> {
        let (listing, _) = self.instance.list_without_rolled()?;
        let files = self.instance.archive().list()?;
        Ok(Fingerprint {
            backups: listing.backups().iter().map(|backup| (backup.info.id.clone(), backup.status)).collect(),
            files: files.len(),
            last_archived: files.iter().filter_map(|file| file.archived).max(),
        })
    }

    /// Rolls all that the archive has now, beginning with what follows the newest backup.
    pub fn catch_up<E: From<Error>>(
        &mut self,
        replay: &mut Replay<'_, E>,
    ) -> std::result::Result<Outcome, E> {
        let listing = self.without_failed_attempts()?;
        let candidates = Selection::in_catalog(self.instance.clone(), None).candidates()?;
        let since = window_start(self.options.window, Timestamp::now());
        let mut outcome = Outcome::default();
        let mut finished = Vec::new();
        let is_wanted = |id: &BackupId| !self.finished.contains(id);
        each_leg(&candidates, since, is_wanted, self.monitor, |leg| {
            let reached = self.roll(leg, &listing, since, replay, &mut outcome)?;
            if leg.is_complete {
                finished.push(leg.base().info().id.clone());
            } else if leg.is_newest {
                outcome.left = leg.end().0.saturating_sub(reached.0);
            }
            Ok::<_, E>(())
        })?;
        self.finished.extend(finished);
        Ok(outcome)
    }

    /// Removes what a run that was killed has left, and returns the listing.
    fn without_failed_attempts(&self) -> Result<Listing> {
        self.confirm_lease()?;
        let listing = self.instance.list()?;
        let is_failed =
            |backup: &&Control| backup.info.kind == Kind::Rolled && backup.status == Status::Error;
        let failed: Vec<&Control> = listing.derived().iter().filter(is_failed).collect();
        for backup in &failed {
            self.instance.remove(&backup.info.id)?;
        }
        if failed.is_empty() { Ok(listing) } else { Ok(self.instance.list()?) }
    }

    /// Returns where the leg's last backup ends.
    fn roll<E: From<Error>>(
        &self,
        leg: &Leg<'_>,
        listing: &Listing,
        since: Timestamp,
        replay: &mut Replay<'_, E>,
        outcome: &mut Outcome,
    ) -> std::result::Result<Lsn, E> {
        let base = leg.base().info();
        let stored = |milestone: &Milestone| listing.get(&milestone.id(base)).ok();
        let last = leg.milestones().rev().filter_map(stored).find(|backup| listing.is_usable(backup));
        let mut from = last.map(|backup| backup.info.id.clone());
        let mut reached = last.map_or(base.stop_lsn, |backup| backup.info.stop_lsn);
        for milestone in leg.milestones() {
            let is_due = milestone.point.end.0.saturating_sub(reached.0) >= self.options.step.max(1);
            if !is_due || time_of(milestone, leg) < since {
                continue;
            }
            if let Some(damaged) = stored(milestone) {
                let id = &damaged.info.id;
                tracing::warn!(
                    "{id} cannot be used, and is made again once `retention --delete-expired` has removed it"
                );
                continue;
            }
            let plan = leg.plan(from.as_ref(), milestone)?;
            let copy = replay(&plan)?;
            self.confirm_lease()?;
            let info = derive(leg, milestone, &plan, copy)?.commit(self.instance, self.monitor)?;
            tracing::info!(
                "Backup {} is rolled forward to {} as {} ({})",
                base.id,
                server_time(info.time()),
                info.id,
                human_size(info.sizes.data_bytes)
            );
            outcome.stored += 1;
            reached = info.stop_lsn;
            from = Some(info.image.id);
        }
        Ok(reached)
    }
}

/// The time of the data at a milestone.
fn time_of(milestone: &Milestone, leg: &Leg<'_>) -> Timestamp {
    let of_base = leg.base().info().time();
    milestone.commit.map_or(of_base, |(_, time)| time.max(of_base))
}

/// Makes of the copy what a backup of a standby would be.
fn derive(leg: &Leg<'_>, milestone: &Milestone, plan: &Plan, copy: Arc<dyn StoppedCopy>) -> Result<Derived> {
    let control = control_of(&*copy)?;
    let has_arrived = control.checkpoint_lsn == milestone.point.lsn
        && control.checkpoint == milestone.checkpoint
        && control.min_recovery_point == milestone.point.end;
    if control.running || !has_arrived {
        let wanted = milestone.point.lsn;
        return Err(Error::Failed(format!(
            "the copy's server has not stopped at the checkpoint at LSN {wanted}"
        )));
    }
    let chain = derived::chain_of(&*plan.image)?;
    let number_of = |info: &BackupInfo| if info.kind == Kind::Rolled { info.sequence } else { 0 };
    let mut info = derived::describe(milestone.id(leg.base().info()), Kind::Rolled, chain.info(), &control)?;
    info.sequence = number_of(chain.info()) + 1;
    info.stream = false;
    info.from_standby = true;
    info.ancestors = leg.history().up_to(info.timeline).ancestors;
    info.stop_lsn = milestone.point.end;
    info.recovery_time = Some(time_of(milestone, leg));
    info.state_since = info.recovery_time;
    info.last_xid = milestone.last_xid;
    for creation in leg.creations() {
        let Some((lsn, _)) = creation.confine.0.first().filter(|(lsn, _)| *lsn < info.stop_lsn) else {
            continue;
        };
        info.tablespaces.retain(|space| space.oid != creation.tablespace.oid);
        info.tablespaces.push(creation.tablespace.clone());
        if *lsn >= info.start_lsn {
            info.tablespaces_created.push(creation.clone());
        }
    }

    let label = BackupLabel { start: info.start_lsn, timeline: info.timeline, from_standby: true };
    let label = label.text(control.checkpoint_lsn, info.cluster.segment_size, &format!("pgthaw {}", info.id));
    let history_file = paths::wal_file(info.timeline.history_file_name());
    let generated = vec![(paths::BACKUP_LABEL, label.into_bytes())];
    let contents = Composite::new(copy, plan.image.clone(), &[history_file], generated);
    let parent_number = parent_number(info.sequence);
    let newer = chain.layers().iter().take_while(|layer| number_of(layer.info()) > parent_number);
    let parent = chain.below(newer.count())?;
    Ok(Derived::new(info, contents, parent))
}

#[test]
fn a_chain_of_rolled_backups_stays_short_and_each_parent_is_under_the_one_before() {
    let lineage =
        |number| std::iter::successors(Some(number), |child| (*child > 0).then(|| parent_number(*child)));
    for number in 1..5000 {
        assert!(lineage(number).count() <= 4 * 7 + 1);
        assert!(lineage(number - 1).any(|ancestor| ancestor == parent_number(number)));
    }
}
