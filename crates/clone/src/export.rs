//! Writing a copy's filesystem into a real directory, for machines that cannot mount it.

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, lchown};
use std::path::Path;

use pgthaw_catalog::{self as catalog, Entry, EntryKind, FileId, Image, ImageInfo, parallel};
use pgthaw_engine::directory::{CopyOptions, DirectoryWriter};
use pgthaw_engine::{IoContext, Monitor};
use pgthaw_fuse::{Filesystem, Ino, Kind, Owner};
use pgthaw_storage::Durability;

use crate::Result;

/// A fresh filesystem, to which nobody writes any more, as an image. It has no links.
pub(crate) struct Frozen {
    fs: Filesystem,
    info: ImageInfo,
    entries: Vec<Entry>,
    /// One for each entry.
    inodes: Vec<Ino>,
}

impl Frozen {
    pub(crate) fn new(fs: Filesystem, info: ImageInfo) -> Result<Self> {
        let mut found = Vec::new();
        let mut pending = vec![(Ino::ROOT, Vec::new())];
        while let Some((directory, prefix)) = pending.pop() {
            // The first two names are "." and "..".
            fs.list(directory, 2, |_, name, ino, kind| {
                let path = [&prefix, name].concat();
                if kind == Kind::Directory {
                    pending.push((ino, [&path, &b"/"[..]].concat()));
                    found.push((Entry::new(path, EntryKind::Directory, 0o700), ino));
                } else {
                    found.push((Entry::new(path, EntryKind::File, 0o600), ino));
                }
                true
            })?;
        }
        for (entry, ino) in &mut found {
            entry.len = fs.attributes(*ino)?.len;
        }
        found.sort_by(|(a, _), (b, _)| a.path.cmp(&b.path));
        let (entries, inodes) = found.into_iter().unzip();
        Ok(Self { fs, info, entries, inodes })
    }

    /// Nothing is synced: the directory is as disposable as a mount. It is given to `owner` last, so that no
    /// one else can reach into it while root writes there.
    pub(crate) fn export(&self, root: &Path, owner: Owner, monitor: &Monitor) -> Result<()> {
        let writer = DirectoryWriter { root, durability: Durability::Unsynced, monitor };
        DirBuilder::new().mode(0o700).create(root).doing("create", root)?;
        for entry in self.entries() {
            writer.create(entry)?;
        }
        let threads = parallel::all_cores();
        let options = CopyOptions { threads, is_sparse: true, ..CopyOptions::default() };
        writer.copy_files(self, self.files().map(|(file, _)| file).collect(), options)?;
        if owner != Owner::current() {
            let innermost_first = self.entries().iter().rev().map(|entry| root.join(entry.as_path()));
            for path in innermost_first.chain([root.to_owned()]) {
                lchown(&path, Some(owner.uid.as_raw()), Some(owner.gid.as_raw()))
                    .doing("give away", &path)?;
            }
        }
        Ok(())
    }
}

impl Image for Frozen {
    fn info(&self) -> &ImageInfo {
        &self.info
    }

    fn entries(&self) -> &[Entry] {
        &self.entries
    }

    fn read_at(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> catalog::Result<usize> {
        self.fs.read(self.inodes[file.0 as usize], offset, buffer).map_err(|error| match error {
            pgthaw_fuse::Error::Backup(error) => error,
            other => catalog::Error::Invalid(other.to_string()),
        })
    }
}
