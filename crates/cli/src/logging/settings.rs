//! The logging options, from the command line or the instance's settings.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use tracing::level_filters::LevelFilter;

use super::Logger;
use super::file::{LogDirectory, LogFile, expand};
use crate::config::{Config, LOG_FILENAME};
use crate::error::Result;
use crate::output::Format;
use crate::values;

fn level(text: &str) -> Result<LevelFilter, String> {
    Ok(match &*text.to_lowercase() {
        "trace" | "verbose" => LevelFilter::TRACE,
        "debug" | "log" => LevelFilter::DEBUG,
        "info" => LevelFilter::INFO,
        "warning" | "warn" => LevelFilter::WARN,
        "error" => LevelFilter::ERROR,
        "off" => LevelFilter::OFF,
        _ => return Err("expected verbose, trace, log, debug, info, warning, error or off".into()),
    })
}

fn format(text: &str) -> Result<Format, String> {
    Format::from_str(text, true).map_err(|_| "expected plain or json".into())
}

fn pattern(text: &str) -> Result<String, String> {
    expand(text).map(|_| text.into())
}

fn directory(text: &str) -> Result<PathBuf, String> {
    Some(PathBuf::from(text)).filter(|path| path.is_absolute()).ok_or("expected an absolute path".into())
}

fn size(text: &str) -> Result<u64, String> {
    values::size(text, 1024)
}

fn age(text: &str) -> Result<Duration, String> {
    values::duration(text, Duration::from_secs(60))
}

/// Checks a value, and keeps it as it was typed so that it can be saved.
fn checked<T>(parse: fn(&str) -> Result<T, String>) -> impl Fn(&str) -> Result<String, String> + Clone {
    move |text| parse(text).map(|_| text.into())
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Logging")]
pub struct LoggingArgs {
    /// verbose, log, info, warning, error or off [default: info]
    #[arg(long, global = true, value_name = "LEVEL", value_parser = checked(level))]
    log_level_console: Option<String>,
    /// The same for the log file [default: off]
    #[arg(long, global = true, value_name = "LEVEL", value_parser = checked(level))]
    log_level_file: Option<String>,
    /// plain or json [default: plain]
    #[arg(long, global = true, value_name = "FORMAT", value_parser = format)]
    log_format_console: Option<Format>,
    /// The same for files
    #[arg(long, global = true, value_name = "FORMAT", value_parser = checked(format))]
    log_format_file: Option<String>,
    /// With strftime's codes [default: pg_probackup.log]
    #[arg(long, global = true, value_name = "NAME", value_parser = pattern)]
    log_filename: Option<String>,
    /// A file for errors alone [default: none]
    #[arg(long, global = true, value_name = "NAME", value_parser = pattern)]
    error_log_filename: Option<String>,
    /// Where those files are [default: log in a local catalog, or ~/.local/state/pgthaw/log]
    #[arg(long, global = true, value_name = "DIRECTORY", value_parser = checked(directory))]
    log_directory: Option<String>,
    /// Begin a new file at this size; kB unless a unit is given [default: never]
    #[arg(long, global = true, value_name = "SIZE", value_parser = checked(size))]
    log_rotation_size: Option<String>,
    /// Begin a new file at this age; minutes unless a unit is given [default: never]
    #[arg(long, global = true, value_name = "DURATION", value_parser = checked(age))]
    log_rotation_age: Option<String>,
    /// Do not colour warnings and errors
    #[arg(long, global = true)]
    no_color: bool,
}

impl LoggingArgs {
    pub fn save(&self, config: &mut Config) -> Result<()> {
        config.set("log-level-console", self.log_level_console.as_ref())?;
        config.set("log-level-file", self.log_level_file.as_ref())?;
        config.set("log-format-file", self.log_format_file.as_ref())?;
        config.set("log-filename", self.log_filename.as_ref())?;
        config.set("error-log-filename", self.error_log_filename.as_ref())?;
        config.set("log-directory", self.log_directory.as_ref())?;
        config.set("log-rotation-size", self.log_rotation_size.as_ref())?;
        config.set("log-rotation-age", self.log_rotation_age.as_ref())
    }

    /// For when the settings are at fault.
    pub(super) fn console_only(&self) -> Logger {
        let typed = self.log_level_console.as_deref().and_then(|text| level(text).ok());
        Logger {
            console: typed.unwrap_or(LevelFilter::INFO),
            console_format: self.log_format_console.unwrap_or_default(),
            colour: !self.no_color && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
            files: Vec::new(),
            file_format: Format::Plain,
        }
    }

    pub(super) fn logger(&self, mut config: Config, default: Option<&LogDirectory>) -> Result<Logger> {
        self.save(&mut config)?;
        let named = config.get_with("log-directory", directory)?;
        let max_size = config.get_with("log-rotation-size", size)?.unwrap_or_default();
        let max_age = config.get_with("log-rotation-age", age)?.unwrap_or_default();
        let file = |pattern| {
            let directory = match &named {
                Some(path) => LogDirectory { path: path.clone(), makes_parents: true },
                None => default.cloned().unwrap_or_else(LogDirectory::of_user),
            };
            LogFile { directory, pattern, max_size, max_age, has_failed: false.into() }
        };
        let mut files = Vec::new();
        let file_level = config.get_with("log-level-file", level)?.unwrap_or(LevelFilter::OFF);
        let name = config.get_with("log-filename", pattern)?.unwrap_or(LOG_FILENAME.into());
        if file_level != LevelFilter::OFF {
            files.push((file_level, file(name)));
        }
        let error_name = config.get_with("error-log-filename", pattern)?;
        if let Some(name) = error_name.filter(|name| !name.eq_ignore_ascii_case("none")) {
            files.push((LevelFilter::ERROR, file(name)));
        }
        Ok(Logger {
            console: config.get_with("log-level-console", level)?.unwrap_or(LevelFilter::INFO),
            file_format: config.get_with("log-format-file", format)?.unwrap_or_default(),
            files,
            ..self.console_only()
        })
    }
}
