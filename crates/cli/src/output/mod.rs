//! Results, which go to stdout.

pub mod archive;
pub mod backups;
pub mod drill;
pub mod health;
pub mod instance;

use std::io::Write;

use clap::ValueEnum;
use comfy_table::{Table, presets};
use jiff::Timestamp;
use jiff::tz::TimeZone;
pub use pgthaw_engine::human_size;

use crate::error::{Error, Result};

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[default]
    Plain,
    Json,
}

pub fn print(text: &str) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()).map_err(Error::Output)
}

pub fn print_json(value: &serde_json::Value) -> Result<()> {
    print(&format!("{value:#}\n"))
}

/// Text that cannot act on a terminal, or pass for a second line.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

pub fn printable_lines(lines: impl IntoIterator<Item: AsRef<str>>) -> String {
    lines.into_iter().map(|line| printable(line.as_ref()) + "\n").collect()
}

pub fn local_time(time: Timestamp) -> String {
    time.to_zoned(TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S%z").to_string()
}

/// The "version" is that of the command line which scripts expect, not of this program.
pub fn heading(instance: &str) -> String {
    format!("BACKUP INSTANCE '{instance}', version 3\n")
}

/// Columns under a ruled header.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header).add_rows(rows);
    let lines: Vec<String> = table.lines().collect();
    let rule = "=".repeat(lines.first().map_or(0, |header| header.chars().count()));
    let mut text = String::new();
    for (number, line) in lines.iter().map(|line| line.trim_end()).enumerate() {
        text += &if number == 0 { format!("{rule}\n{line}\n{rule}\n") } else { format!("{line}\n") };
    }
    text
}
