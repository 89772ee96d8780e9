//! The backups that the user's words allow, and opening one's image.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use pgthaw_catalog::{
    BackupFile, BackupId, Chain, Control, Instance, KeyFile, Listing, StateId, Status, WalArchive,
};

use crate::{Error, Result};

#[derive(Clone)]
pub enum Selection {
    /// Without an id, any usable backup. With `force`, a CORRUPT or ORPHAN one counts as usable.
    InCatalog { instance: Instance, id: Option<BackupId>, force: bool },
    /// A backup file, with no catalog, and its key if it is encrypted.
    File(PathBuf, Option<KeyFile>),
}

pub(crate) enum Candidates {
    /// The listing leaves out the rolled backups. Where one of those is named, `id` is the backup that it was rolled from.
    InCatalog {
        instance: Instance,
        listing: Listing,
        id: Option<BackupId>,
        rolled: Rolled,
    },
    File(Arc<BackupFile>, Listing),
}

/// An instance's rolled backups. There may be thousands, so only their ids are read.
pub(crate) struct Rolled {
    pub(crate) ids: HashSet<BackupId>,
    pub(crate) named: Option<BackupId>,
    /// Whether the named one counts as usable even if it is CORRUPT or ORPHAN.
    is_forced: bool,
}

impl Selection {
    pub fn in_catalog(instance: Instance, id: Option<BackupId>) -> Self {
        Selection::InCatalog { instance, id, force: false }
    }

    /// For a mount, which verifies each page as it is read and fails only for those that are damaged.
    pub fn forced(mut self, is_forced: bool) -> Self {
        if let Selection::InCatalog { force, .. } = &mut self {
            *force = is_forced;
        }
        self
    }

    pub(crate) fn candidates(&self) -> Result<Candidates> {
        match self.clone() {
            Selection::InCatalog { instance, mut id, force } => {
                let (mut listing, ids) = instance.list_without_rolled()?;
                let named = id.take_if(|id| id.is_rolled());
                if let Some(named) = &named {
                    id = Some(base_of(&instance.rolled_ancestry(named)?, &listing)?.info.id.clone());
                }
                let rolled = Rolled { ids, is_forced: force && named.is_some(), named };
                if force {
                    listing = overlooking_damage(&listing, id.as_ref())?;
                }
                if id.is_none() {
                    pass_over(&listing)?;
                }
                Ok(Candidates::InCatalog { instance, listing, id, rolled })
            }
            Selection::File(path, key) => {
                let file = BackupFile::open_path(&path, key.as_ref())?;
                if file.info().parent_state.is_some() {
                    let mode = file.info().mode;
                    return Err(Error::refused(
                        format!("{} is a {mode} backup, which needs its parents", path.display()),
                        "name its catalog with -B and its id with -i; only a FULL backup stands alone",
                    ));
                }
                let listing = Listing::new(vec![Control::new(Status::Done, file.info().clone())], Vec::new());
                Ok(Candidates::File(Arc::new(file), listing))
            }
        }
    }

    /// Where no backup is named, narrows the choice to one with this image, whatever its id is by now.
    pub fn with_state(&self, state: StateId) -> Result<Self> {
        let Selection::InCatalog { instance, id: None, force } = self else { return Ok(self.clone()) };
        let id_in = |listing: Listing| listing.with_state(state).map(|backup| backup.info.id.clone());
        let mut found = id_in(instance.list_without_rolled()?.0);
        if found.is_none() {
            found = id_in(instance.list()?);
        }
        let Some(id) = found else {
            return Err(Error::refused(
                format!("instance {} does not have the backup that this copy was made from", instance.name()),
                "check -B and --instance; if the backup was deleted, the copy cannot be used any more",
            ));
        };
        Ok(Selection::InCatalog { instance: instance.clone(), id: Some(id), force: *force })
    }

    pub fn instance(&self) -> Option<&Instance> {
        if let Selection::InCatalog { instance, .. } = self { Some(instance) } else { None }
    }

    /// The image of the backup named, or of the newest usable one.
    pub fn open(&self) -> Result<Chain> {
        let candidates = self.candidates()?;
        match candidates.rolled().and_then(|rolled| rolled.named.as_ref()) {
            Some(id) => candidates.open_rolled(id),
            None => candidates.open(candidates.newest_first()?[0]),
        }
    }
}

/// The server's backup under a rolled one and its rolled ancestors.
fn base_of<'a>(ancestry: &[Control], listing: &'a Listing) -> Result<&'a Control> {
    let oldest = &ancestry[ancestry.len() - 1];
    Ok(listing.parent(oldest).ok_or_else(|| pgthaw_catalog::Error::missing_parent(&oldest.info))?)
}

/// The listing as if no backup had been found damaged.
fn overlooking_damage(listing: &Listing, named: Option<&BackupId>) -> Result<Listing> {
    let top = named.map(|id| listing.get(id)).transpose()?.or(listing.finished().next());
    if let Some(top) = top.filter(|top| top.status.is_committed() && !listing.is_usable(top)) {
        let id = &top.info.id;
        tracing::warn!("the chain of backup {id} is damaged: reading a damaged page gives an I/O error");
    }
    let mut backups = listing.all().to_vec();
    for backup in &mut backups {
        if matches!(backup.status, Status::Corrupt | Status::Orphan) {
            backup.status = Status::Done;
        }
    }
    Ok(Listing::new(backups, Vec::new()))
}

/// A damaged backup is passed over. One that the store has merely failed to show may be the newest, and sound.
fn pass_over(listing: &Listing) -> Result<()> {
    for (id, error) in listing.unreadable() {
        if let pgthaw_catalog::Error::Storage(error @ pgthaw_storage::Error::Failed { .. }) = error {
            return Err(Error::UnreadableBackup { id: id.clone(), source: error.duplicate() });
        }
        tracing::warn!("passing over backup {id}: {error}");
    }
    for skipped in listing.finished().take_while(|backup| !listing.is_usable(backup)) {
        tracing::warn!("passing over backup {}, whose chain is not usable", skipped.info.id);
    }
    Ok(())
}

impl Candidates {
    /// Never empty.
    pub(crate) fn newest_first(&self) -> Result<Vec<&Control>> {
        match self {
            Candidates::File(_, listing) => Ok(listing.all().iter().collect()),
            Candidates::InCatalog { listing, id: Some(id), .. } => {
                Ok(vec![listing.usable_lineage(listing.get(id)?)?[0]])
            }
            Candidates::InCatalog { instance, listing, .. } if listing.usable().next().is_none() => {
                Err(Error::refused(
                    format!("instance {} has no usable backup", instance.name()),
                    "`pgthaw backup` takes one, and `pgthaw show` lists the backups and their status",
                ))
            }
            Candidates::InCatalog { listing, .. } => Ok(listing.usable().collect()),
        }
    }

    /// Every backup that is known, candidate or not.
    pub(crate) fn listing(&self) -> &Listing {
        let (Candidates::File(_, listing) | Candidates::InCatalog { listing, .. }) = self;
        listing
    }

    /// The backup that the user has named.
    pub(crate) fn named(&self) -> Option<&BackupId> {
        if let Candidates::InCatalog { id, .. } = self { id.as_ref() } else { None }
    }

    pub(crate) fn open(&self, backup: &Control) -> Result<Chain> {
        Ok(match self {
            Candidates::File(file, _) => Chain::new(vec![file.clone()])?,
            Candidates::InCatalog { instance, listing, .. } => {
                instance.open_chain(&listing.usable_lineage(backup)?)?
            }
        })
    }

    pub(crate) fn rolled(&self) -> Option<&Rolled> {
        if let Candidates::InCatalog { rolled, .. } = self { Some(rolled) } else { None }
    }

    pub(crate) fn open_rolled(&self, id: &BackupId) -> Result<Chain> {
        let Candidates::InCatalog { instance, listing, rolled, .. } = self else {
            return Err(pgthaw_catalog::Error::NoSuchBackup(id.clone()).into());
        };
        let ancestry = instance.rolled_ancestry(id)?;
        for Control { info, status, .. } in &ancestry {
            if !(status.is_usable() || rolled.is_forced && status.is_committed()) {
                return Err(pgthaw_catalog::Error::Unusable { id: info.id.clone(), status: *status }.into());
            }
        }
        let below = listing.usable_lineage(base_of(&ancestry, listing)?)?;
        Ok(instance.open_chain(&ancestry.iter().chain(below).collect::<Vec<_>>())?)
    }

    pub(crate) fn archive(&self) -> Option<Arc<dyn WalArchive>> {
        match self {
            Candidates::InCatalog { instance, .. } => Some(Arc::new(instance.archive())),
            Candidates::File(..) => None,
        }
    }
}
