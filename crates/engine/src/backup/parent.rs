//! Choosing the backup that an incremental builds on.
//!
//! A DELTA compares contents, so it is right whatever its parent. The parent must still lie on the
//! server's own history: a backup on an abandoned timeline is one that users expect to be able to delete.

use pgthaw_catalog::{BackupId, Control, Listing, Mode};
use pgthaw_pgformat::TimelineHistory;
use pgthaw_pgformat::wal::WalIdentity;

use crate::{Error, Result};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Parent {
    #[default]
    Newest,
    NewestFull,
    Id(BackupId),
}

/// The parent and its ancestors, nearest first.
pub(super) fn choose<'a>(
    listing: &'a Listing,
    wish: &Parent,
    cluster: &WalIdentity,
    history: &TimelineHistory,
) -> Result<Vec<&'a Control>> {
    let is_ancestor = |backup: &Control| {
        backup.info.cluster == *cluster && history.contains(backup.info.timeline, backup.info.stop_lsn)
    };
    let timeline = history.timeline;
    let is_wanted = |backup: &Control| *wish == Parent::Newest || backup.info.mode == Mode::Full;
    let parent = match wish {
        Parent::Id(id) if is_ancestor(listing.get(id)?) => listing.get(id)?,
        Parent::Id(id) => {
            let message = format!("backup {id} is not on the history of the server's timeline {timeline}");
            return Err(Error::refused(message, "leave out --parent-backup-id to have a parent chosen"));
        }
        _ => listing.usable().find(|backup| is_ancestor(backup) && is_wanted(backup)).ok_or_else(|| {
            let message = format!("there is no usable backup to build on for timeline {timeline}");
            Error::refused(message, "take a FULL backup first, with -b FULL")
        })?,
    };
    Ok(listing.usable_lineage(parent)?)
}
