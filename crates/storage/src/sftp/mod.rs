//! A store in a directory of another host, reached with the system's `ssh`. It holds the same files as a local
//! one, so that host can use the catalog directly.

mod absence;
mod file;
mod handles;
mod host;
mod replies;
mod session;
mod upload;

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use nix::libc::{S_IFDIR, S_IFLNK};
use openssh_sftp_client::Error as SftpError;
use openssh_sftp_client::metadata::Permissions;

pub use self::file::RemoteFile;
use self::host::{Action, is_absent};
pub use self::host::{RemoteStat, SftpHost};
use self::session::Session;
pub use self::session::{ASKPASS_VARIABLE, SshTarget};
use self::upload::{NO_REPLACING, SftpUpload};
use crate::durable::UNFINISHED_SUFFIX;
use crate::remote::{Fetcher, HEAD_LEN, Opened};
use crate::{
    Durability, Error, IfExists, Listed, Object, RACING, ReadOptions, Result, Store, Upload, optional,
};

const BATCH_LEN: usize = 4 << 20;

pub struct SftpStore {
    host: Arc<SftpHost>,
    /// Absolute, or relative to the user's home.
    root: PathBuf,
    fetcher: Arc<Fetcher>,
    batch_len: usize,
    directory_mode: OnceLock<u32>,
}

fn permissions(mode: u32) -> Permissions {
    Permissions::from(mode as u16)
}

/// SFTP cannot sync a directory. On ext4, XFS and Btrfs, syncing a file also makes its new name durable.
fn sync_file(host: &SftpHost, path: &Path) -> Result<()> {
    host.run(Action::Other("sync"), path, async |session| {
        let open = async || session.ask(session.sftp.options().write(true).open(path)).await;
        let file = session.handles.open(open).await?;
        session.sync(&file.handle).await
    })
}

fn listed(name: String, stat: RemoteStat) -> Listed {
    Listed { name, len: (stat.kind() != S_IFDIR).then_some(stat.len), modified: stat.modified }
}

impl SftpStore {
    /// `write_len` is how much is gathered before it is sent; 0 for the default.
    pub fn new(host: Arc<SftpHost>, root: &Path, reading: ReadOptions, write_len: usize) -> Self {
        let batch_len = if write_len == 0 { BATCH_LEN } else { write_len };
        let fetcher = Fetcher::new(reading);
        Self { host, root: root.into(), fetcher, batch_len, directory_mode: OnceLock::new() }
    }

    fn path(&self, key: &str) -> PathBuf {
        if key.is_empty() { self.root.clone() } else { self.root.join(key) }
    }

    fn directory_mode(&self) -> Result<u32> {
        if let Some(mode) = self.directory_mode.get() {
            return Ok(*mode);
        }
        let root = optional(self.host.stat(&self.root))?;
        Ok(*self.directory_mode.get_or_init(|| crate::directory_mode(root.map(|root| root.mode))))
    }

    fn make(&self, path: &Path) -> Result<()> {
        let exists =
            || Ok::<_, Error>(optional(self.host.stat(path))?.is_some_and(|found| found.kind() == S_IFDIR));
        if path.as_os_str().is_empty() || exists()? {
            return Ok(());
        }
        if let Some(parent) = path.parent() {
            self.make(parent)?;
        }
        let mode = permissions(self.directory_mode()?);
        let made = self.host.run(Action::Other("create"), path, async |session| {
            session.ask(session.sftp.fs().dir_builder().permissions(mode).create(path)).await
        });
        if made.is_err() && exists()? { Ok(()) } else { made }
    }
}

impl Store for SftpStore {
    fn describe(&self, key: &str) -> String {
        self.host.describe(&self.path(key))
    }

    fn open(&self, key: &str) -> Result<Box<dyn Object>> {
        let file = RemoteFile::new(&self.host, &self.path(key), false);
        let name = self.describe(key);
        let (mut head, stat) = file.read(0..HEAD_LEN)?;
        head.truncate(stat.len.min(HEAD_LEN) as usize);
        let opened =
            Opened { name: name.clone(), size: stat.len, version: format!("{:?}", stat.modified), head };
        let source = move |range| match file.read(range)? {
            (bytes, now) if (now.len, now.modified) == (stat.len, stat.modified) => Ok(bytes),
            _ => Err(Error::replaced(&name)),
        };
        Ok(self.fetcher.object(opened, Box::new(source)))
    }

    fn create(&self, key: &str, durability: Durability) -> Result<Box<dyn Upload>> {
        Ok(Box::new(SftpUpload::new(self, key, durability)?))
    }

    fn list(&self, directory: &str) -> Result<Vec<Listed>> {
        let path = self.path(directory);
        let mut all = Vec::new();
        for (name, stat) in self.host.list(&path)? {
            let followed = if stat.kind() == S_IFLNK { self.host.stat(&path.join(&name)) } else { Ok(stat) };
            let followed = match followed {
                Err(error) if error.is_dead_end() => Some(stat),
                other => optional(other)?,
            };
            all.extend(followed.map(|stat| listed(name.to_string_lossy().into_owned(), stat)));
        }
        Ok(crate::each_once(all))
    }

    fn stat(&self, key: &str) -> Result<Listed> {
        Ok(listed(key.rsplit('/').next().unwrap_or(key).into(), self.host.stat(&self.path(key))?))
    }

    fn sync(&self, key: &str) -> Result<()> {
        sync_file(&self.host, &self.path(key))
    }

    fn delete(&self, key: &str) -> Result<()> {
        let path = self.path(key);
        self.host.run(Action::Other("delete"), &path, async |session| {
            let mut fs = session.sftp.fs();
            match session.ask(fs.remove_file(&path)).await {
                Err(error) if is_absent(&error) => Ok(()),
                // It may be a directory. If it is a file after all, rmdir says "no such file".
                Err(refusal @ SftpError::SftpError(..)) => match session.ask(fs.remove_dir(&path)).await {
                    Err(error) if is_absent(&error) => Err(refusal),
                    other => other,
                },
                other => other,
            }
        })
    }

    fn make_directory(&self, key: &str) -> Result<()> {
        self.make(&self.path(key))
    }

    fn probe(&self, key: &str) -> Result<()> {
        let can_replace = async |session: &Arc<Session>| Ok(session.sftp.support_posix_rename());
        if !self.host.run(Action::Other("use"), &self.root, can_replace)? {
            return Err(Error::failed("keep a catalog in", self.describe(""), NO_REPLACING));
        }
        let path = self.path(key);
        let link = format!("{key}{UNFINISHED_SUFFIX}");
        self.make(&self.root)?;
        self.put(key, b"probe", IfExists::Replace, Durability::Unsynced)?;
        let linked = self.host.run(Action::Other("link"), &path, async |session| {
            session.ask(session.sftp.fs().hard_link(&path, self.path(&link))).await
        });
        if linked.is_err() {
            tracing::warn!("this server makes no hard links, so {RACING}");
        }
        self.delete_all(&[key.into(), link])
    }
}
