//! Turns WAL pages into verified records.
//!
//! A page begins with a 24-byte header (40 bytes on a segment's first page). Records follow, aligned
//! to 8 bytes, and continue after the next page's header when they do not fit.

use serde::{Deserialize, Serialize};

use super::SegmentSize;
use super::record::{HEADER_LEN, WalRecord, retained_len};
use crate::page::Page;
use crate::{Fields, Lsn, Major, PAGE_SIZE, TimelineId};

pub(super) const CONTINUES_RECORD: u16 = 1;
const LONG_HEADER: u16 = 2;
pub(super) const OVERWRITES_ABORTED_RECORD: u16 = 8;
const MAX_RECORD_LEN: usize = 1 << 30;

/// What every segment of one cluster's WAL has in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WalIdentity {
    pub system_id: u64,
    pub major: Major,
    pub segment_size: SegmentSize,
}

impl WalIdentity {
    /// Reads the header of a segment's first page; also returns the position that the segment claims.
    pub fn of_segment(bytes: &[u8]) -> Option<(WalIdentity, Lsn)> {
        let magic = bytes.u16_at(0)?;
        let major = Major::ALL.into_iter().find(|major| major.wal_magic() == magic)?;
        let identity =
            Self { system_id: bytes.u64_at(24)?, major, segment_size: bytes.u32_at(32)?.try_into().ok()? };
        let is_first = bytes.u16_at(2)? & LONG_HEADER != 0 && bytes.u32_at(36)? as usize == PAGE_SIZE;
        is_first.then_some((identity, Lsn(bytes.u64_at(8)?)))
    }

    /// Whether a segment is from a PostgreSQL later than any that we know. The magic number grows by a few with each
    /// version. Unless the second page is unused, it must have the same number: otherwise the first is damaged.
    pub fn is_of_later_version(bytes: &[u8]) -> bool {
        let Some(magic) = bytes.u16_at(0) else { return false };
        (Major::NEWEST.wal_magic() + 1..0xD200).contains(&magic)
            && bytes.u32_at(36) == Some(PAGE_SIZE as u32)
            && bytes.u16_at(PAGE_SIZE).is_some_and(|second| second == magic || second == 0)
    }

    pub(super) fn header_len(&self, page: Lsn) -> usize {
        if self.segment_size.offset(page) == 0 { 40 } else { 24 }
    }
}

/// The timeline on which a page was begun, if it was written at `address`: a recycled segment has older pages.
pub fn page_timeline(page: &[u8], address: Lsn) -> Option<TimelineId> {
    if page.u64_at(8)? == address.0 { page.u32_at(4).map(TimelineId) } else { None }
}

/// The place where valid WAL ends. Whether that is damage depends on what should have followed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} at {at}")]
pub struct Break {
    pub at: Lsn,
    pub reason: &'static str,
}

/// A record of which some bytes have been seen.
#[derive(Default)]
struct PartialRecord {
    lsn: Lsn,
    len: usize,
    seen: usize,
    body_crc: u32,
    retained: Vec<u8>,
}

impl PartialRecord {
    fn take(&mut self, bytes: &[u8]) {
        let (header, body) = bytes.split_at(HEADER_LEN.saturating_sub(self.seen).min(bytes.len()));
        self.retained.extend_from_slice(header);
        self.body_crc = crc32c::crc32c_append(self.body_crc, body);
        let room = retained_len(&self.retained).saturating_sub(self.retained.len());
        self.retained.extend_from_slice(&body[..room.min(body.len())]);
        self.seen += bytes.len();
    }

    fn missing(&self) -> usize {
        self.len - self.seen
    }
}

/// Is given pages in order, and calls back with each record that they complete.
pub struct Decoder {
    identity: WalIdentity,
    /// Where the next record begins, if none is under way; otherwise the page that continues it.
    position: Lsn,
    previous: Option<Lsn>,
    /// The timeline of the last page. A later page never has a lower one.
    timeline: u32,
    partial: PartialRecord,
}

impl Decoder {
    /// `start` is the position of a record, or of a page: the end of an earlier record is then skipped.
    pub fn new(identity: WalIdentity, start: Lsn) -> Self {
        Self { identity, position: start, previous: None, timeline: 1, partial: PartialRecord::default() }
    }

    /// The position of the page to push next. After a segment switch it leaps to the next segment.
    pub fn wanted(&self) -> Lsn {
        Lsn(self.position.0 - self.position.0 % PAGE_SIZE as u64)
    }

    /// The record under way: where it begins, how many of its bytes are still to come, and its first bytes.
    pub(super) fn unfinished(&self) -> Option<(Lsn, usize, &[u8])> {
        let missing = self.partial.missing();
        (missing > 0).then_some((self.partial.lsn, missing, &self.partial.retained))
    }

    pub fn push(&mut self, page: &Page, mut on_record: impl FnMut(&WalRecord<'_>)) -> Result<(), Break> {
        let address = self.wanted();
        let at = |offset: usize| Lsn(address.0 + offset as u64);
        let mut offset = self.enter_page(page)?;
        while offset < PAGE_SIZE {
            if self.partial.missing() == 0 {
                let len = page.u32_at(offset).unwrap_or_default() as usize;
                if !(HEADER_LEN..=MAX_RECORD_LEN).contains(&len) {
                    return Err(Break { at: at(offset), reason: "no WAL record" });
                }
                let mut retained = std::mem::take(&mut self.partial.retained);
                retained.clear();
                self.partial = PartialRecord { lsn: at(offset), len, seen: 0, body_crc: 0, retained };
            }
            let here = self.partial.missing().min(PAGE_SIZE - offset);
            self.partial.take(&page[offset..offset + here]);
            offset = (offset + here).next_multiple_of(8);
            if self.partial.missing() == 0 {
                let mut record = self.complete(at(offset))?;
                let lsn = record.lsn;
                if record.is_segment_switch() {
                    let size = self.identity.segment_size.bytes();
                    record.end = Lsn(record.end.0.next_multiple_of(size));
                    on_record(&record);
                    self.position = record.end;
                    self.previous = Some(lsn);
                    return Ok(());
                }
                on_record(&record);
                self.previous = Some(lsn);
            }
        }
        self.position = at(PAGE_SIZE);
        Ok(())
    }

    /// Checks the page's header, and returns the offset of its first byte that matters.
    fn enter_page(&mut self, page: &Page) -> Result<usize, Break> {
        let address = self.wanted();
        let broken = |reason| Err(Break { at: address, reason });
        let flags = page.u16_at(2).unwrap_or_default();
        let continued = page.u32_at(16).unwrap_or_default() as usize;
        if page.u16_at(0) != Some(self.identity.major.wal_magic())
            || page.u64_at(8) != Some(address.0)
            || flags > 0xF
            || address.0 > u64::MAX - 2 * self.identity.segment_size.bytes()
        {
            return broken("no WAL page");
        }
        let begins_segment = self.identity.segment_size.offset(address) == 0;
        let timeline = page.u32_at(4).unwrap_or_default();
        if timeline < self.timeline || !begins_segment && flags & LONG_HEADER != 0 {
            return broken("a WAL page with a wrong header");
        }
        self.timeline = timeline;
        if begins_segment && WalIdentity::of_segment(page) != Some((self.identity, address)) {
            return broken("WAL of another cluster");
        }
        if flags & OVERWRITES_ABORTED_RECORD != 0 {
            // The server crashed while writing the record under way, and went on here without it.
            self.partial.len = self.partial.seen;
        }
        let header_len = self.identity.header_len(address);
        let start = (self.position.0 - address.0) as usize;
        match (self.partial.missing(), flags & CONTINUES_RECORD != 0) {
            _ if start > header_len => Ok(start),
            (0, false) => Ok(header_len),
            (0, true) if self.previous.is_none() => Ok((header_len + continued).next_multiple_of(8)),
            (missing, true) if missing == continued && missing > 0 => Ok(header_len),
            _ => broken("a WAL page that does not continue the one before"),
        }
    }

    fn complete(&self, end: Lsn) -> Result<WalRecord<'_>, Break> {
        let PartialRecord { lsn, len, body_crc, retained, .. } = &self.partial;
        let broken = |reason| Err(Break { at: *lsn, reason });
        if retained.u32_at(20) != Some(crc32c::crc32c_append(*body_crc, &retained[..20])) {
            return broken("a WAL record with a wrong checksum");
        }
        if self.previous.is_some_and(|previous| retained.u64_at(8) != Some(previous.0)) {
            return broken("a WAL record that does not follow the one before");
        }
        Ok(WalRecord { lsn: *lsn, end, len: *len, identity: self.identity, bytes: retained })
    }
}
