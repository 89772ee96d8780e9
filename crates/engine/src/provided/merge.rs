//! Merging an application's backups. The new one is read back and registered before any original is given up.

use std::collections::HashSet;
use std::time::Duration;

use jiff::Timestamp;
use pgthaw_catalog::{BackupId, BackupWriter, Depth, Image, SequentialChain, Status};
use pgthaw_storage::IfExists;

use super::{Backups, Record};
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

fn last_within(records: &[Record], first: &Record, interval: Duration) -> BackupId {
    let first_child = |parent: &&Record| {
        records.iter().find(|child| child.status.is_usable() && child.parent.as_ref() == Some(&parent.id))
    };
    let line = std::iter::successors(Some(first), first_child).take(records.len());
    let within = line
        .take_while(|record| record.start_time.duration_since(first.start_time).unsigned_abs() <= interval);
    within.last().unwrap_or(first).id.clone()
}

impl Backups {
    /// The newest backup's lineage, and how many of it are merged.
    fn span(&self, request: &MergeRequest) -> Result<(Vec<Record>, usize)> {
        let (last, first) = match (request.last.clone(), request.first.clone(), request.within) {
            (Some(last), first, None) => (last, first),
            (None, Some(first), Some(interval)) | (Some(first), None, Some(interval)) => {
                (last_within(&self.records()?, &self.record(&first)?, interval), Some(first))
            }
            _ => {
                return Err(Error::Failed(
                    "a merge needs its newest backup, or else its oldest and an interval".into(),
                ));
            }
        };
        let lineage = self.lineage(&last, Status::is_usable)?;
        match first
            .map_or(Some(lineage.len() - 1), |first| lineage.iter().position(|record| record.id == first))
        {
            Some(0) => Err(Error::Failed(format!("there is nothing to merge backup {last} with"))),
            Some(depth) => Ok((lineage, depth + 1)),
            None => {
                Err(Error::Failed(format!("the oldest backup to merge is not an ancestor of backup {last}")))
            }
        }
    }

    pub fn merge(&self, request: &MergeRequest) -> Result<()> {
        let ((lineage, count), id) =
            (self.span(request)?, request.id.clone().unwrap_or_else(|| BackupId::at(Timestamp::now())));
        if lineage.iter().any(|record| record.id == id) {
            return Err(Error::Failed(format!("backup {id} already exists")));
        }
        let outlines = self.outlines(&lineage)?;
        let chain = SequentialChain::new(&outlines)?;
        let parent = chain.outlines().below(count)?;
        let mut info = outlines[0].info().merged(id.clone(), parent.as_ref().map(|parent| parent.info()));
        self.write(&id, |store| {
            let (writer, progress) = (
                BackupWriter::create(store, "", &info, parent, Default::default())?,
                self.monitor.for_catalog(),
            );
            self.monitor.task("Merging", chain.image_len(), || {
                writer.transcribe(&chain, &|_| true, self.threads, &progress)
            })?;
            Ok(writer.finish_as(&mut info, Some(chain.entries()), IfExists::Fail)?)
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
    fn retire(&self, originals: &[Record], merged: &BackupId) -> Result<()> {
        let is_other = |record: &Record| {
            record.status != Status::Deleting && originals.iter().all(|original| original.id != record.id)
        };
        let mut needed = HashSet::new();
        for other in self.records()?.into_iter().filter(is_other) {
            match other.parent {
                Some(parent) if parent == originals[0].id => self.provider.set_parent(&other.id, merged)?,
                parent => needed.extend(parent),
            }
        }
        let mut unneeded = originals.iter().take_while(|original| !needed.contains(&original.id));
        unneeded.try_for_each(|original| self.provider.set_status(&original.id, Status::Deleting))
    }
}
