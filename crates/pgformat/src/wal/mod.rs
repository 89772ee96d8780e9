//! The write-ahead log: segment files, their pages, and the records that run across both.

mod decoder;
mod losses;
mod record;
mod segment;
mod synopsis;

pub use decoder::{Break, Decoder, WalIdentity, page_timeline};
pub use losses::{LosingCommit, Losses, LostRows};
pub use record::{BlockRef, Event, Patch, RelationId, WalRecord};
pub use segment::{SegmentName, SegmentSize};
pub use synopsis::{Landmark, Seam, Synopsis, SynopsisBuilder};
