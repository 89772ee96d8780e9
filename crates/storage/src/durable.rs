//! Durable writes to the local filesystem.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::{Durability, IfExists};

/// How the name of an unfinished file ends. A crash can leave one behind.
pub const UNFINISHED_SUFFIX: &str = ".part";

const WRITEBACK_STEP: u64 = 4 << 20;

/// Makes the names in a directory durable.
pub fn sync_directory(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        // Some network filesystems cannot sync a directory, and say so this way.
        Err(error) if error.raw_os_error() == Some(nix::libc::EINVAL) => Ok(()),
        other => other,
    }
}

/// Asks the kernel to begin writing a range to disk, so that the final sync has little left to do.
pub fn start_writeback(file: &File, offset: u64, len: u64) {
    // SAFETY: the call touches no memory, and the descriptor is open for as long as `file` lives. Its
    // result can be ignored: the sync that follows reports any failure to write.
    unsafe {
        nix::libc::sync_file_range(file.as_raw_fd(), offset as _, len as _, nix::libc::SYNC_FILE_RANGE_WRITE);
    }
}

/// The directory that holds `path`.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// What root makes in another user's directory must stay that user's. Anyone else can at most give it to the group.
pub fn give_to_directory_owner(file: &File, path: &Path) {
    if let Ok(directory) = parent(path).metadata()
        && fchown(file, Some(directory.uid()), Some(directory.gid())).is_err()
    {
        let _ = fchown(file, None, Some(directory.gid()));
    }
}

/// Makes a directory with this very mode, whatever the umask, for the owner of the one that it is in.
pub fn make_shared_directory(path: &Path, mode: u32) -> io::Result<()> {
    std::fs::DirBuilder::new().mode(mode).create(path)?;
    let directory = File::open(path)?;
    give_to_directory_owner(&directory, path);
    let inherited_setgid = directory.metadata()?.permissions().mode() & 0o2000;
    directory.set_permissions(Permissions::from_mode(mode | inherited_setgid))
}

/// The mode for a new directory in this one.
pub fn mode_within(directory: &Path) -> u32 {
    crate::directory_mode(directory.metadata().ok().map(|found| found.permissions().mode()))
}

/// A file written under a unique temporary name, which gets its real name only once it is complete.
pub struct NewFile {
    file: NamedTempFile,
    path: PathBuf,
    durability: Durability,
    len: u64,
    written_back: u64,
}

impl NewFile {
    pub fn create(path: &Path, mode: u32, durability: Durability) -> io::Result<Self> {
        let mut prefix = path.file_name().unwrap_or_default().to_owned();
        prefix.push(".");
        let open = |name: &Path| File::options().write(true).create_new(true).mode(mode).open(name);
        let file =
            tempfile::Builder::new().prefix(&prefix).suffix(UNFINISHED_SUFFIX).make_in(parent(path), open)?;
        if mode & 0o077 != 0 {
            file.as_file().set_permissions(Permissions::from_mode(mode))?;
        }
        Ok(Self { file, path: path.to_owned(), durability, len: 0, written_back: 0 })
    }

    pub(crate) fn give_to_directory_owner(&self) {
        give_to_directory_owner(self.file.as_file(), &self.path);
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.as_file().write_all(bytes)?;
        self.len += bytes.len() as u64;
        if self.durability == Durability::Synced && self.len - self.written_back >= WRITEBACK_STEP {
            start_writeback(self.file.as_file(), self.written_back, self.len - self.written_back);
            self.written_back = self.len;
        }
        Ok(())
    }

    pub fn publish(self, if_exists: IfExists) -> io::Result<()> {
        let synced = self.durability == Durability::Synced;
        if synced {
            self.file.as_file().sync_all()?;
        }
        let (file, name) = self.file.into_parts();
        // A network filesystem may report a failed write only now.
        nix::unistd::close(file)?;
        match if_exists {
            IfExists::Fail | IfExists::FailIfRaced => name.persist_noclobber(&self.path),
            IfExists::Replace => name.persist(&self.path),
        }?;
        if synced { sync_directory(parent(&self.path)) } else { Ok(()) }
    }
}

/// Replaces a small file atomically.
pub fn write_file(path: &Path, bytes: &[u8], mode: u32, durability: Durability) -> io::Result<()> {
    let mut file = NewFile::create(path, mode, durability)?;
    file.append(bytes)?;
    file.publish(IfExists::Replace)
}
