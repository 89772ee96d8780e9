//! Running the user's `--restore-command` for a sealed server, which could not reach the archive itself.
//!
//! The server's own command writes the name of the file that it wants into one named pipe, and reads an exit status
//! from another. Only file names cross the seal, never a command.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::chown;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::sys::stat::Mode;
use nix::unistd::{Pid, Uid, mkfifo};
use pgthaw_engine::IoContext;
use pgthaw_fuse::Owner;

use crate::postmaster::Launch;
use crate::workspace::Workspace;
use crate::{Result, process};

/// The server runs this in its data directory, which lies in the workspace.
pub(super) const RESTORE_COMMAND: &str =
    "echo %f %p %r > ../wal-request && read -r status < ../wal-status && exit $status; exit 126";
/// Above 125, so that the server fails, and does not take the file for absent.
const CANNOT_RUN: i32 = 126;

pub(super) struct Relay {
    requests: Arc<File>,
    is_ending: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

struct Fetcher {
    command: String,
    data: PathBuf,
    owner: Owner,
    log: File,
    is_ending: Arc<AtomicBool>,
}

/// It is opened for both reading and writing, so that neither side waits for the other to open it.
fn make_pipe(path: &Path, owner: Owner) -> Result<File> {
    mkfifo(path, Mode::S_IRUSR | Mode::S_IWUSR).map_err(std::io::Error::from).doing("create", path)?;
    if owner.uid != Uid::effective() {
        chown(path, Some(owner.uid.as_raw()), None).doing("give away", path)?;
    }
    Ok(File::options().read(true).write(true).open(path).doing("open", path)?)
}

/// The command with its `%f`, `%p`, `%r` and `%%` filled in from a request; `None` if that is not three file names.
fn expand(command: &str, request: &str) -> Option<String> {
    let is_name = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || c == '.');
    let [file, path, restart] = request.split_whitespace().collect::<Vec<_>>()[..] else { return None };
    if !(is_name(file) && is_name(restart) && path.strip_prefix("pg_wal/").is_some_and(is_name)) {
        return None;
    }
    let fill = |part: &str| part.replace("%f", file).replace("%p", path).replace("%r", restart);
    Some(command.split("%%").map(fill).collect::<Vec<_>>().join("%"))
}

impl Fetcher {
    fn serve(&self, requests: &File, mut statuses: File) {
        const MAX_REQUEST_LEN: u64 = 1024;
        let mut requests = BufReader::new(requests);
        loop {
            let mut request = Vec::new();
            let read = requests.by_ref().take(MAX_REQUEST_LEN).read_until(b'\n', &mut request);
            if read.is_err() || self.is_ending.load(Ordering::Relaxed) {
                return;
            }
            let command = expand(&self.command, &String::from_utf8_lossy(&request));
            let status = command.and_then(|command| self.run(&command).ok()).unwrap_or(CANNOT_RUN);
            if statuses.write_all(format!("{status}\n").as_bytes()).is_err() {
                return;
            }
        }
    }

    fn run(&self, command: &str) -> std::io::Result<i32> {
        let mut shell = Command::new("/bin/sh");
        // The shell enters the directory itself, because this process must not touch its own mount.
        shell.arg("-c").arg(r#"cd "$0" || exit 126; exec /bin/sh -c "$1""#).arg(&self.data).arg(command);
        shell.stdin(Stdio::null()).stdout(self.log.try_clone()?).stderr(self.log.try_clone()?);
        shell.current_dir("/").process_group(0);
        process::run_as_child_of_thread(&mut shell, self.owner, Signal::SIGKILL);
        let mut child = shell.spawn()?;
        process::wait_until(Duration::MAX, || {
            self.is_ending.load(Ordering::Relaxed) || !matches!(child.try_wait(), Ok(None))
        });
        if child.try_wait()?.is_none() {
            killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL)?;
        }
        let status = child.wait()?;
        Ok(status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default()))
    }
}

impl Relay {
    pub(super) fn start(command: &str, workspace: &Workspace, launch: &Launch) -> Result<Self> {
        let requests = Arc::new(make_pipe(&workspace.file("wal-request"), launch.owner)?);
        let statuses = make_pipe(&workspace.file("wal-status"), launch.owner)?;
        let is_ending = Arc::<AtomicBool>::default();
        let fetcher = Fetcher {
            command: command.into(),
            data: launch.data.clone(),
            owner: launch.owner,
            log: launch.open_log()?,
            is_ending: is_ending.clone(),
        };
        let incoming = requests.clone();
        let thread = std::thread::spawn(move || fetcher.serve(&incoming, statuses));
        Ok(Self { requests, is_ending, thread: Some(thread) })
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.is_ending.store(true, Ordering::Relaxed);
        // An empty request wakes the thread.
        if let (Ok(()), Some(thread)) = ((&*self.requests).write_all(b"\n"), self.thread.take()) {
            let _ = thread.join();
        }
    }
}

#[test]
fn only_file_names_are_put_into_the_command() {
    let command = "get %f '%p' %r 100%%f %x";
    assert_eq!(expand(command, "2.history pg_wal/A 0\n").unwrap(), "get 2.history 'pg_wal/A' 0 100%f %x");
    for request in ["", "a pg_wal/b", "a;b pg_wal/c d", "a ../b c", "a pg_wal/$b c"] {
        assert_eq!(expand(command, request), None, "{request}");
    }
}
