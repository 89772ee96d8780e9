//! Changing and showing an instance's settings.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use pgthaw_engine::backup::ExternalDirectories;

use crate::args::{CatalogArgs, CompressionArgs, ConnectionArgs, InstanceArgs, PolicyArgs};
use crate::config::Config;
use crate::error::Result;
use crate::logging::LoggingArgs;
use crate::output::{self, Format};
use crate::values;

/// The options that an instance can have as its defaults.
#[derive(Args)]
pub struct SettingArgs {
    /// Also back up these directories, joined by ":"; or "none"
    #[arg(short = 'E', long, value_name = "DIRECTORIES", value_parser = |text: &str| text.parse::<ExternalDirectories>().map(|_| text.to_owned()))]
    external_dirs: Option<String>,
    /// How long to wait for WAL [default: 5min]
    #[arg(long, value_name = "DURATION", value_parser = values::seconds)]
    archive_timeout: Option<Duration>,
    #[command(flatten)]
    pub connection: ConnectionArgs,
    #[command(flatten)]
    compression: CompressionArgs,
    #[command(flatten)]
    policy: PolicyArgs,
}

impl SettingArgs {
    pub fn save(&self, logging: &LoggingArgs, catalog: &CatalogArgs, config: &mut Config) -> Result<()> {
        catalog.save(config)?;
        config.set("external-dirs", self.external_dirs.as_ref())?;
        let timeout = self.archive_timeout.map(|timeout| format!("{}s", timeout.as_secs_f64()));
        config.set("archive-timeout", timeout)?;
        self.connection.save(config)?;
        self.compression.save(config)?;
        self.policy.save(config)?;
        logging.save(config)
    }
}

/// Save options as an instance's defaults
#[derive(Args)]
#[command(after_help = "Example:
  pgthaw set-config -B /srv/backups --instance main --retention-redundancy=2 --compress")]
pub struct SetConfig {
    #[command(flatten)]
    instance: InstanceArgs,
    // Not from the environment, where it may be that of another cluster.
    /// The data directory
    #[arg(short = 'D', long, value_name = "DIRECTORY")]
    pgdata: Option<PathBuf>,
    #[command(flatten)]
    settings: SettingArgs,
}

impl SetConfig {
    pub fn run(self, logging: &LoggingArgs) -> Result<()> {
        let instance = self.instance.open()?;
        let mut config = Config::of(&instance)?;
        self.settings.save(logging, &self.instance.catalog, &mut config)?;
        config.set_pgdata(self.pgdata.as_deref())?;
        instance.save_config(config.render().as_bytes())?;
        tracing::info!("The settings of instance {} are saved", instance.name());
        Ok(())
    }
}

/// Show an instance's settings, with the defaults and any options given here
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw show-config -B /srv/backups --instance main --format=json")]
pub struct ShowConfig {
    #[command(flatten)]
    instance: InstanceArgs,
    /// How to print them
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: Format,
    #[command(flatten)]
    settings: SettingArgs,
}

impl ShowConfig {
    pub fn run(self, logging: &LoggingArgs) -> Result<()> {
        let mut config = Config::of(&self.instance.open()?)?;
        self.settings.save(logging, &self.instance.catalog, &mut config)?;
        let config = config.with_defaults();
        match self.format {
            Format::Plain => output::print(&output::printable_lines(config.render().lines())),
            Format::Json => output::print_json(&config.json()),
        }
    }
}
