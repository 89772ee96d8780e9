//! Writing an image's entries into a real directory. Restores, transfers and copies without FUSE all write through
//! this. What is written, and whether it may be, is theirs to decide.

mod copy;

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use pgthaw_catalog::{Entry, EntryKind, parallel};
use pgthaw_storage::{Durability, durable};

pub use self::copy::CopyOptions;
use crate::{IoContext, Monitor, Result};

/// Syncing waits on the disk, not on the processor.
const SYNC_THREADS: usize = 16;

/// Removes a file, a link or a whole directory, if there is one. Links are not followed.
pub(crate) fn remove(path: &Path) -> Result<()> {
    let removed = path
        .symlink_metadata()
        .and_then(|found| if found.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) });
    removed.unless_gone("remove", path).map(drop)
}

/// Makes a real directory, in place of anything else that has its name.
pub(crate) fn make_directory(path: &Path, mode: u32) -> Result<()> {
    if !path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
        remove(path)?;
        DirBuilder::new().mode(0o700).create(path).doing("create", path)?;
    }
    fs::set_permissions(path, Permissions::from_mode(mode | 0o700)).doing("set the mode of", path)
}

/// One thread's way to write files. It keeps the last one open, since the next write is usually to the same.
#[derive(Default)]
pub(crate) struct OpenFile(Option<(PathBuf, File)>);

impl OpenFile {
    /// Creates the file if it is missing. Until [`DirectoryWriter::finish`], only its owner can read it.
    pub(crate) fn open(&mut self, path: &Path) -> Result<&File> {
        let open = match self.0.take() {
            Some(open) if open.0 == path => open,
            _ => {
                let mut options = File::options();
                options.read(true).write(true).create(true).mode(0o600).custom_flags(nix::libc::O_NOFOLLOW);
                (path.to_owned(), options.open(path).doing("create", path)?)
            }
        };
        Ok(&self.0.insert(open).1)
    }

    pub(crate) fn write(&mut self, path: &Path, offset: u64, bytes: &[u8]) -> Result<()> {
        self.open(path)?.write_all_at(bytes, offset).doing("write", path)
    }

    pub(crate) fn set_len(&mut self, path: &Path, len: u64) -> Result<()> {
        self.open(path)?.set_len(len).doing("write", path)
    }
}

pub struct DirectoryWriter<'a> {
    pub root: &'a Path,
    pub durability: Durability,
    pub monitor: &'a Monitor,
}

impl DirectoryWriter<'_> {
    fn path_of(&self, entry: &Entry) -> PathBuf {
        self.root.join(entry.as_path())
    }

    /// Makes a directory or a link. A file comes into being when it is written.
    pub fn create(&self, entry: &Entry) -> Result<()> {
        let path = self.path_of(entry);
        match entry.kind {
            EntryKind::Directory => make_directory(&path, entry.mode),
            EntryKind::Link => symlink(OsStr::from_bytes(&entry.link), &path).doing("create", &path),
            EntryKind::File => Ok(()),
        }
    }

    /// Gives files their modes, and makes them and the directories durable.
    pub(crate) fn finish<'e>(&self, entries: impl Iterator<Item = &'e Entry> + Send) -> Result<()> {
        parallel::each(SYNC_THREADS, entries.filter(|entry| entry.kind != EntryKind::Link), |entry| {
            let path = self.path_of(entry);
            let file = File::open(&path).doing("open", &path)?;
            if entry.kind == EntryKind::File
                && file.metadata().doing("read", &path)?.permissions().mode() & 0o7777 != entry.mode
            {
                file.set_permissions(Permissions::from_mode(entry.mode)).doing("set the mode of", &path)?;
            }
            match (self.durability, entry.kind) {
                (Durability::Unsynced, _) => Ok(()),
                (_, EntryKind::File) => file.sync_all().doing("sync", &path),
                _ => durable::sync_directory(&path).doing("sync", &path),
            }
        })
    }
}
