//! Archiving a WAL file. Success means that it is durable in the archive: the server may then recycle it.
//!
//! With a batch, files that are waiting behind the one asked for are stored at the same time. The server
//! is not told so, since its command may archive to other places too. Instead a receipt is left for each,
//! which lets the call that follows succeed without reading the archive's copy.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pgthaw_catalog::{self as catalog, Archive, Compression, SegmentReader, WalArchive, WalFile, parallel};
use pgthaw_storage::{Durability, durable};

use crate::datadir::read_control;
use crate::recovery::is_stub_history;
use crate::unfinished::{has_archive_status, name_in_archive};
use crate::{Error, IoContext, Result, snapshot};

const RECEIPTS: &str = "pgthaw_pushed";

pub struct PushOptions {
    pub file: WalFile,
    pub path: PathBuf,
    pub system_id: u64,
    pub compression: Compression,
    pub durability: Durability,
    pub batch_size: usize,
    pub threads: usize,
    /// How old an unfinished file in the archive must be before it is removed.
    pub stale_after: Duration,
    /// Make every check, and write nothing.
    pub dry_run: bool,
}

struct Pusher<'a> {
    archive: &'a Archive,
    options: &'a PushOptions,
    /// The server's `pg_wal`.
    directory: &'a Path,
}

pub fn push(archive: &Archive, options: &PushOptions) -> Result<()> {
    let pusher = Pusher { archive, options, directory: durable::parent(&options.path) };
    if options.dry_run {
        return pusher.push_one(options.file, &options.path);
    }
    if pusher.redeem_receipt()? {
        tracing::info!("WAL file {} was pushed with an earlier batch", options.file);
        return Ok(());
    }
    pusher.push_forgotten_history()?;
    parallel::run(options.threads, [options.file].into_iter().chain(pusher.waiting()), |files| {
        for file in files {
            if file == options.file {
                pusher.push_one(file, &options.path)?;
            } else if let Err(error) = pusher.push_ahead(file) {
                // The server will ask for this one itself, and hear of any failure then.
                tracing::debug!("cannot push {file} ahead of its turn: {error}");
            }
        }
        Ok::<_, Error>(())
    })?;
    if let Err(error) = archive.remove_unfinished(options.file, options.stale_after) {
        tracing::warn!("{error}");
    }
    Ok(())
}

impl Pusher<'_> {
    /// A server that began its timeline with archiving off never asks for the history file to be archived, and
    /// without that no recovery can follow it.
    fn push_forgotten_history(&self) -> Result<()> {
        let WalFile::Segment(segment) = self.options.file else { return Ok(()) };
        let file = WalFile::History(segment.timeline);
        let path = self.directory.join(file.to_string());
        if !path.exists() || has_archive_status(self.directory, file) {
            return Ok(());
        }
        // The receipt stays, so that this is done once for each archive.
        if fs::read_to_string(self.receipt_path(file)).ok() != Some(self.receipt(&path)?) {
            self.push_one(file, &path)?;
            if let Err(error) = self.leave_receipt(file, &path) {
                tracing::debug!("{error}");
            }
        }
        Ok(())
    }

    fn push_ahead(&self, file: WalFile) -> Result<()> {
        let path = self.directory.join(file.to_string());
        self.push_one(file, &path)?;
        self.leave_receipt(file, &path)
    }

    /// The system identifier of the cluster that wrote a file, if that can be told. Fails if a segment has a wrong length.
    fn cluster_of(&self, file: WalFile, path: &Path) -> Result<Option<u64>> {
        let Some(name) = file.segment() else {
            // These files do not say whose they are, but the data directory around them does.
            let around = [self.directory.join(".."), PathBuf::from(".")];
            return Ok(around.iter().find_map(|pgdata| Some(read_control(pgdata).ok()?.0.system_id)));
        };
        let source = File::open(path).doing("open", path)?;
        let len = source.metadata().doing("read", path)?.len();
        match SegmentReader::new(Box::new(source), name, file.is_partial(), path.display().to_string())? {
            Some(reader) if !reader.partial && len != reader.identity.segment_size.bytes() => {
                Err(reader.damaged(format!("it is {len} bytes long, which is not its segment size")).into())
            }
            reader => Ok(reader.map(|reader| reader.identity.system_id)),
        }
    }

    fn push_one(&self, file: WalFile, path: &Path) -> Result<()> {
        if matches!(file, WalFile::History(_)) && is_stub_history(&fs::read(path).doing("read", path)?) {
            tracing::info!("{file} only stands for another server's timeline, and is not archived");
            return Ok(());
        }
        if let Some((segment, timeline)) = file.segment().zip(snapshot::timeline_in(self.directory))
            && segment.timeline <= timeline
        {
            return Err(Error::refused(
                format!("WAL segment {file} is a snapshot's, and would take the place of production's"),
                "`pgthaw restore` gives a snapshot a timeline of its own, which can be archived",
            ));
        }
        let PushOptions { system_id: ours, compression, durability, dry_run, .. } = *self.options;
        if let Some(found) = self.cluster_of(file, path)?.filter(|found| *found != ours) {
            return Err(Error::refused(
                format!("Refuse to push WAL segment {file} into archive. Instance parameters mismatch."),
                format!(
                    "it is from the cluster {found}, and the instance is for {ours}; add an instance for it"
                ),
            ));
        }
        // Somebody may push by hand what a crashed server has left. Only in its `pg_wal` can that be told from damage.
        let is_in_pg_wal = self.directory.join("archive_status").is_dir();
        let file = if is_in_pg_wal { name_in_archive(file, path)? } else { file };
        let is_new = if dry_run {
            self.archive.is_new(file, path)
        } else {
            self.archive.put(file, path, compression, durability)
        };
        match is_new {
            Ok(true) if dry_run => tracing::info!("Dry run: WAL file {file} would be pushed"),
            Ok(true) => tracing::info!("WAL file {file} pushed"),
            Ok(false) => tracing::info!("WAL file {file} is in the archive already, with the same contents"),
            // Each server that leaves a timeline within this segment has its own beginning of it.
            Err(catalog::Error::WalConflict { stored }) if file.is_partial() => tracing::warn!(
                "{stored} is another server's, and stays; this server's part of that segment is also in the first \
                 segment of its new timeline"
            ),
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// The segments that the server will ask for next, in order.
    fn waiting(&self) -> Vec<WalFile> {
        let asked = self.options.file;
        if self.options.batch_size == 1 || !matches!(asked, WalFile::Segment(_)) {
            return Vec::new();
        }
        let statuses = fs::read_dir(self.directory.join("archive_status")).into_iter().flatten().flatten();
        let ready =
            statuses.filter_map(|entry| entry.file_name().to_str()?.strip_suffix(".ready")?.parse().ok());
        let mut files: Vec<WalFile> =
            ready.filter(|file| matches!(file, WalFile::Segment(_)) && *file > asked).collect();
        files.sort();
        files.truncate(self.options.batch_size - 1);
        files
    }

    /// One receipt for each archive, as the server's command may push to several.
    fn receipt_path(&self, file: WalFile) -> PathBuf {
        let archive = crc32fast::hash(self.archive.describe().as_bytes());
        self.directory.join(RECEIPTS).join(format!("{file}.{archive:08x}"))
    }

    /// Names the archive and this very file, unchanged since.
    fn receipt(&self, path: &Path) -> Result<String> {
        let file = fs::metadata(path).doing("read", path)?;
        let version = format!("{} {} {}.{}", file.dev(), file.ino(), file.ctime(), file.ctime_nsec());
        Ok(format!("{} {:?} {version}", self.archive.describe(), self.options.durability))
    }

    fn leave_receipt(&self, file: WalFile, path: &Path) -> Result<()> {
        let receipt = self.receipt(path)?;
        let receipt_path = self.receipt_path(file);
        fs::create_dir_all(durable::parent(&receipt_path)).doing("write", &receipt_path)?;
        fs::write(&receipt_path, receipt).doing("write", &receipt_path)
    }

    fn redeem_receipt(&self) -> Result<bool> {
        let receipt_path = self.receipt_path(self.options.file);
        let Ok(receipt) = fs::read_to_string(&receipt_path) else { return Ok(false) };
        // The directory goes with its last receipt.
        let _ = fs::remove_file(&receipt_path).and_then(|()| fs::remove_dir(durable::parent(&receipt_path)));
        Ok(receipt == self.receipt(&self.options.path)? && self.archive.contains(self.options.file)?)
    }
}
