//! Listing what a backup must hold.
//!
//! Links are followed and their contents stored, so a restore never depends on a path of the source's
//! machine. A file may vanish at any moment, which WAL replay accounts for; no other failure is excused.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use pgthaw_catalog::{
    BackupInfo, EXTERNAL_ROOT, Entry, EntryKind, ExternalDirectory, SAVED_CONFIG_ROOT, Tablespace,
};
use pgthaw_pgformat::Major;
use pgthaw_pgformat::paths::{self, Fork};

use super::exclude::Exclusions;
use super::plan::{Plan, nested_catalog};
use super::source::{Files, Kind, Stat};
use crate::location::normalise;
use crate::{Error, Result};

/// Where links cannot be recognised, this is what ends a circle of them.
const MAX_DEPTH: usize = 32;

#[derive(Default)]
pub(super) struct Inventory {
    /// With where each is read from, and the length that it had when listed. `pg_control` is not among them.
    pub(super) files: Vec<(Entry, PathBuf)>,
    /// Directories, and links that lead nowhere.
    pub(super) others: Vec<Entry>,
    pub(super) tablespaces: Vec<Tablespace>,
    /// Tablespaces whose directory is not there: just dropped, or on a disk that is not mounted.
    pub(super) absent_tablespaces: Vec<Tablespace>,
    pub(super) unlogged_relations: usize,
}

impl Inventory {
    /// A cluster that was restored with outside configuration has copies of those files, which the live ones replace.
    /// If the server's main file is outside again, it reads none of the copies.
    pub(super) fn make_way_for<'a>(&mut self, live: impl Iterator<Item = &'a Entry>, is_main_outside: bool) {
        let live: HashSet<&[u8]> = live.map(|entry| &entry.path[..]).collect();
        let is_stale = |entry: &Entry| {
            live.contains(&entry.path[..])
                || is_main_outside && entry.as_path().starts_with(SAVED_CONFIG_ROOT)
        };
        self.files.retain(|(entry, _)| !is_stale(entry));
        self.others.retain(|entry| !is_stale(entry));
    }
}

/// A device and an inode, where they can be known.
type Identity = Option<(u64, u64)>;

struct Scanner<'a> {
    files: &'a dyn Files,
    catalog: Identity,
    with_log: bool,
    exclusions: &'a Exclusions,
    tablespace_roots: HashSet<Identity>,
    ancestors: Vec<Identity>,
    inventory: Inventory,
}

/// Whether a backup leaves out what a directory of the data directory holds.
pub(super) fn is_left_empty(path: &[u8], with_log: bool) -> bool {
    paths::is_kept_empty(path) || path == b"log" && !with_log
}

pub(super) fn tablespace_path(oid: u32) -> Vec<u8> {
    format!("{}/{oid}", paths::TABLESPACES).into_bytes()
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

fn entry(path: &[u8], kind: EntryKind, stat: &Stat) -> Entry {
    let mut entry = Entry::new(path, kind, stat.mode);
    entry.modified = stat.modified;
    entry.link = stat.link.clone();
    entry.len = if kind == EntryKind::File { stat.len } else { 0 };
    entry
}

/// An entry for something that the backup makes, not copies.
pub(super) fn generated_entry(path: &str, kind: EntryKind, mode: u32) -> Entry {
    let mut entry = Entry::new(path, kind, mode);
    entry.modified = Timestamp::now().as_second().max(0) as u64;
    entry
}

/// Lists the cluster, and those of the external directories that lie apart from it.
pub(super) fn scan(
    plan: &Plan<'_>,
    info: &mut BackupInfo,
    files: &dyn Files,
    major: Major,
) -> Result<Inventory> {
    let Plan { destination, options, exclusions, .. } = plan;
    let catalog = destination.instance().and_then(|instance| instance.store().local_root()?.metadata().ok());
    let log = info.pgdata.as_path().join("log");
    let mut scanner = Scanner {
        files,
        catalog: catalog.map(|root| (root.dev(), root.ino())),
        with_log: options.with_log
            || options.external_directories.iter().any(|named| named.starts_with(&log)),
        exclusions,
        tablespace_roots: HashSet::new(),
        ancestors: Vec::new(),
        inventory: Inventory::default(),
    };
    scanner.cluster(major)?;
    let own_directory = |space: &Tablespace| space.location.as_path().join(major.tablespace_directory());
    let mut parts: Vec<_> = scanner.inventory.tablespaces.iter().map(own_directory).collect();
    parts.push(info.pgdata.as_path().to_owned());
    info.external_directories = apart_from_cluster(std::mem::take(&mut info.external_directories), &parts)?;
    info.external_directories.iter().try_for_each(|directory| scanner.external(directory))?;
    Ok(scanner.inventory)
}

/// Leaves out the external directories that lie inside the cluster, and so are in the backup already. Refuses one that
/// holds a part of the cluster, since a restore could not give both their place. `parts` are the data directory and
/// each tablespace's own directory.
fn apart_from_cluster(named: Vec<ExternalDirectory>, parts: &[PathBuf]) -> Result<Vec<ExternalDirectory>> {
    let mut apart = Vec::new();
    for directory in named {
        let location = directory.location.as_path();
        let shown = location.display();
        if let Some(part) = parts.iter().find(|part| location.starts_with(part)) {
            let part = part.display();
            tracing::warn!(
                "the external directory {shown} lies inside {part}, and is backed up as a part of that"
            );
        } else if let Some(part) = parts.iter().find(|part| part.starts_with(location)) {
            return Err(Error::refused(
                format!("the external directory {shown} holds a part of the cluster, {}", part.display()),
                "name the other directories in it with -E; the cluster is backed up in any case",
            ));
        } else {
            apart.push(directory);
        }
    }
    Ok(apart)
}

impl Scanner<'_> {
    fn list(&self, directory: &Path) -> Result<Vec<Stat>> {
        let mut listed = self.files.list(directory)?;
        listed.sort_by(|a, b| a.name.cmp(&b.name));
        listed.dedup_by(|a, b| a.name == b.name);
        Ok(listed)
    }

    fn root(&self, directory: &Path) -> Result<Stat> {
        self.files.stat(directory)?.filter(|stat| stat.kind == Kind::Directory).ok_or_else(|| {
            let message = format!("{} is not a directory", self.files.locate(directory).display());
            Error::refused(message, "check -D, -E and the saved external-dirs; `-E none` leaves those out")
        })
    }

    fn cluster(&mut self, major: Major) -> Result<()> {
        for stat in self.list(Path::new(paths::TABLESPACES))? {
            if let Some(oid) = paths::parse_oid(&stat.name) {
                self.tablespace(oid, stat, major)?;
            }
        }
        self.contents(b"", Path::new(""), &self.root(Path::new(""))?)
    }

    fn external(&mut self, directory: &ExternalDirectory) -> Result<()> {
        if !self.inventory.others.iter().any(|entry| entry.path == EXTERNAL_ROOT.as_bytes()) {
            self.inventory.others.push(Entry::new(EXTERNAL_ROOT, EntryKind::Directory, 0o700));
        }
        let location = directory.location.as_path();
        self.visit(directory.stored_as.as_bytes(), location, self.root(location)?)
    }

    /// Only this version's directory is taken: a location may be shared with another major version.
    fn tablespace(&mut self, oid: u32, root: Stat, major: Major) -> Result<()> {
        let path = tablespace_path(oid);
        let inner = paths::join(&path, major.tablespace_directory().as_bytes());
        // A tablespace made in place has no link.
        let target = if root.link.is_empty() { &root.name } else { &root.link };
        let location = normalise(&self.files.locate(&Path::new(paths::TABLESPACES).join(as_path(target))));
        let tablespace = Tablespace { oid, location: location.as_path().into() };
        let Some(stat) = self.files.stat(as_path(&inner))? else {
            self.inventory.absent_tablespaces.push(tablespace);
            return Ok(());
        };
        for directory in [&path, &inner] {
            if self.files.stat(&as_path(directory).join("pg_compression"))?.is_some() {
                let message = format!("tablespace {oid} is compressed with CFS, which is not supported");
                return Err(Error::Failed(message));
            }
        }
        self.tablespace_roots.insert(root.identity);
        self.inventory.others.push(entry(&path, EntryKind::Directory, &root));
        if !root.link.is_empty() {
            self.inventory.tablespaces.push(tablespace);
        }
        self.visit(&inner, as_path(&inner), stat)
    }

    fn contents(&mut self, directory: &[u8], source: &Path, this: &Stat) -> Result<()> {
        if this.identity.is_some() && this.identity == self.catalog {
            return Err(nested_catalog(&self.files.locate(source)));
        }
        if self.ancestors.len() > MAX_DEPTH && this.identity.is_none() {
            let shown = self.files.locate(source);
            return Err(Error::Failed(format!("{} is in a circle of links", shown.display())));
        }
        let children: Vec<(Vec<u8>, Stat)> =
            self.list(source)?.into_iter().map(|stat| (paths::join(directory, &stat.name), stat)).collect();
        let relations = children.iter().filter_map(|(path, _)| paths::relation_file(path));
        let unlogged: HashSet<u32> =
            relations.filter(|file| file.fork == Fork::Init).map(|file| file.relation.number).collect();
        self.inventory.unlogged_relations += unlogged.len();
        let is_tablespace_root = self.tablespace_roots.contains(&this.identity);
        self.ancestors.push(this.identity);
        for (path, stat) in children {
            let scanned_as_tablespace = if directory == paths::TABLESPACES.as_bytes() {
                paths::parse_oid(&stat.name).is_some()
            } else {
                is_tablespace_root && stat.name.starts_with(b"PG_1") && stat.kind == Kind::Directory
            };
            let reset_by_recovery = paths::relation_file(&path)
                .is_some_and(|file| file.fork != Fork::Init && unlogged.contains(&file.relation.number));
            let is_stored_apart = path == paths::CONTROL_FILE.as_bytes() || path == EXTERNAL_ROOT.as_bytes();
            let needs_no_copy = scanned_as_tablespace || reset_by_recovery || is_stored_apart;
            let is_left_out = source.is_relative() && (needs_no_copy || paths::is_transient(&path));
            if !is_left_out && stat.name != b"lost+found" && !self.exclusions.covers(&path) {
                self.visit(&path, &source.join(as_path(&stat.name)), stat)?;
            }
        }
        self.ancestors.pop();
        Ok(())
    }

    fn visit(&mut self, path: &[u8], source: &Path, stat: Stat) -> Result<()> {
        let located = self.files.locate(source);
        let shown = located.display();
        let is_circle = stat.identity.is_some() && self.ancestors.contains(&stat.identity);
        match stat.kind {
            Kind::File => self.inventory.files.push((entry(path, EntryKind::File, &stat), source.to_owned())),
            Kind::Directory if !is_circle || stat.link.is_empty() => {
                self.inventory.others.push(entry(path, EntryKind::Directory, &stat));
                if !is_circle && !is_left_empty(path, self.with_log) {
                    self.contents(path, source, &stat)?;
                }
            }
            Kind::Directory | Kind::Dangling if paths::is_needed_by_server(path) => {
                let message = format!("{shown} is a link that leads nowhere");
                return Err(Error::refused(message, "check that its filesystem is mounted"));
            }
            Kind::Directory | Kind::Dangling if !stat.link.is_empty() => {
                tracing::warn!("{shown} leads nowhere or in a circle, so only the link is stored");
                self.inventory.others.push(entry(path, EntryKind::Link, &stat));
            }
            _ => tracing::warn!("skipping {shown}, which is not a file, a directory or a link"),
        }
        Ok(())
    }
}
