//! Mounts seen from outside the process that serves them: finding, questioning and unmounting.

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};

use crate::status::STATUS_FILE;
use crate::{MountError, Status};

/// How our mounts are called in the mount table.
pub(crate) const NAME: &str = "pgthaw";

/// The set-uid program through which an ordinary user mounts and unmounts.
pub(crate) fn helper() -> Option<PathBuf> {
    if let Some(chosen) = std::env::var_os("FUSERMOUNT_PATH") {
        return Some(PathBuf::from(chosen)).filter(|path| path.exists());
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories: Vec<PathBuf> =
        std::env::split_paths(&path).chain(["/bin".into(), "/sbin".into()]).collect();
    let candidates = ["fusermount3", "fusermount"]
        .map(|name| directories.iter().map(move |directory| directory.join(name)));
    candidates.into_iter().flatten().find(|path| path.is_file())
}

/// The path as the mount table has it. Works on a dead mount too, which cannot be examined itself.
pub fn canonical(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize().or_else(|error| {
        let name = path.file_name().ok_or(error)?;
        Ok(std::path::absolute(path)?.parent().unwrap_or(Path::new("/")).canonicalize()?.join(name))
    })
}

/// Tells one mount from a later one at the same path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device(Vec<u8>);

/// The topmost mount at a canonical path, if it is one of ours, alive or dead.
pub fn ours_at(mountpoint: &Path) -> Result<Option<Device>, MountError> {
    let table = Path::new("/proc/self/mountinfo");
    let table = std::fs::read(table).map_err(MountError::failed("read", table))?;
    let escape = |byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![*byte],
    };
    let wanted: Vec<u8> = mountpoint.as_os_str().as_bytes().iter().flat_map(escape).collect();
    for line in table.rsplit(|byte| *byte == b'\n') {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        if let [_, _, device, _, path, .., kind, source, _] = fields[..]
            && path == wanted
        {
            let is_ours = kind.starts_with(b"fuse") && source == NAME.as_bytes();
            return Ok(if is_ours { Some(Device(device.to_vec())) } else { None });
        }
    }
    Ok(None)
}

pub fn is_ours(mountpoint: &Path) -> Result<bool, MountError> {
    Ok(ours_at(mountpoint)?.is_some())
}

/// Makes all that a persistent mount holds durable.
pub fn flush(mountpoint: &Path) -> io::Result<()> {
    std::fs::File::open(mountpoint.join(STATUS_FILE))?.sync_all()
}

/// For a mount that is known to be ours.
pub fn status(mountpoint: &Path) -> Result<Status, MountError> {
    match std::fs::read(mountpoint.join(STATUS_FILE)) {
        Err(error) if matches!(error.kind(), ErrorKind::NotConnected | ErrorKind::ConnectionAborted) => {
            Err(MountError::Dead(mountpoint.display().to_string()))
        }
        json => json
            .and_then(|json| Ok(serde_json::from_slice(&json)?))
            .map_err(MountError::failed("ask for the status of", mountpoint)),
    }
}

/// With `lazily`, the mount point is freed even while programs still use the filesystem.
pub fn unmount(mountpoint: &Path, lazily: bool) -> Result<(), MountError> {
    let failed = MountError::failed("unmount", mountpoint);
    let flags = if lazily { MntFlags::MNT_DETACH } else { MntFlags::empty() };
    let helper = match (umount2(mountpoint, flags), helper()) {
        (Ok(()), _) => return Ok(()),
        (Err(Errno::EBUSY), _) => return Err(MountError::Busy(mountpoint.to_owned())),
        (Err(Errno::EPERM), Some(helper)) => helper,
        (Err(errno), _) => return Err(failed(errno.into())),
    };
    // The helper's exit status does not say why it failed, so its message is read, untranslated.
    let mut command = Command::new(helper);
    command.env("LC_ALL", "C").arg(if lazily { "-uz" } else { "-u" }).arg("--").arg(mountpoint);
    match command.output() {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => match String::from_utf8_lossy(&output.stderr).trim() {
            message if message.ends_with("busy") => Err(MountError::Busy(mountpoint.to_owned())),
            message => Err(failed(io::Error::other(message))),
        },
        Err(error) => Err(failed(error)),
    }
}
