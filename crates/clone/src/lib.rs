//! A backup as a running server: a mount, configured so that the copy cannot hurt the original.

mod binaries;
pub mod clones;
mod config;
mod confine;
mod databases;
mod drill;
mod endpoint;
mod export;
mod host;
mod image;
mod mount;
mod postmaster;
mod process;
mod progress;
mod seal;
mod server;
mod stopped;
mod wal;
mod workspace;

pub use binaries::Installation;
pub use config::{ConfigMode, Setting, Task};
pub use drill::{Checked, Remarks, drill};
pub use endpoint::{Endpoint, Listen};
pub use image::{ImageOptions, Origin};
pub use mount::{Mount, Place, check_mountable, share_one_heap, status, unmount};
pub use pgthaw_fuse::Owner;
pub use progress::ReplayWatch;
pub use seal::Isolation;
pub use server::{PrivateServer, ServerOptions, replay};
pub use workspace::temporary_directory;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Engine(#[from] pgthaw_engine::Error),
    #[error(transparent)]
    Catalog(#[from] pgthaw_catalog::Error),
    #[error(transparent)]
    Filesystem(#[from] pgthaw_fuse::Error),
    #[error(transparent)]
    Server(#[from] pgthaw_pgclient::Error),
    #[error(transparent)]
    Mount(#[from] pgthaw_fuse::MountError),
}

fn refused(message: impl Into<String>, hint: impl Into<String>) -> Error {
    pgthaw_engine::Error::refused(message, hint).into()
}

/// Names for a message, of which there may be thousands.
fn some_of(names: &[String]) -> String {
    const SHOWN: usize = 20;
    match names.split_at_checked(SHOWN) {
        Some((first, rest)) if !rest.is_empty() => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
