//! The server's loadable libraries.

use std::path::{Path, PathBuf};

use pgthaw_pgformat::Major;
use pgthaw_pgformat::conf::parse_list;

use super::{Lack, install, is_plain, is_red_hat};
use crate::Installation;

pub(crate) const PRELOAD_SETTINGS: [&str; 3] =
    ["shared_preload_libraries", "session_preload_libraries", "local_preload_libraries"];

/// Libraries whose workers connect to other servers or run jobs, and that no table needs to be read.
const ACTIVE: &[&str] = &[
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

/// Extensions that change what a query sees through hooks. Without their library a query does not fail, but gives
/// other rows: too few, or unmasked ones.
const ESSENTIAL: &[&str] = &["anon", "citus", "orioledb", "pg_pathman", "pg_tde", "timescaledb"];

/// The modules that come with PostgreSQL and whose library is needed most often.
const CONTRIB: &[&str] = &[
    "amcheck",
    "auth_delay",
    "auto_explain",
    "btree_gin",
    "btree_gist",
    "citext",
    "dblink",
    "hstore",
    "ltree",
    "passwordcheck",
    "pg_prewarm",
    "pg_stat_statements",
    "pg_trgm",
    "pgcrypto",
    "postgres_fdw",
    "unaccent",
    "uuid-ossp",
];

/// A library's name without directory or suffix.
pub(crate) fn stem(library: &str) -> &str {
    let name = library.rsplit('/').next().unwrap_or(library);
    name.strip_suffix(".so").unwrap_or(name)
}

pub(crate) fn is_active(library: &str) -> bool {
    ACTIVE.contains(&stem(library))
}

pub(crate) fn is_essential(library: &str) -> bool {
    ESSENTIAL.contains(&stem(library))
}

/// The value of a setting that lists libraries.
pub(crate) fn list(libraries: &[String]) -> String {
    libraries.iter().map(|library| format!("\"{library}\"")).collect::<Vec<_>>().join(", ")
}

/// The package as the PostgreSQL project's repositories would name it.
fn package(name: &str, major: Major, is_red_hat: bool) -> String {
    let name = match name {
        "vector" => "pgvector",
        "pg_partman_bgw" => "pg_partman",
        _ if name.starts_with("timescaledb") => "timescaledb",
        _ => name,
    };
    let is_language = matches!(name, "plperl" | "plpython3" | "pltcl");
    match (is_red_hat, name) {
        (true, _) if CONTRIB.contains(&name) => format!("postgresql{major}-contrib"),
        (true, _) if is_language => format!("postgresql{major}-{name}"),
        (true, _) => format!("{name}_{major}"),
        (false, _) if CONTRIB.contains(&name) => format!("postgresql-{major}"),
        (false, _) if is_language => format!("postgresql-{name}-{major}"),
        (false, "pg_cron" | "pg_partman" | "pg_repack" | "pg_squeeze") => {
            format!("postgresql-{major}-{}", &name[3..])
        }
        (false, _) => format!("postgresql-{major}-{}", name.replace('_', "-")),
    }
}

#[derive(Default)]
pub(crate) struct Listed {
    pub(crate) installed: Vec<String>,
    pub(crate) missing: Vec<(String, Lack)>,
}

/// Where one installation looks for libraries.
pub(crate) struct Libraries {
    major: Major,
    directory: Option<PathBuf>,
    /// The server's `dynamic_library_path`.
    search_path: String,
}

impl Libraries {
    pub(crate) fn new(major: Major, installation: Option<&Installation>, path: Option<String>) -> Self {
        let directory = installation.and_then(Installation::library_directory);
        Self { major, directory, search_path: path.unwrap_or("$libdir".into()) }
    }

    fn has_file(&self, path: &str) -> bool {
        let path = match (path.strip_prefix("$libdir/"), &self.directory) {
            (Some(inside), Some(directory)) => directory.join(inside),
            (None, _) if path.starts_with('/') => path.into(),
            _ => return false,
        };
        path.is_file() || path.with_added_extension("so").is_file()
    }

    fn is_installed(&self, setting: &str, library: &str) -> bool {
        if library.contains('/') {
            return self.has_file(library);
        }
        if setting == "local_preload_libraries" {
            return self.has_file(&format!("$libdir/plugins/{library}"));
        }
        self.search_path.split(':').any(|directory| self.has_file(&format!("{directory}/{library}")))
    }

    /// Divides the value of a setting that lists libraries.
    pub(crate) fn sort_out(&self, setting: &str, value: &str) -> Listed {
        let mut listed = Listed::default();
        for name in parse_list(value) {
            match self.lack(setting, &name) {
                Some(lack) => listed.missing.push((name, lack)),
                None => listed.installed.push(name),
            }
        }
        listed
    }

    /// `None` if the server would find the library. `setting` is the one that names it, if any does.
    pub(crate) fn lack(&self, setting: &str, library: &str) -> Option<Lack> {
        if self.is_installed(setting, library) {
            return None;
        }
        let remedy = if Path::new(library).is_absolute() || !is_plain(stem(library)) {
            "copy it from the source's machine".into()
        } else {
            let package = package(stem(library), self.major, is_red_hat());
            format!("install its package, usually with `{}`", install(&package))
        };
        Some(Lack { thing: format!("the library {library}"), remedy })
    }
}

#[test]
fn packages_are_named_as_each_family_of_distributions_does() {
    let major = Major::try_from(17).unwrap();
    for (library, debian, red_hat) in [
        ("pg_cron", "postgresql-17-cron", "pg_cron_17"),
        ("vector", "postgresql-17-pgvector", "pgvector_17"),
        ("pg_stat_kcache", "postgresql-17-pg-stat-kcache", "pg_stat_kcache_17"),
        ("plpython3", "postgresql-plpython3-17", "postgresql17-plpython3"),
        ("hstore", "postgresql-17", "postgresql17-contrib"),
    ] {
        assert_eq!([package(library, major, false), package(library, major, true)], [debian, red_hat]);
    }
}
