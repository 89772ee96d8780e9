//! An instance's WAL archive: one flat directory of files under the server's own names.
//!
//! Storing or fetching a file looks only at the few names that it may have, so neither slows down as the
//! archive grows. A file is never replaced.

mod index;
mod name;
mod segment;
mod stream;

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pgthaw_pgformat::wal::SegmentName;
use pgthaw_storage::durable::UNFINISHED_SUFFIX;
use pgthaw_storage::{self as storage, Durability, IfExists, Listed, Object, Store, optional};

pub use self::index::{ArchiveIndex, TimelineSummary};
pub use self::name::WalFile;
pub use self::segment::SegmentReader;
use crate::{Codec, Compression, Error, Result, parallel};

/// For history files and backup labels.
const MAX_TEXT_LEN: u64 = 16 << 20;

#[derive(Clone)]
pub struct Archive {
    store: Arc<dyn Store>,
    directory: String,
}

/// A stored file, decompressed, its key, and the object under it.
type Opened = (Box<dyn Read + Send>, String, Arc<dyn Object>);

fn local_error(path: &Path) -> impl Fn(io::Error) -> Error {
    move |source| storage::Error::Failed { action: "read", object: path.display().to_string(), source }.into()
}

impl Archive {
    pub(crate) fn new(store: Arc<dyn Store>, directory: String) -> Self {
        Self { store, directory }
    }

    /// Where the archive is, for messages.
    pub fn describe(&self) -> String {
        self.store.describe(&self.directory)
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.directory)
    }

    /// Each copy of a file. There is more than one only if it was stored in several ways at once.
    fn copies(&self, file: WalFile) -> impl Iterator<Item = Result<Opened>> {
        let mut usual = file.stored_names();
        let others = if self.store.has_directories() { Vec::new() } else { usual.split_off(1) };
        let of_others = std::iter::once(others).flat_map(|names| self.open_together(names));
        self.open_each(usual).chain(of_others)
    }

    /// A bucket is asked for all the names at once, since a mount waits for each round trip.
    fn open_together(&self, names: Vec<(Codec, String)>) -> Vec<Result<Opened>> {
        let open = |name: &(Codec, String)| Ok::<_, Infallible>(self.open_each(vec![name.clone()]).next());
        let Ok(opened) = parallel::map(names.len(), &names, open);
        opened.into_iter().flatten().collect()
    }

    fn open_each(&self, names: Vec<(Codec, String)>) -> impl Iterator<Item = Result<Opened>> {
        names.into_iter().filter_map(|(codec, name)| {
            let key = self.key(&name);
            let open = |object: Box<dyn Object>| {
                let object: Arc<dyn Object> = object.into();
                Ok((
                    stream::reader(object.clone(), codec).map_err(self.read_error(&key))?,
                    key.clone(),
                    object,
                ))
            };
            optional(self.store.open(&key))
                .map_err(Error::from)
                .transpose()
                .map(|object| object.and_then(open))
        })
    }

    fn read_error(&self, key: &str) -> impl Fn(io::Error) -> Error {
        move |error| {
            stream::unwrap_error(error, |error| Error::Damaged {
                object: self.store.describe(key),
                what: error.to_string(),
            })
        }
    }

    pub fn contains(&self, file: WalFile) -> Result<bool> {
        Ok(self.copies(file).next().transpose()?.is_some())
    }

    /// A file that is not found is absent only if the archive itself is there.
    pub fn check_present(&self) -> Result<()> {
        Ok(self.store.has_directories().then(|| self.store.stat(&self.directory)).transpose().map(drop)?)
    }

    /// Fails if that cannot be told.
    pub fn is_present(&self) -> Result<bool> {
        match self.check_present() {
            Err(Error::Storage(storage::Error::NotFound(_))) => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Reads a history file or a backup label.
    pub fn read_text(&self, file: WalFile) -> Result<Option<Vec<u8>>> {
        let Some((reader, key, _)) = self.copies(file).next().transpose()? else { return Ok(None) };
        let mut text = Vec::new();
        if reader.take(MAX_TEXT_LEN).read_to_end(&mut text).map_err(self.read_error(&key))? as u64
            == MAX_TEXT_LEN
        {
            return Err(
                storage::Error::TooLarge { object: self.store.describe(&key), limit: MAX_TEXT_LEN }.into()
            );
        }
        Ok(Some(text))
    }

    /// Opens a segment or a partial one, exactly as named.
    pub fn open(&self, file: WalFile) -> Result<Option<SegmentReader<'static>>> {
        let (Some(name), Some((reader, key, object))) =
            (file.segment(), self.copies(file).next().transpose()?)
        else {
            return Ok(None);
        };
        let mut opened = SegmentReader::new(
            reader,
            name,
            file != WalFile::Segment(name),
            format!("WAL segment {}", self.store.describe(&key)),
        )
        .inspect_err(|_| object.distrust(0..u64::MAX))?;
        opened.iter_mut().for_each(|reader| reader.stored = Some((self.clone(), object.clone())));
        Ok(opened)
    }

    /// Opens a segment, or else what there is of it.
    pub fn open_segment(&self, name: SegmentName) -> Result<Option<SegmentReader<'static>>> {
        // pg_receivewal may finish and rename the partial one between two looks.
        let files = [WalFile::Segment(name), WalFile::Partial(name), WalFile::Segment(name)];
        files.into_iter().find_map(|file| self.open(file).transpose()).transpose()
    }

    /// Stores the local file at `path`, and returns `false` if the archive had the same contents already.
    /// Other contents under the same name are an error.
    pub fn put(
        &self,
        file: WalFile,
        path: &Path,
        compression: Compression,
        durability: Durability,
    ) -> Result<bool> {
        if self.has_same(file, path, "", durability)? {
            return Ok(false);
        }
        let compression = if file.segment().is_some() { compression } else { Compression::NONE };
        let key = self.key(&file.stored_name(compression.codec));
        let mut upload = self.store.create(&key, durability)?;
        File::open(path)
            .and_then(|mut source| stream::compress(&mut source, &mut *upload, compression))
            .map_err(|error| stream::unwrap_error(error, local_error(path)))?;
        match upload.publish(IfExists::FailIfRaced) {
            Err(storage::Error::AlreadyExists(_)) if self.has_same(file, path, "", durability)? => {
                return Ok(false);
            }
            other => other?,
        }
        // Another process may have stored it at the same moment, compressed in another way.
        match self.has_same(file, path, &key, durability) {
            Err(conflict @ Error::WalConflict { .. }) => {
                Err(self.store.delete(&key).map_or_else(Error::from, |()| conflict))
            }
            other => other.map(|_| true),
        }
    }

    /// What [`Archive::put`] would return.
    pub fn is_new(&self, file: WalFile, path: &Path) -> Result<bool> {
        self.check_present()?;
        File::open(path).map_err(local_error(path))?;
        Ok(!self.has_same(file, path, "", Durability::Unsynced)?)
    }

    /// Whether the archive has the contents of the local file at `path` under this name.
    pub fn has_copy_of(&self, file: WalFile, path: &Path) -> Result<bool> {
        match self.has_same(file, path, "", Durability::Unsynced) {
            Err(Error::WalConflict { .. } | Error::Damaged { .. }) => Ok(false),
            other => other,
        }
    }

    /// The names under which a file is stored, but for the key `except`. A bucket tells them in one request.
    fn existing_names(&self, file: WalFile, except: &str) -> Result<Vec<(Codec, String)>> {
        let mut possible = file.stored_names();
        possible.retain(|(_, name)| self.key(name) != except);
        let names: Vec<&str> = possible.iter().map(|(_, name)| &**name).collect();
        let existing = self.store.existing(&self.directory, &names)?;
        Ok(possible.iter().filter(|(_, name)| existing.contains(&&**name)).cloned().collect())
    }

    /// Whether a copy other than `except` exists. Each must equal the file at `path`, and is made durable.
    fn has_same(&self, file: WalFile, path: &Path, except: &str, durability: Durability) -> Result<bool> {
        let mut found = false;
        for copy in self.open_each(self.existing_names(file, except)?) {
            let (mut stored, key, _) = copy?;
            let mut local = File::open(path).map_err(local_error(path))?;
            let (mut ours, mut theirs) = (vec![0], Vec::new());
            while !ours.is_empty() {
                ours.clear();
                theirs.clear();
                (&mut local).take(1 << 20).read_to_end(&mut ours).map_err(local_error(path))?;
                (&mut stored).take(1 << 20).read_to_end(&mut theirs).map_err(self.read_error(&key))?;
                if ours != theirs {
                    return Err(Error::WalConflict { stored: self.store.describe(&key) });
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
            WalFile::Segment(name) | WalFile::Partial(name) | WalFile::BackupLabel(name, _) => {
                Some((name, entry.name))
            }
            WalFile::History(_) => None,
        };
        Ok(self.store.list(&self.directory)?.into_iter().filter_map(position).collect())
    }

    pub fn remove(&self, stored_names: &[&str]) -> Result<()> {
        Ok(self.store.delete_all(&stored_names.iter().map(|name| self.key(name)).collect::<Vec<_>>())?)
    }

    /// Removes what pushes that died have left, if it is older than `age`. Finding all of it means listing
    /// the archive, so that is done for one segment in 256. Otherwise only `<name>.part` is looked for, as
    /// other tools leave it. In a bucket, an object has no name until it is whole.
    pub fn remove_unfinished(&self, file: WalFile, age: Duration) -> Result<()> {
        if !self.store.has_directories() {
            return Ok(());
        }
        let candidates: Vec<Listed> = match file {
            WalFile::Segment(name) if name.to_string().ends_with("00") => self.store.list(&self.directory)?,
            _ => optional(self.store.stat(&self.key(&(file.stored_name(Codec::None) + UNFINISHED_SUFFIX))))?
                .into_iter()
                .collect(),
        };
        let is_stale = |entry: &&Listed| {
            entry.name.ends_with(UNFINISHED_SUFFIX)
                && entry.modified.elapsed().is_ok_and(|since| since >= age)
        };
        Ok(candidates
            .iter()
            .filter(is_stale)
            .try_for_each(|entry| self.store.delete(&self.key(&entry.name)))?)
    }
}
