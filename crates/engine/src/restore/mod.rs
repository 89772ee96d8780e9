//! Restoring a backup into an empty directory.
//!
//! `pg_control` is written last, when everything else is durable, so a restore that did not finish can
//! never be started as a server. One that fails removes what it wrote.

mod files;
mod placement;
mod recovery;

use std::path::{Path, PathBuf};

use pgthaw_catalog::{EntryKind, ImageCheck};
use pgthaw_pgformat::paths;
use pgthaw_storage::{Durability, durable};

use self::files::FileSet;
pub use self::placement::Mapping;
use self::placement::Placement;
use crate::recovery::Plan;
use crate::{Error, IoContext, Monitor, Result};

pub struct Options {
    pub pgdata: PathBuf,
    pub tablespaces: Vec<Mapping>,
    pub threads: usize,
    /// Whether to compare each restored file with the hashes taken at backup time. The checksum of every
    /// frame is verified either way.
    pub verify_contents: bool,
    pub durability: Durability,
    /// The words of the command with which the server can fetch from the archive, up to the file's name.
    pub archive_get: Vec<String>,
}

pub fn restore(plan: &Plan, options: &Options, monitor: &Monitor) -> Result<()> {
    let (chain, info) = (&plan.chain, plan.chain.info());
    let mut placement = Placement::plan(plan, &options.pgdata, &options.tablespaces)?;
    tracing::info!("Restoring backup {} into {}", info.id, placement.pgdata.display());
    write(plan, &mut placement, options, monitor).inspect_err(|_| placement.undo())?;
    if chain.find_file(paths::MAIN_CONF.as_bytes()).is_none() {
        tracing::warn!(
            "the backup has no postgresql.conf: the source kept its configuration outside the data directory"
        );
    }
    tracing::info!("Restore of backup {} completed.", info.id);
    Ok(())
}

fn write(plan: &Plan, placement: &mut Placement, options: &Options, monitor: &Monitor) -> Result<()> {
    let chain = &*plan.chain;
    let control = chain.find_file(paths::CONTROL_FILE.as_bytes());
    let control =
        control.ok_or_else(|| Error::Failed(format!("backup {} has no pg_control", chain.info().id)))?;
    let control_mode = chain.entry(control).mode;
    placement.create(if control_mode & 0o040 != 0 { 0o750 } else { 0o700 })?;
    files::create_tree(chain, placement)?;

    let pgdata = placement.pgdata.as_path();
    let files = chain.files().filter(|(file, _)| *file != control).collect();
    let files = FileSet { chain, pgdata, files, durability: options.durability };
    let check = options.verify_contents.then(|| ImageCheck::new(chain));
    files.write(options.threads, check.as_ref(), monitor)?;
    recovery::edit_own_wal(plan, placement)?;
    let directories = chain.entries().iter().filter(|entry| entry.kind == EntryKind::Directory);
    let directories = directories.map(|entry| pgdata.join(entry.as_path()));
    files.finish(directories.chain(placement.outer_directories().map(Path::to_owned)))?;

    recovery::write(plan, placement, &options.archive_get, control_mode, options.durability)?;
    monitor.check()?;
    let (path, bytes) =
        (pgdata.join(paths::CONTROL_FILE), chain.read_file(paths::CONTROL_FILE.as_bytes(), 1 << 20)?);
    durable::write_file(&path, &bytes.unwrap_or_default(), control_mode, options.durability)
        .doing("write", &path)
}
