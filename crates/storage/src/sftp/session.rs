//! One `ssh` process, and the SFTP session that runs through it.

use std::io;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use openssh_sftp_client::{Error as SftpError, Sftp, SftpOptions};
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::process::{Child, ChildStderr, Command};

use super::handles::Handles;
use super::replies::{self, Observed};
use crate::patience::Outlook;

/// When this is set, the program has been started by `ssh` to supply the password that it holds.
pub const ASKPASS_VARIABLE: &str = "PGTHAW_ASKPASS_ANSWER";

/// These follow the user's options, and ssh keeps the first value that it gets for each.
const DEFAULTS: [&str; 9] = [
    "ConnectTimeout=15",
    "ServerAliveInterval=15",
    "NumberOfPasswordPrompts=1",
    "ClearAllForwardings=yes",
    "ForwardAgent=no",
    "ForwardX11=no",
    "PermitLocalCommand=no",
    "RemoteCommand=none",
    "RequestTTY=no",
];
/// A session that owes an answer and gives none for this long is dead. A sync may take much longer.
pub(super) const SILENCE: Duration = Duration::from_secs(30);
const SYNC_SILENCE: Duration = Duration::from_secs(900);
/// After this long, new requests go to another session.
const STALL: Duration = Duration::from_secs(1);

pub(super) type Reply<T> = Result<T, SftpError>;

/// What `ssh` says when trying again would not help, and our hint. Repeated logins can also get a client banned.
const LASTING: [(&str, &str); 7] = [
    ("Host key verification failed", "connect once with ssh, as this user, and check the host's key"),
    ("Permission denied", "set up a key that needs no passphrase, or give --ssh-password"),
    ("Too many authentication failures", "name the key with --ssh-options='-i KEY -o IdentitiesOnly=yes'"),
    ("subsystem request failed", "turn on the SFTP subsystem in that host's sshd_config"),
    ("Unable to negotiate", "allow one of the host's methods with --ssh-options"),
    ("onfiguration option", "check --ssh-options and ssh's configuration"),
    ("Bad owner or permissions", "check who may write ssh's configuration"),
];
/// What it says when the host or the network is away.
const PASSING: [&str; 8] = [
    "connect to host",
    "Could not resolve",
    "Connection reset",
    "Connection closed",
    "closed by remote host",
    "Received disconnect",
    "timed out",
    "Broken pipe",
];

/// Why there is no session to work in.
#[derive(Clone)]
pub(super) struct Trouble {
    pub(super) why: String,
    pub(super) outlook: Outlook,
}

impl Trouble {
    pub(super) fn passing(why: String) -> Self {
        Self { why, outlook: Outlook::Passing }
    }

    /// `ssh` exits with one status for every failure, so only its words tell them apart.
    fn said_by_ssh(said: &str) -> Option<Self> {
        let lines: Vec<&str> =
            said.lines().map(|line| line.trim_matches(['@', ' '])).filter(|line| !line.is_empty()).collect();
        let why = lines[lines.len().checked_sub(1)?.saturating_sub(2)..].join(" ");
        Some(match LASTING.iter().find(|(words, _)| why.contains(words)) {
            Some((_, hint)) => Self { why: format!("{why}\nhint: {hint}"), outlook: Outlook::Lasting },
            None if PASSING.iter().any(|words| why.contains(words)) => Self::passing(why),
            None => Self { why, outlook: Outlook::Doubtful },
        })
    }
}

impl Observed {
    /// Why a session has ended. A malformed reply explains more than the library's `why`.
    pub(super) fn trouble(&self, why: String) -> Trouble {
        if self.malformed.get().is_none() {
            return Trouble::passing(why);
        }
        let why = "it does not answer as an SFTP server\nhint: check that its shell prints nothing at login";
        Trouble { why: why.into(), outlook: Outlook::Doubtful }
    }
}

#[derive(Clone, Default)]
pub struct SshTarget {
    pub host: String,
    pub port: Option<u16>,
    pub user: Option<String>,
    /// Further arguments for `ssh`.
    pub options: Vec<String>,
    /// This program must then answer to [`ASKPASS_VARIABLE`].
    pub password: Option<String>,
}

impl SshTarget {
    /// A relative path is one in the user's home.
    pub fn url(&self, path: &Path) -> String {
        let user = self.user.as_ref().map(|user| format!("{user}@")).unwrap_or_default();
        let host = if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.clone() };
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        format!("sftp://{user}{host}{port}{}{}", if path.is_absolute() { "" } else { "/~/" }, path.display())
    }

    fn command(&self) -> Command {
        let mut command = Command::new("ssh");
        command.args(self.port.iter().flat_map(|port| ["-p".into(), port.to_string()]));
        command.args(self.user.iter().flat_map(|user| ["-l", user])).args(&self.options);
        match &self.password {
            Some(password) => command
                .env("SSH_ASKPASS", format!("/proc/{}/exe", std::process::id()))
                .env("SSH_ASKPASS_REQUIRE", "force")
                .env(ASKPASS_VARIABLE, password),
            None => command.arg("-oBatchMode=yes"),
        };
        command.args(DEFAULTS.map(|option| format!("-o{option}"))).args(["-s", "--", &self.host, "sftp"]);
        // In a group of its own it outlives Ctrl-C, and can still be used to clean up.
        command.process_group(0).kill_on_drop(true);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }
}

pub(super) struct Session {
    pub(super) sftp: Sftp,
    pub(super) handles: Handles,
    pub(super) observed: Arc<Observed>,
    ssh: Mutex<Child>,
    owed: Mutex<Owed>,
    pub(super) last_answer: Mutex<Instant>,
    is_closed: AtomicBool,
}

/// The answers that the server owes.
struct Owed {
    answers: usize,
    /// How many of them are to a sync.
    syncs: usize,
    silent_since: Instant,
}

/// Counts a request for as long as someone waits for it.
struct Pending<'a> {
    owed: &'a Mutex<Owed>,
    is_sync: bool,
}

impl<'a> Pending<'a> {
    fn new(session: &'a Session, is_sync: bool) -> Self {
        let mut owed = session.owed.lock();
        if owed.answers == 0 {
            owed.silent_since = Instant::now();
        }
        owed.answers += 1;
        if is_sync {
            owed.syncs += 1;
        }
        Self { owed: &session.owed, is_sync }
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        let mut owed = self.owed.lock();
        owed.silent_since = Instant::now();
        owed.answers -= 1;
        if self.is_sync {
            owed.syncs -= 1;
        }
    }
}

/// Keeps the end of what `ssh` says in `said`.
async fn listen(mut messages: ChildStderr, said: Arc<Mutex<Vec<u8>>>) {
    let mut piece = [0; 1024];
    while let Ok(len @ 1..) = messages.read(&mut piece).await {
        let mut said = said.lock();
        let excess = said.len().saturating_sub(piece.len());
        said.drain(..excess);
        said.extend(&piece[..len]);
    }
}

impl Session {
    /// Fails with what `ssh` has said.
    pub(super) async fn connect(target: &SshTarget) -> Result<Self, Trouble> {
        let lasting = |why| Trouble { why, outlook: Outlook::Lasting };
        let hint = "install OpenSSH's client, the package openssh-client";
        let spawned = target.command().spawn();
        let mut ssh = spawned.map_err(|error| lasting(format!("cannot run ssh: {error}\nhint: {hint}")))?;
        let (Some(input), Some(output), Some(messages)) =
            (ssh.stdin.take(), ssh.stdout.take(), ssh.stderr.take())
        else {
            return Err(lasting("ssh has no pipes".into()));
        };
        let said = Arc::new(Mutex::new(Vec::new()));
        let listener = tokio::spawn(listen(messages, said.clone()));
        let observed = Arc::new(Observed::default());
        let output = replies::checked(output, observed.clone());
        let options = SftpOptions::new().flush_interval(Duration::ZERO);
        let greeting = tokio::spawn(Sftp::new(input, output, options));
        let why = match tokio::time::timeout(2 * SILENCE, greeting).await {
            Ok(Ok(Ok(sftp))) => {
                return Ok(Self {
                    sftp,
                    handles: Handles::new(observed.handle_limit.get().copied()),
                    observed,
                    ssh: Mutex::new(ssh),
                    owed: Mutex::new(Owed { answers: 0, syncs: 0, silent_since: Instant::now() }),
                    last_answer: Mutex::new(Instant::now()),
                    is_closed: false.into(),
                });
            }
            Ok(Ok(Err(error))) => error.to_string(),
            _ => "it does not answer as an SFTP server".into(),
        };
        let _ = tokio::time::timeout(STALL, listener).await;
        let said = String::from_utf8_lossy(&said.lock()).into_owned();
        Err(Trouble::said_by_ssh(&said).unwrap_or_else(|| observed.trouble(why)))
    }

    pub(super) fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
        // It has usually ended by itself.
        let _ = self.ssh.lock().start_kill();
    }

    pub(super) fn is_open(&self) -> bool {
        !self.is_closed.load(Ordering::Relaxed)
    }

    pub(super) fn silence(&self) -> Duration {
        let owed = self.owed.lock();
        if owed.answers == 0 { Duration::ZERO } else { owed.silent_since.elapsed() }
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.silence() > STALL
    }

    /// Waits for an answer, for as long as the server gives any.
    pub(super) async fn ask<T>(&self, request: impl Future<Output = Reply<T>>) -> Reply<T> {
        self.wait(request, false).await
    }

    /// Does nothing on a server that cannot sync.
    pub(super) async fn sync(&self, file: &openssh_sftp_client::file::File) -> Reply<()> {
        if self.sftp.support_fsync() { self.wait(file.clone().sync_all(), true).await } else { Ok(()) }
    }

    async fn wait<T>(&self, request: impl Future<Output = Reply<T>>, is_sync: bool) -> Reply<T> {
        let _pending = Pending::new(self, is_sync);
        let mut request = std::pin::pin!(request);
        loop {
            if let Ok(reply) = tokio::time::timeout(STALL, &mut request).await {
                if reply.is_ok() {
                    *self.last_answer.lock() = Instant::now();
                }
                return reply;
            }
            let patience = if self.owed.lock().syncs > 0 { SYNC_SILENCE } else { SILENCE };
            if self.silence() > patience || !self.is_open() {
                let why = "the server has stopped answering";
                return Err(io::Error::new(io::ErrorKind::TimedOut, why).into());
            }
        }
    }
}
