//! The temporary directory of one private server: its mount point, socket and log.
//!
//! Its process holds a lock on it. One that nobody holds was left by `kill -9`, and the next private server
//! of the same user clears it.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use nix::unistd::Uid;
use pgthaw_catalog::random_bytes;
use pgthaw_engine::IoContext;
use pgthaw_fuse::{Owner, mounts};
use pgthaw_storage::FileLock;

use crate::{Result, process, refused};

const PREFIX: &str = "pgthaw-server-";
/// A socket's whole path must fit in 107 bytes.
const MAX_BASE_LEN: usize = 50;

/// Where large temporary files go. `/tmp` is often in memory, which is what spilling is meant to spare.
pub fn temporary_directory() -> PathBuf {
    let chosen = std::env::var_os("TMPDIR").filter(|path| !path.is_empty()).map(PathBuf::from);
    let is_writable = |path: &PathBuf| nix::unistd::access(path, nix::unistd::AccessFlags::W_OK).is_ok();
    chosen.or(Some("/var/tmp".into()).filter(is_writable)).unwrap_or("/tmp".into())
}

pub(crate) struct Workspace {
    path: PathBuf,
    _lock: FileLock,
}

impl Workspace {
    /// A path for a new workspace: one that `owner` can reach, and that suits a socket and `PGHOST`.
    pub(crate) fn choose_path(owner: Owner) -> Result<PathBuf> {
        let suits = |base: &PathBuf| {
            let is_plain =
                base.to_str().is_some_and(|text| text.len() <= MAX_BASE_LEN && !text.contains([',', '"']));
            is_plain && base.ancestors().all(|directory| process::may_access(owner, directory, 0o1))
        };
        let bases = [temporary_directory(), "/var/tmp".into(), "/tmp".into()];
        let Some(base) = bases.iter().filter_map(|base| base.canonicalize().ok()).find(suits) else {
            return Err(refused("there is no directory for temporary files", "set TMPDIR to a short path"));
        };
        Ok(base.join(format!("{PREFIX}{}", hex::encode(random_bytes::<6>()?))))
    }

    pub(crate) fn create(path: &Path, owner: Owner) -> Result<Self> {
        sweep(path.parent().unwrap_or(path));
        let lock = loop {
            DirBuilder::new().mode(0o700).create(path).doing("create", path)?;
            // Another process may sweep it away before it is locked.
            let locked = File::open(path).and_then(FileLock::wait_for).unless_gone("lock", path)?;
            if let Some(lock) = locked.filter(is_still_there) {
                break lock;
            }
        };
        let workspace = Self { path: path.into(), _lock: lock };
        let sockets = workspace.sockets();
        DirBuilder::new().mode(0o700).create(&sockets).doing("create", &sockets)?;
        if owner.uid != Uid::effective() {
            chown(&sockets, Some(owner.uid.as_raw()), Some(owner.gid.as_raw()))
                .doing("give away", &sockets)?;
            fs::set_permissions(path, Permissions::from_mode(0o711)).doing("open up", path)?;
        }
        Ok(workspace)
    }

    pub(crate) fn data(&self) -> PathBuf {
        self.path.join("data")
    }

    pub(crate) fn sockets(&self) -> PathBuf {
        self.path.join("socket")
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        remove(&self.path);
    }
}

fn is_still_there(directory: &FileLock) -> bool {
    directory.file().metadata().is_ok_and(|metadata| metadata.nlink() > 0)
}

fn remove(path: &Path) {
    let data = path.join("data");
    process::stop_server_in(&data);
    let unmounted = match mounts::is_ours(&data) {
        Ok(true) => mounts::unmount(&data, true),
        other => other.map(drop),
    };
    if let Err(error) = unmounted {
        // The files of a persistent clone must not be deleted through its mount.
        tracing::warn!("{error}");
    } else if let Err(error) = fs::remove_dir_all(path).unless_gone("remove", path) {
        tracing::warn!("{error}");
    }
}

/// Clears this user's abandoned workspaces in a directory.
pub(crate) fn sweep(base: &Path) {
    for entry in fs::read_dir(base).into_iter().flatten().flatten() {
        let is_mine = |found: Metadata| found.is_dir() && found.uid() == Uid::effective().as_raw();
        if !entry.file_name().to_string_lossy().starts_with(PREFIX) || !entry.metadata().is_ok_and(is_mine) {
            continue;
        }
        let lock = File::open(entry.path()).and_then(FileLock::try_take).ok().flatten();
        // By now the name may belong to a newer directory than the one that is locked.
        if lock.as_ref().is_some_and(is_still_there) {
            tracing::debug!("clearing {}, which a killed process has left", entry.path().display());
            remove(&entry.path());
        }
    }
}
