//! Writing a backup file, from many threads, strictly front to back.
//!
//! Callers hand over every page of every file, or vouch that it is unchanged. The writer alone decides
//! what to store, by comparing hashes with the parent's image, and refuses to finish a file of which a page is
//! unaccounted for.

mod changed;
mod packer;
mod parts;
mod rebuild;
mod transcribe;

use std::sync::Arc;

use parking_lot::Mutex;
use pgthaw_pgformat::paths;
use pgthaw_storage::{Durability, IfExists, Store};

pub use self::packer::Packer;
use self::parts::Parts;
use crate::codec::Encoder;
use crate::error::Flaw;
use crate::format::digest::PageHash;
use crate::format::frame::PageList;
use crate::format::header::Header;
use crate::format::map::{self, FileMap, IndexEntry};
use crate::format::record::{Batch, Kind, Location};
use crate::format::summary::{self, Summary};
use crate::format::{PAGES_PER_FRAME, document, page_count, table};
use crate::{BackupInfo, Chain, Compression, Digest, Entry, Error, Image, Result, Sizes, ids};

/// Records are gathered up to this size before they are written.
const BATCH_LEN: usize = 1 << 20;

#[derive(Clone, Copy, Debug, Default)]
pub struct WriterOptions {
    /// How many parts to write side by side; at least one.
    pub parts: usize,
    /// How many of them may be written to at once; by default all.
    pub writers: Option<usize>,
    pub durability: Durability,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileRole {
    Data,
    /// Counted apart from data, and never compared with the parent.
    Wal,
}

impl FileRole {
    /// The role that an entry of an existing backup has.
    fn of(entry: &Entry) -> Self {
        if entry.as_path().starts_with(paths::WAL_DIRECTORY) { Self::Wal } else { Self::Data }
    }
}

/// A file on its way into the backup. Several packers may each add a different range of it.
pub struct FileWriter {
    entry: Entry,
    role: FileRole,
    parent_hashes: Vec<PageHash>,
    parent_len: u64,
    progress: Mutex<FileProgress>,
}

impl FileWriter {
    /// The length of the parent's file at the same path; 0 if there is none.
    pub fn parent_len(&self) -> u64 {
        self.parent_len
    }
}

#[derive(Default)]
struct FileProgress {
    len: u64,
    pages_seen: u64,
    digest: Digest,
    raw_bytes: u64,
    frames: Vec<(PageList, Location, [PageHash; PAGES_PER_FRAME])>,
    zeros: Vec<(std::ops::Range<u32>, Location)>,
}

/// What is known of finished files. Maps and hashes wait in batches, so that each kind is stored together.
struct Tables {
    entries: Vec<Entry>,
    unfinished_files: usize,
    index: Vec<IndexEntry>,
    /// How many entries of `index` have their maps and hashes written.
    placed: usize,
    maps: Batch,
    hashes: Batch,
    encoder: Encoder,
    sizes: Sizes,
    stored_wal_bytes: u64,
}

impl Tables {
    fn flush(&mut self, parts: &Parts) -> Result<()> {
        let locations = parts.append(&mut self.hashes)?.into_iter().zip(parts.append(&mut self.maps)?);
        for (entry, (hashes, map)) in self.index[self.placed..].iter_mut().zip(locations) {
            entry.hashes = hashes;
            entry.map = map;
        }
        self.placed = self.index.len();
        Ok(())
    }
}

pub struct BackupWriter {
    parts: Parts,
    compression: Compression,
    parent: Option<Arc<Chain>>,
    tables: Mutex<Tables>,
}

impl BackupWriter {
    /// `parent` must be the image that `info.parent_state` names.
    pub fn create(
        store: Arc<dyn Store>,
        key: &str,
        info: &BackupInfo,
        parent: Option<Arc<Chain>>,
        options: WriterOptions,
    ) -> Result<Self> {
        if parent.as_ref().map(|parent| parent.info().state) != info.parent_state {
            return Err(Error::missing_parent(info));
        }
        let object_id = ids::random_bytes()?;
        let header = Header { part: 0, object_id, state: info.state, parent_state: info.parent_state };
        let tables = Tables {
            entries: Vec::new(),
            unfinished_files: 0,
            index: Vec::new(),
            placed: 0,
            maps: Batch::default(),
            hashes: Batch::default(),
            encoder: Encoder::new(Compression::FAST),
            sizes: Sizes::default(),
            stored_wal_bytes: 0,
        };
        let parts = Parts::new(store, key, header, options)?;
        Ok(Self { parts, compression: info.compression, parent, tables: Mutex::new(tables) })
    }

    /// Lists a directory or a link.
    pub fn add_entry(&self, entry: Entry) {
        self.tables.lock().entries.push(entry);
    }

    /// Begins a file. Its length will be that of the bytes added; it is finished when the last holder
    /// has passed it to [`Packer::release`].
    pub fn begin_file(&self, entry: Entry, role: FileRole) -> Result<Arc<FileWriter>> {
        let in_parent =
            self.parent.as_ref().and_then(|parent| Some((parent, parent.find_file(&entry.path)?)));
        let (parent_hashes, parent_len) = match in_parent {
            Some((parent, file)) if role == FileRole::Data => (parent.hashes(file)?, parent.entry(file).len),
            _ => (Vec::new(), 0),
        };
        self.tables.lock().unfinished_files += 1;
        Ok(Arc::new(FileWriter { entry, role, parent_hashes, parent_len, progress: Mutex::default() }))
    }

    /// Leaves out a file that vanished before any of it was added.
    pub fn abandon(&self, file: Arc<FileWriter>) -> Result<()> {
        if Arc::into_inner(file).is_none_or(|file| file.progress.lock().pages_seen > 0) {
            return Err(Error::Invalid("a file was abandoned halfway".into()));
        }
        self.tables.lock().unfinished_files -= 1;
        Ok(())
    }

    pub fn packer(&self) -> Packer<'_> {
        Packer::new(self)
    }

    fn release(&self, file: Arc<FileWriter>) -> Result<()> {
        let Some(FileWriter { mut entry, role, parent_hashes, progress, .. }) = Arc::into_inner(file) else {
            return Ok(());
        };
        let mut done = progress.into_inner();
        let pages = page_count(done.len);
        if done.pages_seen != u64::from(pages) {
            return Err(Error::Invalid(format!("not every page of {:?} was read once", entry.as_path())));
        }
        entry.len = done.len;
        entry.digest = done.digest;
        done.frames.sort_unstable_by_key(|(pages, ..)| pages[0]);
        done.zeros.sort_unstable_by_key(|(pages, _)| pages.start);
        let map = FileMap {
            inheritable: pages.min(parent_hashes.len() as u32),
            frames: done.frames.iter().map(|(pages, location, _)| (*pages, *location)).collect(),
            zeros: done.zeros,
        };

        let tables = &mut *self.tables.lock();
        if !map.frames.is_empty() || !map.zeros.is_empty() {
            tables.index.push(IndexEntry { path: entry.path.clone().into(), ..IndexEntry::default() });
            tables.maps.push_packed(Kind::Map, &mut tables.encoder, &map.encode())?;
            tables.hashes.push(Kind::Hashes, |out| {
                for (pages, _, hashes) in &done.frames {
                    out.extend(hashes[..pages.len()].iter().flat_map(|hash| hash.0));
                }
            })?;
        }
        match role {
            FileRole::Data => {
                tables.sizes.pgdata_bytes += entry.len;
                tables.sizes.uncompressed_bytes += done.raw_bytes;
            }
            FileRole::Wal => {
                tables.stored_wal_bytes += map.frames.iter().map(|(_, at)| u64::from(at.len)).sum::<u64>();
            }
        }
        tables.entries.push(entry);
        tables.unfinished_files -= 1;
        if tables.maps.len() + tables.hashes.len() >= 4 * BATCH_LEN {
            tables.flush(&self.parts)?;
        }
        Ok(())
    }

    /// Writes the tables and the summary, and publishes the file. Fills in the sizes of data in `info`.
    pub fn finish(self, info: &mut BackupInfo) -> Result<()> {
        self.finish_as(info, None, IfExists::Fail)
    }

    /// The same for a copy, which is published only if it has exactly the original's entries and digests.
    pub fn finish_as(
        self,
        info: &mut BackupInfo,
        original: Option<&[Entry]>,
        if_exists: IfExists,
    ) -> Result<()> {
        let mut tables = self.tables.into_inner();
        if tables.unfinished_files > 0 {
            return Err(Error::Invalid(format!("{} files were left unfinished", tables.unfinished_files)));
        }
        tables.flush(&self.parts)?;
        tables.entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        tables.index.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        table::check(&tables.entries).map_err(|flaw| flaw.of("the list of files to back up"))?;

        if let Some(original) = original.filter(|original| **original != tables.entries) {
            let differing = original.iter().zip(&tables.entries).find(|(old, new)| old != new);
            let what =
                differing.map_or("its list of files".into(), |(old, _)| old.path.escape_ascii().to_string());
            return Err(
                Flaw::Damaged(format!("{what} is not as it was backed up")).of(format!("backup {}", info.id))
            );
        }

        let mut batch = Batch::default();
        batch.push_packed(Kind::Files, &mut tables.encoder, &table::encode(&tables.entries))?;
        batch.push_packed(Kind::Index, &mut tables.encoder, &map::encode_index(&tables.index))?;
        let placed = self.parts.append(&mut batch)?;

        let (mut first, others) = self.parts.into_parts();
        let other_parts: Vec<u64> = others.iter().map(|part| part.len).collect();
        info.sizes.data_bytes = first.len + other_parts.iter().sum::<u64>() - tables.stored_wal_bytes;
        info.sizes.pgdata_bytes = tables.sizes.pgdata_bytes;
        info.sizes.uncompressed_bytes = tables.sizes.uncompressed_bytes;
        let summary = Summary { info: info.clone(), other_parts, files: placed[0], index: placed[1] };
        let json = document::to_json(&summary)?;
        batch.push(Kind::Summary, |out| out.extend(json))?;
        let summary = first.append(&mut batch)?[0];
        batch.push(Kind::Trailer, |out| summary::put_trailer(out, summary))?;
        first.append(&mut batch)?;
        others.into_iter().try_for_each(|part| part.publish(IfExists::Fail))?;
        first.publish(if_exists)
    }
}
