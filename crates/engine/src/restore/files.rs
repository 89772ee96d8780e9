//! Writing an image's files into a directory, on many threads. Each page is written once.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;

use pgthaw_catalog::{Chain, Entry, EntryKind, FileId, ImageCheck, parallel};
use pgthaw_pgformat::paths;
use pgthaw_storage::{Durability, durable};

use super::placement::Placement;
use crate::{IoContext, Monitor, Result};

/// A large file is shared out among the threads in spans of this size.
const SPAN: u64 = 16 << 20;
const WRITE_LEN: usize = 1 << 20;
/// Syncing waits on the disk, not on the processor.
const SYNC_THREADS: usize = 16;

/// Makes the image's directories and links, and the links to its tablespaces.
pub(super) fn create_tree(chain: &Chain, placement: &Placement) -> Result<()> {
    let link_path = |oid: u32| Path::new(paths::TABLESPACES).join(oid.to_string());
    for entry in chain.entries() {
        let path = placement.pgdata.join(entry.as_path());
        match entry.kind {
            EntryKind::File => {}
            EntryKind::Link => {
                symlink(std::ffi::OsStr::from_bytes(&entry.link), &path).doing("create", &path)?
            }
            EntryKind::Directory => {
                match DirBuilder::new().mode(0o700).create(&path) {
                    // A tablespace's link, or made with the placement.
                    Err(error) if error.kind() == ErrorKind::AlreadyExists && path.is_dir() => continue,
                    other => other.doing("create", &path)?,
                }
                fs::set_permissions(&path, Permissions::from_mode(entry.mode | 0o700))
                    .doing("set the mode of", &path)?;
                for placed in
                    placement.tablespaces.iter().filter(|_| entry.path == paths::TABLESPACES.as_bytes())
                {
                    let link = placement.pgdata.join(link_path(placed.oid));
                    symlink(&placed.location, &link).doing("create", &link)?;
                }
            }
        }
    }
    Ok(())
}

pub(super) struct FileSet<'a> {
    pub(super) chain: &'a Chain,
    pub(super) pgdata: &'a Path,
    pub(super) files: Vec<(FileId, &'a Entry)>,
    pub(super) durability: Durability,
}

impl FileSet<'_> {
    pub(super) fn write(
        &self,
        threads: usize,
        check: Option<&ImageCheck<'_>>,
        monitor: &Monitor,
    ) -> Result<()> {
        // Threads that write to one file wait for each other, so the files take turns.
        let mut spans: Vec<(u64, FileId)> = Vec::new();
        for (file, entry) in &self.files {
            spans.extend((0..entry.len.max(1)).step_by(SPAN as usize).map(|start| (start, *file)));
        }
        spans.sort_by_key(|(start, file)| (std::cmp::Reverse(self.chain.entry(*file).len - start), *file));
        let total = self.files.iter().map(|(_, entry)| entry.len).sum();
        monitor.task("Restoring", total, || {
            parallel::run(threads, spans.into_iter(), |mut spans| {
                let mut buffer = vec![0; WRITE_LEN];
                spans.try_for_each(|(start, file)| self.write_span(file, start, &mut buffer, check, monitor))
            })
        })?;
        Ok(check.map_or(Ok(()), |check| self.files.iter().try_for_each(|(file, _)| check.confirm(*file)))?)
    }

    fn write_span(
        &self,
        file: FileId,
        start: u64,
        buffer: &mut [u8],
        check: Option<&ImageCheck<'_>>,
        monitor: &Monitor,
    ) -> Result<()> {
        let entry = self.chain.entry(file);
        let path = self.pgdata.join(entry.as_path());
        let target = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(&path)
            .doing("create", &path)?;
        let end = entry.len.min(start + SPAN);
        for offset in (start..end).step_by(buffer.len()) {
            let len = self.chain.read_at(file, offset, buffer, None)?;
            check.inspect(|check| check.add(file, offset, &buffer[..len]));
            target.write_all_at(&buffer[..len], offset).doing("write", &path)?;
            monitor.advance(len as u64)?;
        }
        if self.durability == Durability::Synced {
            durable::start_writeback(&target, start, end - start);
        }
        Ok(())
    }

    /// Gives the files their modes, and makes them and `directories` durable.
    pub(super) fn finish(&self, directories: impl Iterator<Item = std::path::PathBuf> + Send) -> Result<()> {
        let synced = self.durability == Durability::Synced;
        let files = self.files.iter().filter(|(_, entry)| synced || entry.mode != 0o600);
        parallel::run(SYNC_THREADS, files, |mut files| {
            files.try_for_each(|(_, entry)| {
                let path = self.pgdata.join(entry.as_path());
                let file = File::open(&path).doing("open", &path)?;
                if entry.mode != 0o600 {
                    file.set_permissions(Permissions::from_mode(entry.mode))
                        .doing("set the mode of", &path)?;
                }
                if synced { file.sync_all().doing("sync", &path) } else { Ok(()) }
            })
        })?;
        parallel::run(SYNC_THREADS, directories.filter(|_| synced), |mut directories| {
            directories.try_for_each(|path| durable::sync_directory(&path).doing("sync", &path))
        })
    }
}
