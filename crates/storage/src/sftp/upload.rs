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

use super::file::{PIECE_LEN, PIECES_IN_FLIGHT, read_range};
use super::handles::Open;
use super::host::{SftpHost, is_absent};
use super::session::{Reply, Session};
use super::{permissions, sync_file};
use crate::durable::UNFINISHED_SUFFIX;
use crate::{Durability, Error, IfExists, Result, Upload};

const SYNC_STEP: u64 = 256 << 20;
pub(super) const NO_REPLACING: &str = "the server cannot replace a file in one step\nhint: allow SFTP's \
    posix-rename extension there; without it a catalog can be read and archived to, but takes no backup";

/// The file under its temporary name.
struct Unfinished {
    host: Arc<SftpHost>,
    path: PathBuf,
    mode: u32,
    /// The one through which all that is written has been written or checked.
    session: Option<Arc<Session>>,
    /// Its handle in that session, if there is room to keep that between writes.
    kept: Option<(Open<File>, OwnedSemaphorePermit)>,
    len: u64,
    /// Where the bytes begin that have not been synced, and their checksum.
    unsynced: (u64, crc32fast::Hasher),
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
        let open = async || {
            session
                .ask(session.sftp.options().read(true).write(true).create(self.len == 0).open(&self.path))
                .await
        };
        let mut file = session.handles.open(open).await?;
        if is_same_session {
            return Ok(Some(file));
        }
        session.ask(file.handle.set_permissions(permissions(self.mode))).await?;
        let (mut found, step) = (crc32fast::Hasher::new(), PIECE_LEN * PIECES_IN_FLIGHT);
        for start in (self.unsynced.0..self.len).step_by(step) {
            found.update(&read_range(session, &file.handle, start..self.len.min(start + step as u64)).await?);
        }
        let is_intact = found.finalize() == self.unsynced.1.clone().finalize();
        if is_intact && self.len > self.unsynced.0 && session.sftp.support_fsync() {
            // Or a connection that is cut again and again would be spent on the same bytes.
            session.sync(&file.handle).await?;
            self.unsynced = (self.len, crc32fast::Hasher::new());
        }
        self.session = is_intact.then(|| session.clone());
        Ok(is_intact.then_some(file))
    }

    /// With `last`, also closes the file, and says whether to sync it first.
    fn append(&mut self, bytes: &[u8], last: Option<Durability>) -> Result<()> {
        let (host, path, start) = (self.host.clone(), self.path.clone(), self.len);
        let is_due = start - self.unsynced.0 >= SYNC_STEP;
        let synced = host.run_in(self.session.clone(), "write", &path, async |session| {
            let Some(file) = self.file(session).await? else { return Ok(None) };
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
            Ok(Some(is_due && session.sftp.support_fsync()))
        })?;
        let lost =
            || Error::failed("write", host.describe(&path), "the host has lost bytes that it had accepted");
        self.len += bytes.len() as u64;
        self.whole.update(bytes);
        match synced.ok_or_else(lost)? {
            true => self.unsynced = (self.len, crc32fast::Hasher::new()),
            false => self.unsynced.1.update(bytes),
        }
        Ok(())
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if self.may_exist {
            // What stays is known by its name as unfinished.
            let _ = self.host.run("delete", &self.path, async |session| {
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
    pub(super) fn new(
        host: &Arc<SftpHost>,
        target: PathBuf,
        mode: u32,
        batch_len: usize,
        durability: Durability,
    ) -> Result<Self> {
        let path = format!("{}.{}{UNFINISHED_SUFFIX}", target.display(), crate::unique_word()?).into();
        let file = Unfinished {
            host: host.clone(),
            path,
            mode,
            session: None,
            kept: None,
            len: 0,
            unsynced: Default::default(),
            whole: Default::default(),
            may_exist: false,
        };
        let (file, waiting) = (Arc::new(Mutex::new(file)), Vec::new());
        Ok(Self { host: host.clone(), target, durability, file, batch_len, waiting, sending: None })
    }

    fn wait(&mut self) -> Result<()> {
        let sent = self.sending.take().map(|sending| self.host.runtime.block_on(sending)).transpose();
        sent.map_err(|error| Error::failed("write", self.host.describe(&self.target), error))?
            .unwrap_or(Ok(()))
    }

    /// Gives the file its name; `false` if that is taken. The library's rename replaces wherever the server can.
    async fn name(
        &self,
        session: &Session,
        file: &mut Unfinished,
        if_exists: IfExists,
        is_repeat: bool,
    ) -> Reply<bool> {
        let (mut fs, sftp) = (session.sftp.fs(), &session.sftp);
        let exists = async |path: &PathBuf| match session.ask(sftp.fs().symlink_metadata(path)).await {
            Err(error) if is_absent(&error) => Ok(false),
            other => other.map(|_| true),
        };
        if is_repeat && !exists(&file.path).await? && exists(&self.target).await? {
            return Ok(false);
        }
        if if_exists != IfExists::Replace && sftp.support_hardlink() {
            match session.ask(fs.hard_link(&file.path, &self.target)).await {
                Err(SftpError::SftpError(..)) => {}
                other => return other.map(|()| true),
            }
        }
        if (if_exists != IfExists::Replace || !sftp.support_posix_rename()) && exists(&self.target).await? {
            return Ok(false);
        }
        session.ask(fs.rename(&file.path, &self.target)).await?;
        file.may_exist = false;
        Ok(true)
    }

    /// Whether the file under the name is the one that was written, after an answer was lost.
    fn is_ours(&self, file: &Unfinished) -> Result<bool> {
        let (target, mut found, step) =
            (self.host.file(&self.target, true), blake3::Hasher::new(), PIECE_LEN * PIECES_IN_FLIGHT);
        for start in (0..=file.len).step_by(step) {
            found.update(&target.read(start..start + step as u64)?.0);
        }
        Ok(found.finalize() == file.whole.finalize())
    }
}

impl Upload for SftpUpload {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.waiting.extend_from_slice(bytes);
        if self.waiting.len() >= self.batch_len {
            self.wait()?;
            let (file, batch) = (self.file.clone(), std::mem::take(&mut self.waiting));
            self.sending = Some(self.host.runtime.spawn_blocking(move || file.lock().append(&batch, None)));
        }
        Ok(())
    }

    fn publish(mut self: Box<Self>, if_exists: IfExists) -> Result<()> {
        static WARNED: Once = Once::new();
        self.wait()?;
        let (mut file, mut attempts) = (self.file.lock(), 0);
        file.append(&self.waiting, Some(self.durability))?;
        let is_named = self.host.run("publish", &self.target, async |session| {
            if self.durability == Durability::Synced && !session.sftp.support_fsync() {
                WARNED.call_once(|| {
                    tracing::warn!(
                        "the SFTP server cannot sync, so a power cut there may lose what was written"
                    )
                });
            }
            attempts += 1;
            self.name(session, &mut file, if_exists, attempts > 1).await
        })?;
        let name = self.host.describe(&self.target);
        match if_exists {
            _ if is_named => {}
            _ if attempts > 1 && self.is_ours(&file)? => {}
            IfExists::Fail | IfExists::FailIfRaced => return Err(Error::AlreadyExists(name)),
            IfExists::Replace if attempts > 1 => {
                return Err(Error::failed("replace", name, "the connection was lost"));
            }
            IfExists::Replace => return Err(Error::failed("replace", name, NO_REPLACING)),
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
