//! The file that changed pages go to when memory is full.
//!
//! Merely reading a freshly loaded table makes PostgreSQL set hint bits on every page. Such a page is
//! stored as its compressed difference from the backup's page, at about a fiftieth of its size.

mod extents;
mod slots;

use std::cell::RefCell;

use parking_lot::Mutex;
use pgthaw_pgformat::PAGE_SIZE;
use pgthaw_pgformat::page::Page;
use zstd::zstd_safe::{CCtx, DCtx};

use self::extents::{Extents, GRAIN};
pub(crate) use self::slots::{Slot, Slots};
use crate::disk::DiskFile;
use crate::{Ino, Result};

// The encodings of a packed page.
const RAW: u8 = 0;
const LZ4: u8 = 1;
const DIFFERENCE: u8 = 2;
const HEADER_LEN: usize = 5;

/// Disk space is given back in aligned pieces of this size.
const HOLE: u64 = 256 << 10;

thread_local! {
    static ZSTD: RefCell<(CCtx<'static>, DCtx<'static>)> = RefCell::new((CCtx::create(), DCtx::create()));
}

pub(crate) fn xor_into(target: &mut [u8], other: &[u8]) {
    for (byte, other) in target.iter_mut().zip(other) {
        *byte ^= other;
    }
}

/// The CRC covers whose page it is, so a page read from the wrong place fails.
fn checksum(ino: Ino, page: u32, packed: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&ino.0.to_le_bytes());
    crc.update(&page.to_le_bytes());
    crc.update(&packed[4..]);
    crc.finalize().to_le_bytes()
}

/// Returns the length written to `out`; `None` if the pages differ too much for that to pay.
fn compress_difference(page: &Page, original: &Page, out: &mut [u8]) -> Option<usize> {
    let mut difference = *page;
    xor_into(&mut difference, original);
    let changed = difference.iter().map(|byte| u16::from(*byte != 0)).sum::<u16>();
    if usize::from(changed) >= PAGE_SIZE / 4 {
        return None;
    }
    ZSTD.with_borrow_mut(|(zstd, _)| zstd.compress(out, &difference, 1).ok())
}

/// What unpacking a page has given.
#[derive(PartialEq, Eq)]
pub(crate) enum Loaded {
    Page,
    /// It is still to be combined with the backup's page.
    Difference,
}

/// A page as the spill file and the log hold it: a CRC-32, a byte for the encoding, and the data.
pub(crate) struct PackedPage(Vec<u8>);

impl PackedPage {
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn from_log(bytes: &[u8]) -> Option<Self> {
        let is_possible = (HEADER_LEN..=HEADER_LEN + PAGE_SIZE).contains(&bytes.len());
        if is_possible { Some(Self(bytes.to_vec())) } else { None }
    }

    /// `original` is the backup's page at the same place, if there is one.
    pub(crate) fn new(ino: Ino, number: u32, page: &Page, original: Option<&Page>) -> Self {
        let mut packed = vec![0; HEADER_LEN + lz4_flex::block::get_maximum_output_size(PAGE_SIZE)];
        let data = &mut packed[HEADER_LEN..];
        let compressed = match original.and_then(|original| compress_difference(page, original, data)) {
            Some(len) => Some((DIFFERENCE, len)),
            None => lz4_flex::block::compress_into(page, data).ok().map(|len| (LZ4, len)),
        };
        let (encoding, len) = compressed.filter(|(_, len)| *len < PAGE_SIZE).unwrap_or_else(|| {
            data[..PAGE_SIZE].copy_from_slice(page);
            (RAW, PAGE_SIZE)
        });
        packed.truncate(HEADER_LEN + len);
        packed[4] = encoding;
        let crc = checksum(ino, number, &packed);
        packed[..4].copy_from_slice(&crc);
        Self(packed)
    }
}

pub(crate) struct Spill {
    pub(crate) file: DiskFile,
    extents: Mutex<Extents>,
}

impl Spill {
    pub(crate) fn new(file: DiskFile) -> Self {
        Self { file, extents: Mutex::default() }
    }

    /// Marks the places that a log says are in use, before any is allocated, and gives back the rest.
    pub(crate) fn reserve(&self, mut slots: Vec<Slot>) -> Result<()> {
        slots.sort_unstable_by_key(|slot| slot.extent());
        let mut extents = self.extents.lock();
        for (offset, len) in slots.into_iter().filter_map(Slot::extent) {
            let gap = extents.reserve(offset, len as u64);
            self.release(gap.ok_or_else(|| self.file.damaged(format!("two pages claim offset {offset}")))?);
        }
        self.release(extents.end..self.file.len().next_multiple_of(HOLE));
        Ok(())
    }

    /// Gives back the disk space of the whole pieces in a free range.
    fn release(&self, free: std::ops::Range<u64>) {
        let start = free.start.next_multiple_of(HOLE);
        let end = free.end / HOLE * HOLE;
        if start < end {
            self.file.punch(start, end - start);
        }
    }

    /// Stores all the pages or none. Neighbours are written in one call.
    pub(crate) fn store(&self, pages: &[PackedPage]) -> Result<Vec<Slot>> {
        let offsets: Vec<u64> = {
            let mut extents = self.extents.lock();
            pages.iter().map(|packed| extents.allocate(packed.0.len() as u64)).collect()
        };
        let slots = offsets.iter().zip(pages).map(|(offset, packed)| Slot::new(*offset, packed.0.len()));
        let mut run = Vec::new();
        for (index, packed) in pages.iter().enumerate() {
            let start = offsets[index] - run.len() as u64;
            run.extend_from_slice(&packed.0);
            run.resize(run.len().next_multiple_of(GRAIN as usize), 0);
            if offsets.get(index + 1) == Some(&(start + run.len() as u64)) {
                continue;
            }
            if let Err(error) = self.file.write_at(start, &run) {
                self.free(slots);
                return Err(error);
            }
            run.clear();
        }
        Ok(slots.collect())
    }

    pub(crate) fn load(&self, ino: Ino, number: u32, slot: Slot, page: &mut Page) -> Result<Loaded> {
        let Some((offset, len)) = slot.extent() else {
            page.fill(0);
            return Ok(Loaded::Page);
        };
        let mut packed = vec![0; len.max(HEADER_LEN)];
        self.file.read_at(offset, &mut packed)?;
        let data = &packed[HEADER_LEN..];
        let decoded = match packed[4] {
            _ if packed[..4] != checksum(ino, number, &packed) => None,
            RAW if data.len() == PAGE_SIZE => {
                page.copy_from_slice(data);
                Some(PAGE_SIZE)
            }
            LZ4 => lz4_flex::block::decompress_into(data, page).ok(),
            DIFFERENCE => ZSTD.with_borrow_mut(|(_, zstd)| zstd.decompress(&mut page[..], data).ok()),
            _ => None,
        };
        if decoded != Some(PAGE_SIZE) {
            return Err(self.file.damaged(format!("the page at offset {offset} is damaged")));
        }
        Ok(if packed[4] == DIFFERENCE { Loaded::Difference } else { Loaded::Page })
    }

    pub(crate) fn free(&self, slots: impl IntoIterator<Item = Slot>) {
        for (offset, len) in slots.into_iter().filter_map(Slot::extent) {
            let mut extents = self.extents.lock();
            let mut free = extents.free(offset, len as u64);
            if free.start == extents.end {
                free.end = u64::MAX;
            }
            // Only the pieces that this extent touches can have become empty.
            let touched = offset / HOLE * HOLE..(offset + len as u64).next_multiple_of(HOLE);
            self.release(free.start.max(touched.start)..free.end.min(touched.end));
        }
    }
}
