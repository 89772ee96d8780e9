//! Translates between the kernel's requests and [`Filesystem`]. Only this file and `session` see fuser.
//!
//! Every change passes through the kernel, so whatever it has cached stays true, and it is told to keep
//! names, attributes and pages for as long as it likes. Several calls are left to fuser's default answer,
//! ENOSYS, after which the kernel stops sending them: `flush`, `create` (which becomes `mknod`),
//! `copy_file_range` (reads and writes) and extended attributes.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, RenameFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry,
    ReplyOpen, ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use nix::errno::Errno;
use nix::libc;
use parking_lot::Mutex;
use pgthaw_pgformat::PAGE_SIZE;

use crate::read_once::ReadOnce;
use crate::status::STATUS_FILE;
use crate::tree::MAX_NAME_LEN;
use crate::{Attributes, Filesystem, Ino, Kind, Owner, Result, Writes};

const TTL: Duration = Duration::from_secs(365 * 24 * 3600);
const MAX_WRITE: u32 = 1 << 20;
/// How many requests the kernel may have outstanding that no one waits for yet.
pub(crate) const MAX_BACKGROUND: u16 = 64;

pub(crate) struct Adapter {
    fs: Arc<Filesystem>,
    owner: Owner,
    writes: Writes,
    read_once: ReadOnce,
    /// Whether the kernel can open files without asking.
    opens_alone: bool,
    /// Where each open directory's listing ends. Otherwise a reader that renames what it finds would never finish.
    listings: Mutex<HashMap<u64, u64>>,
    next_handle: AtomicU64,
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Link => FileType::Symlink,
    }
}

impl Adapter {
    pub(crate) fn new(fs: Arc<Filesystem>, owner: Owner, writes: Writes, read_once: ReadOnce) -> Self {
        Self {
            fs,
            owner,
            writes,
            read_once,
            opens_alone: false,
            listings: Mutex::default(),
            next_handle: AtomicU64::new(0),
        }
    }

    /// A panic would end one of the session's threads for good, so it becomes EIO like any other failure.
    fn run<T>(&self, call: impl FnOnce(&Filesystem) -> Result<T>) -> Result<T, fuser::Errno> {
        match catch_unwind(AssertUnwindSafe(|| call(&self.fs))) {
            Ok(result) => result.map_err(|error| {
                self.fs.report(&error);
                fuser::Errno::from_i32(error.errno() as i32)
            }),
            Err(_) => {
                tracing::error!("a filesystem operation panicked, and was answered with EIO");
                Err(fuser::Errno::EIO)
            }
        }
    }

    fn file_attr(&self, attributes: Attributes) -> FileAttr {
        let Attributes { ino, kind, mode, len, links, modified } = attributes;
        FileAttr {
            ino: INodeNo(ino.0),
            size: len,
            blocks: len.div_ceil(512),
            atime: modified,
            mtime: modified,
            ctime: modified,
            crtime: modified,
            kind: file_type(kind),
            perm: mode as u16,
            nlink: links,
            uid: self.owner.uid.as_raw(),
            gid: self.owner.gid.as_raw(),
            rdev: 0,
            blksize: PAGE_SIZE as u32,
            flags: 0,
        }
    }

    fn entry(&self, reply: ReplyEntry, ttl: Duration, call: impl FnOnce(&Filesystem) -> Result<Attributes>) {
        match self.run(call) {
            Ok(attributes) => reply.entry_with_ttls(&TTL, &ttl, &self.file_attr(attributes), Generation(0)),
            Err(errno) => reply.error(errno),
        }
    }

    fn attr(&self, reply: ReplyAttr, call: impl FnOnce(&Filesystem) -> Result<Attributes>) {
        match self.run(call) {
            Ok(attributes) => reply.attr(&TTL, &self.file_attr(attributes)),
            Err(errno) => reply.error(errno),
        }
    }

    fn empty(&self, reply: ReplyEmpty, call: impl FnOnce(&Filesystem) -> Result<()>) {
        match self.run(call) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.opens_alone = config.capabilities().contains(InitFlags::FUSE_NO_OPEN_SUPPORT);
        // Each of these only helps speed, so a kernel that refuses one is no obstacle.
        let _ = config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS);
        if self.writes == Writes::Gathered {
            let _ = config.add_capabilities(InitFlags::FUSE_WRITEBACK_CACHE);
        }
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(MAX_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if Ino(parent.0) == Ino::ROOT && name == STATUS_FILE {
            return self.entry(reply, Duration::ZERO, Filesystem::status_file);
        }
        self.entry(reply, TTL, |fs| match fs.lookup(Ino(parent.0), name.as_bytes()) {
            // Inode 0 lets the kernel remember that the name is absent.
            Err(error) if error.errno() == Errno::ENOENT => {
                Ok(Attributes { ino: Ino(0), ..fs.attributes(Ino::ROOT)? })
            }
            other => other,
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let _ = self.run(|fs| {
            fs.forget(Ino(ino.0), count);
            Ok(())
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.attr(reply, |fs| fs.attributes(Ino(ino.0)));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        len: Option<u64>,
        _accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _changed: Option<SystemTime>,
        _: Option<FileHandle>,
        _created: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let ino = Ino(ino.0);
        self.attr(reply, |fs| {
            if uid.is_some_and(|uid| uid != self.owner.uid.as_raw())
                || gid.is_some_and(|gid| gid != self.owner.gid.as_raw())
            {
                return Err(Errno::EPERM.into());
            }
            if let Some(len) = len {
                fs.set_len(ino, len)?;
            }
            if let Some(mode) = mode {
                fs.set_mode(ino, mode)?;
            }
            match modified {
                Some(TimeOrNow::SpecificTime(time)) => fs.set_modified(ino, time)?,
                Some(TimeOrNow::Now) => fs.set_modified(ino, SystemTime::now())?,
                None => {}
            }
            fs.attributes(ino)
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.run(|fs| fs.read_link(Ino(ino.0))) {
            Ok(target) => reply.data(&target),
            Err(errno) => reply.error(errno),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        self.entry(reply, TTL, |fs| match mode & libc::S_IFMT {
            libc::S_IFREG => fs.create_file(Ino(parent.0), name.as_bytes(), mode),
            _ => Err(Errno::EPERM.into()),
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        self.entry(reply, TTL, |fs| fs.create_directory(Ino(parent.0), name.as_bytes(), mode));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: fuser::Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes();
        self.entry(reply, TTL, |fs| fs.create_symlink(Ino(parent.0), name.as_bytes(), target));
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, TTL, |fs| fs.create_hard_link(Ino(ino.0), Ino(parent.0), name.as_bytes()));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.empty(reply, |fs| fs.remove(Ino(parent.0), name.as_bytes(), false));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.empty(reply, |fs| fs.remove(Ino(parent.0), name.as_bytes(), true));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<fuser::Owner>,
        reply: ReplyEmpty,
    ) {
        self.empty(reply, |fs| {
            if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
                return Err(Errno::EINVAL.into());
            }
            let from = (Ino(parent.0), name.as_bytes());
            let to = (Ino(new_parent.0), new_name.as_bytes());
            fs.rename(from, to, flags.is_empty())
        });
    }

    /// There is nothing to do on open. ENOSYS has the kernel stop asking and keep its cached pages.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.opens_alone {
            reply.error(fuser::Errno::ENOSYS);
        } else {
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
        }
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(len as usize), 0);
            match self.run(|fs| fs.read(Ino(ino.0), offset, &mut buffer[..len as usize])) {
                Ok(len) => reply.data(&buffer[..len]),
                Err(errno) => reply.error(errno),
            }
        });
        if self.fs.is_supplied(Ino(ino.0)) {
            self.read_once.note_read(Ino(ino.0));
        }
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_from_cache = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let write = if is_from_cache { Filesystem::write_back } else { Filesystem::write };
        match self.run(|fs| write(fs, Ino(ino.0), offset, bytes)) {
            Ok(()) => reply.written(bytes.len() as u32),
            Err(errno) => reply.error(errno),
        }
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.empty(reply, |fs| match mode {
            0 => fs.allocate(Ino(ino.0), offset.saturating_add(len)),
            libc::FALLOC_FL_KEEP_SIZE => Ok(()),
            _ => Err(Errno::EOPNOTSUPP.into()),
        });
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        if !self.fs.is_persistent() {
            // After ENOSYS the kernel lets every sync succeed without asking, as befits a disposable overlay.
            return reply.error(fuser::Errno::ENOSYS);
        }
        self.empty(reply, |fs| fs.sync(Ino(ino.0)));
    }

    fn fsyncdir(&self, request: &Request, ino: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.fsync(request, ino, handle, false, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(self.next_handle.fetch_add(1, Ordering::Relaxed)), FopenFlags::empty());
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.listings.lock().remove(&handle.0);
        reply.ok();
    }

    fn readdir(&self, _: &Request, ino: INodeNo, handle: FileHandle, after: u64, mut reply: ReplyDirectory) {
        let list = |fs: &Filesystem| {
            let known = self.listings.lock().get(&handle.0).copied();
            let end = match known {
                Some(end) if after > 0 => end,
                _ => fs.list_end(Ino(ino.0))?,
            };
            self.listings.lock().insert(handle.0, end);
            fs.list(Ino(ino.0), after, |position, name, ino, kind| {
                position < end
                    && !reply.add(INodeNo(ino.0), position, file_type(kind), OsStr::from_bytes(name))
            })
        };
        match self.run(list) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        const FREE_INODES: u64 = 1 << 31;
        match self.run(Filesystem::space) {
            Ok((disk, inodes)) => reply.statfs(
                disk.blocks(),
                disk.blocks_free(),
                disk.blocks_available(),
                inodes + FREE_INODES,
                FREE_INODES,
                disk.block_size() as u32,
                MAX_NAME_LEN as u32,
                disk.fragment_size() as u32,
            ),
            Err(errno) => reply.error(errno),
        }
    }
}
