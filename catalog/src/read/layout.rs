//! Resolving one file across a chain: which backup has the last word on each page.

use super::backup_file::BackupFile;
use super::chain::Chain;
use crate::error::Flaw;
use crate::format::digest::PageHash;
use crate::format::map::{FileMap, IndexEntry};
use crate::format::record::Location;
use crate::format::{PAGES_PER_FRAME, page_count};
use crate::{Digest, FileId, Image, Result};

/// The pages that no newer backup has spoken for.
struct Unclaimed {
    open: Vec<bool>,
    left: usize,
    /// Older backups have no say from this page on.
    limit: u32,
}

impl Unclaimed {
    fn claim(&mut self, page: u32) -> bool {
        let claimed = page < self.limit && std::mem::take(&mut self.open[page as usize]);
        if claimed {
            self.left -= 1;
        }
        claimed
    }
}

impl Chain {
    /// Shows `claim_frames` each map of a file, newest first, until every page is spoken for. The pages
    /// that it does not claim are zeros.
    fn resolve(
        &self,
        file: FileId,
        mut claim_frames: impl FnMut(u16, &BackupFile, &IndexEntry, &FileMap, &mut Unclaimed) -> Result<()>,
    ) -> Result<()> {
        let entry = self.entry(file);
        let pages = page_count(entry.len);
        let mut unclaimed =
            Unclaimed { open: vec![true; pages as usize], left: pages as usize, limit: pages };
        for (_, backup, stored) in self.holders(file).skip(1) {
            backup.records.prefetch(stored.map);
        }
        for (layer, backup, stored) in self.holders(file) {
            if unclaimed.left == 0 {
                break;
            }
            let map = backup.map(stored)?;
            claim_frames(layer, backup, stored, &map, &mut unclaimed)?;
            for page in map.zeros.iter().flat_map(|(run, _)| run.start..run.end.min(pages)) {
                unclaimed.claim(page);
            }
            unclaimed.limit = unclaimed.limit.min(map.inheritable);
        }
        let Some(page) = unclaimed.open.iter().position(|open| *open) else { return Ok(()) };
        let what = format!("no backup in its chain holds page {page} of {}", entry.path.escape_ascii());
        Err(self.layers[0].damaged(Flaw::Damaged(what)))
    }

    /// The hash of each of a file's pages, checked against the digest in the file table.
    pub(crate) fn hashes(&self, file: FileId) -> Result<Vec<PageHash>> {
        let entry = self.entry(file);
        let mut hashes = vec![PageHash::ZERO; page_count(entry.len) as usize];
        self.resolve(file, |_, backup, stored, map, unclaimed| {
            backup.with_hashes(stored, map, |stored_hashes| {
                for (page, hash) in map.frames.iter().flat_map(|(pages, _)| pages.iter()).zip(stored_hashes) {
                    if unclaimed.claim(*page) {
                        hashes[*page as usize] = PageHash(*hash);
                    }
                }
            })
        })?;
        self.check_digest(file, Digest::of_hashes(0.., hashes.iter().copied()))?;
        Ok(hashes)
    }
}

/// A frame that holds at least one of a file's current pages. Sorts in reading order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FrameRef {
    pub(crate) layer: u16,
    // A `Location`, spelt out so that `layer` fits into its padding.
    part: u16,
    offset: u64,
    len: u32,
}

impl FrameRef {
    pub(crate) fn location(self) -> Location {
        Location { part: self.part, offset: self.offset, len: self.len }
    }
}

/// A page that is stored: its frame, its place in the frame, and how many current pages the frame has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StoredPage {
    pub(crate) frame: FrameRef,
    pub(crate) slot: u8,
    pub(crate) current_in_frame: u8,
    /// No page of the frame has been replaced or cut off.
    pub(crate) frame_is_current: bool,
}

const ZERO_PAGE: u32 = u32::MAX;
const SLOTS: u32 = PAGES_PER_FRAME as u32;

/// Where each of a file's pages is, in about six bytes a page.
pub(crate) struct Layout {
    /// `ZERO_PAGE`, or a position in `frames` times `SLOTS` plus the slot.
    pages: Vec<u32>,
    frames: Vec<FrameRef>,
    current_pages: Vec<(u8, bool)>,
}

impl Layout {
    pub(crate) fn resolve(chain: &Chain, file: FileId) -> Result<Self> {
        let pages = vec![ZERO_PAGE; page_count(chain.entry(file).len) as usize];
        let mut layout = Self { pages, frames: Vec::new(), current_pages: Vec::new() };
        chain.resolve(file, |layer, _, _, map, unclaimed| {
            for (pages, Location { part, offset, len }) in &map.frames {
                let mut current = 0;
                for (slot, page) in (0..).zip(pages.iter()).filter(|(_, page)| unclaimed.claim(**page)) {
                    layout.pages[*page as usize] = layout.frames.len() as u32 * SLOTS + slot;
                    current += 1;
                }
                if current > 0 {
                    layout.frames.push(FrameRef { layer, part: *part, offset: *offset, len: *len });
                    layout.current_pages.push((current, usize::from(current) == pages.len()));
                }
            }
            Ok(())
        })?;
        layout.frames.shrink_to_fit();
        Ok(layout)
    }

    /// `None` for a page of zeros.
    pub(crate) fn page(&self, page: u32) -> Option<StoredPage> {
        let place = self.pages[page as usize];
        if place == ZERO_PAGE {
            return None;
        }
        let frame = (place / SLOTS) as usize;
        let slot = (place % SLOTS) as u8;
        let (current_in_frame, frame_is_current) = self.current_pages[frame];
        Some(StoredPage { frame: self.frames[frame], slot, current_in_frame, frame_is_current })
    }

    pub(crate) fn memory(&self) -> u64 {
        const CACHE_ENTRY: usize = 400;
        (CACHE_ENTRY + self.pages.len() * 4 + self.frames.len() * (size_of::<FrameRef>() + 2)) as u64
    }
}
