//! Reads pgthaw's backups from Rust.
//!
//! A backup and its ancestors make a [`Chain`]: a read-only image of a data directory, in which any byte can be read
//! at once. Every read is verified, so it gives the bytes that were backed up or an error.
//!
//! ```no_run
//! use std::io::Read;
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let catalog = pgthaw::Catalog::open("/srv/backups")?;
//! let chain = catalog.open_chain("main", None)?;
//!
//! let mut version = String::new();
//! chain.open("PG_VERSION")?.read_to_string(&mut version)?;
//! println!("backup {} is of PostgreSQL {}", chain.id(), version.trim());
//! # Ok(())
//! # }
//! ```
//!
//! The files are as the backup read them from a running server: only recovery makes them consistent.
//!
//! This is all of the Rust API. The `pgthaw-*` crates behind it are private, and change without notice.

#![warn(missing_docs)]

use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use pgthaw_catalog::{self as catalog, FileId, Image, Instance, KeyFile};
use pgthaw_engine::select::Selection;
use pgthaw_storage::LocalStore;

/// Why a catalog, a chain or a file could not be opened. Its message names the cause.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(pgthaw_engine::Error);

fn hidden(error: impl Into<pgthaw_engine::Error>) -> Error {
    Error(error.into())
}

/// A backup catalog in a directory.
pub struct Catalog(catalog::Catalog);

impl Catalog {
    /// Opens a catalog that is not encrypted.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self, Error> {
        Self::with_key(directory.as_ref(), None)
    }

    /// Opens a catalog that was made with `init --encrypt`.
    pub fn open_encrypted(directory: impl AsRef<Path>, key_file: impl AsRef<Path>) -> Result<Self, Error> {
        let key = KeyFile::read(key_file.as_ref(), KeyFile::MIN_LEN).map_err(hidden)?;
        Self::with_key(directory.as_ref(), Some(&key))
    }

    fn with_key(directory: &Path, key: Option<&KeyFile>) -> Result<Self, Error> {
        let store = LocalStore::new(directory).map_err(hidden)?;
        catalog::Catalog::open(Arc::new(store), key).map(Self).map_err(hidden)
    }

    fn instance(&self, name: &str) -> Result<Instance, Error> {
        name.parse().and_then(|name| self.0.instance(Some(&name))).map_err(hidden)
    }

    /// The names of its instances.
    pub fn instances(&self) -> Result<Vec<String>, Error> {
        Ok(self.0.instances().map_err(hidden)?.iter().map(|instance| instance.name().to_string()).collect())
    }

    /// The ids of an instance's backups that can be opened, newest first.
    pub fn backups(&self, instance: &str) -> Result<Vec<String>, Error> {
        let listing = self.instance(instance)?.list().map_err(hidden)?;
        Ok(listing.usable().map(|backup| backup.info.id.to_string()).collect())
    }

    /// Opens a backup, by default the newest usable one. If the catalog can be written to, `delete`, `merge` and
    /// `retention` leave the chain's backups alone until it is dropped.
    pub fn open_chain(&self, instance: &str, id: Option<&str>) -> Result<Chain, Error> {
        let id = id.map(str::parse).transpose().map_err(hidden)?;
        let image = Selection::in_catalog(self.instance(instance)?, id).open().map_err(hidden)?;
        image.allow_cache(8 << 20);
        Ok(Chain { image })
    }
}

/// The image of a data directory. Any number of threads may read it at once.
pub struct Chain {
    image: catalog::Chain,
}

impl Chain {
    /// The id of its newest backup.
    pub fn id(&self) -> &str {
        self.image.info().id.as_str()
    }

    /// The path, relative to the data directory, and the length of each regular file.
    pub fn files(&self) -> impl Iterator<Item = (&Path, u64)> {
        self.image.files().map(|(_, entry)| (entry.as_path(), entry.len))
    }

    /// Opens a file by the path that [`Chain::files`] gives it.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<File<'_>, Error> {
        let path = path.as_ref();
        let missing =
            || pgthaw_engine::Error::Failed(format!("backup {} has no file {}", self.id(), path.display()));
        let id = self.image.find_file(path.as_os_str().as_bytes()).ok_or_else(missing).map_err(Error)?;
        Ok(File { chain: self, id, position: 0 })
    }
}

/// A file of a [`Chain`]. Reading a damaged part of it fails with [`io::ErrorKind::InvalidData`].
pub struct File<'a> {
    chain: &'a Chain,
    id: FileId,
    position: u64,
}

impl Read for File<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.chain.image.read_at(self.id, self.position, buffer);
        let len = read.map_err(|error| match error {
            catalog::Error::Damaged { .. } => io::Error::new(io::ErrorKind::InvalidData, hidden(error)),
            _ => io::Error::other(hidden(error)),
        })?;
        self.position += len as u64;
        Ok(len)
    }
}

impl Seek for File<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
            SeekFrom::End(offset) => self.chain.image.entry(self.id).len.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
