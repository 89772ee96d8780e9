//! Restoring a backup into a directory.
//!
//! `pg_control` gets its name last, when everything else is durable, so a restore that did not finish can
//! never be started as a server; running it again takes it up. One that fails in an empty directory removes
//! what it wrote, unless it was interrupted or cut off from the catalog.

pub(crate) mod configuration;
pub(crate) mod existing;
mod mapping;
mod owner;
mod partial;
pub(crate) mod placement;
pub(crate) mod sequential;
mod unarchived;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use pgthaw_catalog::{Entry, EntryKind};
use pgthaw_pgformat::paths;
use pgthaw_storage::{Durability, durable};

use self::configuration::Configuration;
pub use self::configuration::{OwnRecovery, Role, WAL_LEASE_MARKER};
use self::existing::Existing;
pub use self::existing::Incremental;
pub use self::mapping::Mapping;
pub use self::partial::{DatabaseName, Databases};
pub use self::placement::Layout;
use self::placement::Placement;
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
    /// Make every check, and write nothing.
    pub dry_run: bool,
}

/// A cluster lets its group read either all of it or nothing.
fn directory_mode(control_file: &Entry) -> u32 {
    if control_file.mode & 0o040 != 0 { 0o750 } else { 0o700 }
}

pub fn restore(plan: &Plan, options: &Options, monitor: &Monitor) -> Result<()> {
    let (image, info) = (&*plan.image, plan.image.info());
    let mut placement = Placement::plan(info, &plan.tablespaces_created, &options.layout)?;
    let excluded = partial::excluded(image, &options.databases)?;
    let existing_cluster =
        if let Some(Existing::Cluster(control)) = &placement.existing { Some(control) } else { None };
    let is_over_a_cluster = placement.existing.as_ref().is_some_and(Existing::is_cluster);
    let is_there =
        |oid: &u32| is_over_a_cluster || placement.pgdata.join(format!("base/{oid}/PG_VERSION")).exists();
    if excluded.iter().any(is_there) && !options.destroy_other_databases {
        return Err(Error::refused(
            "this would destroy the databases in the directory that are not being restored",
            "--destroy-all-other-dbs allows that",
        ));
    }
    if let Some(control) = existing_cluster.filter(|_| options.layout.incremental == Some(Incremental::Lsn)) {
        existing::check_lsn_mode(&placement.pgdata, control, image.lineage().pop().unwrap_or(info))?;
    }
    let is_wanted = |path: &[u8]| {
        let is_skipped = options.layout.skip_external && image.find(path).is_some_and(Entry::is_external);
        !is_skipped && path != paths::CONTROL_FILE.as_bytes() && !partial::is_in(&excluded, path)
    };
    let entries: Vec<&Entry> = image.entries().iter().filter(|entry| is_wanted(&entry.path)).collect();
    placement.check_space(entries.iter().map(|entry| (entry.as_path(), entry.len)))?;

    // Replaying a CREATE TABLESPACE would point its link back at the source's directory. With these edits
    // it keeps the link that the restore has made.
    let is_moved = |oid: u32| {
        placement
            .outlets
            .iter()
            .any(|outlet| outlet.link.ends_with(oid.to_string()) && outlet.location != outlet.original)
    };
    let moved = plan.tablespaces_created.iter().filter(|creation| is_moved(creation.tablespace.oid));
    let edits: Vec<SegmentEdit> = moved.flat_map(|creation| plan.edits(creation)).collect();
    let (role, archive_get) = (&options.role, &options.archive_get);
    let configuration = Configuration {
        plan,
        role,
        pgdata: Some(&placement.pgdata),
        archive_get,
        edits: &edits,
        is_partial: !excluded.is_empty(),
    };
    let (generated, needs_wal_lease) = (configuration.files()?, configuration.needs_wal_lease());
    configuration.warn_of_shared_archive()?;
    let unarchived =
        if options.discard_unarchived_wal { Vec::new() } else { unarchived::find(plan, &placement)? };
    if options.dry_run {
        for found in &unarchived {
            tracing::warn!("{}, and would be set aside", found.describe());
        }
        for reason in &plan.reasons {
            tracing::info!("{reason}");
        }
        tracing::info!("Dry run: backup {} would be restored into {}", info.id, placement.pgdata.display());
        return Ok(());
    }
    if options.validate_first && is_over_a_cluster {
        monitor.task(&format!("Validating {}", info.id), image.stats().stored_bytes, || {
            image.verify(options.threads, &monitor.for_catalog())
        })?;
    }

    for found in &unarchived {
        let place = found.set_aside(&placement.pgdata)?;
        found.warn(&place, &options.archive_get);
        placement.give_to_owner(durable::parent(&place))?;
    }

    tracing::info!("Restoring backup {} into {}", info.id, placement.pgdata.display());
    let mut write = || {
        let control = image
            .find(paths::CONTROL_FILE.as_bytes())
            .ok_or_else(|| Error::Failed(format!("backup {} has no pg_control", info.id)))?;
        let directory_mode = directory_mode(control);
        placement.claim(
            &image.read_file(&control.path, 1 << 20)?.unwrap_or_default(),
            directory_mode,
            options.durability,
        )?;
        let (pgdata, is_incremental) =
            (&*placement.pgdata, placement.existing.is_some() || options.layout.force);
        if is_incremental {
            existing::remove_extras(&placement, &|path| {
                image.find(path).filter(|_| is_wanted(path)).map(|entry| entry.kind)
            })?;
        }
        let writer = DirectoryWriter { root: pgdata, durability: options.durability, monitor };
        placement.create(&writer, entries.iter().copied())?;
        let files = entries
            .iter()
            .filter(|entry| entry.kind == EntryKind::File)
            .filter_map(|entry| image.find_file(&entry.path))
            .collect();
        let (verify, durability) = (options.verify_contents, options.durability);
        let written = writer.copy_files(
            image,
            files,
            CopyOptions { threads: options.threads, is_incremental, verify, is_sparse: false },
        )?;
        if is_incremental {
            tracing::info!("{written} bytes differed, and were written");
        }
        for edit in &edits {
            let path = pgdata.join(paths::WAL_DIRECTORY).join(edit.segment.to_string());
            edit.apply(&path).unless_gone("write", &path)?;
        }
        writer.finish(entries.iter().copied())?;
        for (path, bytes) in &generated {
            let path = pgdata.join(OsStr::from_bytes(path));
            durable::write_file(&path, bytes, directory_mode & 0o640, durability).doing("write", &path)?;
        }
        if let Some(instance) = &plan.instance
            && needs_wal_lease
            && let Err(error) = instance.keep_wal(info.start_lsn, &pgdata.join(WAL_LEASE_MARKER))
        {
            tracing::warn!("nothing keeps the WAL in the archive until the server has fetched it: {error}");
        }
        monitor.check().and_then(|()| placement.complete(durability))
    };
    write().inspect_err(|error| placement.give_up(error, plan.instance.is_some()))?;
    if !excluded.is_empty() {
        tracing::warn!(
            "{} databases were left out, and cannot be connected to; drop them once recovery has ended",
            excluded.len()
        );
    }
    tracing::info!("Restore of backup {} completed.", info.id);
    Ok(())
}
