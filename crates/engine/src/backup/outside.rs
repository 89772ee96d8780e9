//! Saving the configuration files that lie outside the data directory, as they do on Debian.
//!
//! They are stored below one directory of the image under their absolute paths, so that their includes of
//! each other still resolve.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pgthaw_catalog::{ConfigFiles, Entry, EntryKind, SAVED_CONFIG_ROOT};
use pgthaw_pgformat::conf::Line;
use pgthaw_pgformat::{access, paths};

use super::exclude::Exclusions;
use super::server::ConfigPaths;
use super::source::{Files, Kind};
use crate::location::normalise;
use crate::server_config::SECRET_FILES;
use crate::{Error, Result};

pub(super) struct SavedConfiguration {
    pub(super) paths: ConfigFiles,
    /// The entries to store, each with its contents if it is a file.
    pub(super) entries: Vec<(Entry, Option<Vec<u8>>)>,
}

const MAX_DEPTH: usize = 10;

struct Collector<'a> {
    files: &'a dyn Files,
    pgdata: PathBuf,
    /// By path in the image; `None` for a directory.
    saved: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// The last `hba_file`, `ident_file` and `hosts_file` that the files set.
    named: BTreeMap<String, PathBuf>,
    /// The certificates and keys that they name.
    secrets: BTreeMap<String, PathBuf>,
    /// The files and directories in the data directory that the server reads its configuration from.
    needed_inside: Vec<PathBuf>,
}

pub(super) fn save_configuration(
    files: &dyn Files,
    known: ConfigPaths,
    exclusions: &Exclusions,
) -> Result<SavedConfiguration> {
    let collector = Collector {
        files,
        pgdata: files.pgdata(),
        saved: BTreeMap::new(),
        named: BTreeMap::new(),
        secrets: BTreeMap::new(),
        needed_inside: Vec::new(),
    };
    collector.collect(known, exclusions)
}

impl Collector<'_> {
    fn save(&mut self, path: &Path, contents: Option<Vec<u8>>) {
        if let Ok(inside) = path.strip_prefix(&self.pgdata) {
            self.needed_inside.push(inside.to_owned());
        } else {
            let stored = |path: &Path| {
                let path = path.as_os_str().as_bytes();
                [SAVED_CONFIG_ROOT.as_bytes(), path.strip_suffix(b"/").unwrap_or(path)].concat()
            };
            self.saved.extend(path.ancestors().skip(1).map(|directory| (stored(directory), None)));
            self.saved.insert(stored(path), contents);
        }
    }

    fn source<'p>(&self, path: &'p Path) -> &'p Path {
        path.strip_prefix(&self.pgdata).unwrap_or(path)
    }

    /// Saves a file, and returns its contents. `depth` counts the includes that have led to it.
    fn read(&mut self, path: &Path, depth: usize) -> Option<Vec<u8>> {
        if depth > MAX_DEPTH {
            return None;
        }
        let shown = path.display();
        let warn = |error: &Error| tracing::warn!("the configuration file {shown} is not backed up: {error}");
        let bytes = self.files.read_small(self.source(path)).inspect_err(warn).ok()??;
        self.save(path, Some(bytes.clone()));
        Some(bytes)
    }

    /// Saves a file of settings, with those that it includes. `None` if it cannot be read.
    fn follow(&mut self, path: &Path, depth: usize) -> Option<()> {
        let bytes = self.read(path, depth)?;
        for line in bytes.split(|byte| *byte == b'\n') {
            let Line::Setting { name, value } = Line::parse(line) else { continue };
            let target = normalise(&path.parent()?.join(OsStr::from_bytes(&value)));
            match &*name {
                "include" | "include_if_exists" => drop(self.follow(&target, depth + 1)),
                "include_dir" => {
                    for file in self.list_included(&target) {
                        self.follow(&file, depth + 1);
                    }
                }
                "hba_file" | "ident_file" | "hosts_file" => drop(self.named.insert(name, target)),
                _ if SECRET_FILES.contains(&&*name) && value.starts_with(b"/") => {
                    self.secrets.insert(name, target);
                }
                _ => {}
            }
        }
        Some(())
    }

    /// The files that an `include_dir` reads.
    fn list_included(&mut self, directory: &Path) -> Vec<PathBuf> {
        let warn = |error: &Error| tracing::warn!("{} is not backed up: {error}", directory.display());
        let Ok(listed) = self.files.list(self.source(directory)).inspect_err(warn) else { return Vec::new() };
        self.save(directory, None);
        let included = listed.iter().filter(|stat| stat.kind == Kind::File && stat.name.ends_with(b".conf"));
        included.map(|stat| directory.join(OsStr::from_bytes(&stat.name))).collect()
    }

    /// Saves a file of access rules, with those that it refers to.
    fn follow_rules(&mut self, path: &Path, depth: usize) -> Option<()> {
        let bytes = self.read(path, depth)?;
        for reference in bytes.split(|byte| *byte == b'\n').flat_map(access::references) {
            let target = normalise(&path.parent()?.join(OsStr::from_bytes(&reference.path)));
            let files = match reference.kind {
                access::Kind::Directory => self.list_included(&target),
                _ => vec![target],
            };
            for file in files {
                self.follow_rules(&file, depth + 1);
            }
        }
        Some(())
    }

    /// The certificates and keys that a `pg_hosts.conf` names by their absolute paths.
    fn secrets_of_hosts(&self, hosts: &Path) -> Vec<PathBuf> {
        let text = self.files.read_small(self.source(hosts)).ok().flatten().unwrap_or_default();
        let named = text.split(|byte| *byte == b'\n').flat_map(access::absolute_paths);
        named.map(|(_, path)| normalise(Path::new(OsStr::from_bytes(&path)))).collect()
    }

    /// Where the server was told its configuration is, for a role that may not ask it.
    fn main_from_command_line(&self) -> Option<PathBuf> {
        let options = String::from_utf8(self.files.read_small(Path::new("postmaster.opts")).ok()??).ok()?;
        let words: Vec<&str> = options.split('"').skip(1).step_by(2).collect();
        let named = words.iter().rev().find_map(|word| {
            let setting = word.trim_start_matches('-').replace("config-file=", "config_file=");
            setting.strip_prefix("config_file=").map(PathBuf::from)
        });
        let in_directory =
            || Some(Path::new(words.windows(2).find(|pair| pair[0] == "-D")?[1]).join(paths::MAIN_CONF));
        let path = named.or_else(in_directory).filter(|path| path.is_absolute())?;
        // The data directory may have been named by another path than ours.
        let is_inside = path.parent().is_some_and(|directory| {
            matches!(self.files.stat(&directory.join(paths::CONTROL_FILE)), Ok(Some(_)))
        });
        (!is_inside || !path.ends_with(paths::MAIN_CONF)).then_some(path)
    }

    fn collect(mut self, known: ConfigPaths, exclusions: &Exclusions) -> Result<SavedConfiguration> {
        // One in the data directory comes last: a restore may have left it there, though the server reads another.
        let inside = self.files.stat(paths::MAIN_CONF.as_ref())?.map(|_| self.pgdata.join(paths::MAIN_CONF));
        let main = known.main.or_else(|| self.main_from_command_line()).or(inside);
        let Some(main) = main.as_deref().map(normalise).filter(|main| self.follow(main, 0).is_some()) else {
            tracing::warn!(
                "the server's configuration files are outside its data directory, and are not backed up"
            );
            let paths = ConfigFiles { are_left_out: true, ..ConfigFiles::default() };
            return Ok(SavedConfiguration { paths, entries: Vec::new() });
        };
        let mut save_rules = |known: Option<PathBuf>, setting: &str, default: &str| {
            let path = known.or(self.named.remove(setting)).unwrap_or_else(|| main.with_file_name(default));
            let path = normalise(&path);
            self.follow_rules(&path, 0).map(|()| path)
        };
        let hba = save_rules(known.hba, "hba_file", "pg_hba.conf");
        let ident = save_rules(known.ident, "ident_file", "pg_ident.conf");
        let hosts = save_rules(None, "hosts_file", paths::HOSTS_CONF);
        self.needed_inside.iter().try_for_each(|path| exclusions.check_keeps_configuration(path))?;
        let mut secrets: Vec<PathBuf> = std::mem::take(&mut self.secrets).into_values().collect();
        if let Some(hosts) = &hosts {
            secrets.extend(self.secrets_of_hosts(hosts));
        }
        // One that lies elsewhere is the machine's, and may be the key of other services too.
        for secret in secrets {
            if main.parent().is_some_and(|directory| secret.starts_with(directory)) {
                self.read(&secret, 0);
            }
        }
        let outside = |path: Option<PathBuf>| {
            path.filter(|path| !path.starts_with(&self.pgdata)).map(|path| path.as_path().into())
        };
        let paths = ConfigFiles {
            main: outside(Some(main)),
            hba: outside(hba),
            ident: outside(ident),
            hosts: outside(hosts),
            are_left_out: false,
        };
        let entry = |(path, contents): (Vec<u8>, Option<Vec<u8>>)| match contents {
            Some(_) => (Entry::new(path, EntryKind::File, 0o600), contents),
            None => (Entry::new(path, EntryKind::Directory, 0o700), None),
        };
        Ok(SavedConfiguration { paths, entries: self.saved.into_iter().map(entry).collect() })
    }
}
