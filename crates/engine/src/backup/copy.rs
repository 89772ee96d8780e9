//! Reading a data directory's files into a backup, on many threads.
//!
//! A relation's file is copied up to the length that it had when the backup had begun: WAL replay
//! supplies what grew later, and cuts off what shrank. Any other file is read to its end from one
//! descriptor, because nothing would repair it.

use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pgthaw_catalog::{BackupWriter, Entry, FileRole, FileWriter, Packer, parallel};
use pgthaw_pgformat::page::BlockNumber;
use pgthaw_pgformat::{ControlFile, PAGE_SIZE, paths};

use super::pages;
use crate::{Error, IoContext, Result};

/// A large relation is shared out among the threads in spans of this size.
const SPAN: u64 = 16 << 20;
/// Small enough to stay in the processor's cache from reading to compressing.
const READ_LEN: usize = 256 << 10;
/// Files up to this size are stored first and together: they are what a server reads as it starts.
const SMALL_FILE: u64 = 1 << 20;

pub(super) struct Copier<'a> {
    pub(super) pgdata: &'a Path,
    pub(super) control: &'a ControlFile,
    pub(super) verify_pages: bool,
    pub(super) writer: &'a BackupWriter,
    /// Is told of bytes read, and may stop the copy.
    pub(super) advance: &'a (dyn Fn(u64) -> Result<()> + Sync),
}

struct OpenFile {
    file: File,
    path: PathBuf,
    /// For a relation's file, the number of its first block.
    first_block: Option<u32>,
}

struct Job {
    source: Arc<OpenFile>,
    target: Arc<FileWriter>,
    bytes: Range<u64>,
}

impl OpenFile {
    /// Fills as much of `buffer` as the file has.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.file.read_at(&mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(len) => filled += len,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error).doing("read", &self.path),
            }
        }
        Ok(filled)
    }
}

impl Copier<'_> {
    pub(super) fn copy(&self, mut files: Vec<Entry>, threads: usize) -> Result<()> {
        files.sort_by_key(|entry| entry.len > SMALL_FILE);
        let jobs = files.into_iter().flat_map(|entry| match self.plan(entry) {
            Ok(jobs) => jobs.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        });
        parallel::run(threads, jobs, |jobs| {
            let (mut packer, mut buffer) = (self.writer.packer(), vec![0; READ_LEN]);
            for job in jobs {
                self.run(job?, &mut packer, &mut buffer)?;
            }
            Ok(packer.finish()?)
        })
    }

    /// Opens a file and divides it into jobs; none if it has vanished.
    fn plan(&self, entry: Entry) -> Result<Vec<Job>> {
        let path = self.pgdata.join(entry.as_path());
        let Some(file) = File::open(&path).unless_gone("open", &path)? else { return Ok(Vec::new()) };
        let relation = paths::relation_file(&entry.path);
        let spans = match relation {
            Some(_) => {
                let len = entry.len.min(file.metadata().doing("read", &path)?.len());
                (0..len.max(1)).step_by(SPAN as usize).map(|start| start..len.min(start + SPAN)).collect()
            }
            None => Vec::from_iter(std::iter::once(0..u64::MAX)),
        };
        let first_block =
            relation.map(|relation| relation.segment.wrapping_mul(self.control.pages_per_segment));
        let source = Arc::new(OpenFile { file, path, first_block });
        let target = self.writer.begin_file(entry, FileRole::Data)?;
        Ok(spans
            .into_iter()
            .map(|bytes| Job { source: source.clone(), target: target.clone(), bytes })
            .collect())
    }

    fn run(
        &self,
        Job { source, target, bytes }: Job,
        packer: &mut Packer<'_>,
        buffer: &mut [u8],
    ) -> Result<()> {
        for offset in bytes.clone().step_by(buffer.len()) {
            let wanted = (bytes.end - offset).min(buffer.len() as u64) as usize;
            let mut len = source.read(offset, &mut buffer[..wanted])?;
            if let Some(first_block) = source.first_block {
                if len < wanted {
                    buffer[len / PAGE_SIZE * PAGE_SIZE..wanted].fill(0);
                    len = wanted;
                }
                if self.verify_pages {
                    self.verify(&source, first_block, offset, &mut buffer[..len])?;
                }
            }
            packer.add(&target, (offset / PAGE_SIZE as u64) as u32, &buffer[..len])?;
            (self.advance)(len as u64)?;
            if len < wanted {
                break;
            }
        }
        Ok(packer.release(target)?)
    }

    fn verify(&self, source: &OpenFile, first_block: u32, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let checksums = self.control.checksum_version != 0;
        for (number, page) in (offset / PAGE_SIZE as u64..).zip(bytes.as_chunks_mut().0) {
            let block = BlockNumber(first_block.wrapping_add(number as u32));
            let reread =
                |page: &mut [u8; PAGE_SIZE]| Ok(source.read(number * PAGE_SIZE as u64, page)? == PAGE_SIZE);
            if let Some(fault) = pages::settle(page, block, checksums, reread)? {
                return Err(Error::CorruptPage { path: source.path.clone(), block: number as u32, fault });
            }
        }
        Ok(())
    }
}
