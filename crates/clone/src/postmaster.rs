//! A PostgreSQL server as a child process, which cannot outlive this one.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid};
use pgthaw_engine::{Error, IoContext};
use pgthaw_fuse::Owner;

use crate::{Result, process};

/// How to run the server.
pub(crate) struct Launch {
    pub(crate) program: PathBuf,
    pub(crate) data: PathBuf,
    pub(crate) log: PathBuf,
    pub(crate) owner: Owner,
    /// These override the configuration files.
    pub(crate) settings: Vec<(&'static str, String)>,
}

pub(crate) struct Postmaster {
    child: Child,
    log: PathBuf,
    /// Where this server's part of the log begins.
    log_start: u64,
}

impl Launch {
    fn spawn(&self, single_user_database: Option<&str>) -> Result<Postmaster> {
        let log =
            File::options().append(true).create(true).mode(0o600).open(&self.log).doing("open", &self.log)?;
        let log_start = log.metadata().doing("read", &self.log)?.len();
        let mut command = Command::new(&self.program);
        command.args(single_user_database.map(|_| "--single")).arg("-D").arg(&self.data);
        command
            .args(self.settings.iter().map(|(name, value)| format!("--{name}={value}")))
            .args(single_user_database);
        // Its own process group keeps Ctrl-C from it: that is for this process to handle.
        command.current_dir("/").process_group(0).stdin(Stdio::piped());
        command.stdout(log.try_clone().doing("open", &self.log)?).stderr(log);
        if self.owner.uid != Uid::effective() {
            command.uid(self.owner.uid.as_raw()).gid(self.owner.gid.as_raw());
        }
        // SAFETY: the closure makes one system call, and touches no memory of the parent's.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGQUIT)?)) };
        Ok(Postmaster {
            child: command.spawn().doing("run", &self.program)?,
            log: self.log.clone(),
            log_start,
        })
    }

    /// The server is signalled when the calling thread ends, so that thread must outlive it.
    pub(crate) fn start(&self) -> Result<Postmaster> {
        self.spawn(None)
    }

    /// Runs one line of SQL with no login, in place of the server, and returns what that wrote.
    pub(crate) fn single_user(&self, database: &str, sql: &str) -> Result<String> {
        let mut backend = self.spawn(Some(database))?;
        let written = backend.child.stdin.take().map_or(Ok(()), |mut input| writeln!(input, "{sql}"));
        match written.and_then(|()| backend.child.wait()) {
            Ok(status) if status.success() => Ok(backend.log_tail()),
            _ => Err(backend.failure("cannot be opened in single-user mode")),
        }
    }
}

impl Postmaster {
    pub(crate) fn has_exited(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    fn log_tail(&self) -> String {
        let read = |path: &Path| {
            let (mut file, mut tail) = (File::open(path)?, Vec::new());
            file.seek(SeekFrom::Start(self.log_start.max(file.metadata()?.len().saturating_sub(64 << 10))))?;
            file.read_to_end(&mut tail).map(|_| tail)
        };
        String::from_utf8_lossy(&read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Logs the lines of the server's log that tell why, and returns the error.
    pub(crate) fn failure(&self, what: &str) -> crate::Error {
        const ROUTINE: [&str; 4] = [
            "the database system is ",
            "Consistent recovery state has not",
            "Hot standby mode is disabled",
            "listening on ",
        ];
        let tail = self.log_tail();
        let lines: Vec<&str> =
            tail.lines().filter(|line| !ROUTINE.iter().any(|routine| line.contains(routine))).collect();
        lines[lines.len().saturating_sub(12)..].iter().for_each(|line| tracing::error!("server: {line}"));
        Error::Failed(format!("the copy's server {what}; the end of its log is above")).into()
    }

    /// Stops it. `cleanly` waits for a checkpoint, which only a persistent copy has a use for.
    pub(crate) fn stop(&mut self, cleanly: bool) {
        let steps = [(Signal::SIGINT, 300), (Signal::SIGQUIT, 10), (Signal::SIGKILL, 10)];
        for (signal, seconds) in &steps[usize::from(!cleanly)..] {
            if !self.has_exited() && kill(Pid::from_raw(self.child.id() as i32), *signal).is_ok() {
                process::wait_until(Duration::from_secs(*seconds), || self.has_exited());
            }
        }
    }
}

impl Drop for Postmaster {
    fn drop(&mut self) {
        self.stop(false);
    }
}
