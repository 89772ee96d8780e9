//! One image from three places: a stopped copy, the backup that it ran on, and a few generated files.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use jiff::Timestamp;
use pgthaw_catalog::{self as catalog, Entry, EntryKind, FileId, Image, ImageInfo};
use pgthaw_pgformat::{PAGE_SIZE, paths};

use super::StoppedCopy;

enum Content {
    InCopy(FileId),
    InBase(FileId),
    Generated(Vec<u8>),
}

pub(crate) struct Composite {
    copy: Arc<dyn StoppedCopy>,
    base: Arc<dyn Image>,
    entries: Vec<Entry>,
    /// One for each entry.
    contents: Vec<Content>,
    bytes_read: AtomicU64,
}

fn is_in_wal_directory(path: &[u8]) -> bool {
    path.strip_prefix(paths::WAL_DIRECTORY.as_bytes()).is_some_and(|rest| rest.starts_with(b"/"))
}

/// Whether replay and transactions write at this path.
fn is_data(path: &[u8]) -> bool {
    let is_logical = path.split(|byte| *byte == b'/').next() == Some(b"pg_logical");
    is_logical || paths::is_needed_by_server(path) && !is_in_wal_directory(path)
}

/// Collects entries by path. They get the permissions that the source had, which a copy does not keep.
struct Builder<'a> {
    base: &'a dyn Image,
    found: BTreeMap<Vec<u8>, (Entry, Content)>,
}

impl Builder<'_> {
    fn add(&mut self, mut entry: Entry, content: Content) {
        let usual = if entry.kind == EntryKind::Directory { "base" } else { "PG_VERSION" };
        match self.base.find(&entry.path).filter(|before| before.kind == entry.kind) {
            Some(before) => {
                entry.mode = before.mode;
                entry.link = before.link.clone();
            }
            None => entry.mode = self.base.find(usual.as_bytes()).map_or(entry.mode, |usual| usual.mode),
        }
        // What lies in a directory that is left out goes with it.
        let directory = paths::split(&entry.path).0;
        if directory.is_empty() || self.found.contains_key(directory) {
            self.found.insert(entry.path.clone(), (entry, content));
        }
    }
}

impl Composite {
    /// Has the copy's data and those of its other files that are named in `also`. The `generated` files take the place of
    /// any with the same path. The base's label and WAL are left out.
    pub(crate) fn new(
        copy: Arc<dyn StoppedCopy>,
        base: Arc<dyn Image>,
        also: &[String],
        generated: Vec<(&str, Vec<u8>)>,
    ) -> Self {
        let mut builder = Builder { base: &*base, found: BTreeMap::new() };
        for (file, entry) in (0..).map(FileId).zip(base.entries()) {
            let is_own_wal = is_in_wal_directory(&entry.path) && entry.kind != EntryKind::Directory;
            let is_wanted = !is_data(&entry.path) || entry.path == paths::WAL_DIRECTORY.as_bytes();
            if is_wanted && !is_own_wal && entry.path != paths::BACKUP_LABEL.as_bytes() {
                builder.add(entry.clone(), Content::InBase(file));
            }
        }
        for (file, entry) in (0..).map(FileId).zip(copy.entries()) {
            let is_named = also.iter().any(|path| path.as_bytes() == entry.path);
            if is_named || is_data(&entry.path) && !paths::is_transient(&entry.path) {
                builder.add(entry.clone(), Content::InCopy(file));
            }
        }
        // A copy is given no links.
        for (file, entry) in (0..).map(FileId).zip(base.entries()) {
            if entry.kind == EntryKind::Link
                && is_data(&entry.path)
                && !builder.found.contains_key(&entry.path)
            {
                builder.add(entry.clone(), Content::InBase(file));
            }
        }
        for (path, bytes) in generated {
            let mut entry = Entry::new(path, EntryKind::File, 0o600);
            entry.len = bytes.len() as u64;
            entry.modified = Timestamp::now().as_second() as u64;
            builder.add(entry, Content::Generated(bytes));
        }
        let (entries, contents) = builder.found.into_values().unzip();
        Self { copy, base, entries, contents, bytes_read: AtomicU64::new(0) }
    }

    pub(super) fn base(&self) -> &dyn Image {
        &*self.base
    }

    pub(super) fn bytes_read(&self) -> u64 {
        self.bytes_read.load(Ordering::Relaxed)
    }

    pub(super) fn has_tablespace(&self, oid: u32) -> bool {
        self.find(format!("{}/{oid}", paths::TABLESPACES).as_bytes()).is_some()
    }

    /// As [`StoppedCopy::unchanged_pages`].
    pub(super) fn unchanged_pages(&self, file: FileId) -> Vec<Range<u32>> {
        match &self.contents[file.0 as usize] {
            Content::InCopy(own) => self.copy.unchanged_pages(*own),
            Content::InBase(_) => {
                let all = 0..self.entry(file).len.div_ceil(PAGE_SIZE as u64) as u32;
                vec![all]
            }
            Content::Generated(_) => Vec::new(),
        }
    }
}

impl Image for Composite {
    fn info(&self) -> &ImageInfo {
        self.base.info()
    }

    fn entries(&self) -> &[Entry] {
        &self.entries
    }

    fn read_at(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> catalog::Result<usize> {
        let len = match &self.contents[file.0 as usize] {
            Content::InCopy(own) => self.copy.read_at(*own, offset, buffer)?,
            Content::InBase(own) => self.base.read_at(*own, offset, buffer)?,
            Content::Generated(bytes) => {
                let rest = bytes.get(offset as usize..).unwrap_or_default();
                let len = rest.len().min(buffer.len());
                buffer[..len].copy_from_slice(&rest[..len]);
                len
            }
        };
        self.bytes_read.fetch_add(len as u64, Ordering::Relaxed);
        Ok(len)
    }
}
