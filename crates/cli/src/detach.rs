//! Going into the background, but only once the work has been seen to start.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::path::{Path, PathBuf};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};
use signal_hook::iterator::Signals;

use crate::error::{Error, Result};

/// Held by the background process. Until it is ready, its messages go to the caller's stderr.
pub struct Background {
    ready: PipeWriter,
}

fn failed(error: impl Into<io::Error>) -> Error {
    Error::Failed(format!("cannot go into the background: {}", error.into()))
}

/// The caller's pipes and locks must not be held for as long as the background process lives.
fn close_inherited(except: RawFd) {
    let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<RawFd> = open.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    for descriptor in open.into_iter().filter(|descriptor| *descriptor > 2 && *descriptor != except) {
        // SAFETY: the process has opened nothing else yet, so no object owns this descriptor. The one
        // that served for the listing is closed already, which only makes the call fail.
        unsafe { nix::libc::close(descriptor) };
    }
}

/// The process in which [`fork`] has returned.
pub enum Side {
    Background(Background),
    /// The background process is ready.
    Caller,
}

/// The caller waits until the new process is ready, or fails as that one did. No thread may have been started yet,
/// and no file opened.
pub fn fork() -> Result<Side> {
    let (mut waiting, ready) = io::pipe().map_err(failed)?;
    // SAFETY: the process has a single thread, so the child inherits no lock that is held.
    match unsafe { unistd::fork() }.map_err(failed)? {
        ForkResult::Child => {
            drop(waiting);
            close_inherited(ready.as_raw_fd());
            unistd::setsid().map(|_| Side::Background(Background { ready })).map_err(failed)
        }
        ForkResult::Parent { child } => {
            drop(ready);
            // The child has left the terminal's process group, so Ctrl-C reaches it only this way.
            let mut signals = Signals::new(crate::signals::stop_signals()).map_err(failed)?;
            std::thread::spawn(move || signals.forever().try_for_each(|_| kill(child, Signal::SIGTERM)));
            if waiting.read_exact(&mut [0]).is_ok() {
                return Ok(Side::Caller);
            }
            match waitpid(child, None).map_err(failed)? {
                WaitStatus::Exited(_, code @ 1..) => Err(Error::Exit(code as u8)),
                other => Err(Error::Failed(format!("the background process ended unexpectedly: {other:?}"))),
            }
        }
    }
}

/// A log file that is removed at the end if nothing was written to it.
pub struct Log(Option<PathBuf>);

impl Drop for Log {
    fn drop(&mut self) {
        if let Some(path) = self.0.take().filter(|path| path.metadata().is_ok_and(|log| log.len() == 0)) {
            let _ = std::fs::remove_file(path);
        }
    }
}

impl Background {
    /// Lets the caller go. If stderr is a file it stays the log; a terminal or a pipe must not be held on
    /// to, so then a new file in `log_directory` takes its place.
    pub fn ready(self, log_directory: &Path) -> Result<Log> {
        let stderr =
            io::stderr().as_fd().try_clone_to_owned().map(File::from).and_then(|stderr| stderr.metadata());
        let mut log = Log(None);
        if !stderr.is_ok_and(|stderr| stderr.is_file()) {
            let mut builder = tempfile::Builder::new();
            let made = builder.prefix("pgthaw-mount-").suffix(".log").append(true).tempfile_in(log_directory);
            let (file, path) = made.and_then(|file| Ok(file.keep()?)).map_err(failed)?;
            tracing::info!("Further messages go to {}", path.display());
            log.0 = Some(path);
            unistd::dup2_stderr(&file).map_err(failed)?;
        }
        self.let_go().map(|()| log)
    }

    /// Lets the caller go, and sends further messages to this file.
    pub fn ready_logging_to(self, path: &Path) -> Result<()> {
        let log = File::options().append(true).create(true).open(path).map_err(failed)?;
        unistd::dup2_stderr(&log).map_err(failed)?;
        self.let_go()
    }

    fn let_go(mut self) -> Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null").map_err(failed)?;
        unistd::dup2_stdin(&null).map_err(failed)?;
        unistd::dup2_stdout(&null).map_err(failed)?;
        unistd::chdir("/").map_err(failed)?;
        self.ready.write_all(&[1]).map_err(failed)
    }
}
