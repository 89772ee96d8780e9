//! Writing a chain's image as one backup.
//!
//! A frame whose pages are all still current has its checksum verified and is copied as it is. Only what is
//! left of the others is decoded and packed anew.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use pgthaw_pgformat::PAGE_SIZE;

use super::{BackupWriter, FileRole, FileWriter, Packer};
use crate::format::digest::PageHash;
use crate::format::frame::PageList;
use crate::format::page_offset;
use crate::read::fetch::requests;
use crate::read::layout::{FrameRef, Layout};
use crate::{Chain, Entry, EntryKind, Error, FileId, Image, Piece, Pieces, Progress, Result, parallel};

/// Pages of a large file that make one job.
pub(super) const SPAN: u32 = 4096;
pub(super) const SMALL_FILE: u64 = 1 << 20;

struct Source {
    file: FileId,
    layout: Arc<Layout>,
    hashes: Vec<PageHash>,
}

/// A file of which some pages are still to come.
struct Awaited {
    bytes: u64,
    target: Option<Arc<FileWriter>>,
}

impl BackupWriter {
    /// Adds every entry of a chain's image that `is_wanted`. This writer's parent, if it has one, must be among the
    /// chain's ancestors. `progress` counts the image's bytes.
    pub fn transcribe(
        &self,
        image: &dyn Image,
        is_wanted: &dyn Fn(&Entry) -> bool,
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<()> {
        let mut files = Vec::new();
        for (file, entry) in (0..).map(FileId).zip(image.entries()).filter(|(_, entry)| is_wanted(entry)) {
            if entry.kind == EntryKind::File { files.push(file) } else { self.add_entry(entry.clone()) }
        }
        match (Chain::of(image), image.in_stored_order()) {
            (Some(chain), _) => self.copy_frames(chain, files, threads, progress),
            (_, Some(batches)) => self.pack_in_stored_order(image, batches, files, threads, progress),
            _ => Err(Error::Invalid(format!("backup {} is not in pgthaw's own format", image.info().id))),
        }
    }

    fn copy_frames(
        &self,
        chain: &Chain,
        mut files: Vec<FileId>,
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<()> {
        chain.allow_cache(16 << 20);
        files.sort_by_key(|file| chain.entry(*file).len > SMALL_FILE);
        let spans_of = |file: FileId| -> Result<Vec<_>> {
            let entry = chain.entry(file);
            let source = Arc::new(Source { file, layout: chain.layout(file)?, hashes: chain.hashes(file)? });
            let target = self.begin_file(entry.clone(), FileRole::of(entry))?;
            let firsts = (0..source.hashes.len().max(1) as u32).step_by(SPAN as usize);
            Ok(firsts.map(|first| (source.clone(), target.clone(), first)).collect())
        };
        parallel::run(threads, files.into_iter().flat_map(|file| parallel::spread(spans_of(file))), |spans| {
            let mut packer = self.packer();
            for span in spans {
                let (source, target, first) = span?;
                copy_span(chain, &source, &target, first, &mut packer)?;
                progress((chain.entry(source.file).len - page_offset(first)).min(page_offset(SPAN)))?;
                packer.release(target)?;
            }
            packer.finish()
        })
    }

    /// A file is begun with the first of its pages to come, and finished with the last.
    fn pack_in_stored_order<'a>(
        &self,
        image: &dyn Image,
        batches: impl Iterator<Item = Pieces<'a>> + Send,
        files: Vec<FileId>,
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<()> {
        let awaited =
            files.into_iter().map(|file| (file, Awaited { bytes: image.entry(file).len, target: None }));
        let awaited = Mutex::new(HashMap::<_, _>::from_iter(awaited));
        let target_for = |file: FileId, len: u64| -> Result<_> {
            let entry = image.entry(file);
            let mut awaited = awaited.lock();
            let Some(Awaited { bytes, target }) = awaited.remove(&file) else { return Ok(None) };
            let target = target.map_or_else(|| self.begin_file(entry.clone(), FileRole::of(entry)), Ok)?;
            if bytes > len {
                awaited.insert(file, Awaited { bytes: bytes - len, target: Some(target.clone()) });
            }
            Ok(Some(target))
        };
        parallel::run(threads, batches, |batches| {
            let mut packer = self.packer();
            for piece in batches.flatten() {
                let Piece { file, offset, bytes } = piece?;
                let Some(target) = target_for(file, bytes.len() as u64)? else { continue };
                packer.add(&target, (offset / PAGE_SIZE as u64) as u32, &bytes)?;
                packer.release(target)?;
                progress(bytes.len() as u64)?;
            }
            packer.finish()
        })
    }
}

fn copy_span(
    chain: &Chain,
    source: &Source,
    target: &Arc<FileWriter>,
    first: u32,
    packer: &mut Packer<'_>,
) -> Result<()> {
    let entry = chain.entry(source.file);
    let is_inherited = |page: u32| {
        target.parent_hashes.get(page as usize) == Some(&source.hashes[page as usize])
            && page_offset(page + 1) <= target.parent_len.min(entry.len)
    };
    let mut frames = BTreeMap::<FrameRef, PageList>::new();
    let mut left = Vec::new();
    for page in first..(source.hashes.len() as u32).min(first + SPAN) {
        match source.layout.page(page) {
            _ if is_inherited(page) => packer.keep(target, page..page + 1)?,
            Some(stored) if stored.frame_is_current => frames.entry(stored.frame).or_default().push(page),
            _ => left.push(page),
        }
    }
    let frames = Vec::from_iter(frames);
    let mut buffer = Vec::new();
    for (backup, range, frames) in requests(&frames, |(frame, _)| chain.place(*frame)) {
        let bytes = backup.records.read(range, &mut buffer)?;
        for (reference, pages) in frames {
            let frame = backup.frame_in(range, bytes, reference.location(), &entry.path);
            let frame = frame.map_err(|flaw| backup.damaged_at(&entry.path, pages[0], flaw))?;
            if frame.pages == *pages {
                packer.add_frame(target, &frame, &source.hashes)?;
            } else {
                // Some of its pages are inherited, or belong to another span.
                left.extend(pages.iter());
            }
        }
    }
    left.sort_unstable();
    for run in left.chunk_by(|a, b| a + 1 == *b).flat_map(|run| run.chunks(64)) {
        buffer.resize(run.len() * PAGE_SIZE, 0);
        let len = chain.read_at(source.file, page_offset(run[0]), &mut buffer)?;
        packer.add(target, run[0], &buffer[..len])?;
    }
    Ok(())
}
