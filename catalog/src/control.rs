//! The small record beside a backup that holds what can change. Writing it is the backup's commit.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::keywords::keywords;
use crate::{BackupId, BackupInfo, StateId};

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
    /// Being written by a merge.
    Merging,
    /// Written by a merge, which has yet to delete the originals.
    Merged,
    Deleting,
}
keywords!(Status {
    Ok = "OK",
    Done = "DONE",
    Running = "RUNNING",
    Error = "ERROR",
    Corrupt = "CORRUPT",
    Orphan = "ORPHAN",
    Merging = "MERGING",
    Merged = "MERGED",
    Deleting = "DELETING",
});

impl Status {
    pub fn is_usable(self) -> bool {
        matches!(self, Status::Ok | Status::Done | Status::Merged)
    }

    /// Whether the backup was once written to its end.
    pub fn is_committed(self) -> bool {
        self.is_usable() || matches!(self, Status::Corrupt | Status::Orphan)
    }

    pub(crate) fn advice(self) -> &'static str {
        match self {
            Status::Corrupt | Status::Orphan => {
                "choose another backup, or put the damaged files back and run `pgthaw validate`; with --force, \
                 `fuse`, `run` and `dump` give what is not damaged"
            }
            Status::Running | Status::Merging => "wait for it to finish, or choose another backup",
            _ => "choose another backup; `pgthaw show` lists them",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Control {
    pub status: Status,
    /// It is CORRUPT only because its own WAL is lost or damaged. Its pages are sound, so its children are too.
    #[serde(default)]
    pub lacks_only_wal: bool,
    pub validated_at: Option<Timestamp>,
    pub note: Option<String>,
    /// Until when it is pinned.
    pub expire_time: Option<Timestamp>,
    pub merged_at: Option<Timestamp>,
    /// The originals of a merge that are still to be deleted.
    pub replaces: Vec<(BackupId, StateId)>,
    pub info: BackupInfo,
}

impl Control {
    pub fn new(status: Status, info: BackupInfo) -> Self {
        Self {
            status,
            lacks_only_wal: false,
            validated_at: None,
            note: info.note.clone(),
            expire_time: None,
            merged_at: None,
            replaces: Vec::new(),
            info,
        }
    }

    /// Whether a child can take pages from it.
    pub fn has_sound_pages(&self) -> bool {
        self.status.is_usable() || self.status == Status::Corrupt && self.lacks_only_wal
    }

    pub fn is_pinned(&self, now: Timestamp) -> bool {
        self.expire_time.is_some_and(|expiry| expiry > now)
    }
}
