//! An instance's WAL archive: one flat directory of files under the server's own names.
//!
//! Storing or fetching a file looks only at the few names that it may have, so neither slows down as the
//! archive grows. A file is never replaced.

mod index;
mod name;
mod segment;
mod stream;
mod wal_index;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{Lsn, TimelineId};
use pgthaw_storage::durable::UNFINISHED_SUFFIX;
use pgthaw_storage::{self as storage, Durability, IfExists, Listed, Object, Store, optional};

pub use self::index::{ArchiveIndex, ArchivedFile, TimelineSummary};
pub use self::name::WalFile;
pub use self::segment::SegmentReader;
pub use self::wal_index::{IndexEntry, WalIndex};
use crate::wal_source::SEGMENTS_AHEAD;
use crate::{Codec, Compression, Error, InstanceName, Result, WalArchive, WalSource, parallel};

/// For history files and backup labels.
pub(crate) const MAX_TEXT_LEN: u64 = 16 << 20;

#[derive(Clone)]
pub struct Archive {
    store: Arc<dyn Store>,
    directory: String,
    wal_index: WalIndex,
    /// Where each timeline was left, as of the last listing.
    forks: Arc<Mutex<Option<Forks>>>,
    /// The segments that are being fetched before they are asked for.
    ahead: Arc<Mutex<BTreeMap<SegmentName, JoinHandle<Option<StoredCopy>>>>>,
}

type Forks = Vec<(TimelineId, Lsn)>;

/// One copy of a file. There is more than one only if it was stored in several ways at once.
struct StoredCopy {
    key: String,
    object: Arc<dyn Object>,
    /// Decompressed.
    contents: Box<dyn Read + Send>,
}

pub(crate) fn local_error(path: &Path) -> impl Fn(io::Error) -> Error {
    move |source| storage::Error::io("read", path.display(), source).into()
}

/// Empty at the end.
fn next_piece(source: impl Read) -> io::Result<Vec<u8>> {
    let mut piece = Vec::with_capacity(1 << 20);
    source.take(1 << 20).read_to_end(&mut piece)?;
    Ok(piece)
}

impl Archive {
    pub(crate) fn new(store: Arc<dyn Store>, instance: &InstanceName) -> Self {
        let wal_index = WalIndex::new(store.clone(), instance);
        Self {
            store,
            directory: format!("wal/{instance}"),
            wal_index,
            forks: Arc::default(),
            ahead: Arc::default(),
        }
    }

    /// Lists the archive only if that has not been done yet.
    fn forks(&self) -> Result<Forks> {
        let known = self.forks.lock().clone();
        known.map_or_else(|| Ok(self.index()?.forks()), Ok)
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.directory)
    }

    fn open_copy(&self, (codec, name): &(Codec, String)) -> Result<Option<StoredCopy>> {
        let key = self.key(name);
        let Some(object) = optional(self.store.open(&key))? else { return Ok(None) };
        let object: Arc<dyn Object> = object.into();
        let contents = stream::reader(object.clone(), *codec).map_err(self.read_error(&key))?;
        Ok(Some(StoredCopy { key, object, contents }))
    }

    /// The copy under the first of a file's possible names that exists. After the usual name, a bucket is asked for all
    /// the others at once, since a mount waits for each round trip.
    fn find(&self, file: WalFile) -> Result<Option<StoredCopy>> {
        let names = file.stored_names();
        let (usual, others) = names.split_at(1);
        let at_once = if self.store.has_directories() { 1 } else { others.len() };
        for names in [usual].into_iter().chain(others.chunks(at_once)) {
            let Ok(opened) =
                parallel::map(at_once, names, |name| Ok::<_, Infallible>(self.open_copy(name).transpose()));
            if let Some(copy) = opened.into_iter().flatten().next() {
                return copy.map(Some);
            }
        }
        Ok(None)
    }

    fn read_error(&self, key: &str) -> impl Fn(io::Error) -> Error {
        move |error| stream::unwrap_error(error, |error| segment::damaged(&self.store.describe(key), error))
    }

    /// A file that is not found is absent only if the archive itself is there.
    pub fn check_present(&self) -> Result<()> {
        if self.store.has_directories() {
            self.store.stat(&self.directory)?;
        }
        Ok(())
    }

    /// Reads a history file or a backup label.
    pub fn read_text(&self, file: WalFile) -> Result<Option<Vec<u8>>> {
        let Some(StoredCopy { key, contents, .. }) = self.find(file)? else { return Ok(None) };
        let mut text = Vec::new();
        contents.take(MAX_TEXT_LEN).read_to_end(&mut text).map_err(self.read_error(&key))?;
        if text.len() as u64 == MAX_TEXT_LEN {
            let object = self.store.describe(&key);
            return Err(storage::Error::TooLarge { object, limit: MAX_TEXT_LEN }.into());
        }
        Ok(Some(text))
    }

    /// Opens a segment or a partial one, exactly as named.
    pub fn open(&self, file: WalFile) -> Result<Option<SegmentReader<'static>>> {
        self.find(file)?.map_or(Ok(None), |copy| self.read_segment(file, copy))
    }

    fn read_segment(&self, file: WalFile, copy: StoredCopy) -> Result<Option<SegmentReader<'static>>> {
        let Some(name) = file.segment() else { return Ok(None) };
        let label = format!("WAL segment {}", self.store.describe(&copy.key));
        let reader = SegmentReader::new(copy.contents, name, file.is_partial(), label)
            .inspect_err(|_| copy.object.distrust(0..u64::MAX))?;
        Ok(reader.map(|reader| reader.stored_in(self.clone(), copy.object)))
    }

    /// Stores the local file at `path`, and returns `false` if the archive had the same contents already.
    /// Other contents under the same name are an error. A segment is added to the index, if that can be done.
    pub fn put(
        &self,
        file: WalFile,
        path: &Path,
        compression: Compression,
        durability: Durability,
    ) -> Result<bool> {
        if self.has_same(file, path, durability)? {
            return Ok(false);
        }
        let compression = if file.segment().is_some() { compression } else { Compression::NONE };
        let key = self.key(&file.stored_name(compression.codec));
        let mut upload = self.store.create(&key, durability)?;
        let source = File::open(path).map_err(local_error(path))?;
        stream::compress(source, &mut *upload, compression)
            .map_err(|error| stream::unwrap_error(error, local_error(path)))?;
        match upload.publish(IfExists::FailIfRaced) {
            Err(storage::Error::AlreadyExists(_)) if self.has_same(file, path, durability)? => {
                return Ok(false);
            }
            other => other?,
        }
        // Another process may have stored it at the same moment, compressed in another way.
        let mut others = self.copies(file)?;
        let own = others.extract_if(.., |(_, copy)| self.key(&copy.name) == key).next();
        match self.are_same(&others, path, durability) {
            Err(conflict @ Error::WalConflict { .. }) => {
                self.store.delete(&key)?;
                return Err(conflict);
            }
            other => other?,
        };
        // A segment that is left out here is indexed by the first plan that needs it.
        if let Some((codec, stored)) = own
            && let Err(error) = self.add_to_index(&ArchivedFile::listed(file, codec, &stored), path)
        {
            tracing::debug!("cannot index {file}: {error}");
        }
        Ok(true)
    }

    /// `path` is the local file that has just been stored.
    fn add_to_index(&self, stored: &ArchivedFile, path: &Path) -> Result<()> {
        let WalFile::Segment(name) = stored.file else { return Ok(()) };
        let source = File::open(path).map_err(local_error(path))?;
        let reader = SegmentReader::new(Box::new(source), name, false, path.display().to_string())?;
        let Some(entry) = reader.map(IndexEntry::of).transpose()?.flatten() else { return Ok(()) };
        self.wal_index.put(stored, &entry)
    }

    /// What [`Archive::put`] would return.
    pub fn is_new(&self, file: WalFile, path: &Path) -> Result<bool> {
        self.check_present()?;
        File::open(path).map_err(local_error(path))?;
        Ok(!self.has_same(file, path, Durability::Unsynced)?)
    }

    /// The stored copies of a file. A bucket tells in one request which of the possible names exist.
    fn copies(&self, file: WalFile) -> Result<Vec<(Codec, Listed)>> {
        let possible = file.stored_names();
        let names: Vec<&str> = possible.iter().map(|(_, name)| name.as_str()).collect();
        let with_codec = |copy: Listed| Some((possible.iter().find(|(_, name)| *name == copy.name)?.0, copy));
        Ok(self.store.existing(&self.directory, &names)?.into_iter().filter_map(with_codec).collect())
    }

    fn has_same(&self, file: WalFile, path: &Path, durability: Durability) -> Result<bool> {
        self.are_same(&self.copies(file)?, path, durability)
    }

    /// Whether any of these copies is there. Each must equal the file at `path`, and is made durable.
    fn are_same(&self, copies: &[(Codec, Listed)], path: &Path, durability: Durability) -> Result<bool> {
        let mut found = false;
        for (codec, copy) in copies {
            let opened = self.open_copy(&(*codec, copy.name.clone()))?;
            let Some(StoredCopy { key, mut contents, .. }) = opened else { continue };
            let mut local = File::open(path).map_err(local_error(path))?;
            loop {
                let ours = next_piece(&mut local).map_err(local_error(path))?;
                if ours != next_piece(&mut contents).map_err(self.read_error(&key))? {
                    return Err(Error::WalConflict { stored: self.store.describe(&key) });
                }
                if ours.is_empty() {
                    break;
                }
            }
            if durability == Durability::Synced {
                self.store.sync(&key)?;
            }
            found = true;
        }
        Ok(found)
    }

    /// The stored name of each file that belongs to a segment, with that segment. History files do not.
    pub fn positioned_files(&self) -> Result<Vec<(SegmentName, String)>> {
        let position = |entry: Listed| match WalFile::from_stored_name(&entry.name)?.0 {
            WalFile::BackupLabel(name, _) => Some((name, entry.name)),
            file => Some((file.segment()?, entry.name)),
        };
        Ok(self.store.list(&self.directory)?.into_iter().filter_map(position).collect())
    }

    pub fn remove(&self, stored_names: &[&str]) -> Result<()> {
        Ok(self.store.delete_all(&stored_names.iter().map(|name| self.key(name)).collect::<Vec<_>>())?)
    }

    /// Removes `<name>.part`, as other tools leave it when a push dies, if it is older than `age`. In a bucket, an object
    /// has no name until it is whole.
    pub fn remove_unfinished(&self, file: WalFile, age: Duration) -> Result<()> {
        if !self.store.has_directories() {
            return Ok(());
        }
        let found = optional(self.store.stat(&self.key(&format!("{file}{UNFINISHED_SUFFIX}"))))?;
        self.remove_stale(Vec::from_iter(found), age)
    }

    /// The same for our own unfinished files too. Their names are random, so this lists the archive.
    pub fn remove_all_unfinished(&self, age: Duration) -> Result<()> {
        if !self.store.has_directories() {
            return Ok(());
        }
        self.remove_stale(self.store.list(&self.directory)?, age)
    }

    fn remove_stale(&self, listed: Vec<Listed>, age: Duration) -> Result<()> {
        for entry in listed {
            let is_old = entry.modified.elapsed().is_ok_and(|since| since >= age);
            if is_old && entry.name.ends_with(UNFINISHED_SUFFIX) {
                self.store.delete(&self.key(&entry.name))?;
            }
        }
        Ok(())
    }
}

impl WalSource for Archive {
    fn open_segment(&self, name: SegmentName) -> Result<Option<SegmentReader<'_>>> {
        let ahead = self.ahead.lock().remove(&name);
        if let Some(copy) = ahead.and_then(|thread| thread.join().ok()?) {
            return self.read_segment(WalFile::Segment(name), copy);
        }
        // pg_receivewal may finish and rename the partial one between two looks.
        let files = [WalFile::Segment(name), WalFile::Partial(name), WalFile::Segment(name)];
        files.into_iter().find_map(|file| self.open(file).transpose()).transpose()
    }

    fn history_file(&self, timeline: TimelineId) -> Result<Option<Vec<u8>>> {
        self.read_text(WalFile::History(timeline))
    }

    /// Opening is a round trip too, so each segment is opened on a thread of its own.
    fn read_ahead(&self, names: &mut dyn Iterator<Item = SegmentName>) {
        if !self.is_remote() {
            return;
        }
        let mut ahead = self.ahead.lock();
        let mut earlier = std::mem::take(&mut *ahead);
        for name in names.take(SEGMENTS_AHEAD) {
            let archive = self.clone();
            let fetch = move || {
                let copy = archive.find(WalFile::Segment(name)).ok()??;
                copy.object.prefetch(0..stream::AHEAD_LEN);
                Some(copy)
            };
            if let Some(thread) = earlier.remove(&name).or_else(|| thread::Builder::new().spawn(fetch).ok()) {
                ahead.insert(name, thread);
            }
        }
    }
}

impl WalArchive for Archive {
    fn describe(&self) -> String {
        self.store.describe(&self.directory)
    }

    fn is_present(&self) -> Result<bool> {
        match self.check_present() {
            Err(Error::Storage(storage::Error::NotFound(_))) => Ok(false),
            other => other.map(|()| true),
        }
    }

    fn is_remote(&self) -> bool {
        self.store.local_root().is_none()
    }

    fn list(&self) -> Result<Vec<ArchivedFile>> {
        let recognise = |entry: Listed| {
            let (file, codec) = WalFile::from_stored_name(&entry.name)?;
            Some(ArchivedFile::listed(file, codec, &entry))
        };
        Ok(self.store.list(&self.directory)?.into_iter().filter_map(recognise).collect())
    }

    fn index(&self) -> Result<ArchiveIndex> {
        let index = ArchiveIndex::of(self)?;
        *self.forks.lock() = Some(index.forks());
        Ok(index)
    }

    fn wal_index(&self) -> Option<&WalIndex> {
        Some(&self.wal_index)
    }

    fn contains(&self, file: WalFile) -> Result<bool> {
        Ok(self.find(file)?.is_some())
    }

    fn has_copy_of(&self, file: WalFile, path: &Path) -> Result<bool> {
        match self.has_same(file, path, Durability::Unsynced) {
            Err(Error::WalConflict { .. } | Error::Damaged { .. }) => Ok(false),
            other => other,
        }
    }
}
