//! Removing backups, descendants first.

use std::collections::HashSet;

use pgthaw_catalog::{self as catalog, BackupFile, BackupId, Control, LeaseRecord, Listing, StateId, Status};

use super::{Maintenance, held, is_disk_full};
use crate::{Error, Result};

/// The named backups and all that could not be restored without them. A child does not
/// go with its parent if a merge has left another backup with the same image.
fn with_dependants<'a>(listing: &'a Listing, named: &HashSet<&BackupId>) -> Vec<&'a Control> {
    let mut restorable = HashSet::<StateId>::new();
    let mut grow = || {
        let others = listing
            .backups()
            .iter()
            .filter(|backup| backup.has_sound_pages() && !named.contains(&backup.info.id));
        others
            .filter(|backup| {
                backup.info.parent_state.is_none_or(|parent| restorable.contains(&parent))
                    && restorable.insert(backup.info.state)
            })
            .count()
    };
    while grow() > 0 {}
    let is_doomed = |backup: &&Control| {
        let mut relied_on = listing
            .ancestry(backup)
            .skip(1)
            .take_while(|ancestor| !restorable.contains(&ancestor.info.state));
        named.contains(&backup.info.id) || relied_on.any(|ancestor| named.contains(&ancestor.info.id))
    };
    listing.backups().iter().filter(is_doomed).collect()
}

fn in_use(id: &BackupId, lease: &LeaseRecord) -> Error {
    Error::refused(
        format!("backup {id} is in use by {lease}"),
        format!("end that use first; if it is gone for good, run `pgthaw release {}`", lease.id),
    )
}

impl Maintenance<'_> {
    fn check_unused(&self, listing: &Listing, doomed: &[&Control]) -> Result<()> {
        let leases = self.leases()?;
        let held = held(listing, &leases);
        doomed
            .iter()
            .find_map(|backup| held.get_key_value(&backup.info.id))
            .map_or(Ok(()), |(id, lease)| Err(in_use(id, lease)))
    }

    /// Gives the backups the status DELETING, and adds to `marked` the status that each had.
    fn mark_deleting(&self, doomed: &[&Control], marked: &mut Vec<(BackupId, Status)>) -> Result<()> {
        let _lock = match self.instance.lock_records() {
            Err(error) if is_disk_full(&error) => None,
            other => Some(other?),
        };
        for backup in doomed {
            let id = &backup.info.id;
            // The record of a backup that is deleted by its files alone is damaged or missing.
            let now = self.instance.control(id).unwrap_or_else(|_| (*backup).clone());
            if now.is_pinned(jiff::Timestamp::now()) && now.expire_time != backup.expire_time {
                return Err(Error::refused(
                    format!("backup {id} has just been pinned"),
                    "run the command again",
                ));
            }
            marked.push((id.clone(), now.status));
            match self.instance.save(&Control { status: Status::Deleting, ..now }) {
                Err(error) if is_disk_full(&error) => {}
                other => other?,
            }
        }
        Ok(())
    }

    /// Marks the backups, and then makes sure that no one has begun to rely on them meanwhile.
    fn condemn(
        &self,
        listing: &Listing,
        doomed: &[&Control],
        marked: &mut Vec<(BackupId, Status)>,
    ) -> Result<()> {
        self.mark_deleting(doomed, marked)?;
        self.check_unused(listing, doomed)?;
        let (now, ids) = (self.instance.list()?, doomed.iter().map(|backup| &backup.info.id).collect());
        match with_dependants(&now, &ids)
            .iter()
            .find(|backup| backup.status.is_committed() && !ids.contains(&backup.info.id))
        {
            Some(new) => Err(Error::refused(
                format!("backup {} needs one that was to be deleted", new.info.id),
                "run the command again",
            )),
            None => self.confirm(),
        }
    }

    /// Gives backups that stay after all the status that each had, parents first.
    fn unmark(&self, marked: Vec<(BackupId, Status)>) -> Result<()> {
        // Without the lease, another process may have deleted them by now.
        self.hold()?;
        for (id, status) in marked.into_iter().rev() {
            self.instance.update(&id, |control| {
                if control.status == Status::Deleting {
                    control.status = status;
                }
                Ok::<_, Error>(())
            })?;
        }
        Ok(())
    }

    /// Removes all of these or, if one is in use, none. No other backup may need them.
    ///
    /// One that the store does not let go of stays usable, and so do its ancestors. That is an error only after the
    /// others are gone, as in a bucket with locks there may always be some that are too young.
    pub(super) fn remove(&self, listing: &Listing, mut doomed: Vec<&Control>) -> Result<()> {
        doomed.sort_by_cached_key(|backup| std::cmp::Reverse(listing.ancestry(backup).count()));
        self.check_unused(listing, &doomed)?;
        if self.dry_run || doomed.is_empty() {
            doomed.iter().for_each(|backup| tracing::info!("Backup {} would be deleted", backup.info.id));
            return Ok(());
        }
        let mut marked = Vec::new();
        if let Err(error) = self.condemn(listing, &doomed, &mut marked) {
            self.unmark(marked)?;
            return Err(error);
        }
        let mut staying = HashSet::new();
        let mut refusal = None;
        for (done, backup) in doomed.iter().enumerate() {
            let id = &backup.info.id;
            if staying.contains(id) {
                tracing::info!("Backup {id} stays: one that cannot be deleted needs it");
                continue;
            }
            match self.instance.remove(id) {
                Ok(()) => tracing::info!("Backup {id} is deleted ({} of {})", done + 1, doomed.len()),
                Err(error @ catalog::Error::Undeletable { .. }) => {
                    staying.extend(listing.ancestry(backup).map(|needed| &needed.info.id));
                    if let Some(earlier) = refusal.replace(error) {
                        tracing::error!("{earlier}");
                    }
                }
                Err(error) => return Err(error.into()),
            }
        }
        let Some(refusal) = refusal else { return Ok(()) };
        marked.retain(|(id, _)| staying.contains(id));
        self.unmark(marked)?;
        Err(refusal.into())
    }

    fn delete_where(&self, listing: &Listing, is_named: impl Fn(&Control) -> bool) -> Result<()> {
        let named = listing
            .backups()
            .iter()
            .filter(|backup| is_named(backup))
            .map(|backup| &backup.info.id)
            .collect();
        let doomed = with_dependants(listing, &named);
        match doomed
            .iter()
            .find(|backup| backup.is_pinned(jiff::Timestamp::now()))
            .map(|backup| &backup.info.id)
        {
            Some(id) => Err(Error::refused(
                format!("backup {id} is pinned"),
                format!("unpin it with `pgthaw set-backup -i {id} --ttl=0`"),
            )),
            None => self.remove(listing, doomed),
        }
    }

    /// Deletes a backup and those that depend on it.
    pub fn delete(&self, id: &BackupId) -> Result<()> {
        let listing = self.instance.list()?;
        if listing.get(id).is_ok() || self.instance.objects_of(id)?.is_empty() {
            listing.get(id)?;
            return self.delete_where(&self.listing()?, |backup| backup.info.id == *id);
        }
        match self.instance.control(id) {
            Err(catalog::Error::Damaged { .. } | catalog::Error::NoSuchBackup(_)) => {}
            other => drop(other?),
        }
        // Its file still tells who depends on it, unless that is of no use either.
        match BackupFile::open(
            &**self.instance.store(),
            &self.instance.backup_key(id),
            format!("backup {id}"),
        ) {
            Ok(file) => {
                let control = Control::new(Status::Done, file.info().with_id(id.clone()));
                return self.delete_where(
                    &Listing::new([listing.backups(), &[control]].concat(), Vec::new()),
                    |backup| backup.info.id == *id,
                );
            }
            Err(catalog::Error::Damaged { .. }) => {}
            Err(error) => return Err(error.into()),
        }
        let leases = self.leases()?;
        held(&listing, &leases).get(id).map_or(Ok(()), |lease| Err(in_use(id, lease)))?;
        if !self.dry_run {
            self.instance.remove(id)?;
        }
        tracing::info!("The files of backup {id} {} deleted", if self.dry_run { "would be" } else { "are" });
        Ok(())
    }

    /// A CORRUPT backup that has lost only its WAL stays, if a good one builds on it.
    pub fn delete_with_status(&self, status: Status) -> Result<()> {
        let listing = self.listing()?;
        let mut needed = HashSet::new();
        for good in listing.usable() {
            for ancestor in listing.ancestry(good).filter(|ancestor| !ancestor.status.is_usable()) {
                if ancestor.status == status && needed.insert(&ancestor.info.id) {
                    tracing::warn!(
                        "backup {} stays: the good backup {} needs its pages",
                        ancestor.info.id,
                        good.info.id
                    );
                }
            }
        }
        self.delete_where(&listing, |backup| backup.status == status && !needed.contains(&backup.info.id))
    }

    /// Deletes every backup, pinned or not, the WAL and the settings.
    pub fn delete_instance(mut self) -> Result<()> {
        let listing = self.listing()?;
        self.remove(&listing, listing.backups().iter().collect())?;
        if !self.dry_run {
            self.lease.take();
            self.instance.remove_rest()?;
        }
        tracing::info!(
            "Instance {} {} deleted",
            self.instance.name(),
            if self.dry_run { "would be" } else { "is" }
        );
        Ok(())
    }
}
