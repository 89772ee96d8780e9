//! Assembling a data directory from backups that can be read only once, as from a pipe.
//!
//! Each backup's pages are written as they come, oldest backup first. Its file table comes last, and then
//! cuts and removes what that backup did not have. Links are made only at the very end, so that nothing is
//! ever written through one that a backup has named.

use std::fs::{DirBuilder, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use pgthaw_catalog::{BackupInfo, BackupStream, EXTERNAL_ROOT, Entry, EntryKind, StateId};
use pgthaw_pgformat::paths;
use pgthaw_storage::{Durability, durable};

use super::existing::UNFINISHED_CONTROL;
use super::placement::{Placement, directory_mode};
use crate::directory::{self, DirectoryWriter, OpenFile};
use crate::{Error, IoContext, Monitor, Result};

pub(crate) struct Assembler<'a> {
    placement: &'a Placement,
    directory: DirectoryWriter<'a>,
    /// The state and the file table of the last backup applied.
    state: Option<StateId>,
    pub(crate) entries: Vec<Entry>,
    files: OpenFile,
}

impl<'a> Assembler<'a> {
    pub(crate) fn begin(
        placement: &'a mut Placement,
        durability: Durability,
        monitor: &'a Monitor,
    ) -> Result<Self> {
        placement.claim(&[], 0o700, durability)?;
        if placement.existing.is_some() {
            placement.remove_extras(&[])?;
        }
        let directory = DirectoryWriter { root: &placement.pgdata, durability, monitor };
        Ok(Self { placement, directory, state: None, entries: Vec::new(), files: OpenFile::default() })
    }

    /// Where a path of the image is written; `None` if it is skipped.
    fn place(&self, path: &[u8]) -> Result<Option<PathBuf>> {
        let relative = Path::new(std::ffi::OsStr::from_bytes(path));
        let is_forbidden = !paths::is_confined(path)
            || relative == Path::new(UNFINISHED_CONTROL)
            || self.placement.linked.iter().any(|linked| linked.is_beside_root(relative));
        if is_forbidden {
            let path = path.escape_ascii();
            return Err(Error::Failed(format!(
                "the backup has the path {path}, which leaves the destination"
            )));
        }
        // An external directory that is skipped has no link.
        let is_linked = self.placement.linked.iter().any(|linked| relative.starts_with(&linked.link));
        if relative.starts_with(EXTERNAL_ROOT) && !is_linked {
            return Ok(None);
        }
        let name =
            if path == paths::CONTROL_FILE.as_bytes() { Path::new(UNFINISHED_CONTROL) } else { relative };
        Ok(Some(self.placement.pgdata.join(name)))
    }

    /// Opens a file, clearing away whatever an older backup had under its name or its directories' names.
    fn open(&mut self, path: &Path) -> Result<&mut OpenFile> {
        if self.files.open(path).is_err() {
            if let Some(found) = path.ancestors().find(|ancestor| ancestor.exists())
                && (found == path || !found.is_dir())
            {
                directory::remove(found)?;
            }
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(durable::parent(path))
                .doing("create", path)?;
        }
        Ok(&mut self.files)
    }

    fn write(&mut self, path: &[u8], offset: u64, bytes: &[u8]) -> Result<()> {
        let Some(path) = self.place(path)? else { return Ok(()) };
        self.open(&path)?.write(&path, offset, bytes)?;
        self.directory.monitor.check()
    }

    fn read(
        &mut self,
        input: &mut dyn Read,
        further_parts: &[u64],
        state: StateId,
    ) -> Result<(BackupInfo, Vec<Entry>)> {
        let (info, entries) = BackupStream::open(input, further_parts, "the stream")?
            .visit_pages(|path, offset, bytes| self.write(path, offset, bytes))?;
        if state != info.state {
            return Err(Error::Failed(format!("backup {} is not the one that should have come", info.id)));
        }
        for entry in entries.iter().filter(|entry| entry.kind == EntryKind::File) {
            if let Some(path) = self.place(&entry.path)? {
                self.open(&path)?.set_len(&path, entry.len)?;
            }
        }
        self.files = OpenFile::default();
        Ok((info, entries))
    }

    /// Applies the next backup of a chain, whose parent must be the last one applied.
    pub(crate) fn apply(
        &mut self,
        input: &mut dyn Read,
        further_parts: &[u64],
        state: StateId,
    ) -> Result<()> {
        let (info, entries) = self.read(input, further_parts, state)?;
        if info.parent_state != self.state {
            return Err(Error::Failed(format!("backup {} does not build on the one before it", info.id)));
        }
        self.placement.remove_extras(&entries.iter().collect::<Vec<_>>())?;
        self.state = Some(state);
        self.entries = entries;
        Ok(())
    }

    /// Compares every file with the hashes taken at backup time.
    pub(crate) fn verify(&self) -> Result<()> {
        for entry in self.entries.iter().filter(|entry| entry.kind == EntryKind::File) {
            let Some(path) = self.place(&entry.path)? else { continue };
            if !File::open(&path).and_then(|file| entry.matches(file)).doing("read", &path)? {
                let path = entry.path.escape_ascii();
                return Err(Error::Failed(format!("the backups do not rebuild {path} as it was read")));
            }
            self.directory.monitor.check()?;
        }
        Ok(())
    }

    /// Applies a backup that only adds and replaces files.
    pub(crate) fn add(&mut self, input: &mut dyn Read, state: StateId) -> Result<()> {
        let (_, added) = self.read(input, &[], state)?;
        self.entries.extend(added.into_iter().filter(|entry| entry.kind == EntryKind::File));
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        let mut entries = Vec::new();
        for mut entry in std::mem::take(&mut self.entries) {
            if self.place(&entry.path)?.is_some() {
                if entry.path == paths::CONTROL_FILE.as_bytes() {
                    directory::make_directory(&self.placement.pgdata, directory_mode(&entry))?;
                    entry.path = UNFINISHED_CONTROL.into();
                }
                entries.push(entry);
            }
        }
        self.placement.create(&self.directory, entries.iter())?;
        self.directory.finish(entries.iter())?;
        self.placement.complete(self.directory.durability)
    }
}
