//! Reading a backup front to back, where there is no seeking.

use std::io::Read;
use std::ops::Range;

use crate::error::{Flaw, Parsed};
use crate::format::frame::{Frame, parse_page_range};
use crate::format::header::{HEADER_LEN, Header};
use crate::format::record::{self, Kind, Packed, RECORD_HEADER_LEN};
use crate::format::summary::Summary;
use crate::format::wire::Cursor;
use crate::format::{document, table};
use crate::{BackupInfo, Entry, Error};

const NAME: &str = "the stream";

/// Pages of one file. The path has not been checked yet.
pub enum Piece<'a> {
    Pages { path: &'a [u8], numbers: &'a [u32], data: &'a [u8] },
    Zeros { path: &'a [u8], pages: Range<u32> },
}

/// Appends `len` bytes. Memory grows only as they really come.
pub(crate) fn take(input: &mut dyn Read, len: usize, buffer: &mut Vec<u8>, name: &str) -> crate::Result<()> {
    match input.take(len as u64).read_to_end(buffer) {
        Ok(got) if got == len => Ok(()),
        Ok(_) => Err(Flaw::from("it is cut short").of(name)),
        Err(source) => {
            Err(pgthaw_storage::Error::Failed { action: "read", object: name.into(), source }.into())
        }
    }
}

/// Reads exactly one backup: first its further parts, whose lengths must be known, and then its first. Every
/// record is verified. Returns what comes last: its facts and its file table.
pub fn read_sequentially<E: From<Error>>(
    input: &mut dyn Read,
    further_parts: &[u64],
    mut visit: impl FnMut(Piece<'_>) -> Result<(), E>,
) -> Result<(BackupInfo, Vec<Entry>), E> {
    fn ours<T>(parsed: Parsed<T>) -> crate::Result<T> {
        parsed.map_err(|flaw| flaw.of(NAME))
    }
    let (mut record, mut decoded, mut summary, mut entries, mut object) =
        (Vec::new(), Vec::new(), None, None, None);
    for (part, len) in (1..).zip(further_parts.iter().copied()).chain([(0, u64::MAX)]) {
        record.clear();
        take(input, HEADER_LEN, &mut record, NAME)?;
        let header = ours(record.first_chunk().ok_or("it is cut short".into()).and_then(Header::decode))?;
        if header != (Header { part, ..*object.get_or_insert(header) }) {
            return Err(Flaw::from("a segment is out of place").of(NAME).into());
        }
        let mut offset = HEADER_LEN as u64;
        while offset < len {
            record.clear();
            take(input, RECORD_HEADER_LEN, &mut record, NAME)?;
            let no_record = || Flaw::Damaged(format!("offset {offset} holds no record"));
            let (kind, len) = ours(record::peek(&record).ok_or_else(no_record))?;
            take(input, len as usize - RECORD_HEADER_LEN, &mut record, NAME)?;
            let payload = ours(record::unseal(&header, offset, kind, &record))?;
            offset += record.len() as u64;
            match kind {
                Kind::Frame => {
                    let frame = ours(Frame::parse(payload))?;
                    decoded.resize(frame.data.raw_len, 0);
                    ours(frame.data.unpack_into(&mut decoded))?;
                    visit(Piece::Pages { path: frame.path, numbers: &frame.pages, data: &decoded })?;
                }
                Kind::Zeros => {
                    let mut cursor = Cursor(payload);
                    visit(Piece::Zeros {
                        path: ours(cursor.counted())?,
                        pages: ours(parse_page_range(&mut cursor))?,
                    })?;
                }
                Kind::Files => {
                    entries = Some(ours(
                        Packed::parse(Cursor(payload)).and_then(|packed| table::decode(&packed.unpack()?)),
                    )?)
                }
                Kind::Summary => summary = Some(ours(document::from_json::<Summary>(payload))?),
                Kind::Trailer => break,
                Kind::Map | Kind::Hashes | Kind::Index => {}
            }
        }
    }
    let is_whole = |summary: &Summary| {
        summary.other_parts == further_parts
            && object.is_some_and(|header| header.state == summary.info.state)
    };
    let (summary, entries) =
        ours(summary.filter(is_whole).zip(entries).ok_or("parts of it are missing".into()))?;
    Ok((summary.info, entries))
}
