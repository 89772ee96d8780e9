//! The server's `archive_command` and `restore_command`.

mod get;
mod prefetch;
mod push;

pub use get::{GetOptions, SegmentEdit, SegmentRange, get};
pub use push::{PushOptions, push};
