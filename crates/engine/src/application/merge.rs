//! Merging an application's backups. The new one is read back and registered before any original is given up.

use std::collections::HashSet;
use std::time::Duration;

use jiff::Timestamp;
use pgthaw_catalog::{BackupId, BackupWriter, Depth, SequentialChain, Status};

use super::{ApplicationBackups, Registration};
use crate::merge::{self, Family, Span};
use crate::{Error, Result};

pub struct MergeRequest {
    /// The newest backup to merge.
    pub last: Option<BackupId>,
    /// The oldest; by default the FULL.
    pub first: Option<BackupId>,
    /// In place of `last`: the end of the line of backups that began within this time of `first`.
    pub within: Option<Duration>,
    /// The new backup's id; by default the time.
    pub id: Option<BackupId>,
}

impl Family for ApplicationBackups {
    type Backup = Registration;

    fn get(&self, id: &BackupId) -> Result<Registration> {
        self.registration(id)
    }

    fn all(&self) -> Result<Vec<Registration>> {
        self.registrations()
    }

    fn usable_lineage(&self, backup: &Registration) -> Result<Vec<Registration>> {
        self.lineage(&backup.id, Status::is_usable)
    }

    fn start_time(backup: &Registration) -> Timestamp {
        backup.start_time
    }

    fn is_full(backup: &Registration) -> bool {
        backup.parent.is_none()
    }

    fn is_usable_child(backup: &Registration, parent: &Registration) -> bool {
        backup.status.is_usable() && backup.parent.as_ref() == Some(&parent.id)
    }

    fn have_one_image(a: &Registration, b: &Registration) -> bool {
        a.id == b.id
    }

    fn refusal(why: String) -> Error {
        Error::Failed(why)
    }
}

impl ApplicationBackups {
    fn span(&self, request: &MergeRequest) -> Result<Span> {
        match (request.first.clone(), request.last.clone(), request.within) {
            (Some(first), Some(last), None) => Ok(Span::Between(first, last)),
            (None, Some(last), None) => {
                let full = self.lineage(&last, Status::is_usable)?.pop().map_or(last.clone(), |full| full.id);
                Ok(Span::Between(full, last))
            }
            (Some(first), None, Some(interval)) | (None, Some(first), Some(interval)) => {
                Ok(Span::Within(first, interval))
            }
            _ => Err(Error::Failed(
                "a merge needs its newest backup, or else its oldest and an interval".into(),
            )),
        }
    }

    pub fn merge(&self, request: &MergeRequest) -> Result<()> {
        let (lineage, count) = self.span(request)?.resolve(self)?;
        let id = request.id.clone().unwrap_or_else(|| BackupId::at(Timestamp::now()));
        if lineage.iter().any(|backup| backup.id == id) {
            return Err(Error::Failed(format!("backup {id} already exists")));
        }
        let outlines = self.outlines(&lineage)?;
        let chain = SequentialChain::new(&outlines)?;
        let parent = chain.outlines().below(count)?;
        let mut info = outlines[0].info().merged(id.clone(), parent.as_ref().map(|parent| parent.info()));
        self.write(&id, |store| {
            let writer = BackupWriter::create(store, "", &info, parent, Default::default())?;
            merge::write(&chain, writer, &mut info, self.threads, &self.monitor)
        })?;
        // A sink cannot report that closing it has failed.
        let stored = self.outline(&id, info.sizes.data_bytes, Depth::Pages)?;
        self.check_hashes(&[&[stored], &outlines[count..]].concat())?;
        self.register(&info, Status::Ok)?;
        self.retire(&lineage[..count], &id)?;
        tracing::info!("Merge into backup {id} completed.");
        Ok(())
    }

    /// The newest original's children pass to the merged backup. An original stays while another branch needs it.
    fn retire(&self, originals: &[Registration], merged: &BackupId) -> Result<()> {
        let is_other = |backup: &Registration| {
            backup.status != Status::Deleting && originals.iter().all(|original| original.id != backup.id)
        };
        let mut needed = HashSet::new();
        for other in self.registrations()?.into_iter().filter(is_other) {
            match other.parent {
                Some(parent) if parent == originals[0].id => {
                    self.application.set_parent(&other.id, merged)?
                }
                parent => needed.extend(parent),
            }
        }
        for original in originals.iter().take_while(|original| !needed.contains(&original.id)) {
            self.application.set_status(&original.id, Status::Deleting)?;
        }
        Ok(())
    }
}
