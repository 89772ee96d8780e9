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
        let opened = File::options().write(true).create(true).truncate(false).mode(0o600).open(&path);
        let file = opened.doing("open", &path)?;
        match fcntl(&file, FcntlArg::F_SETLK(&byte(OWNED))) {
            Ok(_) => Ok(Some(Self(file))),
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(None),
            Err(errno) => Ok(Err(std::io::Error::from(errno)).doing("lock", &path)?),
        }
    }

    pub(super) fn mark_ready(&self) {
        // No one else can hold this byte.
        let _ = fcntl(&self.0, FcntlArg::F_SETLK(&byte(READY)));
    }

    pub(super) fn holder(directory: &Path) -> Option<Pid> {
        holder_of(directory, OWNED)
    }

    pub(super) fn is_ready(directory: &Path) -> bool {
        holder_of(directory, READY).is_some()
    }
}

fn holder_of(directory: &Path, at: i64) -> Option<Pid> {
    let file = File::open(directory.join(LOCK_FILE)).ok()?;
    let mut lock = byte(at);
    fcntl(&file, FcntlArg::F_GETLK(&mut lock)).ok()?;
    if lock.l_type == libc::F_UNLCK as i16 { None } else { Some(Pid::from_raw(lock.l_pid)) }
}
