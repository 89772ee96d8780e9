//! Making the overlay outlive the mount, a `kill -9` and a power cut.
//!
//! Every change is noted, in order, as it happens. An `fsync` notes the file's unspilled pages too, and then
//! commits all notes: it syncs the spill file if they point into it, and appends them to the log. A few
//! pages go into the log itself, so that a database's commit costs one sync.
//!
//! Spilled pages are never overwritten. A page's old place is reused only after the note that replaces it
//! is durable. When the log has grown, it is replaced by a snapshot, so disk use stays bounded.

mod log;
mod op;

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::{Mutex, RwLock};
use pgthaw_catalog::StateId;
use pgthaw_storage::FileLock;

pub use self::log::{Header, LOG_FILE};
use self::log::{Log, NewLog};
pub(crate) use self::op::{Made, Op};
use crate::disk::failed;
use crate::spill::{Slot, Spill};
use crate::{Error, Result};

pub(crate) const PAGES_FILE: &str = "overlay.pages";

/// Notes are committed without an `fsync` once they, or the retired places that wait for them, reach these sizes.
const MAX_NOTES: usize = 4 << 20;
const MAX_RETIRED_BYTES: usize = if cfg!(test) { 64 << 10 } else { 16 << 20 };
/// How far the log may outgrow twice its snapshot.
const LOG_ALLOWANCE: u64 = if cfg!(test) { 48 << 10 } else { 32 << 20 };

#[derive(Default)]
struct Notes {
    ops: Vec<u8>,
    points_into_spill: bool,
    /// Places that are free once `ops` are durable.
    retired: Vec<Slot>,
    retired_bytes: usize,
}

#[derive(Default)]
struct Committer {
    /// `None` until the first snapshot.
    log: Option<Log>,
    snapshot_at: u64,
    /// Taken from the notes, and not durable yet because writing failed.
    taken: Notes,
    /// After a failed sync, the kernel may have dropped the data: no later one could be believed.
    has_lost_data: bool,
}

/// Locks are taken in this order: `committer`, `changing`, the tree's or a file's, `notes`.
pub(crate) struct Journal {
    directory: PathBuf,
    header: Header,
    /// Holds the lock that keeps the overlay to one mount.
    _lock: FileLock,
    /// Shared by every change, and held alone by a snapshot.
    pub(crate) changing: RwLock<()>,
    notes: Mutex<Notes>,
    committer: Mutex<Committer>,
}

impl Header {
    /// What the overlay in a directory lies over; `None` if there is no overlay.
    pub fn read(directory: &Path) -> Result<Option<Self>> {
        let path = directory.join(LOG_FILE);
        if !path.try_exists().map_err(failed("open", &path))? {
            return Ok(None);
        }
        Log::open(directory).map(|(_, header)| Some(header))
    }
}

impl Journal {
    pub(crate) fn lock(directory: &Path, header: Header) -> Result<Self> {
        let lock = File::open(directory).and_then(FileLock::try_take).map_err(failed("lock", directory))?;
        let lock = lock.ok_or_else(|| Error::OverlayInUse(directory.into()))?;
        // Snapshots that were being written when a mount died.
        for entry in std::fs::read_dir(directory).map_err(failed("list", directory))?.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(LOG_FILE) && name.ends_with(pgthaw_storage::durable::UNFINISHED_SUFFIX) {
                std::fs::remove_file(entry.path()).map_err(failed("clean", directory))?;
            }
        }
        Ok(Self {
            directory: directory.into(),
            header,
            _lock: lock,
            changing: RwLock::default(),
            notes: Mutex::default(),
            committer: Mutex::default(),
        })
    }

    /// Shows `apply` every change in the log, which must lie over the backup with this `state`.
    pub(crate) fn replay(&self, state: StateId, apply: impl FnMut(Op<'_>) -> Result<()>) -> Result<()> {
        let (log, header) = Log::open(&self.directory)?;
        if header.state != state {
            return Err(Error::OtherBackup(self.directory.clone()));
        }
        log.replay(apply)?;
        // Places that were given up during the replay were never taken.
        *self.notes.lock() = Notes::default();
        Ok(())
    }

    /// Notes changes that become durable together. Call with the lock held under which they were made.
    pub(crate) fn note<'a>(&self, ops: impl IntoIterator<Item = Op<'a>>) {
        let mut notes = self.notes.lock();
        for op in ops {
            notes.points_into_spill |= matches!(op, Op::Page { extent: Some(_), .. });
            op.encode_into(&mut notes.ops);
        }
    }

    /// Call after noting the change that has made these places useless.
    pub(crate) fn retire(&self, slots: impl IntoIterator<Item = Slot>) {
        let mut notes = self.notes.lock();
        for slot in slots {
            notes.retired_bytes += slot.extent().map_or(0, |(_, len)| len);
            notes.retired.push(slot);
        }
    }

    pub(crate) fn is_due(&self) -> bool {
        let notes = self.notes.lock();
        notes.ops.len() >= MAX_NOTES || notes.retired_bytes >= MAX_RETIRED_BYTES
    }

    fn take_notes(&self, committer: &mut Committer) -> Result<()> {
        if committer.has_lost_data {
            let cause = std::io::Error::other("an earlier sync failed; mount it again");
            return Err(failed("sync", &self.directory)(cause));
        }
        let mut notes = std::mem::take(&mut *self.notes.lock());
        let taken = &mut committer.taken;
        taken.ops.append(&mut notes.ops);
        taken.retired.append(&mut notes.retired);
        taken.points_into_spill |= notes.points_into_spill;
        Ok(())
    }

    /// Makes every change noted so far durable. Returns whether the log is due for a snapshot.
    pub(crate) fn commit(&self, spill: &Spill) -> Result<bool> {
        let committer = &mut *self.committer.lock();
        self.take_notes(committer)?;
        let Committer { log: Some(log), taken, has_lost_data, snapshot_at } = committer else {
            return Ok(false);
        };
        if !taken.ops.is_empty() {
            if taken.points_into_spill {
                spill.file.sync().inspect_err(|_| *has_lost_data = true)?;
            }
            let end = log.write(&taken.ops)?;
            log.file.sync().inspect_err(|_| *has_lost_data = true)?;
            log.len = end;
        }
        spill.free(std::mem::take(taken).retired);
        let is_due = log.len > *snapshot_at;
        if is_due {
            // If the snapshot fails, it is tried again later, not at every commit.
            *snapshot_at += LOG_ALLOWANCE;
        }
        Ok(is_due)
    }

    /// Starts a new log with what `describe` pushes. Nothing changes meanwhile.
    pub(crate) fn replace_log(
        &self,
        spill: &Spill,
        describe: impl FnOnce(&mut NewLog) -> Result<()>,
    ) -> Result<()> {
        let committer = &mut *self.committer.lock();
        let _alone = self.changing.write();
        let mut new = NewLog::create(&self.directory, &self.header)?;
        describe(&mut new)?;
        new.push(Op::Sealed)?;
        self.take_notes(committer)?;
        let log =
            spill.file.sync().and_then(|()| new.publish()).inspect_err(|_| committer.has_lost_data = true)?;
        committer.snapshot_at = 2 * log.len + LOG_ALLOWANCE;
        committer.log = Some(log);
        spill.free(std::mem::take(&mut committer.taken).retired);
        Ok(())
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.directory.join(LOG_FILE).metadata().map_or(0, |log| log.blocks() * 512)
    }
}
