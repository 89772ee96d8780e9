use std::time::Duration;

use clap::{Args, ValueEnum};
use pgthaw_engine::{Monitor, check};

use crate::args::{ConnectionArgs, DataDirectory, InstanceArgs};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::output::{self, health};
use crate::values;

#[derive(Clone, Copy, Default, ValueEnum)]
enum Format {
    #[default]
    Plain,
    Json,
    Prometheus,
}

/// Report on backups and archiving, and fail if something is wrong; for cron and monitoring
#[derive(Args)]
#[command(after_help = "Example:
  pgthaw check -B /srv/backups --instance main --max-age 26h --format prometheus")]
pub struct Check {
    #[command(flatten)]
    instance: InstanceArgs,
    /// Fail if the newest good backup is older than this
    #[arg(long, value_name = "DURATION", value_parser = values::seconds)]
    max_age: Option<Duration>,
    /// How long a segment may wait to be archived [default: 5min]
    #[arg(long, value_name = "DURATION", value_parser = values::seconds)]
    archive_timeout: Option<Duration>,
    /// Look only at the catalog, and do not ask the server about its archiving
    #[arg(long)]
    no_connect: bool,
    /// How to print the report
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: Format,
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Check {
    pub fn run(self) -> Result<()> {
        let instance = self.instance.open()?;
        let config = Config::of(&instance)?;
        let pgdata = DataDirectory::resolve(None, &self.instance.catalog, &config)?;
        let connect = || self.connection.connector(&config, &pgdata, &Monitor::default());
        let connector = if self.no_connect { None } else { Some(connect()?) };
        let options = check::Options {
            max_age: self.max_age,
            connector: connector.as_ref(),
            archive_timeout: config.archive_timeout(self.archive_timeout)?,
        };
        let report = check::check(&instance, &options)?;
        let name = instance.name().as_str();
        let printed = match self.format {
            Format::Plain => output::print(&health::plain(name, &report)),
            Format::Json => output::print_json(&health::json(name, &report)),
            Format::Prometheus => output::print(&health::prometheus(name, &report)),
        };
        if report.problems.is_empty() {
            return printed;
        }
        Err(Error::Failed(format!("instance {name} is not in order: {}", report.problems.join("; "))))
    }
}
