//! Reading one backup front to back, where there is no seeking.

use std::io::Read;

use pgthaw_pgformat::PAGE_SIZE;

use super::backup_file::unpacked;
use crate::error::Flaw;
use crate::format::frame::{Frame, parse_zeros};
use crate::format::header::{HEADER_LEN, Header};
use crate::format::record::{self, Kind, Location, RECORD_HEADER_LEN};
use crate::format::summary::Summary;
use crate::format::wire::take;
use crate::format::{document, page_offset, table};
use crate::{BackupInfo, Entry, Error, Result};

/// A record of a backup file whose checksum has been verified.
pub struct VerifiedRecord {
    pub(crate) kind: Kind,
    pub(crate) at: Location,
    pub(crate) bytes: Vec<u8>,
}

impl VerifiedRecord {
    pub(crate) fn payload(&self) -> &[u8] {
        &self.bytes[RECORD_HEADER_LEN..]
    }
}

/// The records of a backup: those of its further parts, and then those of its first. It ends after the trailer or
/// a failure, and takes no byte from its input beyond that.
pub struct BackupStream<'a, R> {
    input: R,
    name: &'a str,
    /// Their lengths, since only the first part ends in a trailer.
    further_parts: &'a [u64],
    /// Of the part that is being read.
    pub(crate) header: Header,
    offset: u64,
    has_ended: bool,
}

fn read_header(input: &mut impl Read, name: &str) -> Result<Header> {
    let mut bytes = Vec::new();
    take(input, HEADER_LEN, &mut bytes, name)?;
    let header = bytes.first_chunk().ok_or("it is cut short".into()).and_then(Header::decode);
    header.map_err(|flaw| flaw.of(name))
}

impl<'a, R: Read> BackupStream<'a, R> {
    /// `name` is how messages name the backup.
    pub fn open(mut input: R, further_parts: &'a [u64], name: &'a str) -> Result<Self> {
        let header = read_header(&mut input, name)?;
        let mut stream = Self { input, name, further_parts, header, offset: 0, has_ended: false };
        stream.enter_part(header, 0)?;
        Ok(stream)
    }

    fn enter_part(&mut self, header: Header, parts_read: u16) -> Result<()> {
        let is_further = usize::from(parts_read) < self.further_parts.len();
        let part = if is_further { parts_read.saturating_add(1) } else { 0 };
        if header != (Header { part, ..self.header }) {
            return Err(Flaw::from("a segment is out of place").of(self.name));
        }
        self.header = header;
        self.offset = HEADER_LEN as u64;
        Ok(())
    }

    fn read_record(&mut self) -> Result<VerifiedRecord> {
        while self.header.part != 0 && self.offset >= self.further_parts[usize::from(self.header.part) - 1] {
            let header = read_header(&mut self.input, self.name)?;
            self.enter_part(header, self.header.part)?;
        }
        let offset = self.offset;
        let mut bytes = Vec::new();
        take(&mut self.input, RECORD_HEADER_LEN, &mut bytes, self.name)?;
        let no_record = || Flaw::Damaged(format!("offset {offset} holds no record")).of(self.name);
        let (kind, len) = record::peek(&bytes).ok_or_else(no_record)?;
        bytes.reserve((len as usize).min(1 << 20));
        take(&mut self.input, len as usize - RECORD_HEADER_LEN, &mut bytes, self.name)?;
        record::unseal(&self.header, offset, kind, &bytes).map_err(|flaw| flaw.of(self.name))?;
        self.offset += u64::from(len);
        Ok(VerifiedRecord { kind, at: Location { part: self.header.part, offset, len }, bytes })
    }

    /// Shows `visit` each run of pages that the backup stores: its file's path, which has not been checked, its offset
    /// and its bytes. Returns what comes last: the backup's facts and its file table.
    pub fn visit_pages<E: From<Error>>(
        mut self,
        mut visit: impl FnMut(&[u8], u64, &[u8]) -> Result<(), E>,
    ) -> Result<(BackupInfo, Vec<Entry>), E> {
        let name = self.name;
        let damaged = |flaw: Flaw| flaw.of(name);
        let mut decoded = Vec::new();
        let mut summary = None;
        let mut entries = None;
        for record in &mut self {
            let record = record?;
            let payload = record.payload();
            match record.kind {
                Kind::Frame => {
                    let frame = Frame::parse(payload).map_err(damaged)?;
                    decoded.resize(frame.data.raw_len, 0);
                    frame.data.unpack_into(&mut decoded).map_err(damaged)?;
                    let mut rest = &decoded[..];
                    for run in frame.pages.chunk_by(|a, b| a + 1 == *b) {
                        let bytes =
                            rest.split_off(..rest.len().min(run.len() * PAGE_SIZE)).unwrap_or_default();
                        visit(frame.path, page_offset(run[0]), bytes)?;
                    }
                }
                Kind::Zeros => {
                    let (path, pages) = parse_zeros(payload).map_err(damaged)?;
                    for page in pages {
                        visit(path, page_offset(page), &[0; PAGE_SIZE])?;
                    }
                }
                Kind::Files => entries = Some(unpacked(table::decode)(payload).map_err(damaged)?),
                Kind::Summary => summary = Some(document::from_json::<Summary>(payload).map_err(damaged)?),
                Kind::Trailer | Kind::Map | Kind::Hashes | Kind::Index => {}
            }
        }
        match (summary, entries) {
            (Some(summary), Some(entries))
                if summary.other_parts == self.further_parts && summary.info.state == self.header.state =>
            {
                Ok((summary.info, entries))
            }
            _ => Err(damaged("parts of it are missing".into()).into()),
        }
    }
}

impl<R: Read> Iterator for BackupStream<'_, R> {
    type Item = Result<VerifiedRecord>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_ended {
            return None;
        }
        let record = self.read_record();
        self.has_ended = match &record {
            Ok(record) => record.kind == Kind::Trailer && record.at.part == 0,
            Err(_) => true,
        };
        Some(record)
    }
}
