//! The command line, and the groups of options that several commands share.

mod catalog;
mod connection;
mod copy;
mod data_directory;
mod general;
mod kept;
mod layout;
mod retention;
mod s3;
mod select;
mod ssh;
mod target;
mod work;

use std::path::{Path, PathBuf};

use clap::{ArgAction, Args, Parser, ValueEnum};
use pgthaw_engine::IoContext;

pub use self::catalog::{CatalogArgs, Use, default_log_directory};
pub use self::connection::ConnectionArgs;
pub use self::copy::{ClientArgs, ISOLATE_VARIABLE, ImageArgs, IsolateArgs, ServerArgs, switch};
pub use self::data_directory::DataDirectory;
pub use self::general::{ClusterArgs, UnusedWorkArgs};
pub use self::layout::{LayoutArgs, RoleArgs};
pub use self::retention::{PinArgs, PolicyArgs};
pub use self::select::{InstanceArgs, MountSelectArgs, ReadCacheArgs, SelectArgs};
pub use self::target::TargetArgs;
pub use self::work::{CompressionArgs, SyncArgs, ThreadArgs, WorkArgs, WriterArgs};
use crate::commands::Command;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::logging::LoggingArgs;

/// PostgreSQL backups that you can mount and run
#[derive(Parser)]
#[command(
    name = "pgthaw",
    version,
    propagate_version = true,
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
    #[arg(short = 'v', short_alias = 'V', long, global = true, action = ArgAction::Version)]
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

/// `host`, `host:port`, `[address]`, `[address]:port`, or a bare IPv6 address.
fn split_port(text: &str) -> (&str, Option<&str>) {
    match (text.strip_prefix('[').and_then(|rest| rest.split_once(']')), text.split_once(':')) {
        (Some((address, rest)), _) => (address, rest.strip_prefix(':')),
        (None, Some((host, port))) if !port.contains(':') => (host, Some(port)),
        _ => (text, None),
    }
}

/// Where this user's processes keep what can be fetched or learnt again.
fn cache_directory() -> Option<PathBuf> {
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let in_home = || Some(std::env::home_dir().filter(|home| home.is_dir())?.join(".cache"));
    Some(named.or_else(in_home)?.join("pgthaw"))
}

/// The same for a user without a home to write to.
fn spare_cache_directory() -> PathBuf {
    pgthaw_clone::temporary_directory().join(format!("pgthaw-cache-{}", nix::unistd::geteuid()))
}

pub fn absolute_word(path: &Path) -> Result<String> {
    let absolute = std::path::absolute(path).doing("resolve", path)?;
    absolute
        .into_os_string()
        .into_string()
        .map_err(|path| Error::Failed(format!("{} is not UTF-8", path.display())))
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
