//! Archived WAL as files in the mount's `pg_wal`, so that the server needs no access to the catalog.

mod supplier;

use std::path::Path;

use pgthaw_engine::Error;
use pgthaw_engine::recovery::{Goal, Plan};
use pgthaw_fuse::Filesystem;
use pgthaw_pgformat::{ControlFile, Lsn, paths};

pub(crate) use self::supplier::Supplier;
use crate::Result;
use crate::config::{ConfigMode, is_crash_recovery};

/// Puts into the filesystem all that the plan's recovery reads.
pub(crate) fn supply(fs: &Filesystem, plan: &Plan, config: ConfigMode, cache_directory: &Path) -> Result<()> {
    let info = plan.image.info();
    let size = info.cluster.segment_size;
    let is_crash_recovery = is_crash_recovery(plan, config);
    if let Some(archive) = plan.archive.clone() {
        let supplier = Supplier::new(archive, cache_directory, plan.checksums.clone());
        for name in &plan.segments {
            let Some(content) = supplier.segment(&name.to_string()) else { continue };
            let file = fs.supply_file(paths::wal_file(name).as_bytes(), size.bytes(), content)?;
            if is_crash_recovery && name.start(size) == Some(size.segment_start(info.stop_lsn)) {
                // Cut at the backup's end, and padded with zeros.
                fs.set_len(file, size.offset(info.stop_lsn))?;
                fs.set_len(file, size.bytes())?;
            }
        }
    }
    if is_crash_recovery {
        return Ok(());
    }
    for (name, bytes) in plan.history_files()? {
        fs.write_file(paths::wal_file(name).as_bytes(), &bytes)?;
    }
    if config == ConfigMode::Keep {
        for mark in plan.archived_marks(true) {
            fs.write_file(mark.as_bytes(), b"")?;
        }
    }
    if let Goal::Record(last) = plan.goal {
        // The server lets no one in before this point, so no one sees a state earlier than the target.
        let mut control = plan.image.read_file(paths::CONTROL_FILE.as_bytes(), 1 << 20)?.unwrap_or_default();
        let timeline = plan.history.timeline_at(Lsn(last.end.0 - 1));
        ControlFile::set_min_recovery_point(&mut control, last.end, timeline).map_err(Error::from)?;
        fs.write_file(paths::CONTROL_FILE.as_bytes(), &control)?;
    }
    Ok(fs.write_file(b"recovery.signal", b"")?)
}
