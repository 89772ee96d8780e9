//! The DIRECT source, for a data directory on this machine.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::{Files, Kind, SourceFile, Stat};
use crate::{IoContext, Result};

pub struct LocalFiles {
    pgdata: PathBuf,
}

impl LocalFiles {
    pub fn new(pgdata: &Path) -> Self {
        Self { pgdata: pgdata.canonicalize().unwrap_or_else(|_| pgdata.to_owned()) }
    }
}

struct LocalFile(File, PathBuf);

impl Files for LocalFiles {
    fn locate(&self, path: &Path) -> PathBuf {
        self.pgdata.join(path).components().collect()
    }

    fn list(&self, directory: &Path) -> Result<Vec<Stat>> {
        let path = self.locate(directory);
        let names = fs::read_dir(&path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let names: Vec<PathBuf> = names.unless_gone("list", &path)?.unwrap_or_default();
        names.iter().filter_map(|path| self.stat(path).transpose()).collect()
    }

    fn stat(&self, path: &Path) -> Result<Option<Stat>> {
        let path = self.locate(path);
        let Some(mut metadata) = fs::symlink_metadata(&path).unless_gone("read", &path)? else {
            return Ok(None);
        };
        let mut link = Vec::new();
        if metadata.is_symlink() {
            let Some(target) = fs::read_link(&path).unless_gone("read", &path)? else { return Ok(None) };
            link = target.into_os_string().into_vec();
            match fs::metadata(&path) {
                Err(error) if error.raw_os_error() == Some(nix::libc::ELOOP) => {}
                followed => metadata = followed.unless_gone("follow", &path)?.unwrap_or(metadata),
            }
        }
        let kind = match metadata.file_type() {
            kind if kind.is_file() => Kind::File,
            kind if kind.is_dir() => Kind::Directory,
            kind if kind.is_symlink() => Kind::Dangling,
            _ => Kind::Special,
        };
        Ok(Some(Stat {
            name: path.file_name().unwrap_or_default().as_bytes().to_vec(),
            kind,
            len: metadata.len(),
            mode: metadata.mode(),
            modified: metadata.mtime().max(0) as u64,
            changed: Some(metadata.ctime().max(0) as u64),
            link,
            identity: Some((metadata.dev(), metadata.ino())),
        }))
    }

    fn open(&self, path: &Path) -> Result<Option<Box<dyn SourceFile + '_>>> {
        let path = self.locate(path);
        Ok(File::open(&path).unless_gone("open", &path)?.map(|file| Box::new(LocalFile(file, path)) as _))
    }

    /// Small enough to stay in the processor's cache from reading to compressing.
    fn read_len(&self) -> usize {
        256 << 10
    }
}

impl SourceFile for LocalFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<Option<usize>> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.0.read_at(&mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(len) => filled += len,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error).doing("read", &self.1),
            }
        }
        Ok(Some(filled))
    }
}
