//! The stray files that the user wants left out of a backup.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pgthaw_catalog::BackupInfo;
use pgthaw_pgformat::paths;

use crate::location::normalise;
use crate::{Error, Result};

/// What lies directly in a data directory and is the server's, beside the directories of its data.
const OWN: [&str; 15] = [
    "PG_VERSION",
    paths::MAIN_CONF,
    paths::AUTO_CONF,
    "pg_hba.conf",
    "pg_ident.conf",
    paths::HOSTS_CONF,
    paths::BACKUP_LABEL,
    "pg_stat",
    "pg_logical",
    "pg_logical/mappings",
    "pg_logical/snapshots",
    "pg_logical/replorigin_checkpoint",
    "pg_multixact/members",
    "pg_multixact/offsets",
    "pg_wal/archive_status",
];

/// Paths in the image, each with all below it.
pub(super) struct Exclusions(Vec<PathBuf>);

/// Whether the server needs what is at this path, or something below it.
fn is_needed(path: &[u8]) -> bool {
    let (directory, name) = paths::split(path);
    let is_number = name.iter().all(u8::is_ascii_hexdigit);
    let has_own_name = is_number
        || name.starts_with(b"PG_")
        || [&b"pg_control"[..], b"pg_filenode.map"].contains(&name)
        || paths::relation_file(path).is_some();
    path.is_empty()
        || OWN.iter().any(|own| own.as_bytes() == path)
        || paths::is_kept_empty(path)
        || directory.starts_with(b"pg_logical/")
        || paths::is_needed_by_server(path) && (directory.is_empty() || has_own_name)
}

impl Exclusions {
    /// A relative path starts from the data directory. An absolute one lies in that, or in an external directory.
    pub(super) fn new(typed: &[PathBuf], info: &BackupInfo) -> Result<Self> {
        let mut roots: Vec<(&Path, &str)> = Vec::new();
        if info.pgdata.as_path().is_absolute() {
            roots.push((info.pgdata.as_path(), ""));
        }
        let externals = info.external_directories.iter();
        roots.extend(externals.map(|external| (external.location.as_path(), &*external.stored_as)));
        let mut excluded = Vec::new();
        for path in typed {
            let hint = "--exclude takes a stray file or directory, by its path from the data directory";
            let refuse = |why| Error::refused(format!("{} cannot be excluded: {why}", path.display()), hint);
            let inside = if path.is_absolute() {
                let whole = normalise(path);
                let mut roots = roots.iter();
                roots.find_map(|(root, stored)| Some(Path::new(stored).join(whole.strip_prefix(root).ok()?)))
            } else {
                normalise(&Path::new("/data").join(path)).strip_prefix("/data").ok().map(Path::to_owned)
            };
            let outside = "it is outside the data directory and the external ones; a path in a tablespace begins with pg_tblspc/";
            let inside: PathBuf = inside.ok_or_else(|| refuse(outside))?.components().collect();
            let is_external_root = roots.iter().any(|(_, stored)| inside == Path::new(stored));
            if is_needed(inside.as_os_str().as_bytes()) {
                return Err(refuse("the server needs it"));
            } else if is_external_root {
                return Err(refuse("it is an external directory, which -E names"));
            }
            excluded.push(inside);
        }
        Ok(Self(excluded))
    }

    /// `path` is that of a file or directory, from the data directory, without which the configuration does not load.
    pub(super) fn check_keeps_configuration(&self, path: &Path) -> Result<()> {
        let Some(excluded) = self.0.iter().find(|above| path.starts_with(above)) else { return Ok(()) };
        let message = format!("{} cannot be excluded: the server needs it", excluded.display());
        Err(Error::refused(message, format!("its configuration refers to {}", path.display())))
    }

    pub(super) fn covers(&self, path: &[u8]) -> bool {
        self.0.iter().any(|excluded| Path::new(std::ffi::OsStr::from_bytes(path)).starts_with(excluded))
    }
}

#[test]
fn only_what_the_server_does_not_know_may_be_excluded() {
    let needed = [
        "",
        "base",
        "base/5",
        "base/5/16384_vm",
        "base/5/PG_VERSION",
        "global/pg_control",
        "pg_xact/0000",
        "pg_notify",
        "pg_tblspc/16400",
        "pg_tblspc/16400/PG_15_202209061",
        "pg_multixact/members",
        "postgresql.conf",
    ];
    for path in needed {
        assert!(is_needed(path.as_bytes()), "{path}");
    }
    for path in ["core", "dumps/base", "base/5/core.1234", "base/5/16384.bak", "pg_xact/notes.txt", "log"] {
        assert!(!is_needed(path.as_bytes()), "{path}");
    }
}
