//! Validating an application's backups, and recording each verdict in its metadata.

use pgthaw_catalog::{self as catalog, BackupId, Depth, Outline, Status};

use super::{ApplicationBackups, Registration};
use crate::Result;
use crate::validate::lineage::{Examiner, Validation, Verdict};

struct Reader<'a> {
    backups: &'a ApplicationBackups,
    /// Nearest first. Without `with_parents`, only the backup itself.
    lineage: &'a [Registration],
    with_parents: bool,
    depth: Depth,
    /// Of the backups that have been read, the last one first.
    outlines: Vec<Outline>,
    damage: Option<catalog::Error>,
}

impl Reader<'_> {
    fn read(&mut self, id: &BackupId) -> catalog::Result<()> {
        let stored_bytes =
            self.lineage.iter().find(|backup| backup.id == *id).map_or(0, |backup| backup.stored_bytes);
        self.outlines.insert(0, self.backups.outline(id, stored_bytes, self.depth)?);
        if self.with_parents || self.outlines[0].info().parent_state.is_none() {
            self.backups.check_hashes(&self.outlines)?;
        }
        Ok(())
    }
}

impl Examiner for Reader<'_> {
    fn examine(&mut self, id: &BackupId) -> Result<Verdict> {
        match self.read(id) {
            Ok(()) => Ok(Verdict::Valid),
            Err(damage @ catalog::Error::Damaged { .. }) => {
                self.damage = Some(damage);
                Ok(Verdict::Corrupt)
            }
            Err(error) => Err(error.into()),
        }
    }

    fn record(&mut self, id: &BackupId, verdict: Verdict) -> Result<()> {
        // An unfinished backup stays so, and an orphan is still one if its ancestors have not been read.
        let status = self.lineage[0].status;
        if verdict == Verdict::Valid
            && !self.with_parents
            && (status == Status::Orphan || !status.is_committed())
        {
            return Ok(());
        }
        self.backups.application.set_status(id, verdict.status())
    }

    fn descendants(&self, id: &BackupId) -> Vec<BackupId> {
        self.lineage.iter().map(|backup| backup.id.clone()).take_while(|other| other != id).collect()
    }
}

impl ApplicationBackups {
    pub fn validate(&self, id: Option<BackupId>, depth: Depth, with_parents: bool) -> Result<()> {
        let id = self.named_or_newest(id)?;
        let lineage = if with_parents {
            self.lineage(&id, Status::is_committed)?
        } else {
            vec![self.registration(&id)?]
        };
        let reader = Reader {
            backups: self,
            lineage: &lineage,
            with_parents,
            depth,
            outlines: Vec::new(),
            damage: None,
        };
        let mut validation = Validation::new(reader);
        validation.validate(&Vec::from_iter(lineage.iter().map(|backup| &backup.id)))?;
        validation.examiner.damage.map_or(Ok(()), |damage| Err(damage.into()))
    }
}
