//! What pgthaw does, one module to a verb.

pub mod application;
pub mod archive;
pub mod backup;
pub mod check;
pub mod datadir;
pub mod derived;
pub mod directory;
mod error;
mod history;
pub mod location;
pub mod maintain;
mod merge;
mod monitor;
pub mod recovery;
pub mod restore;
pub mod roll;
pub mod select;
pub mod server_config;
pub mod snapshot;
pub mod transfer;
mod unfinished;
pub mod validate;

pub use error::{Error, IoContext, Result};
pub use monitor::{Monitor, Progress, ProgressLines, human_size};
