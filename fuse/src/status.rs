use serde::{Deserialize, Serialize};

/// Looking this name up in a mount's root yields a snapshot of its [`Status`]. It is never listed, so
/// the server and copying tools do not see it.
pub(crate) const STATUS_FILE: &str = ".pgthaw-status";

/// What a mount says about itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", default)]
pub struct Status {
    pub backup_id: String,
    pub chain_depth: usize,
    pub pid: u32,
    pub persistent: bool,
    /// Fetched from the backups, as stored.
    pub bytes_read: u64,
    /// Given to the kernel, which caches them.
    pub bytes_served: u64,
    pub bytes_written: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub cache_bytes: u64,
    pub overlay_memory_bytes: u64,
    pub overlay_disk_bytes: u64,
    /// Operations that failed with EIO or ENOSPC.
    pub errors: u64,
    pub last_error: Option<String>,
}
