//! Changing the filesystem by path before it is mounted. Symbolic links are not followed.

use nix::errno::Errno;
use pgthaw_pgformat::paths;

use crate::overlay::Backing;
use crate::{Content, Error, Filesystem, Ino, Result};

const MAX_SMALL_LEN: u64 = 64 << 20;

impl Filesystem {
    pub fn resolve(&self, path: &[u8]) -> Result<Ino> {
        let mut names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(Ino::ROOT, |parent, name| self.find(parent, name))
    }

    /// A small file's contents; none if it does not exist.
    pub fn read_file(&self, path: &[u8]) -> Result<Vec<u8>> {
        let Ok(file) = self.resolve(path) else { return Ok(Vec::new()) };
        let len = Some(self.attributes(file)?.len).filter(|len| *len <= MAX_SMALL_LEN).ok_or(Errno::EFBIG)?;
        let mut bytes = vec![0; len as usize];
        self.read(file, 0, &mut bytes).map(|_| bytes)
    }

    /// Makes a file, or replaces its contents.
    pub fn write_file(&self, path: &[u8], bytes: &[u8]) -> Result<()> {
        let (directory, name) = paths::split(path);
        let parent = self.resolve(directory)?;
        let file = match self.lookup(parent, name) {
            Err(Error::Refused(Errno::ENOENT)) => self.create_file(parent, name, 0o600),
            other => other,
        }?;
        self.forget(file.ino, 1);
        self.set_len(file.ino, 0)?;
        self.write(file.ino, 0, bytes)
    }

    /// Makes a file of `len` bytes that come from `content`, in place of any that is there.
    pub fn supply_file(&self, path: &[u8], len: u64, content: Box<dyn Content>) -> Result<Ino> {
        let (directory, name) = paths::split(path);
        let parent = self.resolve(directory)?;
        if self.find(parent, name).is_ok() {
            self.remove(parent, name, false)?;
        }
        let file = self.create_backed((parent, name), 0o600, Backing::Supplied(len, content))?.ino;
        self.forget(file, 1);
        Ok(file)
    }

    /// Makes a directory and its parents, where they are missing.
    pub fn make_directories(&self, path: &[u8]) -> Result<Ino> {
        path.split(|byte| *byte == b'/').try_fold(Ino::ROOT, |parent, name| {
            self.find(parent, name).or_else(|_| {
                let directory = self.create_directory(parent, name, 0o700)?.ino;
                self.forget(directory, 1);
                Ok(directory)
            })
        })
    }

    pub fn remove_file(&self, path: &[u8]) -> Result<()> {
        let (directory, name) = paths::split(path);
        self.remove(self.resolve(directory)?, name, false)
    }
}
