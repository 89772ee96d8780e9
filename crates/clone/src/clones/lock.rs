//! The lock that a clone's process holds for as long as it lives. Others can ask who holds it without
//! taking it, and the kernel frees it however the process ends.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::unistd::Pid;
use pgthaw_engine::IoContext;

use crate::Result;

pub(super) const LOCK_FILE: &str = "lock";
/// The first byte is locked by whoever works on the clone, and the second once its server is ready.
const OWNED: i64 = 0;
const READY: i64 = 1;

/// Closing any descriptor of the file would free the lock, so its holder must not open the file again.
pub(super) struct Lock(File);

fn byte(at: i64) -> libc::flock {
    libc::flock { l_type: libc::F_WRLCK as _, l_whence: libc::SEEK_SET as _, l_start: at, l_len: 1, l_pid: 0 }
}

impl Lock {
    /// `None` if another process has it.
    pub(super) fn take(directory: &Path) -> Result<Option<Self>> {
        let path = directory.join(LOCK_FILE);
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(&path)
            .doing("open", &path)?;
        match fcntl(&file, FcntlArg::F_SETLK(&byte(OWNED))) {
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(None),
            other => {
                Ok(other.map(|_| Some(Self(file))).map_err(std::io::Error::from).doing("lock", &path)?)
            }
        }
    }

    pub(super) fn mark_ready(&self) {
        // No one else can hold this byte.
        let _ = fcntl(&self.0, FcntlArg::F_SETLK(&byte(READY)));
    }

    /// The process that holds a clone's lock, and whether its server is ready.
    pub(super) fn holder(directory: &Path) -> Option<(Pid, bool)> {
        let file = File::open(directory.join(LOCK_FILE)).ok()?;
        let holder_of = |at| {
            let mut lock = byte(at);
            fcntl(&file, FcntlArg::F_GETLK(&mut lock))
                .ok()
                .filter(|_| lock.l_type != libc::F_UNLCK as i16)
                .map(|_| Pid::from_raw(lock.l_pid))
        };
        holder_of(OWNED).map(|pid| (pid, holder_of(READY).is_some()))
    }
}
