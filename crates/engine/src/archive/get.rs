//! Fetching a WAL file for a server in recovery.
//!
//! A server takes "absent" for the end of the archive, and opens for writing with whatever it has replayed.
//! So that is said only when it is proven, and everything else is an error.

use std::fmt;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use pgthaw_catalog::{Archive, SegmentReader, Text, WalArchive, WalFile, WalSource, parallel};
use pgthaw_pgformat::wal::{SegmentName, WalRecord};
use pgthaw_storage::durable::{self, NewFile};
use pgthaw_storage::{Durability, IfExists};

use super::prefetch::Prefetched;
use crate::recovery::creation;
use crate::{Error, IoContext, Result};

/// Consecutive segments of one timeline, written `FIRST-LAST`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentRange {
    pub first: SegmentName,
    pub last: SegmentName,
}

impl fmt::Display for SegmentRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.last)
    }
}

impl FromStr for SegmentRange {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let parse =
            |(first, last)| Some(Self { first: SegmentName::parse(first)?, last: SegmentName::parse(last)? });
        text.split_once('-').and_then(parse).ok_or("expected two segment names joined by \"-\"")
    }
}

/// One byte to change in a segment, written `SEGMENT:OFFSET:BYTE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentEdit {
    pub segment: SegmentName,
    pub offset: u64,
    pub byte: u8,
}

impl SegmentEdit {
    pub(crate) fn apply(&self, path: &Path) -> std::io::Result<()> {
        File::options().write(true).open(path)?.write_all_at(&[self.byte], self.offset)
    }
}

impl fmt::Display for SegmentEdit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.segment, self.offset, self.byte)
    }
}

impl FromStr for SegmentEdit {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let parse = |(place, byte): (&str, &str)| {
            let TimelineCut { segment, offset } = place.parse().ok()?;
            Some(Self { segment, offset, byte: byte.parse().ok()? })
        };
        text.rsplit_once(':').and_then(parse).ok_or("expected SEGMENT:OFFSET:BYTE")
    }
}

/// The place from which a timeline's WAL is withheld, written `SEGMENT:OFFSET`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimelineCut {
    pub segment: SegmentName,
    pub offset: u64,
}

impl TimelineCut {
    /// How many bytes these cuts leave of a segment, if they touch it.
    pub(crate) fn kept_of(cuts: &[Self], name: SegmentName) -> Option<u64> {
        let cut = cuts.iter().find(|cut| cut.segment.timeline == name.timeline && cut.segment <= name)?;
        Some(if cut.segment == name { cut.offset } else { 0 })
    }
}

impl fmt::Display for TimelineCut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.segment, self.offset)
    }
}

impl FromStr for TimelineCut {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let parse = |(segment, offset): (&str, &str)| {
            Some(Self { segment: SegmentName::parse(segment)?, offset: offset.parse().ok()? })
        };
        text.split_once(':').and_then(parse).ok_or("expected SEGMENT:OFFSET")
    }
}

/// Replaces a file's contents from `offset` on with zeros.
fn blank_from(path: &Path, offset: u64) -> std::io::Result<()> {
    let file = File::options().write(true).open(path)?;
    let len = file.metadata()?.len();
    file.set_len(offset.min(len))?;
    file.set_len(len)
}

pub struct GetOptions {
    pub file: WalFile,
    pub destination: PathBuf,
    pub system_id: u64,
    /// Whether to check each record's checksum.
    pub verify: bool,
    /// How many segments to fetch at once; all but the first wait in `prefetch_directory`.
    pub batch_size: usize,
    pub threads: usize,
    pub prefetch_directory: Option<PathBuf>,
    /// Segments that the recovery was planned with, whose absence is therefore an error.
    pub required: Vec<SegmentRange>,
    pub edits: Vec<SegmentEdit>,
    pub cuts: Vec<TimelineCut>,
    /// A server that archives what it fetches would store a partial segment under the whole one's name.
    pub accepts_partial: bool,
}

impl GetOptions {
    pub fn is_required(&self, name: SegmentName) -> bool {
        self.required.iter().any(|range| (range.first..=range.last).contains(&name))
    }

    pub fn wal_directory(&self) -> &Path {
        durable::parent(&self.destination)
    }
}

fn save(reader: SegmentReader<'_>, path: &Path, options: &GetOptions) -> Result<()> {
    reader.check_cluster(options.system_id)?;
    let mut file = NewFile::create(path, 0o600, Durability::Unsynced).doing("create", path)?;
    let mut created = Vec::new();
    let is_beyond_plan = !options.required.is_empty() && !options.is_required(reader.name);
    let watch = |record: &WalRecord<'_>| {
        if is_beyond_plan {
            created.extend(record.event().and_then(creation));
        }
    };
    reader.copy(options.verify, watch, |bytes| file.append(bytes).doing("write", path))?;
    // The restore checked the places of the planned tablespaces only. A later one's may be the source's own directory.
    let is_taken = |at: &&Text| fs::read_dir(at.as_path()).is_ok_and(|mut entries| entries.next().is_some());
    if let Some(location) = created.iter().map(|creation| &creation.tablespace.location).find(is_taken) {
        let message = format!("the WAL creates a tablespace at {location}, which is in use");
        return Err(Error::refused(message, format!("restore again, with -T {location}=NEW_DIRECTORY")));
    }
    file.publish(IfExists::Replace).doing("write", path)
}

/// Returns `false` if the archive is there and does not have the file.
pub fn get(archive: &Archive, options: &GetOptions) -> Result<bool> {
    let found = fetch(archive, options)?;
    if !found {
        archive.check_present()?;
    }
    Ok(found)
}

fn fetch(archive: &Archive, options: &GetOptions) -> Result<bool> {
    let path = &options.destination;
    match options.file {
        WalFile::Segment(name) => return fetch_segment(archive, name, options),
        WalFile::Partial(_) => {
            let Some(reader) = archive.open(options.file)? else { return Ok(false) };
            save(reader, path, options)?;
        }
        WalFile::History(_) | WalFile::BackupLabel(..) => {
            let Some(text) = archive.read_text(options.file)? else { return Ok(false) };
            durable::write_file(path, &text, 0o600, Durability::Unsynced).doing("write", path)?;
        }
    }
    Ok(true)
}

/// Like [`get`], but writes nothing.
pub fn look_for(archive: &Archive, options: &GetOptions) -> Result<bool> {
    let reader = match options.file {
        WalFile::Segment(name) => archive.open_segment(name)?,
        partial @ WalFile::Partial(_) => archive.open(partial)?,
        _ => None,
    };
    let found = match reader {
        Some(reader) => {
            reader.check_cluster(options.system_id)?;
            reader.copy(options.verify, |_| (), |_| Ok::<_, Error>(()))?;
            true
        }
        None => options.file.segment().is_none() && archive.read_text(options.file)?.is_some(),
    };
    archive.check_present()?;
    if found {
        tracing::info!("Dry run: WAL file {} would be fetched", options.file);
    }
    Ok(found)
}

fn fetch_segment(archive: &Archive, name: SegmentName, options: &GetOptions) -> Result<bool> {
    let kept = TimelineCut::kept_of(&options.cuts, name);
    if kept == Some(0) {
        return Ok(false);
    }
    let destination = &options.destination;
    let parent = options.prefetch_directory.as_deref().unwrap_or(options.wal_directory());
    let place = archive.describe();
    let prefetched = Prefetched::new(parent, &format!("{place} {}", options.system_id));
    if options.batch_size == 1 || !prefetched.take(name, destination) {
        let missing = |how: &str| {
            let message = format!("WAL segment {name} is {how} {place}, though recovery needs it");
            Error::refused(message, "put the segment back, or restore again to a point before it")
        };
        let Some(reader) = archive.open_segment(name)? else {
            clear(&prefetched, options);
            return if options.is_required(name) { Err(missing("missing from")) } else { Ok(false) };
        };
        if reader.partial && !options.accepts_partial && !options.is_required(name) {
            return Ok(false);
        }
        let next = name.next(reader.identity.segment_size);
        let is_not_last = options.required.iter().any(|range| (range.first..range.last).contains(&name));
        if reader.partial
            && (is_not_last || archive.contains(WalFile::Segment(next))?)
            && !archive.contains(options.file)?
        {
            return Err(missing("only partly in"));
        }
        clear(&prefetched, options);
        save_batch(archive, reader, &prefetched, options)?;
    }
    for edit in options.edits.iter().filter(|edit| edit.segment == name) {
        edit.apply(destination).doing("write", destination)?;
    }
    if let Some(kept) = kept {
        blank_from(destination, kept).doing("write", destination)?;
    }
    Ok(true)
}

/// Removes whatever was fetched ahead. In the server's own `pg_wal`, that includes earlier recoveries'; a directory that
/// the user has named may serve other servers too.
fn clear(prefetched: &Prefetched, options: &GetOptions) {
    match options.prefetch_directory {
        _ if options.batch_size == 1 => {}
        Some(_) => prefetched.clear(),
        None => Prefetched::clear_all_in(options.wal_directory()),
    }
}

/// Saves the segment that was asked for, and at the same time those that follow it.
fn save_batch(
    archive: &Archive,
    asked: SegmentReader<'_>,
    prefetched: &Prefetched,
    options: &GetOptions,
) -> Result<()> {
    let size = asked.identity.segment_size;
    let names = std::iter::successors(Some(asked.name), |name| Some(name.next(size)));
    let prefetch = |name| match archive.open(WalFile::Segment(name))? {
        Some(reader) => save(reader, &prefetched.make_place(name)?, options),
        None => Ok(()),
    };
    let mut asked = Some(asked);
    parallel::run(options.threads, names.take(options.batch_size).map(|name| (name, asked.take())), |jobs| {
        for (name, asked) in jobs {
            if let Some(reader) = asked {
                save(reader, &options.destination, options)?;
            } else if let Err(error) = prefetch(name) {
                // The server will ask for this one itself, and hear of any failure then.
                tracing::debug!("cannot fetch {name} ahead of its turn: {error}");
            }
        }
        Ok(())
    })
}
