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
use super::source::{Files, Kind};
use crate::Result;
use crate::location::normalise;
use crate::server_config::SECRET_FILES;

/// An entry to store, with its contents if it is a file.
type Saved = (Entry, Option<Vec<u8>>);

const MAX_DEPTH: usize = 10;

pub(super) struct Collector<'a> {
    files: &'a dyn Files,
    pgdata: PathBuf,
    /// By path in the image; `None` for a directory.
    saved: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// The last `hba_file`, `ident_file` and `hosts_file` that the files set.
    named: [Option<PathBuf>; 3],
    /// The certificates and keys that they name.
    secrets: BTreeMap<String, PathBuf>,
    /// The files and directories in the data directory that the server reads its configuration from.
    needed_inside: Vec<PathBuf>,
}

impl<'a> Collector<'a> {
    pub(super) fn new(files: &'a dyn Files) -> Self {
        Self {
            files,
            pgdata: files.locate(Path::new("")),
            saved: BTreeMap::new(),
            named: Default::default(),
            secrets: BTreeMap::new(),
            needed_inside: Vec::new(),
        }
    }

    fn save(&mut self, path: &Path, contents: Option<Vec<u8>>) {
        if let Ok(inside) = path.strip_prefix(&self.pgdata) {
            self.needed_inside.push(inside.to_owned());
        } else {
            let stored = |path: &Path| {
                [
                    SAVED_CONFIG_ROOT.as_bytes(),
                    path.as_os_str().as_bytes().strip_suffix(b"/").unwrap_or(path.as_os_str().as_bytes()),
                ]
                .concat()
            };
            self.saved.extend(path.ancestors().skip(1).map(|directory| (stored(directory), None)));
            self.saved.insert(stored(path), contents);
        }
    }

    fn source<'p>(&self, path: &'p Path) -> &'p Path {
        path.strip_prefix(&self.pgdata).unwrap_or(path)
    }

    fn read(&mut self, path: &Path) -> Option<Vec<u8>> {
        let warn = |error: &crate::Error| {
            tracing::warn!("the configuration file {} is not backed up: {error}", path.display())
        };
        let bytes = self.files.read_small(self.source(path)).inspect_err(warn).ok()??;
        self.save(path, Some(bytes.clone()));
        Some(bytes)
    }

    fn follow(&mut self, path: &Path, depth: usize) -> Option<()> {
        let bytes = (depth <= MAX_DEPTH).then(|| self.read(path))??;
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
                "hba_file" => self.named[0] = Some(target),
                "ident_file" => self.named[1] = Some(target),
                "hosts_file" => self.named[2] = Some(target),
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
        let warn = |error: &crate::Error| tracing::warn!("{} is not backed up: {error}", directory.display());
        let Ok(listed) = self.files.list(self.source(directory)).inspect_err(warn) else { return Vec::new() };
        self.save(directory, None);
        let included = listed.iter().filter(|stat| stat.kind == Kind::File && stat.name.ends_with(b".conf"));
        included.map(|stat| directory.join(OsStr::from_bytes(&stat.name))).collect()
    }

    /// Saves a file of access rules, with those that it refers to.
    fn follow_rules(&mut self, path: &Path, depth: usize) -> Option<()> {
        let bytes = (depth <= MAX_DEPTH).then(|| self.read(path))??;
        for reference in bytes.split(|byte| *byte == b'\n').flat_map(access::references) {
            let target = normalise(&path.parent()?.join(OsStr::from_bytes(&reference.path)));
            let files = if reference.kind == access::Kind::Directory {
                self.list_included(&target)
            } else {
                vec![target]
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
            word.trim_start_matches('-')
                .replace("config-file=", "config_file=")
                .strip_prefix("config_file=")
                .map(PathBuf::from)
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

    /// `known` are the main file, the hba file and the ident file, where the server has told them. Returns
    /// where they were, and the entries to store.
    pub(super) fn collect(
        mut self,
        known: [Option<PathBuf>; 3],
        exclusions: &Exclusions,
    ) -> Result<(ConfigFiles, Vec<Saved>)> {
        let [main, hba, ident] = known;
        // One in the data directory comes last: a restore may have left it there, though the server reads another.
        let inside =
            self.files.stat(Path::new(paths::MAIN_CONF))?.map(|_| self.pgdata.join(paths::MAIN_CONF));
        let main = main.or_else(|| self.main_from_command_line()).or(inside).map(|path| normalise(&path));
        let Some(main) = main.filter(|main| self.follow(main, 0).is_some()) else {
            tracing::warn!(
                "the server's configuration files are outside its data directory, and are not backed up"
            );
            return Ok((ConfigFiles { are_left_out: true, ..ConfigFiles::default() }, Vec::new()));
        };
        let [named_hba, named_ident, named_hosts] = std::mem::take(&mut self.named);
        let [hba, ident] = [(hba.or(named_hba), "pg_hba.conf"), (ident.or(named_ident), "pg_ident.conf")]
            .map(|(path, name)| {
                let path = normalise(&path.unwrap_or_else(|| main.with_file_name(name)));
                self.follow_rules(&path, 0).map(|()| path)
            });
        let hosts = named_hosts.unwrap_or_else(|| main.with_file_name(paths::HOSTS_CONF));
        let hosts = self.follow_rules(&hosts, 0).map(|()| hosts);
        self.needed_inside.iter().try_for_each(|path| exclusions.check_keeps_configuration(path))?;
        let mut secrets: Vec<PathBuf> = std::mem::take(&mut self.secrets).into_values().collect();
        if let Some(hosts) = &hosts {
            secrets.extend(self.secrets_of_hosts(hosts));
        }
        // One that lies elsewhere is the machine's, and may be the key of other services too.
        for secret in secrets {
            if main.parent().is_some_and(|directory| secret.starts_with(directory)) {
                self.read(&secret);
            }
        }
        let outside = |path: Option<PathBuf>| {
            path.filter(|path| !path.starts_with(&self.pgdata)).map(|path| path.as_path().into())
        };
        let files = ConfigFiles {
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
        Ok((files, self.saved.into_iter().map(entry).collect()))
    }
}
