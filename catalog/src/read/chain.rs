//! A backup and its ancestors as one verified, read-only image of a data directory.
//!
//! The newest backup's file table says what exists and how long it is. Each page comes from the newest
//! backup that stores it. That is worked out once per file, on first use, so a read costs the same at
//! any depth.

use std::sync::Arc;

use moka::sync::Cache;

use super::backup_file::BackupFile;
use super::layout::Layout;
use crate::format::map::IndexEntry;
use crate::format::table;
use crate::{BackupInfo, Entry, EntryKind, Error, Instance, Lease, Result};

/// About 50 GiB of files can be laid out at once; beyond that, layouts are worked out again as needed.
const LAYOUT_CACHE_BYTES: u64 = 48 << 20;
const MAX_DEPTH: usize = u16::MAX as usize;

/// A position in [`Chain::entries`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(pub u32);

/// Says that a backup stores something of a file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Holder {
    file: FileId,
    layer: u16,
    index_entry: u32,
}

pub struct Chain {
    /// Newest first.
    pub(crate) layers: Vec<Arc<BackupFile>>,
    entries: Vec<Entry>,
    holders: Vec<Holder>,
    layouts: Cache<FileId, Arc<Layout>>,
    /// The instance that it was opened from, if any, and its lease there if one could be written.
    pub(crate) instance: Option<Instance>,
    pub(crate) lease: Option<Lease>,
}

impl Chain {
    /// `layers` are a backup and its ancestors down to a FULL, nearest first.
    pub fn new(layers: Vec<Arc<BackupFile>>) -> Result<Self> {
        if !(1..=MAX_DEPTH).contains(&layers.len()) {
            return Err(Error::Invalid(format!("a chain has 1 to {MAX_DEPTH} backups")));
        }
        for (depth, layer) in layers.iter().enumerate() {
            if layer.info().parent_state != layers.get(depth + 1).map(|parent| parent.info().state) {
                return Err(Error::missing_parent(layer.info()));
            }
        }
        let entries = layers[0].entries()?;
        let mut holders = Vec::new();
        for (layer, backup) in (0..).zip(&layers) {
            holders.extend((0..).zip(&backup.index).filter_map(|(index_entry, stored)| {
                Some(Holder {
                    file: FileId(table::position(&entries, &stored.path)? as u32),
                    layer,
                    index_entry,
                })
            }));
        }
        holders.sort_unstable();
        let layouts = Cache::builder()
            .max_capacity(LAYOUT_CACHE_BYTES)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            // Even the largest file's layout must be admitted, or it would be worked out for every read.
            .weigher(|_, layout: &Arc<Layout>| layout.memory().min(LAYOUT_CACHE_BYTES / 2) as u32)
            .build();
        Ok(Self { layers, entries, holders, layouts, instance: None, lease: None })
    }

    /// Fails if its lease has been lost, so that its backups may be gone.
    pub fn confirm_lease(&self) -> Result<()> {
        self.lease.iter().try_for_each(Lease::confirm)
    }

    /// Keeps this image in its catalog, beyond this process, for the overlay in `directory`. The overlay's changes
    /// are worth nothing without it, so only a catalog that is read-only is an excuse.
    pub fn keep_for_overlay(&self, directory: &std::path::Path) -> Result<()> {
        let Some(instance) = &self.instance else { return Ok(()) };
        match instance.keep_for_overlay(self.info().state, directory) {
            Err(Error::Storage(error)) if error.is_read_only() => {
                tracing::warn!(
                    "the catalog is read-only here, so nothing keeps backup {} for this copy",
                    self.info().id
                );
                Ok(())
            }
            Err(error) => Err(Error::Invalid(format!(
                "cannot write the lease that keeps backup {} for this copy: {error}",
                self.info().id
            ))),
            Ok(()) => Ok(()),
        }
    }

    pub fn instance(&self) -> Option<&Instance> {
        self.instance.as_ref()
    }

    /// The newest backup's facts.
    pub fn info(&self) -> &BackupInfo {
        self.layers[0].info()
    }

    /// The backups that make the image, newest first.
    pub fn layers(&self) -> &[Arc<BackupFile>] {
        &self.layers
    }

    /// Sorted by path, so a directory comes before what it holds.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn entry(&self, file: FileId) -> &Entry {
        &self.entries[file.0 as usize]
    }

    pub fn files(&self) -> impl Iterator<Item = (FileId, &Entry)> + Send {
        (0..).map(FileId).zip(&self.entries).filter(|(_, entry)| entry.kind == EntryKind::File)
    }

    /// The length of all its files together.
    pub fn image_len(&self) -> u64 {
        self.files().map(|(_, entry)| entry.len).sum()
    }

    pub fn find(&self, path: &[u8]) -> Option<&Entry> {
        table::position(&self.entries, path).map(|position| &self.entries[position])
    }

    pub fn find_file(&self, path: &[u8]) -> Option<FileId> {
        let position = table::position(&self.entries, path)?;
        (self.entries[position].kind == EntryKind::File).then_some(FileId(position as u32))
    }

    /// The bytes fetched from the store so far.
    pub fn bytes_read(&self) -> u64 {
        self.layers.iter().map(|layer| layer.bytes_read()).sum()
    }

    /// The backups that store something of a file, newest first.
    pub(crate) fn holders(&self, file: FileId) -> impl Iterator<Item = (u16, &BackupFile, &IndexEntry)> {
        let first = self.holders.partition_point(|holder| holder.file < file);
        self.holders[first..].iter().take_while(move |holder| holder.file == file).map(|holder| {
            let backup = &*self.layers[usize::from(holder.layer)];
            (holder.layer, backup, &backup.index[holder.index_entry as usize])
        })
    }

    pub(crate) fn known_layout(&self, file: FileId) -> Option<Arc<Layout>> {
        self.layouts.get(&file)
    }

    pub(crate) fn layout(&self, file: FileId) -> Result<Arc<Layout>> {
        if let Some(layout) = self.known_layout(file) {
            return Ok(layout);
        }
        let layout = Arc::new(Layout::resolve(self, file)?);
        self.layouts.insert(file, layout.clone());
        Ok(layout)
    }
}
