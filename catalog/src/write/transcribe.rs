//! Writing a chain's image as one backup.
//!
//! A frame whose pages are all still current has its checksum verified and is copied as it is. Only what is
//! left of the others is decoded and packed anew.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use pgthaw_pgformat::PAGE_SIZE;

use super::{BackupWriter, FileRole, FileWriter, Packer};
use crate::format::PageHash;
use crate::format::frame::PageList;
use crate::read::fetch::requests;
use crate::read::layout::{FrameRef, Layout};
use crate::{Chain, Entry, EntryKind, FileId, FrameCache, Result, parallel};

/// Pages of a large file that make one job.
const SPAN: u32 = 4096;
const SMALL_FILE: u64 = 1 << 20;

struct Source {
    file: FileId,
    layout: Arc<Layout>,
    hashes: Vec<PageHash>,
}

type Job = (Arc<Source>, Arc<FileWriter>, u32);

impl BackupWriter {
    /// Adds every entry of the chain's image that `is_wanted`. This writer's parent, if it has one, must be
    /// among the chain's ancestors. `progress` is told of the image's bytes, and may stop the work.
    pub fn transcribe(
        &self,
        chain: &Chain,
        is_wanted: &dyn Fn(&Entry) -> bool,
        threads: usize,
        progress: &(dyn Fn(u64) -> Result<()> + Sync),
    ) -> Result<()> {
        let mut files = Vec::new();
        for (file, entry) in (0..).map(FileId).zip(chain.entries()).filter(|(_, entry)| is_wanted(entry)) {
            if entry.kind == EntryKind::File { files.push(file) } else { self.add_entry(entry.clone()) }
        }
        if chain.is_sequential() {
            return self.transcribe_in_stored_order(chain, files, threads, progress);
        }
        files.sort_by_key(|file| chain.entry(*file).len > SMALL_FILE);
        let plan = |file: FileId| -> Result<Vec<Job>> {
            let entry = chain.entry(file);
            let source = Arc::new(Source { file, layout: chain.layout(file)?, hashes: chain.hashes(file)? });
            let target = self.begin_file(entry.clone(), FileRole::of(entry))?;
            Ok((0..source.hashes.len().max(1) as u32)
                .step_by(SPAN as usize)
                .map(|first| (source.clone(), target.clone(), first))
                .collect())
        };
        let jobs = files.into_iter().flat_map(|file| {
            plan(file).map_or_else(|error| vec![Err(error)], |jobs| jobs.into_iter().map(Ok).collect())
        });
        let cache = FrameCache::new(16 << 20);
        parallel::run(threads, jobs, |jobs| {
            let mut packer = self.packer();
            for job in jobs {
                let (source, target, first) = job?;
                copy_span(chain, &source, &target, first, &mut packer, &cache)?;
                progress(
                    (chain.entry(source.file).len - u64::from(first) * PAGE_SIZE as u64)
                        .min(u64::from(SPAN) * PAGE_SIZE as u64),
                )?;
                packer.release(target)?;
            }
            packer.finish()
        })
    }

    /// A file is begun with the first of its pages to come, and finished with the last.
    fn transcribe_in_stored_order(
        &self,
        chain: &Chain,
        files: Vec<FileId>,
        threads: usize,
        progress: &(dyn Fn(u64) -> Result<()> + Sync),
    ) -> Result<()> {
        let missing = files.into_iter().map(|file| (file, (chain.entry(file).len, None)));
        let missing = Mutex::new(missing.collect::<HashMap<FileId, (u64, Option<Arc<FileWriter>>)>>());
        let target_for = |file: FileId, len: usize| -> Result<_> {
            let (entry, mut missing) = (chain.entry(file), missing.lock());
            let Some((left, begun)) = missing.remove(&file) else { return Ok(None) };
            let target = begun.map_or_else(|| self.begin_file(entry.clone(), FileRole::of(entry)), Ok)?;
            if left > len as u64 {
                missing.insert(file, (left - len as u64, Some(target.clone())));
            }
            Ok(Some(target))
        };
        chain.replay(threads, |replay| {
            let mut packer = self.packer();
            replay.run(&mut |file, offset, bytes| {
                let Some(target) = target_for(file, bytes.len())? else { return Ok(()) };
                packer.add(&target, (offset / PAGE_SIZE as u64) as u32, bytes)?;
                packer.release(target).and_then(|()| progress(bytes.len() as u64))
            })?;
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
    cache: &FrameCache,
) -> Result<()> {
    let (entry, pages) = (chain.entry(source.file), first..(source.hashes.len() as u32).min(first + SPAN));
    let is_inherited = |page: u32| {
        target.parent_hashes.get(page as usize) == Some(&source.hashes[page as usize])
            && u64::from(page + 1) * PAGE_SIZE as u64 <= target.parent_len.min(entry.len)
    };
    let (mut frames, mut left) = (BTreeMap::<FrameRef, PageList>::new(), Vec::new());
    for page in pages {
        match source.layout.page(page) {
            _ if is_inherited(page) => packer.keep(target, page..page + 1)?,
            Some(stored) if stored.frame_is_current => frames.entry(stored.frame).or_default().push(page),
            _ => left.push(page),
        }
    }
    let (frames, mut buffer) = (Vec::from_iter(frames), Vec::new());
    for (backup, range, frames) in requests(&frames, |(frame, _)| chain.place(*frame)) {
        let bytes = backup.records.read(range, &mut buffer)?;
        for (reference, pages) in frames {
            let frame = backup.frame_in(range, bytes, reference.location(), &entry.path);
            match frame.map_err(|flaw| {
                backup.damaged(flaw.within(format_args!(
                    "page {} of {}",
                    pages[0],
                    entry.path.escape_ascii()
                )))
            })? {
                frame if frame.pages == *pages => packer.add_frame(target, &frame, &source.hashes)?,
                // Some of its pages are inherited, or belong to another span.
                _ => left.extend(pages.iter()),
            }
        }
    }
    left.sort_unstable();
    for run in left.chunk_by(|a, b| a + 1 == *b).flat_map(|run| run.chunks(64)) {
        buffer.resize(run.len() * PAGE_SIZE, 0);
        let len =
            chain.read_at(source.file, u64::from(run[0]) * PAGE_SIZE as u64, &mut buffer, Some(cache))?;
        packer.add(target, run[0], &buffer[..len])?;
    }
    Ok(())
}
