//! Everything after a part's header is a sequence of records: a 12-byte header, then a payload.
//!
//! A record's CRC covers its place too (the object, the part and the offset), so a record that is intact
//! but misplaced fails like a damaged one.

use serde::{Deserialize, Serialize};

use super::MAX_RECORD_LEN;
use super::header::Header;
use super::wire::{Cursor, Put};
use crate::codec::Encoder;
use crate::error::{Flaw, Parsed};
use crate::{Codec, Error, Result};

pub(crate) const RECORD_HEADER_LEN: usize = 12;
const MAGIC: [u8; 2] = [0xF7, b'T'];
const VERSION: u8 = 1;
/// No codec does better: Zstandard needs 4 bytes for each 128 KiB.
const MAX_RATIO: usize = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Frame = 1,
    Zeros = 2,
    Map = 3,
    Hashes = 4,
    Files = 5,
    Index = 6,
    Summary = 7,
    Trailer = 8,
}

impl Kind {
    fn from_id(id: u8) -> Option<Self> {
        use Kind::*;
        [Frame, Zeros, Map, Hashes, Files, Index, Summary, Trailer].into_iter().find(|kind| *kind as u8 == id)
    }
}

/// Where a whole record lies. Sorts in reading order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Location {
    pub(crate) part: u16,
    pub(crate) offset: u64,
    pub(crate) len: u32,
}

impl Location {
    pub(crate) fn end(self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }

    pub(crate) fn put(self, out: &mut Vec<u8>) {
        out.put_number(self.part);
        out.put_number(self.offset);
        out.put_number(self.len);
    }

    pub(crate) fn parse(cursor: &mut Cursor<'_>) -> Parsed<Self> {
        Ok(Self { part: cursor.number()?, offset: cursor.number()?, len: cursor.number()? })
    }
}

fn checksum(header: &Header, offset: u64, record: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&header.object_id);
    crc.update(&u32::from(header.part).to_le_bytes());
    crc.update(&offset.to_le_bytes());
    crc.update(&record[4..]);
    crc.finalize().to_le_bytes()
}

/// Records that are complete but for their checksums, which wait for their place.
#[derive(Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    lens: Vec<u32>,
}

impl Batch {
    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn push(&mut self, kind: Kind, payload: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let start = self.bytes.len();
        self.bytes.extend([0, 0, 0, 0, MAGIC[0], MAGIC[1], kind as u8, VERSION, 0, 0, 0, 0]);
        payload(&mut self.bytes);
        let len = self.bytes.len() - start;
        check_len(kind, len)?;
        let payload_len = (len - RECORD_HEADER_LEN) as u32;
        self.bytes[start + 8..start + RECORD_HEADER_LEN].copy_from_slice(&payload_len.to_le_bytes());
        self.lens.push(len as u32);
        Ok(())
    }

    /// Adds a record whose payload is one packed block.
    pub(crate) fn push_packed(&mut self, kind: Kind, encoder: &mut Encoder, bytes: &[u8]) -> Result<()> {
        check_len(kind, bytes.len())?;
        self.push(kind, |out| Packed::put(out, encoder, bytes))
    }

    /// Binds the records to the place that begins at `offset`. Returns their bytes and locations.
    pub(crate) fn seal(&mut self, header: &Header, mut offset: u64) -> (&[u8], Vec<Location>) {
        let mut rest = &mut self.bytes[..];
        let mut locations = Vec::with_capacity(self.lens.len());
        for len in &self.lens {
            let record;
            (record, rest) = rest.split_at_mut(*len as usize);
            let crc = checksum(header, offset, record);
            record[..4].copy_from_slice(&crc);
            locations.push(Location { part: header.part, offset, len: *len });
            offset += u64::from(*len);
        }
        (&self.bytes, locations)
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.lens.clear();
    }
}

fn check_len(kind: Kind, len: usize) -> Result<()> {
    if len <= MAX_RECORD_LEN {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "the backup's {kind:?} record would exceed the limit of {MAX_RECORD_LEN} bytes"
    )))
}

/// The kind and whole length that a record's header states, for a reader with no map. Nothing is verified yet.
pub(crate) fn peek(header: &[u8]) -> Option<(Kind, u32)> {
    let (&[_, _, _, _, first, second, kind, _], rest) = header.split_first_chunk()?;
    let len = u32::from_le_bytes(*rest.first_chunk()?).checked_add(RECORD_HEADER_LEN as u32)?;
    if [first, second] != MAGIC || len as usize > MAX_RECORD_LEN {
        return None;
    }
    Some((Kind::from_id(kind)?, len))
}

/// Verifies a record read from `offset`, and returns its payload.
pub(crate) fn unseal<'a>(header: &Header, offset: u64, kind: Kind, record: &'a [u8]) -> Parsed<&'a [u8]> {
    let mut cursor = Cursor(record);
    let crc = cursor.array()?;
    let magic = cursor.array()?;
    let [stored_kind, version] = cursor.array()?;
    let len = cursor.array()?;
    if crc != checksum(header, offset, record) {
        return Err(Flaw::Damaged(format!("the record at offset {offset} fails its checksum")));
    }
    if magic != MAGIC || stored_kind != kind as u8 || u32::from_le_bytes(len) as usize != cursor.0.len() {
        return Err(Flaw::Damaged(format!("offset {offset} does not hold the expected {kind:?} record")));
    }
    if version != VERSION {
        return Err(Flaw::Unsupported(format!("version {version} of {kind:?} records")));
    }
    Ok(cursor.0)
}

/// Bytes with their codec and their length before compression. They run to the end of the payload.
pub(crate) struct Packed<'a> {
    codec: Codec,
    pub(crate) raw_len: usize,
    data: &'a [u8],
}

impl<'a> Packed<'a> {
    pub(crate) fn put(out: &mut Vec<u8>, encoder: &mut Encoder, bytes: &[u8]) {
        let (codec, data) = encoder.encode(bytes);
        Packed { codec, raw_len: bytes.len(), data }.put_as_is(out);
    }

    pub(crate) fn put_as_is(&self, out: &mut Vec<u8>) {
        out.push(self.codec as u8);
        out.put_number(self.raw_len as u64);
        out.extend_from_slice(self.data);
    }

    pub(crate) fn parse(mut cursor: Cursor<'a>) -> Parsed<Self> {
        let codec = Codec::from_id(cursor.byte()?)?;
        let raw_len = cursor.number()?;
        if raw_len > MAX_RECORD_LEN.min(cursor.0.len().saturating_mul(MAX_RATIO)) {
            return Err("it claims an impossible length".into());
        }
        Ok(Self { codec, raw_len, data: cursor.0 })
    }

    /// `output` must be `raw_len` long.
    pub(crate) fn unpack_into(&self, output: &mut [u8]) -> Parsed<()> {
        self.codec.decode(self.data, output)
    }

    pub(crate) fn unpack(&self) -> Parsed<Vec<u8>> {
        let mut bytes = vec![0; self.raw_len];
        self.unpack_into(&mut bytes).map(|()| bytes)
    }
}
