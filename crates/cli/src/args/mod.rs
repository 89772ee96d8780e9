//! The groups of options that several commands share.

mod cache;
mod catalog;
mod connection;
mod copy;
mod data_directory;
mod general;
mod layout;
mod place;
mod retention;
mod s3;
mod select;
mod ssh;
mod target;
mod threads;
mod work;

use std::path::{Path, PathBuf};

use clap::Args;
use pgthaw_engine::IoContext;

pub use self::catalog::{CatalogArgs, Use};
pub use self::connection::ConnectionArgs;
pub use self::copy::{ClientArgs, ISOLATE_VARIABLE, ImageArgs, IsolateArgs, ServerArgs, switch};
pub use self::data_directory::DataDirectory;
pub use self::general::{ClusterArgs, UnusedWorkArgs};
pub use self::layout::{LayoutArgs, RoleArgs};
pub use self::place::default_log_directory;
pub use self::retention::{PinArgs, PolicyArgs, RolledWindowArgs};
pub use self::select::{InstanceArgs, MountSelectArgs, SelectArgs, snapshot_place};
pub use self::target::TargetArgs;
pub use self::threads::ThreadArgs;
pub use self::work::{CompressionArgs, ProgressArgs, SyncArgs, WorkArgs, WriterArgs};
use crate::config::Config;
use crate::error::{Error, Result};

/// `host`, `host:port`, `[address]`, `[address]:port`, or a bare IPv6 address.
fn split_port(text: &str) -> (&str, Option<&str>) {
    match (text.strip_prefix('[').and_then(|rest| rest.split_once(']')), text.split_once(':')) {
        (Some((address, rest)), _) => (address, rest.strip_prefix(':')),
        (None, Some((host, port))) if !port.contains(':') => (host, Some(port)),
        _ => (text, None),
    }
}

pub fn absolute_word(path: &Path) -> Result<String> {
    let absolute = std::path::absolute(path).doing("resolve", path)?;
    let not_text = || Error::Failed(format!("{} is not UTF-8", absolute.display()));
    absolute.to_str().map(String::from).ok_or_else(not_text)
}

#[derive(Args)]
pub struct PgdataArgs {
    /// The data directory [default: the instance's]
    #[arg(short = 'D', long, env = "PGDATA", value_name = "DIRECTORY", hide_env_values = true)]
    pub pgdata: Option<PathBuf>,
}

impl PgdataArgs {
    pub fn resolve(&self, config: &Config) -> Result<PathBuf> {
        let missing = || Error::usage("no data directory is named\nhint: give -D, or set PGDATA");
        self.pgdata.clone().or(config.get("pgdata")?).ok_or_else(missing)
    }
}
