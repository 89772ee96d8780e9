//! A backup as a running server: a mount, configured so that the copy cannot hurt the original.

mod binaries;
mod config;
mod confine;
mod mount;
mod process;
mod wal;

pub use config::Setting;
pub use mount::{Mount, MountOptions, Place, status, unmount};
pub use pgthaw_fuse::{Owner, Status};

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
    Mount(#[from] pgthaw_fuse::MountError),
}

fn refused(message: impl Into<String>, hint: impl Into<String>) -> Error {
    pgthaw_engine::Error::refused(message, hint).into()
}
