//! Looking at the backups that stay, before any other is removed for their sake.
//!
//! A control record says what was true at the last validation. Since then a lifecycle rule, or a copy of the catalog
//! that was cut short, may have taken the files. Opening a backup reads its index, and costs little beside its size.
//! The one backup on which everything then rests gets a closer look: all but its pages is read.

use std::sync::Arc;

use pgthaw_catalog::{
    self as catalog, ArchiveIndex, BackupInfo, Chain, Control, Instance, Listing, Scope, WalArchive, parallel,
};
use pgthaw_pgformat::Lsn;

use super::Maintenance;
use crate::validate::{self, Damage};
use crate::{Error, Result};

/// Opening a backup waits on the store, not on the processor.
const THREADS: usize = 8;

/// The first segment of an ARCHIVE backup's WAL that a listing shows to be missing or cut short.
fn missing_wal(info: &BackupInfo, index: &ArchiveIndex) -> Option<String> {
    let size = info.cluster.segment_size;
    let starts = (size.segment_start(info.start_lsn).0..info.stop_lsn.0).step_by(size.bytes() as usize);
    let mut names = starts.map(|start| size.name(info.timeline, Lsn(start)));
    let missing = names.find(|name| index.archived_at(*name).is_none() || index.is_cut_short(*name, size))?;
    Some(format!("WAL segment {missing} is missing from the archive, or cut short"))
}

fn look_at(instance: &Instance, backup: &Control, index: &ArchiveIndex) -> Result<Option<Damage>> {
    let info = &backup.info;
    match instance.open_backup(backup) {
        Err(damage @ catalog::Error::Damaged { .. }) => Ok(Some(Damage::of_file(damage))),
        // Old backups are often archived on purpose. The one on which everything rests must still be read.
        Err(error) if error.is_archived() => {
            tracing::info!("Backup {} is archived, so it is kept without being opened", info.id);
            Ok(None)
        }
        Err(error) => Err(error.into()),
        Ok(_) if info.stream || !info.kind.is_server() || backup.lacks_only_wal => Ok(None),
        Ok(_) => Ok(missing_wal(info, index).map(|what| Damage::of_wal(&info.id, what))),
    }
}

impl Maintenance<'_> {
    /// Opens these backups, and marks those that are damaged. If there are any, returns the listing as it is then.
    pub(super) fn look_at(&self, listing: &Listing, backups: &[&Control]) -> Result<Option<Listing>> {
        let index = self.instance.archive().index()?;
        let found = parallel::map(THREADS, backups, |backup| look_at(self.instance, backup, &index))?;
        let damaged = backups.iter().zip(found).filter_map(|(backup, damage)| Some((*backup, damage?)));
        Ok(self.mark_damaged(listing, damaged.collect()))
    }

    /// The same for one backup whose chain has been opened: reads the chain's maps and hashes, and the backup's WAL.
    pub(super) fn look_closely_at(&self, listing: &Listing, backup: &Control) -> Result<Option<Listing>> {
        let lineage = listing.usable_lineage(backup)?;
        let layers =
            parallel::map(THREADS, &lineage, |member| self.instance.open_backup(member).map(Arc::new))?;
        let check = |_| self.monitor.check().map_err(|_| catalog::Error::Interrupted);
        let damage_to_maps = |depth: usize| -> Result<Option<Damage>> {
            let chain = Chain::new(layers[depth..].to_vec())?;
            match chain.check_hashes(Scope::AsParent, THREADS, &check) {
                Err(damage @ catalog::Error::Damaged { .. }) => Ok(Some(Damage::of_file(damage))),
                other => Ok(other.map(|()| None)?),
            }
        };
        if damage_to_maps(0)?.is_some() {
            // The oldest that fails is to blame.
            for (depth, member) in lineage.iter().enumerate().rev() {
                if let Some(damage) = damage_to_maps(depth)? {
                    return Ok(self.mark_damaged(listing, vec![(member, damage)]));
                }
            }
        }
        let chain = Chain::new(layers)?;
        let damage = match backup.info.stream {
            true => validate::damage_to_streamed_wal(&chain, self.monitor),
            false => validate::damage_to_archived_wal(self.instance, &chain, self.monitor),
        };
        let damage = match damage {
            // Its pg_control is needed to read the WAL.
            Err(Error::Catalog(damage @ catalog::Error::Damaged { .. })) => Some(Damage::of_file(damage)),
            other => other?,
        };
        Ok(damage.and_then(|damage| self.mark_damaged(listing, vec![(backup, damage)])))
    }

    fn mark_damaged(&self, listing: &Listing, damaged: Vec<(&Control, Damage)>) -> Option<Listing> {
        if damaged.is_empty() {
            return None;
        }
        let mut controls = listing.all().to_vec();
        for (backup, damage) in damaged {
            tracing::warn!("{}; it does not count as a good backup", damage.error);
            if !self.dry_run {
                validate::record(self.instance, backup, damage.verdict());
            }
            for control in controls.iter_mut().filter(|control| control.info.id == backup.info.id) {
                damage.verdict().apply(control);
            }
        }
        Some(Listing::new(controls, Vec::new()))
    }
}
