//! Holding a backup or a restore still at a known point, with no help from the program.

use std::fs::File;
use std::os::fd::AsRawFd;

use nix::libc;

use super::{Background, World, wait_for};

/// A lease on a file. A program that opens it waits until this is dropped.
pub struct Gate(File);

impl Gate {
    pub fn is_reached(&self) -> bool {
        self.lease(libc::F_GETLEASE, 0) != libc::F_WRLCK
    }

    fn lease(&self, command: i32, argument: i32) -> i32 {
        // SAFETY: lease commands take an integer, and the descriptor is open.
        unsafe { libc::fcntl(self.0.as_raw_fd(), command, argument) }
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.lease(libc::F_SETLEASE, libc::F_UNLCK);
    }
}

impl World {
    pub fn gate(&self, path: &str) -> Gate {
        // SAFETY: no handler is installed. The kernel signals a lease's holder, which would end the process.
        unsafe { libc::signal(libc::SIGIO, libc::SIG_IGN) };
        let gate = Gate(File::open(self.path(path)).unwrap());
        assert_eq!(gate.lease(libc::F_SETLEASE, libc::F_WRLCK), 0);
        gate
    }

    /// Starts `pgthaw backup` of a data directory, and returns once it has listed the files and read none.
    pub fn paused_backup(&self, directory: &str, options: &str) -> (Background, Gate) {
        self.ok(&format!("touch {directory}/0gate"));
        let gate = self.gate(&format!("{directory}/0gate"));
        let mut backup = self.spawn(&format!("exec pgthaw backup -D {directory} {options}"));
        wait_for("the backup to begin", || gate.is_reached() || !backup.is_running());
        assert!(backup.is_running(), "{:#?}", backup.wait());
        (backup, gate)
    }
}
