//! What one pass keeps of a backup whose source cannot seek, such as a tape.
//!
//! The *outline* is a temporary file with the backup's tables, maps and hashes, and the server's configuration
//! files. Each is at its own offset, with holes between, so the outline opens like any backup file.

use std::collections::HashMap;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;
use pgthaw_pgformat::{PAGE_SIZE, paths};
use pgthaw_storage::{self as storage, LocalStore};

use super::stream::BackupStream;
use crate::error::Flaw;
use crate::format::digest::PageHash;
use crate::format::frame::Frame;
use crate::format::record::Kind;
use crate::{BackupFile, BackupInfo, Depth, Digest, EXTERNAL_ROOT, Progress, Result, parallel};

/// Opens a backup's bytes from their beginning.
pub type Reopen = Arc<dyn Fn() -> Result<Box<dyn Read + Send>> + Send + Sync>;

#[derive(Clone)]
pub struct Outline {
    pub(super) file: Arc<BackupFile>,
    /// The way to the frames that were left out.
    pub(super) reopen: Reopen,
}

/// Configuration files can have any name, but are small, and not among the server's data or logs.
fn is_in_outline(Frame { path, pages, .. }: &Frame<'_>) -> bool {
    let is_bulk = paths::is_needed_by_server(path)
        || pages[0] as usize >= (16 << 20) / PAGE_SIZE
        || path.starts_with(b"log/")
        || path.starts_with(b"pg_log/")
        || path.starts_with(EXTERNAL_ROOT.as_bytes());
    !is_bulk || *path == paths::CONTROL_FILE.as_bytes()
}

impl Outline {
    /// Reads a backup of one part to its end, and verifies all that can be without its ancestors. `progress` counts
    /// stored bytes.
    pub fn read(
        reopen: Reopen,
        name: &str,
        depth: Depth,
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<Self> {
        let failed = |source| storage::Error::io("keep the outline of", name, source);
        let kept = tempfile::NamedTempFile::new().map_err(failed)?;
        let records = BackupStream::open(reopen()?, &[], name)?;
        kept.as_file().write_all_at(&records.header.encode(), 0).map_err(failed)?;
        // The hashes come after the frames, so the two can only be compared as digests.
        let digests_of_frames = Mutex::new(HashMap::<Vec<u8>, Digest>::new());
        parallel::each(threads, records, |record| {
            let record = record?;
            let mut is_kept = true;
            if record.kind == Kind::Frame {
                let frame = Frame::parse(record.payload()).map_err(|flaw| flaw.of(name))?;
                is_kept = is_in_outline(&frame);
                if depth == Depth::Pages {
                    let data = frame.data.unpack().map_err(|flaw| flaw.of(name))?;
                    let digest = Digest::of_pages(frame.pages.iter().copied(), &data);
                    *digests_of_frames.lock().entry(frame.path.into()).or_default() += digest;
                }
            }
            if is_kept {
                kept.as_file().write_all_at(&record.bytes, record.at.offset).map_err(failed)?;
            }
            progress(record.at.len.into())
        })?;

        let store = LocalStore::new(storage::durable::parent(kept.path()))?;
        let key = kept.path().file_name().unwrap_or_default().to_string_lossy();
        let file = BackupFile::open(&store, &key, name.into())?;
        file.entries()?;
        if depth == Depth::Pages {
            compare_with_hashes(&file, &digests_of_frames.into_inner())?;
        }
        Ok(Self { file: Arc::new(file), reopen })
    }

    pub fn info(&self) -> &BackupInfo {
        self.file.info()
    }
}

fn compare_with_hashes(backup: &BackupFile, digests_of_frames: &HashMap<Vec<u8>, Digest>) -> Result<()> {
    for file in &backup.index {
        let map = backup.map(file)?;
        let pages = map.frames.iter().flat_map(|(pages, _)| pages.iter().copied());
        let listed = backup.with_hashes(file, &map, |hashes| {
            Digest::of_hashes(pages, hashes.iter().copied().map(PageHash))
        })?;
        if listed != digests_of_frames.get(&*file.path).copied().unwrap_or_default() {
            let path = file.path.escape_ascii();
            return Err(
                backup.damaged(Flaw::Damaged(format!("the frames of {path} do not match their hashes")))
            );
        }
    }
    Ok(())
}
