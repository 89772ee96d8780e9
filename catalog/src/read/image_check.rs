//! Comparing bytes that came out of a chain, or lie on a disk, with what the backup read from the source.

use std::ops::Range;

use pgthaw_pgformat::PAGE_SIZE;

use crate::format::PageHash;
use crate::{Chain, FileId, Result};

/// The hash of each page of one file.
pub struct PageHashes(Vec<PageHash>);

impl Chain {
    pub fn page_hashes(&self, file: FileId) -> Result<PageHashes> {
        self.hashes(file).map(PageHashes)
    }
}

/// A file's pieces may be added in any order, from any thread.
pub struct ImageCheck<'a> {
    chain: &'a Chain,
    digests: Vec<parking_lot::Mutex<u128>>,
}

impl<'a> ImageCheck<'a> {
    pub fn new(chain: &'a Chain) -> Self {
        Self { chain, digests: chain.entries().iter().map(|_| Default::default()).collect() }
    }

    /// `bytes` begin at a page boundary, and end at one or at the file's end.
    pub fn add(&self, file: FileId, offset: u64, bytes: &[u8]) {
        let pages = ((offset / PAGE_SIZE as u64) as u32..).zip(bytes.chunks(PAGE_SIZE));
        let sum = pages.fold(0, |sum, (number, page)| PageHash::of(page).add_to(sum, number));
        let mut digest = self.digests[file.0 as usize].lock();
        *digest = digest.wrapping_add(sum);
    }

    /// Adds those pages of `bytes` that are as in the backup, and returns the ranges of the others.
    pub fn add_matching(
        &self,
        file: FileId,
        offset: u64,
        bytes: &[u8],
        expected: &PageHashes,
    ) -> Vec<Range<usize>> {
        let (first, mut sum, mut differing) =
            ((offset / PAGE_SIZE as u64) as u32, 0, Vec::<Range<usize>>::new());
        for (number, page) in (first..).zip(bytes.chunks(PAGE_SIZE)) {
            let (hash, start) = (PageHash::of(page), (number - first) as usize * PAGE_SIZE);
            match differing.last_mut() {
                _ if expected.0.get(number as usize) == Some(&hash) => sum = hash.add_to(sum, number),
                Some(last) if last.end == start => last.end += page.len(),
                _ => differing.push(start..start + page.len()),
            }
        }
        let mut digest = self.digests[file.0 as usize].lock();
        *digest = digest.wrapping_add(sum);
        differing
    }

    /// Call once all of the file has been added.
    pub fn confirm(&self, file: FileId) -> Result<()> {
        self.chain.check_digest(file, *self.digests[file.0 as usize].lock())
    }
}
