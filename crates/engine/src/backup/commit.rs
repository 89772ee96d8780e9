//! A backup's control record, from claiming its id to the verdict of its validation.

use std::sync::Arc;

use jiff::Timestamp;
use pgthaw_catalog::{
    BackupFile, BackupInfo, Chain, Claim, Control, Instance, Lease, Status, WalArchive, WalFile,
};
use pgthaw_pgformat::TimelineHistory;

use super::archived::DIVERGED;
use super::options::Destination;
use super::plan::Plan;
use crate::Result;
use crate::history::continuity::{Link, link_at_end};
use crate::history::survey::has_own_fork;
use crate::validate::{self, Damage, Verdict};

/// Takes the backup's id in the catalog, if there is one.
pub(super) fn claim(plan: &Plan<'_>) -> Result<Option<Lease>> {
    let Some(instance) = plan.destination.instance() else { return Ok(None) };
    let lease = instance.lease(Claim::Backups(vec![plan.place.id.clone()]))?;
    instance.claim(&Control::new(Status::Running, plan.initial.clone()))?;
    Ok(Some(lease))
}

fn link_to_archive(plan: &Plan<'_>, instance: &Instance, info: &BackupInfo) -> Result<Link> {
    let archive = instance.archive();
    if !info.ancestors.is_empty()
        && let Some(text) = archive.read_text(WalFile::History(info.timeline))?
        && has_own_fork(info, &TimelineHistory::parse(info.timeline, &text)?)
    {
        return Ok(Link::Differs);
    }
    if !archive.contains(WalFile::Segment(info.last_segment()))? {
        return Ok(Link::Unknown);
    }
    let mut layers = vec![Arc::new(instance.open_backup(&Control::new(Status::Done, info.clone()))?)];
    layers.extend_from_slice(plan.parent.as_deref().map_or(&[], Chain::layers));
    link_at_end(&Chain::new(layers)?, &archive, plan.monitor)
}

/// A STREAM backup is sound whatever the archive holds, but must not pass for part of a history that is not its own.
/// Every recovery makes this comparison again, so failing to make it here is no reason to lose the backup.
fn mark_if_diverged(plan: &Plan<'_>, info: &mut BackupInfo) -> Result<()> {
    let (Some(instance), true) = (plan.destination.instance(), info.stream) else { return Ok(()) };
    match link_to_archive(plan, instance, info) {
        Ok(Link::Differs) => {
            info.diverged = true;
            tracing::warn!(
                "the archive has other WAL under the names of this backup's, so the backup recovers only to its \
                 own end: {DIVERGED}"
            );
        }
        Ok(_) => {}
        Err(error) => tracing::debug!("cannot compare the backup's WAL with the archive's: {error}"),
    }
    plan.monitor.check()
}

/// Makes the backup count. Its file must be durable by now.
pub(super) fn commit(plan: &Plan<'_>, info: &mut BackupInfo, lease: Option<&Lease>) -> Result<()> {
    mark_if_diverged(plan, info)?;
    lease.map_or(Ok(()), Lease::confirm)?;
    plan.parent.as_deref().map_or(Ok(()), Chain::confirm_lease)?;
    let mut control = Control::new(Status::Done, info.clone());
    if let Some(pin) = plan.options.pin {
        pin.apply(&mut control);
    }
    plan.destination.save(&control)
}

pub(super) fn record_failure(plan: &Plan<'_>, mut info: BackupInfo) {
    let Some(instance) = plan.destination.instance() else { return };
    info.end_time = Some(Timestamp::now());
    // A backup that has lost its lease may have lost its id too.
    if instance.control(&info.id).is_ok_and(|stored| stored.info.state == info.state)
        && let Err(error) = instance.save(&Control::new(Status::Error, info))
    {
        tracing::warn!("cannot record that backup {} failed: {error}", plan.place.id);
    }
}

/// Reads the backup back, if that is wanted and the destination allows it.
pub(super) fn validate(plan: &Plan<'_>, info: &BackupInfo) -> Result<()> {
    let Some(options) = plan.options.validate else { return Ok(()) };
    match plan.destination {
        Destination::Stream { .. } => Ok(()),
        Destination::File(path) => {
            let chain = Chain::new(vec![Arc::new(BackupFile::open_path(path, None)?)])?;
            Ok(validate::check_top(&chain, options, plan.monitor)?)
        }
        Destination::Catalog { instance, .. } => {
            let committed = Control::new(Status::Done, info.clone());
            let lineage: Vec<&Control> = std::iter::once(&committed).chain(&plan.ancestors).collect();
            let damage = validate::find_damage(instance, &lineage, options, plan.monitor)?;
            validate::record(instance, &committed, damage.as_ref().map_or(Verdict::Valid, Damage::verdict));
            damage.map_or(Ok(()), |damage| Err(damage.error.into()))
        }
    }
}
