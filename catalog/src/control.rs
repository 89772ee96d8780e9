//! The small record beside a backup that holds what can change. Writing it is the backup's commit.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::BackupInfo;
use crate::ids::keywords;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Status {
    /// Complete and validated.
    Ok,
    /// Complete, not validated.
    Done,
    Running,
    Error,
    Corrupt,
    /// An ancestor is missing or corrupt.
    Orphan,
}
keywords!(Status {
    Ok = "OK",
    Done = "DONE",
    Running = "RUNNING",
    Error = "ERROR",
    Corrupt = "CORRUPT",
    Orphan = "ORPHAN",
});

impl Status {
    pub fn is_usable(self) -> bool {
        matches!(self, Status::Ok | Status::Done)
    }

    /// Whether the backup was once written to its end.
    pub fn is_committed(self) -> bool {
        self.is_usable() || matches!(self, Status::Corrupt | Status::Orphan)
    }

    pub(crate) fn advice(self) -> &'static str {
        match self {
            Status::Corrupt | Status::Orphan => {
                "choose another backup, or put the damaged files back and run `pgthaw validate`"
            }
            Status::Running => "wait for it to finish, or choose another backup",
            _ => "choose another backup; `pgthaw show` lists them",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Control {
    pub status: Status,
    pub validated_at: Option<Timestamp>,
    pub note: Option<String>,
    pub info: BackupInfo,
}

impl Control {
    pub fn new(status: Status, info: BackupInfo) -> Self {
        Self { status, validated_at: None, note: info.note.clone(), info }
    }
}
