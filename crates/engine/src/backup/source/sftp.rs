//! The DIRECT source, for a data directory on another host.

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use nix::libc::{ELOOP, S_IFDIR, S_IFLNK, S_IFREG};
use pgthaw_pgformat::paths;
use pgthaw_storage::{self as storage, RemoteFile, RemoteStat, SftpHost, optional};

use super::{Files, Kind, SourceFile, Stat};
use crate::{Error, Result};

pub struct SftpFiles {
    host: Arc<SftpHost>,
    pgdata: PathBuf,
}

impl SftpFiles {
    pub fn new(host: Arc<SftpHost>, pgdata: &Path) -> Result<Self> {
        Ok(Self { pgdata: host.canonicalize(pgdata)?, host })
    }

    fn follow(&self, path: &Path, mut found: RemoteStat) -> Result<Option<Stat>> {
        let mut link = Vec::new();
        if found.kind() == S_IFLNK {
            let Some(target) = optional(self.host.read_link(path))? else { return Ok(None) };
            link = target.into_os_string().into_vec();
            match self.host.stat(path) {
                Err(storage::Error::Failed { source, .. }) if source.raw_os_error() == Some(ELOOP) => {}
                followed => found = optional(followed)?.unwrap_or(found),
            }
        }
        Ok(Some(Stat {
            name: path.file_name().unwrap_or_default().as_bytes().to_vec(),
            kind: match found.kind() {
                S_IFREG => Kind::File,
                S_IFDIR => Kind::Directory,
                S_IFLNK => Kind::Dangling,
                _ => Kind::Special,
            },
            len: found.len,
            mode: found.mode,
            modified: found.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs(),
            link,
            ..Stat::default()
        }))
    }
}

impl Files for SftpFiles {
    fn locate(&self, path: &Path) -> PathBuf {
        self.pgdata.join(path).components().collect()
    }

    fn list(&self, directory: &Path) -> Result<Vec<Stat>> {
        let path = self.locate(directory);
        let listed = optional(self.host.list(&path))?.unwrap_or_default();
        let follow = |(name, found)| self.follow(&path.join(name), found).transpose();
        listed.into_iter().filter_map(follow).collect()
    }

    fn stat(&self, path: &Path) -> Result<Option<Stat>> {
        let path = self.locate(path);
        optional(self.host.stat_name(&path))?.map_or(Ok(None), |found| self.follow(&path, found))
    }

    fn open(&self, path: &Path) -> Result<Option<Box<dyn SourceFile + '_>>> {
        let is_relation = paths::relation_file(path.as_os_str().as_bytes()).is_some();
        let path = self.locate(path);
        let file = RemoteFile::new(&self.host, &path, true);
        Ok(Some(Box::new(SftpFile { file, path, is_relation, first: OnceLock::new() })))
    }

    /// Large, so that a small file is read through one handle even if the connection is lost meanwhile.
    fn read_len(&self) -> usize {
        2 << 20
    }
}

struct SftpFile {
    file: RemoteFile,
    path: PathBuf,
    is_relation: bool,
    /// What the file was when it was first opened.
    first: OnceLock<Option<RemoteStat>>,
}

impl SourceFile for SftpFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<Option<usize>> {
        let (bytes, stat) = optional(self.file.read(offset..offset + buffer.len() as u64))?.unzip();
        // WAL repairs a relation. Any other file would be pieced together from two versions.
        if !self.is_relation && *self.first.get_or_init(|| stat) != stat {
            let message = format!("{} changed while the connection was lost", self.path.display());
            return Err(Error::refused(message, "take the backup again"));
        }
        let Some(bytes) = bytes else { return Ok(None) };
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(Some(bytes.len()))
    }
}
