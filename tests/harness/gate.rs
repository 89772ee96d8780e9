//! Holding a backup still at a known point, with no help from the program.

use std::fs::File;
use std::os::fd::AsRawFd;

use nix::libc;

use super::{Background, World, wait_for};

/// A lease on a file that sorts first in the data directory. A backup that opens it waits, after listing
/// the files and before reading any, until this is dropped.
pub struct Gate(File);

impl Gate {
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
    /// Starts `pgthaw backup` of a data directory, and returns once it is held at the gate.
    pub fn paused_backup(&self, directory: &str, options: &str) -> (Background, Gate) {
        self.ok(&format!("touch {directory}/0gate"));
        // SAFETY: no handler is installed. The kernel signals a lease's holder, which would end the process.
        unsafe { libc::signal(libc::SIGIO, libc::SIG_IGN) };
        let gate = Gate(File::open(self.path(&format!("{directory}/0gate"))).unwrap());
        assert_eq!(gate.lease(libc::F_SETLEASE, libc::F_WRLCK), 0);
        let mut backup = self.spawn(&format!("exec pgthaw backup -D {directory} {options}"));
        wait_for("the backup to begin", || {
            gate.lease(libc::F_GETLEASE, 0) != libc::F_WRLCK || !backup.is_running()
        });
        assert!(backup.is_running(), "{:#?}", backup.wait());
        (backup, gate)
    }
}
