//! Comparing bytes that came out of an image, or lie on a disk, with what the backup read from the source.

use std::ops::Range;

use parking_lot::Mutex;
use pgthaw_pgformat::PAGE_SIZE;

use crate::format::digest::PageHash;
use crate::{Digest, FileId, Image, Result};

/// The hash of each page of one file. A page that has none here matches nothing.
#[derive(Default)]
pub struct PageHashes(pub(crate) Vec<PageHash>);

/// A file's pieces may be added in any order, from any thread.
pub struct ImageCheck<'a> {
    image: &'a dyn Image,
    digests: Vec<Mutex<Digest>>,
}

impl<'a> ImageCheck<'a> {
    pub fn new(image: &'a dyn Image) -> Self {
        Self { image, digests: image.entries().iter().map(|_| Mutex::default()).collect() }
    }

    /// `bytes` begin at a page boundary, and end at one or at the file's end.
    pub fn add(&self, file: FileId, offset: u64, bytes: &[u8]) {
        let digest = Digest::of_pages((offset / PAGE_SIZE as u64) as u32.., bytes);
        *self.digests[file.0 as usize].lock() += digest;
    }

    /// Adds those pages of `bytes` that are as in the backup, and returns the ranges of the others.
    pub fn add_matching(
        &self,
        file: FileId,
        offset: u64,
        bytes: &[u8],
        expected: &PageHashes,
    ) -> Vec<Range<usize>> {
        let first = (offset / PAGE_SIZE as u64) as u32;
        let mut matching = Digest::default();
        let mut differing: Vec<Range<usize>> = Vec::new();
        for (number, page) in (first..).zip(bytes.chunks(PAGE_SIZE)) {
            let hash = PageHash::of(page);
            if expected.0.get(number as usize) == Some(&hash) {
                matching.add(number, hash);
                continue;
            }
            let start = (number - first) as usize * PAGE_SIZE;
            match differing.last_mut() {
                Some(last) if last.end == start => last.end += page.len(),
                _ => differing.push(start..start + page.len()),
            }
        }
        *self.digests[file.0 as usize].lock() += matching;
        differing
    }

    /// Call once all of the file has been added.
    pub fn confirm(&self, file: FileId) -> Result<()> {
        self.image.check_digest(file, *self.digests[file.0 as usize].lock())
    }
}
