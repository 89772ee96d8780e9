//! pg_probackup3's general options, for the commands that have little or no use for them. Its manual gives them to
//! these commands, and its clients pass them.

use std::path::PathBuf;

use clap::Args;
use pgthaw_catalog::Instance;
use pgthaw_engine::backup::{Files, LocalFiles};

use crate::config::Config;
use crate::error::{Error, Result};
use crate::values;

#[derive(Args)]
pub struct ClusterArgs {
    /// A data directory. If it holds a cluster, that must be the instance's
    #[arg(short = 'D', long, value_name = "DIRECTORY")]
    pub pgdata: Option<PathBuf>,
}

impl ClusterArgs {
    /// Guards against naming the wrong instance. A directory that cannot be read says nothing.
    pub fn check(&self, instance: &Instance) -> Result<()> {
        let Some(pgdata) = &self.pgdata else { return Ok(()) };
        let Ok((control, _)) = LocalFiles::new(pgdata).control() else { return Ok(()) };
        let found = control.system_id;
        match Config::of(instance)?.get::<u64>("system-identifier")? {
            Some(own) if own != found => Err(Error::Failed(format!(
                "{} holds the cluster {found}, but instance {} is for {own}\nhint: check -D and --instance",
                pgdata.display(),
                instance.name()
            ))),
            _ => Ok(()),
        }
    }
}

/// For a command that makes a write or two.
#[derive(Args)]
pub struct UnusedWorkArgs {
    /// Does nothing: there is no work to share
    #[arg(short = 'j', long, value_name = "COUNT", value_parser = values::threads)]
    threads: Option<usize>,
    /// Does nothing: there is no long work to report on
    #[arg(long)]
    progress: bool,
}
