//! Another host's files, through sessions that are opened when they are needed and replaced when they die.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::TryStreamExt;
use openssh_sftp_client::Error as SftpError;
use openssh_sftp_client::error::SftpErrorKind;
use openssh_sftp_client::metadata::MetaData;
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::absence::true_cause;
use super::replies::undisguised;
use super::session::{Reply, SILENCE, Session, SshTarget, Trouble};
use crate::patience::{Attempts, Outlook, Retrier};
use crate::runtime::runtime;
use crate::{Error, Patience, Result};

const MAX_SESSIONS: usize = 4;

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

pub(super) fn remote_stat(found: MetaData) -> Reply<RemoteStat> {
    let stat = || {
        let mode = found.file_type()?.as_raw() as u32 | found.permissions()?.as_raw().bits();
        Some(RemoteStat { mode, len: found.len()?, modified: found.modified()?.as_system_time() })
    };
    stat().ok_or(SftpError::InvalidResponse(&"a file's type, size or time is left out"))
}

pub(super) fn is_absent(error: &SftpError) -> bool {
    matches!(error, SftpError::SftpError(SftpErrorKind::NoSuchFile, _))
}

/// What a request is for. Only a lookup can prove that a name is absent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Open,
    List,
    /// With its verb, for messages.
    Other(&'static str),
}

/// What the server has answered.
enum Outcome<T> {
    Done(T),
    Refused(Error),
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

    /// Any failure of `call` is taken for the session's, and closes it.
    async fn attempt<T>(
        &self,
        preferred: Option<&Arc<Session>>,
        attempts: &mut Attempts<'_>,
        call: &mut impl AsyncFnMut(&Arc<Session>) -> Reply<T>,
    ) -> std::result::Result<T, Trouble> {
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
                Ok(outcome) => return Ok(outcome),
                Err(error @ SftpError::InvalidResponse(_)) => Trouble { why: error.to_string(), outlook: Outlook::Doubtful },
                Err(error) => session.observed.trouble(format!("the connection is lost: {error}")),
            },
            why = attempts.overdue(|| session.silence(), no_limit) => Trouble::passing(why),
        };
        attempts.note_progress(*session.last_answer.lock());
        session.close();
        Err(trouble)
    }

    fn refusal(&self, action: &'static str, path: &Path, error: SftpError) -> Error {
        let object = self.describe(path);
        let SftpError::SftpError(kind, message) = error else { return Error::failed(action, object, error) };
        let no_cause = "the server reports a failure and no cause; its disk may be full";
        match kind {
            SftpErrorKind::Failure => Error::failed(action, object, no_cause),
            SftpErrorKind::PermDenied => Error::denied(action, object, message.get().0),
            _ => Error::failed(action, object, message.get().0),
        }
    }

    /// Runs `call`, and again in a new session if its session dies. What it has done by then may have taken effect.
    pub(super) fn run<T>(
        &self,
        action: Action,
        path: &Path,
        call: impl AsyncFnMut(&Arc<Session>) -> Reply<T>,
    ) -> Result<T> {
        self.run_in(None, action, path, call)
    }

    /// The same in the `preferred` session, stalled or not, for as long as that is open.
    pub(super) fn run_in<T>(
        &self,
        preferred: Option<Arc<Session>>,
        action: Action,
        path: &Path,
        mut call: impl AsyncFnMut(&Arc<Session>) -> Reply<T>,
    ) -> Result<T> {
        let verb = match action {
            Action::Open => "open",
            Action::List => "list",
            Action::Other(verb) => verb,
        };
        if path.to_str().is_none() {
            let why = "its name is not UTF-8, which pgthaw needs over SFTP\nhint: rename it; `backup` can also leave \
                it out with --exclude, or read it with the source BASE";
            let source = io::Error::new(io::ErrorKind::InvalidFilename, why);
            return Err(Error::io(verb, self.describe(path), source));
        }
        let mut call = async |session: &Arc<Session>| match call(session).await {
            Ok(value) => Ok(Outcome::Done(value)),
            Err(error) if is_absent(&error) && matches!(action, Action::Open | Action::List) => {
                Ok(Outcome::Refused(match true_cause(session, path, action == Action::List).await? {
                    Some(errno) => Error::io(verb, self.describe(path), errno.into()),
                    None => Error::NotFound(self.describe(path)),
                }))
            }
            Err(error @ SftpError::SftpError(..)) => Ok(Outcome::Refused(self.refusal(verb, path, error))),
            Err(error) => Err(error),
        };
        let mut attempts = self.retrier.begin(action == Action::Open, SILENCE);
        self.runtime.block_on(async {
            loop {
                let trouble = match self.attempt(preferred.as_ref(), &mut attempts, &mut call).await {
                    Ok(outcome) => {
                        self.retrier.note_answer();
                        return match outcome {
                            Outcome::Done(value) => Ok(value),
                            Outcome::Refused(error) => Err(error),
                        };
                    }
                    Err(trouble) => trouble,
                };
                let error = Error::failed(verb, self.describe(path), trouble.why);
                if !attempts.wait_after(&error, trouble.outlook, Duration::ZERO).await {
                    return Err(error);
                }
            }
        })
    }

    /// Follows links.
    pub fn stat(&self, path: &Path) -> Result<RemoteStat> {
        self.run(Action::Open, path, async |session| {
            remote_stat(session.ask(session.sftp.fs().metadata(path)).await?)
        })
    }

    /// Does not follow a link.
    pub fn stat_name(&self, path: &Path) -> Result<RemoteStat> {
        self.run(Action::Open, path, async |session| {
            remote_stat(session.ask(session.sftp.fs().symlink_metadata(path)).await?)
        })
    }

    pub fn read_link(&self, path: &Path) -> Result<PathBuf> {
        let target = self
            .run(Action::Open, path, async |session| session.ask(session.sftp.fs().read_link(path)).await)?;
        Ok(undisguised(&target).into())
    }

    pub fn canonicalize(&self, path: &Path) -> Result<PathBuf> {
        let real = self.run(Action::Open, path, async |session| {
            session.ask(session.sftp.fs().canonicalize(path)).await
        })?;
        Ok(undisguised(&real).into())
    }

    /// Links are not followed.
    pub fn list(&self, directory: &Path) -> Result<Vec<(OsString, RemoteStat)>> {
        self.run(Action::List, directory, async |session| {
            let open = async || session.ask(session.sftp.fs().open_dir(directory)).await;
            let opened = session.handles.open(open).await?;
            let mut entries = std::pin::pin!(opened.handle.read_dir());
            let mut listed = Vec::new();
            while let Some(entry) = session.ask(entries.try_next()).await? {
                let name = undisguised(entry.filename());
                if name.is_empty() || name.as_encoded_bytes().contains(&b'/') {
                    return Err(SftpError::InvalidResponse(&"a directory lists a name that is not one"));
                }
                if name != "." && name != ".." {
                    listed.push((name, remote_stat(entry.metadata())?));
                }
            }
            // OpenSSH leaves out, without a word, the names that it may not look at.
            if listed.is_empty() {
                session.ask(session.sftp.fs().symlink_metadata(directory.join("."))).await?;
            }
            Ok(listed)
        })
    }
}
