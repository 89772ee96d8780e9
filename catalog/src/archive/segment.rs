//! Reading one segment page by page.

use std::io::{ErrorKind, Read};
use std::sync::Arc;

use pgthaw_pgformat::page::{Page, is_zero};
use pgthaw_pgformat::wal::{Break, Decoder, SegmentName, WalIdentity, WalRecord, page_timeline};
use pgthaw_pgformat::{Lsn, Major, PAGE_SIZE};
use pgthaw_storage::Object;

use super::Archive;
use super::stream::unwrap_error;
use crate::{Error, Result};

const BLOCK_LEN: usize = 256 << 10;

type Source<'a> = Box<dyn Read + Send + 'a>;

pub struct SegmentReader<'a> {
    source: Source<'a>,
    /// How messages name the file.
    label: String,
    pub name: SegmentName,
    pub identity: WalIdentity,
    /// A partial segment may end anywhere, even in the middle of its compressed stream. It reads as if
    /// padded with zeros.
    pub partial: bool,
    start: Lsn,
    block: Vec<u8>,
    /// The offset of the next page to hand out.
    offset: u64,
    /// The archive and the object that it is read from, if it is archived.
    stored: Option<(Archive, Arc<dyn Object>)>,
}

pub(super) fn damaged(object: &str, what: impl ToString) -> Error {
    Error::Damaged { object: object.into(), what: what.to_string() }
}

/// Fills as much of `buffer` as `source` has, and the rest with zeros.
fn fill(source: &mut Source<'_>, buffer: &mut [u8], partial: bool, label: &str) -> Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match source.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(len) => filled += len,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if partial && error.kind() == ErrorKind::UnexpectedEof => {
                *source = Box::new(std::io::empty())
            }
            Err(error) => return Err(unwrap_error(error, |error| damaged(label, error))),
        }
    }
    buffer[filled..].fill(0);
    Ok(filled)
}

impl<'a> SegmentReader<'a> {
    /// `None` for a partial segment of which nothing has been written yet.
    pub fn new(
        mut source: Source<'a>,
        name: SegmentName,
        partial: bool,
        label: String,
    ) -> Result<Option<Self>> {
        let mut block = vec![0; BLOCK_LEN];
        let len = fill(&mut source, &mut block, partial, &label)?;
        let Some((identity, start)) = WalIdentity::of_segment(&block) else {
            let newest = Major::NEWEST;
            return if partial && is_zero(&block) {
                Ok(None)
            } else if WalIdentity::is_of_later_version(&block) {
                Err(Error::Unsupported { object: label, needs: format!("a PostgreSQL later than {newest}") })
            } else {
                let what = format!("it does not begin like a WAL segment of PostgreSQL 15 to {newest}");
                Err(damaged(&label, what))
            };
        };
        if name.start(identity.segment_size) != Some(start) {
            let what = format!("it holds the WAL from {start}, which does not match its name");
            return Err(damaged(&label, what));
        }
        if len < BLOCK_LEN && !partial {
            return Err(damaged(&label, "it is cut short"));
        }
        Ok(Some(Self { source, label, name, identity, partial, start, block, offset: 0, stored: None }))
    }

    pub(super) fn stored_in(self, archive: Archive, object: Arc<dyn Object>) -> Self {
        Self { stored: Some((archive, object)), ..self }
    }

    /// Keeps a cached copy of the file from being read again.
    fn distrust(&self) {
        if let Some((_, object)) = &self.stored {
            object.distrust(0..u64::MAX);
        }
    }

    pub fn damaged(&self, what: impl ToString) -> Error {
        self.distrust();
        damaged(&self.label, what)
    }

    pub fn check_cluster(&self, system_id: u64) -> Result<()> {
        match self.identity.system_id {
            found if found == system_id => Ok(()),
            found => Err(self.damaged(format!("it belongs to the cluster {found}, not to {system_id}"))),
        }
    }

    /// The next page and its position. At the end, the file's length and its codec's checksum are verified.
    pub fn next_page(&mut self) -> Result<Option<(Lsn, &Page)>> {
        let in_block = self.offset as usize % BLOCK_LEN;
        if in_block == 0 && self.offset > 0 {
            let at_end = self.offset == self.identity.segment_size.bytes();
            let filled = fill(&mut self.source, &mut self.block, self.partial, &self.label);
            match filled.inspect_err(|_| self.distrust())? {
                0 if at_end => return Ok(None),
                _ if at_end => return Err(self.damaged("it is longer than a segment")),
                ..BLOCK_LEN if !self.partial => return Err(self.damaged("it is cut short")),
                _ => {}
            }
        }
        let address = Lsn(self.start.0.wrapping_add(self.offset));
        self.offset += PAGE_SIZE as u64;
        if page_timeline(&self.block[in_block..], address) > Some(self.name.timeline) {
            return Err(self.damaged(format!("its page at {address} is of a later timeline")));
        }
        Ok(self.block[in_block..].first_chunk().map(|page| (address, page)))
    }

    /// A whole segment has no break in its records, unless its timeline was left before that: a standby that
    /// follows a failover archives the half-filled segment under its full name.
    fn may_break(&self, broken: &Break) -> Result<bool> {
        if self.partial {
            return Ok(true);
        }
        let Some((archive, _)) = &self.stored else { return Ok(false) };
        let mut forks = archive.forks()?.into_iter();
        let before_break = self.start..=broken.at;
        Ok(forks.any(|(timeline, fork)| timeline == self.name.timeline && before_break.contains(&fork)))
    }

    /// Judges a break in the records at the page last read. It is damage unless the segment may have one, and no
    /// written page follows it.
    pub fn judge(&mut self, broken: &Break) -> Result<()> {
        let mut is_damage = !self.may_break(broken)?;
        while !is_damage && let Some((address, page)) = self.next_page()? {
            is_damage = page_timeline(page, address).is_some();
        }
        if is_damage { Err(self.damaged(format!("found {broken}"))) } else { Ok(()) }
    }

    /// Verifies the whole segment, and shows `visit` each record that lies wholly inside it.
    pub fn read_records(self, visit: impl FnMut(&WalRecord<'_>)) -> Result<()> {
        self.copy(true, visit, |_| Ok(()))
    }

    /// Hands the whole segment to `sink` in pieces, and fails at the end unless it has the `checksum` of its
    /// [`IndexEntry`](super::IndexEntry).
    pub fn copy_matching<E: From<Error>>(
        mut self,
        checksum: u32,
        mut sink: impl FnMut(&[u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let mut found = crc32fast::Hasher::new();
        while self.next_page()?.is_some() {
            if (self.offset as usize).is_multiple_of(BLOCK_LEN) {
                found.update(&self.block);
                sink(&self.block)?;
            }
        }
        if found.finalize() != checksum {
            return Err(self.damaged("it has changed since it was indexed").into());
        }
        Ok(())
    }

    /// Hands the whole segment to `sink` in pieces. With `verify`, the checksum of every record that lies
    /// wholly inside it is checked, and the record shown.
    pub fn copy<E: From<Error>>(
        mut self,
        verify: bool,
        mut on_record: impl FnMut(&WalRecord<'_>),
        mut sink: impl FnMut(&[u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let mut decoder = Decoder::new(self.identity, self.start);
        let mut broken = None;
        // The record that ends a segment early may itself spill into the next, which then has nothing else.
        let spilled_len =
            u32::from_le_bytes([self.block[16], self.block[17], self.block[18], self.block[19]]);
        let mut may_break = (1..=16).contains(&spilled_len) && is_zero(&self.block[56..]);
        while let Some((address, page)) = self.next_page()? {
            match &broken {
                None if verify && address == decoder.wanted() => {
                    broken = decoder.push(page, &mut on_record).err()
                }
                Some(found) if page_timeline(page, address).is_some() => {
                    return Err(self.damaged(format!("found {found}")).into());
                }
                _ => {}
            }
            if !may_break && let Some(found) = &broken {
                may_break = self.may_break(found)?;
                if !may_break {
                    return Err(self.damaged(format!("found {found}")).into());
                }
            }
            if (self.offset as usize).is_multiple_of(BLOCK_LEN) {
                sink(&self.block)?;
            }
        }
        Ok(())
    }
}
