//! The records that carry a file's pages: frames, and runs of zero pages.
//!
//! Both name their file and pages, so a backup can be read front to back without its maps.

use std::ops::{Deref, Range};

use pgthaw_pgformat::PAGE_SIZE;

use super::record::Packed;
use super::wire::{Cursor, Put};
use super::{MAX_FILE_PAGES, PAGES_PER_FRAME};
use crate::codec::Encoder;
use crate::error::Parsed;

/// The numbers of one frame's pages, ascending.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PageList {
    len: u8,
    numbers: [u32; PAGES_PER_FRAME],
}

impl Deref for PageList {
    type Target = [u32];

    fn deref(&self) -> &[u32] {
        &self.numbers[..self.len.into()]
    }
}

impl PageList {
    pub(crate) fn is_full(&self) -> bool {
        self.len() == PAGES_PER_FRAME
    }

    pub(crate) fn push(&mut self, page: u32) {
        self.numbers[usize::from(self.len)] = page;
        self.len += 1;
    }

    pub(crate) fn put(&self, out: &mut Vec<u8>) {
        out.push(self.len);
        let mut next = 0;
        for page in self.iter() {
            out.put_number(page - next);
            next = page + 1;
        }
    }

    pub(crate) fn parse(cursor: &mut Cursor<'_>) -> Parsed<Self> {
        let len = usize::from(cursor.byte()?);
        if !(1..=PAGES_PER_FRAME).contains(&len) {
            return Err("a frame has an impossible number of pages".into());
        }
        let mut list = Self::default();
        let mut next = 0u32;
        for _ in 0..len {
            let page = next.checked_add(cursor.number()?).filter(|page| *page < MAX_FILE_PAGES);
            let page = page.ok_or("a page number is too large")?;
            list.push(page);
            next = page + 1;
        }
        Ok(list)
    }
}

/// The pages' bytes follow each other in `data`. Only a file's last page can be short.
pub(crate) struct Frame<'a> {
    pub(crate) path: &'a [u8],
    pub(crate) pages: PageList,
    pub(crate) data: Packed<'a>,
}

impl<'a> Frame<'a> {
    pub(crate) fn put(out: &mut Vec<u8>, encoder: &mut Encoder, path: &[u8], pages: &PageList, data: &[u8]) {
        out.put_counted(path);
        pages.put(out);
        Packed::put(out, encoder, data);
    }

    pub(crate) fn put_as_is(&self, out: &mut Vec<u8>) {
        out.put_counted(self.path);
        self.pages.put(out);
        self.data.put_as_is(out);
    }

    pub(crate) fn parse(payload: &'a [u8]) -> Parsed<Self> {
        let mut cursor = Cursor(payload);
        let path = cursor.counted()?;
        let pages = PageList::parse(&mut cursor)?;
        let data = Packed::parse(cursor)?;
        if data.raw_len.div_ceil(PAGE_SIZE) != pages.len() {
            return Err("a frame's length does not match its pages".into());
        }
        Ok(Self { path, pages, data })
    }
}

pub(crate) fn put_page_range(out: &mut Vec<u8>, pages: &Range<u32>) {
    out.put_number(pages.start);
    out.put_number(pages.end - pages.start);
}

pub(crate) fn parse_page_range(cursor: &mut Cursor<'_>) -> Parsed<Range<u32>> {
    let start: u32 = cursor.number()?;
    let end = start.checked_add(cursor.number()?).filter(|end| *end <= MAX_FILE_PAGES);
    Ok(start..end.ok_or("a page number is too large")?)
}

/// The payload of a `Zeros` record.
pub(crate) fn put_zeros(out: &mut Vec<u8>, path: &[u8], pages: &Range<u32>) {
    out.put_counted(path);
    put_page_range(out, pages);
}

pub(crate) fn parse_zeros(payload: &[u8]) -> Parsed<(&[u8], Range<u32>)> {
    let mut cursor = Cursor(payload);
    Ok((cursor.counted()?, parse_page_range(&mut cursor)?))
}
