//! Changing what a catalog holds: deleting, merging, retention and pins. One process at a time does this to
//! an instance, and none removes what a lease covers or another backup needs.

mod delete;
mod derived;
mod look;
mod merge;
mod policy;
mod retention;
#[cfg(test)]
mod tests;
mod wal;

use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use pgthaw_catalog::{
    self as catalog, BackupId, Claim, Control, Instance, Lease, LeaseRecord, Listing, Status,
};

pub use self::merge::MergeOptions;
pub use self::policy::Policy;
pub use self::retention::Chores;
pub use crate::merge::Span;
use crate::{Error, Monitor, Result, validate};

#[derive(Clone, Copy, Debug)]
pub enum Pin {
    /// From when the backup was taken. Zero removes a pin.
    For(Duration),
    Until(Timestamp),
}

impl Pin {
    pub fn apply(self, backup: &mut Control) {
        backup.expire_time = match self {
            Pin::For(Duration::ZERO) => None,
            Pin::For(ttl) => Some(backup.info.taken_at().checked_add(ttl).unwrap_or(Timestamp::MAX)),
            Pin::Until(time) => Some(time),
        };
    }
}

/// For each backup that a lease covers, one such lease.
fn held<'a>(listing: &'a Listing, leases: &'a [LeaseRecord]) -> HashMap<&'a BackupId, &'a LeaseRecord> {
    leases.iter().flat_map(|lease| listing.covered_by(lease).into_iter().map(move |id| (id, lease))).collect()
}

pub struct Maintenance<'a> {
    instance: &'a Instance,
    monitor: &'a Monitor,
    dry_run: bool,
    /// Empty in a dry run, and for as long as the disk is too full for it.
    lease: OnceCell<Lease>,
}

/// A full disk must not prevent what would free it.
fn unless_disk_full<T>(outcome: catalog::Result<T>) -> Result<Option<T>> {
    use std::io::ErrorKind::{QuotaExceeded, StorageFull};
    match outcome {
        Err(catalog::Error::Storage(pgthaw_storage::Error::Failed { source, .. }))
            if matches!(source.kind(), StorageFull | QuotaExceeded) =>
        {
            Ok(None)
        }
        other => Ok(Some(other?)),
    }
}

impl<'a> Maintenance<'a> {
    /// With `dry_run`, everything is reported and nothing is changed.
    pub fn begin(instance: &'a Instance, dry_run: bool, monitor: &'a Monitor) -> Result<Self> {
        let this = Self { instance, monitor, dry_run, lease: OnceCell::new() };
        this.confirm().map(|()| this)
    }

    /// Takes or renews the lease, which must be the only one of its kind.
    fn hold(&self) -> Result<()> {
        if self.dry_run {
            return Ok(());
        }
        let was_held = self.lease.get().is_some();
        let take = || self.instance.lease(Claim::Maintenance).map(|lease| drop(self.lease.set(lease)));
        unless_disk_full(self.lease.get().map_or_else(take, Lease::confirm))?;
        let leases = self.leases()?;
        if !was_held && let Some(other) = leases.iter().find(|other| other.claim == Claim::Maintenance) {
            let message = format!("instance {} is being changed by {other}", self.instance.name());
            return Err(Error::refused(message, "try again when that has ended"));
        }
        Ok(())
    }

    /// The leases of other holders.
    fn leases(&self) -> Result<Vec<LeaseRecord>> {
        let mut leases = self.instance.leases(!self.dry_run)?;
        leases.retain(|record| !self.lease.get().is_some_and(|own| own.is(record)));
        Ok(leases)
    }

    /// Called before each step that cannot be taken back.
    fn confirm(&self) -> Result<()> {
        self.monitor.check().and_then(|()| self.hold())
    }

    /// A backup that cannot be read might need any of the others.
    fn listing(&self) -> Result<Listing> {
        let listing = self.instance.list()?;
        let Some((id, error)) = listing.unreadable().first() else { return Ok(listing) };
        let hint = format!(
            "`pgthaw file-map -i {id}` mends a damaged control record; `pgthaw delete -i {id}` deletes the backup and its children"
        );
        Err(Error::refused(format!("nothing is removed while backup {id} cannot be read: {error}"), hint))
    }

    /// Changes a backup's pin, its note, or both. A note of `Some(None)` removes the one that it has.
    pub fn mark(&self, id: &BackupId, pin: Option<Pin>, note: Option<Option<String>>) -> Result<()> {
        // The listing knows a backup whose process has died for a failed one.
        let listed = self.instance.list()?.get(id)?.status;
        if id.is_rolled() && pin.is_some() {
            let hint = "pin the backup that it was rolled from, or keep its state with `pgthaw run --save`";
            return Err(Error::refused(format!("{id} is a rolled backup, which cannot be pinned"), hint));
        }
        let change = |backup: &mut Control| {
            let status = if listed == Status::Error { listed } else { backup.status };
            if !status.is_committed() && (pin.is_some() || status != Status::Error) {
                return Err(catalog::Error::Unusable { id: id.clone(), status });
            }
            if let Some(pin) = pin {
                pin.apply(backup);
            }
            if let Some(note) = note {
                backup.note = note;
            }
            Ok(())
        };
        if self.dry_run {
            change(&mut self.instance.control(id)?)?;
            tracing::info!("Dry run: backup {id} would be changed");
            return Ok(());
        }
        let backup = self.instance.update(id, change)?;
        match backup.expire_time {
            _ if pin.is_none() => tracing::info!("The note of backup {id} is saved"),
            Some(time) if time < Timestamp::now() => {
                tracing::warn!("the pin of backup {id} has run out already, at {time:.0}")
            }
            Some(time) => tracing::info!("Backup {id} is pinned until {time:.0}"),
            None => tracing::info!("Backup {id} is not pinned"),
        }
        Ok(())
    }

    /// Writes the damaged control records of a backup and its ancestors anew from their files. Nothing vouches for
    /// such a backup until it has been validated.
    fn mend_records(&self, id: &BackupId) -> Result<()> {
        let mut seen = HashSet::new();
        let mut next = Some(id.clone());
        while let Some(id) = next.filter(|id| seen.insert(id.clone())) {
            if let Err(damage @ catalog::Error::Damaged { .. }) = self.instance.control(&id) {
                tracing::warn!("{damage}");
                self.instance.save(&self.instance.control_from_file(&id, Status::Corrupt)?)?;
                tracing::warn!(
                    "the control record of backup {id} is rebuilt; if it was pinned, pin it again"
                );
            }
            let listing = self.instance.list()?;
            let oldest = listing.get(&id).ok().and_then(|backup| listing.ancestry(backup).last());
            next = oldest.and_then(|oldest| oldest.info.parent_id.clone());
        }
        Ok(())
    }

    /// Rebuilds the maps of `lineage[0]` from its frames. The rest are its ancestors, nearest first.
    fn rebuild(&self, lineage: &[&Control]) -> Result<()> {
        let Self { instance, monitor, .. } = self;
        let backup = lineage[0];
        let ancestors = &lineage[1..];
        let parent =
            if ancestors.is_empty() { None } else { Some(Arc::new(instance.open_chain(ancestors)?)) };
        let rebuild = || instance.rebuild(backup, parent, &monitor.for_catalog());
        let info = monitor.task("Reading frames", backup.info.sizes.data_bytes, rebuild)?;
        instance.update(&backup.info.id, |control| {
            let diverged = control.info.diverged;
            control.info = info;
            control.info.diverged = diverged;
            Ok(())
        })?;
        tracing::info!("The file maps of backup {} are rebuilt", backup.info.id);
        Ok(())
    }

    /// Rebuilds from its frames each backup of a chain whose maps are damaged, and validates what depends on it.
    pub fn rebuild_maps(&self, id: &BackupId, options: validate::Options) -> Result<()> {
        self.mend_records(id)?;
        let Self { instance, monitor, .. } = self;
        let listing = instance.list()?;
        let lineage = listing.lineage(listing.get(id)?)?;
        for (depth, backup) in lineage.iter().enumerate().rev() {
            let id = &backup.info.id;
            if !backup.status.is_committed() {
                return Err(catalog::Error::Unusable { id: id.clone(), status: backup.status }.into());
            }
            let chain = instance.open_chain(&lineage[depth..]);
            match chain.and_then(|chain| validate::check_top(&chain, options, monitor)) {
                Ok(()) => tracing::info!("The file maps of backup {id} are intact"),
                Err(damage @ catalog::Error::Damaged { .. }) => {
                    tracing::warn!("{damage}");
                    self.rebuild(&lineage[depth..])?;
                }
                Err(error) => return Err(error.into()),
            }
        }
        for backup in listing.all() {
            let is_related =
                listing.ancestry(backup).any(|ancestor| ancestor.info.id == *id) || lineage.contains(&backup);
            if is_related && matches!(backup.status, Status::Corrupt | Status::Orphan) {
                validate::validate(instance, Some(&backup.info.id), options, monitor)?;
            }
        }
        Ok(())
    }
}
