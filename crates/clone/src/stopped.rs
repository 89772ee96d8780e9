//! The data directory of a copy on which no server runs, as an image.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use pgthaw_catalog::{self as catalog, Entry, EntryKind, FileId, Image, ImageInfo};
use pgthaw_engine::derived::StoppedCopy;
use pgthaw_engine::{Error, IoContext};
use pgthaw_fuse::{Filesystem, Ino, Kind};
use pgthaw_pgformat::paths;

use crate::{Result, confine};

/// A filesystem to which nobody writes any more. It has no links: a tablespace that was made on it is a directory.
pub(crate) struct Frozen {
    fs: Arc<Filesystem>,
    base: Arc<dyn Image>,
    entries: Vec<Entry>,
    /// One for each entry.
    inodes: Vec<Ino>,
}

impl Frozen {
    /// `base` is the image under the filesystem.
    pub(crate) fn new(fs: Arc<Filesystem>, base: Arc<dyn Image>) -> Result<Self> {
        let mut found = Vec::new();
        let mut pending = vec![(Ino::ROOT, Vec::new())];
        while let Some((directory, prefix)) = pending.pop() {
            let mut children = Vec::new();
            // The first two names are "." and "..".
            fs.list(directory, 2, |_, name, ino, kind| {
                children.push((paths::join(&prefix, name), ino, kind));
                true
            })?;
            for (path, ino, kind) in children {
                let (ino, kind) = match (kind, confine::tablespace_location(&path)) {
                    (Kind::File, _) => (ino, EntryKind::File),
                    (Kind::Directory, _) => (ino, EntryKind::Directory),
                    (Kind::Link, Some(location)) => (fs.resolve(location.as_bytes())?, EntryKind::Directory),
                    (Kind::Link, None) => continue,
                };
                if kind == EntryKind::Directory {
                    pending.push((ino, path.clone()));
                }
                let attributes = fs.attributes(ino)?;
                let mut entry = Entry::new(path, kind, if kind == EntryKind::File { 0o600 } else { 0o700 });
                entry.len = if kind == EntryKind::File { attributes.len } else { 0 };
                entry.modified =
                    attributes.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
                found.push((entry, ino));
            }
        }
        found.sort_by(|(a, _), (b, _)| a.path.cmp(&b.path));
        let (entries, inodes) = found.into_iter().unzip();
        Ok(Self { fs, base, entries, inodes })
    }
}

impl Image for Frozen {
    fn info(&self) -> &ImageInfo {
        self.base.info()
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

impl StoppedCopy for Frozen {
    fn unchanged_pages(&self, file: FileId) -> Vec<Range<u32>> {
        match self.fs.unchanged_pages(self.inodes[file.0 as usize]) {
            Some((original, pages)) if self.base.entry(original).path == self.entry(file).path => pages,
            _ => Vec::new(),
        }
    }
}

/// A copy in a real directory, where FUSE was not used. Nothing tells which of its pages have changed.
pub(crate) struct InDirectory {
    root: PathBuf,
    base: Arc<dyn Image>,
    entries: Vec<Entry>,
}

impl InDirectory {
    pub(crate) fn new(root: &Path, base: Arc<dyn Image>) -> Result<Self> {
        let mut entries = Vec::new();
        let mut pending = vec![Entry::new("", EntryKind::Directory, 0o700)];
        while let Some(directory) = pending.pop() {
            let place = root.join(directory.as_path());
            for child in fs::read_dir(&place).doing("list", &place)? {
                let child = child.doing("list", &place)?;
                let path = paths::join(&directory.path, child.file_name().as_bytes());
                let metadata = child.metadata().doing("read", &child.path())?;
                if metadata.is_symlink() && directory.path == paths::TABLESPACES.as_bytes() {
                    let message = "a tablespace was created outside the copy, so it cannot be saved";
                    return Err(Error::refused(
                        message,
                        "with FUSE, such a tablespace stays inside the copy",
                    )
                    .into());
                }
                let kind = match metadata.file_type() {
                    kind if kind.is_dir() => EntryKind::Directory,
                    kind if kind.is_file() => EntryKind::File,
                    _ => continue,
                };
                let mut entry = Entry::new(path, kind, metadata.mode());
                entry.modified = metadata.mtime().max(0) as u64;
                if kind == EntryKind::File {
                    entry.len = metadata.len();
                } else {
                    pending.push(entry.clone());
                }
                entries.push(entry);
            }
        }
        entries.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(Self { root: root.into(), base, entries })
    }
}

impl Image for InDirectory {
    fn info(&self) -> &ImageInfo {
        self.base.info()
    }

    fn entries(&self) -> &[Entry] {
        &self.entries
    }

    fn read_at(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> catalog::Result<usize> {
        let entry = self.entry(file);
        let path = self.root.join(entry.as_path());
        let len = entry.len.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let read = File::open(&path).and_then(|file| file.read_exact_at(&mut buffer[..len], offset));
        read.map_err(|error| pgthaw_storage::Error::io("read", path.display(), error))?;
        Ok(len)
    }
}

impl StoppedCopy for InDirectory {
    fn unchanged_pages(&self, _: FileId) -> Vec<Range<u32>> {
        Vec::new()
    }
}
