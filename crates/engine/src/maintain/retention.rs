//! Applying a retention policy.

use std::collections::{HashMap, HashSet};

use jiff::Timestamp;
use pgthaw_catalog::{self as catalog, BackupId, Control, Listing, WalArchive};

use super::policy::{Kept, Reason, Situation};
use super::{Maintenance, MergeOptions, Policy, Span};
use crate::history::continuity::diverged_backups;
use crate::history::survey::Survey;
use crate::{Error, Result};

#[derive(Clone, Default)]
pub struct Chores {
    pub delete_expired: bool,
    pub merge_expired: Option<MergeOptions>,
    pub delete_wal: bool,
}

/// Each backup that stays for its own sake, with the ancestors that stay for it alone.
fn merges(listing: &Listing, kept: &Kept<'_>) -> Vec<Span> {
    let stays = |backup: &&Control| backup.status.is_committed() && kept.contains_key(&backup.info.id);
    let staying = listing.backups().iter().filter(stays);
    let mut children = HashMap::<&BackupId, usize>::new();
    for parent in staying.clone().filter_map(|backup| listing.parent(backup)) {
        *children.entry(&parent.info.id).or_default() += 1;
    }
    let is_absorbed = |backup: &&Control| {
        children.get(&backup.info.id) == Some(&1)
            && !matches!(kept.get(&backup.info.id), Some(Reason::Rule(_)))
    };
    let span = |last: &Control| {
        let first = listing.usable_lineage(last).ok()?.into_iter().skip(1).take_while(is_absorbed).last()?;
        Some(Span::Between(first.info.id.clone(), last.info.id.clone()))
    };
    staying.filter(|backup| !is_absorbed(backup) && listing.is_best(backup)).filter_map(span).collect()
}

fn report(listing: &Listing, kept: &Kept<'_>) {
    for Control { info, status, .. } in listing.backups() {
        let id = &info.id;
        match kept.get(id) {
            Some(Reason::Rule(rule)) => tracing::info!("Backup {id} stays: {rule}"),
            Some(Reason::BeforeWindow) => {
                tracing::info!("Backup {id} stays: it is the newest from before the window")
            }
            Some(Reason::NeededBy(child)) => tracing::info!("Backup {id} stays: backup {child} needs it"),
            None if status.is_committed() => {
                tracing::info!("Backup {id} has expired: no rule keeps it, and no backup that stays needs it")
            }
            None => tracing::info!("Backup {id} has expired: its status is {status}"),
        }
    }
}

impl Maintenance<'_> {
    /// Returns the listing once every sound backup that stays has been opened. One that turns out to be damaged
    /// makes others stay in its place, which are then opened too.
    fn with_kept_opened(
        &self,
        mut listing: Listing,
        keeps: impl Fn(&Listing) -> Kept<'_>,
        chores: &Chores,
    ) -> Result<Listing> {
        let mut opened = HashSet::new();
        loop {
            let kept = keeps(&listing);
            let is_anything_removed =
                chores.delete_wal || chores.merge_expired.is_some() || kept.len() < listing.backups().len();
            let stays = |backup: &&Control| {
                backup.has_sound_pages() && (kept.contains_key(&backup.info.id) || !chores.delete_expired)
            };
            let mut staying: Vec<&Control> = listing.backups().iter().filter(stays).collect();
            staying.retain(|backup| is_anything_removed && opened.insert(backup.info.id.clone()));
            let mut corrected = self.look_at(&listing, &staying)?;
            let is_good_one_removed = listing.usable().any(|backup| !stays(&backup));
            if let Some(newest) = listing.usable().find(stays)
                && corrected.is_none()
                && is_good_one_removed
            {
                corrected = self.look_closely_at(&listing, newest)?;
            }
            match corrected {
                Some(corrected) => listing = corrected,
                None => break,
            }
        }
        // One that was written with --no-sync must outlast a power cut before it is the only one.
        if !self.dry_run {
            let sound = listing.backups().iter().filter(|backup| backup.has_sound_pages());
            let ids = sound.map(|backup| &backup.info.id);
            self.instance.sync_backups(ids.filter(|id| opened.contains(id)))?;
        }
        Ok(listing)
    }

    pub fn retain(&self, policy: &Policy, chores: &Chores, now: Timestamp) -> Result<()> {
        let changes_backups = chores.delete_expired || chores.merge_expired.is_some();
        if changes_backups && !policy.is_set() {
            tracing::warn!("no retention policy is set, so no backup has expired");
        }
        for merged in self.listing()?.usable().filter(|backup| !backup.replaces.is_empty()) {
            // An earlier turn of this loop may have deleted it.
            if changes_backups && self.instance.control(&merged.info.id).is_ok() {
                self.retire_originals(&merged.info.id)?;
            }
        }

        let leases = self.leases()?;
        let archive = self.instance.archive();
        let index = archive.index()?;
        let listing = self.listing()?;
        let diverged = diverged_backups(self.instance, &listing, &index, self.monitor)?;
        let production =
            Survey::new(&archive, &index, &listing, self.monitor).production(&listing, &diverged)?;
        let situation =
            Situation { index: &index, diverged: &diverged, production: &production, leases: &leases, now };
        let listing = self.with_kept_opened(listing, |listing| policy.keeps(listing, &situation), chores)?;
        let kept = policy.keeps(&listing, &situation);
        if changes_backups || !chores.delete_wal {
            report(&listing, &kept);
        }
        let goes = |backup: &Control| chores.delete_expired && !kept.contains_key(&backup.info.id);
        let expired = listing.backups().iter().filter(|backup| goes(backup)).collect();
        let removed = match self.remove(&listing, expired) {
            // This is reported last, since merging and removing WAL can still free space.
            Err(error @ Error::Catalog(catalog::Error::Undeletable { .. })) => Err(error),
            other => Ok(other?),
        };
        if let Some(options) = &chores.merge_expired {
            merges(&listing, &kept).iter().try_for_each(|span| self.merge(span, options))?;
        }
        if chores.delete_wal {
            self.delete_wal(policy.wal_depth, &|backup| self.dry_run && goes(backup))?;
        }
        if changes_backups {
            self.expire_derived(policy.rolled_window, now)?;
        }
        removed
    }
}
