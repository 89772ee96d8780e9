//! Backups whose source cannot seek, such as a tape.
//!
//! One pass keeps a backup's *outline* in a temporary file: its tables, maps and hashes, and the server's
//! configuration files, each at its own offset with holes between. Outlines make a chain like any other, which can
//! be built on. Its pages come from a second pass, in the order in which they are stored.

use std::collections::HashMap;
use std::io::Read;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;
use pgthaw_pgformat::{PAGE_SIZE, paths};
use pgthaw_storage::{self as storage, LocalStore};

use super::records::{Record, RecordStream};
use crate::error::{Flaw, Parsed};
use crate::format::frame::Frame;
use crate::format::record::Kind;
use crate::format::{PageHash, page_count};
use crate::{BackupFile, Chain, Depth, EXTERNAL_ROOT, Error, FileId, Result, parallel};

/// Opens a backup's bytes from their beginning.
pub type Reopen = Box<dyn Fn() -> Result<Box<dyn Read + Send>> + Send + Sync>;

/// Is told of stored bytes that have been read, and may stop the work.
type Progress<'a> = &'a (dyn Fn(u64) -> Result<()> + Sync);

/// Configuration files can have any name, but are small, and not among the server's data or logs.
fn is_in_outline(Frame { path, pages, .. }: &Frame<'_>) -> bool {
    let is_bulk = paths::is_needed_by_server(path)
        || pages[0] as usize >= (16 << 20) / PAGE_SIZE
        || path.starts_with(b"log/")
        || path.starts_with(b"pg_log/")
        || path.starts_with(EXTERNAL_ROOT.as_bytes());
    !is_bulk || *path == paths::CONTROL_FILE.as_bytes()
}

fn sum_of_hashes(frame: &Frame<'_>) -> Parsed<u128> {
    let data = frame.data.unpack()?;
    Ok(frame
        .pages
        .iter()
        .zip(data.chunks(PAGE_SIZE))
        .fold(0, |sum, (page, bytes)| PageHash::of(bytes).add_to(sum, *page)))
}

impl BackupFile {
    /// Reads a backup of one part to its end, and verifies all that can be without its ancestors.
    pub fn outline(
        reopen: Reopen,
        name: String,
        depth: Depth,
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<Self> {
        let failed =
            |source| storage::Error::Failed { action: "keep the outline of", object: name.clone(), source };
        let (kept, records) =
            (tempfile::NamedTempFile::new().map_err(failed)?, RecordStream::new(reopen()?, None, &name)?);
        kept.as_file().write_all_at(&records.header.encode(), 0).map_err(failed)?;
        let sums = Mutex::new(HashMap::<Vec<u8>, u128>::new());
        parallel::run(threads, records, |mut records| {
            records.try_for_each(|record| {
                let record = record?;
                let frame = (record.kind == Kind::Frame)
                    .then(|| Frame::parse(record.payload()))
                    .transpose()
                    .map_err(|flaw| flaw.of(&name))?;
                if frame.as_ref().is_none_or(is_in_outline) {
                    kept.as_file().write_all_at(&record.bytes, record.at.offset).map_err(failed)?;
                }
                if let Some(frame) = frame.filter(|_| depth == Depth::Pages) {
                    let (more, mut sums) =
                        (sum_of_hashes(&frame).map_err(|flaw| flaw.of(&name))?, sums.lock());
                    let sum = sums.entry(frame.path.into()).or_default();
                    *sum = sum.wrapping_add(more);
                }
                progress(record.at.len.into())
            })
        })?;
        let key = kept.path().file_name().unwrap_or_default().to_string_lossy();
        let mut backup =
            Self::open(&LocalStore::new(storage::durable::parent(kept.path()))?, &key, name.clone())?;
        backup.entries()?;
        let sums = sums.into_inner();
        for file in backup.index.iter().filter(|_| depth == Depth::Pages) {
            let map = backup.map(file)?;
            let pages = map.frames.iter().flat_map(|(pages, _)| pages.iter());
            let listed = backup.with_hashes(file, &map, |hashes| {
                pages.zip(hashes).fold(0, |sum, (page, hash)| PageHash(*hash).add_to(sum, *page))
            })?;
            if listed != sums.get(&*file.path).copied().unwrap_or(0) {
                return Err(backup.damaged(Flaw::Damaged(format!(
                    "the frames of {} do not match their hashes",
                    file.path.escape_ascii()
                ))));
            }
        }
        backup.reopen = Some(reopen);
        Ok(backup)
    }
}

/// Is given a file, an offset and the bytes there: whole pages, except at the file's end.
pub type PageVisitor<'a, E> = &'a mut dyn FnMut(FileId, u64, &[u8]) -> std::result::Result<(), E>;

/// One thread's share of the pages of a chain of outlines.
pub struct Replay<'a, 'b> {
    chain: &'a Chain,
    jobs: parallel::Jobs<'b, Result<Job>>,
}

enum Job {
    /// The pages of a file that no frame holds.
    Zeros(FileId),
    Frames(u16, Vec<Record>),
}

impl Replay<'_, '_> {
    fn zeros<E: From<Error>>(
        chain: &Chain,
        file: FileId,
        visit: PageVisitor<'_, E>,
    ) -> std::result::Result<(), E> {
        let (layout, len) = (chain.layout(file)?, chain.entry(file).len);
        let zeros = (0..page_count(len)).filter(|page| layout.page(*page).is_none());
        let mut offsets = zeros.map(|page| u64::from(page) * PAGE_SIZE as u64).chain((len == 0).then_some(0));
        offsets.try_for_each(|offset| {
            visit(file, offset, &[0; PAGE_SIZE][..(len - offset).min(PAGE_SIZE as u64) as usize])
        })
    }

    fn frame<E: From<Error>>(
        chain: &Chain,
        layer: u16,
        record: &Record,
        visit: PageVisitor<'_, E>,
    ) -> std::result::Result<(), E> {
        let damaged = |flaw| chain.layers[usize::from(layer)].damaged(flaw);
        let frame = Frame::parse(record.payload()).map_err(damaged)?;
        let Some(file) = chain.find_file(frame.path) else { return Ok(()) };
        let (layout, pages) = (chain.layout(file)?, page_count(chain.entry(file).len));
        let is_current = |page: u32| {
            page < pages
                && layout
                    .page(page)
                    .is_some_and(|stored| (stored.frame.layer, stored.frame.location()) == (layer, record.at))
        };
        if !frame.pages.iter().any(|page| is_current(*page)) {
            return Ok(());
        }
        let (data, mut rest) = (frame.data.unpack().map_err(damaged)?, 0);
        for run in frame.pages.chunk_by(|a, b| a + 1 == *b && is_current(*a) == is_current(*b)) {
            let bytes = &data[rest..data.len().min(rest + run.len() * PAGE_SIZE)];
            rest += bytes.len();
            if is_current(run[0]) {
                visit(file, u64::from(run[0]) * PAGE_SIZE as u64, bytes)?;
            }
        }
        Ok(())
    }

    pub fn run<E: From<Error>>(self, visit: PageVisitor<'_, E>) -> std::result::Result<(), E> {
        for job in self.jobs {
            match job? {
                Job::Zeros(file) => Self::zeros(self.chain, file, visit)?,
                Job::Frames(layer, frames) => {
                    frames.iter().try_for_each(|frame| Self::frame(self.chain, layer, frame, visit))?
                }
            }
        }
        Ok(())
    }
}

impl Chain {
    /// Whether it is made of outlines, so that its pages come only through [`Chain::replay`].
    pub fn is_sequential(&self) -> bool {
        self.layers[0].reopen.is_some()
    }

    /// Reads each backup once more, newest first. Between them, the workers see every page of the image once, and
    /// each empty file too.
    pub fn replay<E: Send>(
        &self,
        threads: usize,
        worker: impl Fn(Replay<'_, '_>) -> std::result::Result<(), E> + Sync,
    ) -> std::result::Result<(), E> {
        let frames_of = |layer: u16| {
            let backup = &self.layers[usize::from(layer)];
            let reopen = backup.reopen.as_ref().ok_or(Error::Invalid("a backup is not an outline".into()));
            let opened = reopen
                .and_then(|reopen| RecordStream::new(reopen()?, None, &backup.records.name))
                .and_then(|records| {
                    let is_same = records.header == backup.records.header;
                    is_same
                        .then_some(records)
                        .ok_or_else(|| backup.damaged("it has been replaced since it was first read".into()))
                });
            let (mut records, mut failure) =
                opened.map_or_else(|error| (None, Some(error)), |records| (Some(records), None));
            std::iter::from_fn(move || {
                let frames = records
                    .iter_mut()
                    .flatten()
                    .filter(|record| !record.as_ref().is_ok_and(|record| record.kind != Kind::Frame));
                let batch = failure.take().map_or_else(|| frames.take(32).collect::<Result<Vec<_>>>(), Err);
                batch.map(|frames| (!frames.is_empty()).then_some(Job::Frames(layer, frames))).transpose()
            })
        };
        let zeros = self.files().map(|(file, _)| Ok(Job::Zeros(file)));
        parallel::run(threads, zeros.chain((0..self.layers.len() as u16).flat_map(frames_of)), |jobs| {
            worker(Replay { chain: self, jobs })
        })
    }
}
