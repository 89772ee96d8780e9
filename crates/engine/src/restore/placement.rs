//! Where a restore's files go, and whether they may: every destination is checked before any is touched.
//!
//! Whatever lies outside the data directory is written through a link in it. Until the restore is complete, each such
//! directory has a file that points back. An interrupted restore goes on only in those that still do.

use std::fs::{self, DirBuilder, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use pgthaw_catalog::{EXTERNAL_ROOT, Entry, EntryKind, ImageInfo, Tablespace, TablespaceCreation};
use pgthaw_pgformat::paths;
use pgthaw_storage::{Durability, FileLock, durable};

use super::Mapping;
use super::existing::{self, Existing, Incremental, contents};
use super::owner::Owner;
use crate::directory::DirectoryWriter;
use crate::location::{new_location, resolve};
use crate::{Error, IoContext, Result, directory};

/// `pg_control` has this name until everything else is durable.
pub(crate) const UNFINISHED_CONTROL: &str = "global/pg_control.restoring";

/// Holds the path of the data directory whose restore is filling the directory that it lies in.
const CLAIM_FILE: &str = "pgthaw_restoring";

/// What the user has said about places.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub pgdata: PathBuf,
    pub tablespaces: Vec<Mapping>,
    pub external: Vec<Mapping>,
    pub skip_external: bool,
    pub wal_directory: Option<PathBuf>,
    pub incremental: Option<Incremental>,
    /// With `incremental`, also clear tablespaces and external directories that hold something else.
    pub force: bool,
    /// The catalog or file that is restored from, if it is on this machine.
    pub origin: Option<PathBuf>,
}

/// A part of the image that goes outside the data directory.
pub(crate) struct Outlet {
    /// Its path in the image, where the link is.
    pub(crate) link: PathBuf,
    pub(crate) location: PathBuf,
    pub(crate) original: PathBuf,
    /// The directory that is filled. In a tablespace's location, that is this version's own.
    root: PathBuf,
    /// Its name in the location; empty if it is the location.
    pub(crate) inner: String,
    option: &'static str,
}

impl Outlet {
    /// Whether this path in the image leads to its claim.
    pub(super) fn has_claim_at(&self, path: &Path) -> bool {
        path.ends_with(CLAIM_FILE) && path == self.link.join(&self.inner).join(CLAIM_FILE)
    }

    /// Whether this path in the image leads into the location, but not into the root, which alone is ours.
    pub(super) fn is_beside_root(&self, path: &Path) -> bool {
        path.strip_prefix(&self.link)
            .is_ok_and(|rest| !rest.as_os_str().is_empty() && !rest.starts_with(&self.inner))
    }

    fn claim_file(&self) -> PathBuf {
        self.root.join(CLAIM_FILE)
    }

    fn mark_for(&self, pgdata: &Path, durability: Durability) -> Result<()> {
        let path = self.claim_file();
        durable::write_file(&path, pgdata.as_os_str().as_bytes(), 0o600, durability).doing("write", &path)
    }

    /// Whether it is as an interrupted restore into `pgdata` has left it. That may have been killed before it wrote
    /// the claim.
    fn is_marked_for(&self, pgdata: &Path) -> Result<bool> {
        let path = self.claim_file();
        Ok(match fs::read(&path).unless_gone("read", &path)? {
            Some(claimant) => claimant == pgdata.as_os_str().as_bytes(),
            None => contents(&self.root)?.iter().all(|path| path.to_string_lossy().contains(CLAIM_FILE)),
        })
    }
}

pub(crate) struct Placement {
    pub(crate) pgdata: PathBuf,
    pub(crate) outlets: Vec<Outlet>,
    /// What the data directory holds already, which the restore will bring into line.
    pub(crate) existing: Option<Existing>,
    /// The directories that did not exist before, outermost first.
    created: Vec<PathBuf>,
    /// The outlets' roots that this restore has made its own.
    claimed: Vec<PathBuf>,
    lock: Option<FileLock>,
    /// Whether this restore has taken the data directory.
    is_claimed: bool,
    /// The data directory had an empty `pg_wal` before, which stays whatever happens.
    had_wal_directory: bool,
    owner: Option<Owner>,
}

/// A cluster lets its group read either all of it or nothing.
pub(super) fn directory_mode(control_file: &Entry) -> u32 {
    if control_file.mode & 0o040 != 0 { 0o750 } else { 0o700 }
}

fn mapped(mappings: &[Mapping], original: &Path) -> Option<PathBuf> {
    mappings.iter().rfind(|mapping| mapping.from == original).map(|mapping| mapping.to.clone())
}

fn check_mappings(info: &ImageInfo, what: &str, mappings: &[Mapping], known: Vec<&Path>) -> Result<()> {
    let Some(stray) = mappings.iter().find(|mapping| !known.contains(&&*mapping.from)) else { return Ok(()) };
    let known: Vec<String> = known.iter().map(|path| path.display().to_string()).collect();
    Err(Error::refused(
        format!("backup {} has no {what} at {}", info.id, stray.from.display()),
        if known.is_empty() { "it has none at all".into() } else { format!("it has {}", known.join(", ")) },
    ))
}

impl Placement {
    pub(crate) fn plan(info: &ImageInfo, created: &[TablespaceCreation], layout: &Layout) -> Result<Self> {
        let pgdata = new_location(&layout.pgdata)?;
        let mut spaces: Vec<&Tablespace> =
            info.tablespaces.iter().chain(created.iter().map(|created| &created.tablespace)).collect();
        spaces.sort_by_key(|tablespace| tablespace.oid);
        spaces.dedup_by_key(|tablespace| tablespace.oid);
        check_mappings(
            info,
            "tablespace",
            &layout.tablespaces,
            spaces.iter().map(|space| space.location.as_path()).collect(),
        )?;
        check_mappings(
            info,
            "external directory",
            &layout.external,
            info.external_directories.iter().map(|it| it.location.as_path()).collect(),
        )?;

        let mut outlets = Vec::new();
        let mut add = |link: PathBuf, original: &Path, location: PathBuf, inner: &str, option| {
            outlets.push(Outlet {
                link,
                root: resolve(&location.join(inner))?,
                inner: inner.into(),
                location,
                original: original.into(),
                option,
            });
            Ok::<(), Error>(())
        };
        for space in spaces {
            let original = space.location.as_path();
            // One that lay inside the data directory moves with it.
            let inside = || Some(pgdata.join(original.strip_prefix(info.pgdata.as_path()).ok()?));
            let location =
                mapped(&layout.tablespaces, original).or_else(inside).unwrap_or_else(|| original.into());
            add(
                Path::new(paths::TABLESPACES).join(space.oid.to_string()),
                original,
                location,
                &info.cluster.major.tablespace_directory(),
                "-T",
            )?;
        }
        for directory in info.external_directories.iter().filter(|_| !layout.skip_external) {
            let original = directory.location.as_path();
            if Path::new(&directory.stored_as).parent() != Some(Path::new(EXTERNAL_ROOT))
                || !paths::is_confined(directory.stored_as.as_bytes())
            {
                return Err(Error::Failed(format!(
                    "backup {} keeps an external directory in a forbidden place",
                    info.id
                )));
            }
            add(
                directory.stored_as.clone().into(),
                original,
                mapped(&layout.external, original).unwrap_or_else(|| original.into()),
                "",
                "--external-mapping",
            )?;
        }
        let existing = existing::examine(&pgdata, info, layout)?;
        let kept_wal =
            || fs::read_link(pgdata.join(paths::WAL_DIRECTORY)).ok().map(|target| pgdata.join(target));
        if let Some(directory) = layout.wal_directory.clone().or_else(kept_wal) {
            add(paths::WAL_DIRECTORY.into(), Path::new(""), resolve(&directory)?, "", "--waldir")?;
        }
        let placement = Self {
            had_wal_directory: pgdata.join(paths::WAL_DIRECTORY).is_dir(),
            owner: Owner::choose(&pgdata, layout.origin.as_deref()),
            pgdata,
            outlets,
            existing,
            created: Vec::new(),
            claimed: Vec::new(),
            lock: None,
            is_claimed: false,
        };
        placement.check_outlets(info, layout).map(|()| placement)
    }

    fn check_outlets(&self, info: &ImageInfo, layout: &Layout) -> Result<()> {
        let (ours, others) =
            (existing::linked_from(&self.pgdata), existing::used_by_others(&self.pgdata, info));
        let mut cleared = self.outlets.iter().map(|outlet| &outlet.root).chain([&self.pgdata]);
        let origin = layout.origin.as_deref().map(resolve).transpose()?;
        if let Some(root) = origin.and_then(|origin| cleared.find(|root| origin.starts_with(root))) {
            return Err(Error::refused(
                format!("the backup itself lies in {}", root.display()),
                "move it, or restore elsewhere",
            ));
        }
        let is_reused = |old: &&PathBuf| self.outlets.iter().any(|outlet| outlet.root.starts_with(old));
        for left in ours.iter().filter(|old| !is_reused(old) && !old.starts_with(&self.pgdata)) {
            tracing::warn!(
                "{} is left as it is, although the restored cluster will not use it",
                left.display()
            );
        }
        for (index, outlet) in self.outlets.iter().enumerate() {
            let (root, is_tablespace) = (&outlet.root, outlet.option == "-T");
            // Even an empty version directory marks a location as some cluster's own.
            let is_occupied =
                if is_tablespace { root.symlink_metadata().is_ok() } else { !contents(root)?.is_empty() };
            let location = resolve(&outlet.location)?;
            let is_ours = match &self.existing {
                Some(Existing::InterruptedRestore) => {
                    ours.contains(&location) && outlet.is_marked_for(&self.pgdata)?
                }
                Some(_) => ours.contains(&location),
                None => false,
            };
            let may_clear = is_ours || layout.incremental.is_some() && layout.force;
            let is_anothers = others
                .iter()
                .any(|used| *used == location || used.starts_with(root) || root.starts_with(used));
            // A tablespace may have been dropped, and another created in its place.
            let overlaps = |other: &Outlet| {
                (root.starts_with(&other.root) || other.root.starts_with(root))
                    && !(is_tablespace && other.original == outlet.original)
            };
            let is_tangled = self.pgdata.starts_with(root)
                || !is_tablespace && root.starts_with(&self.pgdata)
                || self.outlets[..index].iter().any(overlaps);
            if is_tangled || is_occupied && (is_anothers || !may_clear) {
                let force = if layout.incremental.is_some() && !is_anothers && !is_tangled {
                    ", or clear it with --force"
                } else {
                    ""
                };
                let (what, usage) = match outlet.option {
                    "--waldir" => ("the WAL".into(), "DIRECTORY".into()),
                    "-T" => (
                        format!("tablespace {}", outlet.link.file_name().unwrap_or_default().display()),
                        format!("{}=NEW_DIRECTORY", outlet.original.display()),
                    ),
                    _ => (
                        "an external directory".into(),
                        format!("{}=NEW_DIRECTORY", outlet.original.display()),
                    ),
                };
                let why = if is_occupied { "is in use" } else { "overlaps another part of the restore" };
                return Err(Error::refused(
                    format!("{what} cannot go to {}, which {why}", outlet.location.display()),
                    format!("give it another place with {} {usage}{force}", outlet.option),
                ));
            }
        }
        Ok(())
    }

    pub(super) fn is_over_a_cluster(&self) -> bool {
        self.existing.as_ref().is_some_and(Existing::is_cluster)
    }

    /// Whether a tablespace goes elsewhere than where the source had it.
    pub(super) fn moves(&self, tablespace: &Tablespace) -> bool {
        let name = tablespace.oid.to_string();
        self.outlets.iter().any(|outlet| outlet.link.ends_with(&name) && outlet.location != outlet.original)
    }

    /// The directories that this restore clears of a server's WAL: the old cluster's, and a `--waldir` that has
    /// outlived its data directory. An interrupted restore has only its own WAL.
    pub(super) fn directories_with_old_wal(&self) -> Vec<PathBuf> {
        let own = self.pgdata.join(paths::WAL_DIRECTORY).canonicalize().ok().filter(|own| own.is_dir());
        let named = self.outlets.iter().find(|outlet| outlet.link == Path::new(paths::WAL_DIRECTORY));
        let mut directories = Vec::new();
        if let Some(named) = named
            && Some(&named.root) != own.as_ref()
        {
            directories.push(named.root.clone());
        }
        if self.is_over_a_cluster() {
            directories.extend(own);
        }
        directories
    }

    /// Makes sure that each filesystem has room for the files that go to it, given their paths in the image.
    pub(crate) fn check_space<'a>(&self, files: impl Iterator<Item = (&'a Path, u64)>) -> Result<()> {
        let mut needed = vec![0; self.outlets.len() + 1];
        for (path, len) in files {
            let outlet = self.outlets.iter().position(|outlet| path.starts_with(&outlet.link));
            let there = self.existing.as_ref().and_then(|_| self.pgdata.join(path).metadata().ok());
            needed[outlet.map_or(0, |index| index + 1)] +=
                len.next_multiple_of(4096).saturating_sub(there.map_or(0, |file| file.blocks() * 512));
        }
        let mut by_device = std::collections::HashMap::new();
        for (place, bytes) in
            [&self.pgdata].into_iter().chain(self.outlets.iter().map(|outlet| &outlet.root)).zip(needed)
        {
            let Some((existing, metadata)) =
                place.ancestors().find_map(|path| Some((path, path.metadata().ok()?)))
            else {
                continue;
            };
            let total: &mut u64 = by_device.entry(metadata.dev()).or_default();
            *total += bytes;
            let free = nix::sys::statvfs::statvfs(existing)
                .ok()
                .filter(|disk| disk.blocks() > 0)
                .map(|disk| disk.blocks_available() * disk.fragment_size());
            if let Some(free) = free.filter(|free| free < total) {
                return Err(Error::refused(
                    format!(
                        "the filesystem of {} has {} MB free, but the restore needs {} MB there",
                        place.display(),
                        free >> 20,
                        (*total >> 20) + 1
                    ),
                    "free some space, or choose another place",
                ));
            }
        }
        Ok(())
    }

    /// Makes a directory and its parents. One that holds other things keeps its mode.
    fn make(&mut self, directory: &Path, mode: u32) -> Result<()> {
        let missing: Vec<&Path> = directory.ancestors().take_while(|ancestor| !ancestor.exists()).collect();
        for ancestor in missing.into_iter().rev() {
            DirBuilder::new().mode(mode).create(ancestor).doing("create", ancestor)?;
            self.created.push(ancestor.to_owned());
        }
        match contents(directory)?.is_empty() || directory == self.pgdata {
            true => fs::set_permissions(directory, Permissions::from_mode(mode))
                .doing("set the mode of", directory),
            false => Ok(()),
        }
    }

    /// Takes the destinations, and marks the data directory as unfinished. `control` is the `pg_control` to be.
    pub(crate) fn claim(&mut self, control: &[u8], mode: u32, durability: Durability) -> Result<()> {
        let pgdata = self.pgdata.clone();
        self.make(&pgdata, mode)?;
        let lock = FileLock::try_take(File::open(&pgdata).doing("open", &pgdata)?);
        // Some filesystems have no locks, and a restore goes on without one there.
        if matches!(lock, Ok(None)) || self.existing.is_none() && !existing::occupants(&pgdata)?.is_empty() {
            return Err(Error::Failed(format!("another restore has begun in {}", pgdata.display())));
        }
        self.lock = lock.ok().flatten();
        self.is_claimed = true;
        // Once pg_control is gone, nothing else would show that the old cluster's directories are ours.
        for outlet in self.outlets.iter().filter(|outlet| self.existing.is_some() && outlet.root.is_dir()) {
            outlet.mark_for(&pgdata, durability)?;
        }
        let (unfinished, finished) = (pgdata.join(UNFINISHED_CONTROL), pgdata.join(paths::CONTROL_FILE));
        directory::make_directory(durable::parent(&unfinished), mode)?;
        durable::write_file(&unfinished, control, mode & 0o640, durability).doing("write", &unfinished)?;
        fs::remove_file(&finished)
            .and_then(|()| durable::sync_directory(durable::parent(&finished)))
            .unless_gone("remove", &finished)?;

        for index in 0..self.outlets.len() {
            let Outlet { link, location, root, .. } = &self.outlets[index];
            let (link, location, root) = (pgdata.join(link), location.clone(), root.clone());
            directory::make_directory(durable::parent(&link), mode)?;
            directory::remove(&link)?;
            symlink(&location, &link).doing("create", &link)?;
            self.make(&location, mode)?;
            self.make(&root, mode)?;
            self.claimed.push(root);
            self.outlets[index].mark_for(&pgdata, durability)?;
        }
        Ok(())
    }

    /// Makes the image's directories and links, apart from those in whose place [`Placement::claim`] has put a link.
    pub(crate) fn create<'a>(
        &self,
        writer: &DirectoryWriter<'_>,
        entries: impl Iterator<Item = &'a Entry>,
    ) -> Result<()> {
        for entry in entries {
            let is_linked = self.outlets.iter().any(|outlet| outlet.link == entry.as_path());
            if !(is_linked && entry.kind == EntryKind::Directory) {
                writer.create(entry)?;
            }
        }
        Ok(())
    }

    /// Gives a directory that root has filled to the user who will run the server.
    pub(crate) fn give_to_owner(&self, root: &Path) -> Result<()> {
        self.owner.map_or(Ok(()), |owner| owner.take_tree(root))
    }

    /// Lets the directory be started. Everything in it must be durable.
    pub(crate) fn complete(&self, durability: Durability) -> Result<()> {
        directory::remove(&self.pgdata.join(EXTERNAL_ROOT))?;
        if let Some(owner) = self.owner {
            for root in self.claimed.iter().chain([&self.pgdata]) {
                owner.take_tree(root)?;
            }
            // The server insists on owning a tablespace's location, if it has to replay its creation.
            let locations = self.outlets.iter().map(|outlet| &outlet.location);
            for directory in self.created.iter().chain(locations) {
                owner.take(directory)?;
            }
        }
        let control = self.pgdata.join(paths::CONTROL_FILE);
        let sync = |path: &Path| {
            if durability == Durability::Synced {
                durable::sync_directory(path).doing("sync", path)
            } else {
                Ok(())
            }
        };
        let locations = self.outlets.iter().map(|outlet| outlet.location.as_path());
        self.created
            .iter()
            .filter_map(|directory| directory.parent())
            .chain(locations)
            .chain([&*self.pgdata])
            .try_for_each(sync)?;
        fs::rename(self.pgdata.join(UNFINISHED_CONTROL), &control).doing("write", &control)?;
        sync(durable::parent(&control))?;
        self.outlets.iter().try_for_each(|outlet| directory::remove(&outlet.claim_file()))
    }

    /// Keeps what has been written, for the next run to go on from.
    pub(crate) fn leave_unfinished(&self) {
        if self.is_claimed {
            tracing::warn!(
                "{} cannot be started yet; the same command goes on from here",
                self.pgdata.display()
            );
        } else {
            self.undo();
        }
    }

    /// Removes all that a failed restore has written, where there was nothing before.
    pub(crate) fn undo(&self) {
        if self.existing.is_some() {
            tracing::warn!(
                "{} cannot be started until a restore into it has been run to its end",
                self.pgdata.display()
            );
            return;
        }
        // Only the last sync can have failed if it is there. It must not outlast any other file.
        let control = self.pgdata.join(paths::CONTROL_FILE);
        if self.is_claimed && control.exists() && fs::remove_file(&control).is_err() {
            return tracing::warn!("{} is complete, but may not all be on the disk", self.pgdata.display());
        }
        let wal = self.pgdata.join(paths::WAL_DIRECTORY);
        let kept = (self.is_claimed && self.had_wal_directory).then_some(&wal);
        for root in self.claimed.iter().chain(kept).chain(self.is_claimed.then_some(&self.pgdata)) {
            let clear = |paths: Vec<PathBuf>| {
                paths.iter().filter(|path| Some(*path) != kept).try_for_each(|path| directory::remove(path))
            };
            contents(root).and_then(clear).unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        // One that will not go holds something that is not ours.
        self.created.iter().rev().for_each(|directory| drop(fs::remove_dir(directory)));
    }
}
