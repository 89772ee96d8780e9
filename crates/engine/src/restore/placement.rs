//! Where a restore's files go, and whether they may: every destination is checked before any is touched.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use pgthaw_catalog::{EXTERNAL_ROOT, Entry, EntryKind, ImageInfo, Tablespace, TablespaceCreation};
use pgthaw_pgformat::paths;
use pgthaw_storage::{Durability, FileLock, durable};

use super::existing::{self, Existing, UNFINISHED_CONTROL, contents};
use super::layout::Layout;
use super::linked::{Holds, LinkedDirectory};
use super::owner::Owner;
use super::unarchived;
use crate::directory::DirectoryWriter;
use crate::location::{new_location, resolve};
use crate::{Error, IoContext, Result, directory};

pub(crate) struct Placement {
    pub(crate) pgdata: PathBuf,
    pub(crate) linked: Vec<LinkedDirectory>,
    /// What the data directory holds already, which the restore will bring into line.
    pub(crate) existing: Option<Existing>,
    /// The directories that did not exist before, outermost first.
    created: Vec<PathBuf>,
    /// The linked directories' roots that this restore has made its own.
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

impl Placement {
    pub(crate) fn plan(info: &ImageInfo, created: &[TablespaceCreation], layout: &Layout) -> Result<Self> {
        let pgdata = new_location(&layout.pgdata)?;
        let mut linked = LinkedDirectory::of_image(info, created, layout, &pgdata)?;
        let existing = existing::examine(&pgdata, info, layout)?;
        let kept_wal =
            || fs::read_link(pgdata.join(paths::WAL_DIRECTORY)).ok().map(|target| pgdata.join(target));
        if let Some(directory) = layout.wal_directory.clone().or_else(kept_wal) {
            linked.push(LinkedDirectory::for_wal(&directory)?);
        }
        let placement = Self {
            had_wal_directory: pgdata.join(paths::WAL_DIRECTORY).is_dir(),
            owner: Owner::choose(&pgdata, layout.origin.as_deref()),
            pgdata,
            linked,
            existing,
            created: Vec::new(),
            claimed: Vec::new(),
            lock: None,
            is_claimed: false,
        };
        placement.check_linked(info, layout).map(|()| placement)
    }

    fn check_linked(&self, info: &ImageInfo, layout: &Layout) -> Result<()> {
        let ours = existing::linked_from(&self.pgdata);
        let others = existing::used_by_others(&self.pgdata, info);
        let mut cleared = self.linked.iter().map(|linked| &linked.root).chain([&self.pgdata]);
        let origin = layout.origin.as_deref().map(resolve).transpose()?;
        if let Some(root) = origin.and_then(|origin| cleared.find(|root| origin.starts_with(root))) {
            let message = format!("the backup itself lies in {}", root.display());
            return Err(Error::refused(message, "move it, or restore elsewhere"));
        }
        let is_reused = |old: &&PathBuf| self.linked.iter().any(|linked| linked.root.starts_with(old));
        for left in ours.iter().filter(|old| !is_reused(old) && !old.starts_with(&self.pgdata)) {
            let left = left.display();
            tracing::warn!("{left} is left as it is, although the restored cluster will not use it");
        }
        for (index, linked) in self.linked.iter().enumerate() {
            let root = &linked.root;
            let is_tablespace = matches!(linked.holds, Holds::Tablespace(_));
            // Even an empty version directory marks a location as some cluster's own.
            let is_occupied =
                if is_tablespace { root.symlink_metadata().is_ok() } else { !contents(root)?.is_empty() };
            let location = resolve(&linked.location)?;
            let is_ours = ours.contains(&location)
                && match &self.existing {
                    Some(Existing::InterruptedRestore) => linked.is_marked_for(&self.pgdata)?,
                    other => other.is_some(),
                };
            let may_clear = is_ours || layout.incremental.is_some() && layout.force;
            let is_anothers = others
                .iter()
                .any(|used| *used == location || used.starts_with(root) || root.starts_with(used));
            // A tablespace may have been dropped, and another created in its place.
            let overlaps = |other: &LinkedDirectory| {
                (root.starts_with(&other.root) || other.root.starts_with(root))
                    && !(is_tablespace && other.original == linked.original)
            };
            let is_tangled = self.pgdata.starts_with(root)
                || !is_tablespace && root.starts_with(&self.pgdata)
                || self.linked[..index].iter().any(overlaps);
            if is_tangled || is_occupied && (is_anothers || !may_clear) {
                let why = if is_occupied { "is in use" } else { "overlaps another part of the restore" };
                return Err(linked.refusal(why, layout.incremental.is_some() && !is_anothers && !is_tangled));
            }
        }
        Ok(())
    }

    pub(super) fn is_over_a_cluster(&self) -> bool {
        self.existing.as_ref().is_some_and(Existing::is_cluster)
    }

    /// Whether a tablespace goes elsewhere than where the source had it.
    pub(super) fn moves(&self, tablespace: &Tablespace) -> bool {
        self.linked.iter().any(|linked| {
            linked.holds == Holds::Tablespace(tablespace.oid) && linked.location != linked.original
        })
    }

    /// The directories that this restore clears of a server's WAL: the old cluster's, and a `--waldir` that has
    /// outlived its data directory. An interrupted restore has only its own WAL.
    pub(super) fn directories_with_old_wal(&self) -> Vec<PathBuf> {
        let own = self.pgdata.join(paths::WAL_DIRECTORY).canonicalize().ok().filter(|own| own.is_dir());
        let named = self.linked.iter().find(|linked| linked.holds == Holds::Wal);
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
        let mut needed = vec![0; self.linked.len() + 1];
        for (path, len) in files {
            let linked = self.linked.iter().position(|linked| path.starts_with(&linked.link));
            let there = self.existing.as_ref().and_then(|_| self.pgdata.join(path).metadata().ok());
            needed[linked.map_or(0, |index| index + 1)] +=
                len.next_multiple_of(4096).saturating_sub(there.map_or(0, |file| file.blocks() * 512));
        }
        let places = [&self.pgdata].into_iter().chain(self.linked.iter().map(|linked| &linked.root));
        let mut by_device = HashMap::new();
        for (place, bytes) in places.zip(needed) {
            let nearest = place.ancestors().find_map(|path| Some((path, path.metadata().ok()?)));
            let Some((existing, metadata)) = nearest else { continue };
            let total: &mut u64 = by_device.entry(metadata.dev()).or_default();
            *total += bytes;
            let Ok(disk) = nix::sys::statvfs::statvfs(existing) else { continue };
            let free = disk.blocks_available() * disk.fragment_size();
            // Some filesystems report no size at all.
            if disk.blocks() > 0 && free < *total {
                let sizes =
                    format!("{} MB free, but the restore needs {} MB", free >> 20, (*total >> 20) + 1);
                let message = format!("the filesystem of {} has {sizes} there", place.display());
                return Err(Error::refused(message, "free some space, or choose another place"));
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
        if contents(directory)?.is_empty() || directory == self.pgdata {
            fs::set_permissions(directory, Permissions::from_mode(mode))
                .doing("set the mode of", directory)?;
        }
        Ok(())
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
        for linked in &self.linked {
            if self.existing.is_some() && linked.root.is_dir() {
                linked.mark_for(&pgdata, durability)?;
            }
        }
        let unfinished = pgdata.join(UNFINISHED_CONTROL);
        let finished = pgdata.join(paths::CONTROL_FILE);
        directory::make_directory(durable::parent(&unfinished), mode)?;
        durable::write_file(&unfinished, control, mode & 0o640, durability).doing("write", &unfinished)?;
        fs::remove_file(&finished)
            .and_then(|()| durable::sync_directory(durable::parent(&finished)))
            .unless_gone("remove", &finished)?;

        for index in 0..self.linked.len() {
            let LinkedDirectory { link, location, root, .. } = self.linked[index].clone();
            let link = pgdata.join(link);
            directory::make_directory(durable::parent(&link), mode)?;
            directory::remove(&link)?;
            symlink(&location, &link).doing("create", &link)?;
            self.make(&location, mode)?;
            self.make(&root, mode)?;
            self.claimed.push(root);
            self.linked[index].mark_for(&pgdata, durability)?;
        }
        Ok(())
    }

    /// Removes whatever is not the kind of thing that `wanted`, which is sorted by path, has in its place.
    pub(super) fn remove_extras(&self, wanted: &[&Entry]) -> Result<()> {
        let mut pending = vec![PathBuf::new()];
        while let Some(directory) = pending.pop() {
            for path in contents(&self.pgdata.join(&directory))? {
                let relative = directory.join(path.file_name().unwrap_or_default());
                let found = path.symlink_metadata().doing("read", &path)?;
                if let Some(linked) = self.linked.iter().find(|linked| linked.link == relative) {
                    // Of a tablespace's location, only this version's directory is ours.
                    pending.push(relative.join(&linked.inner).components().collect());
                    continue;
                }
                let is_ours =
                    |linked: &LinkedDirectory| linked.has_claim_at(&relative) || linked.location == path;
                let is_kept = relative == Path::new(UNFINISHED_CONTROL)
                    || relative == Path::new(paths::WAL_DIRECTORY).join(unarchived::INSIDE)
                    || self.linked.iter().any(is_ours);
                let is_inside = |linked: &LinkedDirectory| {
                    linked.location.starts_with(&path) || linked.link.starts_with(&relative)
                };
                let holds_what_is_kept = self.linked.iter().any(is_inside)
                    || relative == Path::new("global")
                    || relative == Path::new(paths::WAL_DIRECTORY);
                let position =
                    wanted.binary_search_by_key(&relative.as_os_str().as_bytes(), |entry| &entry.path);
                match position.ok().map(|position| wanted[position].kind) {
                    _ if is_kept => {}
                    Some(EntryKind::Directory) if found.is_dir() => pending.push(relative),
                    _ if holds_what_is_kept && found.is_dir() => pending.push(relative),
                    // A file with a second name would be changed under that name too.
                    Some(EntryKind::File)
                        if found.is_file() && found.nlink() == 1 && found.mode() & 0o600 == 0o600 => {}
                    _ => directory::remove(&path)?,
                }
            }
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
            let is_linked = self.linked.iter().any(|linked| linked.link == entry.as_path());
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
            let locations = self.linked.iter().map(|linked| &linked.location);
            for directory in self.created.iter().chain(locations) {
                owner.take(directory)?;
            }
        }
        let control = self.pgdata.join(paths::CONTROL_FILE);
        let sync = |path: &Path| match durability {
            Durability::Synced => durable::sync_directory(path).doing("sync", path),
            Durability::Unsynced => Ok(()),
        };
        let parents = self.created.iter().filter_map(|directory| directory.parent());
        let locations = self.linked.iter().map(|linked| linked.location.as_path());
        for directory in parents.chain(locations).chain([&*self.pgdata]) {
            sync(directory)?;
        }
        fs::rename(self.pgdata.join(UNFINISHED_CONTROL), &control).doing("write", &control)?;
        sync(durable::parent(&control))?;
        self.linked.iter().try_for_each(|linked| directory::remove(&linked.claim_file()))
    }

    /// Keeps what has been written, for the next run to go on from.
    pub(crate) fn leave_unfinished(&self) {
        if !self.is_claimed {
            return self.undo();
        }
        tracing::warn!("{} cannot be started yet; the same command goes on from here", self.pgdata.display());
    }

    /// Removes all that a failed restore has written, where there was nothing before.
    pub(crate) fn undo(&self) {
        let shown = self.pgdata.display();
        if self.existing.is_some() {
            return tracing::warn!(
                "{shown} cannot be started until a restore into it has been run to its end"
            );
        }
        // Only the last sync can have failed if it is there. It must not outlast any other file.
        let control = self.pgdata.join(paths::CONTROL_FILE);
        if self.is_claimed && control.exists() && fs::remove_file(&control).is_err() {
            return tracing::warn!("{shown} is complete, but may not all be on the disk");
        }
        let mut roots = self.claimed.clone();
        let wal = self.pgdata.join(paths::WAL_DIRECTORY);
        if self.is_claimed && self.had_wal_directory {
            roots.push(wal.clone());
        }
        if self.is_claimed {
            roots.push(self.pgdata.clone());
        }
        let is_kept = |path: &PathBuf| self.had_wal_directory && *path == wal;
        let clear = |root| {
            contents(root)?.iter().filter(|path| !is_kept(path)).try_for_each(|path| directory::remove(path))
        };
        for root in &roots {
            clear(root).unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        for directory in self.created.iter().rev() {
            // One that will not go holds something that is not ours.
            let _ = fs::remove_dir(directory);
        }
    }
}
