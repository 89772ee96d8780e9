//! Merging backups in a catalog. The new backup is committed before any of the originals is deleted.

use std::collections::HashSet;
use std::sync::Arc;

use jiff::Timestamp;
use pgthaw_catalog::{BackupId, BackupWriter, Chain, Claim, Control, Listing, Status, WriterOptions};
use pgthaw_storage::Durability;

use super::{Maintenance, Pin, held};
use crate::merge::{self, Family, Span};
use crate::{Error, Result, validate};

#[derive(Clone, Default)]
pub struct MergeOptions {
    /// By default, the time.
    pub id: Option<BackupId>,
    pub keep_originals: bool,
    /// It applies if it outlasts the newest original's.
    pub pin: Option<Pin>,
    pub validate: Option<validate::Options>,
    pub threads: usize,
    pub writer: WriterOptions,
}

impl<'a> Family for &'a Listing {
    type Backup = &'a Control;

    fn get(&self, id: &BackupId) -> Result<&'a Control> {
        let backup = Listing::get(self, id)?;
        if !backup.info.kind.is_server() {
            let hint = "`pgthaw run -i ID --save FILE -- true` writes its state into one file";
            return Err(Error::refused(
                format!("{id} was not taken from a server, so it cannot be merged"),
                hint,
            ));
        }
        Ok(backup)
    }

    fn all(&self) -> Result<Vec<&'a Control>> {
        Ok(self.backups().iter().collect())
    }

    fn usable_lineage(&self, backup: &&'a Control) -> Result<Vec<&'a Control>> {
        Ok(Listing::usable_lineage(self, backup)?)
    }

    fn start_time(backup: &&Control) -> Timestamp {
        backup.info.start_time
    }

    fn is_full(backup: &&Control) -> bool {
        backup.info.parent_state.is_none()
    }

    fn is_usable_child(backup: &&Control, parent: &&Control) -> bool {
        backup.status.is_usable() && backup.info.parent_state == Some(parent.info.state)
    }

    fn have_one_image(a: &&Control, b: &&Control) -> bool {
        a.info.state == b.info.state
    }

    fn refusal(why: String) -> Error {
        Error::refused(why, "`pgthaw show --format=tree` shows the chains")
    }
}

impl Maintenance<'_> {
    pub fn merge(&self, span: &Span, options: &MergeOptions) -> Result<()> {
        let listing = self.listing()?;
        let interrupted = |merged: &&Control| {
            merged.status == Status::Merged && merged.replaces.iter().any(|(id, _)| id == span.named())
        };
        if let Some(merged) = listing.backups().iter().find(interrupted) {
            return self.retire_originals(&merged.info.id);
        }
        let (lineage, count) = span.resolve(&&listing)?;
        let top = lineage[0];
        let id = options.id.clone().unwrap_or_else(|| BackupId::at(Timestamp::now()));
        let info = top.info.merged(id.clone(), lineage.get(count).map(|parent| &parent.info));
        let is_failed_attempt = |backup: &&Control| {
            backup.status == Status::Error && backup.merged_at.is_some() && backup.info.state == info.state
        };
        let failed: Vec<&Control> = listing.backups().iter().filter(is_failed_attempt).collect();
        if listing.get(&id).is_ok_and(|taken| !is_failed_attempt(&taken)) {
            let hint = "give the merged backup another id with -t";
            return Err(Error::refused(format!("backup {id} already exists"), hint));
        }
        self.remove(&listing, failed)?;
        let names: Vec<&str> = lineage[..count].iter().rev().map(|backup| backup.info.id.as_str()).collect();
        let verb = if self.dry_run { "would be" } else { "are being" };
        tracing::info!("Backups {} {verb} merged into the {} backup {id}", names.join(", "), info.mode);
        if self.dry_run {
            return self.check_whole(&listing, top);
        }

        let originals = if options.keep_originals { &[] } else { &lineage[..count] };
        let mut merged = Control {
            status: Status::Merging,
            validated_at: None,
            merged_at: Some(Timestamp::now()),
            replaces: originals.iter().map(|backup| (backup.info.id.clone(), backup.info.state)).collect(),
            info,
            ..top.clone()
        };
        if let Some(pin) = options.pin {
            pin.apply(&mut merged);
        }
        merged.expire_time = merged.expire_time.max(top.expire_time);
        self.confirm()?;
        let lease = self.instance.lease(Claim::Backups(vec![id.clone()]))?;
        self.instance.claim(&merged)?;
        let written =
            self.check_whole(&listing, top).and_then(|()| self.write(&mut merged, &lineage, count, options));
        if let Err(error) = written.and_then(|()| self.confirm()) {
            // Without the lease, another process may have done this merge under the same id by now.
            self.hold()
                .and_then(|()| Ok(self.instance.remove(&id)?))
                .unwrap_or_else(|error| tracing::warn!("{error}"));
            validate::record_damage(&error, self.instance, &top.info.id, options.threads, self.monitor);
            return Err(error);
        }
        self.instance.save(&Control { status: Status::Merged, ..merged })?;
        drop(lease);
        self.retire_originals(&id)
    }

    /// Refuses unless a backup, which others are to make way for, can be restored as far as all but its pages show.
    fn check_whole(&self, listing: &Listing, backup: &Control) -> Result<()> {
        let corrected = match self.look_at(listing, &listing.usable_lineage(backup)?)? {
            Some(corrected) => corrected,
            None => Listing::new(listing.all().to_vec(), Vec::new()),
        };
        let id = &backup.info.id;
        if let Some(corrected) = self.look_closely_at(&corrected, corrected.get(id)?)? {
            corrected.usable_lineage(corrected.get(id)?)?;
        }
        Ok(())
    }

    fn write(
        &self,
        merged: &mut Control,
        lineage: &[&Control],
        count: usize,
        options: &MergeOptions,
    ) -> Result<()> {
        let instance = self.instance;
        let chain = instance.open_chain(lineage)?;
        let mut writing = options.writer;
        if writing.durability == Durability::Unsynced && !options.keep_originals {
            tracing::info!(
                "The merged backup is synced in spite of --no-sync, since its originals are to be deleted"
            );
            writing.durability = Durability::Synced;
        }
        let key = instance.backup_key(&merged.info.id);
        let writer =
            BackupWriter::create(instance.store().clone(), &key, &merged.info, chain.below(count)?, writing)?;
        merge::write(&chain, writer, &mut merged.info, options.threads, self.monitor)?;
        if let Some(validation) = options.validate {
            let layers = [&[Arc::new(instance.open_backup(merged)?)], &chain.layers()[count..]].concat();
            validate::check_top(&Chain::new(layers)?, validation, self.monitor)?;
            merged.validated_at = Some(Timestamp::now());
        }
        Ok(())
    }

    /// Deletes what a committed merge has replaced, as far as nothing else needs it.
    pub(super) fn retire_originals(&self, id: &BackupId) -> Result<()> {
        let listing = self.listing()?;
        let leases = self.leases()?;
        let held = held(&listing, &leases);
        let mut merged = listing.get(id)?.clone();
        self.check_whole(&listing, listing.get(id)?)?;
        let replaced = std::mem::take(&mut merged.replaces);
        let is_replaced = |backup: &Control| {
            replaced.iter().any(|(id, state)| (id, *state) == (&backup.info.id, backup.info.state))
        };
        // The newest original's pin has passed to the merged backup.
        let is_pinned = |backup: &Control| {
            backup.is_pinned(Timestamp::now())
                && (backup.info.state != merged.info.state || backup.expire_time > merged.expire_time)
        };
        // A standby that lags may have been backed up on top of its primary's later state.
        let newer = listing.usable().take_while(|backup| backup.info.state != merged.info.state);
        let newer: HashSet<&BackupId> = newer.map(|backup| &backup.info.id).collect();
        let stays = |backup: &&Control| {
            let is_wanted = !is_replaced(backup) || is_pinned(backup) || newer.contains(&backup.info.id);
            backup.status.is_committed() && is_wanted && !backup.info.id.is_rolled()
                || held.contains_key(&backup.info.id)
        };
        let needed = listing.all().iter().filter(stays).flat_map(|backup| listing.ancestry(backup));
        let needed: HashSet<&BackupId> = needed.map(|backup| &backup.info.id).collect();
        let originals = listing.backups().iter().filter(|backup| is_replaced(backup));
        let (kept, doomed): (Vec<_>, _) = originals.partition(|backup| needed.contains(&backup.info.id));
        for backup in kept {
            let id = &backup.info.id;
            match held.get(id) {
                Some(lease) => {
                    tracing::info!("Backup {id} stays until a later `retention`: it is in use by {lease}");
                    merged.replaces.push((id.clone(), backup.info.state));
                }
                None if newer.contains(id) => {
                    tracing::warn!("backup {id} stays: it has newer data than the merged backup")
                }
                None => tracing::info!(
                    "Backup {id} stays: it is pinned, or another branch or a snapshot needs it"
                ),
            }
        }
        self.remove(&listing, doomed)?;
        if !self.dry_run {
            self.instance.update(id, |control| {
                if control.status == Status::Merged {
                    control.status = if control.validated_at.is_some() { Status::Ok } else { Status::Done };
                }
                control.replaces = merged.replaces;
                Ok(())
            })?;
            tracing::info!("Merge into backup {id} completed.");
        }
        Ok(())
    }
}
