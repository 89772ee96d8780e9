use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use jiff::Timestamp;
use pgthaw_catalog::{BackupId, Mode, Source};
use pgthaw_engine::backup::{self, Destination, ExternalDirectories, Parent, Slot};

use crate::args::{
    CompressionArgs, ConnectionArgs, DataDirectory, InstanceArgs, PgdataArgs, PinArgs, WorkArgs, WriterArgs,
};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::logging;
use crate::values::{self, BackupName, Note};

/// `None` for AUTO. Behind an alias, clap does not take it for an option that may be left out.
type ModeArg = Option<Mode>;

fn mode(text: &str) -> Result<ModeArg, String> {
    if text.eq_ignore_ascii_case("auto") {
        return Ok(None);
    }
    text.parse().map(Some).map_err(|error| format!("{error}, AUTO"))
}

fn rate(text: &str) -> Result<u64, String> {
    let rate = values::size(text.trim_end_matches("/s"), 1024)?;
    if rate >= 1024 { Ok(rate) } else { Err("expected at least 1kB".into()) }
}

#[derive(Args)]
#[command(next_help_heading = "WAL")]
struct WalArgs {
    /// Stream the WAL into the backup, so that it needs no archive
    #[arg(long)]
    stream: bool,
    /// Stream through this replication slot
    #[arg(short = 'S', long, value_name = "NAME", requires = "stream")]
    slot: Option<String>,
    /// Make the slot if it is missing, and keep it
    #[arg(long, requires = "stream")]
    create_slot: bool,
    /// Whether the slot is a temporary one [default: yes, unless --slot or --create-slot is given]
    #[arg(long, value_name = "BOOLEAN", value_parser = values::boolean, num_args = 0..=1, default_missing_value = "true", requires = "stream")]
    temp_slot: Option<bool>,
    /// How long to wait for WAL [default: 5min]
    #[arg(long, value_name = "DURATION", value_parser = values::seconds)]
    archive_timeout: Option<Duration>,
    /// Spread the checkpoint over time, to spare the server's disks
    #[arg(short = 'C', long)]
    smooth_checkpoint: bool,
}

impl WalArgs {
    fn slot(&self) -> Slot {
        let name = self.slot.clone();
        match self.temp_slot {
            Some(true) => Slot::Temporary(name),
            _ if self.create_slot || name.is_some() => Slot::Permanent { name, create: self.create_slot },
            Some(false) => Slot::None,
            None => Slot::Temporary(None),
        }
    }
}

/// Back up a running server
#[derive(Args)]
#[command(after_help = "Example:
  pgthaw backup -B /srv/backups --instance main -b DELTA --stream --compress")]
pub struct Backup {
    #[command(flatten)]
    instance: InstanceArgs,
    /// FULL; DELTA, PAGE or PTRACK for changed pages; or AUTO for the cheapest that is safe
    #[arg(short = 'b', long, value_name = "MODE", default_value = "FULL", value_parser = mode)]
    backup_mode: ModeArg,
    /// For PAGE and AUTO, use the server's WAL summaries instead of the archive
    #[arg(long)]
    wal_summaries: bool,
    /// DIRECT reads the data directory, PRO reads through SQL, BASE uses BASE_BACKUP [default: the first that works]
    #[arg(short = 's', long, value_name = "SOURCE")]
    backup_source: Option<Source>,
    /// The new backup's id, or the path of a file for a FULL backup with its WAL [default: the time]
    #[arg(short = 'i', long, value_name = "ID")]
    backup_id: Option<BackupName>,
    /// The backup to build on [default: the newest on the server's history]
    #[arg(long, value_name = "ID")]
    parent_backup_id: Option<BackupId>,
    /// Build on the newest FULL backup
    #[arg(long, conflicts_with = "parent_backup_id")]
    from_full: bool,
    #[command(flatten)]
    pgdata: PgdataArgs,
    /// Also back up these directories, joined by ":"; or "none"
    #[arg(short = 'E', long, value_name = "DIRECTORIES")]
    external_dirs: Option<ExternalDirectories>,
    /// Leave out a stray file or directory, by its path from the data directory; may be repeated
    #[arg(long, value_name = "PATH")]
    exclude: Vec<PathBuf>,
    /// Also back up the data directory's log
    #[arg(long)]
    backup_pg_log: bool,
    /// A line of text to keep with the backup
    #[arg(long, value_name = "TEXT")]
    note: Option<Note>,
    /// Do not validate the backup afterwards
    #[arg(long)]
    no_validate: bool,
    /// Check the connection, the source and the parent, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Read at most this much in a second; kB unless a unit is given
    #[arg(long, value_name = "RATE", value_parser = rate)]
    max_rate: Option<u64>,
    /// Threads for copying [default: -j]
    #[arg(long, value_name = "COUNT", value_parser = values::threads)]
    backup_threads: Option<usize>,
    /// Threads for validating [default: -j]
    #[arg(long, value_name = "COUNT", value_parser = values::threads)]
    validate_threads: Option<usize>,
    /// Does nothing
    #[arg(long, value_name = "MODE", num_args = 0..=1)]
    transfer_mode: Option<Option<String>>,
    /// Refused: CFS is not supported
    #[arg(long, alias = "cfs-nondatfile-mode", hide = true)]
    cfs_nondatafile_mode: bool,
    #[command(flatten)]
    work: WorkArgs,
    #[command(flatten)]
    writer: WriterArgs,
    #[command(flatten)]
    wal: WalArgs,
    #[command(flatten)]
    compression: CompressionArgs,
    #[command(flatten)]
    connection: ConnectionArgs,
    #[command(flatten)]
    pin: PinArgs,
}

impl Backup {
    fn check(&self, parent: &Parent) -> Result<()> {
        let mode = self.backup_mode;
        let is_file = matches!(self.backup_id, Some(BackupName::File(_)));
        let is_encrypted_file = is_file && self.instance.catalog.key()?.is_some();
        let mistake = if is_file && self.pin.pin().is_some() {
            "only a backup in a catalog can be pinned"
        } else if is_encrypted_file {
            "only a backup in a catalog can be encrypted\nhint: leave out --key-file, and unset PGTHAW_KEY_FILE"
        } else if self.cfs_nondatafile_mode {
            "CFS is not supported, and neither is --cfs-nondatafile-mode"
        } else if mode == Some(Mode::Full) && *parent != Parent::Newest {
            "a FULL backup has no parent\nhint: add -b DELTA"
        } else if self.wal_summaries && !matches!(mode, None | Some(Mode::Page)) {
            "--wal-summaries needs -b PAGE or -b AUTO"
        } else if is_file && !matches!(mode, None | Some(Mode::Full)) {
            "only a FULL backup can be a file of its own\nhint: give -i an id, not a path"
        } else {
            return Ok(());
        };
        Err(Error::usage(mistake))
    }

    pub fn run(self) -> Result<()> {
        let parent = match self.parent_backup_id.clone() {
            Some(id) => Parent::Id(id),
            None if self.from_full => Parent::NewestFull,
            None => Parent::Newest,
        };
        self.check(&parent)?;
        let began = Timestamp::now();
        let (destination, config) = match self.backup_id {
            Some(BackupName::File(path)) => (Destination::File(path), Config::default()),
            name => {
                let id = name.and_then(BackupName::into_id).or_else(|| Some(BackupId::at(Timestamp::now())));
                let instance = self.instance.open()?;
                let config = Config::of(&instance)?;
                let system_id = config.require("system-identifier")?;
                (Destination::Catalog { instance, system_id, id }, config)
            }
        };
        let pgdata = DataDirectory::resolve(self.pgdata.pgdata, &self.instance.catalog, &config)?;
        let files = match self.backup_source {
            Some(Source::Direct) => pgdata.files()?,
            Some(_) if pgdata.host.is_some() => None,
            _ => pgdata.files().inspect_err(|error| tracing::warn!("{error}")).unwrap_or_default(),
        };
        let mut validation = self.work.validation();
        validation.threads = self.validate_threads.unwrap_or(validation.threads);
        let options = backup::Options {
            mode: self.backup_mode,
            use_wal_summaries: self.wal_summaries,
            source: self.backup_source,
            pgdata: files.as_deref(),
            parent,
            stream: (self.wal.stream || matches!(destination, Destination::File(_))).then(|| self.wal.slot()),
            smooth_checkpoint: self.wal.smooth_checkpoint,
            external_directories: self.external_dirs.or(config.get("external-dirs")?).unwrap_or_default().0,
            exclude: self.exclude,
            with_log: self.backup_pg_log,
            compression: self.compression.resolve(&config)?,
            threads: self.backup_threads.unwrap_or(self.work.threads()),
            max_rate: self.max_rate,
            verify_pages: !self.work.skip_block_validation,
            validate: (!self.no_validate).then_some(validation),
            wal_timeout: config.archive_timeout(self.wal.archive_timeout)?,
            writer: self.writer.options(),
            note: self.note.and_then(|note| note.0),
            pin: self.pin.pin(),
            dry_run: self.dry_run,
        };
        let monitor = self.work.monitor()?;
        let connector = self.connection.connector(&config, &pgdata, &monitor)?;
        let (outcome, log) =
            logging::recorded(|| backup::backup(&destination, &connector, &options, &monitor));
        if let Destination::Catalog { instance, id: Some(id), .. } = &destination
            && instance.control(id).is_ok_and(|control| control.info.start_time >= began)
        {
            instance.save_log(id, log.as_bytes()).unwrap_or_else(|error| tracing::debug!("{error}"));
        }
        Ok(outcome.map(drop)?)
    }
}
