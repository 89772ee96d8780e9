//! The file table: every file, directory and link in a backup's image. What is absent was deleted.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use pgthaw_pgformat::{PAGE_SIZE, paths};

use super::digest::Digest;
use super::wire::{Cursor, Put};
use super::{MAX_FILE_PAGES, MAX_PATH_LEN, page_count};
use crate::error::{Flaw, Parsed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryKind {
    File = 0,
    Directory = 1,
    Link = 2,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Relative to the data directory, and sure to stay below it.
    pub path: Vec<u8>,
    pub kind: EntryKind,
    /// Permission bits only.
    pub mode: u32,
    /// Seconds since 1970.
    pub modified: u64,
    pub len: u64,
    /// A link's target. On a file or directory: the link through which the source reached it, if any.
    pub link: Vec<u8>,
    /// Of all the file's pages, inherited ones included.
    pub(crate) digest: Digest,
}

impl Entry {
    pub fn new(path: impl Into<Vec<u8>>, kind: EntryKind, mode: u32) -> Self {
        Self {
            path: path.into(),
            kind,
            mode: mode & 0o777,
            modified: 0,
            len: 0,
            link: Vec::new(),
            digest: Digest(0),
        }
    }

    /// Whether it belongs to an external directory, and so not to the cluster.
    pub fn is_external(&self) -> bool {
        self.as_path().starts_with(crate::EXTERNAL_ROOT)
    }

    /// Whether a file has exactly the bytes that the backup read.
    pub fn matches(&self, mut file: impl Read) -> io::Result<bool> {
        let mut found = Digest::default();
        let mut len = 0;
        let mut pages = Vec::new();
        while (&mut file).take(32 * PAGE_SIZE as u64).read_to_end(&mut pages)? > 0 {
            found += Digest::of_pages(page_count(len).., &pages);
            len += pages.len() as u64;
            pages.clear();
        }
        Ok(found == self.digest && len == self.len)
    }

    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }
}

pub(crate) fn encode(entries: &[Entry]) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_number(entries.len() as u64);
    for entry in entries {
        out.put_counted(&entry.path);
        out.push(entry.kind as u8);
        out.put_number(entry.mode);
        out.put_number(entry.modified);
        out.put_counted(&entry.link);
        if entry.kind == EntryKind::File {
            out.put_number(entry.len);
            out.extend(entry.digest.0.to_le_bytes());
        }
    }
    out
}

pub(crate) fn decode(bytes: &[u8]) -> Parsed<Vec<Entry>> {
    let mut cursor = Cursor(bytes);
    let entries = cursor.list(|cursor| {
        let path = cursor.counted()?;
        let kind = [EntryKind::File, EntryKind::Directory, EntryKind::Link].get(usize::from(cursor.byte()?));
        let mut entry = Entry::new(path, *kind.ok_or("an entry has an unknown kind")?, cursor.number()?);
        entry.modified = cursor.number()?;
        entry.link = cursor.counted()?.to_vec();
        if entry.kind == EntryKind::File {
            entry.len = cursor.number()?;
            entry.digest = Digest(u128::from_le_bytes(cursor.array()?));
        }
        Ok(entry)
    })?;
    cursor.end()?;
    check(&entries).map(|()| entries)
}

pub(crate) fn position(entries: &[Entry], path: &[u8]) -> Option<usize> {
    entries.binary_search_by(|entry| entry.path[..].cmp(path)).ok()
}

/// Makes sure that the entries form a tree, so that creating them in order never writes through a link
/// or outside the destination.
pub(crate) fn check(entries: &[Entry]) -> Parsed<()> {
    if !entries.is_sorted_by(|a, b| a.path < b.path) {
        return Err("its paths repeat or are out of order".into());
    }
    if entries.len() > super::MAX_LIST_LEN {
        return Err(Flaw::Damaged(format!("it has more than {} entries", super::MAX_LIST_LEN)));
    }
    let mut known_directory: &[u8] = b"";
    for entry in entries {
        let (directory, _) = paths::split(&entry.path);
        let has_parent = directory.is_empty()
            || directory == known_directory
            || position(entries, directory).is_some_and(|at| entries[at].kind == EntryKind::Directory);
        let fits = entry.path.len().max(entry.link.len()) <= MAX_PATH_LEN
            && entry.len <= u64::from(MAX_FILE_PAGES) * PAGE_SIZE as u64;
        if !paths::is_confined(&entry.path) || !has_parent || !fits {
            return Err(Flaw::Damaged(format!("the entry {:?} is not allowed", entry.as_path())));
        }
        known_directory = directory;
    }
    Ok(())
}
