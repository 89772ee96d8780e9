//! A read-only data directory, wherever and however it is stored.

pub(crate) mod check;
pub(crate) mod info;

use std::any::Any;
use std::ops::Range;

use crate::format::table;
use crate::{Digest, Entry, EntryKind, Error, ImageInfo, PageHashes, Result};

/// A position in [`Image::entries`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(pub u32);

/// Is told of bytes that have been dealt with, and may stop the work.
pub type Progress<'a> = &'a (dyn Fn(u64) -> Result<()> + Sync);

#[derive(Clone, Copy, Debug, Default)]
pub struct ImageStats {
    /// What the image takes up in its store.
    pub stored_bytes: u64,
    /// What has been fetched from there so far.
    pub bytes_read: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub cache_bytes: u64,
}

/// Neighbouring pages of one file. They are whole, except at the file's end.
pub struct Piece {
    pub file: FileId,
    pub offset: u64,
    pub bytes: Vec<u8>,
}

/// One thread's job. Its stored bytes are decoded as the pieces are asked for.
pub type Pieces<'a> = Box<dyn Iterator<Item = Result<Piece>> + Send + 'a>;

/// A data directory as a backup read it. Mounts, restores and recovery plans know backups only in this form.
///
/// An implementer owes three things:
///
/// - **It never changes.** Facts, entries and bytes are the same whenever, and from whichever thread, they are
///   asked for.
/// - **It never gives wrong bytes.** What cannot be verified is an error. That is [`Error::Damaged`] if what is
///   stored is at fault, and another variant if a later try may succeed: callers condemn a backup for the first.
/// - **Its memory is bounded.** It may grow with the number of files, but not with their size.
///
/// Only the first three methods are required.
pub trait Image: Any + Send + Sync {
    fn info(&self) -> &ImageInfo;

    /// Sorted by path. Every path stays inside the data directory, and its parent is a directory among them, so
    /// creating them in order never writes through a link.
    fn entries(&self) -> &[Entry];

    /// Fills `buffer` from `offset`, and returns how many bytes that was: fewer only at the file's end.
    fn read_at(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize>;

    // How it is best read.

    /// Whether reads may have to wait for a network.
    fn is_remote(&self) -> bool {
        false
    }

    /// Begins to fetch these bytes, and does not wait for them. A failure is left for the read to meet.
    fn prefetch(&self, _file: FileId, _bytes: Range<u64>) {}

    /// Whether these bytes can be read without waiting for a network.
    fn is_at_hand(&self, _file: FileId, _bytes: Range<u64>) -> bool {
        !self.is_remote()
    }

    /// Allows it this much memory for what it decodes beyond what a read asks for. Only the first call counts.
    fn allow_cache(&self, _bytes: u64) {}

    /// `Some` if its store cannot seek. [`Image::read_at`] then owes only `pg_control` and the configuration files.
    /// Between them, the jobs have every page once, and an empty piece of each empty file.
    fn in_stored_order(&self) -> Option<Box<dyn Iterator<Item = Pieces<'_>> + Send + '_>> {
        None
    }

    fn stats(&self) -> ImageStats {
        ImageStats::default()
    }

    // What it can prove.

    /// Its own facts, and then those of each backup that it builds on, down to a FULL one.
    fn lineage(&self) -> Vec<&ImageInfo> {
        vec![self.info()]
    }

    /// Checks all that it is made of, so that a later read will not find damage. `progress` counts stored bytes.
    fn verify(&self, _threads: usize, progress: Progress<'_>) -> Result<()> {
        let mut buffer = vec![0; 1 << 20];
        for (file, entry) in self.files() {
            for offset in (0..entry.len).step_by(buffer.len()) {
                self.read_at(file, offset, &mut buffer)?;
                progress(0)?;
            }
        }
        Ok(())
    }

    /// The hashes of a file's pages, if it keeps any. With them, a restore writes only the pages that differ.
    fn page_hashes(&self, _file: FileId) -> Result<PageHashes> {
        Ok(PageHashes::default())
    }

    /// Compares the digest of a whole file with the one taken at backup time, if it keeps one.
    fn check_digest(&self, _file: FileId, _digest: Digest) -> Result<()> {
        Ok(())
    }

    // Conveniences for callers, which no implementer replaces.

    fn entry(&self, file: FileId) -> &Entry {
        &self.entries()[file.0 as usize]
    }

    /// The entries that are regular files.
    fn files(&self) -> Box<dyn Iterator<Item = (FileId, &Entry)> + Send + '_> {
        Box::new((0..).map(FileId).zip(self.entries()).filter(|(_, entry)| entry.kind == EntryKind::File))
    }

    fn find(&self, path: &[u8]) -> Option<&Entry> {
        table::position(self.entries(), path).map(|position| &self.entries()[position])
    }

    fn find_file(&self, path: &[u8]) -> Option<FileId> {
        let file = FileId(table::position(self.entries(), path)? as u32);
        (self.entry(file).kind == EntryKind::File).then_some(file)
    }

    /// The length of all its files together.
    fn image_len(&self) -> u64 {
        self.files().map(|(_, entry)| entry.len).sum()
    }

    /// Reads a whole file that is known to be small; `None` if there is no such file.
    fn read_file(&self, path: &[u8], limit: u64) -> Result<Option<Vec<u8>>> {
        let Some(file) = self.find_file(path) else { return Ok(None) };
        let len = self.entry(file).len;
        if len > limit {
            let path = path.escape_ascii();
            return Err(Error::Invalid(format!("{path} is larger than the limit of {limit} bytes")));
        }
        let mut bytes = vec![0; len as usize];
        self.read_at(file, 0, &mut bytes)?;
        Ok(Some(bytes))
    }
}
