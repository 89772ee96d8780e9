//! Finding the backup that the user means, and opening its image.

use std::path::PathBuf;
use std::sync::Arc;

use pgthaw_catalog::{BackupFile, BackupId, Chain, Instance};

use crate::{Error, Result};

#[derive(Clone)]
pub enum Selection {
    /// Without an id, the newest usable backup.
    InCatalog { instance: Instance, id: Option<BackupId> },
    /// A backup file, with no catalog.
    File(PathBuf),
}

impl Selection {
    pub fn open(&self) -> Result<Chain> {
        let (instance, id) = match self {
            Selection::InCatalog { instance, id } => (instance, id),
            Selection::File(path) => {
                let file = BackupFile::open_path(path)?;
                if file.info().parent_state.is_some() {
                    return Err(Error::refused(
                        format!(
                            "{} is a {} backup, which needs its parents",
                            path.display(),
                            file.info().mode
                        ),
                        "name its catalog with -B and its id with -i; only a FULL backup stands alone",
                    ));
                }
                return Ok(Chain::new(vec![Arc::new(file)])?);
            }
        };
        let listing = instance.list()?;
        let backup = match id {
            Some(id) => listing.get(id)?,
            None => {
                for (id, error) in listing.unreadable() {
                    tracing::warn!("passing over backup {id}: {error}");
                }
                let newest = listing.usable().next().ok_or_else(|| {
                    Error::refused(
                        format!("instance {} has no usable backup", instance.name()),
                        "`pgthaw show` lists the backups and their status",
                    )
                })?;
                let newer =
                    listing.backups().iter().rev().take_while(|backup| backup.info.id != newest.info.id);
                for skipped in newer.filter(|backup| backup.status.is_committed()) {
                    tracing::warn!(
                        "passing over the newer backup {}, whose chain is not usable",
                        skipped.info.id
                    );
                }
                newest
            }
        };
        Ok(instance.open_chain(&listing.usable_lineage(backup)?)?)
    }
}
