//! Keeping another history's WAL from a standby.
//!
//! When a standby is restored, the archive may not have the end of its backup yet, and what arrives under that name may
//! be another server's. So the archive is compared with the standby's own WAL each time that the standby turns to it.

use std::fs;
use std::path::Path;

use pgthaw_catalog::{LiveWal, WalSource};
use pgthaw_pgformat::Lsn;
use pgthaw_pgformat::wal::SegmentName;

use crate::Result;
use crate::history::continuity::{Link, compare_own};

/// Names the segment that was fetched last. That is the archive's own, so a standby that is catching up compares nothing.
const LAST_FETCHED: &str = "pgthaw_recovery.fetched";

/// The segment before `name` on its timeline, by the size that some segment in `pg_wal` states.
fn previous(name: SegmentName, wal_directory: &Path) -> Option<SegmentName> {
    let size_of = |entry: fs::DirEntry| {
        SegmentName::parse(entry.file_name().to_str()?)?;
        Some(LiveWal::header(&entry.path())?.0.segment_size)
    };
    let size = fs::read_dir(wal_directory).ok()?.flatten().find_map(size_of)?;
    Some(size.name(name.timeline, Lsn(name.start(size)?.0.checked_sub(1)?)))
}

/// Whether the standby has other records than the archive in the segment that it asks for, or in the one before.
pub fn differs_from_archive(
    archive: &dyn WalSource,
    name: SegmentName,
    wal_directory: &Path,
) -> Result<bool> {
    let last_fetched = fs::read_to_string(wal_directory.join(LAST_FETCHED)).unwrap_or_default();
    let before = previous(name, wal_directory).filter(|before| before.to_string() != last_fetched);
    for name in [Some(name), before].into_iter().flatten() {
        if compare_own(&LiveWal(wal_directory), archive, name)? == Link::Differs {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Failing to note this costs only a comparison.
pub fn note_fetched(name: SegmentName, wal_directory: &Path) {
    let _ = fs::write(wal_directory.join(LAST_FETCHED), name.to_string());
}
