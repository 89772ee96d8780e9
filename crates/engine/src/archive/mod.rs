//! The server's `archive_command` and `restore_command`.

mod get;
mod prefetch;
mod push;
mod standby;

pub use get::{GetOptions, SegmentEdit, SegmentRange, get, look_for};
pub use push::{PushOptions, push};
pub use standby::failover_within;
