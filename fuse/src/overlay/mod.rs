//! Pages written since the mount, laid over the backup's.
//!
//! A page is read from the first place that has it: memory, the spill file, or the backup. Memory has a
//! budget; when it is used up, a clock hand goes round the files and spills the pages that have not
//! been written since it last passed.

mod durable;
mod file;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use pgthaw_catalog::Image;
use pgthaw_pgformat::PAGE_SIZE;

pub use self::file::Content;
pub(crate) use self::file::{Backing, OverlayFile};
use crate::disk::DiskFile;
use crate::persist::{Journal, Op};
use crate::read_ahead::ReadAhead;
use crate::spill::{Slot, Spill};
use crate::{Ino, Options, Result};

/// What all files share. Locks are taken in this order: `hand`, one file, then `in_memory` or the spill's.
pub(crate) struct Overlay {
    pub(crate) image: Arc<dyn Image>,
    /// Only for a remote backup.
    read_ahead: Option<ReadAhead>,
    pub(crate) spill: Spill,
    /// Only a persistent overlay has one.
    pub(crate) journal: Option<Journal>,
    budget_pages: usize,
    memory_pages: AtomicUsize,
    /// The files that have pages in memory.
    in_memory: Mutex<BTreeMap<Ino, Weak<OverlayFile>>>,
    /// The file and page at which spilling goes on.
    hand: Mutex<(Ino, u32)>,
}

impl Overlay {
    pub(crate) fn new(
        image: Arc<dyn Image>,
        options: &Options,
        file: DiskFile,
        journal: Option<Journal>,
    ) -> Arc<Self> {
        image.allow_cache(options.cache_bytes);
        Arc::new(Self {
            read_ahead: image.is_remote().then(ReadAhead::default),
            image,
            spill: Spill::new(file),
            journal,
            budget_pages: (options.overlay_bytes / PAGE_SIZE as u64) as usize,
            memory_pages: AtomicUsize::new(0),
            in_memory: Mutex::default(),
            hand: Mutex::new((Ino::ROOT, 0)),
        })
    }

    pub(crate) fn note<'a>(&self, ops: impl IntoIterator<Item = Op<'a>>) {
        if let Some(journal) = &self.journal {
            journal.note(ops);
        }
    }

    /// Gives up places in the spill file. Call after noting the change that has made them useless.
    fn retire(&self, slots: impl IntoIterator<Item = Slot>) {
        match &self.journal {
            Some(journal) => journal.retire(slots),
            None => self.spill.free(slots),
        }
    }

    pub(crate) fn files_in_memory(&self) -> impl Iterator<Item = Arc<OverlayFile>> {
        let files: Vec<_> = self.in_memory.lock().values().cloned().collect();
        files.into_iter().filter_map(|file| file.upgrade())
    }

    /// Empties memory of the pages that are in it now.
    pub(crate) fn spill_all(&self) -> Result<()> {
        self.files_in_memory().try_for_each(|file| file.spill_all())
    }

    /// Spills until `pages` more would fit, or memory is empty. No file may be locked by the caller.
    fn make_room(&self, pages: usize) -> Result<()> {
        let is_full = || self.memory_pages.load(Ordering::Relaxed) > self.budget_pages.saturating_sub(pages);
        while is_full() {
            let mut hand = self.hand.lock();
            if !is_full() {
                break;
            }
            let (hand_ino, hand_page) = *hand;
            let next = {
                let files = self.in_memory.lock();
                files.range(hand_ino..).chain(files.iter()).next().map(|(ino, file)| (*ino, file.upgrade()))
            };
            let Some((ino, file)) = next else { break };
            let first = if ino == hand_ino { hand_page } else { 0 };
            *hand = match file.map(|file| file.spill_some(first)).transpose()?.flatten() {
                Some(page) => (ino, page),
                None => (Ino(ino.0 + 1), 0),
            };
        }
        Ok(())
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        (self.memory_pages.load(Ordering::Relaxed) * PAGE_SIZE) as u64
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.spill.file.disk_bytes() + self.journal.as_ref().map_or(0, Journal::disk_bytes)
    }
}
