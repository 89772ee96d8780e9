//! Segments fetched ahead of the server's asking for them.
//!
//! Only whole, verified segments are kept, and never the fact that one was absent. They are not synced,
//! and belong to one recovery, so their directory's name changes with the archive, the data directory and
//! each boot of the machine.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use pgthaw_pgformat::wal::SegmentName;

use crate::{IoContext, Result};

const PREFIX: &str = "pgthaw_prefetch_";

/// The directory in which they wait.
pub(super) struct Prefetched {
    directory: PathBuf,
}

impl Prefetched {
    /// `origin` names the archive and its cluster.
    pub(super) fn new(parent: &Path, origin: &str) -> Self {
        // A server runs its command in the data directory, and a restore makes this file anew.
        let restore =
            fs::metadata("PG_VERSION").map(|file| (file.ino(), file.ctime(), file.ctime_nsec())).ok();
        let boot = pgthaw_catalog::procfs::boot_id();
        let key = format!("{origin} {restore:?} {boot:?}");
        Self { directory: parent.join(format!("{PREFIX}{:08x}", crc32fast::hash(key.as_bytes()))) }
    }

    /// Makes the directory, and says where a segment belongs in it.
    pub(super) fn make_place(&self, name: SegmentName) -> Result<PathBuf> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.directory);
        made.doing("create", &self.directory)?;
        Ok(self.directory.join(name.to_string()))
    }

    /// Moves a segment to `destination`. Returns whether there was one.
    pub(super) fn take(&self, name: SegmentName, destination: &Path) -> bool {
        let path = self.directory.join(name.to_string());
        let moved = match fs::rename(&path, destination) {
            Err(error) if error.kind() == std::io::ErrorKind::CrossesDevices => {
                fs::copy(&path, destination).and_then(|_| fs::remove_file(&path))
            }
            renamed => renamed,
        };
        if moved.is_ok() {
            // The directory goes with its last segment.
            let _ = fs::remove_dir(&self.directory);
        }
        moved.is_ok()
    }

    /// What cannot be removed only takes up room.
    pub(super) fn clear(&self) {
        let _ = fs::remove_dir_all(&self.directory);
    }

    /// The same for every recovery that has fetched into `parent`.
    pub(super) fn clear_all_in(parent: &Path) {
        for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with(PREFIX) {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
    }
}
