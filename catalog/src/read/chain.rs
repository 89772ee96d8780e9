//! A backup and its ancestors as one verified, read-only image of a data directory.
//!
//! The newest backup's file table says what exists and how long it is. Each page comes from the newest
//! backup that stores it. That is worked out once per file, on first use, so a read costs the same at
//! any depth.

use std::any::Any;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use moka::sync::Cache;

use super::backup_file::BackupFile;
use super::cache::FrameCache;
use super::layout::Layout;
use crate::error::Flaw;
use crate::format::map::IndexEntry;
use crate::format::table;
use crate::{
    BackupInfo, Depth, Digest, Entry, Error, FileId, Image, ImageInfo, ImageStats, Lease, PageHashes,
    Progress, Result, Scope,
};

/// About 50 GiB of files can be laid out at once; beyond that, layouts are worked out again as needed.
const LAYOUT_CACHE_BYTES: u64 = 48 << 20;
const MAX_DEPTH: usize = u16::MAX as usize;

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
    pub(super) frames: OnceLock<FrameCache>,
    /// Its lease in the instance that it was opened from, if one could be written.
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
            for (index_entry, stored) in (0..).zip(&backup.index) {
                if let Some(position) = table::position(&entries, &stored.path) {
                    holders.push(Holder { file: FileId(position as u32), layer, index_entry });
                }
            }
        }
        holders.sort_unstable();
        let layouts = Cache::builder()
            .max_capacity(LAYOUT_CACHE_BYTES)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            // Even the largest file's layout must be admitted, or it would be worked out for every read.
            .weigher(|_, layout: &Arc<Layout>| layout.memory().min(LAYOUT_CACHE_BYTES / 2) as u32)
            .build();
        Ok(Self { layers, entries, holders, layouts, frames: OnceLock::new(), lease: None })
    }

    /// The chain that an image is, for those who copy its stored bytes as they are.
    pub fn of(image: &dyn Image) -> Option<&Chain> {
        (image as &dyn Any).downcast_ref()
    }

    /// What its newest `count` backups build on; `None` if they include the FULL.
    pub fn below(&self, count: usize) -> Result<Option<Arc<Chain>>> {
        match &self.layers[count..] {
            [] => Ok(None),
            layers => Ok(Some(Arc::new(Chain::new(layers.to_vec())?))),
        }
    }

    /// Fails if its lease has been lost, so that its backups may be gone.
    pub fn confirm_lease(&self) -> Result<()> {
        self.lease.as_ref().map_or(Ok(()), Lease::confirm)
    }

    /// The newest backup's facts.
    pub fn info(&self) -> &BackupInfo {
        self.layers[0].info()
    }

    /// The backups that make the image, newest first.
    pub fn layers(&self) -> &[Arc<BackupFile>] {
        &self.layers
    }

    /// The backups that store something of a file, newest first.
    pub(crate) fn holders(&self, file: FileId) -> impl Iterator<Item = (u16, &BackupFile, &IndexEntry)> {
        let first = self.holders.partition_point(|holder| holder.file < file);
        self.holders[first..].iter().take_while(move |holder| holder.file == file).map(|holder| {
            let backup = &*self.layers[usize::from(holder.layer)];
            (holder.layer, backup, &backup.index[holder.index_entry as usize])
        })
    }

    pub(crate) fn layout(&self, file: FileId) -> Result<Arc<Layout>> {
        if let Some(layout) = self.layouts.get(&file) {
            return Ok(layout);
        }
        let layout = Arc::new(Layout::resolve(self, file)?);
        self.layouts.insert(file, layout.clone());
        Ok(layout)
    }
}

impl Image for Chain {
    fn info(&self) -> &ImageInfo {
        self.layers[0].info()
    }

    fn entries(&self) -> &[Entry] {
        &self.entries
    }

    fn read_at(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.read_frames(file, offset, buffer)
    }

    fn is_remote(&self) -> bool {
        self.layers[0].records.is_remote()
    }

    fn prefetch(&self, file: FileId, bytes: Range<u64>) {
        if self.is_remote()
            && let Ok(layout) = self.layout(file)
        {
            self.prefetch_frames(&self.frames_in(file, &layout, bytes));
        }
    }

    fn is_at_hand(&self, file: FileId, bytes: Range<u64>) -> bool {
        if !self.is_remote() {
            return true;
        }
        // Working out the layout would itself wait for the network.
        let Some(layout) = self.layouts.get(&file) else { return false };
        let mut places = self.frames_in(file, &layout, bytes).into_iter().map(|frame| self.place(frame));
        places.all(|(backup, at)| backup.records.is_at_hand(at))
    }

    fn allow_cache(&self, bytes: u64) {
        self.frames.get_or_init(|| FrameCache::new(bytes));
    }

    fn stats(&self) -> ImageStats {
        ImageStats {
            stored_bytes: self.layers.iter().map(|layer| layer.stored_bytes()).sum(),
            bytes_read: self.layers.iter().map(|layer| layer.bytes_read()).sum(),
            ..self.frames.get().map(FrameCache::stats).unwrap_or_default()
        }
    }

    fn lineage(&self) -> Vec<&ImageInfo> {
        self.layers.iter().map(|layer| &layer.info().image).collect()
    }

    fn verify(&self, threads: usize, progress: Progress<'_>) -> Result<()> {
        self.verify_top(Scope::Whole, Depth::Records, threads, progress)?;
        for depth in 1..self.layers.len() {
            let ancestor = Chain::new(self.layers[depth..].to_vec())?;
            ancestor.verify_top(Scope::AsParent, Depth::Records, threads, progress)?;
        }
        Ok(())
    }

    fn page_hashes(&self, file: FileId) -> Result<PageHashes> {
        self.hashes(file).map(PageHashes)
    }

    fn check_digest(&self, file: FileId, digest: Digest) -> Result<()> {
        let entry = self.entry(file);
        if digest == entry.digest {
            return Ok(());
        }
        let what = format!("its chain does not rebuild {} as it was read", entry.path.escape_ascii());
        Err(self.layers[0].damaged(Flaw::Damaged(what)))
    }
}
