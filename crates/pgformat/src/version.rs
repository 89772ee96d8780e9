use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Error;

/// A supported major version of PostgreSQL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "u32", try_from = "u32")]
pub enum Major {
    V15 = 15,
    V16 = 16,
    V17 = 17,
    V18 = 18,
    V19 = 19,
}

impl Major {
    pub const ALL: [Major; 5] = [Major::V15, Major::V16, Major::V17, Major::V18, Major::V19];
    pub const NEWEST: Major = Major::V19;

    pub(crate) fn catalog_version(self) -> u32 {
        match self {
            Major::V15 => 202209061,
            Major::V16 => 202307071,
            Major::V17 => 202406281,
            Major::V18 => 202506291,
            Major::V19 => 202610061,
        }
    }

    pub(crate) fn wal_magic(self) -> u16 {
        match self {
            Major::V15 => 0xD110,
            Major::V16 => 0xD113,
            Major::V17 => 0xD116,
            Major::V18 => 0xD118,
            Major::V19 => 0xD122,
        }
    }

    /// The directory that this version keeps inside each tablespace.
    pub fn tablespace_directory(self) -> String {
        format!("PG_{self}_{}", self.catalog_version())
    }
}

impl fmt::Display for Major {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (*self as u32).fmt(f)
    }
}

impl From<Major> for u32 {
    fn from(major: Major) -> u32 {
        major as u32
    }
}

impl TryFrom<u32> for Major {
    type Error = Error;

    fn try_from(number: u32) -> Result<Self, Error> {
        let unknown = || Error::Unsupported(format!("PostgreSQL {number} is not supported, only 15 to 19"));
        Major::ALL.into_iter().find(|major| *major as u32 == number).ok_or_else(unknown)
    }
}
