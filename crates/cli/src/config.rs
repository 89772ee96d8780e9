//! `pg_probackup3.conf`: an instance's settings, which rank below the command line and the environment.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use pgthaw_catalog::Instance;
use pgthaw_engine::IoContext;
use pgthaw_pgformat::text;

use crate::error::{Error, Result};

/// Every setting, under the heading where it is written.
const SECTIONS: &[(&str, &[&str])] = &[
    ("Backup instance information", &["pgdata", "system-identifier", "external-dirs"]),
    ("Connection parameters", &["pgdatabase", "pghost", "pgport", "pguser"]),
    ("Archive parameters", &["archive-timeout", "archive-host", "archive-port", "archive-user"]),
    ("Remote access parameters", &["remote-host", "remote-port", "remote-user", "ssh-options"]),
    ("Compression parameters", &["compress-algorithm", "compress-level"]),
    (
        "Retention parameters",
        &[
            "retention-redundancy",
            "retention-window",
            "wal-depth",
            "keep-daily",
            "keep-weekly",
            "keep-monthly",
            "keep-yearly",
            "rolled-window",
        ],
    ),
    (
        "Logging parameters",
        &[
            "log-level-console",
            "log-level-file",
            "log-format-file",
            "log-filename",
            "error-log-filename",
            "log-directory",
            "log-rotation-size",
            "log-rotation-age",
        ],
    ),
];

pub const LOG_FILENAME: &str = "pg_probackup.log";

fn default_of(name: &str) -> Option<&'static str> {
    Some(match name {
        "archive-timeout" => "5min",
        "compress-algorithm" | "error-log-filename" | "external-dirs" => "none",
        "compress-level" => "1",
        "rolled-window" => "7d",
        "log-level-console" => "info",
        "log-level-file" => "off",
        "log-format-file" => "plain",
        "log-filename" => LOG_FILENAME,
        "wal-depth" | "log-rotation-size" | "log-rotation-age" => "0",
        _ if name.starts_with("retention-") || name.starts_with("keep-") => "0",
        _ => return None,
    })
}

#[derive(Default)]
pub struct Config {
    /// Where the settings came from, for messages.
    origin: String,
    values: BTreeMap<&'static str, String>,
}

/// The settings of a file, with their line numbers.
pub fn parse_lines(origin: &str, bytes: &[u8]) -> Result<Vec<(usize, String, String)>> {
    let text = text::decode(bytes).map_err(|why| Error::Failed(format!("cannot read {origin}: {why}")))?;
    text::settings(&text)
        .map_err(|number| Error::Failed(format!("{origin}, line {number}: expected name = value")))
}

fn names() -> impl Iterator<Item = &'static str> {
    SECTIONS.iter().flat_map(|(_, names)| *names).copied()
}

impl Config {
    pub fn of(instance: &Instance) -> Result<Self> {
        let (origin, bytes) = instance.config()?;
        Self::parse(origin, &bytes)
    }

    fn parse(origin: String, bytes: &[u8]) -> Result<Self> {
        let mut values = BTreeMap::new();
        for (number, name, value) in parse_lines(&origin, bytes)? {
            let name = names().find(|known| *known == name).ok_or_else(|| {
                Error::Failed(format!("{origin}, line {number}: {name:?} is not a setting\nhint: correct or remove that line by hand"))
            })?;
            values.insert(name, value);
        }
        values.retain(|_, value| !value.is_empty());
        Ok(Self { origin, values })
    }

    pub fn get_with<T, E: Display>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        let invalid =
            |value, why| Error::Failed(format!("{}: {value:?} is not a valid {name}: {why}", self.origin));
        self.values.get(name).map(|value| parse(value).map_err(|why| invalid(value, why))).transpose()
    }

    pub fn get<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        self.get_with(name, str::parse)
    }

    pub fn require<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T> {
        let hint = "put that line back, as `pgthaw add-instance` writes it";
        let missing = || Error::Failed(format!("{} does not set {name}\nhint: {hint}", self.origin));
        self.get(name)?.ok_or_else(missing)
    }

    pub fn archive_timeout(&self, typed: Option<Duration>) -> Result<Duration> {
        let saved = self.get_with("archive-timeout", crate::values::seconds)?;
        Ok(typed.or(saved).unwrap_or(Duration::from_secs(300)))
    }

    /// `None` leaves the setting as it is, and an empty value removes it.
    pub fn set(&mut self, name: &'static str, value: Option<impl Display>) -> Result<()> {
        let Some(value) = value.map(|value| value.to_string()) else { return Ok(()) };
        if value.contains(['\n', '\r']) {
            return Err(Error::Usage(format!("{name} cannot be saved: it has a line break")));
        }
        self.values.insert(name, value);
        self.values.retain(|_, value| !value.is_empty());
        Ok(())
    }

    /// On another host, a relative path is one in the user's home.
    pub fn set_pgdata(&mut self, pgdata: Option<&Path>) -> Result<()> {
        let Some(typed) = pgdata else { return Ok(()) };
        let is_remote = self.values.contains_key("remote-host");
        let path =
            if is_remote { typed.into() } else { std::path::absolute(typed).doing("resolve", typed)? };
        let not_text = || Error::usage("the data directory's path is not UTF-8; name it through a link");
        self.set("pgdata", Some(path.to_str().ok_or_else(not_text)?))
    }

    pub fn with_defaults(mut self) -> Self {
        for name in names() {
            if let Some(default) = default_of(name) {
                self.values.entry(name).or_insert(default.into());
            }
        }
        self
    }

    pub fn json(&self) -> serde_json::Value {
        names().filter_map(|name| Some((name, self.values.get(name)?.clone()))).collect()
    }

    pub fn render(&self) -> String {
        let mut text = String::new();
        let is_set = |name| self.values.contains_key(name);
        for (heading, names) in SECTIONS.iter().filter(|(_, names)| names.iter().any(is_set)) {
            text += &format!("# {heading}\n");
            for (name, value) in names.iter().filter_map(|name| self.values.get_key_value(name)) {
                text += &match text::parse_value(value).as_ref() == Some(value) {
                    true => format!("{name} = {value}\n"),
                    false => format!("{name} = '{}'\n", value.replace('\'', "''")),
                };
            }
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pgdata(bytes: &[u8]) -> Result<String> {
        Config::parse("conf".into(), bytes)?.require("pgdata")
    }

    #[test]
    fn a_file_means_the_same_however_an_editor_saved_it() {
        let text = "\u{feff}# comment\r\n\r\n  PGDATA\t=  \"/d/é #1\"  # where\r\nSystem_Identifier=7";
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
        let [little, big] = [u16::to_le_bytes, u16::to_be_bytes].map(utf16);
        let unmarked = &little[2..];
        for bytes in [text.as_bytes(), &little, &big, unmarked] {
            assert_eq!(pgdata(bytes).unwrap(), "/d/é #1");
        }
    }

    #[test]
    fn a_file_that_cannot_be_understood_says_where_and_why() {
        let message = |bytes| pgdata(bytes).unwrap_err().to_string();
        assert_eq!(message(b"\npgdata /d"), "conf, line 2: expected name = value");
        let unknown = "conf, line 1: \"pgdta\" is not a setting\nhint: correct or remove that line by hand";
        assert_eq!(message(b"pgdta = /d"), unknown);
        let undecodable = "cannot read conf: it is neither UTF-8 nor UTF-16; save it as UTF-8";
        assert_eq!(message(b"pgdata = /\xe9"), undecodable);
    }

    #[test]
    fn any_value_survives_being_saved() {
        for value in ["/plain", "/a #b", "'quoted'", " spaced ", "/it's", "#"] {
            let mut config = Config::default();
            config.set("pgdata", Some(value)).unwrap();
            assert_eq!(pgdata(config.render().as_bytes()).unwrap(), value);
        }
    }
}
