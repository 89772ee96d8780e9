//! Coming to a verdict on each backup of a lineage, wherever they are kept.

use std::collections::HashMap;

use pgthaw_catalog::{BackupId, Status};

use crate::Result;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Valid,
    /// Its own WAL is damaged or missing, which no child needs.
    LacksWal,
    Corrupt,
    /// An ancestor is corrupt or missing.
    Orphan,
}

impl Verdict {
    pub(crate) fn status(self) -> Status {
        match self {
            Verdict::Valid => Status::Ok,
            Verdict::LacksWal | Verdict::Corrupt => Status::Corrupt,
            Verdict::Orphan => Status::Orphan,
        }
    }
}

/// Reads a keeper's backups, and stores the verdicts on them.
pub(crate) trait Examiner {
    /// Its ancestors have been examined. A failure to read it is an error, since that says nothing about the backup.
    fn examine(&mut self, id: &BackupId) -> Result<Verdict>;
    fn record(&mut self, id: &BackupId, verdict: Verdict) -> Result<()>;
    /// The backups that build on this one. It may be among them.
    fn descendants(&self, id: &BackupId) -> Vec<BackupId>;
}

/// Examines each backup at most once, however many lineages it is in.
pub(crate) struct Validation<E> {
    pub(crate) examiner: E,
    pub(crate) verdicts: HashMap<BackupId, Verdict>,
}

impl<E: Examiner> Validation<E> {
    pub(crate) fn new(examiner: E) -> Self {
        Self { examiner, verdicts: HashMap::new() }
    }

    /// `lineage` is a backup and its ancestors, nearest first. They are examined from the oldest on.
    pub(crate) fn validate(&mut self, lineage: &[&BackupId]) -> Result<()> {
        for id in lineage.iter().copied().rev() {
            if self.verdicts.contains_key(id) {
                continue;
            }
            match self.examiner.examine(id)? {
                Verdict::Valid => {
                    tracing::info!("Backup {id} is valid");
                    self.conclude(id, Verdict::Valid)?;
                }
                Verdict::LacksWal => self.conclude(id, Verdict::LacksWal)?,
                Verdict::Corrupt => {
                    self.conclude(id, Verdict::Corrupt)?;
                    self.orphan_descendants(id)?;
                }
                Verdict::Orphan => return self.orphan_descendants(id),
            }
        }
        Ok(())
    }

    fn conclude(&mut self, id: &BackupId, verdict: Verdict) -> Result<()> {
        self.verdicts.insert(id.clone(), verdict);
        self.examiner.record(id, verdict)
    }

    fn orphan_descendants(&mut self, broken: &BackupId) -> Result<()> {
        for id in self.examiner.descendants(broken) {
            if !self.verdicts.contains_key(&id) {
                tracing::warn!("Backup {id} is an orphan: its chain is broken at backup {broken}");
                self.conclude(&id, Verdict::Orphan)?;
            }
        }
        Ok(())
    }
}
