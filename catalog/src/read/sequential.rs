//! Reading a backup front to back, where there is no seeking.

use std::io::Read;
use std::ops::Range;

use super::backup_file::unpacked;
use super::records::RecordStream;
use crate::error::{Flaw, Parsed};
use crate::format::frame::{Frame, parse_zeros};
use crate::format::header::Header;
use crate::format::record::Kind;
use crate::format::summary::Summary;
use crate::format::{document, table};
use crate::{BackupInfo, Entry, Error};

const NAME: &str = "the stream";

/// Pages of one file. The path has not been checked yet.
pub enum Piece<'a> {
    Pages { path: &'a [u8], numbers: &'a [u32], data: &'a [u8] },
    Zeros { path: &'a [u8], pages: Range<u32> },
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
    let (mut decoded, mut summary, mut entries, mut object) = (Vec::new(), None, None, None);
    for (part, len) in (1..).zip(further_parts.iter().copied().map(Some)).chain([(0, None)]) {
        let records = RecordStream::new(&mut *input, len, NAME)?;
        if records.header != (Header { part, ..*object.get_or_insert(records.header) }) {
            return Err(Flaw::from("a segment is out of place").of(NAME).into());
        }
        for record in records {
            let record = record?;
            let payload = record.payload();
            match record.kind {
                Kind::Frame => {
                    let frame = ours(Frame::parse(payload))?;
                    decoded.resize(frame.data.raw_len, 0);
                    ours(frame.data.unpack_into(&mut decoded))?;
                    visit(Piece::Pages { path: frame.path, numbers: &frame.pages, data: &decoded })?;
                }
                Kind::Zeros => {
                    let (path, pages) = ours(parse_zeros(payload))?;
                    visit(Piece::Zeros { path, pages })?;
                }
                Kind::Files => entries = Some(ours(unpacked(table::decode)(payload))?),
                Kind::Summary => summary = Some(ours(document::from_json::<Summary>(payload))?),
                Kind::Trailer | Kind::Map | Kind::Hashes | Kind::Index => {}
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
