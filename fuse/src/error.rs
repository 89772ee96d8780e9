use std::io;
use std::path::PathBuf;

use nix::errno::Errno;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a filesystem operation failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An ordinary refusal, such as a name that does not exist.
    #[error("{}", .0.desc())]
    Refused(#[from] Errno),
    #[error(transparent)]
    Backup(#[from] pgthaw_catalog::Error),
    #[error("{0}")]
    Supplied(String),
    #[error("a file can no longer be read or synced, since a write that had been acknowledged was lost: {0}")]
    LostWrite(String),
    #[error("cannot {action} the overlay at {}: {source}", .path.display())]
    Overlay { action: &'static str, path: PathBuf, source: io::Error },
    #[error("the overlay in {} is in use by another mount", .0.display())]
    OverlayInUse(PathBuf),
    #[error(
        "the overlay in {} belongs to another backup\nhint: leave out -i to mount its own, or name another --cache-dir",
        .0.display()
    )]
    OtherBackup(PathBuf),
    #[error("the overlay at {} was written by a newer pgthaw", .0.display())]
    OverlayVersion(PathBuf),
}

impl Error {
    pub fn errno(&self) -> Errno {
        let is_full = |kind| matches!(kind, io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
        match self {
            Error::Refused(errno) => *errno,
            Error::Overlay { source, .. } if is_full(source.kind()) => Errno::ENOSPC,
            _ => Errno::EIO,
        }
    }
}

/// Why mounting, unmounting or asking about a mount failed.
#[derive(Debug, thiserror::Error)]
pub enum MountError {
    #[error("FUSE is not available: {cause}\nhint: {fix}")]
    Unavailable { cause: String, fix: &'static str },
    #[error("{} is not a pgthaw mount", .0.display())]
    NotOurs(PathBuf),
    #[error(
        "the process behind the mount at {0} has died\nhint: clear it with `pgthaw fuse --unmount --mnt-path {0}`"
    )]
    Dead(String),
    #[error(
        "cannot unmount {}: it is in use\nhint: end the programs that have files or their working directory there, \
         or use --force", .0.display()
    )]
    Busy(PathBuf),
    #[error("cannot {action} {}: {source}", .path.display())]
    Failed { action: &'static str, path: PathBuf, source: io::Error },
}

impl MountError {
    pub(crate) fn failed(action: &'static str, path: &std::path::Path) -> impl FnOnce(io::Error) -> Self {
        move |source| MountError::Failed { action, path: path.to_owned(), source }
    }
}
