//! What must be known of an image, besides its files, to place it on a disk and to recover it.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use jiff::{RoundMode, Timestamp, TimestampRound, Unit};
use pgthaw_pgformat::wal::{Patch, SegmentName, WalIdentity};
use pgthaw_pgformat::{Lsn, RecoveryLimits, TimelineHistory, TimelineId};
use serde::{Deserialize, Serialize};

use crate::keywords::keywords;
use crate::{BackupId, StateId};

/// A name or path, which need not be UTF-8. In JSON it is a string if it can be, or else an array of bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "JsonText", from = "JsonText")]
pub struct Text(pub Vec<u8>);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum JsonText {
    Utf8(String),
    Bytes(Vec<u8>),
}

impl From<Text> for JsonText {
    fn from(text: Text) -> Self {
        String::from_utf8(text.0).map_or_else(|error| JsonText::Bytes(error.into_bytes()), JsonText::Utf8)
    }
}

impl From<JsonText> for Text {
    fn from(text: JsonText) -> Self {
        match text {
            JsonText::Utf8(text) => Text(text.into_bytes()),
            JsonText::Bytes(bytes) => Text(bytes),
        }
    }
}

impl From<&Path> for Text {
    fn from(path: &Path) -> Self {
        Text(path.as_os_str().as_bytes().to_vec())
    }
}

impl Text {
    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(&self.0).fmt(f)
    }
}

/// A tablespace that the source reached through a link. Its files are stored under `pg_tblspc/<oid>/`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tablespace {
    pub oid: u32,
    pub location: Text,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Database {
    pub oid: u32,
    pub name: Text,
}

/// The directory of an image below which external directories are stored. It is no part of the cluster.
pub const EXTERNAL_ROOT: &str = "pgthaw_external";
/// The one below which configuration files from outside the data directory are, under their absolute paths.
pub const SAVED_CONFIG_ROOT: &str = "pgthaw_config";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExternalDirectory {
    pub location: Text,
    /// Its path in the image.
    pub stored_as: String,
}

impl ExternalDirectory {
    /// It has the same place in every backup, so that an incremental finds its earlier contents.
    pub fn new(location: &Path) -> Self {
        let location = Text::from(location);
        Self { stored_as: format!("{EXTERNAL_ROOT}/{}", &blake3::hash(&location.0).to_hex()[..16]), location }
    }
}

/// The absolute paths of those of the server's files that were outside its data directory, and are saved.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConfigFiles {
    pub main: Option<Text>,
    pub hba: Option<Text>,
    pub ident: Option<Text>,
    #[serde(default)]
    pub hosts: Option<Text>,
    /// They could not be saved, so any in the data directory are not those that the server was running with.
    #[serde(default)]
    pub are_left_out: bool,
}

/// A `CREATE TABLESPACE` in WAL that will be replayed, and the patch that keeps it inside the data
/// directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TablespaceCreation {
    pub tablespace: Tablespace,
    pub confine: Patch,
}

/// Sums up a server's own WAL records, from the first at or after `from` to the one that ends a backup.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WalDigest {
    pub from: Lsn,
    /// In hexadecimal.
    pub hash: String,
}

/// Whose data an image has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// It was read from a server. Only these count as backups of the instance.
    #[default]
    Server,
    /// A server's backup with archived WAL replayed on it. It only makes recoveries faster.
    Rolled,
    /// A copy that was changed, and then stopped cleanly. It is on no history of the server's.
    Snapshot,
}
keywords!(Kind { Server = "server", Rolled = "rolled", Snapshot = "snapshot" });

impl Kind {
    pub fn is_server(&self) -> bool {
        *self == Kind::Server
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImageInfo {
    pub id: BackupId,
    #[serde(default, skip_serializing_if = "Kind::is_server")]
    pub kind: Kind,
    /// Two images with the same state have the same bytes.
    pub state: StateId,

    pub cluster: WalIdentity,
    pub limits: RecoveryLimits,
    /// Whether the source was archiving its WAL.
    pub archiving: bool,
    pub from_standby: bool,
    pub pgdata: Text,
    pub tablespaces: Vec<Tablespace>,
    pub tablespaces_created: Vec<TablespaceCreation>,
    /// In a rolled backup, those that were dropped on the way from the server's backup.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tablespaces_dropped: Vec<Tablespace>,
    pub external_directories: Vec<ExternalDirectory>,
    pub config_files: ConfigFiles,
    pub databases: Vec<Database>,
    /// Those that may log in, the oldest first.
    pub superusers: Vec<Text>,
    /// How the source was reached, without a password.
    pub conninfo: String,

    /// Whether the image holds the WAL from `start_lsn` to `stop_lsn`.
    pub stream: bool,
    pub timeline: TimelineId,
    /// The timelines that the source's descends from, each with the position at which it was left.
    #[serde(default)]
    pub ancestors: Vec<(TimelineId, Lsn)>,
    /// The archive had other WAL under the names of this backup's when it was taken.
    #[serde(default)]
    pub diverged: bool,
    /// Only for an ARCHIVE backup of a standby, whose end no record marks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wal_digest: Option<WalDigest>,
    pub start_lsn: Lsn,
    /// Exclusive. Zero until the backup has ended.
    pub stop_lsn: Lsn,
    /// Where the last record that recovery of the backup replays begins.
    pub last_record_lsn: Lsn,
    pub start_time: Timestamp,
    pub end_time: Option<Timestamp>,
    /// The server's clock just after `stop_lsn`. On a standby, the time of the last commit that it had replayed.
    pub recovery_time: Option<Timestamp>,
    /// No transaction committed between this moment and `stop_lsn`.
    #[serde(default)]
    pub state_since: Option<Timestamp>,
}

/// Times are printed to the second.
pub fn whole_second(time: Timestamp, mode: RoundMode) -> Timestamp {
    time.round(TimestampRound::new().smallest(Unit::Second).mode(mode)).unwrap_or(time)
}

impl ImageInfo {
    /// An image of `cluster` that is begun now, with every other fact still blank.
    pub fn new(id: BackupId, state: StateId, cluster: WalIdentity) -> Self {
        Self {
            id,
            kind: Kind::Server,
            state,
            cluster,
            limits: RecoveryLimits::default(),
            archiving: false,
            from_standby: false,
            pgdata: Text::default(),
            tablespaces: Vec::new(),
            tablespaces_created: Vec::new(),
            tablespaces_dropped: Vec::new(),
            external_directories: Vec::new(),
            config_files: ConfigFiles::default(),
            databases: Vec::new(),
            superusers: Vec::new(),
            conninfo: String::new(),
            stream: true,
            timeline: TimelineId::FIRST,
            ancestors: Vec::new(),
            diverged: false,
            wal_digest: None,
            start_lsn: Lsn(0),
            stop_lsn: Lsn(0),
            last_record_lsn: Lsn(0),
            start_time: Timestamp::now(),
            end_time: None,
            recovery_time: None,
            state_since: None,
        }
    }

    /// The moment that it restores to, or for one that did not finish, when it was last at work.
    pub fn time(&self) -> Timestamp {
        self.recovery_time.or(self.end_time).unwrap_or(self.start_time)
    }

    /// The earliest time to which it is known to recover.
    pub fn earliest_time(&self) -> Timestamp {
        self.state_since.unwrap_or(self.time())
    }

    /// The whole second that is printed as its recovery time. It is never after `backup` returned, which waits
    /// for it. Backups without `state_since` did not wait, so theirs is rounded down.
    pub fn shown_time(&self) -> Option<Timestamp> {
        let stop = whole_second(self.recovery_time?, RoundMode::Floor);
        Some(self.state_since.map_or(stop, |since| stop.max(whole_second(since, RoundMode::Ceil))))
    }

    /// The segment in which it ends.
    pub fn last_segment(&self) -> SegmentName {
        self.cluster.segment_size.name(self.timeline, Lsn(self.stop_lsn.0.saturating_sub(1)))
    }

    /// The way to its timeline, as far as that was recorded.
    pub fn history(&self) -> TimelineHistory {
        TimelineHistory { timeline: self.timeline, ancestors: self.ancestors.clone() }
    }
}
