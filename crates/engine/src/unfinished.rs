//! The segment that a server was writing when it stopped.
//!
//! In `pg_wal` it has a whole segment's name and length. In the archive, a whole segment whose records break off is
//! damaged, so this one must go there as a partial one.

use std::fs::File;
use std::path::Path;

use pgthaw_catalog::{SegmentReader, WalFile, unless_damaged};
use pgthaw_pgformat::Lsn;
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_storage::durable;

use crate::{IoContext, Result};

/// `None` if there is no such file, or if it does not begin as that segment, as a recycled one does not.
fn open(path: &Path, name: SegmentName, as_partial: bool) -> Result<Option<SegmentReader<'static>>> {
    let Some(file) = File::open(path).unless_gone("open", path)? else { return Ok(None) };
    Ok(unless_damaged(SegmentReader::new(Box::new(file), name, as_partial, path.display().to_string()))?)
}

/// Whether the server has marked a file of its `pg_wal` as waiting to be archived, or as archived.
pub(crate) fn has_archive_status(directory: &Path, file: WalFile) -> bool {
    // The server renames the first to the second, so in this order neither is missed.
    ["ready", "done"].iter().any(|state| directory.join(format!("archive_status/{file}.{state}")).exists())
}

/// Whether a segment has only the checkpoint with which `pg_resetwal` begins the WAL anew.
fn is_only_a_beginning(reader: SegmentReader<'_>) -> bool {
    let mut before_last = None;
    reader.read_records(|record| before_last = Some(record.previous())).is_ok() && before_last == Some(Lsn(0))
}

/// The name under which a file of a server's `pg_wal` belongs in the archive. A segment that the server has marked as
/// finished, or has gone on from, is not read, and keeps its name whatever it holds. So does one in which written pages
/// follow a break, since that is damage. So does one that `pg_resetwal` has just made: it has no commit to save, and no
/// recovery leads into it.
pub(crate) fn name_in_archive(file: WalFile, path: &Path) -> Result<WalFile> {
    let WalFile::Segment(name) = file else { return Ok(file) };
    let directory = durable::parent(path);
    if has_archive_status(directory, file) {
        return Ok(file);
    }
    let Some(partial) = open(path, name, true)? else { return Ok(file) };
    let next = name.next(partial.identity.segment_size);
    if open(&directory.join(next.to_string()), next, true)?.is_some() {
        return Ok(file);
    }
    if open(path, name, true)?.is_some_and(is_only_a_beginning) {
        return Ok(file);
    }
    let is_sound = |reader: SegmentReader<'_>| reader.read_records(|_| ()).is_ok();
    let is_unfinished = !open(path, name, false)?.is_some_and(is_sound) && is_sound(partial);
    Ok(if is_unfinished { WalFile::Partial(name) } else { file })
}
