//! The file that changed pages go to when memory is full. It has no name, so it vanishes with the process.
//!
//! Merely reading a freshly loaded table makes PostgreSQL set hint bits on every page. Such a page is
//! stored as its compressed difference from the backup's page, at about a fiftieth of its size.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::{Statvfs, fstatvfs};
use parking_lot::Mutex;
use pgthaw_pgformat::PAGE_SIZE;
use pgthaw_pgformat::page::Page;
use zstd::zstd_safe::{CCtx, DCtx};

use super::extents::{Extents, GRAIN};
use super::slots::Slot;
use crate::{Error, Ino, Result};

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
pub(super) struct Record(Vec<u8>);

impl Record {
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

pub(super) struct Spill {
    file: File,
    directory: PathBuf,
    extents: Mutex<Extents>,
}

fn failed(action: &'static str, directory: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Overlay { action, directory: directory.to_owned(), source }
}

impl Spill {
    pub(super) fn create(directory: &Path) -> Result<Self> {
        let file = tempfile::tempfile_in(directory).map_err(failed("create", directory))?;
        Ok(Self { file, directory: directory.to_owned(), extents: Mutex::default() })
    }

    /// Stores all the records or none. Neighbours are written in one call.
    pub(super) fn store(&self, records: &[Record]) -> Result<Vec<Slot>> {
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
            if let Err(error) = self.file.write_all_at(&run, start) {
                self.free(slots);
                return Err(failed("write to", &self.directory)(error));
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
        self.file.read_exact_at(&mut record, offset).map_err(failed("read", &self.directory))?;
        let data = &record[RECORD_HEADER_LEN..];
        let decoded = match record[4] {
            _ if record[..4] != checksum(ino, number, &record) => None,
            RAW => <&Page>::try_from(data).ok().map(|data| *page = *data).map(|()| PAGE_SIZE),
            LZ4 => lz4_flex::block::decompress_into(data, page).ok(),
            DIFFERENCE => ZSTD.with_borrow_mut(|(_, zstd)| zstd.decompress(&mut page[..], data).ok()),
            _ => None,
        };
        if decoded != Some(PAGE_SIZE) {
            let damage = io::Error::other(format!("the page at offset {offset} is damaged"));
            return Err(failed("read", &self.directory)(damage));
        }
        Ok(record[4] == DIFFERENCE)
    }

    pub(super) fn free(&self, slots: impl IntoIterator<Item = Slot>) {
        for (offset, len) in slots.into_iter().filter_map(Slot::extent) {
            let mut extents = self.extents.lock();
            let mut free = extents.free(offset, len as u64);
            if free.start == extents.end() {
                free.end = u64::MAX;
            }
            // Only the pieces that this extent touches can have become empty.
            let start = free.start.next_multiple_of(HOLE).max(offset / HOLE * HOLE);
            let end = (free.end / HOLE * HOLE).min((offset + len as u64).next_multiple_of(HOLE));
            if start < end {
                // Where holes cannot be made, the space is still reused.
                let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
                let _ = fallocate(&self.file, punch, start as i64, (end - start) as i64);
            }
        }
    }

    pub(super) fn disk_bytes(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.blocks() * 512)
    }

    pub(super) fn space(&self) -> Result<Statvfs> {
        fstatvfs(&self.file).map_err(|errno| failed("measure", &self.directory)(errno.into()))
    }
}
