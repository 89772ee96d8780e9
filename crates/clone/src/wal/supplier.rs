//! Fetching, verifying and unpacking archived segments for a mount.
//!
//! While the server replays one segment, other threads unpack the next few. Each is verified whole before the server
//! sees any of it. Only those and the last two that were asked for are kept.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use pgthaw_catalog::{SegmentReader, WalArchive};
use pgthaw_engine::{Error, IoContext, Result};
use pgthaw_fuse::Content;
use pgthaw_pgformat::wal::SegmentName;

/// A record may span two segments.
const KEPT_SEGMENTS: usize = 2;
const AHEAD_OF_LOCAL: usize = 2;
/// Each of these waits for the network for part of its time.
const AHEAD_OF_REMOTE: usize = 4;
/// A larger segment than this is unpacked into a nameless file, so that memory stays within 96 MB.
const MAX_LEN_IN_MEMORY: u64 = 16 << 20;

/// Buffers that have been used before. A new one costs a page fault for every 4 KiB.
type Spares = Arc<Mutex<Vec<Vec<u8>>>>;

enum Unpacked {
    InMemory(Vec<u8>, Spares),
    InFile(File),
}

impl Drop for Unpacked {
    fn drop(&mut self) {
        if let Unpacked::InMemory(bytes, spares) = self {
            spares.lock().push(std::mem::take(bytes));
        }
    }
}

/// Locked while its segment is being unpacked. A failure leaves it empty, so the next to ask tries for itself.
type Slot = Arc<Mutex<Option<Arc<Unpacked>>>>;

#[derive(Default)]
struct Window {
    /// Every segment that the supplier stands for. The server reads them in this order.
    supplied: BTreeSet<SegmentName>,
    /// The newest first.
    asked_for: VecDeque<SegmentName>,
    slots: BTreeMap<SegmentName, Slot>,
}

pub(crate) struct Supplier {
    archive: Arc<dyn WalArchive>,
    directory: PathBuf,
    /// What the index has said of the segments that planning has not read.
    checksums: HashMap<SegmentName, u32>,
    window: Mutex<Window>,
    spares: Spares,
}

impl Supplier {
    pub(crate) fn new(
        archive: Arc<dyn WalArchive>,
        directory: &Path,
        checksums: HashMap<SegmentName, u32>,
    ) -> Arc<Self> {
        let directory = directory.to_owned();
        Arc::new(Self { archive, directory, checksums, window: Mutex::default(), spares: Spares::default() })
    }

    /// The segment with this name, if that is one's.
    pub(crate) fn segment(self: &Arc<Self>, key: &str) -> Option<Box<dyn Content>> {
        let name = SegmentName::parse(key)?;
        self.window.lock().supplied.insert(name);
        Some(Box::new(Segment { supplier: self.clone(), name, key: key.into() }))
    }

    /// Moves the window to a segment, and begins to unpack those that follow it.
    fn slot(self: &Arc<Self>, name: SegmentName) -> Slot {
        let Window { supplied, asked_for, slots } = &mut *self.window.lock();
        if !asked_for.contains(&name) {
            asked_for.push_front(name);
            asked_for.truncate(KEPT_SEGMENTS);
            let count = if self.archive.is_remote() { AHEAD_OF_REMOTE } else { AHEAD_OF_LOCAL };
            let ahead: Vec<SegmentName> = supplied.range(name..).skip(1).take(count).copied().collect();
            slots.retain(|kept, _| asked_for.contains(kept) || ahead.contains(kept));
            if ahead.is_empty() {
                self.spares.lock().clear();
            }
            for next in ahead {
                slots.entry(next).or_insert_with(|| self.unpack_in_background(next));
            }
        }
        slots.entry(name).or_default().clone()
    }

    fn unpack_in_background(self: &Arc<Self>, name: SegmentName) -> Slot {
        let slot = Slot::default();
        let supplier = self.clone();
        let to_fill = slot.clone();
        // Without the thread, the segment is unpacked when it is asked for.
        let _ = std::thread::Builder::new().spawn(move || drop(supplier.fill(&to_fill, name)));
        slot
    }

    fn fill(&self, slot: &Slot, name: SegmentName) -> Result<Arc<Unpacked>> {
        let mut slot = slot.lock();
        if let Some(unpacked) = &*slot {
            return Ok(unpacked.clone());
        }
        let unpacked = self.unpack(name).inspect_err(|error| self.distrust_index(name, error))?;
        Ok(slot.insert(Arc::new(unpacked)).clone())
    }

    fn unpack(&self, name: SegmentName) -> Result<Unpacked> {
        let missing =
            || Error::Failed(format!("WAL segment {name} is no longer in {}", self.archive.describe()));
        let reader = self.archive.open_segment(name)?.ok_or_else(missing)?;
        let len = reader.identity.segment_size.bytes();
        if len <= MAX_LEN_IN_MEMORY {
            let mut bytes = self.spares.lock().pop().unwrap_or_else(|| Vec::with_capacity(len as usize));
            bytes.clear();
            self.copy(reader, |piece| {
                bytes.extend_from_slice(piece);
                Ok(())
            })?;
            Ok(Unpacked::InMemory(bytes, self.spares.clone()))
        } else {
            let mut file =
                tempfile::tempfile_in(&self.directory).doing("create a file in", &self.directory)?;
            self.copy(reader, |piece| file.write_all(piece).doing("write to a file in", &self.directory))?;
            Ok(Unpacked::InFile(file))
        }
    }

    /// The records of an indexed segment were verified when its entry was made, so its checksum is proof enough.
    fn copy(&self, reader: SegmentReader<'_>, sink: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        match self.checksums.get(&reader.name) {
            Some(expected) => reader.copy_matching(*expected, sink),
            None => reader.copy(true, |_| (), sink),
        }
    }

    /// Without its entry, the next plan reads a damaged segment, and says beforehand how far recovery can go.
    fn distrust_index(&self, name: SegmentName, error: &Error) {
        if let Error::Catalog(pgthaw_catalog::Error::Damaged { .. }) = error
            && let Some(index) = self.archive.wal_index()
        {
            index.remove(name).unwrap_or_else(|error| tracing::debug!("{error}"));
        }
    }
}

struct Segment {
    supplier: Arc<Supplier>,
    name: SegmentName,
    key: String,
}

impl Segment {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let Self { supplier, name, .. } = self;
        match &*supplier.fill(&supplier.slot(*name), *name)? {
            Unpacked::InMemory(bytes, _) => {
                let part = bytes.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
                let too_short =
                    || Error::Failed(format!("WAL segment {name} is shorter than the cluster's segments"));
                buffer.copy_from_slice(part.ok_or_else(too_short)?);
                Ok(())
            }
            Unpacked::InFile(file) => {
                file.read_exact_at(buffer, offset).doing("read a file in", &supplier.directory)
            }
        }
    }
}

impl Content for Segment {
    fn key(&self) -> &str {
        &self.key
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> std::result::Result<(), String> {
        self.read(offset, buffer).map_err(|error| error.to_string())
    }
}
