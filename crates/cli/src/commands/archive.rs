use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use pgthaw_catalog::{Archive, Instance, WalFile};
use pgthaw_engine::archive::{self, GetOptions, PushOptions, SegmentEdit, SegmentRange, TimelineCut};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{TimelineId, paths};

use crate::args::{CompressionArgs, InstanceArgs, SyncArgs, ThreadArgs};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::values;

/// The status with which `archive-get` fails. Above 125, a server stops instead of ending its recovery.
pub const GET_FAILED: u8 = 200;

/// A server runs its commands in its data directory, and gives them paths from there. Anyone else may name that
/// directory with `-D`. It never overrides the server's own, since a standby inherits its primary's command.
fn from_data_directory(path: PathBuf, pgdata: Option<&Path>) -> PathBuf {
    let is_elsewhere = path.starts_with(paths::WAL_DIRECTORY) && !Path::new(paths::CONTROL_FILE).exists();
    match pgdata {
        Some(pgdata) if is_elsewhere => pgdata.join(path),
        _ => path,
    }
}

/// Store a WAL file in the archive; for archive_command
#[derive(Args)]
#[command(after_help = "Example:
  archive_command = 'pgthaw archive-push -B /srv/backups --instance main --compress --wal-file-name=%f'")]
pub struct ArchivePush {
    #[command(flatten)]
    instance: InstanceArgs,
    /// The file's name: %f
    #[arg(long, value_name = "NAME", required_unless_present = "wal_file_path")]
    wal_file_name: Option<WalFile>,
    /// The file or its directory: %p [default: the data directory's pg_wal]
    #[arg(long, value_name = "PATH")]
    wal_file_path: Option<PathBuf>,
    /// The data directory, in whose pg_wal the file is unless --wal-file-path is given
    #[arg(short = 'D', long, value_name = "DIRECTORY")]
    pgdata: Option<PathBuf>,
    /// Make every check, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Does nothing: each file is reported as it is done
    #[arg(long)]
    progress: bool,
    /// Push up to this many waiting segments at once
    #[arg(long, value_name = "COUNT", default_value = "1", value_parser = values::count)]
    batch_size: usize,
    #[command(flatten)]
    threads: ThreadArgs,
    /// Remove unfinished files that are older than this [default: 5min]
    #[arg(long, value_name = "DURATION", value_parser = values::seconds)]
    archive_timeout: Option<Duration>,
    #[command(flatten)]
    sync: SyncArgs,
    #[command(flatten)]
    compression: CompressionArgs,
}

impl ArchivePush {
    pub fn run(self) -> Result<()> {
        let instance = self.instance.open()?;
        let config = Config::of(&instance)?;
        let pgdata = self.pgdata.as_deref();
        let place = match self.wal_file_path {
            Some(path) => from_data_directory(path, pgdata),
            None if pgdata.is_some() => from_data_directory(paths::WAL_DIRECTORY.into(), pgdata),
            // The server runs its command in its data directory, which after a failover is not the saved one.
            None if Path::new(paths::CONTROL_FILE).exists() => paths::WAL_DIRECTORY.into(),
            None => config
                .get::<PathBuf>("pgdata")?
                .ok_or(Error::usage("the instance has no data directory\nhint: give --wal-file-path"))?
                .join(paths::WAL_DIRECTORY),
        };
        let from_path = || place.file_name().unwrap_or_default().to_string_lossy().parse();
        let file = self.wal_file_name.map_or_else(from_path, Ok)?;
        let options = PushOptions {
            file,
            path: if place.is_dir() { place.join(file.to_string()) } else { place },
            system_id: config.require("system-identifier")?,
            compression: self.compression.resolve(&config)?,
            durability: self.sync.durability(),
            batch_size: self.batch_size,
            threads: self.threads.count,
            dry_run: self.dry_run,
            stale_after: config.archive_timeout(self.archive_timeout)?,
        };
        Ok(archive::push(&instance.archive(), &options)?)
    }
}

/// Fetch a WAL file from the archive; for restore_command. Exits with 1 only if the file is proven absent
#[derive(Args)]
#[command(after_help = "Example:
  restore_command = 'pgthaw archive-get -B /srv/backups --instance main --wal-file-name=%f --wal-file-path=%p'")]
pub struct ArchiveGet {
    #[command(flatten)]
    instance: InstanceArgs,
    /// The file's name: %f
    #[arg(long, value_name = "NAME")]
    wal_file_name: WalFile,
    /// Where to put it: %p
    #[arg(long, value_name = "PATH")]
    wal_file_path: PathBuf,
    /// The data directory, from which a path in pg_wal starts
    #[arg(short = 'D', long, value_name = "DIRECTORY")]
    pgdata: Option<PathBuf>,
    /// Fetch and check the file, and keep nothing
    #[arg(long)]
    dry_run: bool,
    /// Does nothing: each file is reported as it is done
    #[arg(long)]
    progress: bool,
    /// Fetch this many segments at once, and keep the later ones until they are asked for
    #[arg(long, value_name = "COUNT", default_value = "1", value_parser = values::count)]
    batch_size: usize,
    #[command(flatten)]
    threads: ThreadArgs,
    /// Where to keep them [default: beside the file]
    #[arg(long, value_name = "DIRECTORY")]
    prefetch_dir: Option<PathBuf>,
    /// Do not check the checksums of the segment's records
    #[arg(long)]
    no_validate_wal: bool,
    /// Fail if one of these segments is absent; restore names those that it planned with
    #[arg(long, value_name = "FIRST-LAST")]
    require: Vec<SegmentRange>,
    /// Change a byte of a segment; restore moves a tablespace that the WAL creates this way
    #[arg(long, value_name = "SEGMENT:OFFSET:BYTE")]
    edit: Vec<SegmentEdit>,
    /// Give none of a timeline's WAL from this place on; restore stops a server at a fork this way
    #[arg(long, value_name = "SEGMENT:OFFSET")]
    cut: Vec<TimelineCut>,
    /// Do not give a partial segment in place of a whole one that is not required
    #[arg(long)]
    no_partial: bool,
    /// Leave a segment with a failover in it to the primary; restore names the highest timeline then in use
    #[arg(long, value_name = "TIMELINE")]
    for_standby: Option<TimelineId>,
}

impl ArchiveGet {
    pub fn run(self) -> Result<()> {
        let instance = self.instance.open()?;
        let file = self.wal_file_name;
        let place = from_data_directory(self.wal_file_path, self.pgdata.as_deref());
        let options = GetOptions {
            file,
            destination: if place.is_dir() { place.join(file.to_string()) } else { place },
            system_id: Config::of(&instance)?.require("system-identifier")?,
            verify: !self.no_validate_wal,
            batch_size: self.batch_size,
            threads: self.threads.count,
            prefetch_directory: self.prefetch_dir,
            required: self.require,
            edits: self.edit,
            cuts: self.cut,
            accepts_partial: !self.no_partial,
        };
        // One handle lists the archive once at most.
        let archive = instance.archive();
        if let (Some(taken), WalFile::Segment(name)) = (self.for_standby, file)
            && !options.is_required(name)
        {
            check_standby(&instance, &archive, name, options.wal_directory(), taken)?;
        }
        let fetch = if self.dry_run { archive::look_for } else { archive::get };
        if fetch(&archive, &options)? {
            if let WalFile::Segment(name) = file
                && self.for_standby.is_some()
                && !self.dry_run
            {
                archive::note_fetched(name, options.wal_directory());
            }
            return Ok(());
        }
        tracing::info!("WAL file {file} is not in the archive");
        Err(Error::Exit(1))
    }
}

/// Fails if a standby must get a segment from its primary. Status 2 says that it may have later ones from the archive,
/// and 3 that it has no more use for the archive.
fn check_standby(
    instance: &Instance,
    archive: &Archive,
    name: SegmentName,
    pg_wal: &Path,
    taken: TimelineId,
) -> Result<()> {
    if let Some(timeline) = archive::failover_within(instance, archive, name, pg_wal, taken)? {
        tracing::info!("WAL file {name} is left to the primary, which may have moved to timeline {timeline}");
        return Err(Error::Exit(2));
    }
    if archive::differs_from_archive(archive, name, pg_wal)? {
        tracing::warn!("WAL file {name} is not fetched: the archive's WAL differs from this standby's own");
        return Err(Error::Exit(3));
    }
    Ok(())
}
