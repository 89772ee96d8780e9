//! Listing what a backup of a data directory must hold.
//!
//! Links are followed and their contents stored, so a restore never depends on a path of the source's
//! machine. A file may vanish at any moment, which WAL replay accounts for; no other failure is excused.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pgthaw_catalog::{Entry, EntryKind, Tablespace};
use pgthaw_pgformat::Major;
use pgthaw_pgformat::paths::{self, Fork};

use crate::{Error, IoContext, Result};

#[derive(Default)]
pub(super) struct Inventory {
    /// With the lengths that they had when listed. `pg_control` is not among them.
    pub(super) files: Vec<Entry>,
    /// Directories, and links that lead nowhere.
    pub(super) others: Vec<Entry>,
    pub(super) tablespaces: Vec<Tablespace>,
    /// Tablespaces whose directory is not there: just dropped, or on a disk that is not mounted.
    pub(super) absent_tablespaces: Vec<Tablespace>,
    pub(super) unlogged_relations: usize,
}

type Identity = (u64, u64);

fn identity(metadata: &Metadata) -> Identity {
    (metadata.dev(), metadata.ino())
}

struct Scanner<'a> {
    pgdata: &'a Path,
    catalog: Option<Identity>,
    tablespace_roots: HashSet<Identity>,
    ancestors: Vec<Identity>,
    inventory: Inventory,
}

pub(super) fn nested_catalog(path: &Path) -> Error {
    Error::refused(
        format!("the catalog lies inside the cluster, at {}", path.display()),
        "keep the catalog outside the data directory and its tablespaces",
    )
}

pub(super) fn scan(pgdata: &Path, major: Major, catalog: Option<&Path>) -> Result<Inventory> {
    let catalog = catalog.map(|root| fs::metadata(root).doing("read", root)).transpose()?;
    let mut scanner = Scanner {
        pgdata,
        catalog: catalog.as_ref().map(identity),
        tablespace_roots: HashSet::new(),
        ancestors: Vec::new(),
        inventory: Inventory::default(),
    };
    for name in scanner.names(paths::TABLESPACES.as_bytes())? {
        if let Some(oid) = paths::parse_oid(&name) {
            scanner.tablespace(oid, major)?;
        }
    }
    scanner.contents(b"", &fs::metadata(pgdata).doing("read", pgdata)?)?;
    Ok(scanner.inventory)
}

fn entry(path: &[u8], kind: EntryKind, metadata: &Metadata) -> Entry {
    let mut entry = Entry::new(path, kind, metadata.mode());
    entry.modified = metadata.mtime().max(0) as u64;
    entry.len = if kind == EntryKind::File { metadata.len() } else { 0 };
    entry
}

impl Scanner<'_> {
    fn absolute(&self, path: &[u8]) -> PathBuf {
        self.pgdata.join(OsStr::from_bytes(path))
    }

    fn names(&self, directory: &[u8]) -> Result<Vec<Vec<u8>>> {
        let path = self.absolute(directory);
        let list = fs::read_dir(&path)
            .and_then(|entries| entries.map(|entry| Ok(entry?.file_name().into_vec())).collect());
        let mut names: Vec<Vec<u8>> = list.unless_gone("list", &path)?.unwrap_or_default();
        names.sort();
        names.dedup();
        Ok(names)
    }

    /// Only this version's directory is taken: a location may be shared with another major version.
    fn tablespace(&mut self, oid: u32, major: Major) -> Result<()> {
        let path = format!("{}/{oid}", paths::TABLESPACES).into_bytes();
        let (link, inner) =
            (self.absolute(&path), paths::join(&path, major.tablespace_directory().as_bytes()));
        // A tablespace made in place has no link.
        let location = fs::read_link(&link).ok().map(|target| match target.is_absolute() {
            true => target,
            false => link.canonicalize().unwrap_or(target),
        });
        let tablespace = Tablespace { oid, location: location.as_deref().unwrap_or(&link).into() };
        let root = fs::metadata(&link).unless_gone("read", &link)?;
        let Some(root) = root.filter(|_| !matches!(self.absolute(&inner).try_exists(), Ok(false))) else {
            self.inventory.absent_tablespaces.push(tablespace);
            return Ok(());
        };
        if [link.join("pg_compression"), self.absolute(&inner).join("pg_compression")]
            .iter()
            .any(|mark| mark.exists())
        {
            return Err(Error::Failed(format!(
                "tablespace {oid} is compressed with CFS, which is not supported"
            )));
        }
        self.tablespace_roots.insert(identity(&root));
        self.inventory.others.push(entry(&path, EntryKind::Directory, &root));
        self.inventory.tablespaces.extend(location.map(|_| tablespace));
        self.visit(&inner)
    }

    fn contents(&mut self, directory: &[u8], metadata: &Metadata) -> Result<()> {
        let this = identity(metadata);
        if self.catalog == Some(this) {
            return Err(nested_catalog(&self.absolute(directory)));
        }
        let children: Vec<Vec<u8>> =
            self.names(directory)?.iter().map(|name| paths::join(directory, name)).collect();
        let relations = children.iter().filter_map(|path| paths::relation_file(path));
        let unlogged: HashSet<u32> =
            relations.filter(|file| file.fork == Fork::Init).map(|file| file.number).collect();
        self.inventory.unlogged_relations += unlogged.len();
        self.ancestors.push(this);
        for path in &children {
            let name = paths::split(path).1;
            let scanned_as_tablespace = match directory == paths::TABLESPACES.as_bytes() {
                true => paths::parse_oid(name).is_some(),
                false => self.tablespace_roots.contains(&this) && name.starts_with(b"PG_1"),
            };
            let reset_by_recovery = paths::relation_file(path)
                .is_some_and(|file| file.fork != Fork::Init && unlogged.contains(&file.number));
            let read_last = path == paths::CONTROL_FILE.as_bytes();
            if !(scanned_as_tablespace
                || reset_by_recovery
                || read_last
                || paths::is_transient(path)
                || name == b"lost+found")
            {
                self.visit(path)?;
            }
        }
        self.ancestors.pop();
        Ok(())
    }

    fn visit(&mut self, path: &[u8]) -> Result<()> {
        let absolute = self.absolute(path);
        let Some(mut metadata) = fs::symlink_metadata(&absolute).unless_gone("read", &absolute)? else {
            return Ok(());
        };
        let mut link = Vec::new();
        if metadata.is_symlink() {
            let Some(target) = fs::read_link(&absolute).unless_gone("read", &absolute)? else {
                return Ok(());
            };
            link = target.into_os_string().into_vec();
            let followed = match fs::metadata(&absolute) {
                Err(error) if error.raw_os_error() == Some(nix::libc::ELOOP) => None,
                other => other.unless_gone("follow", &absolute)?,
            };
            metadata =
                followed.filter(|target| !self.ancestors.contains(&identity(target))).unwrap_or(metadata);
        }
        let kind = match metadata.file_type() {
            kind if kind.is_file() => EntryKind::File,
            kind if kind.is_dir() => EntryKind::Directory,
            kind if kind.is_symlink() && paths::is_needed_by_server(path) => {
                return Err(Error::refused(
                    format!("{} is a link that leads nowhere", absolute.display()),
                    "check that its filesystem is mounted",
                ));
            }
            kind if kind.is_symlink() => {
                tracing::warn!(
                    "{} leads nowhere or in a circle, so only the link is stored",
                    absolute.display()
                );
                EntryKind::Link
            }
            _ => {
                tracing::warn!("skipping {}, which is not a file, a directory or a link", absolute.display());
                return Ok(());
            }
        };
        let mut entry = entry(path, kind, &metadata);
        entry.link = link;
        if kind == EntryKind::File { &mut self.inventory.files } else { &mut self.inventory.others }
            .push(entry);
        let is_left_empty =
            paths::is_kept_empty(path) || path == b"log" || self.ancestors.contains(&identity(&metadata));
        if kind == EntryKind::Directory && !is_left_empty { self.contents(path, &metadata) } else { Ok(()) }
    }
}
