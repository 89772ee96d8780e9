//! Passing over segments by their entries in the archive's index.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;

use pgthaw_catalog::{ArchiveIndex, ArchivedFile, IndexEntry, WalArchive, parallel};
use pgthaw_pgformat::Lsn;
use pgthaw_pgformat::wal::{Landmark, Losses, Seam, SegmentName};

use super::walk::WalPath;
use crate::Monitor;

/// Across a network, so many entries are asked for together, on so many threads.
const REMOTE_BATCH: usize = 256;
const REMOTE_THREADS: usize = 64;
/// The user is told why planning takes long once this many segments have been indexed.
const WORTH_MENTIONING: usize = 64;

/// The records that begin in one segment.
pub(super) struct Passage {
    pub(super) name: SegmentName,
    pub(super) entry: Arc<IndexEntry>,
    pub(super) seam: Seam,
}

impl Passage {
    pub(super) fn landmarks(&self) -> impl DoubleEndedIterator<Item = &Landmark> {
        self.entry.synopsis.landmarks.iter().chain(&self.seam.spanning)
    }
}

#[derive(Clone)]
enum Known {
    Entry(Arc<IndexEntry>),
    /// The index has nothing, and the segment has not been read yet.
    NotIndexed,
    /// It is left to a walk to say what is wrong with it.
    Unusable,
}

impl Known {
    /// Planning has no use for the losses, which are the only part that can be large.
    fn of(mut entry: IndexEntry) -> Self {
        entry.synopsis.losses = Losses::default();
        Known::Entry(Arc::new(entry))
    }
}

/// The entries that one plan has needed so far. Those that the index lacks are made, and added to it if it can be written.
pub(crate) struct Skimmer {
    archive: Arc<dyn WalArchive>,
    listing: Arc<ArchiveIndex>,
    monitor: Monitor,
    known: RefCell<HashMap<SegmentName, Known>>,
    made: Cell<usize>,
    may_store: Cell<bool>,
}

impl Skimmer {
    pub(super) fn new(archive: Arc<dyn WalArchive>, listing: Arc<ArchiveIndex>, monitor: &Monitor) -> Self {
        let monitor = monitor.clone();
        Self {
            archive,
            listing,
            monitor,
            known: RefCell::default(),
            made: Cell::new(0),
            may_store: Cell::new(true),
        }
    }

    /// The checksums of those of these segments whose entries are known.
    pub(super) fn checksums(&self, names: &[SegmentName]) -> HashMap<SegmentName, u32> {
        let known = self.known.borrow();
        let checksum = |name: &SegmentName| match known.get(name)? {
            Known::Entry(entry) => Some((*name, entry.checksum)),
            Known::NotIndexed | Known::Unusable => None,
        };
        names.iter().filter_map(checksum).collect()
    }

    /// `None` unless the segment at `start` and the next are whole, sound, and known to continue each other.
    pub(super) fn passage(&self, path: &WalPath<'_>, start: Lsn) -> Option<Passage> {
        let next = Lsn(start.0.checked_add(path.info.cluster.segment_size.bytes())?);
        self.listing.whole_segment(path.proper_name(next))?;
        let entry = self.entry(path, start).filter(|entry| entry.synopsis.identity == path.info.cluster)?;
        let seam = entry.synopsis.join(&self.entry(path, next)?.synopsis)?;
        Some(Passage { name: path.proper_name(start), entry, seam })
    }

    fn entry(&self, path: &WalPath<'_>, start: Lsn) -> Option<Arc<IndexEntry>> {
        let name = path.proper_name(start);
        let known = || self.known.borrow().get(&name).cloned();
        if known().is_none() {
            self.load(path, start);
        }
        if matches!(known()?, Known::NotIndexed) && self.monitor.check().is_ok() {
            self.make(path, start);
        }
        if let Known::Entry(entry) = known()? { Some(entry) } else { None }
    }

    /// Up to `count` segments of the path from `start` on, as far as the archive has them whole.
    fn files_from(&self, path: &WalPath<'_>, start: Lsn, count: usize) -> Vec<(SegmentName, ArchivedFile)> {
        let starts = (start.0..u64::MAX).step_by(path.info.cluster.segment_size.bytes() as usize);
        let names = starts.map(|start| path.proper_name(Lsn(start)));
        names.map_while(|name| Some((name, *self.listing.whole_segment(name)?))).take(count).collect()
    }

    fn load(&self, path: &WalPath<'_>, start: Lsn) {
        let index = self.archive.wal_index();
        let mut files = self.files_from(path, start, if self.archive.is_remote() { REMOTE_BATCH } else { 1 });
        let mut known = self.known.borrow_mut();
        files.retain(|(name, _)| !known.contains_key(name));
        let Ok(loaded) = parallel::map(REMOTE_THREADS, &files, |(name, file)| {
            let entry = index.and_then(|index| index.get(file));
            Ok::<_, Infallible>((*name, entry.map_or(Known::NotIndexed, Known::of)))
        });
        known.extend(loaded);
    }

    /// Reads the segment at `start`, and on the other cores those that follow. Few are read beyond the target that way.
    fn make(&self, path: &WalPath<'_>, start: Lsn) {
        let archive = &*self.archive;
        let index = archive.wal_index();
        let waits_for_network = archive.is_remote();
        let threads = parallel::all_cores().min(16) * if waits_for_network { 2 } else { 1 };
        let mut files = self.files_from(path, start, threads * (1 + self.made.get() / 32).min(8));
        let mut known = self.known.borrow_mut();
        files.retain(|(name, _)| known.get(name).is_none_or(|known| matches!(known, Known::NotIndexed)));

        let writable = if self.may_store.get() { index } else { None };
        let Ok(made) = parallel::map(threads, &files, |(name, file)| {
            // A remote index has been asked for these already, in a batch.
            if !waits_for_network && let Some(entry) = index.and_then(|index| index.get(file)) {
                return Ok::<_, Infallible>((*name, Known::of(entry), None));
            }
            let read = archive.open_segment(*name).and_then(|reader| reader.map_or(Ok(None), IndexEntry::of));
            let Ok(Some(entry)) = read else { return Ok((*name, Known::Unusable, None)) };
            let failure = writable.and_then(|index| index.put(file, &entry).err());
            Ok((*name, Known::of(entry), failure))
        });
        let before = self.made.replace(self.made.get() + made.len());
        for (name, entry, failure) in made {
            known.insert(name, entry);
            if let Some(error) = failure {
                tracing::debug!("cannot add to the archive's index: {error}");
                self.may_store.set(false);
            }
        }
        if before < WORTH_MENTIONING && self.made.get() >= WORTH_MENTIONING {
            let then =
                if self.may_store.get() { "this is done once" } else { "the index cannot be written here" };
            tracing::info!("Reading WAL that the archive's index lacks; {then}");
        }
    }
}
