//! What the user asks a recovery for. Clones and persistent overlays store this, so no name here may change.

use std::fmt;

use jiff::Timestamp;
use pgthaw_pgformat::{Lsn, TimelineId};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    /// The end of the backup.
    Immediate,
    /// The end of the archive.
    Latest,
    Time(Timestamp),
    Xid(u64),
    Lsn(Lsn),
    Name(String),
}

/// As the server reads a time, whatever its settings.
pub fn server_time(time: Timestamp) -> String {
    time.strftime("%Y-%m-%d %H:%M:%S%.f+00").to_string()
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Target::Immediate => f.write_str("the end of the backup"),
            Target::Latest => f.write_str("the end of the archive"),
            Target::Time(time) => f.write_str(&server_time(*time)),
            Target::Xid(xid) => write!(f, "transaction {xid}"),
            Target::Lsn(lsn) => write!(f, "LSN {lsn}"),
            Target::Name(name) => write!(f, "the restore point {name:?}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Timeline {
    /// The backup's own.
    Current,
    Latest,
    Number(TimelineId),
}

/// What the server does at the target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    Pause,
    Promote,
    Shutdown,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Action::Pause => "pause",
            Action::Promote => "promote",
            Action::Shutdown => "shutdown",
        })
    }
}

/// Decides the defaults. A mount stops at the backup's end and promotes. A restore takes an ARCHIVE backup
/// to the end of the archive, and pauses at a target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    #[default]
    Restore,
    Mount,
    /// A restore that goes on as a standby, so it needs only the backup's own WAL.
    Replica,
    /// A restore with no access to the archive, so its WAL must end at a known place.
    Send,
}

/// The derived data that may make a recovery faster. None of it changes the state that is reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shortcuts {
    /// The archive's index, and rolled backups.
    #[default]
    All,
    IndexOnly,
    /// Every record from the server's backup on is read.
    None,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub purpose: Purpose,
    pub target: Option<Target>,
    /// Stop just before a time, transaction or LSN, not just after.
    pub exclusive: bool,
    /// By default, the one that production was on.
    pub timeline: Option<Timeline>,
    pub action: Option<Action>,
    /// The server fetches WAL with this command, not from the catalog.
    pub restore_command: Option<String>,
    /// This comes from [`Plan::pinned`](super::Plan::pinned), so its LSN is that of a record, and is not taken for
    /// one that `show` has printed. Whoever stores such a request sets this again.
    #[serde(skip)]
    pub is_pinned: bool,
    #[serde(skip)]
    pub shortcuts: Shortcuts,
}

impl Request {
    /// Whether this is for a replica that is to stop nowhere, and follow its primary.
    pub(super) fn is_for_lasting_replica(&self) -> bool {
        let has_no_stop = match self.target {
            None => true,
            Some(Target::Latest) => self.action.is_none(),
            Some(_) => false,
        };
        self.purpose == Purpose::Replica && has_no_stop
    }
}
