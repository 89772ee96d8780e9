//! Writing a copy's filesystem into a real directory, for machines that cannot mount it.

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, lchown};
use std::path::Path;

use pgthaw_catalog::{Image, parallel};
use pgthaw_engine::directory::{CopyOptions, DirectoryWriter};
use pgthaw_engine::{IoContext, Monitor};
use pgthaw_fuse::Owner;
use pgthaw_storage::Durability;

use crate::Result;

/// Nothing is synced: the directory is as disposable as a mount. It is given to `owner` last, so that no one else can reach
/// into it while root writes there.
pub(crate) fn export(image: &dyn Image, root: &Path, owner: Owner, monitor: &Monitor) -> Result<()> {
    let writer = DirectoryWriter { root, durability: Durability::Unsynced, monitor };
    DirBuilder::new().mode(0o700).create(root).doing("create", root)?;
    for entry in image.entries() {
        writer.create(entry)?;
    }
    let threads = parallel::all_cores();
    let options = CopyOptions { threads, is_sparse: true, ..CopyOptions::default() };
    writer.copy_files(image, image.files().map(|(file, _)| file).collect(), options)?;
    if owner != Owner::current() {
        let innermost_first = image.entries().iter().rev().map(|entry| root.join(entry.as_path()));
        for path in innermost_first.chain([root.to_owned()]) {
            lchown(&path, Some(owner.uid.as_raw()), Some(owner.gid.as_raw())).doing("give away", &path)?;
        }
    }
    Ok(())
}
