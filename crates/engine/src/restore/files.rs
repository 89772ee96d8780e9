//! Writing an image's files into a directory, on many threads. Each page is written at most once.

use std::collections::HashSet;
use std::fs::{File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pgthaw_catalog::{Entry, EntryKind, FileId, Image, ImageCheck, PageHashes, Piece, parallel};
use pgthaw_storage::{Durability, durable};

use super::existing;
use super::placement::Placement;
use crate::{Error, IoContext, Monitor, Result};

/// A large file is shared out among the threads in spans of this size.
const SPAN: u64 = 16 << 20;
const WRITE_LEN: usize = 1 << 20;
const AHEAD_LEN: u64 = 8 << 20;
/// Syncing waits on the disk, not on the processor.
const SYNC_THREADS: usize = 16;

/// Makes a directory or a link of the image, unless it is where an outlet's link stands.
pub(crate) fn create(entry: &Entry, placement: &Placement) -> Result<()> {
    let path = placement.pgdata.join(entry.as_path());
    match entry.kind {
        EntryKind::Directory if placement.outlets.iter().all(|outlet| outlet.link != entry.as_path()) => {
            existing::make_directory(&path, entry.mode)
        }
        EntryKind::Link => symlink(std::ffi::OsStr::from_bytes(&entry.link), &path).doing("create", &path),
        _ => Ok(()),
    }
}

pub(crate) fn open_for_writing(path: &Path) -> Result<File> {
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .custom_flags(nix::libc::O_NOFOLLOW);
    options.open(path).doing("create", path)
}

/// Gives files their modes, and makes them and the directories durable.
pub(crate) fn finish(pgdata: &Path, entries: &[&Entry], durability: Durability) -> Result<()> {
    parallel::run(
        SYNC_THREADS,
        entries.iter().filter(|entry| entry.kind != EntryKind::Link),
        |mut entries| {
            entries.try_for_each(|entry| {
                let path = pgdata.join(entry.as_path());
                let file = File::open(&path).doing("open", &path)?;
                if entry.kind == EntryKind::File
                    && file.metadata().doing("read", &path)?.permissions().mode() & 0o7777 != entry.mode
                {
                    file.set_permissions(Permissions::from_mode(entry.mode))
                        .doing("set the mode of", &path)?;
                }
                match (durability, entry.kind) {
                    (Durability::Unsynced, _) => Ok(()),
                    (_, EntryKind::File) => file.sync_all().doing("sync", &path),
                    _ => durable::sync_directory(&path).doing("sync", &path),
                }
            })
        },
    )
}

pub(super) struct FileSet<'a> {
    pub(super) image: &'a dyn Image,
    pub(super) pgdata: &'a Path,
    pub(super) files: Vec<FileId>,
    /// Whether files may be there already, of which only the pages that differ are to be written.
    pub(super) is_incremental: bool,
    pub(super) verify: bool,
    pub(super) durability: Durability,
    pub(super) monitor: &'a Monitor,
}

struct Span {
    file: FileId,
    start: u64,
    /// For a file that is there already.
    hashes: Option<Arc<PageHashes>>,
}

impl FileSet<'_> {
    /// Threads that write to one file wait for each other, so the files of a group take turns.
    fn spans(&self, group: &[FileId]) -> Result<Vec<Span>> {
        let mut spans = Vec::new();
        for file in group.iter().copied() {
            let entry = self.image.entry(file);
            let path = self.pgdata.join(entry.as_path());
            let mut hashes = None;
            if self.is_incremental && path.exists() {
                open_for_writing(&path)?.set_len(entry.len).doing("write", &path)?;
                hashes = Some(Arc::new(self.image.page_hashes(file)?));
            }
            spans.extend((0..entry.len.max(1)).step_by(SPAN as usize).map(|start| Span {
                file,
                start,
                hashes: hashes.clone(),
            }));
        }
        spans.sort_by_key(|span| span.start);
        Ok(spans)
    }

    /// Returns how many bytes had to be written.
    pub(super) fn write(mut self, threads: usize) -> Result<u64> {
        self.files.sort_by_key(|file| std::cmp::Reverse(self.image.entry(*file).len.div_ceil(SPAN)));
        let spans = self.files.chunks(2 * threads).flat_map(|group| match self.spans(group) {
            Ok(spans) => spans.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        });
        let (check, written) = (ImageCheck::new(self.image), AtomicU64::new(0));
        if self.is_incremental {
            self.image.allow_cache(8 << 20);
        }
        let total = self.files.iter().map(|file| self.image.entry(*file).len).sum();
        self.monitor.task("Restoring", total, || {
            if self.image.in_stored_order().is_some() {
                written.store(total, Ordering::Relaxed);
                return self.write_in_stored_order(threads, &check);
            }
            parallel::run(threads, spans, |mut spans| {
                let mut buffer = vec![0; WRITE_LEN];
                spans.try_for_each(|span| {
                    self.write_span(&span?, &mut buffer, &check).map(|len| {
                        written.fetch_add(len, Ordering::Relaxed);
                    })
                })
            })
        })?;
        self.files.iter().filter(|_| self.verify).try_for_each(|file| check.confirm(*file))?;
        Ok(written.into_inner())
    }

    fn write_in_stored_order(&self, threads: usize, check: &ImageCheck<'_>) -> Result<()> {
        let wanted: HashSet<&FileId> = self.files.iter().collect();
        parallel::run(threads, self.image.in_stored_order().into_iter().flatten(), |batches| {
            let mut last: Option<(FileId, File)> = None;
            batches.flatten().try_for_each(|piece| {
                let Piece { file, offset, ref bytes } = piece?;
                if !wanted.contains(&file) {
                    return Ok(());
                }
                let path = self.pgdata.join(self.image.entry(file).as_path());
                let still_open = last.take().filter(|(open, _)| *open == file).map(|(_, target)| target);
                let (_, target) =
                    last.insert((file, still_open.map_or_else(|| open_for_writing(&path), Ok)?));
                check.add(file, offset, bytes);
                target.write_all_at(bytes, offset).doing("write", &path)?;
                self.monitor.advance(bytes.len() as u64)
            })
        })
    }

    fn write_span(&self, span: &Span, buffer: &mut [u8], check: &ImageCheck<'_>) -> Result<u64> {
        let entry = self.image.entry(span.file);
        let path = self.pgdata.join(entry.as_path());
        let (target, end, mut written) = (open_for_writing(&path)?, entry.len.min(span.start + SPAN), 0);
        for offset in (span.start..end).step_by(buffer.len()) {
            let buffer = &mut buffer[..(end - offset).min(WRITE_LEN as u64) as usize];
            let differing = match &span.hashes {
                Some(hashes) => {
                    target.read_exact_at(buffer, offset).doing("read", &path)?;
                    check.add_matching(span.file, offset, buffer, hashes)
                }
                None => {
                    if offset % (AHEAD_LEN / 2) == 0 {
                        self.image.prefetch(span.file, offset..end.min(offset + AHEAD_LEN));
                    }
                    Vec::from_iter(std::iter::once(0..buffer.len()))
                }
            };
            for run in differing.iter().skip(1) {
                self.image.prefetch(span.file, offset + run.start as u64..offset + run.end as u64);
            }
            for run in differing {
                let (at, bytes) = (offset + run.start as u64, &mut buffer[run]);
                self.image.read_at(span.file, at, bytes)?;
                if self.verify {
                    check.add(span.file, at, bytes);
                }
                target.write_all_at(bytes, at).doing("write", &path)?;
                written += bytes.len() as u64;
            }
            self.monitor.advance(buffer.len() as u64)?;
        }
        if self.durability == Durability::Synced && written > 0 {
            durable::start_writeback(&target, span.start, end - span.start);
        }
        Ok::<_, Error>(written)
    }
}
