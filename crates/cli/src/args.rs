//! The command line, and the groups of options that several commands share.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{ArgAction, Args, Parser, ValueEnum};
use pgthaw_catalog::{Catalog, Codec, Compression, Depth, Instance, InstanceName, parallel};
use pgthaw_engine::datadir::PidFile;
use pgthaw_engine::select::Selection;
use pgthaw_engine::{Monitor, validate};
use pgthaw_pgclient::{Connector, Keywords, PasswordPrompt, Settings};
use pgthaw_storage::{Durability, LocalStore, Store};

use crate::commands::Command;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::logging::LoggingArgs;
use crate::values::{self, BackupName};

/// PostgreSQL backups that you can mount and run
#[derive(Parser)]
#[command(
    name = "pgthaw",
    version,
    // `-h` is the host.
    disable_help_flag = true,
    disable_version_flag = true,
    args_override_self = true,
    max_term_width = 110,
    after_help = "Example:\n  pgthaw help backup"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Print help
    #[arg(long, global = true, action = ArgAction::Help)]
    help: Option<bool>,
    /// Print the version
    #[arg(short = 'v', short_alias = 'V', long, action = ArgAction::Version)]
    version: Option<bool>,
    #[command(flatten)]
    pub logging: LoggingArgs,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[default]
    Plain,
    Json,
}

#[derive(Args)]
pub struct CatalogArgs {
    /// The catalog's directory
    #[arg(short = 'B', long, env = "BACKUP_PATH", value_name = "CATALOG", hide_env_values = true)]
    backup_path: Option<PathBuf>,
}

impl CatalogArgs {
    pub fn store(&self) -> Result<Arc<dyn Store>> {
        let missing = || Error::Usage("no catalog is named\nhint: give -B, or set BACKUP_PATH".into());
        Ok(Arc::new(LocalStore::new(self.backup_path.as_ref().ok_or_else(missing)?)?))
    }

    pub fn open(&self) -> Result<Catalog> {
        Ok(Catalog::open(self.store()?)?)
    }
}

#[derive(Args)]
pub struct InstanceArgs {
    #[command(flatten)]
    pub catalog: CatalogArgs,
    /// The instance; may be left out when the catalog has just one
    #[arg(long, value_name = "NAME")]
    pub instance: Option<InstanceName>,
}

impl InstanceArgs {
    pub fn open(&self) -> Result<Instance> {
        Ok(self.catalog.open()?.instance(self.instance.as_ref())?)
    }

    /// The named instance, or else all of them.
    pub fn open_all(&self) -> Result<Vec<Instance>> {
        if self.instance.is_some() { Ok(vec![self.open()?]) } else { Ok(self.catalog.open()?.instances()?) }
    }
}

#[derive(Args)]
pub struct SelectArgs {
    #[command(flatten)]
    pub instance: InstanceArgs,
    /// A backup's id, or the path of a backup file
    #[arg(short = 'i', long, value_name = "ID")]
    pub backup_id: Option<BackupName>,
}

impl SelectArgs {
    pub fn selection(&self) -> Result<Selection> {
        Ok(match self.backup_id.clone() {
            Some(BackupName::File(path)) => Selection::File(path),
            Some(BackupName::Id(id)) => {
                Selection::InCatalog { instance: self.instance.open()?, id: Some(id) }
            }
            None => Selection::InCatalog { instance: self.instance.open()?, id: None },
        })
    }
}

#[derive(Args)]
pub struct PgdataArgs {
    /// The data directory [default: the instance's]
    #[arg(short = 'D', long, env = "PGDATA", value_name = "DIRECTORY", hide_env_values = true)]
    pub pgdata: Option<PathBuf>,
}

impl PgdataArgs {
    pub fn resolve(&self, config: &Config) -> Result<PathBuf> {
        let missing = || Error::Usage("no data directory is named\nhint: give -D, or set PGDATA".into());
        self.pgdata.clone().or(config.get("pgdata")?).ok_or_else(missing)
    }
}

#[derive(Args)]
pub struct WorkArgs {
    /// How many threads to use [default: one for each core]
    #[arg(short = 'j', long, value_name = "COUNT", value_parser = values::threads)]
    threads: Option<usize>,
    /// Report progress in lines, not as a bar
    #[arg(long)]
    progress: bool,
    /// Do not check single pages: neither the source's checksums, nor the backup's hashes
    #[arg(long)]
    pub skip_block_validation: bool,
}

impl WorkArgs {
    pub fn threads(&self) -> usize {
        self.threads.unwrap_or_else(parallel::all_cores)
    }

    pub fn monitor(&self) -> Result<Monitor> {
        crate::progress::monitor(self.progress)
    }

    pub fn validation(&self) -> validate::Options {
        let depth = if self.skip_block_validation { Depth::Records } else { Depth::Pages };
        validate::Options { depth, threads: self.threads() }
    }
}

#[derive(Args)]
pub struct SyncArgs {
    /// Do not wait for the disk; a power cut may then lose or damage what was written
    #[arg(long)]
    no_sync: bool,
}

impl SyncArgs {
    pub fn durability(&self) -> Durability {
        if self.no_sync { Durability::Unsynced } else { Durability::Synced }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Compression")]
pub struct CompressionArgs {
    /// Compress with zstd at level 1
    #[arg(long, conflicts_with_all = ["compress_algorithm", "compress_level"])]
    compress: bool,
    /// zstd, lz4, zlib or none [default: none]
    #[arg(long, value_name = "CODEC")]
    compress_algorithm: Option<Codec>,
    /// Up to 22 for zstd, 12 for lz4 and 9 for zlib; 0 means 3, 9 and 6 [default: 1]
    #[arg(long, value_name = "LEVEL")]
    compress_level: Option<u32>,
}

impl CompressionArgs {
    pub fn resolve(&self, config: &Config) -> Result<Compression> {
        if self.compress {
            return Ok(Compression::FAST);
        }
        let saved = config.get("compress-algorithm")?;
        let codec = self.compress_algorithm.or(saved).unwrap_or(Codec::None);
        if codec == Codec::None
            && self.compress_algorithm.is_none()
            && self.compress_level.is_some_and(|level| level > 0)
        {
            return Err(Error::Usage("--compress-level needs --compress-algorithm".into()));
        }
        // A level saved for one codec says nothing about another.
        let saved_level = config.get("compress-level")?.filter(|_| saved.is_none_or(|saved| saved == codec));
        Compression::new(codec, self.compress_level.or(saved_level).unwrap_or(1))
            .map_err(|error| Error::Usage(error.to_string()))
    }

    pub fn save(&self, config: &mut Config) -> Result<()> {
        if self.compress || self.compress_algorithm.is_some() || self.compress_level.is_some() {
            let Compression { codec, level } = self.resolve(config)?;
            config.set("compress-algorithm", Some(codec))?;
            config.set("compress-level", Some(level))?;
        }
        Ok(())
    }
}

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct ConnectionArgs {
    /// The database to connect to, or a connection string or URI [env: PGDATABASE]
    #[arg(short = 'd', long, value_name = "DATABASE")]
    pgdatabase: Option<String>,
    /// The server's host, or its socket's directory [env: PGHOST]
    #[arg(short = 'h', long, value_name = "HOST")]
    pghost: Option<String>,
    /// The server's port [env: PGPORT]
    #[arg(short = 'p', long, value_name = "PORT")]
    pgport: Option<String>,
    /// The role to connect as [env: PGUSER]
    #[arg(short = 'U', long, value_name = "ROLE")]
    pguser: Option<String>,
    /// Never ask for a password
    #[arg(short = 'w', long, conflicts_with = "password")]
    no_password: bool,
    /// Ask for a password before connecting
    #[arg(short = 'W', long)]
    password: bool,
}

fn keywords(
    host: Option<String>,
    port: Option<String>,
    user: Option<String>,
    database: Option<String>,
) -> Result<Keywords> {
    let mut keywords = Keywords::default();
    for (keyword, value) in [("host", host), ("port", port), ("user", user)] {
        keywords.set(keyword, &value.unwrap_or_default())?;
    }
    keywords.set_database(&database.unwrap_or_default())?;
    Ok(keywords)
}

impl ConnectionArgs {
    fn typed(&self) -> Result<Keywords> {
        keywords(self.pghost.clone(), self.pgport.clone(), self.pguser.clone(), self.pgdatabase.clone())
    }

    /// Where nothing says how to reach the server, the running server's own `postmaster.pid` does.
    pub fn connector(&self, config: &Config, pgdata: Option<&Path>, monitor: &Monitor) -> Result<Connector> {
        let mut typed = self.typed()?;
        let saved = keywords(
            config.get("pghost")?,
            config.get("pgport")?,
            config.get("pguser")?,
            config.get("pgdatabase")?,
        )?;
        let local = pgdata
            .and_then(|pgdata| std::path::absolute(pgdata).ok())
            .and_then(|pgdata| PidFile::read(&pgdata));
        let local =
            local.and_then(|server| Some((server.socket_directory?.to_str()?.to_owned(), server.port?)));
        let ask = |user: &str| rpassword::prompt_password(format!("Password for user {user}: ")).ok();
        if self.password {
            let settings = Settings::resolve(typed.clone(), saved.clone(), local.clone())?;
            let password = ask(settings.user())
                .ok_or(Error::Failed("cannot ask for a password without a terminal".into()))?;
            typed.set("password", &password)?;
        }
        let prompt =
            (!self.no_password && std::io::stdin().is_terminal()).then(|| Arc::new(ask) as PasswordPrompt);
        Ok(Connector::new(Settings::resolve(typed, saved, local)?, prompt, monitor.interrupted.clone())?)
    }

    pub fn save(&self, config: &mut Config) -> Result<()> {
        let typed = self.typed()?;
        if typed.get("password").or(typed.get("sslpassword")).is_some() {
            return Err(Error::Usage(
                "a password is never saved in the catalog\nhint: put it in ~/.pgpass".into(),
            ));
        }
        config.set("pgdatabase", self.pgdatabase.as_ref())?;
        config.set("pghost", self.pghost.as_ref())?;
        config.set("pgport", self.pgport.as_ref())?;
        config.set("pguser", self.pguser.as_ref())
    }
}
