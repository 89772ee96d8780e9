//! One backup file, opened for random access. Every record is verified each time it is read.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering};

use pgthaw_storage::{self as storage, Object, Store};

use crate::error::{Flaw, Parsed};
use crate::format::digest::PageHash;
use crate::format::header::{HEADER_LEN, Header};
use crate::format::map::{self, FileMap, IndexEntry};
use crate::format::record::{self, Kind, Location, Packed, RECORD_HEADER_LEN};
use crate::format::summary::{self, Summary, TRAILER_LEN, part_key};
use crate::format::wire::Cursor;
use crate::format::{MAX_PARTS, MAX_RECORD_LEN, document, table};
use crate::{BackupInfo, Entry, Error, Result};

/// Hash records at least this long are mapped instead of copied, where the store allows.
const MAP_THRESHOLD: u32 = 256 << 10;

/// The parts of a backup file, before and after it is known what they hold.
pub(crate) struct Records {
    /// How messages name the backup.
    pub(crate) name: String,
    pub(crate) header: Header,
    parts: Vec<Box<dyn Object>>,
    bytes_read: AtomicU64,
}

/// A file that is gone or cut short is damage; any other failure may pass.
fn storage_error(name: &str, error: storage::Error) -> Error {
    match error {
        storage::Error::NotFound(_) | storage::Error::TooShort(_) | storage::Error::Damaged { .. } => {
            Flaw::Damaged(error.to_string()).of(name)
        }
        other => other.into(),
    }
}

fn open_part(store: &dyn Store, key: &str, name: &str) -> Result<(Header, Box<dyn Object>)> {
    let object = store.open(key).map_err(|error| storage_error(name, error))?;
    let mut bytes = [0; HEADER_LEN];
    object.read_at(0, &mut bytes).map_err(|error| storage_error(name, error))?;
    Ok((Header::decode(&bytes).map_err(|flaw| flaw.of(name))?, object))
}

impl Records {
    fn part(&self, range: Location) -> Result<&dyn Object> {
        let part = self
            .part_of(range)
            .filter(|part| range.end() <= part.size() && range.len as usize <= MAX_RECORD_LEN);
        part.ok_or_else(|| Flaw::from("it points outside itself").of(&self.name))
    }

    /// Reads one record, or several that are neighbours, into the front of `buffer`.
    pub(crate) fn read<'a>(&self, range: Location, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        let part = self.part(range)?;
        let len = range.len as usize;
        if buffer.len() < len {
            buffer.resize(len, 0);
        }
        part.read_at(range.offset, &mut buffer[..len]).map_err(|error| storage_error(&self.name, error))?;
        self.bytes_read.fetch_add(len as u64, Ordering::Relaxed);
        Ok(&buffer[..len])
    }

    pub(crate) fn unseal<'a>(&self, at: Location, kind: Kind, record: &'a [u8]) -> Parsed<&'a [u8]> {
        let payload = record::unseal(&Header { part: at.part, ..self.header }, at.offset, kind, record);
        if payload.is_err()
            && let Some(part) = self.part_of(at)
        {
            part.distrust(at.offset..at.end());
        }
        payload
    }

    fn part_of(&self, range: Location) -> Option<&dyn Object> {
        self.parts.get(usize::from(range.part)).map(|part| &**part)
    }

    pub(crate) fn is_remote(&self) -> bool {
        self.parts[0].is_remote()
    }

    pub(crate) fn is_at_hand(&self, range: Location) -> bool {
        self.part_of(range).is_some_and(|part| part.is_at_hand(range.offset..range.end()))
    }

    pub(crate) fn prefetch(&self, range: Location) {
        if let Some(part) = self.part_of(range) {
            part.prefetch(range.offset..range.end());
        }
    }

    pub(crate) fn parse<T>(
        &self,
        at: Location,
        kind: Kind,
        what: impl Display,
        parse: impl FnOnce(&[u8]) -> Parsed<T>,
    ) -> Result<T> {
        let mut buffer = Vec::new();
        let record = self.read(at, &mut buffer)?;
        self.unseal(at, kind, record).and_then(parse).map_err(|flaw| flaw.within(what).of(&self.name))
    }
}

pub(super) fn unpacked<T>(decode: impl FnOnce(&[u8]) -> Parsed<T>) -> impl FnOnce(&[u8]) -> Parsed<T> {
    |payload| decode(&Packed::parse(Cursor(payload))?.unpack()?)
}

pub struct BackupFile {
    pub(crate) records: Records,
    summary: Summary,
    summary_len: u32,
    pub(crate) index: Vec<IndexEntry>,
}

impl BackupFile {
    /// Reads the headers, the summary and the index: a cost that grows with files, not with pages.
    pub fn open(store: &dyn Store, key: &str, name: String) -> Result<Self> {
        let file = Self::open_unindexed(store, key, name)?;
        let index =
            file.records.parse(file.summary.index, Kind::Index, "its index", unpacked(map::decode_index))?;
        Ok(Self { index, ..file })
    }

    pub(crate) fn open_unindexed(store: &dyn Store, key: &str, name: String) -> Result<Self> {
        let (header, first) = open_part(store, key, &name)?;
        if header.part != 0 {
            return Err(Flaw::from("it is not the first segment of its backup").of(name));
        }
        let offset = first.size().saturating_sub(TRAILER_LEN as u64);
        let trailer = Location { part: 0, offset, len: TRAILER_LEN as u32 };
        let mut records = Records { name, header, parts: vec![first], bytes_read: AtomicU64::new(0) };
        let at = records.parse(trailer, Kind::Trailer, "its end", summary::parse_trailer)?;
        let summary: Summary = records.parse(at, Kind::Summary, "its summary", document::from_json)?;
        if (summary.info.state, summary.info.parent_state) != (header.state, header.parent_state)
            || summary.other_parts.len() >= MAX_PARTS
        {
            return Err(Flaw::from("its summary contradicts its header").of(records.name));
        }
        for (part, len) in (1..).zip(&summary.other_parts) {
            let key = part_key(key, part);
            let (found, object) = open_part(store, &key, &records.name)?;
            if found != (Header { part, ..header }) || object.size() != *len {
                let what = format!("{} is not its segment", store.describe(&key));
                return Err(Flaw::Damaged(what).of(records.name));
            }
            records.parts.push(object);
        }
        Ok(Self { records, summary, summary_len: at.len, index: Vec::new() })
    }

    pub fn info(&self) -> &BackupInfo {
        &self.summary.info
    }

    /// The lengths of its parts after the first.
    pub fn further_parts(&self) -> &[u64] {
        &self.summary.other_parts
    }

    /// Hands over its stored bytes as a sequential reader wants them: the further parts, and then the first.
    pub fn copy_raw<E: From<Error>>(&self, mut sink: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        const PIECE: u64 = 1 << 20;
        let mut buffer = Vec::new();
        for part in (1..self.records.parts.len() as u16).chain([0]) {
            let size = self.records.parts[usize::from(part)].size();
            for offset in (0..size).step_by(PIECE as usize) {
                if offset % (4 * PIECE) == 0 {
                    self.records.prefetch(Location { part, offset, len: 16 * PIECE as u32 });
                }
                let piece = Location { part, offset, len: PIECE.min(size - offset) as u32 };
                sink(self.records.read(piece, &mut buffer)?)?;
            }
        }
        Ok(())
    }

    /// The length of all its parts.
    pub fn stored_bytes(&self) -> u64 {
        self.records.parts.iter().map(|part| part.size()).sum()
    }

    /// The bytes that are not frames, zero runs, maps or hashes.
    pub(crate) fn overhead_bytes(&self) -> u64 {
        let tables = [self.summary.files.len, self.summary.index.len, self.summary_len];
        (self.records.parts.len() * HEADER_LEN + TRAILER_LEN) as u64
            + tables.map(u64::from).iter().sum::<u64>()
    }

    pub(crate) fn bytes_read(&self) -> u64 {
        self.records.bytes_read.load(Ordering::Relaxed)
    }

    pub(crate) fn damaged(&self, flaw: Flaw) -> Error {
        flaw.of(&self.records.name)
    }

    pub(crate) fn damaged_at(&self, path: &[u8], page: u32, flaw: Flaw) -> Error {
        self.damaged(flaw.within(format_args!("page {page} of {}", path.escape_ascii())))
    }

    pub(crate) fn entries(&self) -> Result<Vec<Entry>> {
        self.records.parse(self.summary.files, Kind::Files, "its file table", unpacked(table::decode))
    }

    pub(crate) fn map(&self, file: &IndexEntry) -> Result<FileMap> {
        let what = format_args!("the map of {}", file.path.escape_ascii());
        self.records.parse(file.map, Kind::Map, what, unpacked(FileMap::decode))
    }

    /// Lends the hashes of the pages in `map`'s frames, in the same order.
    pub(crate) fn with_hashes<T>(
        &self,
        file: &IndexEntry,
        map: &FileMap,
        borrow: impl FnOnce(&[[u8; size_of::<PageHash>()]]) -> T,
    ) -> Result<T> {
        let at = file.hashes;
        let damaged = |flaw: Flaw| {
            self.damaged(flaw.within(format_args!("the hashes of {}", file.path.escape_ascii())))
        };
        if at.len as usize != RECORD_HEADER_LEN + map.stored_pages() * size_of::<PageHash>() {
            return Err(damaged("they do not match the map".into()));
        }
        let part = self.records.part(at)?;
        let mapped = if at.len >= MAP_THRESHOLD { part.map_index(at.offset, at.len as usize) } else { None };
        let mut buffer = Vec::new();
        let record = match &mapped {
            Some(mapped) => &mapped[..],
            None => self.records.read(at, &mut buffer)?,
        };
        Ok(borrow(self.records.unseal(at, Kind::Hashes, record).map_err(damaged)?.as_chunks().0))
    }
}
