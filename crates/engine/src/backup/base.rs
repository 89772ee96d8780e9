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
use super::exclude::Exclusions;
use super::scan::is_left_empty;
use crate::{Error, Result};

const BLOCK: usize = 512;
const PIECE_LEN: u64 = 1 << 20;
/// As PostgreSQL is usually built.
const PAGES_PER_SEGMENT: u32 = 1 << 17;

/// Part of a file, on its way to a thread that compresses it.
struct Piece {
    target: Arc<FileWriter>,
    /// Set for a relation's file.
    relation_path: Option<Arc<[u8]>>,
    first_page: u32,
    bytes: Vec<u8>,
    is_small_file: bool,
}

/// The file being read, its path if it is a relation's, its length, and how much of it has come.
type Arriving = (Arc<FileWriter>, Option<Arc<[u8]>>, u64, u64);

pub(super) struct Unpacker<'a> {
    stream: &'a mut BaseBackup,
    writer: &'a BackupWriter,
    with_log: bool,
    exclusions: &'a Exclusions,
    /// Where the archive being read belongs in the image; `None` between archives.
    prefix: Option<Vec<u8>>,
    current: Option<Arriving>,
    directories: BTreeMap<Vec<u8>, Entry>,
    pub(super) found: Found,
}

/// What the archives have told about the cluster.
#[derive(Default)]
pub(super) struct Found {
    /// The tablespaces whose archives were empty.
    pub(super) empty: Vec<(u32, Text)>,
    pub(super) control: Option<ControlFile>,
    pub(super) label: String,
    pub(super) tablespaces: Vec<Tablespace>,
    pub(super) has_configuration: bool,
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
        let has_checksums = |control: &ControlFile| {
            control.checksum_version != 0 && control.pages_per_segment == PAGES_PER_SEGMENT
        };
        let suspect = self
            .suspect
            .take()
            .filter(|(lsn, _)| *lsn > stop && self.control.as_ref().is_some_and(has_checksums));
        suspect.map_or(Ok(()), |(_, corrupt)| Err(corrupt))
    }
}

/// Checks one piece of a relation's file, as far as that can be done before `pg_control` has come.
fn verify(piece: &Piece, start: Lsn, suspect: &Mutex<Option<(Lsn, Error)>>) -> Result<()> {
    let Some(name) = &piece.relation_path else { return Ok(()) };
    let (path, segment) =
        (Path::new(OsStr::from_bytes(name)), paths::relation_file(name).map_or(0, |file| file.segment));
    for (block, page) in (piece.first_page..).zip(piece.bytes.as_chunks().0) {
        let (lsn, number) =
            (page::lsn(page), BlockNumber(segment.wrapping_mul(PAGES_PER_SEGMENT).wrapping_add(block)));
        let corrupt = |fault| Error::CorruptPage { path: path.into(), block, fault };
        match page::verify(page, number, lsn >= start) {
            Ok(()) => {}
            Err(Fault::Header) => return Err(corrupt(Fault::Header)),
            Err(fault @ Fault::NewButNotZero) => {
                tracing::warn!(
                    "block {block} of {} is corrupt, unless it was being written: {fault}",
                    path.display()
                )
            }
            Err(fault) => {
                let mut suspect = suspect.lock();
                *suspect = suspect
                    .take()
                    .filter(|(highest, _)| *highest > lsn)
                    .or_else(|| Some((lsn, corrupt(fault))));
            }
        }
    }
    Ok(())
}

fn malformed(error: impl std::fmt::Display) -> Error {
    Error::Failed(format!("the server sent a malformed archive: {error}"))
}

impl<'a> Unpacker<'a> {
    pub(super) fn new(
        stream: &'a mut BaseBackup,
        writer: &'a BackupWriter,
        with_log: bool,
        exclusions: &'a Exclusions,
    ) -> Self {
        Self {
            stream,
            writer,
            with_log,
            exclusions,
            prefix: None,
            current: None,
            directories: BTreeMap::new(),
            found: Found::default(),
        }
    }

    /// Reads `len` bytes, and the padding after them if they end a file of `file_len`.
    fn read(&mut self, len: u64, ends_file: bool) -> Result<Vec<u8>> {
        let padded = if ends_file { (len as usize).next_multiple_of(BLOCK) } else { len as usize };
        let mut bytes = self.stream.read(padded)?;
        bytes.truncate(len as usize);
        Ok(bytes)
    }

    fn begin_archive(&mut self) -> Result<bool> {
        let Some(tablespace) = self.stream.next_archive()? else { return Ok(false) };
        let mut prefix = Vec::new();
        if let BaseArchive::Tablespace { oid, location } = tablespace {
            prefix = format!("{}/{oid}", paths::TABLESPACES).into_bytes();
            self.directories.insert(prefix.clone(), Entry::new(prefix.clone(), EntryKind::Directory, 0o700));
            self.found.empty.push((oid, Text(location.clone())));
            // That of one made in place is relative.
            self.found
                .tablespaces
                .extend(location.starts_with(b"/").then_some(Tablespace { oid, location: Text(location) }));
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
        self.found.empty.pop_if(|(oid, _)| prefix == format!("{}/{oid}", paths::TABLESPACES).as_bytes());
        let header = tar::Header::from_byte_slice(&block);
        let name = header.path_bytes();
        let name = name.strip_prefix(b"./").unwrap_or(&name);
        let path = paths::join(&prefix, name.strip_suffix(b"/").unwrap_or(name));
        self.prefix = Some(prefix);
        if !paths::is_confined(&path) {
            return Err(malformed(format!("it has the name {}", path.escape_ascii())));
        }
        let (kind, len) = (header.entry_type(), header.entry_size().map_err(malformed)?);
        let mut entry = Entry::new(
            path.clone(),
            if kind.is_dir() { EntryKind::Directory } else { EntryKind::File },
            header.mode().map_err(malformed)?,
        );
        entry.modified = header.mtime().map_err(malformed)?;
        let top = path.split(|byte| *byte == b'/').next().unwrap_or_default();
        let is_left_out = paths::is_transient(&path)
            || self.exclusions.covers(&path)
            || top == EXTERNAL_ROOT.as_bytes()
            || top != path && is_left_empty(top, self.with_log);
        self.found.has_configuration |= path == paths::MAIN_CONF.as_bytes();

        if [paths::BACKUP_LABEL, paths::CONTROL_FILE].map(str::as_bytes).contains(&&path[..])
            && len <= PIECE_LEN
        {
            let bytes = self.read(len, true)?;
            if path == paths::BACKUP_LABEL.as_bytes() {
                self.found.label = String::from_utf8_lossy(&bytes).into();
                return Ok(());
            }
            let torn = |error| {
                Error::refused(
                    format!("the server sent an unusable pg_control: {error}"),
                    "take the backup again",
                )
            };
            self.found.control = Some(ControlFile::parse(&bytes).map_err(torn)?);
            let mut packer = self.writer.packer();
            packer.add_file(entry, FileRole::Data, &bytes)?;
            return Ok(packer.finish()?);
        }
        if kind.is_file() && !is_left_out {
            let relation_path = paths::relation_file(&path).map(|_| path.into());
            self.current = Some((self.writer.begin_file(entry, FileRole::Data)?, relation_path, len, 0));
            return Ok(());
        }
        if kind.is_dir() && !is_left_out {
            self.directories.insert(path, entry);
        }
        // The only links are those of tablespaces, which are known already.
        (0..len)
            .step_by(PIECE_LEN as usize)
            .try_for_each(|done| self.read((len - done).min(PIECE_LEN), true).map(drop))
    }

    fn next_piece(&mut self) -> Result<Option<Piece>> {
        loop {
            if let Some((target, relation_path, len, done)) = self.current.take() {
                let size = (len - done).min(PIECE_LEN);
                let bytes = self.read(size, done + size == len)?;
                self.current =
                    (done + size < len).then(|| (target.clone(), relation_path.clone(), len, done + size));
                return Ok(Some(Piece {
                    target,
                    relation_path,
                    first_page: (done / PAGE_SIZE as u64) as u32,
                    bytes,
                    is_small_file: len <= SMALL_FILE,
                }));
            }
            match self.prefix.take() {
                Some(prefix) => self.begin_member(prefix)?,
                None if self.begin_archive()? => {}
                None => return Ok(None),
            }
        }
    }

    /// Stores all the archives.
    pub(super) fn unpack(
        mut self,
        threads: usize,
        verify_pages: bool,
        advance: Advance<'_>,
    ) -> Result<Found> {
        let (writer, start, suspect, mut has_failed) =
            (self.writer, self.stream.start, Mutex::default(), false);
        let pieces = std::iter::from_fn(|| {
            (!has_failed).then(|| self.next_piece().inspect_err(|_| has_failed = true).transpose())?
        });
        parallel::run(threads, pieces, |pieces| {
            // Small files have a packer to themselves, so that they are stored together.
            let mut packers = [writer.packer(), writer.packer()];
            for piece in pieces {
                let piece = piece?;
                if verify_pages {
                    verify(&piece, start, &suspect)?;
                }
                let Piece { target, first_page, bytes, is_small_file, .. } = piece;
                let packer = &mut packers[usize::from(is_small_file)];
                packer.add(&target, first_page, &bytes)?;
                packer.release(target)?;
                advance(bytes.len() as u64, bytes.len() as u64)?;
            }
            Ok::<_, Error>(packers.into_iter().try_for_each(|packer| packer.finish())?)
        })?;
        self.directories.into_values().for_each(|entry| writer.add_entry(entry));
        Ok(Found { suspect: suspect.into_inner(), ..self.found })
    }
}
