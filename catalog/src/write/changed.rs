//! Writing an image that is known to differ from a chain's only in some pages. The others are not read, unless this
//! backup's parent lacks them.

use std::ops::Range;
use std::sync::Arc;

use pgthaw_pgformat::PAGE_SIZE;

use super::transcribe::{SMALL_FILE, SPAN};
use super::{BackupWriter, FileRole, FileWriter, Packer};
use crate::format::{page_count, page_offset};
use crate::{Chain, Entry, EntryKind, FileId, Image, Progress, Result, parallel};

/// How many pages are read at once.
const RUN: usize = 64;

/// A file on its way, with a flag for each page that says whether the parent has it.
struct Source {
    file: FileId,
    is_inherited: Vec<bool>,
}

impl BackupWriter {
    /// Adds every entry of `image`. `unchanged` gives those pages of a file that are as in `base`, under the same path.
    /// This writer's parent, if it has one, is `base` or among its ancestors. `progress` counts the image's bytes.
    pub fn add_changed(
        &self,
        image: &dyn Image,
        base: &Chain,
        unchanged: &(dyn Fn(FileId) -> Vec<Range<u32>> + Sync),
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<()> {
        for entry in image.entries().iter().filter(|entry| entry.kind != EntryKind::File) {
            self.add_entry(entry.clone());
        }
        let mut files: Vec<FileId> = image.files().map(|(file, _)| file).collect();
        files.sort_by_key(|file| image.entry(*file).len > SMALL_FILE);
        let spans_of = |file: FileId| -> Result<Vec<_>> {
            let entry = image.entry(file);
            let unchanged = unchanged(file);
            if self.inherit_whole(entry, base, &unchanged) {
                return progress(entry.len).map(|()| Vec::new());
            }
            let target = self.begin_file(entry.clone(), FileRole::of(entry))?;
            let source = Arc::new(Source { file, is_inherited: inherited_pages(&target, base, &unchanged)? });
            let firsts = (0..page_count(entry.len).max(1)).step_by(SPAN as usize);
            Ok(firsts.map(|first| (source.clone(), target.clone(), first)).collect())
        };
        parallel::run(threads, files.into_iter().flat_map(|file| parallel::spread(spans_of(file))), |spans| {
            let mut packer = self.packer();
            for span in spans {
                let (source, target, first) = span?;
                add_span(image, &source, &target, first, &mut packer)?;
                progress((image.entry(source.file).len - page_offset(first)).min(page_offset(SPAN)))?;
                packer.release(target)?;
            }
            packer.finish()
        })
    }

    /// Lists a file without even reading its hashes, if all of it is as in the parent. Returns whether it is.
    fn inherit_whole(&self, entry: &Entry, base: &Chain, unchanged: &[Range<u32>]) -> bool {
        let in_chain = |chain: &Chain| {
            let theirs = chain.entry(chain.find_file(&entry.path)?);
            (theirs.len == entry.len).then_some(theirs.digest)
        };
        let is_untouched = unchanged.first() == Some(&(0..page_count(entry.len)));
        if !is_untouched || FileRole::of(entry) != FileRole::Data {
            return false;
        }
        let Some(digest) = in_chain(base) else { return false };
        if self.parent.as_deref().and_then(in_chain) != Some(digest) {
            return false;
        }
        let mut tables = self.tables.lock();
        tables.sizes.pgdata_bytes += entry.len;
        tables.entries.push(Entry { digest, ..entry.clone() });
        true
    }
}

fn inherited_pages(target: &FileWriter, base: &Chain, unchanged: &[Range<u32>]) -> Result<Vec<bool>> {
    let mut is_inherited = vec![false; page_count(target.entry.len) as usize];
    if target.parent_hashes.is_empty() {
        return Ok(is_inherited);
    }
    let Some(file) = base.find_file(&target.entry.path) else { return Ok(is_inherited) };
    let hashes = base.hashes(file)?;
    let whole_pages = target.parent_len.min(target.entry.len) / PAGE_SIZE as u64;
    for page in unchanged.iter().cloned().flatten().filter(|page| u64::from(*page) < whole_pages) {
        let page = page as usize;
        is_inherited[page] = hashes.get(page) == Some(&target.parent_hashes[page]);
    }
    Ok(is_inherited)
}

fn add_span(
    image: &dyn Image,
    source: &Source,
    target: &Arc<FileWriter>,
    first: u32,
    packer: &mut Packer<'_>,
) -> Result<()> {
    let flags = &source.is_inherited[first as usize..];
    let runs = flags[..flags.len().min(SPAN as usize)].chunk_by(|a, b| a == b);
    let mut buffer = Vec::new();
    let mut page = first;
    for run in runs.flat_map(|run| run.chunks(RUN)) {
        let pages = page..page + run.len() as u32;
        page = pages.end;
        if run[0] {
            packer.keep(target, pages)?;
        } else {
            buffer.resize(run.len() * PAGE_SIZE, 0);
            let len = image.read_at(source.file, page_offset(pages.start), &mut buffer)?;
            packer.add(target, pages.start, &buffer[..len])?;
        }
    }
    Ok(())
}
