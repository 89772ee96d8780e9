use std::time::Duration;

use clap::Args;
use pgthaw_catalog::{BackupId, Mode, Source, WriterOptions};
use pgthaw_engine::backup::{self, Parent};

use crate::args::{CompressionArgs, ConnectionArgs, InstanceArgs, PgdataArgs, SyncArgs, WorkArgs};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::values;

/// Back up a running server
#[derive(Args)]
#[command(
    after_help = "Example:\n  pgthaw backup -B /srv/backups --instance main -b DELTA --stream --compress"
)]
pub struct Backup {
    #[command(flatten)]
    instance: InstanceArgs,
    /// FULL, or DELTA for only the pages that differ from the parent's
    #[arg(short = 'b', long, value_name = "MODE", default_value = "FULL")]
    backup_mode: Mode,
    /// DIRECT reads the data directory
    #[arg(short = 's', long, value_name = "SOURCE")]
    backup_source: Option<Source>,
    /// The new backup's id [default: the time]
    #[arg(short = 'i', long, value_name = "ID")]
    backup_id: Option<BackupId>,
    /// The backup to build on [default: the newest on the server's history]
    #[arg(long, value_name = "ID")]
    parent_backup_id: Option<BackupId>,
    /// Build on the newest FULL backup
    #[arg(long, conflicts_with = "parent_backup_id")]
    from_full: bool,
    /// Stream the WAL into the backup, so that it needs no archive
    #[arg(long)]
    stream: bool,
    /// How long to wait for WAL [default: 5min]
    #[arg(long, value_name = "DURATION", value_parser = values::seconds)]
    archive_timeout: Option<Duration>,
    /// Do not validate the backup afterwards
    #[arg(long)]
    no_validate: bool,
    /// Does nothing: file maps are always written
    #[arg(long)]
    with_file_map: bool,
    #[command(flatten)]
    pgdata: PgdataArgs,
    #[command(flatten)]
    work: WorkArgs,
    #[command(flatten)]
    sync: SyncArgs,
    #[command(flatten)]
    compression: CompressionArgs,
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Backup {
    pub fn run(self) -> Result<()> {
        let parent = match self.parent_backup_id {
            Some(id) => Parent::Id(id),
            None if self.from_full => Parent::NewestFull,
            None => Parent::Newest,
        };
        if self.backup_mode == Mode::Full && parent != Parent::Newest {
            return Err(Error::Usage("a FULL backup has no parent\nhint: add -b DELTA".into()));
        }
        let instance = self.instance.open()?;
        let config = Config::of(&instance)?;

        let options = backup::Options {
            id: self.backup_id,
            mode: self.backup_mode,
            source: self.backup_source.unwrap_or(Source::Direct),
            parent,
            stream: self.stream,
            pgdata: self.pgdata.resolve(&config)?,
            system_id: config.require("system-identifier")?,
            compression: self.compression.resolve(&config)?,
            threads: self.work.threads(),
            verify_pages: !self.work.skip_block_validation,
            validate: (!self.no_validate).then(|| self.work.validation()),
            wal_timeout: config.archive_timeout(self.archive_timeout)?,
            writer: WriterOptions { parts: 1, durability: self.sync.durability() },
        };
        let monitor = self.work.monitor()?;
        let connector = self.connection.connector(&config, Some(&options.pgdata), &monitor)?;
        backup::backup(&instance, &connector, &options, &monitor)?;
        Ok(())
    }
}
