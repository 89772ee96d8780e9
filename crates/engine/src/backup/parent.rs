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
    let parent = match wish {
        Parent::Id(id) => Some(listing.get(id)?).filter(|backup| is_ancestor(backup)).ok_or_else(|| {
            Error::refused(
                format!("backup {id} is not on the history of the server's timeline {}", history.timeline),
                "leave out --parent-backup-id to have a parent chosen",
            )
        }),
        _ => listing
            .usable()
            .find(|backup| is_ancestor(backup) && (*wish == Parent::Newest || backup.info.mode == Mode::Full))
            .ok_or_else(|| {
                Error::refused(
                    format!("there is no usable backup to build on for timeline {}", history.timeline),
                    "take a FULL backup first, with -b FULL",
                )
            }),
    }?;
    Ok(listing.usable_lineage(parent)?)
}
