//! The stored structures, one to a file, as `docs/format.md` specifies them. Nothing here trusts a stored
//! length or count: each is checked against the bytes that are there, or against a limit below.

pub mod document;
pub(crate) mod frame;
pub(crate) mod header;
pub(crate) mod map;
pub(crate) mod record;
pub(crate) mod summary;
pub(crate) mod table;
pub(crate) mod wire;

use pgthaw_pgformat::PAGE_SIZE;

pub(crate) const PAGES_PER_FRAME: usize = 8;
pub(crate) const MAX_PATH_LEN: usize = 4096;
/// 128 GiB in one file. PostgreSQL's own files end at 1 GiB.
pub(crate) const MAX_FILE_PAGES: u32 = 1 << 24;
/// For one record, before and after compression.
pub(crate) const MAX_RECORD_LEN: usize = 512 << 20;
/// Entries of a file table, or frames of one file.
pub(crate) const MAX_LIST_LEN: usize = 1 << 24;
pub(crate) const MAX_PARTS: usize = u16::MAX as usize;

/// The first 128 bits of the BLAKE3 hash of a page's bytes; zero for a page of zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PageHash(pub(crate) [u8; 16]);

impl PageHash {
    pub(crate) const ZERO: PageHash = PageHash([0; 16]);

    pub(crate) fn of(page: &[u8]) -> Self {
        if pgthaw_pgformat::page::is_zero(page) {
            return Self::ZERO;
        }
        Self(std::array::from_fn({
            let hash = blake3::hash(page);
            move |index| hash.as_bytes()[index]
        }))
    }

    /// Adds this page to a file's digest. A sum can be built by many threads in any order.
    pub(crate) fn add_to(self, digest: u128, page: u32) -> u128 {
        digest.wrapping_add(u128::from_le_bytes(self.0).wrapping_mul(2 * u128::from(page) + 1))
    }
}

/// How many pages a file has, counting a partial last one.
pub(crate) fn page_count(len: u64) -> u32 {
    len.div_ceil(PAGE_SIZE as u64) as u32
}
