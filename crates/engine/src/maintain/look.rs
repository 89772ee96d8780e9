//! Looking at the backups that stay, before any other is removed for their sake.
//!
//! A control record says what was true at the last validation. Since then a lifecycle rule, or a copy of the catalog
//! that was cut short, may have taken the files. Opening a backup reads its index, and costs little beside its size.

use pgthaw_catalog::{self as catalog, ArchiveIndex, BackupInfo, Control, Instance, Listing, parallel};
use pgthaw_pgformat::Lsn;

use super::Maintenance;
use crate::Result;
use crate::validate::{self, Damage};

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
        Err(error) => Err(error.into()),
        Ok(_) if info.stream || backup.lacks_only_wal => Ok(None),
        Ok(_) => Ok(missing_wal(info, index).map(|what| Damage::of_wal(&info.id, what))),
    }
}

impl Maintenance<'_> {
    /// Opens these backups, and marks those that are damaged. If there are any, returns the listing as it is then.
    pub(super) fn look_at(&self, listing: &Listing, backups: &[&Control]) -> Result<Option<Listing>> {
        let (instance, index) = (self.instance, self.instance.archive().index()?);
        let found = parallel::map(THREADS, backups, |backup| look_at(instance, backup, &index))?;
        if found.iter().all(Option::is_none) {
            return Ok(None);
        }
        let mut controls = listing.backups().to_vec();
        for (backup, damage) in backups.iter().zip(found) {
            let Some(damage) = damage else { continue };
            tracing::warn!("{}; it does not count as a good backup", damage.error);
            if !self.dry_run {
                validate::record(instance, backup, damage.verdict());
            }
            for control in controls.iter_mut().filter(|control| control.info.id == backup.info.id) {
                damage.verdict().apply(control);
            }
        }
        Ok(Some(Listing::new(controls, Vec::new())))
    }
}
