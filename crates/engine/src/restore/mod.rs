//! Restoring a backup into an empty directory.
//!
//! `pg_control` is written last, when everything else is durable, so a restore that did not finish can
//! never be started as a server. One that fails removes what it wrote.

mod files;
mod placement;

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use pgthaw_catalog::{Chain, EntryKind, ImageCheck};
use pgthaw_pgformat::paths;
use pgthaw_storage::{Durability, durable};

use self::files::FileSet;
pub use self::placement::Mapping;
use self::placement::Placement;
use crate::{Error, IoContext, Monitor, Result};

pub struct Options {
    pub pgdata: PathBuf,
    pub tablespaces: Vec<Mapping>,
    pub threads: usize,
    /// Whether to compare each restored file with the hashes taken at backup time. The checksum of every
    /// frame is verified either way.
    pub verify_contents: bool,
    pub durability: Durability,
}

pub fn restore(chain: &Chain, options: &Options, monitor: &Monitor) -> Result<()> {
    let info = chain.info();
    let mut placement = Placement::plan(info, &options.pgdata, &options.tablespaces)?;
    tracing::info!("Restoring backup {} into {}", info.id, placement.pgdata.display());
    write(chain, &mut placement, options, monitor).inspect_err(|_| placement.undo())?;
    if chain.find_file(paths::MAIN_CONF.as_bytes()).is_none() {
        tracing::warn!(
            "the backup has no postgresql.conf: the source kept its configuration outside the data directory"
        );
    }
    tracing::info!("Restore of backup {} completed.", info.id);
    Ok(())
}

fn write(chain: &Chain, placement: &mut Placement, options: &Options, monitor: &Monitor) -> Result<()> {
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
    confine_moved_tablespaces(chain, placement)?;
    let directories = chain.entries().iter().filter(|entry| entry.kind == EntryKind::Directory);
    let directories = directories.map(|entry| pgdata.join(entry.as_path()));
    files.finish(directories.chain(placement.outer_directories().map(Path::to_owned)))?;

    monitor.check()?;
    let (path, bytes) =
        (pgdata.join(paths::CONTROL_FILE), chain.read_file(paths::CONTROL_FILE.as_bytes(), 1 << 20)?);
    durable::write_file(&path, &bytes.unwrap_or_default(), control_mode, options.durability)
        .doing("write", &path)
}

/// Replaying a `CREATE TABLESPACE` would point its link back at the source's directory. Patched, it keeps
/// the link that the restore has made.
fn confine_moved_tablespaces(chain: &Chain, placement: &Placement) -> Result<()> {
    let info = chain.info();
    let is_moved = |oid| placement.tablespaces.iter().any(|placed| placed.oid == oid && placed.moved);
    for creation in info.tablespaces_created.iter().filter(|creation| is_moved(creation.tablespace.oid)) {
        for (segment, offset, byte) in creation.confine.edits(info.timeline, info.cluster.segment_size) {
            let path = placement.pgdata.join(paths::WAL_DIRECTORY).join(segment.to_string());
            let file = std::fs::File::options().write(true).open(&path);
            file.and_then(|file| file.write_all_at(&[byte], offset)).doing("write", &path)?;
        }
    }
    Ok(())
}
