//! The index of an archive: for each whole segment, one small object with its [`Synopsis`].
//!
//! It is derived data, and lies apart from the archive, whose files stay ordinary. An entry that is absent, damaged or
//! of another file than the archive now has counts as none, and is made again from the segment. So nothing here is
//! synced, and a failure to store an entry fails nothing else.

use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;
use pgthaw_pgformat::wal::{SegmentName, Synopsis, SynopsisBuilder};
use pgthaw_storage::{Durability, IfExists, Store, optional};
use serde::{Deserialize, Serialize};

use super::{ArchivedFile, SegmentReader, WalFile};
use crate::{InstanceName, Result};

/// The last byte is the version of all that follows. An entry with any other is made again.
const MAGIC: [u8; 8] = *b"PGTHAWX\x01";
const MAX_ENTRY_LEN: u64 = 64 << 20;
const ROOT: &str = "index";
const SUFFIX: &str = ".index";

/// What is known of a segment without reading it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexEntry {
    /// The CRC-32 of the whole segment. Whoever reads the segment after trusting this entry compares that.
    pub checksum: u32,
    pub synopsis: Synopsis,
}

impl IndexEntry {
    /// Reads and verifies a segment. One that is partial, or whose records break off, has no entry: only following the
    /// records into it tells whether that is damage.
    pub fn of(mut reader: SegmentReader<'_>) -> Result<Option<Self>> {
        if reader.partial {
            return Ok(None);
        }
        let Some(start) = reader.name.start(reader.identity.segment_size) else { return Ok(None) };
        let mut builder = SynopsisBuilder::new(reader.identity, start);
        let mut checksum = crc32fast::Hasher::new();
        while let Some((address, page)) = reader.next_page()? {
            checksum.update(page);
            if builder.push(address, page).is_err() {
                return Ok(None);
            }
        }
        Ok(Some(Self { checksum: checksum.finalize(), synopsis: builder.finish() }))
    }
}

/// Tells the archived file that an entry was made from, by what a listing says of it.
#[derive(Serialize, Deserialize)]
struct Stamp {
    len: u64,
    second: i64,
    nanosecond: i32,
}

impl Stamp {
    fn of(file: &ArchivedFile) -> Self {
        let time = file.archived.unwrap_or(Timestamp::UNIX_EPOCH);
        Self { len: file.bytes, second: time.as_second(), nanosecond: time.subsec_nanosecond() }
    }

    /// SFTP and some requests to a bucket give only whole seconds.
    fn matches(&self, other: &Stamp) -> bool {
        let is_coarse = self.nanosecond == 0 || other.nanosecond == 0;
        self.len == other.len
            && self.second == other.second
            && (is_coarse || self.nanosecond == other.nanosecond)
    }
}

fn encode(stamp: &Stamp, entry: &IndexEntry) -> Option<Vec<u8>> {
    let payload = postcard::to_stdvec(&(stamp, entry)).ok()?;
    Some([&MAGIC[..], &crc32fast::hash(&payload).to_le_bytes(), &payload].concat())
}

fn decode(bytes: &[u8]) -> Option<(Stamp, IndexEntry)> {
    let (crc, payload) = bytes.strip_prefix(&MAGIC)?.split_first_chunk()?;
    if u32::from_le_bytes(*crc) != crc32fast::hash(payload) {
        return None;
    }
    postcard::from_bytes(payload).ok()
}

#[derive(Clone)]
pub struct WalIndex {
    store: Arc<dyn Store>,
    directory: String,
    /// A new directory is given to the owner of the one above it, so that must have been given away by then.
    making_directory: Arc<Mutex<()>>,
}

impl WalIndex {
    pub(super) fn new(store: Arc<dyn Store>, instance: &InstanceName) -> Self {
        let directory = format!("{ROOT}/{instance}");
        Self { store, directory, making_directory: Arc::default() }
    }

    fn key(&self, name: SegmentName) -> String {
        format!("{}/{name}{SUFFIX}", self.directory)
    }

    /// The entry of a segment, if there is a sound one of this very file.
    pub fn get(&self, file: &ArchivedFile) -> Option<IndexEntry> {
        let WalFile::Segment(name) = file.file else { return None };
        let (stamp, entry) = decode(&self.store.get(&self.key(name), MAX_ENTRY_LEN).ok()?)?;
        let Synopsis { identity, start, .. } = entry.synopsis;
        let is_its_own = stamp.matches(&Stamp::of(file)) && name.start(identity.segment_size) == Some(start);
        (is_its_own && entry.synopsis.is_well_formed()).then_some(entry)
    }

    pub fn put(&self, file: &ArchivedFile, entry: &IndexEntry) -> Result<()> {
        let (Some(name), Some(bytes)) = (file.file.segment(), encode(&Stamp::of(file), entry)) else {
            return Ok(());
        };
        let put = || self.store.put(&self.key(name), &bytes, IfExists::Replace, Durability::Unsynced);
        match put() {
            Err(error) if self.store.has_directories() && !error.is_read_only() => {
                let _alone = self.making_directory.lock();
                self.store.make_directory(&self.directory)?;
                Ok(put()?)
            }
            other => Ok(other?),
        }
    }

    pub fn remove(&self, name: SegmentName) -> Result<()> {
        Ok(self.store.delete(&self.key(name))?)
    }

    /// Removes the whole index, and with the last one the directory that they share.
    pub(crate) fn remove_all(&self) -> Result<()> {
        self.retain(|_| false)?;
        if self.store.has_directories() {
            self.store.delete(&self.directory)?;
            let _ = self.store.delete(ROOT);
        }
        Ok(())
    }

    /// Removes all but the entries of the segments that are `wanted`, and with them what a crash has left.
    pub fn retain(&self, wanted: impl Fn(SegmentName) -> bool) -> Result<()> {
        let listed = optional(self.store.list(&self.directory))?.unwrap_or_default();
        let is_wanted =
            |name: &str| name.strip_suffix(SUFFIX).and_then(SegmentName::parse).is_some_and(&wanted);
        let unwanted = listed.iter().filter(|entry| !is_wanted(&entry.name));
        let keys: Vec<String> = unwanted.map(|entry| format!("{}/{}", self.directory, entry.name)).collect();
        Ok(self.store.delete_all(&keys)?)
    }
}
