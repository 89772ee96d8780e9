//! One part of a backup file, record by record, from a source that cannot seek.

use std::io::Read;

use crate::Result;
use crate::error::Flaw;
use crate::format::header::{HEADER_LEN, Header};
use crate::format::record::{self, Kind, Location, RECORD_HEADER_LEN};
use crate::format::wire::take;

/// A record that has been verified.
pub(crate) struct Record {
    pub(crate) kind: Kind,
    pub(crate) at: Location,
    pub(crate) bytes: Vec<u8>,
}

impl Record {
    pub(crate) fn payload(&self) -> &[u8] {
        &self.bytes[RECORD_HEADER_LEN..]
    }
}

/// Ends after the trailer or a failure, or at the part's length if that is known.
pub(crate) struct RecordStream<'a, R> {
    input: R,
    name: &'a str,
    pub(crate) header: Header,
    offset: u64,
    end: u64,
}

impl<'a, R: Read> RecordStream<'a, R> {
    pub(crate) fn new(mut input: R, len: Option<u64>, name: &'a str) -> Result<Self> {
        let mut bytes = Vec::new();
        take(&mut input, HEADER_LEN, &mut bytes, name)?;
        let header = bytes.first_chunk().ok_or("it is cut short".into()).and_then(Header::decode);
        let header = header.map_err(|flaw| flaw.of(name))?;
        Ok(Self { input, name, header, offset: HEADER_LEN as u64, end: len.unwrap_or(u64::MAX) })
    }

    fn read(&mut self) -> Result<Record> {
        let (mut bytes, offset) = (Vec::new(), self.offset);
        take(&mut self.input, RECORD_HEADER_LEN, &mut bytes, self.name)?;
        let no_record = || Flaw::Damaged(format!("offset {offset} holds no record")).of(self.name);
        let (kind, len) = record::peek(&bytes).ok_or_else(no_record)?;
        bytes.reserve((len as usize).min(1 << 20));
        take(&mut self.input, len as usize - RECORD_HEADER_LEN, &mut bytes, self.name)?;
        record::unseal(&self.header, offset, kind, &bytes).map_err(|flaw| flaw.of(self.name))?;
        Ok(Record { kind, at: Location { part: self.header.part, offset, len }, bytes })
    }
}

impl<R: Read> Iterator for RecordStream<'_, R> {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        let record = (self.offset < self.end).then(|| self.read())?;
        self.offset = record
            .as_ref()
            .ok()
            .filter(|record| record.kind != Kind::Trailer)
            .map_or(u64::MAX, |record| record.at.end());
        Some(record)
    }
}
