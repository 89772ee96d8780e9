//! Setting aside the WAL that an incremental restore would destroy.
//!
//! A server that has crashed has its last commits only in its `pg_wal`. Restoring over it is the usual repair, and must
//! not be what loses them.

use std::fs::{self, DirBuilder, File};
use std::io::Read;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use pgthaw_catalog::{BackupId, WalFile};
use pgthaw_pgformat::wal::{SegmentName, WalIdentity};
use pgthaw_pgformat::{Lsn, paths};
use pgthaw_storage::durable;

use super::existing::{contents, remove};
use crate::recovery::Plan;
use crate::{IoContext, Result};

/// The directory, in `pg_wal`, where there is no room beside the data directory. No restore removes it.
pub(super) const INSIDE: &str = "pgthaw_unarchived";
/// Ends the name of a directory with the WAL of a mere copy.
const OF_A_COPY: &str = ".of-a-copy";
const PIECE_LEN: usize = 1 << 20;

/// The cluster and the position that a segment's file says it is of. A recycled one has an older position.
pub(super) fn header(path: &Path) -> Option<(WalIdentity, Lsn)> {
    let mut header = [0; 40];
    File::open(path).and_then(|mut file| file.read_exact(&mut header)).ok()?;
    WalIdentity::of_segment(&header)
}

/// Whether a file is the backup's own, as a restore left it.
fn is_in_image(plan: &Plan, name: SegmentName, path: &Path) -> Result<bool> {
    let Some(own) = plan.chain.find_file(format!("{}/{name}", paths::WAL_DIRECTORY).as_bytes()) else {
        return Ok(false);
    };
    let mut file = File::open(path).doing("open", path)?;
    let (mut ours, mut theirs) = (vec![0; PIECE_LEN], vec![0; PIECE_LEN]);
    for offset in (0..plan.chain.entry(own).len).step_by(PIECE_LEN) {
        plan.chain.read_at(own, offset, &mut ours, None)?;
        if file.read_exact(&mut theirs).is_err() || ours != theirs {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The segments in a data directory of which there is no other copy.
pub(super) fn find(plan: &Plan, pgdata: &Path) -> Result<Vec<PathBuf>> {
    let directory = pgdata.join(paths::WAL_DIRECTORY);
    let files = if directory.is_dir() { contents(&directory)? } else { Vec::new() };
    let mut unarchived = Vec::new();
    for path in files {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let Ok(file) = name.parse::<WalFile>() else { continue };
        let Some((segment, (identity, start))) = file.segment().zip(header(&path)) else { continue };
        let is_written = segment.start(identity.segment_size) == Some(start);
        let is_superseded = directory.join(format!("archive_status/{name}.done")).exists()
            && start < identity.segment_size.segment_start(plan.chain.info().start_lsn);
        if !is_written || is_superseded || is_in_image(plan, segment, &path)? {
            continue;
        }
        if !plan.archive.as_ref().map_or(Ok(false), |archive| archive.has_copy_of(file, &path))? {
            unarchived.push(path);
        }
    }
    Ok(unarchived)
}

/// Whether these are the segments of a copy that has never archived or been backed up: the catalog has not heard of
/// its timeline, and nothing waits to be archived.
fn are_of_a_copy(segments: &[PathBuf], plan: &Plan, wal_directory: &Path) -> Result<bool> {
    let is_known = |path: &PathBuf| {
        let name = path.file_name().and_then(|name| name.to_str()?.parse::<WalFile>().ok()?.segment());
        name.is_none_or(|name| name.timeline <= plan.newest_timeline)
    };
    let statuses = wal_directory.join("archive_status");
    let statuses = if statuses.is_dir() { contents(&statuses)? } else { Vec::new() };
    let is_waiting = |path: &PathBuf| path.extension().is_some_and(|extension| extension == "ready");
    Ok(!segments.iter().any(is_known) && !statuses.iter().any(is_waiting))
}

fn make_private(directory: &Path) -> std::io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)
}

/// Gives the segments durable second names, or copies, beside the data directory. They stay where they are too, so
/// the old cluster is whole until the restore changes it. Returns the directory.
///
/// Of a mere copy only the latest are kept, or refreshing it every night would fill the disk.
pub(super) fn set_aside(segments: &[PathBuf], plan: &Plan, pgdata: &Path) -> Result<PathBuf> {
    let wal_directory = pgdata.join(paths::WAL_DIRECTORY);
    let is_copy = are_of_a_copy(segments, plan, &wal_directory)?;
    let now = format!("{}{}", BackupId::at(Timestamp::now()), if is_copy { OF_A_COPY } else { "" });
    let mut beside = pgdata.as_os_str().to_owned();
    beside.push(".unarchived-wal");
    let mut place = Path::new(&beside).join(&now);
    if make_private(&place).is_err() {
        place = pgdata.join(paths::WAL_DIRECTORY).join(INSIDE).join(&now);
        make_private(&place).doing("create", &place)?;
    }
    let mut histories = contents(&wal_directory)?;
    histories.retain(|path| path.extension().is_some_and(|extension| extension == "history"));
    for source in segments.iter().chain(&histories) {
        let target = place.join(source.file_name().unwrap_or_default());
        fs::hard_link(source, &target)
            .or_else(|_| fs::copy(source, &target).map(drop))
            .doing("write", &target)?;
        File::open(&target).and_then(|file| file.sync_all()).doing("sync", &target)?;
    }
    for directory in place.ancestors().take(3) {
        durable::sync_directory(directory).doing("sync", directory)?;
    }
    if is_copy {
        let mut earlier = contents(durable::parent(&place))?;
        earlier.retain(|path| *path != place && path.to_string_lossy().ends_with(OF_A_COPY));
        earlier.iter().try_for_each(|path| remove(path))?;
    }
    tracing::warn!(
        "{} WAL segments in {} are not in the archive, and this restore does not replay them; they are kept in {}, \
         from where `pgthaw archive-push --wal-file-path=FILE` can add each",
        segments.len(),
        wal_directory.display(),
        place.display()
    );
    Ok(place)
}
