//! The file that changed pages go to when memory is full.
//!
//! Merely reading a freshly loaded table makes PostgreSQL set hint bits on every page. Such a page is
//! stored as its compressed difference from the backup's page, at about a fiftieth of its size.

use std::cell::RefCell;

use parking_lot::Mutex;
use pgthaw_pgformat::PAGE_SIZE;
use pgthaw_pgformat::page::Page;
use zstd::zstd_safe::{CCtx, DCtx};

use super::disk::DiskFile;
use super::extents::{Extents, GRAIN};
use super::slots::Slot;
use crate::{Ino, Result};

/// A record is a CRC-32, one of these, and the data.
const RAW: u8 = 0;
const LZ4: u8 = 1;
const DIFFERENCE: u8 = 2;
const RECORD_HEADER_LEN: usize = 5;

/// Disk space is given back in aligned pieces of this size.
const HOLE: u64 = 256 << 10;

thread_local! {
    static ZSTD: RefCell<(CCtx<'static>, DCtx<'static>)> = RefCell::new((CCtx::create(), DCtx::create()));
}

pub(super) fn xor_into(target: &mut [u8], other: &[u8]) {
    target.iter_mut().zip(other).for_each(|(byte, other)| *byte ^= other);
}

/// The CRC covers whose page it is, so a record read from the wrong place fails.
fn checksum(ino: Ino, page: u32, record: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&ino.0.to_le_bytes());
    crc.update(&page.to_le_bytes());
    crc.update(&record[4..]);
    crc.finalize().to_le_bytes()
}

/// One page, ready to be written.
pub(crate) struct Record(Vec<u8>);

impl Record {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn from_log(bytes: &[u8]) -> Option<Self> {
        (RECORD_HEADER_LEN..=RECORD_HEADER_LEN + PAGE_SIZE)
            .contains(&bytes.len())
            .then(|| Self(bytes.to_vec()))
    }

    /// `original` is the backup's page at the same place, if there is one.
    pub(super) fn new(ino: Ino, number: u32, page: &Page, original: Option<&Page>) -> Self {
        let mut record = vec![0; RECORD_HEADER_LEN + lz4_flex::block::get_maximum_output_size(PAGE_SIZE)];
        let data = &mut record[RECORD_HEADER_LEN..];
        let as_difference = original.and_then(|original| {
            let mut difference = *page;
            xor_into(&mut difference, original);
            let changed = difference.iter().map(|byte| u16::from(*byte != 0)).sum::<u16>();
            let is_small = usize::from(changed) < PAGE_SIZE / 4;
            is_small.then(|| {
                ZSTD.with_borrow_mut(|(zstd, _)| zstd.compress(&mut data[..], &difference, 1).ok())
            })?
        });
        let compressed = as_difference
            .map(|len| (DIFFERENCE, len))
            .or_else(|| Some((LZ4, lz4_flex::block::compress_into(page, data).ok()?)));
        let (encoding, len) = compressed.filter(|(_, len)| *len < PAGE_SIZE).unwrap_or_else(|| {
            data[..PAGE_SIZE].copy_from_slice(page);
            (RAW, PAGE_SIZE)
        });
        record.truncate(RECORD_HEADER_LEN + len);
        record[4] = encoding;
        let crc = checksum(ino, number, &record);
        record[..4].copy_from_slice(&crc);
        Self(record)
    }
}

pub(crate) struct Spill {
    pub(crate) file: DiskFile,
    extents: Mutex<Extents>,
}

impl Spill {
    pub(super) fn new(file: DiskFile) -> Self {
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
        self.release(extents.end()..self.file.sizes().0.next_multiple_of(HOLE));
        Ok(())
    }

    /// Gives back the disk space of the whole pieces in a free range.
    fn release(&self, free: std::ops::Range<u64>) {
        let (start, end) = (free.start.next_multiple_of(HOLE), free.end / HOLE * HOLE);
        if start < end {
            self.file.punch(start, end - start);
        }
    }

    /// Stores all the records or none. Neighbours are written in one call.
    pub(crate) fn store(&self, records: &[Record]) -> Result<Vec<Slot>> {
        let offsets: Vec<u64> = {
            let mut extents = self.extents.lock();
            records.iter().map(|record| extents.allocate(record.0.len() as u64)).collect()
        };
        let slots = offsets.iter().zip(records).map(|(offset, record)| Slot::new(*offset, record.0.len()));
        let mut run = Vec::new();
        for (index, record) in records.iter().enumerate() {
            let start = offsets[index] - run.len() as u64;
            run.extend_from_slice(&record.0);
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

    /// Fills `page`, and returns whether that is only a difference, still to be combined with the backup's.
    pub(super) fn load(&self, ino: Ino, number: u32, slot: Slot, page: &mut Page) -> Result<bool> {
        let Some((offset, len)) = slot.extent() else {
            page.fill(0);
            return Ok(false);
        };
        let mut record = vec![0; len.max(RECORD_HEADER_LEN)];
        self.file.read_at(offset, &mut record)?;
        let data = &record[RECORD_HEADER_LEN..];
        let decoded = match record[4] {
            _ if record[..4] != checksum(ino, number, &record) => None,
            RAW => <&Page>::try_from(data).ok().map(|data| *page = *data).map(|()| PAGE_SIZE),
            LZ4 => lz4_flex::block::decompress_into(data, page).ok(),
            DIFFERENCE => ZSTD.with_borrow_mut(|(_, zstd)| zstd.decompress(&mut page[..], data).ok()),
            _ => None,
        };
        if decoded != Some(PAGE_SIZE) {
            return Err(self.file.damaged(format!("the page at offset {offset} is damaged")));
        }
        Ok(record[4] == DIFFERENCE)
    }

    pub(crate) fn free(&self, slots: impl IntoIterator<Item = Slot>) {
        for (offset, len) in slots.into_iter().filter_map(Slot::extent) {
            let mut extents = self.extents.lock();
            let mut free = extents.free(offset, len as u64);
            if free.start == extents.end() {
                free.end = u64::MAX;
            }
            // Only the pieces that this extent touches can have become empty.
            self.release(
                free.start.max(offset / HOLE * HOLE)
                    ..free.end.min((offset + len as u64).next_multiple_of(HOLE)),
            );
        }
    }
}
