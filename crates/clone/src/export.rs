//! Writing an image into a real directory, for machines that cannot mount it.

use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, lchown};
use std::path::{Path, PathBuf};

use pgthaw_catalog::parallel;
use pgthaw_engine::{IoContext, Monitor};
use pgthaw_fuse::{Filesystem, Ino, Kind, Owner};
use pgthaw_pgformat::page::is_zero;

use crate::Result;

/// Nothing is synced: the directory is as disposable as a mount. It is given to `owner` last, so that no
/// one else can reach into it while root writes there.
pub(crate) fn export(fs: &Filesystem, target: &Path, owner: Owner, monitor: &Monitor) -> Result<()> {
    let (mut pending, mut made, mut files) = (vec![(Ino::ROOT, target.to_owned())], Vec::new(), Vec::new());
    while let Some((directory, path)) = pending.pop() {
        DirBuilder::new().mode(0o700).create(&path).doing("create", &path)?;
        // After "." and "..". A fresh image has no links.
        fs.list(directory, 2, |_, name, ino, kind| {
            if kind == Kind::Directory { &mut pending } else { &mut files }
                .push((ino, path.join(OsStr::from_bytes(name))));
            true
        })?;
        made.push(path);
    }
    parallel::run(parallel::all_cores(), files.iter(), |mut files| {
        let mut buffer = vec![0; 1 << 20];
        files.try_for_each(|(ino, path)| copy(fs, *ino, path, &mut buffer, monitor))
    })?;
    let everything: Vec<&PathBuf> = files.iter().map(|(_, path)| path).chain(made.iter().rev()).collect();
    for path in everything.into_iter().filter(|_| owner != Owner::current()) {
        lchown(path, Some(owner.uid.as_raw()), Some(owner.gid.as_raw())).doing("give away", path)?;
    }
    Ok(())
}

fn copy(fs: &Filesystem, ino: Ino, path: &Path, buffer: &mut [u8], monitor: &Monitor) -> Result<()> {
    let (file, len) = (
        File::options().write(true).create_new(true).mode(0o600).open(path).doing("create", path)?,
        fs.attributes(ino)?.len,
    );
    for offset in (0..len).step_by(buffer.len()) {
        monitor.check()?;
        let read = fs.read(ino, offset, buffer)?;
        if !is_zero(&buffer[..read]) {
            file.write_all_at(&buffer[..read], offset).doing("write", path)?;
        }
    }
    Ok(file.set_len(len).doing("write", path)?)
}
