use std::io;
use std::path::{Path, PathBuf};

use pgthaw_pgformat::page::Fault;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Catalog(#[from] pgthaw_catalog::Error),
    #[error(transparent)]
    Server(#[from] pgthaw_pgclient::Error),
    #[error(transparent)]
    Format(#[from] pgthaw_pgformat::Error),
    #[error("cannot {action} {}: {source}", .path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error(
        "block {block} of {} is corrupt: {fault}\nhint: repair the relation; --skip-block-validation backs it up as it is",
        .path.display()
    )]
    CorruptPage { path: PathBuf, block: u32, fault: Fault },
    /// Something that could be done, but must not be, with what to do instead.
    #[error("{message}\nhint: {hint}")]
    Refused { message: String, hint: String },
    /// The backups and the WAL do not lead to a recovery target.
    #[error("cannot recover to {target}: {why}\nhint: {hint}")]
    Unreachable { target: String, why: String, hint: String },
    #[error("{0}")]
    Failed(String),
    #[error("no backup is chosen while backup {id} cannot be read: {source}")]
    UnreadableBackup { id: pgthaw_catalog::BackupId, source: pgthaw_storage::Error },
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    pub fn refused(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Error::Refused { message: message.into(), hint: hint.into() }
    }

    /// Whether the work has stopped because it was asked to.
    pub(crate) fn is_interruption(&self) -> bool {
        matches!(self, Error::Interrupted | Error::Catalog(pgthaw_catalog::Error::Interrupted))
    }

    /// Whether a store has failed to answer. That says nothing about what it holds, and may pass.
    pub(crate) fn is_store_failure(&self) -> bool {
        matches!(self, Error::Catalog(pgthaw_catalog::Error::Storage(pgthaw_storage::Error::Failed { .. })))
    }
}

impl From<pgthaw_storage::Error> for Error {
    fn from(error: pgthaw_storage::Error) -> Self {
        Error::Catalog(error.into())
    }
}

/// Says what was being done to which file when I/O failed.
pub trait IoContext<T>: Sized {
    fn doing(self, action: &'static str, path: &Path) -> Result<T>;

    /// The same, but a file that does not exist is `None`.
    fn unless_gone(self, action: &'static str, path: &Path) -> Result<Option<T>> {
        match self.doing(action, path) {
            Err(Error::Io { source, .. }) if source.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some),
        }
    }
}

impl<T> IoContext<T> for io::Result<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Io { action, path: path.to_owned(), source })
    }
}
