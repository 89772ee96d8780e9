//! Another host's files, through sessions that are opened when they are needed and replaced when they die.

use std::io::{self, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::{StreamExt, TryStreamExt};
use openssh_sftp_client::Error as SftpError;
use openssh_sftp_client::error::SftpErrorKind;
use openssh_sftp_client::file::File;
use openssh_sftp_client::metadata::MetaData;
use parking_lot::Mutex;
use tokio::io::AsyncSeekExt;
use tokio::runtime::Runtime;

use super::session::{Reply, SILENCE, Session, SshTarget, Trouble};
use crate::patience::{Attempts, Outlook, Retrier};
use crate::runtime::runtime;
use crate::{Error, Patience, Result};

const MAX_SESSIONS: usize = 4;
/// A large read or write goes out as requests of this size, this many at once.
pub(super) const PIECE_LEN: usize = 128 << 10;
pub(super) const PIECES_IN_FLIGHT: usize = 32;

/// What a name is on the other host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RemoteStat {
    /// With the file's type, as `stat` gives it.
    pub mode: u32,
    pub len: u64,
    pub modified: SystemTime,
}

impl RemoteStat {
    pub fn kind(&self) -> u32 {
        self.mode & nix::libc::S_IFMT
    }
}

fn describe(found: MetaData) -> Reply<RemoteStat> {
    let stat = || {
        let mode = found.file_type()?.as_raw() as u32 | found.permissions()?.as_raw().bits();
        Some(RemoteStat { mode, len: found.len()?, modified: found.modified()?.as_system_time() })
    };
    stat().ok_or(SftpError::InvalidResponse(&"a file's type, size or time is left out"))
}

pub(super) fn is_absent(error: &SftpError) -> bool {
    matches!(error, SftpError::SftpError(SftpErrorKind::NoSuchFile, _))
}

pub struct SftpHost {
    target: SshTarget,
    pub(super) runtime: &'static Runtime,
    sessions: Mutex<Vec<Arc<Session>>>,
    /// Held while connecting. Whoever has waited for an attempt that failed shares its outcome.
    last_failure: tokio::sync::Mutex<Option<(Instant, Trouble)>>,
    retrier: Retrier,
}

impl SftpHost {
    /// Does not connect yet.
    pub fn new(target: SshTarget, patience: Patience) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            target,
            runtime: runtime()?,
            sessions: Mutex::default(),
            last_failure: Default::default(),
            retrier: Retrier::new(patience, None, 1),
        }))
    }

    pub fn describe(&self, path: &Path) -> String {
        self.target.url(path)
    }

    fn usable_session(&self) -> Option<Arc<Session>> {
        let mut sessions = self.sessions.lock();
        sessions.retain(|session| session.is_open());
        sessions.iter().find(|session| !session.is_stalled()).or(sessions.get(MAX_SESSIONS - 1)).cloned()
    }

    async fn session(&self) -> std::result::Result<Arc<Session>, Trouble> {
        if let Some(session) = self.usable_session() {
            return Ok(session);
        }
        let asked = Instant::now();
        let mut last_failure = self.last_failure.lock().await;
        if let Some(session) = self.usable_session() {
            return Ok(session);
        }
        let trouble = match &*last_failure {
            Some((at, trouble)) if *at > asked => trouble.clone(),
            _ => match Session::connect(&self.target).await.map(Arc::new) {
                Ok(session) => {
                    self.sessions.lock().push(session.clone());
                    return Ok(session);
                }
                Err(trouble) => last_failure.insert((Instant::now(), trouble)).1.clone(),
            },
        };
        // A stalled session is better than none.
        self.sessions.lock().first().cloned().ok_or(trouble)
    }

    /// Returns the server's answer, which may be a refusal.
    async fn attempt<T>(
        &self,
        preferred: Option<&Arc<Session>>,
        attempts: &Attempts<'_>,
        call: &mut impl AsyncFnMut(&Arc<Session>) -> Reply<T>,
    ) -> std::result::Result<Reply<T>, Trouble> {
        // Sessions have their own limits on silence.
        let no_limit = || Duration::MAX;
        let began = Instant::now();
        let session = match preferred.filter(|session| session.is_open()) {
            Some(session) => session.clone(),
            None => tokio::select! {
                biased;
                session = self.session() => session?,
                why = attempts.overdue(|| began.elapsed(), no_limit) => return Err(Trouble::passing(why)),
            },
        };
        let trouble = tokio::select! {
            biased;
            reply = call(&session) => match reply {
                Ok(_) | Err(SftpError::SftpError(..)) => return Ok(reply),
                Err(error @ SftpError::InvalidResponse(_)) => Trouble { why: error.to_string(), outlook: Outlook::Doubtful },
                Err(error) => Trouble::passing(format!("the connection is lost: {error}")),
            },
            why = attempts.overdue(|| session.silence(), no_limit) => Trouble::passing(why),
        };
        session.close();
        Err(trouble)
    }

    fn refusal(&self, action: &'static str, path: &Path, error: SftpError) -> Error {
        let object = self.describe(path);
        match error {
            _ if is_absent(&error) && matches!(action, "open" | "list") => Error::NotFound(object),
            SftpError::SftpError(SftpErrorKind::Failure, _) => Error::failed(
                action,
                object,
                "the server reports a failure and no cause; its disk may be full",
            ),
            SftpError::SftpError(SftpErrorKind::PermDenied, message) => {
                Error::denied(action, object, message.get().0)
            }
            SftpError::SftpError(_, message) => Error::failed(action, object, message.get().0),
            other => Error::failed(action, object, other),
        }
    }

    /// Runs `call`, and again in a new session if its session dies. What it has done by then may have taken effect.
    pub(super) fn run<T>(
        &self,
        action: &'static str,
        path: &Path,
        call: impl AsyncFnMut(&Arc<Session>) -> Reply<T>,
    ) -> Result<T> {
        self.run_in(None, action, path, call)
    }

    /// The same in the `preferred` session, stalled or not, for as long as that is open.
    pub(super) fn run_in<T>(
        &self,
        preferred: Option<Arc<Session>>,
        action: &'static str,
        path: &Path,
        mut call: impl AsyncFnMut(&Arc<Session>) -> Reply<T>,
    ) -> Result<T> {
        let mut attempts = self.retrier.begin(action == "open", SILENCE);
        self.runtime.block_on(async {
            loop {
                let trouble = match self.attempt(preferred.as_ref(), &attempts, &mut call).await {
                    Ok(reply) => {
                        self.retrier.note_answer();
                        return reply.map_err(|error| self.refusal(action, path, error));
                    }
                    Err(trouble) => trouble,
                };
                let error = Error::failed(action, self.describe(path), trouble.why);
                if !attempts.wait_after(&error, trouble.outlook, Duration::ZERO).await {
                    return Err(error);
                }
            }
        })
    }

    /// Follows links.
    pub fn stat(&self, path: &Path) -> Result<RemoteStat> {
        self.run("open", path, async |session| describe(session.ask(session.sftp.fs().metadata(path)).await?))
    }

    /// Does not follow a link.
    pub fn stat_name(&self, path: &Path) -> Result<RemoteStat> {
        self.run("open", path, async |session| {
            describe(session.ask(session.sftp.fs().symlink_metadata(path)).await?)
        })
    }

    pub fn read_link(&self, path: &Path) -> Result<PathBuf> {
        self.run("open", path, async |session| session.ask(session.sftp.fs().read_link(path)).await)
    }

    pub fn canonicalize(&self, path: &Path) -> Result<PathBuf> {
        self.run("open", path, async |session| session.ask(session.sftp.fs().canonicalize(path)).await)
    }

    /// Links are not followed.
    pub fn list(&self, directory: &Path) -> Result<Vec<(String, RemoteStat)>> {
        self.run("list", directory, async |session| {
            let opened = session.ask(session.sftp.fs().open_dir(directory)).await?;
            let (mut entries, mut listed) = (std::pin::pin!(opened.read_dir()), Vec::new());
            while let Some(entry) = session.ask(entries.try_next()).await? {
                match &*entry.filename().to_string_lossy() {
                    "." | ".." => {}
                    name if name.is_empty() || name.contains('/') => {
                        return Err(SftpError::InvalidResponse(&"a directory lists a name that is not one"));
                    }
                    name => listed.push((name.to_owned(), describe(entry.metadata())?)),
                }
            }
            // OpenSSH leaves out, without a word, the names that it may not look at.
            if listed.is_empty() {
                session.ask(session.sftp.fs().symlink_metadata(directory.join("."))).await?;
            }
            Ok(listed)
        })
    }

    /// Nothing is asked of the host until the file is used. Unless it `may_change`, it leaves a stalled session.
    pub fn file(self: &Arc<Self>, path: &Path, may_change: bool) -> RemoteFile {
        RemoteFile { host: self.clone(), path: path.into(), may_change, handle: Mutex::default() }
    }
}

/// A file that is read through one handle for as long as its session lasts, and then opened again by name.
pub struct RemoteFile {
    host: Arc<SftpHost>,
    path: PathBuf,
    may_change: bool,
    handle: Mutex<Option<(Arc<Session>, File, RemoteStat)>>,
}

async fn read_piece(session: &Session, mut file: File, range: Range<u64>) -> Reply<Vec<u8>> {
    let (mut bytes, len) = (Vec::new(), (range.end - range.start) as usize);
    while bytes.len() < len {
        // The library moves on by what was asked for, and not by what came.
        file.seek(SeekFrom::Start(range.start + bytes.len() as u64)).await?;
        match session.ask(file.read((len - bytes.len()) as u32, Default::default())).await? {
            Some(piece) if piece.is_empty() || piece.len() > len - bytes.len() => {
                return Err(io::Error::other("the answer has another length than was asked for").into());
            }
            Some(piece) => bytes.extend_from_slice(&piece),
            None => break,
        }
    }
    Ok(bytes)
}

/// Shorter than the range only at the file's end.
pub(super) async fn read_range(session: &Session, file: &File, range: Range<u64>) -> Reply<Vec<u8>> {
    let piece =
        |start: u64| read_piece(session, file.clone(), start..range.end.min(start + PIECE_LEN as u64));
    let mut pieces =
        futures_util::stream::iter(range.clone().step_by(PIECE_LEN)).map(piece).buffered(PIECES_IN_FLIGHT);
    let (mut bytes, mut has_ended) = (Vec::new(), false);
    while let Some(piece) = pieces.try_next().await? {
        if !has_ended {
            bytes.extend_from_slice(&piece);
        }
        has_ended |= piece.len() < PIECE_LEN;
    }
    Ok(bytes)
}

impl RemoteFile {
    /// As much of the range as the file has, and what the file was when its handle was opened.
    pub fn read(&self, range: Range<u64>) -> Result<(Vec<u8>, RemoteStat)> {
        let own = self.handle.lock().as_ref().filter(|_| self.may_change).map(|(own, ..)| own.clone());
        self.host.run_in(own, "open", &self.path, async |session| {
            let kept = self.handle.lock().clone().filter(|(own, ..)| Arc::ptr_eq(own, session));
            if let Some((_, file, stat)) = kept {
                return Ok((read_range(session, &file, range.clone()).await?, stat));
            }
            let mut file = session.ask(session.sftp.open(&self.path)).await?;
            let reader = file.clone();
            let (bytes, found) =
                tokio::try_join!(read_range(session, &reader, range.clone()), session.ask(file.metadata()))?;
            let stat = describe(found)?;
            drop(reader);
            *self.handle.lock() = Some((session.clone(), file, stat));
            Ok((bytes, stat))
        })
    }
}
