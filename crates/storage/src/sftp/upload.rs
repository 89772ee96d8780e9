//! Writing a file over SFTP under a temporary name, across lost connections.
//!
//! A lost connection may mean that the host has crashed and lost what it had acknowledged. So the bytes since
//! the last sync are read back and compared before the writing goes on.

use std::io::SeekFrom;
use std::path::PathBuf;
use std::sync::{Arc, Once};

use futures_util::{StreamExt, TryStreamExt};
use openssh_sftp_client::Error as SftpError;
use openssh_sftp_client::file::File;
use parking_lot::Mutex;
use tokio::io::AsyncSeekExt;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinHandle;

use super::file::{PIECE_LEN, PIECES_IN_FLIGHT, RemoteFile, read_range};
use super::handles::Open;
use super::host::{Action, SftpHost, is_absent};
use super::session::{Reply, Session};
use super::{SftpStore, permissions, sync_file};
use crate::durable::UNFINISHED_SUFFIX;
use crate::{Durability, Error, IfExists, Result, Upload};

const SYNC_STEP: u64 = 256 << 20;
const READ_BACK_LEN: u64 = (PIECE_LEN * PIECES_IN_FLIGHT) as u64;
pub(super) const NO_REPLACING: &str = "the server cannot replace a file in one step\nhint: allow SFTP's \
    posix-rename extension there; without it a catalog can be read and archived to, but takes no backup";

enum Appended {
    Written,
    /// The periodic sync has covered the whole file.
    Synced,
    /// The file no longer holds what was written before.
    Lost,
}

/// The file under its temporary name.
struct Unfinished {
    host: Arc<SftpHost>,
    path: PathBuf,
    mode: u32,
    /// The session through which every byte so far has been written or read back.
    session: Option<Arc<Session>>,
    /// Its handle in that session, if there is room to keep that between writes.
    kept: Option<(Open<File>, OwnedSemaphorePermit)>,
    len: u64,
    synced_len: u64,
    /// The checksum of the bytes after those.
    unsynced: crc32fast::Hasher,
    whole: blake3::Hasher,
    may_exist: bool,
}

impl Unfinished {
    /// `None` if the file no longer holds what was written.
    async fn file(&mut self, session: &Arc<Session>) -> Reply<Option<Open<File>>> {
        let is_same_session = self.session.as_ref().is_some_and(|own| Arc::ptr_eq(own, session));
        if let Some((file, _)) = self.kept.take()
            && is_same_session
        {
            return Ok(Some(file));
        }
        self.may_exist = true;
        let mut options = session.sftp.options();
        options.read(true).write(true).create(self.len == 0);
        let mut file = session.handles.open(async || session.ask(options.open(&self.path)).await).await?;
        if is_same_session {
            return Ok(Some(file));
        }
        session.ask(file.handle.set_permissions(permissions(self.mode))).await?;
        let mut found = crc32fast::Hasher::new();
        for start in (self.synced_len..self.len).step_by(READ_BACK_LEN as usize) {
            let end = self.len.min(start + READ_BACK_LEN);
            found.update(&read_range(session, &file.handle, start..end).await?);
        }
        if found.finalize() != self.unsynced.clone().finalize() {
            self.session = None;
            return Ok(None);
        }
        if self.len > self.synced_len && session.sftp.support_fsync() {
            // Or a connection that is cut again and again would be spent on the same bytes.
            session.sync(&file.handle).await?;
            self.note_synced();
        }
        self.session = Some(session.clone());
        Ok(Some(file))
    }

    fn note_synced(&mut self) {
        self.synced_len = self.len;
        self.unsynced.reset();
    }

    /// `last` is given with the final bytes. The file is then closed, and synced first if that asks for it.
    fn append(&mut self, bytes: &[u8], last: Option<Durability>) -> Result<()> {
        let host = self.host.clone();
        let path = self.path.clone();
        let start = self.len;
        let is_due = start - self.synced_len >= SYNC_STEP;
        let appended = host.run_in(self.session.clone(), Action::Other("write"), &path, async |session| {
            let Some(file) = self.file(session).await? else { return Ok(Appended::Lost) };
            let write = |(offset, piece)| {
                let mut file = file.handle.clone();
                async move {
                    file.seek(SeekFrom::Start(offset)).await?;
                    session.ask(file.write_all(piece)).await
                }
            };
            let pieces =
                futures_util::stream::iter((start..).step_by(PIECE_LEN).zip(bytes.chunks(PIECE_LEN)));
            pieces.map(write).buffered(PIECES_IN_FLIGHT).try_collect::<()>().await?;
            if is_due || last == Some(Durability::Synced) {
                session.sync(&file.handle).await?;
            }
            match session.handles.admit_writer() {
                Some(admission) if last.is_none() => self.kept = Some((file, admission)),
                _ => session.ask(file.handle.close()).await?,
            }
            Ok(if is_due && session.sftp.support_fsync() { Appended::Synced } else { Appended::Written })
        })?;
        self.len += bytes.len() as u64;
        self.whole.update(bytes);
        match appended {
            Appended::Synced => self.note_synced(),
            Appended::Written => self.unsynced.update(bytes),
            Appended::Lost => {
                let why = "the host has lost bytes that it had accepted";
                return Err(Error::failed("write", host.describe(&path), why));
            }
        }
        Ok(())
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if self.may_exist {
            // What stays is known by its name as unfinished.
            let _ = self.host.run(Action::Other("delete"), &self.path, async |session| {
                session.ask(session.sftp.fs().remove_file(&self.path)).await
            });
        }
    }
}

pub(super) struct SftpUpload {
    host: Arc<SftpHost>,
    target: PathBuf,
    durability: Durability,
    file: Arc<Mutex<Unfinished>>,
    batch_len: usize,
    waiting: Vec<u8>,
    /// One batch is sent while the next is gathered.
    sending: Option<JoinHandle<Result<()>>>,
}

impl SftpUpload {
    pub(super) fn new(store: &SftpStore, key: &str, durability: Durability) -> Result<Self> {
        let mode = store.directory_mode()? & 0o640;
        let host = store.host.clone();
        let target = store.path(key);
        let batch_len = store.batch_len;
        let path = format!("{}.{}{UNFINISHED_SUFFIX}", target.display(), crate::unique_word()?).into();
        let file = Unfinished {
            host: host.clone(),
            path,
            mode,
            session: None,
            kept: None,
            len: 0,
            synced_len: 0,
            unsynced: Default::default(),
            whole: Default::default(),
            may_exist: false,
        };
        let file = Arc::new(Mutex::new(file));
        Ok(Self { host, target, durability, file, batch_len, waiting: Vec::new(), sending: None })
    }

    fn wait(&mut self) -> Result<()> {
        let Some(sending) = self.sending.take() else { return Ok(()) };
        let joined = self.host.runtime.block_on(sending);
        joined.map_err(|error| Error::failed("write", self.host.describe(&self.target), error))?
    }

    /// Gives the file its name; `false` if that is taken. The library's rename replaces wherever the server can.
    async fn name(
        &self,
        session: &Session,
        file: &mut Unfinished,
        if_exists: IfExists,
        is_repeat: bool,
    ) -> Reply<bool> {
        let sftp = &session.sftp;
        let exists = async |path: &PathBuf| match session.ask(sftp.fs().symlink_metadata(path)).await {
            Err(error) if is_absent(&error) => Ok(false),
            other => other.map(|_| true),
        };
        if is_repeat && !exists(&file.path).await? && exists(&self.target).await? {
            return Ok(false);
        }
        if if_exists != IfExists::Replace && sftp.support_hardlink() {
            match session.ask(sftp.fs().hard_link(&file.path, &self.target)).await {
                Err(SftpError::SftpError(..)) => {}
                other => return other.map(|()| true),
            }
        }
        if (if_exists != IfExists::Replace || !sftp.support_posix_rename()) && exists(&self.target).await? {
            return Ok(false);
        }
        session.ask(sftp.fs().rename(&file.path, &self.target)).await?;
        file.may_exist = false;
        Ok(true)
    }

    /// Whether the file under the name is the one that was written, after an answer was lost.
    fn is_ours(&self, file: &Unfinished) -> Result<bool> {
        let target = RemoteFile::new(&self.host, &self.target, true);
        let mut found = blake3::Hasher::new();
        for start in (0..=file.len).step_by(READ_BACK_LEN as usize) {
            found.update(&target.read(start..start + READ_BACK_LEN)?.0);
        }
        Ok(found.finalize() == file.whole.finalize())
    }
}

impl Upload for SftpUpload {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.waiting.extend_from_slice(bytes);
        if self.waiting.len() >= self.batch_len {
            self.wait()?;
            let file = self.file.clone();
            let batch = std::mem::take(&mut self.waiting);
            self.sending = Some(self.host.runtime.spawn_blocking(move || file.lock().append(&batch, None)));
        }
        Ok(())
    }

    fn publish(mut self: Box<Self>, if_exists: IfExists) -> Result<()> {
        static WARNED: Once = Once::new();
        self.wait()?;
        let mut file = self.file.lock();
        file.append(&self.waiting, Some(self.durability))?;
        let mut attempts = 0;
        let is_named = self.host.run(Action::Other("publish"), &self.target, async |session| {
            if self.durability == Durability::Synced && !session.sftp.support_fsync() {
                let warning = "the SFTP server cannot sync, so a power cut there may lose what was written";
                WARNED.call_once(|| tracing::warn!("{warning}"));
            }
            attempts += 1;
            self.name(session, &mut file, if_exists, attempts > 1).await
        })?;
        let is_repeat = attempts > 1;
        let is_published = is_named || is_repeat && self.is_ours(&file)?;
        if !is_published {
            let name = self.host.describe(&self.target);
            return Err(match if_exists {
                IfExists::Fail | IfExists::FailIfRaced => Error::AlreadyExists(name),
                IfExists::Replace if is_repeat => Error::failed("replace", name, "the connection was lost"),
                IfExists::Replace => Error::failed("replace", name, NO_REPLACING),
            });
        }
        if self.durability == Durability::Synced { sync_file(&self.host, &self.target) } else { Ok(()) }
    }
}

impl Drop for SftpUpload {
    /// The temporary file must be gone before the program ends.
    fn drop(&mut self) {
        let _ = self.wait();
    }
}
