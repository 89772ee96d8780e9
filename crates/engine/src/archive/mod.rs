//! The server's `archive_command` and `restore_command`.

mod get;
mod own_wal;
mod prefetch;
mod push;
mod standby;

pub use get::{GetOptions, SegmentEdit, SegmentRange, TimelineCut, get, look_for};
pub use own_wal::{differs_from_archive, note_fetched};
pub use push::{PushOptions, push};
pub use standby::failover_within;
