//! What a path inside a data directory means. Paths are relative, `/`-separated bytes.

use crate::wal::RelationId;

pub const CONTROL_FILE: &str = "global/pg_control";
pub const BACKUP_LABEL: &str = "backup_label";
pub const TABLESPACES: &str = "pg_tblspc";
pub const WAL_DIRECTORY: &str = "pg_wal";
pub const PID_FILE: &str = "postmaster.pid";
pub const MAIN_CONF: &str = "postgresql.conf";
/// From version 19 on.
pub const HOSTS_CONF: &str = "pg_hosts.conf";
pub const AUTO_CONF: &str = "postgresql.auto.conf";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fork {
    Main,
    FreeSpace,
    Visibility,
    Init,
}

/// One segment file of a relation fork.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RelationFile {
    pub relation: RelationId,
    pub fork: Fork,
    pub segment: u32,
}

/// The path of a segment or a history file in a data directory.
pub fn wal_file(name: impl std::fmt::Display) -> String {
    format!("{WAL_DIRECTORY}/{name}")
}

/// The directory part (empty at the top) and the name.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|byte| *byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (&[], path),
    }
}

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() { name.to_vec() } else { [directory, b"/", name].concat() }
}

/// Whether joining `path` to a directory is sure to stay below that directory.
pub fn is_confined(path: &[u8]) -> bool {
    !path.contains(&0) && path.split(|byte| *byte == b'/').all(|part| !matches!(part, b"" | b"." | b".."))
}

/// A positive number as PostgreSQL prints one.
pub fn parse_oid(text: &[u8]) -> Option<u32> {
    if matches!(text, [b'1'..=b'9', ..]) { str::from_utf8(text).ok()?.parse().ok() } else { None }
}

/// The tablespace and database of the relations in a directory, if it is one that holds any.
pub fn relation_directory(directory: &[u8]) -> Option<(u32, u32)> {
    const DEFAULT_TABLESPACE: u32 = 1663;
    const GLOBAL_TABLESPACE: u32 = 1664;
    match directory.split(|byte| *byte == b'/').collect::<Vec<_>>()[..] {
        [b"global"] => Some((GLOBAL_TABLESPACE, 0)),
        [b"base", database] => Some((DEFAULT_TABLESPACE, parse_oid(database)?)),
        [b"pg_tblspc", space, version, database] if version.starts_with(b"PG_") => {
            parse_oid(space).zip(parse_oid(database))
        }
        _ => None,
    }
}

fn parse_relation_name(directory: &[u8], name: &[u8]) -> Option<RelationFile> {
    let name = str::from_utf8(name).ok()?;
    let (name, segment) = match name.split_once('.') {
        Some((name, segment)) => (name, parse_oid(segment.as_bytes())?),
        None => (name, 0),
    };
    let (number, fork) = match name.split_once('_') {
        None => (name, Fork::Main),
        Some((number, "fsm")) => (number, Fork::FreeSpace),
        Some((number, "vm")) => (number, Fork::Visibility),
        Some((number, "init")) => (number, Fork::Init),
        Some(_) => return None,
    };
    let number = parse_oid(number.as_bytes())?;
    let (tablespace, database) = relation_directory(directory)?;
    Some(RelationFile { relation: RelationId { tablespace, database, number }, fork, segment })
}

/// Recognises a relation's file by its directory and exact name. Anything else is plain bytes.
pub fn relation_file(path: &[u8]) -> Option<RelationFile> {
    let (directory, name) = split(path);
    parse_relation_name(directory, name)
}

fn is_temporary_relation(directory: &[u8], name: &[u8]) -> bool {
    let Some(rest) = name.strip_prefix(b"t") else { return false };
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    digits > 0
        && rest[digits..].strip_prefix(b"_").and_then(|name| parse_relation_name(directory, name)).is_some()
}

/// Whether a path is the running server's own state, or the trace of an earlier backup or recovery.
pub fn is_transient(path: &[u8]) -> bool {
    const AT_THE_TOP: [&str; 10] = [
        PID_FILE,
        "postmaster.opts",
        "postgresql.auto.conf.tmp",
        "current_logfiles.tmp",
        BACKUP_LABEL,
        "tablespace_map",
        "backup_manifest",
        "recovery.signal",
        "standby.signal",
        "promote",
    ];
    let (directory, name) = split(path);
    AT_THE_TOP.iter().any(|top| top.as_bytes() == path)
        || name.starts_with(b"pg_internal.init")
        || name.starts_with(b"pgsql_tmp")
        || is_temporary_relation(directory, name)
}

/// Whether a cluster would be incomplete without what lies at this path.
pub fn is_needed_by_server(path: &[u8]) -> bool {
    const TOP: [&str; 8] = [
        "base",
        "global",
        TABLESPACES,
        WAL_DIRECTORY,
        "pg_xact",
        "pg_multixact",
        "pg_commit_ts",
        "pg_twophase",
    ];
    TOP.iter().any(|top| path.split(|byte| *byte == b'/').next() == Some(top.as_bytes()))
}

/// Whether a backup keeps this directory but none of its contents.
pub fn is_kept_empty(path: &[u8]) -> bool {
    const EMPTY: [&str; 8] = [
        WAL_DIRECTORY,
        "pg_replslot",
        "pg_dynshmem",
        "pg_notify",
        "pg_serial",
        "pg_snapshots",
        "pg_stat_tmp",
        "pg_subtrans",
    ];
    EMPTY.iter().any(|name| name.as_bytes() == path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn relations_are_told_by_directory_and_exact_name() {
        let relation = RelationId { tablespace: 16400, database: 5, number: 16401 };
        let expected = RelationFile { relation, fork: Fork::Visibility, segment: 2 };
        assert_eq!(relation_file(b"pg_tblspc/16400/PG_15_202209061/5/16401_vm.2"), Some(expected));
        assert!(relation_file(b"global/1262").is_some());
        let paths =
            ["base/5/12345.bak", "base/5/012", "base/5/1_x", "base/x/1", "pg_xact/1000", "base/5/1.0"];
        for plain in paths {
            assert_eq!(relation_file(plain.as_bytes()), None, "{plain}");
        }
    }

    #[test]
    fn only_the_servers_own_state_is_transient() {
        for path in
            ["postmaster.pid", "base/5/t3_16384_fsm", "base/5/t0_1.1", "base/pgsql_tmp", "standby.signal"]
        {
            assert!(is_transient(path.as_bytes()), "{path}");
        }
        for path in ["notes/postmaster.pid", "t3_16384", "base/5/t_1", "pg_twophase/000002E5"] {
            assert!(!is_transient(path.as_bytes()), "{path}");
        }
    }

    #[test]
    fn a_path_that_could_leave_its_directory_is_not_confined() {
        assert!(is_confined(b"[a=b/c\\d"));
        for path in ["", "/etc", "a/../b", "a//b", "a/", ".", "a\0"] {
            assert!(!is_confined(path.as_bytes()), "{path:?}");
        }
    }
}
