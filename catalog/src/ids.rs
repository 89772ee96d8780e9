//! Names of instances and backups, and the state id by which a child finds its parent.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::instance::BACKUP_SUFFIX;
use crate::{Error, Result};

/// No id that a user could choose in format version 1 has a `=`, so a program of that time overlooks rolled backups.
const ROLLED_PREFIX: &str = "rolled=";

/// Names become file names and object keys, so they are kept to what every store and shell takes as is.
fn check_name(what: &str, name: &str) -> Result<()> {
    let allowed = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-' | '.' | '+' | ':' | '@');
    if (1..=128).contains(&name.len()) && name.chars().all(allowed) && !name.starts_with(['.', '-']) {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{name:?} is not a valid {what}: use up to 128 letters, digits and _-.+:@, not beginning with . or -"
    )))
}

macro_rules! name_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                text.to_owned().try_into()
            }
        }
    };
}

name_type! {
    /// The name of one cluster's place in a catalog.
    InstanceName
}

name_type! {
    /// The name by which users know a backup.
    BackupId
}

impl TryFrom<String> for InstanceName {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        check_name("instance name", &name).map(|()| Self(name))
    }
}

impl TryFrom<String> for BackupId {
    type Error = Error;

    fn try_from(id: String) -> Result<Self> {
        if id.ends_with(BACKUP_SUFFIX) {
            let message = format!("a backup id cannot end in {BACKUP_SUFFIX}, which marks a file");
            return Err(Error::Invalid(message));
        }
        check_name("backup id", id.strip_prefix(ROLLED_PREFIX).unwrap_or(&id)).map(|()| Self(id))
    }
}

impl BackupId {
    /// The default id: the time in UTC, to the millisecond.
    pub fn at(time: jiff::Timestamp) -> Self {
        Self(time.strftime("%Y-%m-%d-%H-%M-%S-%3f").to_string())
    }

    /// The id of a rolled backup. `place` tells it from the others.
    pub fn rolled(place: &str) -> Self {
        Self(format!("{ROLLED_PREFIX}{place}"))
    }

    pub fn is_rolled(&self) -> bool {
        self.0.starts_with(ROLLED_PREFIX)
    }
}

/// A random name for the exact contents of a backup's image. Children name their parent by it, so any
/// backup with the same image, such as the result of a merge, can stand in for that parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct StateId(pub(crate) [u8; 16]);

pub fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| Error::Invalid(format!("cannot get random bytes: {error}")))?;
    Ok(bytes)
}

impl StateId {
    pub fn random() -> Result<Self> {
        random_bytes().map(Self)
    }
}

impl fmt::Display for StateId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl From<StateId> for String {
    fn from(id: StateId) -> String {
        id.to_string()
    }
}

impl TryFrom<String> for StateId {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
        u128::from_str_radix(&text, 16).map(|number| Self(number.to_be_bytes()))
    }
}
