//! The facts about a backup that never change. They are stored in the backup file, and again in its
//! control record so that listing a catalog opens no backup.

use std::ops::{Deref, DerefMut};

use jiff::{RoundMode, Timestamp};
use pgthaw_pgformat::wal::WalIdentity;
use serde::{Deserialize, Serialize};

use crate::keywords::keywords;
use crate::{BackupId, Compression, ImageInfo, StateId, whole_second};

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
    /// From a private copy, for a rolled backup or a snapshot. A program that does not know those cannot read this value,
    /// so it never takes one for a server's backup.
    Copy,
}
keywords!(Source { Direct = "direct", Base = "base", Pro = "pro"; Copy = "copy" });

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

/// The facts of a backup's image, to which it dereferences, and those of how it was taken and is stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupInfo {
    #[serde(flatten)]
    pub image: ImageInfo,
    pub parent_state: Option<StateId>,
    /// The parent's id when this backup was taken; only for messages.
    pub parent_id: Option<BackupId>,
    pub mode: Mode,
    pub source: Source,
    pub compression: Compression,
    pub program_version: String,
    pub server_version: u32,
    pub checksum_version: u32,
    /// Counts an instance's backups in the order in which they were begun, whatever the clock said. Zero where
    /// that was not recorded. Rolled backups are counted apart, from 1 after each server's backup.
    #[serde(default)]
    pub sequence: u64,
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

impl Deref for BackupInfo {
    type Target = ImageInfo;

    fn deref(&self) -> &ImageInfo {
        &self.image
    }
}

impl DerefMut for BackupInfo {
    fn deref_mut(&mut self) -> &mut ImageInfo {
        &mut self.image
    }
}

impl BackupInfo {
    /// A FULL backup of `cluster` that starts now, with every other fact still blank.
    pub fn new(id: BackupId, state: StateId, cluster: WalIdentity) -> Self {
        Self::of(ImageInfo::new(id, state, cluster))
    }

    /// A FULL backup of `image`, with every other fact still blank.
    pub fn of(image: ImageInfo) -> Self {
        Self {
            image,
            parent_state: None,
            parent_id: None,
            mode: Mode::Full,
            source: Source::Direct,
            compression: Compression::NONE,
            program_version: env!("CARGO_PKG_VERSION").into(),
            server_version: 0,
            checksum_version: 0,
            sequence: 0,
            server_run: None,
            last_xid: None,
            recovery_xid: 0,
            min_xid: 0,
            min_multixact: 0,
            sizes: Sizes::default(),
            note: None,
        }
    }

    /// When the source was read. A standby's data may be much older.
    pub fn taken_at(&self) -> Timestamp {
        if self.from_standby { self.end_time.unwrap_or(self.start_time) } else { self.time() }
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

    pub fn with_id(&self, id: BackupId) -> Self {
        Self { image: ImageInfo { id, ..self.image.clone() }, ..self.clone() }
    }

    /// The facts of a backup that has this one's image, and builds on `parent`.
    pub fn merged(&self, id: BackupId, parent: Option<&BackupInfo>) -> Self {
        let mut merged = Self { mode: Mode::Full, parent_id: None, parent_state: None, ..self.with_id(id) };
        if let Some(parent) = parent {
            merged.set_parent(parent, Mode::Delta);
        }
        merged
    }

    pub fn set_parent(&mut self, parent: &BackupInfo, mode: Mode) {
        self.parent_state = Some(parent.state);
        self.parent_id = Some(parent.id.clone());
        self.mode = mode;
    }
}
