//! Changing what a catalog holds: deleting, merging, retention and pins. One process at a time does this to
//! an instance, and none removes what a lease covers or another backup needs.

mod delete;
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
    self as catalog, BackupFile, BackupId, Claim, Control, Instance, Lease, LeaseRecord, Listing, Status,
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
fn is_disk_full(error: &catalog::Error) -> bool {
    use std::io::ErrorKind::{QuotaExceeded, StorageFull};
    matches!(error, catalog::Error::Storage(pgthaw_storage::Error::Failed { source, .. }) if matches!(source.kind(), StorageFull | QuotaExceeded))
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
        let take = || self.instance.lease(Claim::Maintenance).map(|lease| drop(self.lease.set(lease)));
        let is_held = self.lease.get().is_some();
        match self.lease.get().map_or_else(take, Lease::confirm) {
            Err(error) if is_disk_full(&error) => {}
            other => other?,
        }
        match self.leases()?.iter().find(|other| !is_held && other.claim == Claim::Maintenance) {
            Some(other) => Err(Error::refused(
                format!("instance {} is being changed by {other}", self.instance.name()),
                "try again when that has ended",
            )),
            None => Ok(()),
        }
    }

    /// Those of others.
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
        match listing.unreadable().first() {
            Some((id, error)) => Err(Error::refused(
                format!("nothing is removed while backup {id} cannot be read: {error}"),
                format!(
                    "`pgthaw file-map -i {id}` mends a damaged control record; `pgthaw delete -i {id}` deletes the backup and its children"
                ),
            )),
            None => Ok(listing),
        }
    }

    /// Changes a backup's pin, its note, or both.
    pub fn mark(&self, id: &BackupId, pin: Option<Pin>, note: Option<Option<String>>) -> Result<()> {
        // The listing knows a backup whose process has died for a failed one.
        let listed = self.instance.list()?.get(id)?.status;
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
        match backup.expire_time.filter(|_| pin.is_some()) {
            Some(time) if time < Timestamp::now() => {
                tracing::warn!("the pin of backup {id} has run out already, at {time:.0}")
            }
            Some(time) => tracing::info!("Backup {id} is pinned until {time:.0}"),
            None if pin.is_some() => tracing::info!("Backup {id} is not pinned"),
            None => tracing::info!("The note of backup {id} is saved"),
        }
        Ok(())
    }

    /// Writes a backup's control record anew from its file, if the record is damaged. Nothing vouches for the backup
    /// until it has been validated.
    fn mend_record(&self, id: &BackupId) -> Result<()> {
        let Err(damage @ catalog::Error::Damaged { .. }) = self.instance.control(id) else { return Ok(()) };
        tracing::warn!("{damage}");
        let file = BackupFile::open(
            &**self.instance.store(),
            &self.instance.backup_key(id),
            format!("backup {id}"),
        )?;
        self.instance.save(&Control::new(Status::Corrupt, file.info().with_id(id.clone())))?;
        tracing::warn!("the control record of backup {id} is rebuilt; if it was pinned, pin it again");
        Ok(())
    }

    /// Mends the damaged records of a backup and its ancestors.
    fn mend_records(&self, id: &BackupId) -> Result<()> {
        let mut seen = HashSet::new();
        let mut next = Some(id.clone());
        while let Some(id) = next.filter(|id| seen.insert(id.clone())) {
            self.mend_record(&id)?;
            let listing = self.instance.list()?;
            let oldest = listing.get(&id).ok().and_then(|backup| listing.ancestry(backup).last());
            next = oldest.and_then(|oldest| oldest.info.parent_id.clone());
        }
        Ok(())
    }

    /// Rebuilds from its frames each backup of a chain whose maps are damaged, and validates what depends on it.
    pub fn rebuild_maps(&self, id: &BackupId, options: validate::Options) -> Result<()> {
        self.mend_records(id)?;
        let (instance, monitor) = (self.instance, self.monitor);
        let listing = instance.list()?;
        let lineage = listing.lineage(listing.get(id)?)?;
        for (depth, backup) in lineage.iter().copied().enumerate().rev() {
            let (id, ancestors) = (&backup.info.id, &lineage[depth + 1..]);
            if !backup.status.is_committed() {
                return Err(catalog::Error::Unusable { id: id.clone(), status: backup.status }.into());
            }
            match instance
                .open_chain(&lineage[depth..])
                .and_then(|chain| validate::check_top(&chain, options, monitor))
            {
                Ok(()) => tracing::info!("The file maps of backup {id} are intact"),
                Err(damage @ catalog::Error::Damaged { .. }) => {
                    tracing::warn!("{damage}");
                    let parent = (!ancestors.is_empty())
                        .then(|| instance.open_chain(ancestors).map(Arc::new))
                        .transpose()?;
                    let progress = monitor.for_catalog();
                    let info = monitor.task("Reading frames", backup.info.sizes.data_bytes, || {
                        instance.rebuild(backup, parent, &progress)
                    })?;
                    instance.update(id, |control| {
                        let diverged = control.info.diverged;
                        control.info = info;
                        control.info.diverged = diverged;
                        Ok::<_, Error>(())
                    })?;
                    tracing::info!("The file maps of backup {id} are rebuilt");
                }
                Err(error) => return Err(error.into()),
            }
        }
        let needs_verdict = |backup: &&Control| {
            let is_related =
                listing.ancestry(backup).any(|ancestor| ancestor.info.id == *id) || lineage.contains(backup);
            is_related && matches!(backup.status, Status::Corrupt | Status::Orphan)
        };
        listing
            .backups()
            .iter()
            .filter(needs_verdict)
            .try_for_each(|backup| validate::validate(instance, Some(&backup.info.id), options, monitor))
    }
}
