//! Mounting a [`Filesystem`], and serving it until it is unmounted.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::Receiver;

use fuser::{Config, INodeNo, MountOption, SessionACL};
use nix::unistd::{Gid, Uid};

use crate::adapter::{Adapter, MAX_BACKGROUND};
use crate::read_once::ReadOnce;
use crate::{Filesystem, Ino, MountError, mounts};

/// The user to whom every file appears to belong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub uid: Uid,
    pub gid: Gid,
}

impl Owner {
    pub fn current() -> Self {
        Self { uid: Uid::effective(), gid: Gid::effective() }
    }
}

/// When a write reaches the filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writes {
    /// Before it returns, so its writer hears of a failure. That is a round trip for each.
    AtOnce,
    /// When the kernel writes its cache back, and at the latest when the file is closed or synced. Those calls then report
    /// a failure, and so does any later read that the cache cannot answer.
    Gathered,
}

/// Says what stands in the way of mounting on this machine, and how to fix it.
pub fn check_usable() -> Result<(), MountError> {
    if let Err(error) = std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        let fix = match error.raw_os_error() {
            Some(nix::libc::EACCES) => "as root, run `chmod 666 /dev/fuse`",
            _ => {
                "as root, run `modprobe fuse`; start a container with `--device /dev/fuse --cap-add SYS_ADMIN`"
            }
        };
        return Err(MountError::Unavailable { cause: format!("cannot open /dev/fuse: {error}"), fix });
    }
    if !Uid::effective().is_root() && mounts::helper().is_none() {
        let fix = "install the fuse3 package, for example with `sudo apt-get install fuse3`";
        return Err(MountError::Unavailable { cause: "fusermount3 is not installed".into(), fix });
    }
    Ok(())
}

pub struct Session {
    session: fuser::Session<Adapter>,
    mountpoint: PathBuf,
    /// The files whose pages the kernel need not keep.
    done_with: Receiver<Ino>,
}

impl Session {
    /// Requests wait until [`Session::serve`] is called. An `owner` other than this user needs root.
    pub fn mount(
        fs: Arc<Filesystem>,
        mountpoint: &Path,
        owner: Owner,
        writes: Writes,
    ) -> Result<Self, MountError> {
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(mounts::NAME.into()),
            MountOption::Subtype(mounts::NAME.into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        // The kernel checks modes either way, so letting others reach the mount opens nothing to them.
        config.acl = if owner.uid == Uid::effective() { SessionACL::Owner } else { SessionACL::All };
        // A thread waits for each read across a network, so there are more than the kernel's read-ahead can occupy.
        let busy = pgthaw_catalog::parallel::all_cores().clamp(4, 16);
        config.n_threads = Some(if fs.is_remote() { usize::from(MAX_BACKGROUND) + 2 * busy } else { busy });
        let (read_once, done_with) = ReadOnce::new();
        match fuser::Session::new(Adapter::new(fs, owner, writes, read_once), mountpoint, &config) {
            Ok(session) => Ok(Self { session, mountpoint: mountpoint.to_owned(), done_with }),
            Err(error) if is_forbidden(&error) => Err(MountError::Unavailable {
                cause: format!("mounting is not permitted here: {}", error.to_string().trim()),
                fix: "start a container with `--device /dev/fuse --cap-add SYS_ADMIN`, and without no-new-privileges",
            }),
            Err(error) => Err(MountError::failed("mount", mountpoint)(error)),
        }
    }

    /// Returns once the filesystem has been unmounted.
    pub fn serve(self) -> Result<(), MountError> {
        let notifier = self.session.notifier();
        // The thread ends with the adapter. Without it, or after a failure, the pages merely stay.
        let _ = std::thread::Builder::new().spawn(move || {
            for ino in self.done_with {
                let _ = notifier.inval_inode(INodeNo(ino.0), 0, 0);
            }
        });
        self.session.run().map_err(MountError::failed("serve", &self.mountpoint))
    }
}

/// A failure of `fusermount3` comes only as the text that it has printed.
fn is_forbidden(error: &io::Error) -> bool {
    error.to_string().contains("Operation not permitted")
        || (Uid::effective().is_root()
            && matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::NotFound))
}
