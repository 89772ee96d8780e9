//! Archived WAL as files in the mount's `pg_wal`, so that the server needs no access to the catalog.
//!
//! A segment is fetched, verified and decompressed when the server first reads it, into a nameless file in
//! the cache directory. Only the last few are kept, and the next few are read ahead.

use std::collections::{BTreeSet, VecDeque};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use pgthaw_catalog::WalArchive;
use pgthaw_engine::recovery::{Goal, Plan};
use pgthaw_engine::{Error, IoContext};
use pgthaw_fuse::{Content, Filesystem};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{ControlFile, Lsn, paths};

use crate::Result;
use crate::config::{ConfigMode, is_crash_recovery};

/// The server reads the backup's first segment twice, and a record may span two.
const KEPT_SEGMENTS: usize = 3;

pub(crate) struct Supplier {
    archive: Arc<dyn WalArchive>,
    directory: PathBuf,
    /// Every segment that it stands for. The server reads them in this order.
    supplied: Mutex<BTreeSet<SegmentName>>,
    recent: Mutex<VecDeque<(SegmentName, Arc<File>)>>,
}

impl Supplier {
    pub(crate) fn new(archive: Arc<dyn WalArchive>, directory: &Path) -> Arc<Self> {
        let directory = directory.to_owned();
        Arc::new(Self { archive, directory, supplied: Mutex::default(), recent: Mutex::default() })
    }

    /// The segment with this name, if that is one's.
    pub(crate) fn segment(self: &Arc<Self>, key: &str) -> Option<Box<dyn Content>> {
        let name = SegmentName::parse(key)?;
        self.supplied.lock().insert(name);
        Some(Box::new(Segment { supplier: self.clone(), name, key: key.into() }))
    }

    fn file(&self, name: SegmentName) -> pgthaw_engine::Result<Arc<File>> {
        let mut recent = self.recent.lock();
        if let Some((_, file)) = recent.iter().find(|(kept, _)| *kept == name) {
            return Ok(file.clone());
        }
        let missing =
            || Error::Failed(format!("WAL segment {name} is no longer in {}", self.archive.describe()));
        let reader = self.archive.open_segment(name)?.ok_or_else(missing)?;
        self.archive.read_ahead(&mut self.supplied.lock().range(name..).skip(1).copied());
        let mut file = tempfile::tempfile_in(&self.directory).doing("create a file in", &self.directory)?;
        let write = |bytes: &[u8]| file.write_all(bytes).doing("write to a file in", &self.directory);
        reader.copy(true, |_| (), write)?;
        let file = Arc::new(file);
        recent.truncate(KEPT_SEGMENTS - 1);
        recent.push_front((name, file.clone()));
        Ok(file)
    }
}

struct Segment {
    supplier: Arc<Supplier>,
    name: SegmentName,
    key: String,
}

impl Content for Segment {
    fn key(&self) -> &str {
        &self.key
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> std::result::Result<(), String> {
        let file = self.supplier.file(self.name).map_err(|error| error.to_string())?;
        let read = file.read_exact_at(buffer, offset).doing("read a file in", &self.supplier.directory);
        read.map_err(|error| error.to_string())
    }
}

/// Puts into the filesystem all that the plan's recovery reads.
pub(crate) fn supply(fs: &Filesystem, plan: &Plan, config: ConfigMode, cache_directory: &Path) -> Result<()> {
    let info = plan.image.info();
    let size = info.cluster.segment_size;
    let is_crash_recovery = is_crash_recovery(plan, config);
    if let Some(archive) = plan.archive.clone() {
        let supplier = Supplier::new(archive, cache_directory);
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
