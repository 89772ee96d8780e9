//! Where one backup keeps the pages of one file, and the index of all such maps.
//!
//! A page that a map does not mention is the parent's, but only below `inheritable`. That bound is what
//! keeps a page that was once cut off from ever coming back out of an older backup.

use std::ops::Range;

use super::frame::{PageList, parse_page_range, put_page_range};
use super::record::Location;
use super::wire::{Cursor, Put};
use crate::error::Parsed;

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct FileMap {
    pub(crate) inheritable: u32,
    /// The file's `Hashes` record lists its hashes in this order.
    pub(crate) frames: Vec<(PageList, Location)>,
    pub(crate) zeros: Vec<(Range<u32>, Location)>,
}

impl FileMap {
    pub(crate) fn stored_pages(&self) -> usize {
        self.frames.iter().map(|(pages, _)| pages.len()).sum()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_number(self.inheritable);
        out.put_number(self.frames.len() as u64);
        for (pages, location) in &self.frames {
            pages.put(&mut out);
            location.put(&mut out);
        }
        out.put_number(self.zeros.len() as u64);
        for (pages, location) in &self.zeros {
            put_page_range(&mut out, pages);
            location.put(&mut out);
        }
        out
    }

    pub(crate) fn decode(bytes: &[u8]) -> Parsed<Self> {
        let mut cursor = Cursor(bytes);
        let map = Self {
            inheritable: cursor.number()?,
            frames: cursor.list(|cursor| Ok((PageList::parse(cursor)?, Location::parse(cursor)?)))?,
            zeros: cursor.list(|cursor| Ok((parse_page_range(cursor)?, Location::parse(cursor)?)))?,
        };
        let frames_ascend = map.frames.is_sorted_by(|(a, _), (b, _)| a.first() < b.first());
        if !frames_ascend || !map.zeros.is_sorted_by(|(a, _), (b, _)| a.end <= b.start) {
            return Err("it is out of order".into());
        }
        cursor.end().map(|()| map)
    }
}

/// One file of which a backup stores something.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct IndexEntry {
    pub(crate) path: Box<[u8]>,
    pub(crate) map: Location,
    pub(crate) hashes: Location,
}

pub(crate) fn encode_index(entries: &[IndexEntry]) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_number(entries.len() as u64);
    for entry in entries {
        out.put_counted(&entry.path);
        entry.map.put(&mut out);
        entry.hashes.put(&mut out);
    }
    out
}

pub(crate) fn decode_index(bytes: &[u8]) -> Parsed<Vec<IndexEntry>> {
    let mut cursor = Cursor(bytes);
    let entries = cursor.list(|cursor| {
        Ok(IndexEntry {
            path: cursor.counted()?.into(),
            map: Location::parse(cursor)?,
            hashes: Location::parse(cursor)?,
        })
    })?;
    if !entries.is_sorted_by(|a, b| a.path < b.path) {
        return Err("it is out of order".into());
    }
    cursor.end().map(|()| entries)
}
