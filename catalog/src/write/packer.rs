//! One thread's share of writing a backup: hashing pages, and packing the changed ones into frames.

use std::ops::Range;
use std::sync::Arc;

use pgthaw_pgformat::PAGE_SIZE;

use super::{BATCH_LEN, BackupWriter, FileRole, FileWriter};
use crate::codec::Encoder;
use crate::format::digest::PageHash;
use crate::format::frame::{self, Frame, PageList};
use crate::format::record::{Batch, Kind};
use crate::format::{MAX_FILE_PAGES, PAGES_PER_FRAME, page_offset};
use crate::{Digest, Entry, Error, Result};

/// What a record in the batch holds.
enum Content {
    Frame(PageList, [PageHash; PAGES_PER_FRAME]),
    Zeros(Range<u32>),
}

/// Pages of one file that are not in a record yet.
#[derive(Default)]
struct Gathered {
    file: Option<Arc<FileWriter>>,
    /// The page after the last one seen.
    next: u32,
    pages: PageList,
    hashes: [PageHash; PAGES_PER_FRAME],
    data: Vec<u8>,
    zeros: Range<u32>,
}

/// Must be given to [`Packer::finish`], or the backup cannot be finished.
pub struct Packer<'a> {
    writer: &'a BackupWriter,
    encoder: Encoder,
    gathered: Gathered,
    batch: Batch,
    contents: Vec<(Arc<FileWriter>, Content)>,
}

impl<'a> Packer<'a> {
    pub(super) fn new(writer: &'a BackupWriter) -> Self {
        let encoder = Encoder::new(writer.compression);
        Self { writer, encoder, gathered: Gathered::default(), batch: Batch::default(), contents: Vec::new() }
    }

    /// Adds a whole file that is already in memory.
    pub fn add_file(&mut self, entry: Entry, role: FileRole, bytes: &[u8]) -> Result<()> {
        let file = self.writer.begin_file(entry, role)?;
        self.add(&file, 0, bytes)?;
        self.release(file)
    }

    /// Adds the bytes that begin at page `first`. They are whole pages, except at the end of the file.
    pub fn add(&mut self, file: &Arc<FileWriter>, first: u32, bytes: &[u8]) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let count = bytes.len().div_ceil(PAGE_SIZE) as u64;
        if u64::from(first) + count > MAX_FILE_PAGES.into() {
            let path = file.entry.as_path();
            return Err(Error::Invalid(format!("{path:?} is larger than the limit of 128 GiB")));
        }
        let continues = self.gathered.file.as_ref().is_some_and(|current| Arc::ptr_eq(current, file));
        if !continues || first < self.gathered.next {
            self.leave_file()?;
            self.gathered.file = Some(file.clone());
        }
        let mut digest = Digest::default();
        let mut raw_bytes = 0;
        for (number, page) in (first..).zip(bytes.chunks(PAGE_SIZE)) {
            let hash = PageHash::of(page);
            digest.add(number, hash);
            if file.parent_hashes.get(number as usize) == Some(&hash) {
                continue;
            }
            if hash == PageHash::ZERO {
                if self.gathered.zeros.end != number {
                    self.emit_zeros(file)?;
                    self.gathered.zeros.start = number;
                }
                self.gathered.zeros.end = number + 1;
                continue;
            }
            raw_bytes += page.len() as u64;
            self.gathered.hashes[self.gathered.pages.len()] = hash;
            self.gathered.pages.push(number);
            self.gathered.data.extend_from_slice(page);
            if self.gathered.pages.is_full() {
                self.emit_frame(file)?;
            }
        }
        self.gathered.next = first + count as u32;
        let mut progress = file.progress.lock();
        progress.len = progress.len.max(page_offset(first) + bytes.len() as u64);
        progress.pages_seen += count;
        progress.digest += digest;
        progress.raw_bytes += raw_bytes;
        Ok(())
    }

    /// Adds a frame of another backup without decoding it. `hashes` are those of all the file's pages.
    pub(super) fn add_frame(
        &mut self,
        file: &Arc<FileWriter>,
        frame: &Frame<'_>,
        hashes: &[PageHash],
    ) -> Result<()> {
        let pages = frame.pages;
        let raw_len = frame.data.raw_len as u64;
        let own =
            std::array::from_fn(|slot| pages.get(slot).map_or(PageHash::ZERO, |page| hashes[*page as usize]));
        let mut progress = file.progress.lock();
        progress.digest += Digest::of_hashes(pages.iter().copied(), own);
        progress.pages_seen += pages.len() as u64;
        progress.raw_bytes += raw_len;
        let skipped = u64::from(pages[pages.len() - 1]) + 1 - pages.len() as u64;
        progress.len = progress.len.max(skipped * PAGE_SIZE as u64 + raw_len);
        drop(progress);
        self.batch.push(Kind::Frame, |out| frame.put_as_is(out))?;
        self.emitted(file, Content::Frame(pages, own))
    }

    /// Vouches that these whole pages are as in the parent, without their having been read.
    pub fn keep(&mut self, file: &FileWriter, pages: Range<u32>) -> Result<()> {
        let end = page_offset(pages.end);
        let hashes = file.parent_hashes.get(pages.start as usize..pages.end as usize);
        let (Some(hashes), true) = (hashes, end <= file.parent_len) else {
            return Err(Error::Invalid(format!("the parent lacks pages of {:?}", file.entry.as_path())));
        };
        let mut progress = file.progress.lock();
        progress.digest += Digest::of_hashes(pages, hashes.iter().copied());
        progress.pages_seen += hashes.len() as u64;
        progress.len = progress.len.max(end);
        Ok(())
    }

    /// Says that the caller will add no more to this file.
    pub fn release(&mut self, file: Arc<FileWriter>) -> Result<()> {
        self.leave_file()?;
        // A waiting record keeps its file open, and with it the parent's hashes, which can be large.
        if file.parent_hashes.len() * size_of::<PageHash>() > BATCH_LEN / 16 {
            self.flush()?;
        }
        self.writer.release(file)
    }

    pub fn finish(mut self) -> Result<()> {
        self.leave_file()?;
        self.flush()
    }

    fn leave_file(&mut self) -> Result<()> {
        let Some(file) = self.gathered.file.take() else { return Ok(()) };
        self.emit_frame(&file)?;
        self.emit_zeros(&file)?;
        self.writer.release(file)
    }

    fn emit_frame(&mut self, file: &Arc<FileWriter>) -> Result<()> {
        let pages = std::mem::take(&mut self.gathered.pages);
        if pages.is_empty() {
            return Ok(());
        }
        let data = &self.gathered.data;
        self.batch
            .push(Kind::Frame, |out| Frame::put(out, &mut self.encoder, &file.entry.path, &pages, data))?;
        self.gathered.data.clear();
        self.emitted(file, Content::Frame(pages, self.gathered.hashes))
    }

    fn emit_zeros(&mut self, file: &Arc<FileWriter>) -> Result<()> {
        let pages = std::mem::take(&mut self.gathered.zeros);
        if pages.is_empty() {
            return Ok(());
        }
        self.batch.push(Kind::Zeros, |out| frame::put_zeros(out, &file.entry.path, &pages))?;
        self.emitted(file, Content::Zeros(pages))
    }

    fn emitted(&mut self, file: &Arc<FileWriter>, content: Content) -> Result<()> {
        const MAX_WAITING_RECORDS: usize = 256;
        self.contents.push((file.clone(), content));
        if self.batch.len() >= BATCH_LEN || self.contents.len() >= MAX_WAITING_RECORDS {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if self.contents.is_empty() {
            return Ok(());
        }
        let locations = self.writer.parts.append(&mut self.batch)?;
        for ((file, content), location) in self.contents.drain(..).zip(locations) {
            match content {
                Content::Frame(pages, hashes) => file.progress.lock().frames.push((pages, location, hashes)),
                Content::Zeros(pages) => file.progress.lock().zeros.push((pages, location)),
            }
            self.writer.release(file)?;
        }
        Ok(())
    }
}
