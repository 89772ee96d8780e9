//! Copying an image's files into a directory, on many threads. Each page is written at most once.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pgthaw_catalog::{FileId, Image, ImageCheck, PageHashes, Piece, Pieces, parallel};
use pgthaw_pgformat::page::is_zero;
use pgthaw_storage::{Durability, durable};

use super::{DirectoryWriter, OpenFile};
use crate::{IoContext, Result};

/// A large file is shared out among the threads in spans of this size.
const SPAN: u64 = 16 << 20;
const WRITE_LEN: usize = 1 << 20;
const AHEAD_LEN: u64 = 8 << 20;
/// Pages that differ are read one by one, though the image may decode their neighbours with them.
const CACHE_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy, Default)]
pub struct CopyOptions {
    pub threads: usize,
    /// Files may be there already, of which only the pages that differ are to be written.
    pub is_incremental: bool,
    /// Each file is compared with the digest that was taken at backup time.
    pub verify: bool,
    /// Long stretches of zeros in new files become holes. Their room on the disk is then not reserved.
    pub is_sparse: bool,
}

struct Span {
    file: FileId,
    start: u64,
    /// For a file that is there already.
    hashes: Option<Arc<PageHashes>>,
}

struct Copier<'a> {
    directory: &'a DirectoryWriter<'a>,
    image: &'a dyn Image,
    options: CopyOptions,
    /// The files that were there already.
    present: HashSet<FileId>,
    check: ImageCheck<'a>,
    written: AtomicU64,
}

impl DirectoryWriter<'_> {
    /// Their directories must exist. Returns how many bytes had to be written.
    pub fn copy_files(&self, image: &dyn Image, mut files: Vec<FileId>, options: CopyOptions) -> Result<u64> {
        let mut present = HashSet::new();
        if options.is_incremental {
            image.allow_cache(CACHE_BYTES);
            for file in &files {
                let path = self.path_of(image.entry(*file));
                if path.exists() {
                    OpenFile::default().set_len(&path, image.entry(*file).len)?;
                    present.insert(*file);
                }
            }
        }
        let check = ImageCheck::new(image);
        let copier = Copier { directory: self, image, options, present, check, written: AtomicU64::new(0) };
        files.sort_by_key(|file| Reverse(image.entry(*file).len.div_ceil(SPAN)));
        let total = files.iter().map(|file| image.entry(*file).len).sum();
        self.monitor.task("Restoring", total, || match image.in_stored_order() {
            Some(batches) => copier.copy_in_stored_order(batches, &files),
            None => copier.copy_in_spans(&files),
        })?;
        if options.verify {
            for file in files {
                copier.check.confirm(file)?;
            }
        }
        Ok(copier.written.into_inner())
    }
}

impl Copier<'_> {
    fn write(&self, writer: &mut OpenFile, file: FileId, offset: u64, bytes: &[u8]) -> Result<()> {
        if self.options.verify {
            self.check.add(file, offset, bytes);
        }
        let entry = self.image.entry(file);
        let path = self.directory.path_of(entry);
        if self.options.is_sparse && !self.present.contains(&file) && is_zero(bytes) {
            return writer.set_len(&path, entry.len);
        }
        self.written.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        writer.write(&path, offset, bytes)
    }

    fn copy_in_stored_order<'b>(
        &self,
        batches: impl Iterator<Item = Pieces<'b>> + Send,
        files: &[FileId],
    ) -> Result<()> {
        let wanted: HashSet<&FileId> = files.iter().collect();
        parallel::run(self.options.threads, batches, |batches| {
            let mut writer = OpenFile::default();
            for piece in batches.flatten() {
                let Piece { file, offset, bytes } = piece?;
                if wanted.contains(&file) {
                    self.write(&mut writer, file, offset, &bytes)?;
                    self.directory.monitor.advance(bytes.len() as u64)?;
                }
            }
            Ok(())
        })
    }

    /// `files` are the largest first.
    fn copy_in_spans(&self, files: &[FileId]) -> Result<()> {
        let threads = self.options.threads;
        let spans = files.chunks(2 * threads).flat_map(|group| parallel::spread(self.spans(group)));
        parallel::run(threads, spans, |spans| {
            let mut writer = OpenFile::default();
            let mut buffer = vec![0; WRITE_LEN];
            for span in spans {
                self.copy_span(&span?, &mut writer, &mut buffer)?;
            }
            Ok(())
        })
    }

    /// Threads that write to one file wait for each other, so the files of a group take turns.
    fn spans(&self, group: &[FileId]) -> Result<Vec<Span>> {
        let mut spans = Vec::new();
        for file in group.iter().copied() {
            let mut hashes = None;
            if self.present.contains(&file) {
                hashes = Some(Arc::new(self.image.page_hashes(file)?));
            }
            for start in (0..self.image.entry(file).len.max(1)).step_by(SPAN as usize) {
                spans.push(Span { file, start, hashes: hashes.clone() });
            }
        }
        spans.sort_by_key(|span| span.start);
        Ok(spans)
    }

    fn copy_span(&self, span: &Span, writer: &mut OpenFile, buffer: &mut [u8]) -> Result<()> {
        let entry = self.image.entry(span.file);
        let path = self.directory.path_of(entry);
        let end = entry.len.min(span.start + SPAN);
        // An empty file has nothing to write that would create it.
        writer.open(&path)?;
        let mut is_changed = false;
        for offset in (span.start..end).step_by(WRITE_LEN) {
            let buffer = &mut buffer[..(end - offset).min(WRITE_LEN as u64) as usize];
            let differing = match &span.hashes {
                Some(hashes) => {
                    writer.open(&path)?.read_exact_at(buffer, offset).doing("read", &path)?;
                    self.check.add_matching(span.file, offset, buffer, hashes)
                }
                None => {
                    if offset % (AHEAD_LEN / 2) == 0 {
                        self.image.prefetch(span.file, offset..end.min(offset + AHEAD_LEN));
                    }
                    let all = 0..buffer.len();
                    vec![all]
                }
            };
            for run in differing.iter().skip(1) {
                self.image.prefetch(span.file, offset + run.start as u64..offset + run.end as u64);
            }
            for run in differing {
                let at = offset + run.start as u64;
                let bytes = &mut buffer[run];
                self.image.read_at(span.file, at, bytes)?;
                self.write(writer, span.file, at, bytes)?;
                is_changed = true;
            }
            self.directory.monitor.advance(buffer.len() as u64)?;
        }
        if self.directory.durability == Durability::Synced && is_changed {
            durable::start_writeback(writer.open(&path)?, span.start, end - span.start);
        }
        Ok(())
    }
}
