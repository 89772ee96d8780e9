//! Mounting a backup as a data directory, and taking the mount away again.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::{Pid, Uid};
use pgthaw_engine::{IoContext, Monitor, location};
use pgthaw_fuse::{Filesystem, MountError, Session, Status, Writes, mounts};

use crate::config::{Replaced, is_long_replay};
use crate::image::private_directory;
use crate::progress::{ReplayWatch, Watched};
use crate::{ConfigMode, ImageOptions, Origin, Result, Task, process, refused};

pub struct Mount {
    session: Session,
    fs: Arc<Filesystem>,
    place: Place,
    pub(crate) replaced: Replaced,
}

/// Where a mount is, for its own process to take it away again.
#[derive(Clone)]
pub struct Place {
    pub path: PathBuf,
    device: Option<mounts::Device>,
}

impl Place {
    /// Stops the server, and frees the mount point whoever still uses it. Does nothing if this mount is no
    /// longer there: another may be.
    pub fn withdraw(&self) -> Result<()> {
        if self.device.is_none() || mounts::ours_at(&self.path)? != self.device {
            return Ok(());
        }
        process::stop_server_in(&self.path);
        Ok(mounts::unmount(&self.path, true)?)
    }
}

/// Makes sure that the mount will hide nothing, and returns the mount point's canonical path.
fn prepare_mountpoint(path: &Path) -> Result<PathBuf> {
    if let Ok(mountpoint) = our_mountpoint(path) {
        if !matches!(mounts::status(&mountpoint), Err(MountError::Dead(_))) {
            let hint = format!("unmount it with `pgthaw fuse --unmount --mnt-path {}`", path.display());
            return Err(refused(format!("a backup is already mounted at {}", path.display()), hint));
        }
        tracing::warn!("clearing the dead mount at {}", path.display());
        unmount(&mountpoint, false)?;
    }
    let mountpoint = private_directory(&location::new_location(path)?)?;
    if fs::read_dir(&mountpoint).doing("list", path)?.next().is_some() {
        let message = format!("{} is not empty", path.display());
        return Err(refused(message, "--mnt-path needs an empty or new directory"));
    }
    Ok(mountpoint)
}

/// Cached pages are allocated by one thread and freed by another. With a heap for each thread, as glibc
/// would have it, every heap grows to its own peak and together they far exceed the caches.
///
/// Call before any thread is started.
pub fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only sets a parameter of the allocator, which may be done at any time.
    unsafe {
        nix::libc::mallopt(nix::libc::M_ARENA_MAX, 1);
    }
}

/// Fails if this machine has no FUSE.
pub fn check_mountable() -> Result<()> {
    Ok(pgthaw_fuse::check_usable()?)
}

impl Mount {
    /// When this returns the mount exists, but its users wait until [`Mount::serve`] is called.
    pub fn new(origin: &Origin, mountpoint: &Path, options: &ImageOptions) -> Result<Self> {
        check_mountable()?;
        if options.owner.uid != Uid::effective() && !Uid::effective().is_root() {
            let message = "only root can mount for another user";
            return Err(refused(message, "run pgthaw as that user, without --owner"));
        }
        let mountpoint = prepare_mountpoint(mountpoint)?;
        if location::resolve(&options.cache_directory)?.starts_with(&mountpoint) {
            let message = "--cache-dir lies under the mount point, which would hide it";
            return Err(refused(message, "choose another directory"));
        }
        let (fs, replaced) = origin.build(options)?;
        let fs = Arc::new(fs);
        // Replay writes page by page, and a step of rolling forward writes all that it has replayed.
        let writes_much =
            options.config == ConfigMode::Private(Task::Roll) || origin.plan().is_some_and(is_long_replay);
        let writes = if writes_much { Writes::Gathered } else { Writes::AtOnce };
        let session = Session::mount(fs.clone(), &mountpoint, options.owner, writes)?;
        let place = Place { device: mounts::ours_at(&mountpoint)?, path: mountpoint };
        Ok(Self { session, fs, place, replaced })
    }

    pub fn filesystem(&self) -> &Arc<Filesystem> {
        &self.fs
    }

    pub fn place(&self) -> &Place {
        &self.place
    }

    /// Shows the progress of the first server that the user starts here.
    pub fn watch_replay(&self, origin: &Origin, monitor: &Monitor) -> Option<ReplayWatch> {
        Some(ReplayWatch::start(origin.plan()?, Watched::In(self.place.path.clone()), monitor))
    }

    /// Returns once the mount is gone.
    pub fn serve(self) -> Result<()> {
        Ok(self.session.serve()?)
    }
}

fn our_mountpoint(path: &Path) -> Result<PathBuf> {
    match mounts::canonical(path) {
        Ok(mountpoint) if mounts::is_ours(&mountpoint)? => Ok(mountpoint),
        _ => Err(MountError::NotOurs(path.to_owned()).into()),
    }
}

/// A mount's status, and the process id of the server that runs on it.
pub fn status(path: &Path) -> Result<(Status, Option<i32>)> {
    let mountpoint = our_mountpoint(path)?;
    Ok((mounts::status(&mountpoint)?, process::server_in(&mountpoint).map(Pid::as_raw)))
}

/// `typed` is the mount point as the user has named it.
fn require_no_server(mountpoint: &Path, typed: &Path) -> Result<()> {
    let Some(pid) = process::server_in(mountpoint) else { return Ok(()) };
    // `pg_ctl stop` returns a moment before the server has gone.
    let is_leaving = !mountpoint.join(pgthaw_pgformat::paths::PID_FILE).try_exists().unwrap_or(true);
    let has_gone = || process::server_in(mountpoint).is_none();
    if is_leaving && process::wait_until(Duration::from_secs(5), has_gone) {
        return Ok(());
    }
    let message = format!("a PostgreSQL server (process {pid}) is running on {}", typed.display());
    Err(refused(message, format!("stop it with `pg_ctl -D {} stop`, or use --force", typed.display())))
}

/// Unmounts, and waits for the mount's process to end. A running server is an obstacle unless `force`
/// is given or the mount is dead; then it is stopped first, and other users of the mount are cut off.
pub fn unmount(path: &Path, force: bool) -> Result<()> {
    let mountpoint = our_mountpoint(path)?;
    let status = mounts::status(&mountpoint);
    let force = force || matches!(status, Err(MountError::Dead(_)));
    if force {
        process::stop_server_in(&mountpoint);
    } else {
        require_no_server(&mountpoint, path)?;
    }
    // Once it is unmounted, its process could not tell of a failure.
    if status.as_ref().is_ok_and(|status| status.persistent)
        && let Err(error) = mounts::flush(&mountpoint)
    {
        let message = format!("the changes to {} cannot all be saved: {error}", path.display());
        if !force {
            let hint = "make room in its cache directory, or lose what is not synced with --force";
            return Err(refused(message, hint));
        }
        tracing::warn!("{message}");
    }
    // The kernel lets go of files that were just closed a moment later.
    let mut outcome = Ok(());
    process::wait_until(Duration::from_secs(1), || {
        outcome = mounts::unmount(&mountpoint, false);
        !matches!(outcome, Err(MountError::Busy(_)))
    });
    let cut_off = force && matches!(outcome, Err(MountError::Busy(_)));
    if cut_off { mounts::unmount(&mountpoint, true) } else { outcome }?;
    let Ok(daemon) = status.map(|status| Pid::from_raw(status.pid as i32)) else { return Ok(()) };
    if process::is_like_us(daemon) {
        if cut_off {
            // It would go on serving the programs that still hold the mount.
            let _ = nix::sys::signal::kill(daemon, nix::sys::signal::SIGTERM);
        }
        // A persistent mount has its overlay to write out first.
        process::wait_until(Duration::from_secs(600), || process::has_exited(daemon));
    }
    Ok(())
}
