//! A backup's `postgresql.conf`, what that includes, and `postgresql.auto.conf`, loaded so that settings
//! can be looked up and changed.
//!
//! A setting is changed by commenting out each of its lines where it stands and adding a new one at the
//! end of `postgresql.conf`. Merely overriding it in `postgresql.auto.conf` would not do: `ALTER SYSTEM
//! RESET` would bring the old value back, and `data_directory` is read before that file is.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use pgthaw_catalog::{Chain, EntryKind};
use pgthaw_pgformat::conf::{Line, setting_line};
use pgthaw_pgformat::paths;

use crate::Result;

const MAX_FILE_LEN: u64 = 16 << 20;
/// As deep as the server follows includes.
const MAX_DEPTH: usize = 10;

#[derive(Default)]
struct File {
    lines: Vec<Vec<u8>>,
    changed: bool,
}

/// A line of one of the files.
#[derive(Clone)]
pub struct Place {
    file: Vec<u8>,
    line: usize,
}

/// A line that a server could not follow if it had only the data directory.
pub struct Stray {
    pub place: Place,
    pub text: String,
    /// For an include by absolute path of something in the source's data directory, the same as a relative one.
    pub relative: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct ServerConfig {
    files: BTreeMap<Vec<u8>, File>,
    /// In the order in which the server reads them, so the last of a name counts.
    settings: Vec<(String, Vec<u8>, Place)>,
    pub strays: Vec<Stray>,
}

/// Where `target` is in the image, when written in a file that lies in `directory`; `None` if outside it.
pub fn locate(chain: &Chain, directory: &[u8], target: &[u8]) -> Option<Vec<u8>> {
    let joined = Path::new(OsStr::from_bytes(directory)).join(OsStr::from_bytes(target));
    let mut parts = Vec::new();
    for part in joined.strip_prefix(chain.info().pgdata.as_path()).unwrap_or(&joined).components() {
        match part {
            Component::Normal(name) => parts.push(name.as_bytes()),
            Component::ParentDir => drop(parts.pop()?),
            Component::CurDir => {}
            Component::RootDir | Component::Prefix(_) => return None,
        }
    }
    Some(parts.join(&b'/'))
}

impl ServerConfig {
    pub fn load(chain: &Chain) -> Result<Self> {
        let mut config = Self::default();
        for top in [paths::MAIN_CONF, paths::AUTO_CONF] {
            config.read(chain, top.as_bytes(), 0)?;
        }
        Ok(config)
    }

    fn read(&mut self, chain: &Chain, path: &[u8], depth: usize) -> Result<()> {
        let Some(bytes) = chain.read_file(path, MAX_FILE_LEN)? else { return Ok(()) };
        let lines: Vec<Vec<u8>> = bytes.split_inclusive(|byte| *byte == b'\n').map(<[u8]>::to_vec).collect();
        self.files.insert(path.to_vec(), File { lines: lines.clone(), changed: false });
        let directory = paths::split(path).0;
        for (line, text) in lines.iter().enumerate() {
            let place = Place { file: path.to_vec(), line };
            let relative = match Line::parse(text) {
                Line::Blank => continue,
                Line::Invalid => None,
                Line::Setting { name, value }
                    if matches!(&*name, "include" | "include_if_exists" | "include_dir") =>
                {
                    let target = locate(chain, directory, &value).filter(|_| depth < MAX_DEPTH);
                    let included = target.as_ref().and_then(|target| included_files(chain, &name, target));
                    for file in included.iter().flatten() {
                        self.read(chain, file, depth + 1)?;
                    }
                    if included.is_some() && !value.starts_with(b"/") {
                        continue;
                    }
                    let upwards = b"../".repeat(path.iter().filter(|byte| **byte == b'/').count());
                    included.and(target).map(|target| setting_line(&name, &[upwards, target].concat()))
                }
                Line::Setting { name, value } => {
                    self.settings.push((name, value, place));
                    continue;
                }
            };
            self.strays.push(Stray {
                place,
                text: String::from_utf8_lossy(text.trim_ascii()).into_owned(),
                relative,
            });
        }
        Ok(())
    }

    /// The value that counts, if any file gives one.
    pub fn get(&self, name: &str) -> Option<String> {
        let (_, value, _) = self.settings.iter().rfind(|(found, ..)| found == name)?;
        Some(String::from_utf8_lossy(value).into_owned())
    }

    /// Comments a line out, and puts `instead` after it.
    pub fn disable(&mut self, place: &Place, instead: &[u8]) {
        if let Some(file) = self.files.get_mut(&place.file) {
            let line = &mut file.lines[place.line];
            *line = [b"# Disabled by pgthaw: ", line.trim_ascii_end(), b"\n", instead].concat();
            file.changed = true;
        }
    }

    /// Returns a setting to the server's default.
    pub fn unset(&mut self, name: &str) {
        for (.., place) in self.settings.extract_if(.., |(found, ..)| found == name).collect::<Vec<_>>() {
            self.disable(&place, b"");
        }
    }

    pub fn set(&mut self, name: &str, value: &str) {
        self.set_in(paths::MAIN_CONF, name, value);
    }

    /// Like [`ServerConfig::set`], but adds the line to the file named.
    pub fn set_in(&mut self, file: &str, name: &str, value: &str) {
        self.unset(name);
        let place = self.append(file, setting_line(name, value.as_bytes()));
        self.settings.push((name.into(), value.into(), place));
    }

    fn append(&mut self, file: &str, line: Vec<u8>) -> Place {
        let File { lines, changed } = self.files.entry(file.into()).or_default();
        if let Some(last) = lines.last_mut().filter(|last| !last.ends_with(b"\n")) {
            last.push(b'\n');
        }
        lines.push(line);
        *changed = true;
        Place { file: file.into(), line: lines.len() - 1 }
    }

    /// Has `postgresql.auto.conf` include a file whose contents the caller is about to replace.
    pub(crate) fn include_anew(&mut self, file: &str) {
        self.settings.retain(|(.., place)| place.file != file.as_bytes());
        self.files.remove(file.as_bytes());
        let include = Line::Setting { name: "include".into(), value: file.into() };
        // It must come last, to override what is before it.
        if let Some(auto) = self.files.get_mut(paths::AUTO_CONF.as_bytes()) {
            auto.lines
                .iter_mut()
                .filter(|line| Line::parse(line) == include)
                .for_each(|line| *line = b"\n".to_vec());
        }
        self.append(paths::AUTO_CONF, setting_line("include", file.as_bytes()));
    }

    /// The path and new contents of each file that differs from the backup's.
    pub fn changed_files(&self) -> impl Iterator<Item = (&[u8], Vec<u8>)> {
        self.files
            .iter()
            .filter(|(_, file)| file.changed)
            .map(|(path, file)| (&path[..], file.lines.concat()))
    }
}

/// The files that an include directive names; `None` if the server would fail for want of them.
fn included_files(chain: &Chain, directive: &str, target: &[u8]) -> Option<Vec<Vec<u8>>> {
    if directive != "include_dir" {
        return (directive == "include_if_exists" || chain.find_file(target).is_some())
            .then(|| vec![target.to_vec()]);
    }
    chain.entries().iter().find(|entry| entry.path == target && entry.kind == EntryKind::Directory)?;
    let is_included = |path: &Vec<u8>| {
        let (directory, name) = paths::split(path);
        directory == target && name.ends_with(b".conf") && !name.starts_with(b".")
    };
    Some(chain.files().map(|(_, entry)| &entry.path).filter(|path| is_included(path)).cloned().collect())
}
