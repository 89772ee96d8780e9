//! Running the user's command to its end, whatever signals arrive.

use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pgthaw_engine::Monitor;
use signal_hook::consts::{SIGCHLD, SIGINT};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;

use crate::error::{Error, Result};
use crate::signals::{signal_error, stop_signals};

/// How long a command has to end after being told to.
const GRACE: Duration = Duration::from_secs(5);

/// Fails with the command's own exit status, or as a shell would if it cannot be run.
///
/// Ctrl-C at the terminal reaches the command by itself, and psql only cancels a query for it, so it is
/// not acted on here. A signal sent to this process alone is passed on.
pub fn run(mut command: Command, monitor: &Monitor) -> Result<()> {
    let mut signals =
        SignalsInfo::<WithOrigin>::new(stop_signals().into_iter().chain([SIGCHLD])).map_err(signal_error)?;
    monitor.check()?;
    let mut child = command.spawn().map_err(|error| {
        tracing::error!("cannot run {}: {error}", command.get_program().display());
        Error::Exit(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
    })?;
    let (sender, received) = mpsc::channel();
    std::thread::spawn(move || signals.forever().try_for_each(|origin| sender.send(origin)));
    let cannot_wait = |error| Error::Failed(format!("cannot wait for the command: {error}"));
    let mut patience = Duration::MAX;
    loop {
        if let Some(status) = child.try_wait().map_err(cannot_wait)? {
            return match status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default()) {
                0 => Ok(()),
                code => Err(Error::Exit(code as u8)),
            };
        }
        let signal = match received.recv_timeout(patience) {
            Ok(origin) if origin.signal == SIGCHLD || origin.signal == SIGINT && origin.process.is_none() => {
                continue;
            }
            Ok(origin) => Signal::try_from(origin.signal).unwrap_or(Signal::SIGTERM),
            Err(_) => Signal::SIGKILL,
        };
        patience = GRACE;
        // If this fails, the command has just ended.
        let _ = kill(Pid::from_raw(child.id() as i32), signal);
    }
}
