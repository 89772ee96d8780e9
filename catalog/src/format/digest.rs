//! The hash of a page, and the digest of a file that is summed up from those of its pages.

use std::ops::AddAssign;

use pgthaw_pgformat::{PAGE_SIZE, page};

/// The first 128 bits of the BLAKE3 hash of a page's bytes; zero for a page of zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PageHash(pub(crate) [u8; 16]);

impl PageHash {
    pub(crate) const ZERO: PageHash = PageHash([0; 16]);

    pub(crate) fn of(page: &[u8]) -> Self {
        if page::is_zero(page) {
            return Self::ZERO;
        }
        let hash = blake3::hash(page);
        Self(std::array::from_fn(|index| hash.as_bytes()[index]))
    }
}

/// A sum of page hashes, each weighted by its page's number. Many threads can build it, in any order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(pub(crate) u128);

impl Digest {
    pub(crate) fn add(&mut self, number: u32, hash: PageHash) {
        *self += Self(u128::from_le_bytes(hash.0).wrapping_mul(2 * u128::from(number) + 1));
    }

    pub(crate) fn of_hashes(
        numbers: impl IntoIterator<Item = u32>,
        hashes: impl IntoIterator<Item = PageHash>,
    ) -> Self {
        let mut digest = Self::default();
        for (number, hash) in numbers.into_iter().zip(hashes) {
            digest.add(number, hash);
        }
        digest
    }

    /// `bytes` are the pages with these numbers, one after the other.
    pub(crate) fn of_pages(numbers: impl IntoIterator<Item = u32>, bytes: &[u8]) -> Self {
        Self::of_hashes(numbers, bytes.chunks(PAGE_SIZE).map(PageHash::of))
    }
}

impl AddAssign for Digest {
    fn add_assign(&mut self, other: Self) {
        self.0 = self.0.wrapping_add(other.0);
    }
}
