//! The options that say how long backups stay.

use std::time::Duration;

use clap::Args;
use jiff::Timestamp;
use pgthaw_engine::maintain::{Pin, Policy};
use pgthaw_engine::roll::DEFAULT_WINDOW;

use crate::config::Config;
use crate::error::Result;
use crate::{time, values};

#[derive(Args)]
#[group(id = "policy")]
#[command(next_help_heading = "Retention policy (0 switches a rule off)")]
pub struct PolicyArgs {
    /// Keep this many FULL backups, with their incrementals
    #[arg(long, value_name = "COUNT")]
    retention_redundancy: Option<u32>,
    /// Keep what is needed to recover to any time in this many days
    #[arg(long, value_name = "DAYS")]
    retention_window: Option<u32>,
    /// Keep the last backup of this many days that have one
    #[arg(long, value_name = "COUNT")]
    keep_daily: Option<u32>,
    /// The same for weeks
    #[arg(long, value_name = "COUNT")]
    keep_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "COUNT")]
    keep_monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "COUNT")]
    keep_yearly: Option<u32>,
    /// Keep the WAL after only this many of each timeline's newest backups
    #[arg(long, value_name = "COUNT")]
    wal_depth: Option<u32>,
    #[command(flatten)]
    rolled: RolledWindowArgs,
}

#[derive(Args)]
pub struct RolledWindowArgs {
    /// Keep rolled backups for the moments of this long ago and since; 0 is no limit [default: 7d]
    #[arg(long, value_name = "DAYS", value_parser = values::days)]
    rolled_window: Option<Duration>,
}

impl RolledWindowArgs {
    pub fn resolve(&self, config: &Config) -> Result<Duration> {
        let saved = config.get_with("rolled-window", values::days)?;
        Ok(self.rolled_window.or(saved).unwrap_or(DEFAULT_WINDOW))
    }

    fn save(&self, config: &mut Config) -> Result<()> {
        let text = |window: Duration| match window.as_secs() {
            seconds if seconds.is_multiple_of(86_400) => format!("{}d", seconds / 86_400),
            seconds => format!("{seconds}s"),
        };
        config.set("rolled-window", self.rolled_window.map(text))
    }
}

impl PolicyArgs {
    fn named(&self) -> [(&'static str, Option<u32>); 7] {
        [
            ("retention-redundancy", self.retention_redundancy),
            ("retention-window", self.retention_window),
            ("wal-depth", self.wal_depth),
            ("keep-daily", self.keep_daily),
            ("keep-weekly", self.keep_weekly),
            ("keep-monthly", self.keep_monthly),
            ("keep-yearly", self.keep_yearly),
        ]
    }

    pub fn save(&self, config: &mut Config) -> Result<()> {
        self.rolled.save(config)?;
        self.named().into_iter().try_for_each(|(name, value)| config.set(name, value))
    }

    pub fn resolve(&self, config: &Config) -> Result<Policy> {
        let mut numbers = [0; 7];
        for (number, (name, typed)) in numbers.iter_mut().zip(self.named()) {
            *number = typed.or(config.get(name)?).unwrap_or(0);
        }
        let [redundancy, window, wal_depth, periods @ ..] = numbers;
        Ok(Policy { redundancy, window, periods, wal_depth, rolled_window: self.rolled.resolve(config)? })
    }
}

#[derive(Args)]
#[group(id = "pin", multiple = false)]
#[command(next_help_heading = "Pinning")]
pub struct PinArgs {
    /// Keep the backup for this long after its recovery time; 0 unpins it
    #[arg(long, value_name = "DURATION", value_parser = values::seconds)]
    ttl: Option<Duration>,
    /// Keep the backup until this time
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    expire_time: Option<Timestamp>,
}

impl PinArgs {
    pub fn pin(&self) -> Option<Pin> {
        self.ttl.map(Pin::For).or(self.expire_time.map(Pin::Until))
    }
}
