//! What `/proc` tells about this machine and its processes. One that is gone, or hidden from this user, tells nothing.

use std::path::PathBuf;
use std::{fmt, fs, io};

use nix::unistd::Pid;

pub struct Stat {
    /// It has ended, and has not been waited for.
    pub has_exited: bool,
    pub parent: Pid,
    /// In ticks since boot.
    pub start: u64,
}

pub fn stat(pid: Pid) -> Option<Stat> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // These follow the name, which is in brackets and may hold anything.
    let fields: Vec<&str> = text.rsplit_once(')')?.1.split_whitespace().collect();
    Some(Stat {
        has_exited: matches!(*fields.first()?, "Z" | "X"),
        parent: Pid::from_raw(fields.get(1)?.parse().ok()?),
        start: fields.get(19)?.parse().ok()?,
    })
}

pub fn processes() -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Pid::from_raw)
}

/// Whether a process runs a program with one of these names.
pub fn is_named(pid: Pid, names: &[&str]) -> bool {
    let line = fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
    line.strip_suffix('\n').is_some_and(|name| names.contains(&name))
}

/// Its command line, or what it has put there to say what it is doing.
pub fn title(pid: Pid) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/cmdline")).ok()?).into_owned())
}

pub fn is_postgres(pid: Pid) -> bool {
    is_named(pid, &["postgres", "postmaster"])
}

pub fn working_directory(pid: Pid) -> io::Result<PathBuf> {
    fs::read_link(format!("/proc/{pid}/cwd"))
}

fn namespace(process: impl fmt::Display, kind: &str) -> Option<PathBuf> {
    fs::read_link(format!("/proc/{process}/ns/{kind}")).ok()
}

/// In another mount namespace, the same path is another file.
pub fn shares_our_mounts(pid: Pid) -> bool {
    namespace(pid, "mnt") == namespace("self", "mnt")
}

pub fn boot_id() -> Option<String> {
    Some(fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().to_owned())
}

/// The boot and the namespaces within which our process ids and paths have a meaning. Leases store this text.
pub(crate) fn this_machine() -> Option<String> {
    let (pids, mounts) = (namespace("self", "pid")?, namespace("self", "mnt")?);
    Some(format!("{} {} {}", boot_id()?, pids.display(), mounts.display()))
}
