//! Where this user's processes keep what can be fetched or learnt again.

use std::path::PathBuf;

use clap::Args;
use pgthaw_storage::DiskCache;

use crate::error::Result;
use crate::values;

pub(super) fn cache_directory() -> Option<PathBuf> {
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let in_home = || Some(std::env::home_dir().filter(|home| home.is_dir())?.join(".cache"));
    Some(named.or_else(in_home)?.join("pgthaw"))
}

/// The same for a user without a home to write to.
pub(super) fn spare_cache_directory() -> PathBuf {
    pgthaw_clone::temporary_directory().join(format!("pgthaw-cache-{}", nix::unistd::geteuid()))
}

#[derive(Args)]
pub struct ReadCacheArgs {
    /// Where what is fetched from S3 or SFTP is kept for all of this user's mounts [default: ~/.cache/pgthaw]
    #[arg(long, value_name = "DIRECTORY", help_heading = "Storage")]
    #[arg(env = "PGTHAW_READ_CACHE_DIR", hide_env_values = true)]
    pub(super) read_cache_dir: Option<PathBuf>,
    /// Its size; 0 for none [default: as it is, or 4096]
    #[arg(long, env = "PGTHAW_READ_CACHE_SIZE", hide_env_values = true, value_name = "MB", value_parser = values::megabytes, help_heading = "Storage")]
    pub(super) read_cache_size: Option<u64>,
}

impl ReadCacheArgs {
    /// A directory that the user has named must work. Without a home, the cache is among the temporary files.
    pub(super) fn open(&self) -> Result<Option<DiskCache>> {
        let size = self.read_cache_size;
        if size == Some(0) {
            return Ok(None);
        }
        if let Some(named) = &self.read_cache_dir {
            return Ok(Some(DiskCache::open(named, size)?));
        }
        let usual = cache_directory().and_then(|usual| DiskCache::open(&usual, size).ok());
        let spare =
            || DiskCache::open(&spare_cache_directory(), size).inspect_err(|error| tracing::warn!("{error}"));
        Ok(usual.or_else(|| spare().ok()))
    }
}
