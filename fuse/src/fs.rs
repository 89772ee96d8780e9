//! The filesystem's operations, by inode, with no knowledge of the kernel's protocol.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use nix::errno::Errno;
use nix::sys::statvfs::Statvfs;
use parking_lot::{Mutex, RwLock};
use pgthaw_catalog::{EntryKind, FileId, Image};
use pgthaw_pgformat::paths;

use crate::disk::DiskFile;
use crate::overlay::{Backing, Overlay, OverlayFile};
use crate::persist::{self, Journal, Op};
use crate::snapshot::{self, Resupply};
use crate::tree::{Body, Name, Node, Tree};
use crate::{Attributes, Error, Ino, Kind, OverlayHeader, Result, Status};

/// Is told the directory and name of each new symbolic link, and may give it another target.
pub type LinkRedirect = Box<dyn Fn(&Filesystem, Ino, &[u8]) -> Result<Option<Vec<u8>>> + Send + Sync>;

pub struct Options {
    /// For decoded frames of the backup.
    pub cache_bytes: u64,
    /// For changed pages; the rest go to `spill_directory`.
    pub overlay_bytes: u64,
    pub spill_directory: PathBuf,
    pub redirect_link: Option<LinkRedirect>,
}

pub struct Filesystem {
    tree: RwLock<Tree>,
    overlay: Arc<Overlay>,
    redirect_link: Option<LinkRedirect>,
    bytes_served: AtomicU64,
    bytes_written: AtomicU64,
    /// How many operations have failed, and the last one's message.
    errors: Mutex<(u64, Option<String>)>,
}

impl Filesystem {
    /// Builds the tree from the image's entries. No file's contents are touched.
    ///
    /// With a `label`, the overlay is persistent. It exists in the spill directory, where there must be none
    /// yet, from the first [`Filesystem::checkpoint`] on.
    pub fn new(image: Arc<dyn Image>, options: Options, label: Option<String>) -> Result<Self> {
        let directory = &options.spill_directory;
        let header = label.map(|label| OverlayHeader { state: image.info().state, label });
        let journal = header.map(|header| Journal::lock(directory, header)).transpose()?;
        let file = match &journal {
            // Another mount has made it since the caller looked.
            Some(_) if OverlayHeader::read(directory)?.is_some() => {
                return Err(Error::OverlayInUse(directory.clone()));
            }
            Some(_) => DiskFile::open(&directory.join(persist::PAGES_FILE), true)?,
            None => DiskFile::nameless(directory)?,
        };
        let overlay = Overlay::new(image.clone(), &options, file, journal);
        let mut tree = Tree::new();
        let mut directories = std::collections::HashMap::from([(&b""[..], Ino::ROOT)]);
        let entries = (0..).map(FileId).zip(image.entries());
        for (file, entry) in entries.filter(|(_, entry)| !entry.is_external()) {
            let modified = SystemTime::UNIX_EPOCH + Duration::from_secs(entry.modified.min(u32::MAX.into()));
            let ino = tree.next_ino();
            let body = match entry.kind {
                EntryKind::File => {
                    Body::File(OverlayFile::new(&overlay, ino, Backing::Backup(file), modified))
                }
                EntryKind::Directory => Body::directory(),
                EntryKind::Link => Body::Link(entry.link.clone()),
            };
            let (directory, name) = paths::split(&entry.path);
            let parent = *directories.get(directory).ok_or(Errno::ENOENT)?;
            tree.create(ino, parent, name, Node::new(body, entry.mode, modified))?;
            if entry.kind == EntryKind::Directory {
                directories.insert(&entry.path, ino);
            }
        }
        Ok(Self::with(tree, overlay, options))
    }

    /// Opens the persistent overlay in the spill directory as it was last synced. `resupply` gives back
    /// each [`Content`](crate::Content) by its key.
    pub fn resume(image: Arc<dyn Image>, options: Options, resupply: &Resupply<'_>) -> Result<Self> {
        let directory = &options.spill_directory;
        let journal = Journal::lock(directory, OverlayHeader::read(directory)?.ok_or(Errno::ENOENT)?)?;
        let file = DiskFile::open(&directory.join(persist::PAGES_FILE), false)?;
        let overlay = Overlay::new(image, &options, file, Some(journal));
        let tree = snapshot::replay(&overlay, resupply)?;
        let fs = Self::with(tree, overlay, options);
        fs.checkpoint().map(|()| fs)
    }

    fn with(tree: Tree, overlay: Arc<Overlay>, options: Options) -> Self {
        Self {
            tree: RwLock::new(tree),
            overlay,
            redirect_link: options.redirect_link,
            bytes_served: AtomicU64::new(0),
            bytes_written: AtomicU64::new(0),
            errors: Mutex::default(),
        }
    }

    pub(crate) fn is_remote(&self) -> bool {
        self.overlay.image.is_remote()
    }

    pub fn is_persistent(&self) -> bool {
        self.overlay.journal.is_some()
    }

    /// Makes everything durable, if the overlay is persistent.
    pub fn checkpoint(&self) -> Result<()> {
        let Some(journal) = &self.overlay.journal else { return Ok(()) };
        snapshot::take(journal, &self.overlay, &self.tree)
    }

    /// The same before the mount ends. Where there is no room for a snapshot, the log may still have some.
    pub fn flush(&self) -> Result<()> {
        let Some(journal) = &self.overlay.journal else { return Ok(()) };
        self.checkpoint().or_else(|_| {
            self.overlay.files_in_memory().try_for_each(|file| self.change(|| file.note_unsynced()))?;
            journal.commit(&self.overlay.spill).map(drop)
        })
    }

    /// `fsync`: makes a file's contents durable, and every name. On the status file, it makes everything durable.
    pub fn sync(&self, ino: Ino) -> Result<()> {
        let Some(journal) = &self.overlay.journal else { return Ok(()) };
        if matches!(self.tree.read().node(ino)?.body, Body::Text(_)) {
            return self.flush();
        }
        if let Ok(file) = self.file(ino) {
            file.check_whole()?;
            self.change(|| file.note_unsynced())?;
        }
        self.commit(journal)
    }

    fn commit(&self, journal: &Journal) -> Result<()> {
        let is_snapshot_due = journal.commit(&self.overlay.spill)?;
        if is_snapshot_due {
            // The commit stands either way.
            self.checkpoint().unwrap_or_else(|error| self.report(&error));
        }
        Ok(())
    }

    /// Keeps a persistent overlay's notes from piling up while no one syncs.
    fn commit_if_due(&self) -> Result<()> {
        match &self.overlay.journal {
            Some(journal) if journal.is_due() => self.commit(journal),
            _ => Ok(()),
        }
    }

    /// Every change runs in here, so that a snapshot never sees half of one.
    fn change<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.commit_if_due()?;
        let _changing = self.overlay.journal.as_ref().map(|journal| journal.changing.read());
        change()
    }

    /// Changes the tree and notes that. What `change` returns is dropped with the tree unlocked.
    fn change_tree<T>(&self, op: Op<'_>, change: impl FnOnce(&mut Tree) -> Result<T, Errno>) -> Result<T> {
        self.change(|| {
            let mut tree = self.tree.write();
            Ok(change(&mut tree).inspect(|_| self.overlay.note([op]))?)
        })
    }

    /// Finds a name without taking a reference to its inode.
    pub fn find(&self, parent: Ino, name: &[u8]) -> Result<Ino> {
        Ok(self.tree.read().find(parent, name)?)
    }

    /// This and the operations that make a name each take a reference, which [`Filesystem::forget`] gives back.
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Attributes> {
        let tree = self.tree.read();
        Ok(tree.hold(tree.find(parent, name)?)?)
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        let unused = self.tree.write().forget(ino, count);
        drop(unused);
        self.commit_if_due().unwrap_or_else(|error| self.report(&error));
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        Ok(self.tree.read().attributes(ino)?)
    }

    pub fn set_mode(&self, ino: Ino, mode: u32) -> Result<()> {
        let op = Op::SetMode { ino, mode };
        self.change_tree(op, |tree| tree.node_mut(ino).map(|node| node.mode = mode & 0o7777))
    }

    pub fn set_modified(&self, ino: Ino, time: SystemTime) -> Result<()> {
        let op = Op::SetModified { ino, modified: time.into() };
        self.change_tree(op, |tree| tree.node_mut(ino).map(|node| node.set_modified(time)))
    }

    fn create(&self, at: Name<'_>, mode: u32, body: impl FnOnce(Ino) -> Body) -> Result<Attributes> {
        let (parent, name) = at;
        self.change(|| {
            let mut tree = self.tree.write();
            let now = SystemTime::now();
            let ino = tree.next_ino();
            tree.create(ino, parent, name, Node::new(body(ino), mode, now))?;
            let made = tree.node(ino)?.body.made();
            self.overlay.note([Op::Create { parent, name, ino, mode, modified: now.into(), made }]);
            Ok(tree.hold(ino)?)
        })
    }

    pub fn create_file(&self, parent: Ino, name: &[u8], mode: u32) -> Result<Attributes> {
        self.create_backed((parent, name), mode, Backing::Nothing)
    }

    pub(crate) fn create_backed(&self, at: Name<'_>, mode: u32, backing: Backing) -> Result<Attributes> {
        let body = |ino| Body::File(OverlayFile::new(&self.overlay, ino, backing, SystemTime::now()));
        self.create(at, mode, body)
    }

    pub fn create_directory(&self, parent: Ino, name: &[u8], mode: u32) -> Result<Attributes> {
        self.create((parent, name), mode, |_| Body::directory())
    }

    pub fn create_symlink(&self, parent: Ino, name: &[u8], target: &[u8]) -> Result<Attributes> {
        let redirected = match &self.redirect_link {
            Some(redirect) => redirect(self, parent, name)?,
            None => None,
        };
        self.create((parent, name), 0o777, |_| Body::Link(redirected.unwrap_or_else(|| target.to_vec())))
    }

    pub fn create_hard_link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Attributes> {
        let op = Op::Link { parent, name, ino };
        self.change_tree(op, |tree| tree.link(ino, parent, name).and_then(|()| tree.hold(ino)))
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        match &self.tree.read().node(ino)?.body {
            Body::Link(target) => Ok(target.clone()),
            _ => Err(Errno::EINVAL.into()),
        }
    }

    /// `unlink`, or with `directory` `rmdir`.
    pub fn remove(&self, parent: Ino, name: &[u8], directory: bool) -> Result<()> {
        let op = Op::Remove { parent, name, directory };
        self.change_tree(op, |tree| tree.remove(parent, name, directory)).map(drop)
    }

    pub fn rename(&self, from: Name<'_>, to: Name<'_>, replace: bool) -> Result<()> {
        self.change_tree(Op::Rename { from, to }, |tree| tree.rename(from, to, replace)).map(drop)
    }

    /// Shows `take` each entry after position `after`, with its own position, until it returns `false`.
    pub fn list(&self, ino: Ino, after: u64, take: impl FnMut(u64, &[u8], Ino, Kind) -> bool) -> Result<()> {
        Ok(self.tree.read().list(ino, after, take)?)
    }

    /// The position after every entry that a directory has now.
    pub(crate) fn list_end(&self, ino: Ino) -> Result<u64> {
        Ok(self.tree.read().list_end(ino)?)
    }

    fn file(&self, ino: Ino) -> Result<Arc<OverlayFile>> {
        match &self.tree.read().node(ino)?.body {
            Body::File(file) => Ok(file.clone()),
            Body::Directory(_) => Err(Errno::EISDIR.into()),
            Body::Link(_) | Body::Text(_) => Err(Errno::EINVAL.into()),
        }
    }

    /// Fills `buffer`, and returns how many bytes that was: fewer only at the file's end.
    pub fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        if let Body::Text(text) = &self.tree.read().node(ino)?.body {
            let rest = text.get(offset as usize..).unwrap_or_default();
            let len = rest.len().min(buffer.len());
            buffer[..len].copy_from_slice(&rest[..len]);
            return Ok(len);
        }
        let len = self.file(ino)?.read(offset, buffer)?;
        self.bytes_served.fetch_add(len as u64, Ordering::Relaxed);
        Ok(len)
    }

    /// For a file that came from the image: which one it was there, and the runs of its pages that have not been written or
    /// cut off since.
    pub fn unchanged_pages(&self, ino: Ino) -> Option<(FileId, Vec<Range<u32>>)> {
        self.file(ino).ok()?.unchanged_pages()
    }

    /// Writes all of `bytes`, or nothing.
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        self.change(|| self.file(ino)?.write(offset, bytes))?;
        self.bytes_written.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        Ok(())
    }

    /// The same for bytes from the kernel's cache, whose writer has long been told that they are written. If that fails, so
    /// does every later read and sync of the file: the kernel may drop those pages, and must never get older ones back.
    pub fn write_back(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        let file = self.file(ino)?;
        self.write(ino, offset, bytes).inspect_err(|error| file.note_lost_write(error))
    }

    pub(crate) fn is_supplied(&self, ino: Ino) -> bool {
        self.file(ino).is_ok_and(|file| file.is_supplied())
    }

    pub fn set_len(&self, ino: Ino, len: u64) -> Result<()> {
        self.change(|| self.file(ino)?.resize(|_| len))
    }

    /// Makes the file at least this long. Zeros take no room, so none is reserved.
    pub fn allocate(&self, ino: Ino, len: u64) -> Result<()> {
        self.change(|| self.file(ino)?.resize(|current| current.max(len)))
    }

    /// The space where the overlay spills, and how many inodes exist.
    pub(crate) fn space(&self) -> Result<(Statvfs, u64)> {
        Ok((self.overlay.spill.file.space()?, self.tree.read().len() as u64))
    }

    /// Counts and logs a failure that is not the caller's own doing. The kernel tries a read several
    /// times, so a message is not logged twice in a row.
    pub(crate) fn report(&self, error: &Error) {
        if matches!(error, Error::Refused(_)) {
            return;
        }
        let message = Some(error.to_string());
        let (count, last) = &mut *self.errors.lock();
        *count += 1;
        if *last != message {
            tracing::error!("{error}");
            *last = message;
        }
    }

    pub fn status(&self) -> Status {
        let image = &self.overlay.image;
        let stats = image.stats();
        let (errors, last_error) = self.errors.lock().clone();
        Status {
            backup_id: image.info().id.to_string(),
            chain_depth: image.lineage().len(),
            pid: std::process::id(),
            persistent: self.is_persistent(),
            bytes_read: stats.bytes_read,
            bytes_served: self.bytes_served.load(Ordering::Relaxed),
            bytes_written: self.bytes_written.load(Ordering::Relaxed),
            cache_hits: stats.cache_hits,
            cache_misses: stats.cache_misses,
            cache_bytes: stats.cache_bytes,
            overlay_memory_bytes: self.overlay.memory_bytes(),
            overlay_disk_bytes: self.overlay.disk_bytes(),
            errors,
            last_error,
        }
    }

    /// A nameless file that holds the status of this moment, with a reference taken.
    pub(crate) fn status_file(&self) -> Result<Attributes> {
        let json = serde_json::to_vec(&self.status()).map_err(|_| Errno::EIO)?;
        let mut tree = self.tree.write();
        let ino = tree.adopt(Node::new(Body::Text(json.into()), 0o400, SystemTime::now()));
        Ok(Attributes { links: 1, ..tree.hold(ino)? })
    }
}
