//! Free space in the spill file. Freed neighbours merge and the best fit is reused, so the file stays
//! near the size of what it holds however often pages are rewritten.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// Every extent begins at a multiple of this.
pub(super) const GRAIN: u64 = 32;

#[derive(Default)]
pub(super) struct Extents {
    /// Nothing at or beyond this offset is in use.
    pub(super) end: u64,
    len_by_start: BTreeMap<u64, u64>,
    by_len: BTreeSet<(u64, u64)>,
}

impl Extents {
    fn insert(&mut self, start: u64, len: u64) {
        self.len_by_start.insert(start, len);
        self.by_len.insert((len, start));
    }

    fn take(&mut self, start: u64, len: u64) {
        self.len_by_start.remove(&start);
        self.by_len.remove(&(len, start));
    }

    /// Takes an extent that lies at or beyond the end, and returns the free range before it.
    pub(super) fn reserve(&mut self, start: u64, len: u64) -> Option<Range<u64>> {
        let gap = start.checked_sub(self.end)?;
        if gap > 0 {
            self.insert(self.end, gap);
        }
        self.end = start + len.next_multiple_of(GRAIN);
        Some(start - gap..start)
    }

    pub(super) fn allocate(&mut self, len: u64) -> u64 {
        let len = len.next_multiple_of(GRAIN);
        let Some((free, start)) = self.by_len.range((len, 0)..).next().copied() else {
            self.end += len;
            return self.end - len;
        };
        self.take(start, free);
        if free > len {
            self.insert(start + len, free - len);
        }
        start
    }

    /// Returns the whole free range that the extent has become part of.
    pub(super) fn free(&mut self, start: u64, len: u64) -> Range<u64> {
        let mut free = start..start + len.next_multiple_of(GRAIN);
        let before = self.len_by_start.range(..start).next_back().map(|(start, len)| (*start, *len));
        if let Some((start, len)) = before.filter(|(start, len)| start + len == free.start) {
            self.take(start, len);
            free.start = start;
        }
        if let Some(len) = self.len_by_start.get(&free.end).copied() {
            self.take(free.end, len);
            free.end += len;
        }
        if free.end == self.end {
            self.end = free.start;
        } else {
            self.insert(free.start, free.end - free.start);
        }
        free
    }
}
