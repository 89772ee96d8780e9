//! The image of backups that can only be read front to back.
//!
//! Their outlines make a chain, which says where each current page is stored. The pages come from a second pass over
//! each backup.

use std::io::Read;
use std::iter::{from_fn, once};
use std::sync::Arc;

use pgthaw_pgformat::PAGE_SIZE;

use super::stream::{BackupStream, VerifiedRecord};
use crate::format::frame::Frame;
use crate::format::record::Kind;
use crate::format::{page_count, page_offset};
use crate::{
    Chain, Digest, Entry, Error, FileId, Image, ImageInfo, Outline, Piece, Pieces, Progress, Reopen, Result,
    Scope, parallel,
};

const FRAMES_PER_BATCH: usize = 32;

pub struct SequentialChain {
    outlines: Arc<Chain>,
    /// One for each of the chain's backups.
    sources: Vec<Reopen>,
}

impl SequentialChain {
    /// `outlines` are those of a backup and its ancestors down to a FULL, nearest first.
    pub fn new(outlines: &[Outline]) -> Result<Self> {
        let files = outlines.iter().map(|outline| outline.file.clone()).collect();
        let sources = outlines.iter().map(|outline| outline.reopen.clone()).collect();
        Ok(Self { outlines: Arc::new(Chain::new(files)?), sources })
    }

    /// Has every table and hash, which is all that a new backup needs of its parent, but hardly any pages.
    pub fn outlines(&self) -> &Arc<Chain> {
        &self.outlines
    }

    /// The pages of a file that no frame holds.
    fn zeros(&self, file: FileId) -> Result<Pieces<'_>> {
        let layout = self.outlines.layout(file)?;
        let len = self.entry(file).len;
        if len == 0 {
            return Ok(Box::new(once(Ok(Piece { file, offset: 0, bytes: Vec::new() }))));
        }
        let offsets = (0..page_count(len)).filter(move |page| layout.page(*page).is_none()).map(page_offset);
        Ok(Box::new(offsets.map(move |offset| {
            Ok(Piece { file, offset, bytes: vec![0; (len - offset).min(PAGE_SIZE as u64) as usize] })
        })))
    }

    fn reopen(&self, layer: u16) -> Result<BackupStream<'_, Box<dyn Read + Send>>> {
        let backup = &self.outlines.layers[usize::from(layer)];
        let stream = BackupStream::open(self.sources[usize::from(layer)]()?, &[], &backup.records.name)?;
        if stream.header != backup.records.header {
            return Err(backup.damaged("it has been replaced since it was first read".into()));
        }
        Ok(stream)
    }

    /// Reads one of its backups once more.
    fn frames(&self, layer: u16) -> Box<dyn Iterator<Item = Pieces<'_>> + Send + '_> {
        let mut records = match self.reopen(layer) {
            Ok(records) => records,
            Err(error) => return Box::new(once(failure(error))),
        };
        Box::new(from_fn(move || {
            let mut frames = Vec::new();
            while frames.len() < FRAMES_PER_BATCH {
                match records.next() {
                    Some(Ok(record)) if record.kind == Kind::Frame => frames.push(record),
                    Some(Ok(_)) => {}
                    Some(Err(error)) => return Some(failure(error)),
                    None if frames.is_empty() => return None,
                    None => break,
                }
            }
            let pieces = frames.into_iter().map(move |record| self.current_pages(layer, &record));
            Some(Box::new(pieces.flat_map(parallel::spread)))
        }))
    }

    /// Those pages of a frame that no newer backup has replaced or cut off.
    fn current_pages(&self, layer: u16, record: &VerifiedRecord) -> Result<Vec<Piece>> {
        let damaged = |flaw| self.outlines.layers[usize::from(layer)].damaged(flaw);
        let frame = Frame::parse(record.payload()).map_err(damaged)?;
        let Some(file) = self.find_file(frame.path) else { return Ok(Vec::new()) };
        let layout = self.outlines.layout(file)?;
        let is_current = |page: u32| {
            page < page_count(self.entry(file).len)
                && layout
                    .page(page)
                    .is_some_and(|stored| stored.frame.layer == layer && stored.frame.location() == record.at)
        };
        let mut pieces = Vec::new();
        if !frame.pages.iter().any(|page| is_current(*page)) {
            return Ok(pieces);
        }
        let mut data = frame.data.unpack().map_err(damaged)?;
        for run in frame.pages.chunk_by(|a, b| a + 1 == *b && is_current(*a) == is_current(*b)) {
            let rest = data.split_off(data.len().min(run.len() * PAGE_SIZE));
            if is_current(run[0]) {
                pieces.push(Piece { file, offset: page_offset(run[0]), bytes: data });
            }
            data = rest;
        }
        Ok(pieces)
    }
}

fn failure<'a>(error: Error) -> Pieces<'a> {
    Box::new(once(Err(error)))
}

impl Image for SequentialChain {
    fn info(&self) -> &ImageInfo {
        self.outlines.info()
    }

    fn entries(&self) -> &[Entry] {
        self.outlines.entries()
    }

    fn read_at(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.outlines.read_at(file, offset, buffer)
    }

    fn in_stored_order(&self) -> Option<Box<dyn Iterator<Item = Pieces<'_>> + Send + '_>> {
        let zeros = self.files().map(|(file, _)| self.zeros(file).unwrap_or_else(failure));
        let frames = (0..self.sources.len() as u16).flat_map(|layer| self.frames(layer));
        Some(Box::new(zeros.chain(frames)))
    }

    fn lineage(&self) -> Vec<&ImageInfo> {
        self.outlines.lineage()
    }

    /// Each backup's own records were verified as its outline was made.
    fn verify(&self, threads: usize, progress: Progress<'_>) -> Result<()> {
        self.outlines.check_hashes(Scope::Whole, threads, progress)
    }

    fn check_digest(&self, file: FileId, digest: Digest) -> Result<()> {
        self.outlines.check_digest(file, digest)
    }
}
