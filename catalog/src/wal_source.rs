//! Where WAL is read from: an archive, a backup's own `pg_wal`, or a server's.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use pgthaw_pgformat::wal::{SegmentName, WalIdentity};
use pgthaw_pgformat::{Lsn, TimelineId, paths};

use crate::archive::local_error;
use crate::{ArchiveIndex, ArchivedFile, Error, FileId, Image, Result, SegmentReader, WalFile, WalIndex};

/// How many segments our own sources read ahead. Two of the usual size leave most of a remote store's memory to others.
pub(crate) const SEGMENTS_AHEAD: usize = 2;

/// Segments and history files by name. An implementer owes only their bytes, decompressed: [`SegmentReader`] verifies
/// them. What is stored wrongly is [`Error::Damaged`], and a failure that may pass is another variant.
pub trait WalSource {
    /// Opens a segment, or else what there is of it. One that may be unfinished is opened as partial.
    fn open_segment(&self, name: SegmentName) -> Result<Option<SegmentReader<'_>>>;

    /// The text of a timeline's history file. By default a source offers only segments.
    fn history_file(&self, _timeline: TimelineId) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }

    /// Says which segments will be opened next, in place of what an earlier call said. They may not exist, and may never
    /// end. A source that can fetch in the background begins with as many as it has room for, and returns at once. It
    /// remembers neither a failure nor an absence.
    fn read_ahead(&self, _names: &mut dyn Iterator<Item = SegmentName>) {}
}

/// A source that keeps all of a cluster's WAL. Recovery plans know archives only in this form.
///
/// Recovery ends where a segment is absent, so an archive says that of a file only when it is proven. A whole file never
/// changes once it is there.
pub trait WalArchive: WalSource + Send + Sync {
    /// Where it is, for messages.
    fn describe(&self) -> String;

    /// Whether the archive itself exists. Fails if that cannot be told.
    fn is_present(&self) -> Result<bool>;

    /// Whether reads may have to wait for a network.
    fn is_remote(&self) -> bool;

    fn list(&self) -> Result<Vec<ArchivedFile>>;

    /// Whether it has this very file, without listing the others.
    fn contains(&self, file: WalFile) -> Result<bool>;

    /// Whether it has the contents of the local file at `path` under this name.
    fn has_copy_of(&self, file: WalFile, path: &Path) -> Result<bool>;

    fn index(&self) -> Result<ArchiveIndex> {
        ArchiveIndex::of(self)
    }

    /// Where what has been learnt of its segments is kept. Without that, each plan reads them.
    fn wal_index(&self) -> Option<&WalIndex> {
        None
    }
}

/// The WAL that was streamed into a backup.
pub struct ImageWal<'a> {
    image: &'a dyn Image,
    has_last_segment: bool,
}

impl<'a> ImageWal<'a> {
    pub fn new(image: &'a dyn Image) -> Self {
        Self { image, has_last_segment: true }
    }

    /// Without the last segment, which is cut at the backup's end. The others are whole, and are the backup's for
    /// certain, whatever an archive has under their names.
    pub fn whole_segments(image: &'a dyn Image) -> Self {
        Self { image, has_last_segment: false }
    }

    pub fn file(&self, name: SegmentName) -> Option<FileId> {
        if !self.has_last_segment && name >= self.image.info().last_segment() {
            return None;
        }
        self.image.find_file(paths::wal_file(name).as_bytes())
    }
}

/// A file of an image as a stream.
struct ImageFile<'a> {
    image: &'a dyn Image,
    file: FileId,
    offset: u64,
}

impl Read for ImageFile<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.image.read_at(self.file, self.offset, buffer).map_err(|error| match error {
            Error::Storage(error) => io::Error::other(error),
            other => io::Error::other(other),
        })?;
        self.offset += len as u64;
        Ok(len)
    }
}

impl WalSource for ImageWal<'_> {
    fn open_segment(&self, name: SegmentName) -> Result<Option<SegmentReader<'_>>> {
        let Some(file) = self.file(name) else { return Ok(None) };
        let label = format!("{} in backup {}", paths::wal_file(name), self.image.info().id);
        SegmentReader::new(Box::new(ImageFile { image: self.image, file, offset: 0 }), name, true, label)
    }

    fn history_file(&self, timeline: TimelineId) -> Result<Option<Vec<u8>>> {
        let path = paths::wal_file(WalFile::History(timeline));
        self.image.read_file(path.as_bytes(), crate::archive::MAX_TEXT_LEN)
    }

    fn read_ahead(&self, names: &mut dyn Iterator<Item = SegmentName>) {
        for file in names.take(SEGMENTS_AHEAD).filter_map(|name| self.file(name)) {
            self.image.prefetch(file, 0..self.image.entry(file).len);
        }
    }
}

/// The `pg_wal` of a server on this machine. The server removes and recycles segments at any time, so absence proves
/// nothing here, and a segment that cannot be opened counts as absent.
pub struct LiveWal<'a>(pub &'a Path);

impl LiveWal<'_> {
    /// The cluster and the position that a segment's file says it is of. A recycled one has an older position.
    pub fn header(path: &Path) -> Option<(WalIdentity, Lsn)> {
        let mut header = [0; 40];
        File::open(path).and_then(|mut file| file.read_exact(&mut header)).ok()?;
        WalIdentity::of_segment(&header)
    }
}

impl WalSource for LiveWal<'_> {
    fn open_segment(&self, name: SegmentName) -> Result<Option<SegmentReader<'_>>> {
        let path = self.0.join(name.to_string());
        let Ok(file) = File::open(&path) else { return Ok(None) };
        SegmentReader::new(Box::new(file), name, true, path.display().to_string())
    }

    fn history_file(&self, timeline: TimelineId) -> Result<Option<Vec<u8>>> {
        let path = self.0.join(timeline.history_file_name());
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some).map_err(local_error(&path)),
        }
    }
}
