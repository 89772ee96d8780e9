//! Restoring a backup into a directory: [`Restore::plan`] makes every check, and only [`Restore::execute`] writes.
//!
//! `pg_control` gets its name last, when everything else is durable, so a restore that did not finish can
//! never be started as a server; running it again takes it up. One that fails in an empty directory removes
//! what it wrote, unless it was interrupted or cut off from the catalog.

pub(crate) mod assembler;
pub(crate) mod configuration;
mod existing;
mod layout;
mod linked;
mod owner;
mod partial;
pub(crate) mod placement;
mod unarchived;

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use pgthaw_catalog::Entry;
use pgthaw_pgformat::paths;
use pgthaw_storage::{Durability, durable};

use self::configuration::{Configuration, Files};
pub use self::configuration::{OwnRecovery, Role, WAL_LEASE_MARKER};
use self::existing::Existing;
pub use self::layout::{Incremental, Layout, Mapping};
pub use self::partial::{DatabaseName, Databases};
use self::placement::{Placement, directory_mode};
use self::unarchived::Unarchived;
use crate::archive::SegmentEdit;
use crate::directory::{CopyOptions, DirectoryWriter};
use crate::recovery::Plan;
use crate::{Error, IoContext, Monitor, Result};

#[derive(Default)]
pub struct Options {
    pub layout: Layout,
    pub role: Role,
    pub databases: Databases,
    /// Consent to an incremental restore's removing the databases that are not restored.
    pub destroy_other_databases: bool,
    /// Consent to its removing WAL that the archive lacks.
    pub discard_unarchived_wal: bool,
    pub threads: usize,
    /// Whether to check the whole backup before an existing directory is changed.
    pub validate_first: bool,
    /// Whether to compare each restored file with the hashes taken at backup time. The checksum of every
    /// frame is verified either way.
    pub verify_contents: bool,
    pub durability: Durability,
    /// The words of the command with which the server can fetch from the archive, up to the file's name.
    pub archive_get: Vec<String>,
}

/// A restore that has passed every check, and has touched nothing yet.
pub struct Restore<'a> {
    recovery: &'a Plan,
    options: &'a Options,
    placement: Placement,
    /// The OIDs of the databases that are left out.
    excluded: HashSet<u32>,
    /// What is taken from the image, sorted by path.
    entries: Vec<&'a Entry>,
    edits: Vec<SegmentEdit>,
    generated: Files,
    needs_wal_lease: bool,
    /// WAL in the destination that the archive lacks.
    unarchived: Vec<Unarchived>,
}

impl<'a> Restore<'a> {
    pub fn plan(recovery: &'a Plan, options: &'a Options) -> Result<Self> {
        let image = &*recovery.image;
        let placement = Placement::plan(image.info(), &recovery.tablespaces_created, &options.layout)?;
        let excluded = partial::excluded(image, &options.databases)?;
        if !options.destroy_other_databases {
            refuse_to_destroy(&excluded, &placement)?;
        }
        if options.layout.incremental == Some(Incremental::Lsn)
            && let Some(Existing::Cluster(control)) = &placement.existing
            && let Some(full) = image.lineage().last()
        {
            existing::check_lsn_mode(&placement.pgdata, control, full)?;
        }

        let is_left_out = |entry: &Entry| {
            options.layout.skip_external && entry.is_external()
                || entry.path == paths::CONTROL_FILE.as_bytes()
                || partial::is_in(&excluded, &entry.path)
        };
        let entries: Vec<&Entry> = image.entries().iter().filter(|entry| !is_left_out(entry)).collect();
        placement.check_space(entries.iter().map(|entry| (entry.as_path(), entry.len)))?;

        // Replaying a CREATE TABLESPACE would point its link back at the source's directory. With these edits
        // it keeps the link that the restore has made.
        let moved =
            recovery.tablespaces_created.iter().filter(|creation| placement.moves(&creation.tablespace));
        let edits: Vec<SegmentEdit> = moved.flat_map(|creation| recovery.edits(creation)).collect();
        let configuration = Configuration {
            plan: recovery,
            role: &options.role,
            pgdata: Some(&placement.pgdata),
            archive_get: &options.archive_get,
            edits: &edits,
            is_partial: !excluded.is_empty(),
        };
        let generated = configuration.files()?;
        let needs_wal_lease = configuration.needs_wal_lease();
        configuration.warn_of_shared_archive()?;
        let unarchived = if options.discard_unarchived_wal {
            Vec::new()
        } else {
            unarchived::find(recovery, placement.directories_with_old_wal())?
        };
        Ok(Self {
            recovery,
            options,
            placement,
            excluded,
            entries,
            edits,
            generated,
            needs_wal_lease,
            unarchived,
        })
    }

    /// Logs what would be done, for a dry run.
    pub fn describe(&self) {
        for found in &self.unarchived {
            tracing::warn!("{}, and would be set aside", found.describe());
        }
        for reason in &self.recovery.reasons {
            tracing::info!("{reason}");
        }
        let id = &self.recovery.image.info().id;
        tracing::info!("Dry run: backup {id} would be restored into {}", self.placement.pgdata.display());
    }

    pub fn execute(mut self, monitor: &Monitor) -> Result<()> {
        let image = &*self.recovery.image;
        let id = &image.info().id;
        if self.options.validate_first && self.placement.is_over_a_cluster() {
            monitor.task(&format!("Validating {id}"), image.stats().stored_bytes, || {
                image.verify(self.options.threads, &monitor.for_catalog())
            })?;
        }
        for found in &self.unarchived {
            let place = found.set_aside(&self.placement.pgdata)?;
            found.warn(&place, &self.options.archive_get);
            self.placement.give_to_owner(durable::parent(&place))?;
        }

        tracing::info!("Restoring backup {id} into {}", self.placement.pgdata.display());
        if let Err(error) = self.write(monitor) {
            // A catalog that was out of reach may be back for the next run. Nothing says so of another source.
            let may_go_on =
                error.is_interruption() || error.is_store_failure() && self.recovery.instance.is_some();
            if may_go_on {
                self.placement.leave_unfinished()
            } else {
                self.placement.undo()
            }
            return Err(error);
        }
        if !self.excluded.is_empty() {
            tracing::warn!(
                "{} databases were left out, and cannot be connected to; drop them once recovery has ended",
                self.excluded.len()
            );
        }
        tracing::info!("Restore of backup {id} completed.");
        Ok(())
    }

    fn write(&mut self, monitor: &Monitor) -> Result<()> {
        let image = &*self.recovery.image;
        let durability = self.options.durability;
        let control = image
            .find(paths::CONTROL_FILE.as_bytes())
            .ok_or_else(|| Error::Failed(format!("backup {} has no pg_control", image.info().id)))?;
        let mode = directory_mode(control);
        self.placement.claim(
            &image.read_file(&control.path, 1 << 20)?.unwrap_or_default(),
            mode,
            durability,
        )?;

        let pgdata = &self.placement.pgdata;
        let directory = DirectoryWriter { root: pgdata, durability, monitor };
        self.copy_image(&directory)?;
        for edit in &self.edits {
            let path = pgdata.join(paths::WAL_DIRECTORY).join(edit.segment.to_string());
            edit.apply(&path).unless_gone("write", &path)?;
        }
        directory.finish(self.entries.iter().copied())?;
        for (path, bytes) in &self.generated {
            let path = pgdata.join(OsStr::from_bytes(path));
            durable::write_file(&path, bytes, mode & 0o640, durability).doing("write", &path)?;
        }
        if self.needs_wal_lease
            && let Some(instance) = &self.recovery.instance
            && let Err(error) = instance.keep_wal(image.info().start_lsn, &pgdata.join(WAL_LEASE_MARKER))
        {
            tracing::warn!("nothing keeps the WAL in the archive until the server has fetched it: {error}");
        }
        monitor.check()?;
        self.placement.complete(durability)
    }

    fn copy_image(&self, directory: &DirectoryWriter<'_>) -> Result<()> {
        let image = &*self.recovery.image;
        let is_incremental = self.placement.existing.is_some() || self.options.layout.force;
        if is_incremental {
            self.placement.remove_extras(&self.entries)?;
        }
        self.placement.create(directory, self.entries.iter().copied())?;
        let files = self.entries.iter().filter_map(|entry| image.find_file(&entry.path)).collect();
        let Options { threads, verify_contents: verify, .. } = *self.options;
        let options = CopyOptions { threads, is_incremental, verify, is_sparse: false };
        let written = directory.copy_files(image, files, options)?;
        if is_incremental {
            tracing::info!("{written} bytes differed, and were written");
        }
        Ok(())
    }
}

fn refuse_to_destroy(excluded: &HashSet<u32>, placement: &Placement) -> Result<()> {
    let is_there = |oid: &u32| {
        placement.is_over_a_cluster() || placement.pgdata.join(format!("base/{oid}/PG_VERSION")).exists()
    };
    if excluded.iter().any(is_there) {
        return Err(Error::refused(
            "this would destroy the databases in the directory that are not being restored",
            "--destroy-all-other-dbs allows that",
        ));
    }
    Ok(())
}
