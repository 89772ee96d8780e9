//! Values as people type them, on the command line or in a configuration file.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use pgthaw_catalog::BackupId;

/// Splits `1.5 GB` into the number and the unit in lower case.
fn number_and_unit(text: &str) -> Result<(f64, String), String> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    match number.trim().parse::<f64>() {
        Ok(number) if number >= 0.0 => Ok((number, unit.to_ascii_lowercase())),
        _ => Err("expected a number that is not negative, with or without a unit".into()),
    }
}

/// A size in bytes. Units are powers of 1,024, as in PostgreSQL; a bare number counts in `default_unit`.
pub fn size(text: &str, default_unit: u64) -> Result<u64, String> {
    let (number, unit) = number_and_unit(text)?;
    let unit = match &*unit {
        "" => default_unit,
        "b" => 1,
        "k" | "kb" | "kib" => 1 << 10,
        "m" | "mb" | "mib" => 1 << 20,
        "g" | "gb" | "gib" => 1 << 30,
        "t" | "tb" | "tib" => 1 << 40,
        _ => return Err(format!("{unit:?} is not one of the units B, kB, MB, GB and TB")),
    };
    Ok((number * unit as f64) as u64)
}

pub fn megabytes(text: &str) -> Result<u64, String> {
    size(text, 1 << 20)
}

/// A bare number counts in `default_unit`.
pub fn duration(text: &str, default_unit: Duration) -> Result<Duration, String> {
    let (number, unit) = number_and_unit(text)?;
    let seconds = match &*unit {
        "" => default_unit.as_secs_f64(),
        "ms" => 0.001,
        "s" | "sec" | "second" | "seconds" => 1.0,
        "m" | "min" | "minute" | "minutes" => 60.0,
        "h" | "hour" | "hours" => 3600.0,
        "d" | "day" | "days" => 86_400.0,
        "w" | "week" | "weeks" => 604_800.0,
        _ => return Err(format!("{unit:?} is not one of the units ms, s, min, h, d and w")),
    };
    const A_THOUSAND_YEARS: f64 = 3.2e10;
    let total = number * seconds;
    if total < A_THOUSAND_YEARS { Ok(Duration::from_secs_f64(total)) } else { Err("that is too long".into()) }
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    duration(text, Duration::from_secs(1))
}

pub fn days(text: &str) -> Result<Duration, String> {
    duration(text, Duration::from_secs(86_400))
}

pub fn boolean(text: &str) -> Result<bool, &'static str> {
    pgthaw_pgformat::conf::parse_bool(text).ok_or("expected true or false")
}

/// A name that may stand in a host's name or a header as it is.
pub fn plain_name(text: &str) -> Result<String, &'static str> {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if is_plain { Ok(text.into()) } else { Err("expected a name") }
}

pub fn count(text: &str) -> Result<usize, String> {
    match text.trim().parse() {
        Ok(count @ 1..=1024) => Ok(count),
        _ => Err("expected a number from 1 to 1024".into()),
    }
}

/// A number of threads; 0 is one for each core.
pub fn threads(text: &str) -> Result<usize, String> {
    if text.trim() == "0" { Ok(pgthaw_catalog::parallel::all_cores()) } else { count(text) }
}

pub fn buffer_size(text: &str) -> Result<usize, String> {
    let bytes = size(text, 1)?;
    if bytes <= 1 << 30 { Ok(bytes as usize) } else { Err("expected at most 1GB".into()) }
}

/// The first line of a text; `none` is no note.
#[derive(Clone, Debug)]
pub struct Note(pub Option<String>);

impl FromStr for Note {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.lines().next().unwrap_or_default() {
            "" | "none" => Ok(Self(None)),
            line if line.len() > 1024 => Err("a note is at most 1,024 bytes"),
            line => Ok(Self(Some(line.into()))),
        }
    }
}

/// What `-i` names: a backup in the catalog, or a backup file.
#[derive(Clone, Debug)]
pub enum BackupName {
    Id(BackupId),
    File(PathBuf),
}

impl BackupName {
    pub fn into_id(self) -> Option<BackupId> {
        if let BackupName::Id(id) = self { Some(id) } else { None }
    }
}

impl FromStr for BackupName {
    type Err = pgthaw_catalog::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.contains('/') || text.ends_with(".backup") {
            true => Ok(BackupName::File(text.into())),
            false => text.parse().map(BackupName::Id),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_durations_take_units_in_any_case() {
        assert_eq!(["2", "1.5 gb", "64kB"].map(megabytes), [Ok(2 << 20), Ok(3 << 29), Ok(65536)]);
        assert_eq!(["90", "1.5MIN"].map(seconds), [Ok(Duration::from_secs(90)), Ok(Duration::from_secs(90))]);
        for bad in ["", "-1", "1,5", "MB", "1 parsec", "nan"] {
            assert!(megabytes(bad).is_err() && seconds(bad).is_err(), "{bad}");
        }
    }
}
