//! The log file's bytes: a header, then checksummed batches of operations, each on a sector boundary.
//!
//! A log is published with a complete snapshot in it, so that part must always be valid. Batches are then
//! appended one at a time, each synced before the next. Only the last can be torn, and it was never
//! acknowledged; a bad batch with a good one after it is damage.

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};

use pgthaw_catalog::StateId;
use pgthaw_storage::durable::NewFile;
use pgthaw_storage::{Durability, IfExists};
use serde::{Deserialize, Serialize};

use super::op::Op;
use crate::disk::{DiskFile, failed};
use crate::{Error, Result};

/// A directory has a persistent overlay if it has this file.
pub const LOG_FILE: &str = "overlay.log";
const MAGIC: &[u8; 8] = b"PGTHAWOV";
const VERSION: u32 = 1;
const SECTOR: usize = 512;
/// The batches begin here. Before it lie the magic, the version and a batch that holds the `Header`.
const HEADER_ROOM: u64 = 16 << 10;
const BATCH_HEADER_LEN: usize = 8;
const MAX_BATCH_LEN: usize = 256 << 20;
/// The file grows by zeros in steps this large: syncing a write that changes no length is much cheaper.
const GROWTH: u64 = 1 << 20;
/// Disk space held beyond the end, so that on a full disk the removal of a file can still be logged and free its pages.
const RESERVE: u64 = if cfg!(test) { SECTOR as u64 } else { 4 << 20 };

/// What a persistent overlay lies over.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub state: StateId,
    /// Text that the overlay's maker wants back at a later mount.
    pub label: String,
}

fn checksum(salt: u64, offset: u64, payload: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&salt.to_le_bytes());
    crc.update(&offset.to_le_bytes());
    crc.update(payload);
    crc.finalize().to_le_bytes()
}

fn frame(salt: u64, offset: u64, payload: &[u8]) -> Vec<u8> {
    let mut bytes =
        [&(payload.len() as u32).to_le_bytes()[..], &checksum(salt, offset, payload), payload].concat();
    bytes.resize(bytes.len().next_multiple_of(SECTOR), 0);
    bytes
}

/// A log that is being started with a snapshot.
pub(crate) struct NewLog {
    file: NewFile,
    path: PathBuf,
    salt: u64,
    len: u64,
    ops: Vec<u8>,
}

impl NewLog {
    pub(super) fn create(directory: &Path, header: &Header) -> Result<Self> {
        let path = directory.join(LOG_FILE);
        // The salt keeps an earlier log's batches from passing for this one's.
        let salt = RandomState::new().hash_one(0);
        let json =
            serde_json::to_vec(&(salt, header)).map_err(|error| failed("create", &path)(error.into()))?;
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &frame(0, 12, &json)].concat();
        if bytes.len() as u64 > HEADER_ROOM {
            return Err(failed("create", &path)(std::io::Error::other("its label is too long")));
        }
        bytes.resize(HEADER_ROOM as usize, 0);
        let mut file = NewFile::create(&path, 0o600, Durability::Synced).map_err(failed("create", &path))?;
        file.append(&bytes).map_err(failed("write to", &path))?;
        Ok(Self { file, path, salt, len: HEADER_ROOM, ops: Vec::new() })
    }

    pub(crate) fn push(&mut self, op: Op<'_>) -> Result<()> {
        op.encode_into(&mut self.ops);
        if self.ops.len() >= GROWTH as usize || matches!(op, Op::Sealed) {
            let batch = frame(self.salt, self.len, &std::mem::take(&mut self.ops));
            self.file.append(&batch).map_err(failed("write to", &self.path))?;
            self.len += batch.len() as u64;
        }
        Ok(())
    }

    /// Call after pushing `Op::Sealed`.
    pub(super) fn publish(self) -> Result<Log> {
        self.file.publish(IfExists::Replace).map_err(failed("publish", &self.path))?;
        let file = DiskFile::open(&self.path, false)?;
        file.reserve(self.len, RESERVE);
        Ok(Log { file, salt: self.salt, len: self.len, zeroed_to: self.len, examined: 0 })
    }
}

pub(super) struct Log {
    pub(super) file: DiskFile,
    salt: u64,
    pub(super) len: u64,
    /// The file's length. Between `len` and this, it holds zeros or a batch that does not count.
    zeroed_to: u64,
    /// How many bytes have been read in search of batches.
    examined: u64,
}

impl Log {
    pub(super) fn open(directory: &Path) -> Result<(Self, Header)> {
        let path = directory.join(LOG_FILE);
        let file = DiskFile::open(&path, false)?;
        let mut log = Self { zeroed_to: file.len(), file, salt: 0, len: HEADER_ROOM, examined: 0 };
        let mut start = [0; 12];
        log.file.read_at(0, &mut start)?;
        let (magic, version) = start.split_at(MAGIC.len());
        if magic != MAGIC {
            return Err(log.file.damaged("it is not a pgthaw overlay".into()));
        }
        if version != VERSION.to_le_bytes() {
            return Err(Error::OverlayVersion(path));
        }
        let header = log.batch_at(12)?.and_then(|json| serde_json::from_slice(&json).ok());
        let (salt, header) = header.ok_or_else(|| log.file.damaged("its header is damaged".into()))?;
        log.salt = salt;
        Ok((log, header))
    }

    fn batch_at(&mut self, offset: u64) -> Result<Option<Vec<u8>>> {
        let Some(room) = self.zeroed_to.checked_sub(offset + BATCH_HEADER_LEN as u64) else {
            return Ok(None);
        };
        let mut header = [0; BATCH_HEADER_LEN];
        self.file.read_at(offset, &mut header)?;
        let len = u32::from_le_bytes([header[0], header[1], header[2], header[3]]) as usize;
        if len == 0 || len as u64 > room || len > MAX_BATCH_LEN {
            return Ok(None);
        }
        // Looking for a batch at every sector must not take quadratic time.
        self.examined += len as u64;
        if self.examined > 16 * self.zeroed_to + (1 << 30) {
            return Err(self.file.damaged(format!("what follows offset {} is not a log", self.len)));
        }
        let mut payload = vec![0; len];
        self.file.read_at(offset + BATCH_HEADER_LEN as u64, &mut payload)?;
        Ok((header[4..] == checksum(self.salt, offset, &payload)).then_some(payload))
    }

    pub(super) fn replay(mut self, mut apply: impl FnMut(Op<'_>) -> Result<()>) -> Result<()> {
        // After kill -9, the last batch may be in the kernel's cache only. What it frees is about to be reused.
        self.file.sync()?;
        // The snapshot that follows may need the room.
        self.file.release_reserve();
        let mut is_sealed = false;
        while let Some(batch) = self.batch_at(self.len)? {
            let mut rest = &batch[..];
            while !rest.is_empty() {
                let op;
                (op, rest) = postcard::take_from_bytes(rest)
                    .map_err(|error| self.file.damaged(format!("a change is unreadable: {error}")))?;
                is_sealed |= matches!(op, Op::Sealed);
                apply(op).map_err(|error| self.file.damaged(format!("a change does not apply: {error}")))?;
            }
            self.len += (BATCH_HEADER_LEN + batch.len()).next_multiple_of(SECTOR) as u64;
        }
        let mut later = (self.len..self.zeroed_to).step_by(SECTOR).map(|offset| self.batch_at(offset));
        match later.find_map(Result::transpose).transpose()? {
            None if is_sealed => Ok(()),
            _ => Err(self.file.damaged(format!("the batch at offset {} is damaged", self.len))),
        }
    }

    /// Writes a batch after the last. It counts, and `len` moves on, only once `sync` has succeeded.
    pub(super) fn write(&mut self, ops: &[u8]) -> Result<u64> {
        if ops.len() > MAX_BATCH_LEN {
            return Err(self.file.damaged("too many changes wait to be synced; mount it again".into()));
        }
        let mut batch = frame(self.salt, self.len, ops);
        let end = self.len + batch.len() as u64;
        if end > self.zeroed_to {
            batch.resize((end.next_multiple_of(GROWTH) - self.len) as usize, 0);
            self.file.reserve(self.len, batch.len() as u64 + RESERVE);
        }
        self.file.write_at(self.len, &batch)?;
        self.zeroed_to = self.zeroed_to.max(self.len + batch.len() as u64);
        Ok(end)
    }
}
