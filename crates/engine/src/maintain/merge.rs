//! Merging a run of backups into one. The new backup has the image and the state id of the newest of them,
//! so their children need no change. It is committed before any of them is deleted.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use pgthaw_catalog::{BackupId, BackupWriter, Chain, Claim, Control, Image, Listing, Status, WriterOptions};
use pgthaw_storage::{Durability, IfExists};

use super::{Maintenance, Pin, held};
use crate::{Error, Result, validate};

/// Which backups to merge.
#[derive(Clone, Debug)]
pub enum Span {
    /// An incremental with all its ancestors, or a FULL with its first child.
    Chain(BackupId),
    Between(BackupId, BackupId),
    /// A backup with those of its line that began within this time of it.
    Within(BackupId, Duration),
}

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

impl Span {
    fn named(&self) -> &BackupId {
        let (Span::Chain(id) | Span::Between(_, id) | Span::Within(id, _)) = self;
        id
    }

    /// The newest backup's whole lineage, and how many of it are merged.
    fn resolve<'a>(&self, listing: &'a Listing) -> Result<(Vec<&'a Control>, usize)> {
        let named = listing.get(self.named())?;
        let first_child = |parent: &&Control| {
            listing
                .backups()
                .iter()
                .find(|child| child.status.is_usable() && child.info.parent_state == Some(parent.info.state))
        };
        let last = match self {
            Span::Chain(_) if named.info.parent_state.is_none() => first_child(&named),
            Span::Within(_, interval) => std::iter::successors(Some(named), first_child)
                .take(listing.backups().len())
                .take_while(|backup| {
                    backup.info.start_time.duration_since(named.info.start_time).unsigned_abs() <= *interval
                })
                .last(),
            _ => None,
        };
        let lineage = listing.usable_lineage(last.unwrap_or(named))?;
        let first = match self {
            Span::Chain(_) => lineage[lineage.len() - 1],
            Span::Between(first, _) => listing.get(first)?,
            Span::Within(..) => named,
        };
        let hint = "`pgthaw show --format=tree` shows the chains";
        match lineage.iter().position(|backup| backup.info.state == first.info.state) {
            Some(0) => {
                Err(Error::refused(format!("there is nothing to merge backup {} with", named.info.id), hint))
            }
            Some(depth) => Ok((lineage, depth + 1)),
            None => Err(Error::refused(
                format!("backup {} is not an ancestor of backup {}", first.info.id, named.info.id),
                hint,
            )),
        }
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
        let (lineage, count) = span.resolve(&listing)?;
        let (top, parent) = (lineage[0], lineage.get(count));
        let id = options.id.clone().unwrap_or_else(|| BackupId::at(Timestamp::now()));
        let info = top.info.merged(id.clone(), parent.map(|parent| &parent.info));
        let is_failed_attempt = |backup: &&Control| {
            backup.status == Status::Error && backup.merged_at.is_some() && backup.info.state == info.state
        };
        let failed: Vec<&Control> = listing.backups().iter().filter(is_failed_attempt).collect();
        if listing.get(&id).is_ok_and(|taken| !is_failed_attempt(&taken)) {
            return Err(Error::refused(
                format!("backup {id} already exists"),
                "give the merged backup another id with -t",
            ));
        }
        self.remove(&listing, failed)?;
        let names: Vec<&str> = lineage[..count].iter().rev().map(|backup| backup.info.id.as_str()).collect();
        let verb = if self.dry_run { "would be" } else { "are being" };
        tracing::info!("Backups {} {verb} merged into the {} backup {id}", names.join(", "), info.mode);
        if self.dry_run {
            return self.check_whole(&listing, top);
        }

        let originals = lineage[..count].iter().filter(|_| !options.keep_originals);
        let mut merged = Control {
            status: Status::Merging,
            validated_at: None,
            merged_at: Some(Timestamp::now()),
            replaces: originals.map(|backup| (backup.info.id.clone(), backup.info.state)).collect(),
            info,
            ..top.clone()
        };
        options.pin.inspect(|pin| pin.apply(&mut merged));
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
            None => Listing::new(listing.backups().to_vec(), Vec::new()),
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
        let (instance, monitor) = (self.instance, self.monitor);
        let chain = instance.open_chain(lineage)?;
        let below = &chain.layers()[count..];
        let parent = chain.below(count)?;
        let mut writing = options.writer;
        if writing.durability == Durability::Unsynced && !options.keep_originals {
            tracing::info!(
                "The merged backup is synced in spite of --no-sync, since its originals are to be deleted"
            );
            writing.durability = Durability::Synced;
        }
        let writer = BackupWriter::create(
            instance.store().clone(),
            &instance.backup_key(&merged.info.id),
            &merged.info,
            parent,
            writing,
        )?;
        let progress = monitor.for_catalog();

        monitor.task("Merging", chain.image_len(), || {
            writer.transcribe(&chain, &|_| true, options.threads, &progress)
        })?;
        writer.finish_as(&mut merged.info, Some(chain.entries()), IfExists::Fail)?;
        if let Some(validation) = options.validate {
            let layers = [&[Arc::new(instance.open_backup(merged)?)], below].concat();
            validate::check_top(&Chain::new(layers)?, validation, monitor)?;
            merged.validated_at = Some(Timestamp::now());
        }
        Ok(())
    }

    /// Deletes what a committed merge has replaced, as far as nothing else needs it.
    pub(super) fn retire_originals(&self, id: &BackupId) -> Result<()> {
        let (listing, leases) = (self.listing()?, self.leases()?);
        let (mut merged, held) = (listing.get(id)?.clone(), held(&listing, &leases));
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
        let newer: HashSet<&BackupId> = listing
            .usable()
            .take_while(|backup| backup.info.state != merged.info.state)
            .map(|backup| &backup.info.id)
            .collect();
        let stays = |backup: &&Control| {
            let is_wanted = !is_replaced(backup) || is_pinned(backup) || newer.contains(&backup.info.id);
            backup.status.is_committed() && is_wanted || held.contains_key(&backup.info.id)
        };
        let needed: HashSet<&BackupId> = listing
            .backups()
            .iter()
            .filter(stays)
            .flat_map(|backup| listing.ancestry(backup))
            .map(|backup| &backup.info.id)
            .collect();
        let (kept, doomed): (Vec<_>, _) = listing
            .backups()
            .iter()
            .filter(|backup| is_replaced(backup))
            .partition(|backup| needed.contains(&backup.info.id));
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
                None => tracing::info!("Backup {id} stays: it is pinned, or another branch needs it"),
            }
        }
        self.remove(&listing, doomed)?;
        if !self.dry_run {
            self.instance.update(id, |control| {
                if control.status == Status::Merged {
                    control.status = if control.validated_at.is_some() { Status::Ok } else { Status::Done };
                }
                control.replaces = merged.replaces;
                Ok::<_, Error>(())
            })?;
            tracing::info!("Merge into backup {id} completed.");
        }
        Ok(())
    }
}
