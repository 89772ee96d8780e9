//! The facts about a backup that never change. They are stored in the backup file, and again in its
//! control record so that listing a catalog opens no backup.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use jiff::{RoundMode, Timestamp, TimestampRound, Unit};
use pgthaw_pgformat::wal::{Patch, SegmentName, WalIdentity};
use pgthaw_pgformat::{Lsn, RecoveryLimits, TimelineHistory, TimelineId};
use serde::{Deserialize, Serialize};

use crate::keywords::keywords;
use crate::{BackupId, Compression, StateId};

/// How the stored pages were chosen. Readers treat every mode but `Full` alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Full,
    Delta,
    Page,
    Ptrack,
}
keywords!(Mode { Full = "FULL", Delta = "DELTA", Page = "PAGE", Ptrack = "PTRACK" });

/// How the cluster's files were read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Direct,
    Base,
    Pro,
}
keywords!(Source { Direct = "direct", Base = "base", Pro = "pro" });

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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sizes {
    /// The whole image, WAL aside.
    pub pgdata_bytes: u64,
    /// The pages that this backup stores, WAL aside, before compression.
    pub uncompressed_bytes: u64,
    /// The same after compression, with their maps and hashes.
    pub data_bytes: u64,
    /// The WAL segments needed to reach consistency, before compression.
    pub wal_bytes: u64,
    /// What was read from the source.
    pub read_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupInfo {
    pub id: BackupId,
    pub state: StateId,
    pub parent_state: Option<StateId>,
    /// The parent's id when this backup was taken; only for messages.
    pub parent_id: Option<BackupId>,
    pub mode: Mode,
    pub source: Source,
    /// Whether the image holds the WAL from `start_lsn` to `stop_lsn`.
    pub stream: bool,
    pub from_standby: bool,
    pub compression: Compression,
    pub program_version: String,

    pub cluster: WalIdentity,
    pub server_version: u32,
    pub checksum_version: u32,
    pub limits: RecoveryLimits,
    /// Whether the source was archiving its WAL.
    pub archiving: bool,
    pub pgdata: Text,
    pub tablespaces: Vec<Tablespace>,
    pub tablespaces_created: Vec<TablespaceCreation>,
    pub external_directories: Vec<ExternalDirectory>,
    pub config_files: ConfigFiles,
    pub databases: Vec<Database>,
    /// Those that may log in, the oldest first.
    pub superusers: Vec<Text>,
    /// How the source was reached, without a password.
    pub conninfo: String,

    /// Counts an instance's backups in the order in which they were begun, whatever the clock said. Zero where
    /// that was not recorded.
    #[serde(default)]
    pub sequence: u64,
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
    /// Tells this run of the server from any other: it changes with every restart, and every crash.
    #[serde(default)]
    pub server_run: Option<String>,
    /// The last transaction to end in the backup's own WAL, without its epoch.
    #[serde(default)]
    pub last_xid: Option<u32>,
    /// The first transaction that had not ended just after `stop_lsn`.
    pub recovery_xid: u64,
    pub min_xid: u32,
    pub min_multixact: u32,
    pub sizes: Sizes,
    /// As it was when the backup was taken. The control record has the present one.
    pub note: Option<String>,
}

/// Times are printed to the second.
pub fn whole_second(time: Timestamp, mode: RoundMode) -> Timestamp {
    time.round(TimestampRound::new().smallest(Unit::Second).mode(mode)).unwrap_or(time)
}

impl BackupInfo {
    /// A FULL backup of `cluster` that starts now, with every other fact still blank.
    pub fn new(id: BackupId, state: StateId, cluster: WalIdentity) -> Self {
        Self {
            id,
            state,
            parent_state: None,
            parent_id: None,
            mode: Mode::Full,
            source: Source::Direct,
            stream: true,
            from_standby: false,
            compression: Compression::NONE,
            program_version: env!("CARGO_PKG_VERSION").into(),
            cluster,
            server_version: 0,
            checksum_version: 0,
            limits: RecoveryLimits::default(),
            archiving: false,
            pgdata: Text::default(),
            tablespaces: Vec::new(),
            tablespaces_created: Vec::new(),
            external_directories: Vec::new(),
            config_files: ConfigFiles::default(),
            databases: Vec::new(),
            superusers: Vec::new(),
            conninfo: String::new(),
            sequence: 0,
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
            server_run: None,
            last_xid: None,
            recovery_xid: 0,
            min_xid: 0,
            min_multixact: 0,
            sizes: Sizes::default(),
            note: None,
        }
    }

    /// The moment that it restores to, or for one that did not finish, when it was last at work.
    pub fn time(&self) -> Timestamp {
        self.recovery_time.or(self.end_time).unwrap_or(self.start_time)
    }

    /// When the source was read. A standby's data may be much older.
    pub fn taken_at(&self) -> Timestamp {
        if self.from_standby { self.end_time.unwrap_or(self.start_time) } else { self.time() }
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

    /// The whole second that is printed as its end.
    pub fn shown_end(&self) -> Option<Timestamp> {
        let end = whole_second(self.end_time?, RoundMode::Floor);
        let waited_for = self.shown_time().filter(|shown| shown.duration_since(end).as_secs() == 1);
        Some(waited_for.unwrap_or(end))
    }

    /// The transaction that is printed as its last, with its epoch. Zero where none is known.
    pub fn shown_xid(&self) -> u64 {
        match self.last_xid {
            Some(xid) => pgthaw_pgformat::xid_near(self.recovery_xid, xid),
            None => self.recovery_xid.saturating_sub(1),
        }
    }

    /// The segment in which it ends.
    pub fn last_segment(&self) -> SegmentName {
        self.cluster.segment_size.name(self.timeline, Lsn(self.stop_lsn.0.saturating_sub(1)))
    }

    /// The way to its timeline, as far as that was recorded.
    pub fn history(&self) -> TimelineHistory {
        TimelineHistory { timeline: self.timeline, ancestors: self.ancestors.clone() }
    }

    /// The facts of a backup that has this one's image, and builds on `parent`.
    pub fn merged(&self, id: BackupId, parent: Option<&BackupInfo>) -> Self {
        let mut merged = Self { id, mode: Mode::Full, parent_id: None, parent_state: None, ..self.clone() };
        parent.inspect(|parent| merged.set_parent(parent, Mode::Delta));
        merged
    }

    pub fn set_parent(&mut self, parent: &BackupInfo, mode: Mode) {
        (self.parent_state, self.parent_id, self.mode) = (Some(parent.state), Some(parent.id.clone()), mode);
    }
}
