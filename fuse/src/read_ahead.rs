//! Reading ahead of a scan, for a backup across a network. The kernel looks ahead by only 128 KiB.
//!
//! A scan is a series of reads, each near the furthest so far; the slack is for parallel workers that share a
//! table. Nothing is fetched ahead until a scan has covered more than the kernel would by itself. From then on
//! the window is a multiple of what it has read, up to a limit, and is topped up whenever a quarter of it is used.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::Mutex;
use pgthaw_catalog::FileId;

const SCANS: usize = 32;
const SLACK: u64 = 2 << 20;
const THRESHOLD: u64 = 384 << 10;
const GROWTH: u64 = 4;
const MAX_WINDOW: u64 = 48 << 20;

struct Scan {
    file: FileId,
    position: u64,
    bytes_read: u64,
    fetched_until: u64,
}

/// The scans under way, most recent first.
#[derive(Default)]
pub(crate) struct ReadAhead(Mutex<VecDeque<Scan>>);

impl ReadAhead {
    /// Notes a read, and returns the bytes of the file to fetch because of it.
    pub(crate) fn after(&self, file: FileId, read: Range<u64>) -> Option<Range<u64>> {
        let mut scans = self.0.lock();
        let known =
            scans.iter().position(|scan| scan.file == file && scan.position.abs_diff(read.start) <= SLACK);
        let new = Scan { file, position: 0, bytes_read: 0, fetched_until: 0 };
        let mut scan = known.and_then(|at| scans.remove(at)).unwrap_or(new);
        scan.position = scan.position.max(read.end);
        scan.bytes_read += read.end - read.start;
        let window = (scan.bytes_read * GROWTH).min(MAX_WINDOW);
        let wanted = scan.fetched_until.max(scan.position)..scan.position + window;
        let is_due = scan.bytes_read >= THRESHOLD
            && wanted.end.saturating_sub(wanted.start) >= (window / 4).min(4 << 20);
        if is_due {
            scan.fetched_until = wanted.end;
        }
        scans.truncate(SCANS - 1);
        scans.push_front(scan);
        is_due.then_some(wanted)
    }
}

#[test]
fn the_window_grows_on_a_scan_and_stays_shut_for_scattered_reads() {
    let ahead = ReadAhead::default();
    let step = 128 << 10;
    let mut fetched_until = 0;
    let mut widest = 0;
    for number in 0..2000u64 {
        let scattered = (number * 7919 % 1000) << 23;
        assert_eq!(ahead.after(FileId(1), scattered..scattered + 8192), None);
        // Two workers, one of them ahead of its turn.
        let start = (number ^ 1) * step;
        if let Some(range) = ahead.after(FileId(2), start..start + step) {
            assert!(fetched_until == 0 || range.start == fetched_until);
            fetched_until = range.end;
            widest = widest.max(range.end - start);
        }
        assert!(number < 3 || fetched_until > start + step);
    }
    assert!((MAX_WINDOW..MAX_WINDOW + SLACK).contains(&widest));
}
