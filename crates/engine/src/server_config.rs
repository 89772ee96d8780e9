//! A backup's `postgresql.conf`, what that includes, and `postgresql.auto.conf`, loaded so that settings
//! can be looked up and changed.
//!
//! A setting is changed by commenting out each of its lines where it stands and adding a new one at the
//! end of `postgresql.conf`. Merely overriding it in `postgresql.auto.conf` would not do: `ALTER SYSTEM
//! RESET` would bring the old value back, and `data_directory` is read before that file is.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use pgthaw_catalog::{EntryKind, Image, SAVED_CONFIG_ROOT, Text};
use pgthaw_pgformat::conf::{Line, setting_line};
use pgthaw_pgformat::{access, paths};

use crate::Result;
use crate::location::normalise;

const MAX_FILE_LEN: u64 = 16 << 20;
/// As deep as the server follows includes.
const MAX_DEPTH: usize = 10;
const INCLUDES: [&str; 3] = ["include", "include_if_exists", "include_dir"];
/// The settings that name a certificate or a key.
pub(crate) const SECRET_FILES: [&str; 6] = [
    "ssl_cert_file",
    "ssl_key_file",
    "ssl_ca_file",
    "ssl_crl_file",
    "ssl_dh_params_file",
    "krb_server_keyfile",
];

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
    /// For an include of something that the backup holds, the line that leads there within the data directory.
    pub relative: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct ServerConfig {
    files: BTreeMap<Vec<u8>, File>,
    /// In the order in which the server reads them, so the last of a name counts.
    settings: Vec<(String, Vec<u8>, Place)>,
    pub strays: Vec<Stray>,
}

/// Where `target` is in the image, when written in a file that lies in `directory` there. What was outside
/// the data directory is among the saved files, if anywhere.
pub(crate) fn locate(image: &dyn Image, directory: &[u8], target: &[u8]) -> Vec<u8> {
    // Any absolute path will do for a data directory whose own is not known.
    let pgdata =
        Some(image.info().pgdata.as_path()).filter(|path| path.is_absolute()).unwrap_or(Path::new("/\0"));
    let directory = Path::new(OsStr::from_bytes(directory));
    let directory = directory
        .strip_prefix(SAVED_CONFIG_ROOT)
        .map_or_else(|_| pgdata.join(directory), |saved| Path::new("/").join(saved));
    let path = normalise(&directory.join(OsStr::from_bytes(target)));
    match path.strip_prefix(pgdata) {
        Ok(inside) => inside.as_os_str().as_bytes().to_vec(),
        Err(_) => [SAVED_CONFIG_ROOT.as_bytes(), path.as_os_str().as_bytes()].concat(),
    }
}

/// Whether a path that is `written` in a file in `directory` leads to `target` wherever the image is placed.
fn leads_to(directory: &[u8], written: &[u8], target: &[u8]) -> bool {
    let followed = normalise(Path::new(OsStr::from_bytes(&[b"/image/", directory, b"/", written].concat())));
    !written.starts_with(b"/") && followed == Path::new("/image").join(OsStr::from_bytes(target))
}

/// A file of access rules with the contents of those that it refers to put in, so that it means the same wherever it
/// is placed. A reference to what the backup lacks stays as it is.
fn flattened_rules(image: &dyn Image, path: &[u8], depth: usize) -> Result<Option<Vec<u8>>> {
    let Some(text) = image.read_file(path, MAX_FILE_LEN)? else { return Ok(None) };
    let mut flat = Vec::new();
    for line in text.split_inclusive(|byte| *byte == b'\n') {
        let mut copied = 0;
        for reference in access::references(line) {
            if depth >= MAX_DEPTH || flat.len() as u64 > MAX_FILE_LEN {
                break;
            }
            let target = locate(image, paths::split(path).0, &reference.path);
            let directive = if reference.kind == access::Kind::Directory { "include_dir" } else { "include" };
            let Some(files) = included_files(image, directive, &target) else { continue };
            let mut contents = Vec::new();
            for file in files {
                contents.extend(flattened_rules(image, &file, depth + 1)?.unwrap_or_default());
                contents.push(b'\n');
            }
            if reference.kind == access::Kind::Words {
                let lines = contents.split(|byte| *byte == b'\n');
                let words: Vec<&[u8]> =
                    lines.flat_map(|line| access::words(line).into_iter().map(|span| &line[span])).collect();
                contents = if words.is_empty() { b"\"\"".to_vec() } else { words.join(&b',') };
            }
            flat.extend_from_slice(&line[copied..reference.span.start]);
            flat.extend(contents);
            copied = reference.span.end;
        }
        flat.extend_from_slice(&line[copied..]);
    }
    Ok(Some(flat))
}

impl ServerConfig {
    /// Where the main file was outside the data directory and is saved, a new one includes it.
    pub fn load(image: &dyn Image) -> Result<Self> {
        let mut config = Self::default();
        match &image.info().config_files.main {
            Some(saved) => {
                let saved = locate(image, b"", &saved.0);
                config.read(image, &saved, 1)?;
                config.append(paths::MAIN_CONF, setting_line("include", &saved));
            }
            None => config.read(image, paths::MAIN_CONF.as_bytes(), 0)?,
        }
        config.read(image, paths::AUTO_CONF.as_bytes(), 0)?;
        Ok(config)
    }

    /// Whether the source's main file is in the backup.
    pub fn is_in(image: &dyn Image) -> bool {
        image.info().config_files.main.is_some() || image.find_file(paths::MAIN_CONF.as_bytes()).is_some()
    }

    /// The contents of the source's `pg_hba.conf` and `pg_ident.conf`, where the backup has them.
    pub fn access_files(&self, image: &dyn Image) -> Result<[Option<Vec<u8>>; 2]> {
        let saved = &image.info().config_files;
        let rules = |saved: &Option<Text>, setting: &str, usual: &str| -> Result<_> {
            let path = match saved {
                Some(saved) => saved.0.clone(),
                None => self.get(setting).unwrap_or(usual.into()).into_bytes(),
            };
            let rules = flattened_rules(image, &locate(image, b"", &path), 0)?;
            Ok(if Self::is_in(image) { rules } else { None })
        };
        Ok([
            rules(&saved.hba, "hba_file", "pg_hba.conf")?,
            rules(&saved.ident, "ident_file", "pg_ident.conf")?,
        ])
    }

    /// The contents of a `pg_hosts.conf` that was outside the data directory. It is made to name the saved copies of
    /// its certificates and keys, by paths from the data directory.
    pub(crate) fn saved_hosts(image: &dyn Image) -> Result<Option<Vec<u8>>> {
        let Some(saved) = &image.info().config_files.hosts else { return Ok(None) };
        let Some(text) = flattened_rules(image, &locate(image, b"", &saved.0), 0)? else { return Ok(None) };
        let mut hosts = Vec::new();
        for line in text.split_inclusive(|byte| *byte == b'\n') {
            let mut copied = 0;
            for (span, path) in access::absolute_paths(line) {
                let stored = locate(image, b"", &path);
                if image.find_file(&stored).is_some() {
                    hosts.extend([&line[copied..span.start], b"\"", &stored, b"\""].concat());
                    copied = span.end;
                }
            }
            hosts.extend_from_slice(&line[copied..]);
        }
        Ok(Some(hosts))
    }

    fn read(&mut self, image: &dyn Image, path: &[u8], depth: usize) -> Result<()> {
        let Some(bytes) = image.read_file(path, MAX_FILE_LEN)? else { return Ok(()) };
        let lines: Vec<Vec<u8>> = bytes.split_inclusive(|byte| *byte == b'\n').map(<[u8]>::to_vec).collect();
        self.files.insert(path.to_vec(), File { lines: lines.clone(), changed: false });
        let directory = paths::split(path).0;
        for (line, text) in lines.iter().enumerate() {
            let place = Place { file: path.to_vec(), line };
            let shown = || String::from_utf8_lossy(text.trim_ascii()).into_owned();
            match Line::parse(text) {
                Line::Blank => {}
                Line::Invalid => self.strays.push(Stray { place, text: shown(), relative: None }),
                Line::Setting { name, value } if INCLUDES.contains(&&*name) => {
                    let target = locate(image, directory, &value);
                    let included =
                        if depth < MAX_DEPTH { included_files(image, &name, &target) } else { None };
                    for file in included.iter().flatten() {
                        self.read(image, file, depth + 1)?;
                    }
                    if included.is_none() {
                        self.strays.push(Stray { place, text: shown(), relative: None });
                    } else if !leads_to(directory, &value, &target) {
                        let upwards = b"../".repeat(path.iter().filter(|byte| **byte == b'/').count());
                        let relative = Some(setting_line(&name, &[upwards, target].concat()));
                        self.strays.push(Stray { place, text: shown(), relative });
                    }
                }
                Line::Setting { name, value } => self.settings.push((name, value, place)),
            }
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

    /// Has `file` end by including another, for as long as that exists.
    pub fn include_if_exists(&mut self, file: &str, included: &str) {
        self.append(file, setting_line("include_if_exists", included.as_bytes()));
    }

    /// Has `postgresql.auto.conf` include a file whose contents the caller is about to replace.
    pub(crate) fn include_anew(&mut self, file: &str) {
        self.settings.retain(|(.., place)| place.file != file.as_bytes());
        self.files.remove(file.as_bytes());
        let include = Line::Setting { name: "include".into(), value: file.into() };
        // It must come last, to override what is before it.
        if let Some(auto) = self.files.get_mut(paths::AUTO_CONF.as_bytes()) {
            for line in auto.lines.iter_mut().filter(|line| Line::parse(line) == include) {
                *line = b"\n".to_vec();
            }
        }
        self.append(paths::AUTO_CONF, setting_line("include", file.as_bytes()));
    }

    /// The path and new contents of each file that differs from the backup's.
    pub fn changed_files(&self) -> impl Iterator<Item = (&[u8], Vec<u8>)> {
        let changed = self.files.iter().filter(|(_, file)| file.changed);
        changed.map(|(path, file)| (&path[..], file.lines.concat()))
    }
}

/// The files that an include directive names; `None` if the server would fail for want of them.
fn included_files(image: &dyn Image, directive: &str, target: &[u8]) -> Option<Vec<Vec<u8>>> {
    if directive != "include_dir" {
        let is_missing = directive == "include" && image.find_file(target).is_none();
        return if is_missing { None } else { Some(vec![target.to_vec()]) };
    }
    image.entries().iter().find(|entry| entry.path == target && entry.kind == EntryKind::Directory)?;
    let is_included = |path: &Vec<u8>| {
        let (directory, name) = paths::split(path);
        directory == target && name.ends_with(b".conf") && !name.starts_with(b".")
    };
    Some(image.files().map(|(_, entry)| &entry.path).filter(|path| is_included(path)).cloned().collect())
}
