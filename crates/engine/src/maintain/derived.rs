//! Retention for the backups that no rule counts. A rolled backup stays for a window of its own, and a snapshot until it
//! is deleted.

use std::collections::HashSet;
use std::time::Duration;

use jiff::Timestamp;
use pgthaw_catalog::{ArchiveIndex, BackupId, Control, Kind, LeaseRecord, Listing, Status, WalArchive};

use super::{Maintenance, held};
use crate::Result;
use crate::roll::window_start;

/// The derived backups that are of no use any more. `since` is where the window begins.
fn expired<'a>(
    listing: &'a Listing,
    index: &ArchiveIndex,
    leases: &'a [LeaseRecord],
    since: Timestamp,
) -> Vec<&'a Control> {
    let held = held(listing, leases);
    let stays = |backup: &&Control| {
        let info = &backup.info;
        let size = info.cluster.segment_size;
        // Its first segment may be known only as the next timeline's.
        let has_wal = || {
            index.timelines().any(|timeline| index.archived_at(size.name(timeline, info.start_lsn)).is_some())
        };
        let is_useful = match info.kind {
            Kind::Rolled => listing.is_usable(backup) && info.time() >= since && has_wal(),
            _ => backup.status.is_committed(),
        };
        is_useful || backup.status == Status::Running || held.contains_key(&info.id)
    };
    let staying = listing.derived().iter().filter(stays);
    let needed: HashSet<&BackupId> =
        staying.flat_map(|backup| listing.ancestry(backup)).map(|backup| &backup.info.id).collect();
    listing.derived().iter().filter(|backup| !needed.contains(&backup.info.id)).collect()
}

impl Maintenance<'_> {
    /// Removes the rolled backups that have expired, and what a killed `roll-forward` or `--save` has left.
    pub(super) fn expire_derived(&self, window: Duration, now: Timestamp) -> Result<()> {
        let listing = self.listing()?;
        if listing.derived().is_empty() {
            return Ok(());
        }
        let index = self.instance.archive().index()?;
        let leases = self.leases()?;
        self.remove(&listing, expired(&listing, &index, &leases, window_start(window, now)))
    }
}
