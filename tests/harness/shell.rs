//! Running shell commands in a world.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigHandler, Signal, kill, killpg, signal};
use nix::unistd::{Pid, Uid};

use super::World;

#[derive(Debug)]
pub struct Outcome {
    pub script: String,
    /// 128 plus the signal, if one ended it.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert!(
            self.code == 0,
            "{}\nexited with {}:\n{}\n{}",
            self.script,
            self.code,
            self.stdout,
            self.stderr
        );
        self
    }

    /// The lines of its log that are warnings.
    pub fn warnings(&self) -> Vec<&str> {
        self.stderr.lines().filter(|line| line.starts_with("warning:")).collect()
    }

    /// Fails unless it has succeeded with a warning that says all of these. Returns that.
    #[track_caller]
    pub fn warned(&self, parts: &[&str]) -> &str {
        let found = self.warnings().into_iter().find(|line| parts.iter().all(|part| line.contains(part)));
        assert!(self.code == 0 && found.is_some(), "expected a warning with {parts:?}: {self:#?}");
        found.unwrap()
    }

    /// Fails unless it has succeeded without a warning.
    #[track_caller]
    pub fn quietly(self) -> Self {
        assert!(self.warnings().is_empty(), "{self:#?}");
        self.succeeded()
    }

    #[track_caller]
    pub fn failed(self, code: i32, message: &str) -> Self {
        assert!(
            self.code == code && self.stderr.contains(message),
            "expected status {code} and {message:?}: {self:#?}"
        );
        self
    }
}

/// A command that is still running. Dropping it ends its process group.
pub struct Background {
    script: String,
    child: Child,
    patience: Duration,
    output: [File; 2],
}

impl Background {
    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// The script should `exec` the program that is meant.
    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn wait(mut self) -> Outcome {
        let start = Instant::now();
        while self.is_running() {
            assert!(start.elapsed() < self.patience, "this hangs: {}", self.script);
            std::thread::sleep(
                (start.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(20)),
            );
        }
        let status = self.child.wait().unwrap();
        let [stdout, stderr] = self.output.each_mut().map(|file| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        });
        let code = status.code().unwrap_or_else(|| 128 + status.signal().unwrap());
        Outcome { script: self.script.clone(), code, stdout, stderr }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if self.is_running() {
            let _ = killpg(self.pid(), Signal::SIGKILL);
            let _ = self.child.wait();
        }
    }
}

impl World {
    fn launch(&self, script: &str, as_root: bool) -> Background {
        let root = self.root().display();
        let mut command = Command::new(if as_root && !Uid::effective().is_root() { "sudo" } else { "env" });
        command.args(["env", "-i", "LC_ALL=C", "TZ=UTC", "PGUSER=postgres", "PGDATABASE=postgres"]);
        command.args(["HOME", "TMPDIR", "PGHOST"].map(|name| format!("{name}={root}")));
        command.arg(format!("BACKUP_PATH={root}/cat"));
        command.arg(format!("PATH={root}/bin:{}:/usr/bin:/bin:/usr/sbin", self.pg_bin.display()));
        command.args(self.variables.borrow().iter());
        command.args(["bash", "-euo", "pipefail", "-c", script]).current_dir(self.root()).process_group(0);
        if !as_root && Uid::effective().is_root() {
            command.uid(self.user.uid.as_raw()).gid(self.user.gid.as_raw());
        }
        // A shell that runs the tests in the background hands down an ignored SIGINT.
        // SAFETY: no handler is installed, and the call is one that may be made between fork and exec.
        unsafe { command.pre_exec(|| Ok(signal(Signal::SIGINT, SigHandler::SigDfl).map(drop)?)) };
        let output = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command
            .stdin(Stdio::null())
            .stdout(output[0].try_clone().unwrap())
            .stderr(output[1].try_clone().unwrap());
        Background {
            script: script.into(),
            child: command.spawn().unwrap(),
            patience: self.patience.get(),
            output,
        }
    }

    pub fn spawn(&self, script: &str) -> Background {
        self.launch(script, false)
    }

    pub fn run(&self, script: &str) -> Outcome {
        self.spawn(script).wait()
    }

    pub fn run_as_root(&self, script: &str) -> Outcome {
        self.launch(script, true).wait()
    }

    /// Runs a script that must succeed, and returns its output without the last line break.
    #[track_caller]
    pub fn ok(&self, script: &str) -> String {
        self.run(script).succeeded().stdout.trim_end().to_owned()
    }

    /// Runs a script that must exit with 1 and say `message`, and returns all that it said.
    #[track_caller]
    pub fn fails(&self, script: &str, message: &str) -> String {
        self.run(script).failed(1, message).stderr
    }

    pub fn append(&self, path: &str, text: &str) {
        self.ok(&format!("cat >> '{path}' <<'END_OF_TEXT'\n{text}\nEND_OF_TEXT"));
    }
}
