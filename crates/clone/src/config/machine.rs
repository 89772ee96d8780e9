//! The settings with which a copy would fail to start on a machine other than the source's.

use std::path::Path;

use pgthaw_catalog::ImageInfo;
use pgthaw_fuse::Owner;
use pgthaw_pgformat::conf::{parse_bool, parse_list, parse_memory};

use super::Editor;
use crate::{ImageOptions, process};

/// Name, unit in bytes, `most` and `share`: a value above the memory divided by `most` is lowered to the memory
/// divided by `share`.
const MEMORY_SETTINGS: &[(&str, u64, u64, u64)] = &[
    ("shared_buffers", 8192, 4, 16),
    ("wal_buffers", 8192, 64, 256),
    ("min_dynamic_shared_memory", 1 << 20, 16, 256),
    ("maintenance_work_mem", 1024, 8, 32),
    ("autovacuum_work_mem", 1024, 16, 64),
    ("work_mem", 1024, 16, 256),
];

pub(super) fn apply(info: &ImageInfo, options: &ImageOptions, editor: &mut Editor) {
    if editor.get("ssl").and_then(|value| parse_bool(&value)) == Some(true) {
        editor.set("ssl", "off", "it does not have the source's certificates");
    }
    if editor.get("huge_pages").and_then(|value| parse_bool(&value)) == Some(true) {
        editor.set("huge_pages", "try", "this machine may have none to spare");
    }
    if editor.get("io_method").is_some_and(|method| method.eq_ignore_ascii_case("io_uring")) {
        editor.unset("io_method", "io_uring may be unavailable here");
    }
    editor.unset("debug_io_direct", "the mount relies on the kernel's cache");
    editor.unset("max_stack_depth", "this machine's stack limit may be lower");
    editor.unset("unix_socket_group", "the group may not exist here");
    if let Some(memory) = memory_limit() {
        for (name, unit, most, share) in MEMORY_SETTINGS {
            let bytes = editor.get(name).and_then(|value| parse_memory(&value, *unit));
            if bytes.is_some_and(|bytes| bytes > memory / most) {
                // The last bit keeps it above zero.
                let megabytes = (memory / share) >> 20 | 1;
                editor.set(name, &format!("{megabytes}MB"), "this machine has too little memory");
            }
        }
    }
    if !options.config.is_private() {
        sockets(info, options.owner, editor);
    }
}

/// The machine's memory, or its container's if that is less.
pub(super) fn memory_limit() -> Option<u64> {
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    let limits = limits.iter().filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse().ok());
    limits.chain(nix::sys::sysinfo::sysinfo().ok().map(|system| system.ram_total())).min()
}

/// What the kernel could give to a new process without swapping.
pub(super) fn available_memory() -> Option<u64> {
    let text = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kilobytes = text.lines().find_map(|line| line.strip_prefix("MemAvailable:")?.strip_suffix("kB"))?;
    kilobytes.trim().parse::<u64>().ok()?.checked_mul(1024)
}

fn sockets(info: &ImageInfo, owner: Owner, editor: &mut Editor) {
    const NAME: &str = "unix_socket_directories";
    const PACKAGED_DEFAULT: &str = "/var/run/postgresql";
    let is_usable = |directory: &String| {
        // A relative one would lie in the mount, which holds no sockets.
        let path = Path::new(directory);
        directory.starts_with('@')
            || path.is_absolute()
                && (info.pgdata.0.is_empty() || !path.starts_with(info.pgdata.as_path()))
                && process::may_access(owner, path, 0o3)
    };
    let directories = match editor.config.get(NAME) {
        Some(list) => parse_list(&list),
        None if Path::new(PACKAGED_DEFAULT).exists() => vec![PACKAGED_DEFAULT.into()],
        None => Vec::new(),
    };
    if !directories.iter().all(is_usable) {
        // The user needs to know where to connect, even if the source had no setting.
        editor.note(&format!("{NAME} = /tmp"), "set", "it cannot use the source's directory for sockets");
        editor.config.set(NAME, "/tmp");
    }
}
