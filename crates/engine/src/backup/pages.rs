//! Telling a page that is being written from one that is corrupt.
//!
//! A page that fails its checks is read again, straight from the file. If it keeps changing, the server
//! is writing it, and WAL replay will replace whatever was copied. If it stays the same for longer than
//! any write takes, it is corrupt. Its LSN is no evidence either way, as garbage has one too.

use std::time::Duration;

use pgthaw_pgformat::page::{self, BlockNumber, Fault, Page};

use crate::Result;

/// With the pauses below, a page must stay bad for about two seconds.
const REREADS: u32 = 300;

/// `reread` fills the page again, and returns `false` if the file no longer reaches that far.
pub(super) fn settle(
    page: &mut Page,
    block: BlockNumber,
    checksums: bool,
    mut reread: impl FnMut(&mut Page) -> Result<bool>,
) -> Result<Option<Fault>> {
    let mut changed = false;
    for attempt in 0..REREADS {
        if page::verify(page, block, checksums).is_ok() {
            return Ok(None);
        }
        std::thread::sleep(Duration::from_micros(50 * u64::from(attempt)));
        let before = *page;
        if !reread(page)? {
            page.fill(0);
        }
        // Only a recent change shows a write in flight; a page may also have been overwritten with garbage.
        changed |= attempt >= REREADS / 2 && before != *page;
    }
    Ok(if changed { None } else { page::verify(page, block, checksums).err() })
}

#[cfg(test)]
mod tests {
    use pgthaw_pgformat::PAGE_SIZE;

    use super::*;

    const BAD: Page = [0xFF; PAGE_SIZE];

    #[test]
    fn a_torn_page_is_replaced_by_its_next_valid_reading() {
        let mut good = [0; PAGE_SIZE];
        good[12..18].copy_from_slice(&[24, 0, 0, 0x20, 0, 0x20]);
        let mut page = BAD;
        let mut reads = 0;
        let reread = |page: &mut Page| {
            reads += 1;
            *page = if reads < 3 { BAD } else { good };
            Ok(true)
        };
        assert_eq!(settle(&mut page, BlockNumber(0), false, reread).unwrap(), None);
        assert_eq!((page == good, reads), (true, 3));
    }

    #[test]
    fn a_page_that_was_cut_off_meanwhile_is_zeros() {
        let mut page = BAD;
        assert_eq!(settle(&mut page, BlockNumber(0), true, |_| Ok(false)).unwrap(), None);
        assert!(page::is_zero(&page));
    }

    #[test]
    fn a_page_that_stays_bad_is_corrupt() {
        assert_eq!(settle(&mut { BAD }, BlockNumber(0), false, |_| Ok(true)).unwrap(), Some(Fault::Header));
    }
}
