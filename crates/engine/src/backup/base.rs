//! The BASE source: the tar archives of `BASE_BACKUP`, hashed and compressed as they arrive.
//!
//! A page cannot be read again here. The server verifies checksums itself, but passes over any page whose
//! LSN is recent, and so over one whose header is garbage. That much is checked on this side: a header
//! lies within one sector, and cannot be torn, and no sound page has an LSN beyond the backup's end.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use pgthaw_catalog::{
    BackupWriter, EXTERNAL_ROOT, Entry, EntryKind, FileRole, FileWriter, Tablespace, Text, parallel,
};
use pgthaw_pgclient::{BaseArchive, BaseBackup};
use pgthaw_pgformat::page::{self, BlockNumber, Fault};
use pgthaw_pgformat::{ControlFile, Lsn, PAGE_SIZE, paths};

use super::copy::{Advance, SMALL_FILE};
use super::plan::Plan;
use super::scan::{is_left_empty, tablespace_path};
use crate::{Error, Result};

const BLOCK: usize = 512;
const PIECE_LEN: u64 = 1 << 20;
/// As PostgreSQL is usually built.
const PAGES_PER_SEGMENT: u32 = 1 << 17;

/// A file of an archive that is being stored.
#[derive(Clone)]
struct Member {
    target: Arc<FileWriter>,
    /// Set for a relation's file.
    relation_path: Option<Arc<[u8]>>,
    len: u64,
}

/// Part of a file, on its way to a thread that compresses it.
struct Piece {
    file: Member,
    first_page: u32,
    bytes: Vec<u8>,
}

struct Unpacker<'a> {
    stream: &'a mut BaseBackup,
    writer: &'a BackupWriter,
    plan: &'a Plan<'a>,
    /// Where the archive being read belongs in the image; `None` between archives.
    prefix: Option<Vec<u8>>,
    /// The file being read, and how much of it has come.
    current: Option<(Member, u64)>,
    found: Found,
}

/// What the archives have told about the cluster.
#[derive(Default)]
pub(super) struct Found {
    /// The tablespaces whose archives were empty.
    pub(super) empty: Vec<Tablespace>,
    pub(super) control: Option<ControlFile>,
    pub(super) label: String,
    pub(super) tablespaces: Vec<Tablespace>,
    pub(super) has_configuration: bool,
    directories: BTreeMap<Vec<u8>, Entry>,
    /// Of the pages that the server has passed over and whose checksum is wrong, the one with the highest LSN.
    suspect: Option<(Lsn, Error)>,
}

impl Found {
    /// Fails for what the server lets pass. `skipped` are its warnings of files that it has left out.
    pub(super) fn check(&mut self, skipped: &[String], stop: Lsn) -> Result<()> {
        // Only the paths in tablespaces are absolute.
        let is_needed = |warning: &&String| match warning.split_once('/') {
            Some((before, path)) if before.ends_with('.') => {
                let top = path.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next();
                paths::is_needed_by_server(top.unwrap_or_default().as_bytes())
            }
            _ => true,
        };
        if let Some(warning) = skipped.iter().find(is_needed) {
            let message = format!("the server has left out a part of the cluster: {warning}");
            return Err(Error::refused(message, "use the source DIRECT or PRO, which follow links"));
        }
        let has_checksums = self.control.as_ref().is_some_and(|control| {
            control.checksum_version != 0 && control.pages_per_segment == PAGES_PER_SEGMENT
        });
        match self.suspect.take() {
            Some((lsn, corrupt)) if lsn > stop && has_checksums => Err(corrupt),
            _ => Ok(()),
        }
    }
}

/// Checks one piece of a relation's file, as far as that can be done before `pg_control` has come.
fn verify(piece: &Piece, start: Lsn, suspect: &Mutex<Option<(Lsn, Error)>>) -> Result<()> {
    let Some(name) = &piece.file.relation_path else { return Ok(()) };
    let path = Path::new(OsStr::from_bytes(name));
    let shown = path.display();
    let segment = paths::relation_file(name).map_or(0, |file| file.segment);
    for (block, page) in (piece.first_page..).zip(piece.bytes.as_chunks().0) {
        let lsn = page::lsn(page);
        let number = BlockNumber(segment.wrapping_mul(PAGES_PER_SEGMENT).wrapping_add(block));
        let corrupt = |fault| Error::CorruptPage { path: path.into(), block, fault };
        match page::verify(page, number, lsn >= start) {
            Ok(()) => {}
            Err(Fault::Header) => return Err(corrupt(Fault::Header)),
            Err(fault @ Fault::NewButNotZero) => {
                tracing::warn!("block {block} of {shown} is corrupt, unless it was being written: {fault}")
            }
            Err(fault) => {
                let mut suspect = suspect.lock();
                if suspect.as_ref().is_none_or(|(highest, _)| lsn >= *highest) {
                    *suspect = Some((lsn, corrupt(fault)));
                }
            }
        }
    }
    Ok(())
}

fn malformed(error: impl std::fmt::Display) -> Error {
    Error::Failed(format!("the server sent a malformed archive: {error}"))
}

impl Unpacker<'_> {
    /// Reads `len` bytes, and the padding after them if they end a file.
    fn read(&mut self, len: u64, ends_file: bool) -> Result<Vec<u8>> {
        let padded = if ends_file { (len as usize).next_multiple_of(BLOCK) } else { len as usize };
        let mut bytes = self.stream.read(padded)?;
        bytes.truncate(len as usize);
        Ok(bytes)
    }

    /// Returns `false` after the last.
    fn begin_archive(&mut self) -> Result<bool> {
        let Some(tablespace) = self.stream.next_archive()? else { return Ok(false) };
        let mut prefix = Vec::new();
        if let BaseArchive::Tablespace { oid, location } = tablespace {
            prefix = tablespace_path(oid);
            let root = Entry::new(prefix.clone(), EntryKind::Directory, 0o700);
            self.found.directories.insert(prefix.clone(), root);
            let tablespace = Tablespace { oid, location: Text(location) };
            // The location of one that was made in place is relative.
            if tablespace.location.as_path().is_absolute() {
                self.found.tablespaces.push(tablespace.clone());
            }
            self.found.empty.push(tablespace);
        }
        self.prefix = Some(prefix);
        Ok(true)
    }

    /// Reads one member's header. A file to be stored becomes `current`; anything else is dealt with.
    fn begin_member(&mut self, prefix: Vec<u8>) -> Result<()> {
        let block = self.stream.read(BLOCK)?;
        if page::is_zero(&block) {
            return Ok(());
        }
        self.found.empty.pop_if(|last| prefix == tablespace_path(last.oid));
        let header = tar::Header::from_byte_slice(&block);
        let name = header.path_bytes();
        let name = name.strip_prefix(b"./").unwrap_or(&name);
        let path = paths::join(&prefix, name.strip_suffix(b"/").unwrap_or(name));
        self.prefix = Some(prefix);
        if !paths::is_confined(&path) {
            return Err(malformed(format!("it has the name {}", path.escape_ascii())));
        }
        let len = header.entry_size().map_err(malformed)?;
        let kind = if header.entry_type().is_dir() { EntryKind::Directory } else { EntryKind::File };
        let mut entry = Entry::new(path.clone(), kind, header.mode().map_err(malformed)?);
        entry.modified = header.mtime().map_err(malformed)?;
        let top = path.split(|byte| *byte == b'/').next().unwrap_or_default();
        let is_left_out = paths::is_transient(&path)
            || self.plan.exclusions.covers(&path)
            || top == EXTERNAL_ROOT.as_bytes()
            || top != path && is_left_empty(top, self.plan.options.with_log);
        self.found.has_configuration |= path == paths::MAIN_CONF.as_bytes();

        if path == paths::BACKUP_LABEL.as_bytes() && len <= PIECE_LEN {
            self.found.label = String::from_utf8_lossy(&self.read(len, true)?).into();
            return Ok(());
        }
        if path == paths::CONTROL_FILE.as_bytes() && len <= PIECE_LEN {
            let bytes = self.read(len, true)?;
            let torn = |error| {
                let message = format!("the server sent an unusable pg_control: {error}");
                Error::refused(message, "take the backup again")
            };
            self.found.control = Some(ControlFile::parse(&bytes).map_err(torn)?);
            let mut packer = self.writer.packer();
            packer.add_file(entry, FileRole::Data, &bytes)?;
            return Ok(packer.finish()?);
        }
        if header.entry_type().is_file() && !is_left_out {
            let relation_path = paths::relation_file(&path).map(|_| path.into());
            let target = self.writer.begin_file(entry, FileRole::Data)?;
            self.current = Some((Member { target, relation_path, len }, 0));
            return Ok(());
        }
        if kind == EntryKind::Directory && !is_left_out {
            self.found.directories.insert(path, entry);
        }
        // The only links are those of tablespaces, which are known already.
        for done in (0..len).step_by(PIECE_LEN as usize) {
            self.read((len - done).min(PIECE_LEN), true)?;
        }
        Ok(())
    }

    fn next_piece(&mut self) -> Result<Option<Piece>> {
        loop {
            if let Some((file, done)) = self.current.take() {
                let size = (file.len - done).min(PIECE_LEN);
                let bytes = self.read(size, done + size == file.len)?;
                if done + size < file.len {
                    self.current = Some((file.clone(), done + size));
                }
                return Ok(Some(Piece { file, first_page: (done / PAGE_SIZE as u64) as u32, bytes }));
            }
            match self.prefix.take() {
                Some(prefix) => self.begin_member(prefix)?,
                None if self.begin_archive()? => {}
                None => return Ok(None),
            }
        }
    }
}

/// Stores all the archives.
pub(super) fn unpack(
    stream: &mut BaseBackup,
    writer: &BackupWriter,
    plan: &Plan<'_>,
    advance: Advance<'_>,
) -> Result<Found> {
    let start = stream.start;
    let mut unpacker =
        Unpacker { stream, writer, plan, prefix: None, current: None, found: Found::default() };
    let mut has_failed = false;
    let pieces = std::iter::from_fn(|| {
        if has_failed { None } else { unpacker.next_piece().inspect_err(|_| has_failed = true).transpose() }
    });
    let suspect = Mutex::default();
    parallel::run(plan.options.threads, pieces, |pieces| {
        // Small files have a packer to themselves, so that they are stored together.
        let mut large = writer.packer();
        let mut small = writer.packer();
        for piece in pieces {
            let piece = piece?;
            if plan.options.verify_pages {
                verify(&piece, start, &suspect)?;
            }
            let Piece { file, first_page, bytes } = piece;
            let packer = if file.len <= SMALL_FILE { &mut small } else { &mut large };
            packer.add(&file.target, first_page, &bytes)?;
            packer.release(file.target)?;
            advance(bytes.len() as u64, bytes.len() as u64)?;
        }
        large.finish()?;
        Ok::<_, Error>(small.finish()?)
    })?;
    for entry in std::mem::take(&mut unpacker.found.directories).into_values() {
        writer.add_entry(entry);
    }
    Ok(Found { suspect: suspect.into_inner(), ..unpacker.found })
}
