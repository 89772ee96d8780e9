//! The command line, and the groups of options that several commands share.

mod connection;
mod copy;
mod layout;
pub mod remote;
mod retention;
mod target;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{ArgAction, ArgMatches, Args, Parser, ValueEnum};
use pgthaw_catalog::{Catalog, Codec, Compression, Depth, Instance, InstanceName, parallel};
use pgthaw_engine::select::Selection;
use pgthaw_engine::{IoContext, Monitor, validate};
use pgthaw_storage::{Buffered, Durability, LocalStore, Store};

pub use self::connection::ConnectionArgs;
pub use self::copy::{ImageArgs, ServerArgs};
pub use self::layout::{LayoutArgs, RoleArgs};
pub use self::retention::{PinArgs, PolicyArgs};
pub use self::target::TargetArgs;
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
    /// The size of each read from and write to the catalog; 0 leaves that to pgthaw
    #[arg(long, value_name = "BYTES", value_parser = values::buffer_size, help_heading = "Storage")]
    buffer_size: Option<usize>,
    /// The same for reads alone
    #[arg(long, value_name = "BYTES", value_parser = values::buffer_size, help_heading = "Storage")]
    buffer_read_size: Option<usize>,
    /// The same for writes alone
    #[arg(long, value_name = "BYTES", value_parser = values::buffer_size, help_heading = "Storage")]
    buffer_write_size: Option<usize>,
}

impl CatalogArgs {
    pub fn store(&self) -> Result<Arc<dyn Store>> {
        let missing = || Error::Usage("no catalog is named\nhint: give -B, or set BACKUP_PATH".into());
        let here = || Some(PathBuf::from(".")).filter(|_| Path::new(pgthaw_catalog::MARKER).exists());
        let inner = Arc::new(LocalStore::new(&self.backup_path.clone().or_else(here).ok_or_else(missing)?)?);
        let [read_len, write_len] =
            [self.buffer_read_size, self.buffer_write_size].map(|len| len.or(self.buffer_size).unwrap_or(0));
        Ok(if read_len + write_len == 0 { inner } else { Arc::new(Buffered { inner, read_len, write_len }) })
    }

    pub fn open(&self) -> Result<Catalog> {
        Ok(Catalog::open(self.store()?)?)
    }
}

fn absolute_word(path: &Path) -> Result<String> {
    let absolute = std::path::absolute(path).doing("resolve", path)?;
    absolute
        .into_os_string()
        .into_string()
        .map_err(|path| Error::Failed(format!("{} is not UTF-8", path.display())))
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

    /// Options that name this instance from any directory.
    fn words(&self, instance: &Instance) -> Result<Vec<String>> {
        let catalog =
            instance.store().local_root().map_or_else(|| Ok(instance.store().describe("")), absolute_word)?;
        Ok(vec!["-B".into(), catalog, format!("--instance={}", instance.name())])
    }

    /// The words of the command with which a server can fetch from this instance's archive.
    pub fn archive_get_command(&self, instance: &Instance) -> Result<Vec<String>> {
        let program = std::env::current_exe()
            .map_err(|error| Error::Failed(format!("cannot find this program: {error}")))?;
        Ok([vec![absolute_word(&program)?, "archive-get".into()], self.words(instance)?].concat())
    }

    /// The named instance, or else all of them.
    pub fn open_all(&self) -> Result<Vec<Instance>> {
        if self.instance.is_some() { Ok(vec![self.open()?]) } else { Ok(self.catalog.open()?.instances()?) }
    }
}

/// For logging, which begins before the command does: its catalog's directory, and its instance's settings.
/// Whatever is wrong with those is left for the command to report.
pub fn context(matches: &ArgMatches) -> (Option<PathBuf>, Config) {
    let innermost = std::iter::successors(Some(matches), |matches| Some(matches.subcommand()?.1))
        .last()
        .unwrap_or(matches);
    let Some(path) = innermost
        .try_get_one::<PathBuf>("backup_path")
        .ok()
        .flatten()
        .and_then(|path| std::path::absolute(path).ok())
    else {
        return Default::default();
    };
    let config = || {
        let catalog = Catalog::open(Arc::new(LocalStore::new(&path).ok()?)).ok()?;
        Config::of(&catalog.instance(innermost.try_get_one("instance").ok()?).ok()?).ok()
    };
    (Some(path.clone()), config().unwrap_or_default())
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
    /// Options that name the selection's instance, or its file, from any directory.
    pub fn words(&self, selection: &Selection) -> Result<Vec<String>> {
        match selection {
            Selection::InCatalog { instance, .. } => self.instance.words(instance),
            Selection::File(path) => Ok(vec!["-i".into(), absolute_word(path)?]),
        }
    }

    pub fn from_words(words: &[String]) -> Result<Self> {
        let parser = Self::augment_args(clap::Command::new("pgthaw").no_binary_name(true));
        let parsed = parser
            .try_get_matches_from(words)
            .and_then(|matches| clap::FromArgMatches::from_arg_matches(&matches));
        parsed
            .map_err(|error| Error::Failed(format!("the saved options are not understood: {}", error.kind())))
    }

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
pub struct ThreadArgs {
    /// How many threads to use [default: one for each core]
    #[arg(short = 'j', long, value_name = "COUNT", value_parser = values::threads)]
    threads: Option<usize>,
}

impl ThreadArgs {
    pub fn count(&self) -> usize {
        self.threads.unwrap_or_else(parallel::all_cores)
    }
}

#[derive(Args)]
pub struct WorkArgs {
    #[command(flatten)]
    threads: ThreadArgs,
    /// Report progress in lines, not as a bar
    #[arg(long)]
    progress: bool,
    /// Do not check single pages: neither the source's checksums, nor the backup's hashes
    #[arg(long)]
    pub skip_block_validation: bool,
}

impl WorkArgs {
    pub fn threads(&self) -> usize {
        self.threads.count()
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
