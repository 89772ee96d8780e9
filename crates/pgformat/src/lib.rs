//! PostgreSQL's own formats, in PostgreSQL's words, for versions 15 to 19. Nothing here does I/O. Only `text`,
//! for the files that people type, is pgthaw's own.
//!
//! Only little-endian clusters with the default 8 KiB data and WAL pages are understood; others are
//! refused when `pg_control` is parsed.

pub mod access;
pub mod conf;
mod control;
pub mod database;
mod label;
mod lsn;
pub mod page;
pub mod paths;
pub mod text;
mod timeline;
mod version;
pub mod wal;

pub use control::{Checkpoint, ControlFile, RecoveryLimits};
pub use label::BackupLabel;
pub use lsn::Lsn;
pub use timeline::{TimelineHistory, TimelineId};
pub use version::Major;

/// The size of a data page and of a WAL page.
pub const PAGE_SIZE: usize = 8192;

/// The 64-bit transaction id whose lower half is `xid`, given any id of about the same time. A cluster's live
/// ids lie within 2^31 of each other.
pub fn xid_near(known: u64, xid: u32) -> u64 {
    let distance = xid.wrapping_sub(known as u32) as i32;
    known.checked_add_signed(distance.into()).unwrap_or(xid.into())
}

/// Why some bytes or text are not what PostgreSQL would have written.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("pg_control fails its checksum")]
    ControlChecksum,
    #[error("{0}")]
    Unsupported(String),
    #[error("{0}")]
    Malformed(String),
}

/// Reads fixed-size little-endian fields; `None` when the bytes end too soon.
pub(crate) trait Fields {
    fn array<const N: usize>(&self, at: usize) -> Option<[u8; N]>;

    fn u16_at(&self, at: usize) -> Option<u16> {
        self.array(at).map(u16::from_le_bytes)
    }

    fn u32_at(&self, at: usize) -> Option<u32> {
        self.array(at).map(u32::from_le_bytes)
    }

    fn u64_at(&self, at: usize) -> Option<u64> {
        self.array(at).map(u64::from_le_bytes)
    }
}

impl Fields for [u8] {
    fn array<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.get(at..)?.first_chunk().copied()
    }
}
