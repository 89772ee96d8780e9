//! The server's `archive_command` and `restore_command`.

mod get;
mod prefetch;
mod push;
mod standby;

pub use get::{GetOptions, SegmentEdit, SegmentRange, TimelineCut, get, look_for};
pub use push::{PushOptions, push};
pub use standby::{differs_from_archive, failover_within, note_fetched};
