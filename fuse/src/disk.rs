//! One of the overlay's files. All writes but a new snapshot's pass through here, so that tests can cut the power.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::{Statvfs, fstatvfs};

use crate::{Error, Result};

pub(crate) struct DiskFile {
    file: File,
    /// For a nameless file, its directory.
    path: PathBuf,
}

pub(crate) fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Overlay { action, path: path.to_owned(), source }
}

impl DiskFile {
    /// A file that vanishes with the process.
    pub(crate) fn nameless(directory: &Path) -> Result<Self> {
        let file = tempfile::tempfile_in(directory).map_err(failed("create", directory))?;
        Ok(Self { file, path: directory.into() })
    }

    /// With `fresh`, the file is made or emptied.
    pub(crate) fn open(path: &Path, fresh: bool) -> Result<Self> {
        let file =
            File::options().read(true).write(true).create(fresh).truncate(fresh).mode(0o600).open(path);
        let file = Self { file: file.map_err(failed("open", path))?, path: path.into() };
        #[cfg(test)]
        crate::tests::power::synced(path);
        Ok(file)
    }

    pub(crate) fn damaged(&self, what: String) -> Error {
        failed("read", &self.path)(io::Error::other(what))
    }

    pub(crate) fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.file.read_exact_at(buffer, offset).map_err(failed("read", &self.path))
    }

    pub(crate) fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        #[cfg(test)]
        crate::tests::power::written(&self.path, offset, bytes);
        self.file.write_all_at(bytes, offset).map_err(failed("write to", &self.path))
    }

    /// Gives a range's disk space back, where the filesystem can.
    pub(crate) fn punch(&self, offset: u64, len: u64) {
        #[cfg(test)]
        crate::tests::power::written(&self.path, offset, &vec![0; len as usize]);
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let _ = fallocate(&self.file, punch, offset as i64, len as i64);
    }

    /// Sets disk space aside without changing the length, where the filesystem can and has it.
    pub(crate) fn reserve(&self, offset: u64, len: u64) {
        let _ = fallocate(&self.file, FallocateFlags::FALLOC_FL_KEEP_SIZE, offset as i64, len as i64);
    }

    pub(crate) fn release_reserve(&self) {
        let _ = self.file.metadata().and_then(|found| self.file.set_len(found.len()));
    }

    pub(crate) fn sync(&self) -> Result<()> {
        #[cfg(test)]
        return crate::tests::power::sync(&self.path).map_err(failed("sync", &self.path));
        #[cfg(not(test))]
        self.file.sync_data().map_err(failed("sync", &self.path))
    }

    pub(crate) fn len(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.len())
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.blocks() * 512)
    }

    pub(crate) fn space(&self) -> Result<Statvfs> {
        fstatvfs(&self.file).map_err(|errno| failed("measure", &self.path)(errno.into()))
    }
}
