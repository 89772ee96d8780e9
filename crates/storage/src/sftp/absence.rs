//! Whether "no such file" means that. OpenSSH gives the same answer for a loop of links, and for a path that leads
//! through a file. A recovery would take either for the end of the archive.

use std::path::{Path, PathBuf};

use nix::errno::Errno;
use openssh_sftp_client::Error as SftpError;
use openssh_sftp_client::metadata::{FileType, MetaData};

use super::replies::undisguised;
use super::session::{Reply, Session};

/// As many as Linux follows.
const MAX_LINKS: usize = 40;

/// If the server refuses these further questions, its "no such file" stands.
fn unless_refused<T>(reply: Reply<T>) -> Reply<Option<T>> {
    match reply {
        Err(SftpError::SftpError(..)) => Ok(None),
        other => other.map(Some),
    }
}

fn kind(reply: Reply<MetaData>) -> Reply<Option<FileType>> {
    Ok(unless_refused(reply)?.and_then(|found| found.file_type()))
}

/// Why the server has not found `path`; `None` if nothing is there.
pub(super) async fn true_cause(session: &Session, path: &Path, is_listed: bool) -> Reply<Option<Errno>> {
    let mut path = PathBuf::from(path);
    let mut must_be_directory = is_listed;
    let mut links = 0;
    while let Some(parent) = path.parent()
        && path.to_str().is_some()
    {
        let directory = if parent.as_os_str().is_empty() { Path::new(".") } else { parent };
        let of_name = async { session.ask(session.sftp.fs().symlink_metadata(&path)).await };
        let of_directory = async { session.ask(session.sftp.fs().metadata(directory)).await };
        let (name, directory) = tokio::join!(of_name, of_directory);
        match (kind(name)?, kind(directory)?) {
            (Some(name), _) if name.is_symlink() => {
                links += 1;
                if links > MAX_LINKS {
                    return Ok(Some(Errno::ELOOP));
                }
                let target = session.ask(session.sftp.fs().read_link(&path)).await;
                let Some(target) = unless_refused(target)? else { return Ok(None) };
                path = parent.join(undisguised(&target));
            }
            // If it is what was wanted, it has appeared since.
            (Some(name), _) => return Ok((must_be_directory && !name.is_dir()).then_some(Errno::ENOTDIR)),
            (None, Some(directory)) => return Ok((!directory.is_dir()).then_some(Errno::ENOTDIR)),
            (None, None) => {
                path = parent.into();
                must_be_directory = true;
            }
        }
    }
    Ok(None)
}
