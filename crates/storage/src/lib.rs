//! Where a catalog's bytes are kept.
//!
//! A store holds objects under `/`-separated keys. It offers only what an object store can: an object is
//! written front to back, appears whole or not at all, and is read by ranges.

pub mod durable;
mod encrypted;
mod local;
mod lock;
mod notes;
mod patience;
mod pipe;
mod remote;
mod runtime;
mod s3;
mod sftp;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::time::SystemTime;

pub use encrypted::{ENCRYPTED_MAGIC, Encrypted, MasterKey};
pub use local::LocalStore;
pub use lock::FileLock;
pub use notes::Notes;
pub use patience::Patience;
pub use pipe::Pipe;
pub use remote::{DiskCache, ReadOptions};
pub use s3::{Credentials, Keeping, Keys, S3Options, S3Store, Tls, amazon_domain};
pub use sftp::{ASKPASS_VARIABLE, RemoteFile, RemoteStat, SftpHost, SftpStore, SshTarget};

/// The end of the warning about a store that cannot refuse a name that is taken.
const RACING: &str = "of two processes that store one name at the same moment both may succeed; let only one host \
    archive to each instance";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The store answered, and has no such object. Any doubt about that is a `Failed`.
    #[error("{0} does not exist")]
    NotFound(String),
    #[error("{0} already exists")]
    AlreadyExists(String),
    #[error("{0} is shorter than it should be")]
    TooShort(String),
    #[error("{object} is larger than the limit of {limit} bytes")]
    TooLarge { object: String, limit: u64 },
    /// The object exists and may well be sound, but its storage class cannot be read directly.
    #[error(
        "{object} is archived (InvalidObjectState), and cannot be read until it has been restored from its storage \
         class\nhint: run `{remedy}`, wait for that to finish, and try again"
    )]
    Archived { object: String, remedy: String },
    /// Its bytes are not those that were written.
    #[error("{object} is damaged: {what}")]
    Damaged { object: String, what: String },
    #[error("cannot {action} {object}: {source}")]
    Failed { action: &'static str, object: String, source: io::Error },
}

impl Error {
    pub fn failed(action: &'static str, object: impl ToString, why: impl ToString) -> Self {
        Error::io(action, object, io::Error::other(why.to_string()))
    }

    /// Keeps the system's error, so that callers can tell its kind.
    pub fn io(action: &'static str, object: impl ToString, source: io::Error) -> Self {
        Error::Failed { action, object: object.to_string(), source }
    }

    /// The store has answered that this user may not do that.
    fn denied(action: &'static str, object: impl ToString, why: impl ToString) -> Self {
        Error::io(action, object, io::Error::new(io::ErrorKind::PermissionDenied, why.to_string()))
    }

    /// Whether a write has failed because the store is read-only, at least for this user.
    pub fn is_read_only(&self) -> bool {
        use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
        matches!(self, Error::Failed { source, .. } if matches!(source.kind(), PermissionDenied | ReadOnlyFilesystem))
    }

    /// Whether a link cannot be followed, for another reason than that its target is missing.
    fn is_dead_end(&self) -> bool {
        use io::ErrorKind::{InvalidFilename, NotADirectory, PermissionDenied};
        let Error::Failed { source, .. } = self else { return false };
        matches!(source.kind(), InvalidFilename | NotADirectory | PermissionDenied)
            || source.raw_os_error() == Some(nix::libc::ELOOP)
    }

    fn replaced(object: impl ToString) -> Self {
        Error::failed("read", object, "it has been replaced since it was opened")
    }

    /// A copy, as for each of several readers that have waited for one request.
    pub fn duplicate(&self) -> Self {
        match self {
            Error::NotFound(object) => Error::NotFound(object.clone()),
            Error::Archived { object, remedy } => {
                Error::Archived { object: object.clone(), remedy: remedy.clone() }
            }
            Error::Failed { action, object, source } => match source.raw_os_error() {
                Some(code) => Error::io(action, object, io::Error::from_raw_os_error(code)),
                None => Error::failed(action, object, source),
            },
            other => Error::failed("read", "from the store", other),
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// What publishing does when the key is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfExists {
    Fail,
    /// The same for a key that the caller has just found to be free, so the store need not look first.
    FailIfRaced,
    Replace,
}

/// Whether a published object must survive a power cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Durability {
    #[default]
    Synced,
    Unsynced,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listed {
    pub name: String,
    /// `None` for a directory.
    pub len: Option<u64>,
    pub modified: SystemTime,
}

pub trait Store: Send + Sync {
    /// How to name a key in a message. The empty key is the store itself.
    fn describe(&self, key: &str) -> String;

    fn open(&self, key: &str) -> Result<Box<dyn Object>>;

    fn create(&self, key: &str, durability: Durability) -> Result<Box<dyn Upload>>;

    /// What lies directly under `directory`, sorted, each name once. Nothing that lies there fails the listing: a link
    /// that cannot be followed is listed as an object, which then cannot be opened.
    fn list(&self, directory: &str) -> Result<Vec<Listed>>;

    fn stat(&self, key: &str) -> Result<Listed>;

    /// The `names` that exist in `directory`. A bucket lists their common prefix, so a long one is
    /// cheaper.
    fn existing(&self, directory: &str, names: &[&str]) -> Result<Vec<Listed>> {
        let mut found = Vec::new();
        for name in names {
            found.extend(optional(self.stat(&format!("{directory}/{name}")))?);
        }
        Ok(found)
    }

    /// Whether a directory is a thing of its own, and not only the beginning of some keys.
    fn has_directories(&self) -> bool {
        true
    }

    /// Before a catalog is made here: fails or warns if the store cannot do what one needs. May use the key.
    fn probe(&self, _key: &str) -> Result<()> {
        Ok(())
    }

    /// Makes an object durable that someone else has published.
    fn sync(&self, _key: &str) -> Result<()> {
        Ok(())
    }

    /// Removes an object or an empty directory. One that is already gone is no error.
    fn delete(&self, key: &str) -> Result<()>;

    /// Removes objects of one directory, in any order, and durably where the store can promise that.
    fn delete_all(&self, keys: &[String]) -> Result<()> {
        keys.iter().try_for_each(|key| self.delete(key))
    }

    /// Makes a directory and its parents, where the store has such things.
    fn make_directory(&self, key: &str) -> Result<()>;

    /// The largest object that can be created.
    fn max_object_len(&self) -> u64 {
        u64::MAX
    }

    /// The store's directory, if it is on this machine.
    fn local_root(&self) -> Option<&Path> {
        None
    }

    /// Reads a whole object that is known to be small.
    fn get(&self, key: &str, limit: u64) -> Result<Vec<u8>> {
        let object = self.open(key)?;
        if object.size() > limit {
            return Err(Error::TooLarge { object: self.describe(key), limit });
        }
        let mut bytes = vec![0; object.size() as usize];
        object.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    fn put(&self, key: &str, bytes: &[u8], if_exists: IfExists, durability: Durability) -> Result<()> {
        let mut upload = self.create(key, durability)?;
        upload.write(bytes)?;
        upload.publish(if_exists)
    }
}

/// An object opened for reading, from any number of threads.
pub trait Object: Send + Sync {
    fn size(&self) -> u64;

    /// Fills all of `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()>;

    /// Whether a read may have to wait for a network.
    fn is_remote(&self) -> bool {
        false
    }

    /// Whether these bytes can be read now without waiting for a network.
    fn is_at_hand(&self, _range: Range<u64>) -> bool {
        true
    }

    /// Says that these bytes will be read soon. Returns at once.
    fn prefetch(&self, _range: Range<u64>) {}

    /// Says that these bytes have failed a check, so that no copy of them is used again.
    fn distrust(&self, _range: Range<u64>) {}

    /// A large index without a copy, where the object is a local file. A disk error while reading it
    /// kills the process, so a mount must not use this.
    fn map_index(&self, _offset: u64, _len: usize) -> Option<memmap2::Mmap> {
        None
    }
}

/// An object being written. Dropping it unpublished leaves nothing behind.
pub trait Upload: Send {
    fn write(&mut self, bytes: &[u8]) -> Result<()>;

    fn publish(self: Box<Self>, if_exists: IfExists) -> Result<()>;
}

/// Turns "no such object" into `None`.
pub fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NotFound(_)) => Ok(None),
        other => other.map(Some),
    }
}

/// A network filesystem may list a name twice while its directory changes.
fn each_once(mut listed: Vec<Listed>) -> Vec<Listed> {
    listed.sort();
    listed.dedup_by(|a, b| a.name == b.name);
    listed
}

/// The mode for a new directory: private, or as open to the group as the store's root is. Where the root gives
/// everybody what it gives its group, the group has not been chosen and gets nothing, unless the root is setgid.
fn directory_mode(root_mode: Option<u32>) -> u32 {
    match root_mode.unwrap_or_default() {
        mode if mode & 0o072 == 0o070 || mode & 0o2070 == 0o2070 => 0o770,
        mode if mode & 0o057 == 0o050 => 0o750,
        _ => 0o700,
    }
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| Error::failed("get", "random bytes", error))?;
    Ok(bytes)
}

fn unique_word() -> Result<String> {
    random::<8>().map(hex::encode)
}
