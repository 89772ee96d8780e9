//! The end of a backup file's first part: the summary, and the fixed-size trailer that points to it.

use serde::{Deserialize, Serialize};

use super::record::{Location, RECORD_HEADER_LEN};
use super::wire::Cursor;
use crate::BackupInfo;
use crate::error::Parsed;

pub(crate) const TRAILER_LEN: usize = RECORD_HEADER_LEN + 12;

#[derive(Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) info: BackupInfo,
    /// The lengths of parts 1, 2 and so on.
    pub(crate) other_parts: Vec<u64>,
    pub(crate) files: Location,
    pub(crate) index: Location,
}

pub(crate) fn put_trailer(out: &mut Vec<u8>, summary: Location) {
    out.extend(summary.offset.to_le_bytes());
    out.extend(summary.len.to_le_bytes());
}

pub(crate) fn parse_trailer(payload: &[u8]) -> Parsed<Location> {
    let mut cursor = Cursor(payload);
    let offset = u64::from_le_bytes(cursor.array()?);
    let len = u32::from_le_bytes(cursor.array()?);
    Ok(Location { part: 0, offset, len })
}

/// The key of one part, given the key of the first.
pub(crate) fn part_key(key: &str, part: u16) -> String {
    if part == 0 { key.to_owned() } else { format!("{key}~{part}") }
}
