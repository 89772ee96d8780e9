//! Restoring on another host, through one stream and with no temporary copy at either end.
//!
//! The stream is a manifest and then backup files in their own format, oldest first. The last of them holds
//! only what a restore adds: the archived WAL that is needed, and the recovery's configuration.

mod channel;
mod receive;
mod send;

use pgthaw_catalog::{BackupInfo, StateId, TablespaceCreation};
use serde::{Deserialize, Serialize};

pub use self::channel::{Connection, Listener, Secret};
pub use self::receive::{ReceiveOptions, receive};
pub use self::send::{SendOptions, send};

const MANIFEST_KIND: &str = "STREAM";

#[derive(Serialize, Deserialize)]
struct Manifest {
    info: BackupInfo,
    tablespaces_created: Vec<TablespaceCreation>,
    /// For each backup that follows, its state and the lengths of its further parts, which precede its first.
    backups: Vec<(StateId, Vec<u64>)>,
    additions: StateId,
}
