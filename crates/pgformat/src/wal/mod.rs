//! The write-ahead log: segment files, their pages, and the records that run across both.

mod decoder;
mod record;
mod segment;

pub use decoder::{Break, Decoder, WalIdentity, page_timeline};
pub use record::{BlockRef, Event, Patch, RelationId, WalRecord};
pub use segment::{SegmentName, SegmentSize};
