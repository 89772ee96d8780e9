//! Other processes: finding the server in a directory, waiting for one, and what its user may access.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Gid, Pid, Uid, User, getgrouplist};
use pgthaw_catalog::procfs;
use pgthaw_fuse::Owner;

/// The postmaster whose data directory is `directory`. The directory itself is not touched, so this works
/// on a dead mount, and for root on another user's.
pub(crate) fn server_in(directory: &Path) -> Option<Pid> {
    let is_server = |pid: Pid| {
        procfs::working_directory(pid).is_ok_and(|cwd| cwd == directory)
            && procfs::shares_our_mounts(pid)
            && procfs::is_postgres(pid)
    };
    procfs::processes()
        .find(|pid| is_server(*pid) && procfs::stat(*pid).is_some_and(|stat| !is_server(stat.parent)))
}

/// Sleeps between two tries. Short waits are noticed at once, and long ones cost little.
pub(crate) fn pause(waiting_since: Instant) {
    let pause = waiting_since.elapsed() / 20;
    std::thread::sleep(pause.clamp(Duration::from_micros(500), Duration::from_millis(50)));
}

/// Returns whether `condition` came true in time.
pub(crate) fn wait_until(timeout: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > timeout {
            return false;
        }
        pause(start);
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
    procfs::stat(pid).is_none_or(|stat| stat.has_exited)
}

pub(crate) fn children(parent: Pid) -> impl Iterator<Item = Pid> {
    procfs::processes().filter(move |pid| procfs::stat(*pid).is_some_and(|stat| stat.parent == parent))
}

/// Whether a server runs, and has not ended its recovery.
pub(crate) fn is_recovering(postmaster: Pid) -> bool {
    let titles: Vec<String> = children(postmaster).filter_map(procfs::title).collect();
    // Only a server that has ended its recovery has this process.
    !has_exited(postmaster) && !titles.iter().any(|title| title.contains("walwriter"))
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
    procfs::is_named(pid, &["pgthaw", "pg_probackup3"])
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
