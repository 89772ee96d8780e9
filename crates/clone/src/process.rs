//! Other processes: finding the server in a directory, waiting for one, and what its user may access.

use std::ffi::CString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Gid, Pid, Uid, User, getgrouplist};
use pgthaw_fuse::Owner;

/// A process's name, state and parent.
fn stat(pid: Pid) -> Option<(String, char, Pid)> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let (name, rest) = text.split_once('(')?.1.rsplit_once(") ")?;
    let mut fields = rest.split(' ');
    Some((name.to_owned(), fields.next()?.chars().next()?, Pid::from_raw(fields.next()?.parse().ok()?)))
}

/// The postmaster whose data directory is `directory`. The directory itself is not touched, so this works
/// on a dead mount, and for root on another user's.
pub(crate) fn server_in(directory: &Path) -> Option<Pid> {
    let namespace = fs::read_link("/proc/self/ns/mnt").ok();
    let is_server = |pid: Pid| {
        fs::read_link(format!("/proc/{pid}/cwd")).is_ok_and(|cwd| cwd == directory)
            // In another mount namespace, the same path is another directory.
            && fs::read_link(format!("/proc/{pid}/ns/mnt")).ok() == namespace
            && stat(pid).is_some_and(|(name, ..)| matches!(&*name, "postgres" | "postmaster"))
    };
    let mut pids = fs::read_dir("/proc")
        .ok()?
        .filter_map(|entry| Some(Pid::from_raw(entry.ok()?.file_name().to_str()?.parse().ok()?)));
    pids.find(|pid| is_server(*pid) && stat(*pid).is_some_and(|(.., parent)| !is_server(parent)))
}

/// Returns whether `condition` came true in time.
pub(crate) fn wait_until(timeout: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > timeout {
            return false;
        }
        // Short waits are noticed at once, and long ones cost little.
        std::thread::sleep(
            (start.elapsed() / 20).clamp(Duration::from_micros(500), Duration::from_millis(50)),
        );
    }
    true
}

/// Has a command run as `owner`, and get a signal when the thread that spawns it ends, however that happens.
pub(crate) fn run_as_child_of_thread(command: &mut Command, owner: Owner, signal: Signal) {
    if owner.uid != Uid::effective() {
        command.uid(owner.uid.as_raw()).gid(owner.gid.as_raw());
    }
    // SAFETY: the closure makes one system call, and touches no memory of the parent's.
    unsafe { command.pre_exec(move || Ok(nix::sys::prctl::set_pdeathsig(signal)?)) };
}

pub(crate) fn has_exited(pid: Pid) -> bool {
    stat(pid).is_none_or(|(_, state, _)| matches!(state, 'Z' | 'X'))
}

/// Stops the server in `directory`, if there is one, without a checkpoint.
pub(crate) fn stop_server_in(directory: &Path) {
    for signal in [Signal::SIGQUIT, Signal::SIGKILL] {
        let Some(pid) = server_in(directory) else { return };
        tracing::info!("Stopping the server on {} (process {pid})", directory.display());
        if kill(pid, signal).is_ok() {
            wait_until(Duration::from_secs(10), || has_exited(pid));
        }
    }
}

/// Whether a process runs this program. A process id from another namespace may be anyone's here.
pub(crate) fn is_like_us(pid: Pid) -> bool {
    stat(pid).is_some_and(|(name, ..)| matches!(&*name, "pgthaw" | "pg_probackup3"))
}

/// Whether a user has these permission bits on a path.
pub(crate) fn may_access(owner: Owner, path: &Path, wanted: u32) -> bool {
    let Ok(metadata) = path.metadata() else { return false };
    let groups = || {
        let name = CString::new(User::from_uid(owner.uid).ok()??.name).ok()?;
        getgrouplist(&name, owner.gid).ok()
    };
    let shift = match metadata.uid() == owner.uid.as_raw() {
        true => 6,
        false if groups().is_some_and(|groups| groups.contains(&Gid::from_raw(metadata.gid()))) => 3,
        false => 0,
    };
    metadata.mode() >> shift & wanted == wanted
}
