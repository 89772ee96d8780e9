//! Merging a run of backups into one, wherever they are kept. The new backup has the image and the state id of the
//! newest of them, so their children need no change.
//!
//! This chooses the run and writes the new backup. Committing it and giving up the originals is the keeper's part:
//! `maintain` does that for a catalog, and `application` for an application.

use std::time::Duration;

use jiff::Timestamp;
use pgthaw_catalog::{BackupId, BackupInfo, BackupWriter, Image};
use pgthaw_storage::IfExists;

use crate::{Error, Monitor, Result};

/// Which backups to merge.
#[derive(Clone, Debug)]
pub enum Span {
    /// An incremental with all its ancestors, or a FULL with its first child.
    Chain(BackupId),
    /// From the first, which is an ancestor of the second, to the second.
    Between(BackupId, BackupId),
    /// A backup with those of its line that began within this time of it.
    Within(BackupId, Duration),
}

/// A keeper's list of its backups.
pub(crate) trait Family {
    type Backup: Clone;

    fn get(&self, id: &BackupId) -> Result<Self::Backup>;
    /// Oldest first.
    fn all(&self) -> Result<Vec<Self::Backup>>;
    /// The backup and its ancestors, nearest first. Fails unless all can be used.
    fn usable_lineage(&self, backup: &Self::Backup) -> Result<Vec<Self::Backup>>;
    fn start_time(backup: &Self::Backup) -> Timestamp;
    fn is_full(backup: &Self::Backup) -> bool;
    fn is_usable_child(backup: &Self::Backup, parent: &Self::Backup) -> bool;
    fn have_one_image(a: &Self::Backup, b: &Self::Backup) -> bool;
    /// Says why a span makes no sense, with whatever advice suits the keeper's user.
    fn refusal(why: String) -> Error;
}

impl Span {
    pub(crate) fn named(&self) -> &BackupId {
        let (Span::Chain(id) | Span::Between(_, id) | Span::Within(id, _)) = self;
        id
    }

    /// The newest backup's whole lineage, and how many of it are merged.
    pub(crate) fn resolve<F: Family>(&self, family: &F) -> Result<(Vec<F::Backup>, usize)> {
        let id = self.named();
        let named = family.get(id)?;
        let (newest, oldest) = match self {
            Span::Chain(_) if F::is_full(&named) => {
                (line_after(family, &named)?.into_iter().next().unwrap_or(named.clone()), named)
            }
            Span::Chain(_) => (named.clone(), family.usable_lineage(&named)?.pop().unwrap_or(named)),
            Span::Between(oldest, _) => (named, family.get(oldest)?),
            Span::Within(_, interval) => {
                let is_within = |backup: &F::Backup| {
                    F::start_time(backup).duration_since(F::start_time(&named)).unsigned_abs() <= *interval
                };
                let last = line_after(family, &named)?.into_iter().take_while(is_within).last();
                (last.unwrap_or(named.clone()), named)
            }
        };
        let lineage = family.usable_lineage(&newest)?;
        match (lineage.iter().position(|backup| F::have_one_image(backup, &oldest)), self) {
            (Some(depth @ 1..), _) => Ok((lineage, depth + 1)),
            (None, Span::Between(oldest, _)) => {
                Err(F::refusal(format!("backup {oldest} is not an ancestor of backup {id}")))
            }
            _ => Err(F::refusal(format!("there is nothing to merge backup {id} with"))),
        }
    }
}

/// A backup's first child, that one's first child, and so on.
fn line_after<F: Family>(family: &F, backup: &F::Backup) -> Result<Vec<F::Backup>> {
    let all = family.all()?;
    let first_child =
        |parent: &F::Backup| all.iter().find(|child| F::is_usable_child(child, parent)).cloned();
    // Damaged records could lead round in a circle.
    Ok(std::iter::successors(first_child(backup), first_child).take(all.len()).collect())
}

/// Writes `image` as one backup, which is published only if every file has the digest that the originals recorded.
/// Fills in the sizes in `info`.
pub(crate) fn write(
    image: &dyn Image,
    writer: BackupWriter,
    info: &mut BackupInfo,
    threads: usize,
    monitor: &Monitor,
) -> Result<()> {
    monitor.task("Merging", image.image_len(), || {
        writer.transcribe(image, &|_| true, threads, &monitor.for_catalog())
    })?;
    Ok(writer.finish_as(info, Some(image.entries()), IfExists::Fail)?)
}
