//! Removing backups, descendants first.

use std::collections::HashSet;

use jiff::Timestamp;
use pgthaw_catalog::{self as catalog, BackupId, Control, Kind, Listing, StateId, Status};

use super::{Maintenance, held, unless_disk_full};
use crate::{Error, Result};

const RUN_AGAIN: &str = "run the command again";

/// The backups that have been marked DELETING, each with the status that it had.
type Marked = Vec<(BackupId, Status)>;

fn ids<'a>(backups: &[&'a Control]) -> Vec<&'a BackupId> {
    backups.iter().map(|backup| &backup.info.id).collect()
}

/// The named backups and all that could not be restored without them. A child does not
/// go with its parent if a merge has left another backup with the same image.
fn with_dependants<'a>(listing: &'a Listing, named: &HashSet<&BackupId>) -> Vec<&'a Control> {
    let is_other = |backup: &&Control| backup.has_sound_pages() && !named.contains(&backup.info.id);
    let mut restorable = HashSet::<StateId>::new();
    let mut has_grown = true;
    while has_grown {
        has_grown = false;
        for Control { info, .. } in listing.all().iter().filter(is_other) {
            if info.parent_state.is_none_or(|parent| restorable.contains(&parent)) {
                has_grown |= restorable.insert(info.state);
            }
        }
    }
    let is_doomed = |backup: &&Control| {
        let ancestors = listing.ancestry(backup).skip(1);
        let mut relied_on = ancestors.take_while(|ancestor| !restorable.contains(&ancestor.info.state));
        named.contains(&backup.info.id) || relied_on.any(|ancestor| named.contains(&ancestor.info.id))
    };
    listing.all().iter().filter(is_doomed).collect()
}

impl Maintenance<'_> {
    fn check_unused(&self, listing: &Listing, ids: &[&BackupId]) -> Result<()> {
        let leases = self.leases()?;
        let held = held(listing, &leases);
        let Some((id, lease)) = ids.iter().find_map(|id| held.get_key_value(id)) else { return Ok(()) };
        let hint = format!("end that use first; if it is gone for good, run `pgthaw release {}`", lease.id);
        Err(Error::refused(format!("backup {id} is in use by {lease}"), hint))
    }

    fn mark_deleting(&self, doomed: &[&Control], marked: &mut Marked) -> Result<()> {
        let _lock = unless_disk_full(self.instance.lock_records())?;
        for backup in doomed {
            let id = &backup.info.id;
            // The record of a backup that is deleted by its files alone is damaged or missing.
            let now = self.instance.control(id).unwrap_or_else(|_| (*backup).clone());
            if now.is_pinned(Timestamp::now()) && now.expire_time != backup.expire_time {
                return Err(Error::refused(format!("backup {id} has just been pinned"), RUN_AGAIN));
            }
            marked.push((id.clone(), now.status));
            unless_disk_full(self.instance.save(&Control { status: Status::Deleting, ..now }))?;
        }
        Ok(())
    }

    /// Marks the backups, and then makes sure that no one has begun to rely on them meanwhile.
    fn condemn(&self, listing: &Listing, doomed: &[&Control], marked: &mut Marked) -> Result<()> {
        self.mark_deleting(doomed, marked)?;
        self.check_unused(listing, &ids(doomed))?;
        let named = HashSet::from_iter(ids(doomed));
        for Control { info, status, .. } in with_dependants(&self.instance.list()?, &named) {
            if status.is_committed() && !named.contains(&info.id) {
                let message = format!("backup {} needs one that was to be deleted", info.id);
                return Err(Error::refused(message, RUN_AGAIN));
            }
        }
        self.confirm()
    }

    /// Gives backups that stay after all the status that each had, parents first.
    fn unmark(&self, marked: Marked) -> Result<()> {
        // Without the lease, another process may have deleted them by now.
        self.hold()?;
        for (id, status) in marked.into_iter().rev() {
            self.instance.update(&id, |control| {
                if control.status == Status::Deleting {
                    control.status = status;
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Removes all of these or, if one is in use, none. No other backup may need them, but for rolled ones, which go too.
    ///
    /// One that the store does not let go of stays usable, and so do its ancestors. That is an error only after the
    /// others are gone, as in a bucket with locks there may always be some that are too young.
    pub(super) fn remove<'a>(&self, listing: &'a Listing, mut doomed: Vec<&'a Control>) -> Result<()> {
        let named: HashSet<&BackupId> = HashSet::from_iter(ids(&doomed));
        let is_rolled_from_them =
            |backup: &&Control| backup.info.id.is_rolled() && !named.contains(&backup.info.id);
        doomed.extend(with_dependants(listing, &named).into_iter().filter(is_rolled_from_them));
        doomed.sort_by_cached_key(|backup| std::cmp::Reverse(listing.ancestry(backup).count()));
        self.check_unused(listing, &ids(&doomed))?;
        if self.dry_run || doomed.is_empty() {
            for id in ids(&doomed) {
                tracing::info!("Backup {id} would be deleted");
            }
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
        let named = listing.all().iter().filter(|backup| is_named(backup));
        let doomed = with_dependants(listing, &named.map(|backup| &backup.info.id).collect());
        if let Some(pinned) = doomed.iter().find(|backup| backup.is_pinned(Timestamp::now())) {
            let id = &pinned.info.id;
            let hint = format!("unpin it with `pgthaw set-backup -i {id} --ttl=0`");
            return Err(Error::refused(format!("backup {id} is pinned"), hint));
        }
        let is_kept_snapshot = |backup: &&&Control| {
            backup.info.kind == Kind::Snapshot && backup.status.is_committed() && !is_named(backup)
        };
        if let Some(snapshot) = doomed.iter().rfind(is_kept_snapshot) {
            let id = &snapshot.info.id;
            let hint = format!("delete that first, with `pgthaw delete -i {id}`");
            return Err(Error::refused(
                format!("the snapshot {id} needs a backup that was to be deleted"),
                hint,
            ));
        }
        self.remove(listing, doomed)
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
        match self.instance.control_from_file(id, Status::Done) {
            Ok(control) => {
                let listing = Listing::new([listing.all(), &[control]].concat(), Vec::new());
                return self.delete_where(&listing, |backup| backup.info.id == *id);
            }
            Err(catalog::Error::Damaged { .. }) => {}
            Err(error) => return Err(error.into()),
        }
        self.check_unused(&listing, &[id])?;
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
        let snapshots = listing.derived().iter().filter(|backup| backup.info.kind == Kind::Snapshot);
        for good in listing.usable().chain(snapshots.filter(|snapshot| listing.is_usable(snapshot))) {
            for ancestor in listing.ancestry(good).filter(|ancestor| !ancestor.status.is_usable()) {
                let id = &ancestor.info.id;
                if ancestor.status == status && needed.insert(id) {
                    tracing::warn!("backup {id} stays: the good backup {} needs its pages", good.info.id);
                }
            }
        }
        self.delete_where(&listing, |backup| backup.status == status && !needed.contains(&backup.info.id))
    }

    /// Deletes every backup, pinned or not, the WAL and the settings.
    pub fn delete_instance(mut self) -> Result<()> {
        let listing = self.listing()?;
        self.remove(&listing, listing.all().iter().collect())?;
        if !self.dry_run {
            self.lease.take();
            self.instance.remove_rest()?;
        }
        let verb = if self.dry_run { "would be" } else { "is" };
        tracing::info!("Instance {} {verb} deleted", self.instance.name());
        Ok(())
    }
}
