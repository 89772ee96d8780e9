//! The filesystem's operations, by inode, with no knowledge of the kernel's protocol.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use nix::errno::Errno;
use nix::sys::statvfs::Statvfs;
use parking_lot::{Mutex, RwLock};
use pgthaw_catalog::{Chain, EntryKind, FileId};
use pgthaw_pgformat::paths;

use crate::overlay::{Backing, Overlay, OverlayFile};
use crate::tree::{Body, Node, Tree};
use crate::{Attributes, Error, Ino, Kind, Result, Status};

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
    /// Builds the tree from the chain's file table. No file's contents are touched.
    pub fn new(chain: Arc<Chain>, options: Options) -> Result<Self> {
        let overlay = Arc::new(Overlay::new(chain.clone(), &options)?);
        let mut tree = Tree::new();
        let mut directories = std::collections::HashMap::from([(&b""[..], Ino::ROOT)]);
        for (file, entry) in (0..).map(FileId).zip(chain.entries()) {
            let modified = SystemTime::UNIX_EPOCH + Duration::from_secs(entry.modified.min(u32::MAX.into()));
            let body = match entry.kind {
                EntryKind::File => {
                    Body::File(OverlayFile::new(&overlay, tree.next_ino(), Backing::Backup(file), modified))
                }
                EntryKind::Directory => Body::directory(),
                EntryKind::Link => Body::Link(entry.link.clone()),
            };
            let (directory, name) = paths::split(&entry.path);
            let parent = *directories.get(directory).ok_or(Errno::ENOENT)?;
            let ino = tree.create(parent, name, Node::new(body, entry.mode, modified))?;
            if entry.kind == EntryKind::Directory {
                directories.insert(&entry.path, ino);
            }
        }
        let (bytes_served, bytes_written, errors) = Default::default();
        Ok(Self {
            tree: RwLock::new(tree),
            overlay,
            redirect_link: options.redirect_link,
            bytes_served,
            bytes_written,
            errors,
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
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        Ok(self.tree.read().attributes(ino)?)
    }

    pub fn set_mode(&self, ino: Ino, mode: u32) -> Result<()> {
        self.tree.write().node_mut(ino)?.mode = mode & 0o7777;
        Ok(())
    }

    pub fn set_modified(&self, ino: Ino, time: SystemTime) -> Result<()> {
        match self.tree.write().node_mut(ino)? {
            Node { body: Body::File(file), .. } => file.set_modified(time),
            node => node.modified = time,
        }
        Ok(())
    }

    fn create(
        &self,
        parent: Ino,
        name: &[u8],
        mode: u32,
        body: impl FnOnce(Ino) -> Body,
    ) -> Result<Attributes> {
        let mut tree = self.tree.write();
        let node = Node::new(body(tree.next_ino()), mode, SystemTime::now());
        let ino = tree.create(parent, name, node)?;
        Ok(tree.hold(ino)?)
    }

    pub fn create_file(&self, parent: Ino, name: &[u8], mode: u32) -> Result<Attributes> {
        self.create_backed(parent, name, mode, Backing::Nothing)
    }

    pub(crate) fn create_backed(
        &self,
        parent: Ino,
        name: &[u8],
        mode: u32,
        backing: Backing,
    ) -> Result<Attributes> {
        self.create(parent, name, mode, |ino| {
            Body::File(OverlayFile::new(&self.overlay, ino, backing, SystemTime::now()))
        })
    }

    pub fn create_directory(&self, parent: Ino, name: &[u8], mode: u32) -> Result<Attributes> {
        self.create(parent, name, mode, |_| Body::directory())
    }

    pub fn create_symlink(&self, parent: Ino, name: &[u8], target: &[u8]) -> Result<Attributes> {
        let redirected =
            self.redirect_link.as_ref().map(|redirect| redirect(self, parent, name)).transpose()?;
        self.create(parent, name, 0o777, |_| {
            Body::Link(redirected.flatten().unwrap_or_else(|| target.to_vec()))
        })
    }

    pub fn create_hard_link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Attributes> {
        let mut tree = self.tree.write();
        tree.link(ino, parent, name)?;
        Ok(tree.hold(ino)?)
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        match &self.tree.read().node(ino)?.body {
            Body::Link(target) => Ok(target.clone()),
            _ => Err(Errno::EINVAL.into()),
        }
    }

    /// `unlink`, or with `directory` `rmdir`.
    pub fn remove(&self, parent: Ino, name: &[u8], directory: bool) -> Result<()> {
        let unused = self.tree.write().remove(parent, name, directory)?;
        drop(unused);
        Ok(())
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), replace: bool) -> Result<()> {
        let unused = self.tree.write().rename(from, to, replace)?;
        drop(unused);
        Ok(())
    }

    /// Shows `take` each entry after position `after`, with its own position, until it returns `false`.
    pub fn list(&self, ino: Ino, after: u64, take: impl FnMut(u64, &[u8], Ino, Kind) -> bool) -> Result<()> {
        Ok(self.tree.read().list(ino, after, take)?)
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

    /// Writes all of `bytes`, or nothing.
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file(ino)?.write(offset, bytes)?;
        self.bytes_written.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        Ok(())
    }

    pub fn set_len(&self, ino: Ino, len: u64) -> Result<()> {
        self.file(ino)?.resize(|_| len)
    }

    /// Makes the file at least this long. Zeros take no room, so none is reserved.
    pub fn allocate(&self, ino: Ino, len: u64) -> Result<()> {
        self.file(ino)?.resize(|current| current.max(len))
    }

    /// The space where the overlay spills, and how many inodes exist.
    pub(crate) fn space(&self) -> Result<(Statvfs, u64)> {
        Ok((self.overlay.space()?, self.tree.read().len() as u64))
    }

    /// Counts and logs a failure that is not the caller's own doing. The kernel tries a read several
    /// times, so a message is not logged twice in a row.
    pub(crate) fn report(&self, error: &Error) {
        if matches!(error, Error::Refused(_)) {
            return;
        }
        let (message, (count, last)) = (Some(error.to_string()), &mut *self.errors.lock());
        *count += 1;
        if *last != message {
            tracing::error!("{error}");
            *last = message;
        }
    }

    pub fn status(&self) -> Status {
        let (chain, cache) = (self.overlay.chain(), self.overlay.cache_stats());
        let (errors, last_error) = self.errors.lock().clone();
        Status {
            backup_id: chain.info().id.to_string(),
            chain_depth: chain.layers().len(),
            pid: std::process::id(),
            bytes_read: chain.bytes_read(),
            bytes_served: self.bytes_served.load(Ordering::Relaxed),
            bytes_written: self.bytes_written.load(Ordering::Relaxed),
            cache_hits: cache.hits,
            cache_misses: cache.misses,
            cache_bytes: cache.bytes,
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
