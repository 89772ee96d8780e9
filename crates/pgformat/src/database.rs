//! The cluster's databases, and the settings of `ALTER DATABASE` and `ALTER ROLE`, read from the catalogs' files
//! without a server.
//!
//! Whether a row's transaction committed is judged by its header alone, so the list can be wrong about a database
//! that was being created, changed or dropped. It is good for advice, and for nothing that must be exact.

use crate::{Fields, PAGE_SIZE};

/// Tells which file holds each of the shared catalogs.
pub const SHARED_MAP: &str = "global/pg_filenode.map";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DatabaseRow {
    pub oid: u32,
    pub name: Vec<u8>,
    /// The C library's locales for sorting and for character classes. The server needs both, even where ICU sorts.
    pub locales: [String; 2],
}

/// A shared catalog, by its OID.
#[derive(Clone, Copy)]
pub enum Catalog {
    Databases = 1262,
    Settings = 2964,
}

/// The path of a catalog's file, given the contents of [`SHARED_MAP`].
pub fn file_path(map: &[u8], catalog: Catalog) -> Option<String> {
    const MAGIC: u32 = 0x59_2717;
    if map.u32_at(0)? != MAGIC {
        return None;
    }
    let count = map.u32_at(4)? as usize;
    let mut pairs = map.get(8..)?.chunks_exact(8).take(count);
    let pair = pairs.find(|pair| pair.u32_at(0) == Some(catalog as u32))?;
    Some(format!("global/{}", pair.u32_at(4)?))
}

/// The current rows in the file of `pg_database`. Whatever is not understood is passed over.
pub fn rows(file: &[u8]) -> Vec<DatabaseRow> {
    file.chunks_exact(PAGE_SIZE).flat_map(tuples).filter_map(parse_row).collect()
}

/// Each `name=value` in the file of `pg_db_role_setting`. A list so long that it is compressed is passed over.
pub fn settings(file: &[u8]) -> Vec<Vec<u8>> {
    file.chunks_exact(PAGE_SIZE).flat_map(tuples).filter_map(parse_settings).flatten().collect()
}

fn parse_settings(tuple: &[u8]) -> Option<Vec<Vec<u8>>> {
    // The array follows two OIDs. It begins with its dimensions, an offset, its type, its length and its lower bound.
    const ARRAY: usize = 8;
    const ARRAY_HEADER_LEN: usize = 20;
    let (array, _) = varlena(live_columns(tuple)?.get(ARRAY..)?)?;
    let mut rest = array.get(ARRAY_HEADER_LEN..)?;
    let mut settings = Vec::new();
    while let Some((setting, after)) = varlena(rest) {
        settings.push(setting.to_vec());
        rest = after.get(setting.len().next_multiple_of(4) - setting.len()..).unwrap_or_default();
    }
    Some(settings)
}

fn tuples(page: &[u8]) -> impl Iterator<Item = &[u8]> {
    const HEADER_LEN: usize = 24;
    const IN_USE: u32 = 1;
    let pointers_end = usize::from(page.u16_at(12).unwrap_or_default());
    let pointers = page.get(HEADER_LEN..pointers_end).unwrap_or_default();
    pointers.chunks_exact(4).filter_map(|pointer| {
        let pointer = pointer.u32_at(0)?;
        let start = (pointer & 0x7FFF) as usize;
        let len = (pointer >> 17) as usize;
        if (pointer >> 15) & 3 == IN_USE { page.get(start..start + len) } else { None }
    })
}

/// What follows a row's header; `None` if the row was deleted, or its insertion rolled back.
fn live_columns(tuple: &[u8]) -> Option<&[u8]> {
    const ONLY_LOCKED: u16 = 0x0080;
    const INSERT_COMMITTED: u16 = 0x0100;
    const INSERT_ABORTED: u16 = 0x0200;
    const NOT_DELETED: u16 = 0x0800;
    let flags = tuple.u16_at(20)?;
    // Both flags together mark a frozen row.
    let is_aborted = flags & (INSERT_COMMITTED | INSERT_ABORTED) == INSERT_ABORTED;
    let is_deleted = tuple.u32_at(4)? != 0 && flags & (NOT_DELETED | ONLY_LOCKED) == 0;
    let header_len = usize::from(*tuple.get(22)?);
    if is_aborted || is_deleted { None } else { tuple.get(header_len..) }
}

/// These columns are at the same places in every supported version.
fn parse_row(tuple: &[u8]) -> Option<DatabaseRow> {
    const NAME: std::ops::Range<usize> = 4..68;
    const FIRST_TEXT: usize = 96;
    let columns = live_columns(tuple)?;
    let name = columns.get(NAME)?.split(|byte| *byte == 0).next()?;
    let (collate, rest) = text(columns.get(FIRST_TEXT..)?)?;
    let (ctype, _) = text(rest)?;
    Some(DatabaseRow { oid: columns.u32_at(0)?, name: name.to_vec(), locales: [collate, ctype] })
}

/// An uncompressed value of variable length, and what follows it. Its header has one byte or four.
fn varlena(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (header_len, len) = match *bytes.first()? {
        short if short & 1 == 1 => (1, usize::from(short >> 1)),
        long if long & 3 == 0 => (4, (bytes.u32_at(0)? >> 2) as usize),
        _ => return None,
    };
    let (whole, rest) = bytes.split_at_checked(len)?;
    Some((whole.get(header_len..)?, rest))
}

fn text(bytes: &[u8]) -> Option<(String, &[u8])> {
    let (text, rest) = varlena(bytes)?;
    Some((str::from_utf8(text).ok()?.to_owned(), rest))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn page_with_one_row(deleted_by: u8) -> Vec<u8> {
        let mut tuple = vec![0; 24 + 96];
        tuple[4] = deleted_by;
        tuple[22] = 24;
        tuple[24] = 5;
        tuple[28..32].copy_from_slice(b"shop");
        tuple.extend_from_slice(b"\x05C\x0den_NZ");
        let start = PAGE_SIZE - tuple.len();
        let mut page = [vec![0; start], tuple.clone()].concat();
        page[12] = 28;
        page[24..28].copy_from_slice(&((start | 1 << 15 | tuple.len() << 17) as u32).to_le_bytes());
        page
    }

    #[test]
    fn a_row_counts_until_it_is_deleted() {
        let row = DatabaseRow { oid: 5, name: b"shop".to_vec(), locales: ["C".into(), "en_NZ".into()] };
        assert_eq!(rows(&[page_with_one_row(9), page_with_one_row(0)].concat()), [row]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn a_damaged_page_causes_no_panic_and_no_overlong_name(
            changes in prop::collection::vec((prop_oneof![0..32usize, PAGE_SIZE - 128..PAGE_SIZE], any::<u8>()), 1..8),
        ) {
            let mut page = page_with_one_row(0);
            for (at, byte) in changes {
                page[at] = byte;
            }
            prop_assert!(rows(&page).iter().all(|row| row.name.len() <= 64));
            prop_assert_eq!(file_path(&page, Catalog::Databases), None);
            prop_assert!(settings(&page).iter().all(|setting| setting.len() < PAGE_SIZE));
        }
    }
}
