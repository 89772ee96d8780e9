//! Reading listed files into a backup, on many threads.
//!
//! A relation's file is copied up to the length that it had when the backup had begun: WAL replay
//! supplies what grew later, and cuts off what shrank. Any other file is read to its end from one
//! descriptor, because nothing would repair it.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use pgthaw_catalog::{BackupWriter, Entry, FileRole, FileWriter, Packer, parallel};
use pgthaw_pgformat::page::{BlockNumber, Page};
use pgthaw_pgformat::{ControlFile, PAGE_SIZE, paths};

use super::changes::{Changes, PageSet};
use super::pages;
use super::source::{Files, SourceFile};
use crate::{Error, Result};

const PAGE: u64 = PAGE_SIZE as u64;
/// A large relation is shared out among the threads in spans of this size.
const SPAN: u64 = 16 << 20;
/// Files up to this size are stored first and together: they are what a server reads as it starts.
pub(super) const SMALL_FILE: u64 = 1 << 20;

/// Is told of bytes dealt with, and how many of them were read. May stop the copy, or slow it.
pub(super) type Advance<'a> = &'a (dyn Fn(u64, u64) -> Result<()> + Sync);

pub(super) struct Copier<'a> {
    pub(super) files: &'a dyn Files,
    pub(super) control: &'a ControlFile,
    pub(super) verify_pages: bool,
    /// Without these, every page is read.
    pub(super) changes: Option<&'a Changes>,
    pub(super) writer: &'a BackupWriter,
    pub(super) advance: Advance<'a>,
}

struct OpenFile<'a> {
    file: Box<dyn SourceFile + 'a>,
    path: PathBuf,
    /// For a relation's file, the number of its first block.
    first_block: Option<u32>,
    /// The pages that may have changed, if the others are known to be as in the parent.
    changed: Option<&'a PageSet>,
}

struct Job<'a> {
    source: Arc<OpenFile<'a>>,
    target: Arc<FileWriter>,
    bytes: Range<u64>,
    is_whole_file: bool,
}

impl<'a> Copier<'a> {
    pub(super) fn copy(&self, mut files: Vec<(Entry, PathBuf)>, threads: usize) -> Result<()> {
        files.sort_by_key(|(entry, _)| entry.len > SMALL_FILE);
        let jobs = files.into_iter().flat_map(|(entry, path)| parallel::spread(self.plan(entry, path)));
        parallel::run(threads, jobs, |jobs| {
            let mut packer = self.writer.packer();
            let mut buffer = vec![0; self.files.read_len()];
            for job in jobs {
                self.run(job?, &mut packer, &mut buffer)?;
            }
            Ok(packer.finish()?)
        })
    }

    /// Opens a file and divides it into jobs; none if it has vanished.
    fn plan(&self, entry: Entry, path: PathBuf) -> Result<Vec<Job<'a>>> {
        let Some(file) = self.files.open(&path)? else { return Ok(Vec::new()) };
        let relation = paths::relation_file(&entry.path);
        let len = entry.len;
        let starts = (0..len.max(1)).step_by(SPAN as usize);
        let spans = match relation {
            Some(_) => starts.map(|start| start..len.min(start + SPAN)).collect(),
            None => Vec::from_iter(std::iter::once(0..u64::MAX)),
        };
        let first_block = relation.map(|file| file.segment.wrapping_mul(self.control.pages_per_segment));
        let target = self.writer.begin_file(entry, FileRole::Data)?;
        // A file that is shorter than it was has been truncated, whatever is known of its pages.
        let changed = match (self.changes, relation) {
            (Some(changes), Some(relation)) if len >= target.parent_len() => changes.of(relation),
            _ => None,
        };
        let source = Arc::new(OpenFile { file, path, first_block, changed });
        let is_whole_file = spans.len() == 1;
        let job = |bytes| Job { source: source.clone(), target: target.clone(), bytes, is_whole_file };
        Ok(spans.into_iter().map(job).collect())
    }

    fn run(&self, job: Job<'_>, packer: &mut Packer<'_>, buffer: &mut [u8]) -> Result<()> {
        let Job { source, target, bytes, is_whole_file } = job;
        let is_kept = |offset: u64| {
            source.changed.is_some_and(|changed| {
                offset + PAGE <= target.parent_len() && !changed.contains((offset / PAGE) as u32)
            })
        };
        let mut offset = bytes.start;
        while offset < bytes.end {
            let page = (offset / PAGE) as u32;
            let kept = is_kept(offset);
            let limit = if kept { bytes.end } else { bytes.end.min(offset + buffer.len() as u64) };
            let run_end = (offset..limit).step_by(PAGE_SIZE).find(|offset| is_kept(*offset) != kept);
            let wanted = run_end.unwrap_or(limit) - offset;
            if kept {
                packer.keep(&target, page..page + (wanted / PAGE) as u32)?;
                (self.advance)(wanted, 0)?;
                offset += wanted;
                continue;
            }
            let buffer = &mut buffer[..wanted as usize];
            let mut len = match source.file.read(offset, buffer)? {
                None if offset == 0 && is_whole_file => return Ok(self.writer.abandon(target)?),
                len => len.unwrap_or(0),
            };
            if let Some(first_block) = source.first_block {
                if len < buffer.len() {
                    buffer[len / PAGE_SIZE * PAGE_SIZE..].fill(0);
                    len = buffer.len();
                }
                if self.verify_pages {
                    self.verify(&source, first_block, offset, buffer)?;
                }
            }
            packer.add(&target, page, &buffer[..len])?;
            (self.advance)(len as u64, len as u64)?;
            offset = if len < buffer.len() { u64::MAX } else { offset + wanted };
        }
        Ok(packer.release(target)?)
    }

    fn verify(&self, source: &OpenFile<'_>, first_block: u32, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let checksums = self.control.checksum_version != 0;
        for (number, page) in (offset / PAGE..).zip(bytes.as_chunks_mut().0) {
            let block = BlockNumber(first_block.wrapping_add(number as u32));
            let reread = |page: &mut Page| Ok(source.file.read(number * PAGE, page)? == Some(PAGE_SIZE));
            if let Some(fault) = pages::settle(page, block, checksums, reread)? {
                let path = self.files.locate(&source.path);
                return Err(Error::CorruptPage { path, block: number as u32, fault });
            }
        }
        Ok(())
    }
}
