//! Answering "these bytes of this file": finding the frames, fetching neighbours together, and decoding.

use std::cell::Cell;
use std::ops::Range;

use pgthaw_pgformat::PAGE_SIZE;

use super::backup_file::BackupFile;
use super::cache::DecodedFrame;
use super::chain::Chain;
use super::layout::{FrameRef, Layout, StoredPage};
use crate::error::{Flaw, Parsed};
use crate::format::frame::{Frame, PageList};
use crate::format::record::{Kind, Location};
use crate::format::{page_count, page_offset};
use crate::{Error, FileId, Image, Result};

/// Frames are fetched in one request up to this size, across gaps no larger than the second.
const MAX_REQUEST: u64 = 1 << 20;
const MAX_GAP: u64 = 32 << 10;
const REQUESTS_AHEAD: usize = 6;

thread_local! {
    /// Stored bytes and one decoded frame, kept from read to read.
    static BUFFERS: Cell<(Vec<u8>, Vec<u8>)> = const { Cell::new((Vec::new(), Vec::new())) };
}

/// Splits items in reading order into runs that one request can fetch.
fn runs<'a, 'b, T>(
    mut items: &'a [T],
    place: impl Fn(&T) -> (&'b BackupFile, Location),
) -> impl Iterator<Item = (&'b BackupFile, Location, &'a [T])> {
    std::iter::from_fn(move || {
        let (backup, mut range) = place(items.first()?);
        let mut count = 1;
        for (next_backup, next) in items[1..].iter().map(&place) {
            let near = next.offset.checked_sub(range.end()).is_some_and(|gap| gap <= MAX_GAP);
            let is_same_part = std::ptr::eq(next_backup, backup) && next.part == range.part;
            if !is_same_part || !near || next.end() - range.offset > MAX_REQUEST {
                break;
            }
            range.len = (next.end() - range.offset) as u32;
            count += 1;
        }
        Some((backup, range, items.split_off(..count)?))
    })
}

/// The same runs, for a caller who reads each in turn. The next few are fetched meanwhile.
pub(crate) fn requests<'a, 'b, T>(
    items: &'a [T],
    place: impl Fn(&T) -> (&'b BackupFile, Location) + Copy,
) -> impl Iterator<Item = (&'b BackupFile, Location, &'a [T])> {
    let mut ahead = runs(items, place).skip(1).take_while(|(backup, ..)| backup.records.is_remote());
    // After the first, each request that is begun makes room for one more.
    let mut room = REQUESTS_AHEAD;
    runs(items, place).inspect(move |_| {
        for (backup, range, _) in ahead.by_ref().take(room) {
            backup.records.prefetch(range);
        }
        room = 1;
    })
}

impl BackupFile {
    /// Verifies the frame at `at`, within `bytes` that were read from `range`.
    pub(crate) fn frame_in<'a>(
        &self,
        range: Location,
        bytes: &'a [u8],
        at: Location,
        path: &[u8],
    ) -> Parsed<Frame<'a>> {
        let record = &bytes[(at.offset - range.offset) as usize..][..at.len as usize];
        let frame = Frame::parse(self.records.unseal(at, Kind::Frame, record)?)?;
        if frame.path == path { Ok(frame) } else { Err("its frame belongs to another file".into()) }
    }
}

/// The caller's buffer, and the part of the file that it stands for.
struct Window<'a> {
    buffer: &'a mut [u8],
    offset: u64,
    file_len: u64,
}

/// The pages of one frame that a read needs.
type Wanted<'a> = &'a [(StoredPage, u32)];

impl Window<'_> {
    fn page_bytes(&self, page: u32) -> Range<u64> {
        let start = page_offset(page);
        start..self.file_len.min(start + PAGE_SIZE as u64)
    }

    /// The window's part of a page, and where that begins within the page.
    fn share_of(&mut self, page: u32) -> (&mut [u8], usize) {
        let bytes = self.page_bytes(page);
        let start = bytes.start.max(self.offset);
        let end = bytes.end.min(self.offset + self.buffer.len() as u64);
        let share = &mut self.buffer[(start - self.offset) as usize..(end - self.offset) as usize];
        (share, (start - bytes.start) as usize)
    }

    fn copy(&mut self, wanted: Wanted<'_>, pages: &PageList, data: &[u8]) -> Parsed<()> {
        for (StoredPage { slot, .. }, page) in wanted {
            let bytes = self.page_bytes(*page);
            let source = data.chunks(PAGE_SIZE).nth(usize::from(*slot)).unwrap_or_default();
            if pages.get(usize::from(*slot)) != Some(page) || source.len() as u64 != bytes.end - bytes.start {
                return Err("its frame does not match the map".into());
            }
            let (target, skip) = self.share_of(*page);
            target.copy_from_slice(&source[skip..][..target.len()]);
        }
        Ok(())
    }

    /// Where a frame can be decoded without a copy: if all of it is wanted, in one piece.
    fn place_for(&mut self, wanted: Wanted<'_>, frame: &Frame<'_>) -> Option<&mut [u8]> {
        let bytes = self.page_bytes(*frame.pages.first()?).start..self.page_bytes(*frame.pages.last()?).end;
        let all_wanted = wanted.iter().map(|(_, page)| page).eq(frame.pages.iter());
        if !all_wanted || bytes.end - bytes.start != frame.data.raw_len as u64 {
            return None;
        }
        self.buffer.get_mut(bytes.start.checked_sub(self.offset)? as usize..)?.get_mut(..frame.data.raw_len)
    }
}

impl Chain {
    pub(crate) fn place(&self, frame: FrameRef) -> (&BackupFile, Location) {
        (&self.layers[usize::from(frame.layer)], frame.location())
    }

    pub(super) fn frames_in(&self, file: FileId, layout: &Layout, bytes: Range<u64>) -> Vec<FrameRef> {
        let pages = page_count(bytes.end.min(self.entry(file).len));
        let first = (bytes.start / PAGE_SIZE as u64).min(pages.into()) as u32;
        let mut frames: Vec<_> = (first..pages).filter_map(|page| Some(layout.page(page)?.frame)).collect();
        frames.sort_unstable();
        frames.dedup();
        frames
    }

    pub(super) fn prefetch_frames(&self, frames: &[FrameRef]) {
        for (backup, range, _) in runs(frames, |frame| self.place(*frame)) {
            backup.records.prefetch(range);
        }
    }

    /// A frame that this read uses up does not enter the cache, so a scan does not flush it.
    pub(super) fn read_frames(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let cache = self.frames.get();
        let entry = self.entry(file);
        let len = entry.len.saturating_sub(offset).min(buffer.len() as u64) as usize;
        if len == 0 {
            return Ok(0);
        }
        let layout = self.layout(file)?;
        let mut window = Window { buffer: &mut buffer[..len], offset, file_len: entry.len };
        let mut stored = Vec::with_capacity(len / PAGE_SIZE + 2);
        for page in (offset / PAGE_SIZE as u64) as u32..page_count(offset + len as u64) {
            match layout.page(page) {
                Some(place) => stored.push((place, page)),
                None => window.share_of(page).0.fill(0),
            }
        }
        stored.sort_unstable();

        let damaged = |wanted: Wanted<'_>, flaw: Flaw| {
            let (first, page) = wanted[0];
            self.place(first.frame).0.damaged_at(&entry.path, page, flaw)
        };
        let mut missing = Vec::new();
        for wanted in stored.chunk_by(|a, b| a.0.frame == b.0.frame) {
            if let Some(frame) = cache.and_then(|cache| cache.get(file, wanted[0].0.frame)) {
                window.copy(wanted, &frame.pages, &frame.data).map_err(|flaw| damaged(wanted, flaw))?;
            } else {
                missing.push(wanted);
            }
        }

        let (mut fetched, mut decoded) = BUFFERS.take();
        for (backup, range, frames) in requests(&missing, |wanted| self.place(wanted[0].0.frame)) {
            let bytes = backup.records.read(range, &mut fetched).map_err(|error| match error {
                Error::Damaged { what, .. } => damaged(frames[0], Flaw::Damaged(what)),
                other => other,
            })?;
            for wanted in frames {
                let StoredPage { frame: reference, current_in_frame, .. } = wanted[0].0;
                let mut deliver = || {
                    let frame = backup.frame_in(range, bytes, reference.location(), &entry.path)?;
                    if let Some(place) = window.place_for(wanted, &frame) {
                        return frame.data.unpack_into(place);
                    }
                    let is_used_up = wanted.len() >= current_in_frame.into();
                    let (Some(cache), false) = (cache, is_used_up) else {
                        decoded.resize(frame.data.raw_len, 0);
                        frame.data.unpack_into(&mut decoded)?;
                        return window.copy(wanted, &frame.pages, &decoded);
                    };
                    let data = frame.data.unpack()?;
                    window.copy(wanted, &frame.pages, &data)?;
                    cache.insert(file, reference, DecodedFrame { pages: frame.pages, data });
                    Ok(())
                };
                deliver().map_err(|flaw| damaged(wanted, flaw))?;
            }
        }
        BUFFERS.set((fetched, decoded));
        Ok(len)
    }
}
