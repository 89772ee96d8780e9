//! An image of a data directory as a writable filesystem. Reads fall through a copy-on-write overlay to the image,
//! which never changes.
//!
//! [`Filesystem`] holds all the logic and works unmounted. [`Session`] puts it behind a mount point.
//! Nothing here knows about recovery or configuration.

mod adapter;
mod by_path;
mod disk;
mod error;
mod fs;
pub mod mounts;
mod overlay;
mod persist;
mod read_ahead;
mod read_once;
mod session;
mod snapshot;
mod spill;
mod status;
#[cfg(test)]
mod tests;
mod tree;

pub use error::{Error, MountError, Result};
pub use fs::{Filesystem, LinkRedirect, Options};
pub use overlay::Content;
pub use persist::{Header as OverlayHeader, LOG_FILE};
pub use session::{Owner, Session, Writes, check_usable};
pub use status::Status;
pub use tree::{Attributes, Ino, Kind};
