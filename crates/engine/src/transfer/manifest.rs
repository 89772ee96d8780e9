//! What both ends must agree on.

use std::path::{Component, Path};

use pgthaw_catalog::{BackupInfo, Entry, EntryKind, StateId, TablespaceCreation};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    pub(super) info: BackupInfo,
    pub(super) tablespaces_created: Vec<TablespaceCreation>,
    /// For each backup that follows, its state and the lengths of its further parts, which precede its first.
    pub(super) backups: Vec<(StateId, Vec<u64>)>,
    pub(super) additions: StateId,
}

impl Manifest {
    pub(super) const KIND: &str = "STREAM";
}

/// Whether an entry is anything but a link that could lead out of the data directory.
pub(super) fn stays_inside(entry: &Entry) -> bool {
    let target = Path::new(std::str::from_utf8(&entry.link).unwrap_or("/"));
    entry.kind != EntryKind::Link
        || target.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
}
