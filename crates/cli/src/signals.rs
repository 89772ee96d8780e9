//! Which signals stop a command.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::error::{Error, Result};

/// Tells the remote stores to wait no longer for an outage to pass.
pub static STOP_WAITING: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// The signals that ask a command to stop. Under `nohup`, a hang-up does not.
pub fn stop_signals() -> Vec<i32> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let hears_hangup = ignored.unwrap_or_default() & 1 << (SIGHUP - 1) == 0;
    if hears_hangup { vec![SIGINT, SIGTERM, SIGHUP] } else { vec![SIGINT, SIGTERM] }
}

/// From now on those signals set this flag, and no longer end the process.
pub fn set_on_stop(flag: &Arc<AtomicBool>) -> Result<()> {
    for signal in stop_signals() {
        signal_hook::flag::register(signal, flag.clone()).map_err(signal_error)?;
    }
    Ok(())
}

pub fn signal_error(error: std::io::Error) -> Error {
    Error::Failed(format!("cannot handle signals: {error}"))
}
