//! Relation pages: the header's invariants and the data checksum.

use crate::{Fields, Lsn, PAGE_SIZE};

pub type Page = [u8; PAGE_SIZE];

/// A page's number within its relation fork, counted across all of the fork's segment files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockNumber(pub u32);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("its header is invalid")]
    Header,
    #[error("its header says that it is new, but it is not all zeros")]
    NewButNotZero,
    #[error("its checksum is {stored} but should be {computed}")]
    Checksum { stored: u16, computed: u16 },
}

pub fn is_zero(bytes: &[u8]) -> bool {
    // Folding a block at a time vectorises, and still stops early on ordinary data.
    bytes.chunks(256).all(|block| block.iter().fold(0, |any, byte| any | byte) == 0)
}

/// The end of the last WAL record that changed the page.
pub fn lsn(page: &Page) -> Lsn {
    let half = |at| u64::from(page.u32_at(at).unwrap_or_default());
    Lsn(half(0) << 32 | half(4))
}

/// Applies the checks that the server applies when it reads a page.
pub fn verify(page: &Page, block: BlockNumber, checksums: bool) -> Result<(), Fault> {
    const KNOWN_FLAGS: u16 = 0x0007;
    let field = |at: usize| u16::from_le_bytes([page[at], page[at + 1]]);
    let flags = field(10);
    let lower = field(12);
    let upper = field(14);
    let special = field(16);
    if upper == 0 {
        return if is_zero(page) { Ok(()) } else { Err(Fault::NewButNotZero) };
    }
    let ordered = lower <= upper && upper <= special && usize::from(special) <= PAGE_SIZE;
    if flags & !KNOWN_FLAGS != 0 || !ordered || special % 8 != 0 {
        return Err(Fault::Header);
    }
    if !checksums {
        return Ok(());
    }
    let stored = field(8);
    let computed = checksum(page, block);
    if computed == stored { Ok(()) } else { Err(Fault::Checksum { stored, computed }) }
}

/// The value that belongs in the page's checksum field.
pub fn checksum(page: &Page, block: BlockNumber) -> u16 {
    #[cfg(target_arch = "x86_64")]
    if std::arch::is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2(page: &Page, block: BlockNumber) -> u16 {
            portable_checksum(page, block)
        }
        // SAFETY: the processor has just been seen to support AVX2.
        return unsafe { with_avx2(page, block) };
    }
    portable_checksum(page, block)
}

const LANES: usize = 32;

#[rustfmt::skip]
const LANE_SEEDS: [u32; LANES] = [
    0x5B1F36E9, 0xB8525960, 0x02AB50AA, 0x1DE66D2A, 0x79FF467A, 0x9BB9F8A3, 0x217E7CD2, 0x83E13D2C,
    0xF8D4474F, 0xE39EB970, 0x42C6AE16, 0x993216FA, 0x7B093B5D, 0x98DAFF3C, 0xF718902A, 0x0B1C9CDB,
    0xE58F764B, 0x187636BC, 0x5D7B3BB1, 0xE73DE7DE, 0x92BEC979, 0xCCA6C0B2, 0x304A0979, 0x85AA43D4,
    0x783125BB, 0x6CA8EAA2, 0xE407EAC6, 0x4B5CFC3E, 0x9FBF8C76, 0x15CA20BE, 0xF2CA9FD3, 0x959BD756,
];

/// The page is 64 rows of 32 words, and each column is hashed on its own, so the compiler can keep
/// the columns in vector registers.
#[inline(always)]
fn portable_checksum(page: &Page, block: BlockNumber) -> u16 {
    #[inline(always)]
    fn mix(lanes: &mut [u32; LANES], row: &[u8; LANES * 4]) {
        for (lane, word) in lanes.iter_mut().zip(row.as_chunks().0) {
            let mixed = *lane ^ u32::from_le_bytes(*word);
            *lane = mixed.wrapping_mul(16_777_619) ^ (mixed >> 17);
        }
    }
    let rows = page.as_chunks().0;
    let mut first: [u8; LANES * 4] = rows[0];
    first[8..10].fill(0);
    let mut lanes = LANE_SEEDS;
    mix(&mut lanes, &first);
    for row in &rows[1..] {
        mix(&mut lanes, row);
    }
    mix(&mut lanes, &[0; LANES * 4]);
    mix(&mut lanes, &[0; LANES * 4]);
    (lanes.iter().fold(block.0, |all, lane| all ^ lane) % 65535 + 1) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    fn empty_heap_page(block: BlockNumber) -> Page {
        let mut page = [0; PAGE_SIZE];
        page[12..20].copy_from_slice(&[24, 0, 0, 0x20, 0, 0x20, 4, 0x20]);
        let sum = checksum(&page, block);
        page[8..10].copy_from_slice(&sum.to_le_bytes());
        page
    }

    #[test]
    fn the_checksum_binds_a_page_to_its_block_number() {
        let page = empty_heap_page(BlockNumber(131_072));
        assert_eq!(checksum(&page, BlockNumber(9)), portable_checksum(&page, BlockNumber(9)));
        assert_eq!(verify(&page, BlockNumber(131_072), true), Ok(()));
        assert!(matches!(verify(&page, BlockNumber(0), true), Err(Fault::Checksum { .. })));
        assert_eq!(verify(&page, BlockNumber(0), false), Ok(()));
    }

    #[test]
    fn only_an_all_zero_page_counts_as_new() {
        let mut page = [0; PAGE_SIZE];
        assert_eq!(verify(&page, BlockNumber(0), true), Ok(()));
        page[PAGE_SIZE - 1] = 1;
        assert_eq!(verify(&page, BlockNumber(0), false), Err(Fault::NewButNotZero));
        assert_eq!(verify(&[0xFF; PAGE_SIZE], BlockNumber(0), false), Err(Fault::Header));
    }
}
