//! One file: the backup's bytes, if it came from the backup, under the pages written since.
//!
//! Truncation lowers `backup_len`, so a file that grows again reads zeros, not old rows. For the same
//! reason, whatever a changed page holds beyond the file's length is zeros.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::SystemTime;

use nix::errno::Errno;
use parking_lot::{Mutex, RwLock};
use pgthaw_catalog::FileId;
use pgthaw_pgformat::PAGE_SIZE;
use pgthaw_pgformat::page::{Page, is_zero};

use super::Overlay;
use crate::spill::{Loaded, PackedPage, Slot, Slots, xor_into};
use crate::{Error, Ino, Result};

pub(super) const PAGE: u64 = PAGE_SIZE as u64;
/// 16 TiB, which keeps page numbers in 32 bits.
pub(super) const MAX_LEN: u64 = PAGE << 31;
/// How many pages the clock hand passes in one step.
const SPILL_STEP: usize = 32;

pub(super) struct MemoryPage {
    bytes: Box<Page>,
    /// Written again since it came into memory, or since the hand last passed.
    hot: bool,
    /// These very bytes are in a persistent overlay's notes or log.
    pub(super) is_noted: bool,
}

#[derive(Default)]
pub(super) struct Pages {
    pub(super) len: u64,
    /// How many of the backup's bytes still show through.
    pub(super) backup_len: u64,
    pub(super) memory: BTreeMap<u32, MemoryPage>,
    /// In a persistent overlay, a page in memory keeps its place here until its new bytes are noted.
    pub(super) spilled: Slots,
    /// The lowest page written since the last sync.
    pub(super) unsynced_from: Option<u32>,
}

impl Pages {
    fn mark_unsynced(&mut self, page: u32) {
        self.unsynced_from = Some(self.unsynced_from.map_or(page, |first| first.min(page)));
    }

    /// Gives a page its slot, and returns the one that it had. Zeros need none unless they hide the backup's bytes.
    pub(super) fn place(&mut self, page: u32, slot: Slot) -> Option<Slot> {
        let needs_none = slot == Slot::ZEROS && u64::from(page) * PAGE >= self.backup_len;
        if needs_none { self.spilled.take(page) } else { self.spilled.set(page, slot) }
    }
}

/// Bytes that are not the backup's, but are also fetched only when they are read.
pub trait Content: Send + Sync {
    /// The name by which a persistent overlay asks for these bytes again at the next mount.
    fn key(&self) -> &str;

    /// Fills all of `buffer`, or says why not.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<(), String>;
}

/// What lies under a file's changed pages.
pub(crate) enum Backing {
    Nothing,
    Backup(FileId),
    Supplied(u64, Box<dyn Content>),
}

pub(crate) struct OverlayFile {
    this: Weak<OverlayFile>,
    pub(super) overlay: Arc<Overlay>,
    pub(super) ino: Ino,
    pub(super) backing: Backing,
    pub(super) pages: RwLock<Pages>,
    /// The length again, and the time: `stat` must not wait for a file that is busy.
    pub(super) stat: Mutex<(u64, SystemTime)>,
    /// The bytes read less those written. Replay overwrites pages unread, and a scan that sets hint bits does not.
    read_surplus: AtomicI64,
    /// Why a write has failed that its writer takes to have succeeded.
    lost_write: OnceLock<String>,
}

/// Splits a byte range at page boundaries: each page's number, its part of the page, and of the range.
fn pieces(offset: u64, len: usize) -> impl DoubleEndedIterator<Item = (u32, Range<usize>, Range<usize>)> {
    let end = offset + len as u64;
    let pages = if len == 0 { 0..0 } else { offset / PAGE..end.div_ceil(PAGE) };
    pages.map(move |page| {
        let from = offset.max(page * PAGE);
        let to = end.min((page + 1) * PAGE);
        let relative_to = |base: u64| (from - base) as usize..(to - base) as usize;
        (page as u32, relative_to(page * PAGE), relative_to(offset))
    })
}

/// The parts of a read's buffer that still need the backup, which is read with no lock held.
#[derive(Default)]
struct Outstanding {
    unchanged: Vec<Range<usize>>,
    differences: Vec<Range<usize>>,
}

/// Joins `next` to the last run if they touch, so that both are fetched in one read.
fn add_run(runs: &mut Vec<Range<usize>>, next: Range<usize>) {
    match runs.last_mut() {
        _ if next.is_empty() => {}
        Some(last) if last.end == next.start => last.end = next.end,
        _ => runs.push(next),
    }
}

impl OverlayFile {
    pub(crate) fn new(overlay: &Arc<Overlay>, ino: Ino, backing: Backing, modified: SystemTime) -> Arc<Self> {
        let len = match backing {
            Backing::Nothing => 0,
            Backing::Backup(file) => overlay.image.entry(file).len,
            Backing::Supplied(len, _) => len,
        };
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            overlay: overlay.clone(),
            ino,
            backing,
            pages: RwLock::new(Pages { len, backup_len: len, ..Pages::default() }),
            stat: Mutex::new((len, modified)),
            read_surplus: AtomicI64::new(0),
            lost_write: OnceLock::new(),
        })
    }

    pub(crate) fn len_and_time(&self) -> (u64, SystemTime) {
        *self.stat.lock()
    }

    pub(crate) fn set_modified(&self, time: SystemTime) {
        self.stat.lock().1 = time;
    }

    /// The backup's bytes, whatever has happened to the file since; zeros past their end.
    fn read_backup(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let len = match &self.backing {
            Backing::Nothing => 0,
            Backing::Backup(file) => self.overlay.image.read_at(*file, offset, buffer)?,
            Backing::Supplied(_, content) => {
                content.read_at(offset, buffer).map(|()| buffer.len()).map_err(Error::Supplied)?
            }
        };
        buffer[len..].fill(0);
        Ok(())
    }

    fn read_changes(&self, pages: &Pages, offset: u64, buffer: &mut [u8]) -> Result<Outstanding> {
        let mut outstanding = Outstanding::default();
        let backup_end = pages.backup_len.saturating_sub(offset).min(buffer.len() as u64) as usize;
        for (number, in_page, in_buffer) in pieces(offset, buffer.len()) {
            if let Some(page) = pages.memory.get(&number) {
                buffer[in_buffer].copy_from_slice(&page.bytes[in_page]);
            } else if let Some(slot) = pages.spilled.get(number) {
                let mut page = [0; PAGE_SIZE];
                if self.overlay.spill.load(self.ino, number, slot, &mut page)? == Loaded::Difference {
                    add_run(&mut outstanding.differences, in_buffer.clone());
                }
                buffer[in_buffer].copy_from_slice(&page[in_page]);
            } else {
                let split = backup_end.clamp(in_buffer.start, in_buffer.end);
                add_run(&mut outstanding.unchanged, in_buffer.start..split);
                buffer[split..in_buffer.end].fill(0);
            }
        }
        Ok(outstanding)
    }

    fn read_outstanding(&self, outstanding: Outstanding, offset: u64, buffer: &mut [u8]) -> Result<()> {
        for run in outstanding.unchanged {
            self.read_backup(offset + run.start as u64, &mut buffer[run])?;
        }
        for run in outstanding.differences {
            let mut original = vec![0; run.len()];
            self.read_backup(offset + run.start as u64, &mut original)?;
            xor_into(&mut buffer[run], &original);
        }
        Ok(())
    }

    pub(crate) fn is_supplied(&self) -> bool {
        matches!(self.backing, Backing::Supplied(..))
    }

    pub(crate) fn note_lost_write(&self, cause: &Error) {
        self.lost_write.get_or_init(|| cause.to_string());
    }

    /// Fails if the file has older bytes than someone has been told.
    pub(crate) fn check_whole(&self) -> Result<()> {
        self.lost_write.get().map_or(Ok(()), |cause| Err(Error::LostWrite(cause.clone())))
    }

    pub(crate) fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.check_whole()?;
        let pages = self.pages.read();
        let len = pages.len.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let outstanding = self.read_changes(&pages, offset, &mut buffer[..len])?;
        drop(pages);
        self.read_surplus.fetch_add(len as i64, Ordering::Relaxed);
        if let (Backing::Backup(file), Some(read_ahead)) = (&self.backing, &self.overlay.read_ahead)
            && let Some(ahead) = read_ahead.after(*file, offset..offset + len as u64)
        {
            self.overlay.image.prefetch(*file, ahead);
        }
        self.read_outstanding(outstanding, offset, buffer).map(|()| len)
    }

    /// The backup's file under this one, and the runs of pages that still read as they do there.
    pub(crate) fn unchanged_pages(&self) -> Option<(FileId, Vec<Range<u32>>)> {
        let Backing::Backup(file) = self.backing else { return None };
        let pages = self.pages.read();
        let has_same_end = pages.backup_len == pages.len && pages.len == self.overlay.image.entry(file).len;
        let end = if has_same_end { pages.len.div_ceil(PAGE) } else { pages.backup_len / PAGE } as u32;
        let mut changed: Vec<u32> = pages.spilled.iter().map(|(page, _)| page).collect();
        changed.extend(pages.memory.keys());
        changed.sort_unstable();
        let mut runs = Vec::new();
        let mut start = 0;
        for page in changed.into_iter().filter(|page| *page < end).chain([end]) {
            if start < page {
                runs.push(start..page);
            }
            start = page + 1;
        }
        Some((file, runs))
    }

    fn current_page(&self, pages: &Pages, number: u32) -> Result<Box<Page>> {
        let mut page = Box::new([0; PAGE_SIZE]);
        let offset = u64::from(number) * PAGE;
        let outstanding = self.read_changes(pages, offset, &mut page[..])?;
        self.read_outstanding(outstanding, offset, &mut page[..]).map(|()| page)
    }

    /// Runs a change under the lock, and keeps the overlay's accounts in step with it.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Pages) -> T) -> T {
        let mut pages = self.pages.write();
        let before = pages.memory.len();
        let result = change(&mut pages);
        let after = pages.memory.len();
        self.overlay.memory_pages.fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
        match (before, after) {
            (0, 1..) => drop(self.overlay.in_memory.lock().insert(self.ino, self.this.clone())),
            (1.., 0) => drop(self.overlay.in_memory.lock().remove(&self.ino)),
            _ => {}
        }
        result
    }

    fn put_page(&self, pages: &mut Pages, number: u32, bytes: &Page) {
        if !is_zero(bytes) {
            return self.put_in_memory(pages, number, bytes);
        }
        pages.mark_unsynced(number);
        pages.memory.remove(&number);
        self.overlay.note([self.page_op(number, Slot::ZEROS)]);
        self.overlay.retire(pages.place(number, Slot::ZEROS));
    }

    fn put_in_memory(&self, pages: &mut Pages, number: u32, bytes: &Page) {
        pages.mark_unsynced(number);
        if self.overlay.journal.is_none() {
            self.overlay.retire(pages.spilled.take(number));
        }
        if let Some(page) = pages.memory.get_mut(&number) {
            *page.bytes = *bytes;
            page.hot = true;
            page.is_noted = false;
        } else {
            pages.memory.insert(number, MemoryPage { bytes: Box::new(*bytes), hot: false, is_noted: false });
        }
    }

    fn set_len(&self, pages: &mut Pages, len: u64) {
        pages.len = len;
        *self.stat.lock() = (len, SystemTime::now());
    }

    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let end = offset.checked_add(bytes.len() as u64).filter(|end| *end <= MAX_LEN).ok_or(Errno::EFBIG)?;
        if bytes.is_empty() {
            return Ok(());
        }
        self.read_surplus.fetch_sub(bytes.len() as i64, Ordering::Relaxed);
        self.overlay.make_room(pieces(offset, bytes.len()).count())?;
        self.change(|pages| {
            // Partial pages are completed first: only that can fail.
            let mut completed = Vec::new();
            for (number, in_page, in_bytes) in pieces(offset, bytes.len()) {
                if in_page.len() < PAGE_SIZE {
                    let mut page = self.current_page(pages, number)?;
                    page[in_page].copy_from_slice(&bytes[in_bytes]);
                    completed.push((number, page));
                }
            }
            for (number, _, in_bytes) in pieces(offset, bytes.len()) {
                if let Ok(whole) = bytes[in_bytes].try_into() {
                    self.put_page(pages, number, whole);
                }
            }
            for (number, page) in &completed {
                self.put_page(pages, *number, page);
            }
            self.set_len(pages, pages.len.max(end));
            Ok::<(), Error>(())
        })?;
        // A write larger than the whole budget has overdrawn it. If that cannot be mended now, the next
        // write reports why.
        let _ = self.overlay.make_room(0);
        Ok(())
    }

    pub(crate) fn resize(&self, new_len: impl FnOnce(u64) -> u64) -> Result<()> {
        self.change(|pages| {
            let len = Some(new_len(pages.len)).filter(|len| *len <= MAX_LEN).ok_or(Errno::EFBIG)?;
            let shrinks = len < pages.len;
            let last = (len / PAGE) as u32;
            let kept = (len % PAGE) as usize;
            let cuts_changed_page = shrinks
                && kept > 0
                && (pages.memory.contains_key(&last) || pages.spilled.get(last).is_some());
            if cuts_changed_page {
                let mut page = self.current_page(pages, last)?;
                page[kept..].fill(0);
                // Not `put_page`, which would note a page of zeros at once, apart from the new length.
                self.put_in_memory(pages, last, &page);
            }
            pages.backup_len = pages.backup_len.min(len);
            self.set_len(pages, len);
            if self.overlay.journal.is_some() {
                // The new length must not become durable over a page that still has bytes beyond it.
                let cut_pages: &[u32] = if cuts_changed_page { &[last] } else { &[] };
                self.note_inline(pages, cut_pages);
            }
            if shrinks {
                self.drop_pages_from(pages, len.div_ceil(PAGE) as u32);
            }
            Ok(())
        })
    }

    fn drop_pages_from(&self, pages: &mut Pages, first: u32) {
        pages.memory.split_off(&first);
        self.overlay.retire(pages.spilled.take_from(first));
    }

    /// `None` if the page is not in memory.
    pub(super) fn pack(&self, pages: &Pages, number: u32) -> Option<PackedPage> {
        let page = pages.memory.get(&number)?;
        let offset = u64::from(number) * PAGE;
        let mut original = [0; PAGE_SIZE];
        // A page is stored whole if its original cannot be read, or only across a network: other writers are
        // waiting for this one. So are the pages of a file that is written more than it is read. They are scattered, and
        // each would cost the decoding of a frame, both now and when it is read.
        let has_original = offset < pages.backup_len
            && self.read_surplus.load(Ordering::Relaxed) >= 0
            && matches!(self.backing, Backing::Backup(file) if self.overlay.image.is_at_hand(file, offset..offset + PAGE))
            && self.read_backup(offset, &mut original).is_ok();
        Some(PackedPage::new(self.ino, number, &page.bytes, has_original.then_some(&original)))
    }

    /// Moves pages from memory to the spill file.
    pub(super) fn spill(&self, pages: &mut Pages, numbers: &[u32]) -> Result<()> {
        let (numbers, packed): (Vec<u32>, Vec<PackedPage>) =
            numbers.iter().filter_map(|number| Some((number, self.pack(pages, *number)?))).unzip();
        let placed: Vec<(u32, Slot)> = numbers.into_iter().zip(self.overlay.spill.store(&packed)?).collect();
        let moves = placed.iter().map(|(number, slot)| self.page_op(*number, *slot));
        self.overlay.note(moves.chain([self.len_op(pages)]));
        for (number, slot) in placed {
            pages.memory.remove(&number);
            self.overlay.retire(pages.spilled.set(number, slot));
        }
        Ok(())
    }

    /// One step of the clock hand from page `first`. Returns where to go on, or `None` at the file's end.
    pub(super) fn spill_some(&self, first: u32) -> Result<Option<u32>> {
        self.change(|pages| {
            let mut cold = Vec::new();
            let mut next = None;
            for (number, page) in pages.memory.range_mut(first..).take(SPILL_STEP) {
                next = Some(number + 1);
                if !page.hot {
                    cold.push(*number);
                }
                page.hot = false;
            }
            if cold.is_empty() { Ok(next) } else { self.spill(pages, &cold).map(|()| next) }
        })
    }

    pub(super) fn spill_all(&self) -> Result<()> {
        let numbers: Vec<u32> = self.pages.read().memory.keys().copied().collect();
        numbers.chunks(SPILL_STEP).try_for_each(|numbers| self.change(|pages| self.spill(pages, numbers)))
    }
}

impl Drop for OverlayFile {
    fn drop(&mut self) {
        self.change(|pages| self.drop_pages_from(pages, 0));
    }
}
