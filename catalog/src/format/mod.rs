//! The stored structures, one to a file, as `docs/format.md` specifies them. Nothing here trusts a stored
//! length or count: each is checked against the bytes that are there, or against a limit below.

pub(crate) mod digest;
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

/// How many pages a file has, counting a partial last one.
pub(crate) fn page_count(len: u64) -> u32 {
    len.div_ceil(PAGE_SIZE as u64) as u32
}

/// Where a page begins in its file.
pub(crate) fn page_offset(page: u32) -> u64 {
    u64::from(page) * PAGE_SIZE as u64
}
