//! A PostgreSQL server as a child process, which cannot outlive this one.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pgthaw_engine::{Error, IoContext, Monitor};
use pgthaw_fuse::Owner;

use crate::seal::Seal;
use crate::{Result, process};

/// Settings that override the configuration files.
pub(crate) type Overrides = Vec<(&'static str, String)>;

/// How to run the server.
pub(crate) struct Launch {
    pub(crate) program: PathBuf,
    pub(crate) data: PathBuf,
    pub(crate) log: PathBuf,
    pub(crate) owner: Owner,
    pub(crate) settings: Overrides,
    pub(crate) seal: Option<Seal>,
}

pub(crate) struct Postmaster {
    child: Child,
    log: PathBuf,
    /// Where this server's part of the log begins.
    log_start: u64,
}

impl Launch {
    pub(crate) fn open_log(&self) -> Result<File> {
        // Opened anew, these would need a permission that we may lack, and would not share their position with us.
        let opened = match self.log.to_str() {
            Some("/dev/stdout") => std::io::stdout().as_fd().try_clone_to_owned().map(File::from),
            Some("/dev/stderr") => std::io::stderr().as_fd().try_clone_to_owned().map(File::from),
            _ => File::options().append(true).create(true).mode(0o600).open(&self.log),
        };
        Ok(opened.doing("open", &self.log)?)
    }

    fn command(&self, mode: Option<&str>) -> Result<Command> {
        let mut command = Command::new(&self.program);
        command.args(mode).arg("-D").arg(&self.data);
        command.args(self.settings.iter().map(|(name, value)| format!("--{name}={value}")));
        // Its own process group keeps Ctrl-C from it: that is for this process to handle.
        command.current_dir("/").process_group(0).stdin(Stdio::piped());
        command.stdout(self.open_log()?).stderr(self.open_log()?);
        process::run_as_child_of_thread(&mut command, self.owner, Signal::SIGQUIT);
        if let Some(seal) = self.seal.clone() {
            // SAFETY: applying a seal makes two system calls, and allocates nothing.
            unsafe { command.pre_exec(move || seal.apply()) };
        }
        Ok(command)
    }

    /// The server is signalled when the calling thread ends, so that thread must outlive it.
    pub(crate) fn start(&self) -> Result<Postmaster> {
        let log_start = self.open_log()?.metadata().doing("read", &self.log)?.len();
        let child = self.command(None)?.spawn().doing("run", &self.program)?;
        Ok(Postmaster { child, log: self.log.clone(), log_start })
    }

    /// Runs one line of SQL with no login, in place of the server, and returns its results as that mode prints them.
    /// It has the `extra` settings too. Errors go to the log.
    pub(crate) fn single_user(&self, database: &[u8], extra: &[(&str, &str)], sql: &str) -> Result<String> {
        let mut command = self.command(Some("--single"))?;
        command.args(extra.iter().map(|(name, value)| format!("--{name}={value}")));
        command.arg("--").arg(OsStr::from_bytes(database)).stdout(Stdio::piped());
        let mut backend = command.spawn().doing("run", &self.program)?;
        if let Some(mut input) = backend.stdin.take() {
            // One that cannot open the database has ended without reading.
            let _ = writeln!(input, "{sql}");
        }
        let output = backend.wait_with_output().doing("wait for", &self.program)?;
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}

impl Postmaster {
    pub(crate) fn has_exited(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    /// Waits until it has ended by itself, and returns whether that was a success.
    pub(crate) fn wait(&mut self, monitor: &Monitor) -> Result<bool> {
        process::wait_until(Duration::MAX, || monitor.check().is_err() || self.has_exited());
        monitor.check()?;
        Ok(self.child.try_wait().is_ok_and(|status| status.is_some_and(|status| status.success())))
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// Stops it with a checkpoint, however long that takes. Returns whether that has worked.
    pub(crate) fn shut_down(&mut self, monitor: &Monitor) -> Result<bool> {
        if !self.has_exited() && kill(self.pid(), Signal::SIGINT).is_err() {
            monitor.check()?;
            return Ok(false);
        }
        self.wait(monitor)
    }

    fn log_tail(&self) -> String {
        let read = || {
            let mut file = File::open(&self.log)?;
            file.seek(SeekFrom::Start(self.log_start.max(file.metadata()?.len().saturating_sub(64 << 10))))?;
            let mut tail = Vec::new();
            file.read_to_end(&mut tail).map(|_| tail)
        };
        // The user's log may be a terminal or a pipe, which must not be read.
        let tail = if self.log.is_file() { read().unwrap_or_default() } else { Vec::new() };
        String::from_utf8_lossy(&tail).into_owned()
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
        for line in &lines[lines.len().saturating_sub(12)..] {
            tracing::error!("server: {line}");
        }
        Error::Failed(format!("the copy's server {what}; the end of its log is above")).into()
    }

    /// Stops it. `cleanly` waits for a checkpoint, which only a persistent copy has a use for.
    pub(crate) fn stop(&mut self, cleanly: bool) {
        if cleanly {
            self.signal_and_wait(Signal::SIGINT, 300);
        }
        self.signal_and_wait(Signal::SIGQUIT, 10);
        self.signal_and_wait(Signal::SIGKILL, 10);
    }

    fn signal_and_wait(&mut self, signal: Signal, seconds: u64) {
        if !self.has_exited() && kill(self.pid(), signal).is_ok() {
            process::wait_until(Duration::from_secs(seconds), || self.has_exited());
        }
    }
}

impl Drop for Postmaster {
    fn drop(&mut self) {
        self.stop(false);
    }
}
