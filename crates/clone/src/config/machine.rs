//! The settings with which a copy would fail to start on a machine other than the source's.

use std::ffi::CString;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use nix::libc;
use pgthaw_catalog::BackupInfo;
use pgthaw_fuse::Owner;
use pgthaw_pgformat::Major;
use pgthaw_pgformat::conf::{parse_bool, parse_list, parse_memory};

use super::Editor;
use crate::{ConfigMode, ImageOptions, Installation, process};

/// Libraries whose workers connect to other servers or run jobs, and that no table needs to be read.
const ACTIVE_LIBRARIES: &[&str] = &[
    "bdr",
    "pg_cron",
    "pg_dbms_job",
    "pg_failover_slots",
    "pg_net",
    "pg_partman_bgw",
    "pg_squeeze",
    "pg_task",
    "pgactive",
    "pgautofailover",
    "pglogical",
    "pgpro_scheduler",
    "repmgr",
    "spock",
];

/// Each with its unit, the share of this machine's memory above which it is lowered, and its new value's.
const MEMORY_SETTINGS: &[(&str, u64, u64, u64)] = &[
    ("shared_buffers", 8192, 4, 16),
    ("wal_buffers", 8192, 64, 256),
    ("min_dynamic_shared_memory", 1 << 20, 16, 256),
    ("maintenance_work_mem", 1024, 8, 32),
    ("autovacuum_work_mem", 1024, 16, 64),
    ("work_mem", 1024, 16, 256),
];

pub(super) fn apply(info: &BackupInfo, options: &ImageOptions, editor: &mut Editor) {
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
    for name in ["lc_messages", "lc_monetary", "lc_numeric", "lc_time"] {
        if editor.get(name).is_some_and(|locale| !has_locale(&locale)) {
            editor.set(name, "C", "the source's locale is not installed here");
        }
    }
    if let Some(memory) = memory_limit() {
        for (name, unit, most, share) in MEMORY_SETTINGS {
            if editor
                .get(name)
                .and_then(|value| parse_memory(&value, *unit))
                .is_some_and(|bytes| bytes > memory / most)
            {
                editor.set(
                    name,
                    &format!("{}MB", (memory / share) >> 20 | 1),
                    "this machine has too little memory",
                );
            }
        }
    }
    if options.config != ConfigMode::Private {
        sockets(info, options.owner, editor);
    }
    libraries(info.cluster.major, options.installation.clone(), editor);
}

fn has_locale(name: &str) -> bool {
    let Ok(name) = CString::new(name) else { return false };
    // SAFETY: the name is a valid C string, and a locale that was made is freed exactly once.
    unsafe {
        let locale = libc::newlocale(libc::LC_ALL_MASK, name.as_ptr(), std::ptr::null_mut());
        (!locale.is_null()).then(|| libc::freelocale(locale)).is_some()
    }
}

/// The machine's memory, or its container's if that is less.
fn memory_limit() -> Option<u64> {
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    let limits = limits.iter().filter_map(|path| std::fs::read_to_string(path).ok()?.trim().parse().ok());
    limits.chain(nix::sys::sysinfo::sysinfo().ok().map(|system| system.ram_total())).min()
}

fn sockets(info: &BackupInfo, owner: Owner, editor: &mut Editor) {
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
    match editor.config.get(NAME) {
        Some(list) if !parse_list(&list).iter().all(is_usable) => {
            editor.set(NAME, "/tmp", "it cannot use the source's directory for sockets");
        }
        None if Path::new(PACKAGED_DEFAULT).exists() && !is_usable(&PACKAGED_DEFAULT.into()) => {
            tracing::warn!(
                "{NAME} is set to '/tmp' on the copy: the server's user cannot write to {PACKAGED_DEFAULT}"
            );
            editor.config.set(NAME, "/tmp");
        }
        _ => {}
    }
}

/// Libraries are kept where they can be, since replaying WAL or reading a table may need one.
fn libraries(major: Major, known: Option<Installation>, editor: &mut Editor) {
    let directory: LazyLock<Option<PathBuf>, _> =
        LazyLock::new(|| known.or_else(|| Installation::find(major))?.library_directory());
    for name in ["shared_preload_libraries", "session_preload_libraries", "local_preload_libraries"] {
        let mut libraries = parse_list(&editor.get(name).unwrap_or_default());
        let count = libraries.len();
        libraries.retain(|library| {
            let path = Path::new(library.strip_prefix("$libdir/").unwrap_or(library));
            let is_installed = |directory: &PathBuf| {
                let directory = if name.starts_with("local") && !library.contains('/') {
                    directory.join("plugins")
                } else {
                    directory.clone()
                };
                directory.join(path).is_file() || directory.join(path).with_added_extension("so").is_file()
            };
            let why = match path.file_stem().and_then(|stem| stem.to_str()) {
                Some(stem) if ACTIVE_LIBRARIES.contains(&stem) => "it would run jobs or reach other servers",
                _ if directory.as_ref().is_some_and(is_installed) => return true,
                _ => "it is not installed here",
            };
            tracing::warn!("{library} is left out of {name} on the copy: {why}");
            false
        });
        if libraries.len() < count {
            let quoted: Vec<String> = libraries.iter().map(|library| format!("\"{library}\"")).collect();
            editor.config.set(name, &quoted.join(", "));
        }
    }
}
