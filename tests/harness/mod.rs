//! A private directory in which an ordinary user types commands.

mod gate;
pub mod s3;
mod server;
mod shell;
mod sshd;
mod synthetic;

use std::cell::{Cell, OnceCell, RefCell};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::unistd::{Uid, User};
use serde_json::Value;

pub use self::server::Server;
pub use self::shell::{Background, Outcome};

/// In every command, the catalog is `cat` and `PGHOST` is this directory, where servers keep their sockets.
pub struct World {
    // These stop before their directory is removed.
    s3: OnceCell<s3::S3Server>,
    sshd: OnceCell<sshd::Sshd>,
    directory: tempfile::TempDir,
    pub major: u32,
    pub user: User,
    /// After this long, a command is taken to hang.
    pub patience: Cell<Duration>,
    pg_bin: PathBuf,
    /// The data directory of each server that was started. Its position gives its port.
    servers: RefCell<Vec<String>>,
    variables: RefCell<Vec<String>>,
}

pub const ARCHIVING: &str = "archive_mode = on\narchive_command = 'pgthaw archive-push --instance main --compress --wal-file-name=%f'";

pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl World {
    pub fn new(major: u32) -> Self {
        let builds = std::env::var("PG_BUILDS").unwrap_or("/opt/pgthaw-postgres".into());
        let candidates = [format!("{builds}/{major}/bin"), format!("/usr/lib/postgresql/{major}/bin")];
        let pg_bin = candidates.into_iter().map(PathBuf::from).find(|bin| bin.join("postgres").exists());
        let pg_bin =
            pg_bin.unwrap_or_else(|| panic!("PostgreSQL {major} is missing: run scripts/setup --tests"));
        let user = if Uid::effective().is_root() {
            User::from_name("nobody")
        } else {
            User::from_uid(Uid::effective())
        };
        let user = user.unwrap().unwrap();

        // The checkout may be closed to that user, so the program is put where it can be run.
        let directory = tempfile::Builder::new().prefix("pgthaw-test.").tempdir().unwrap();
        let (built, program) = (env!("CARGO_BIN_EXE_pgthaw"), directory.path().join("bin/pgthaw"));
        fs::create_dir(directory.path().join("bin")).unwrap();
        if fs::hard_link(built, &program).is_err() {
            // Copied by another process: a descriptor open for writing here could leak into a child, and
            // the program could not be run while it did.
            assert!(std::process::Command::new("cp").arg(built).arg(&program).status().unwrap().success());
        }
        for path in [directory.path(), &directory.path().join("bin"), &program] {
            fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
        }
        std::os::unix::fs::chown(directory.path(), Some(user.uid.as_raw()), Some(user.gid.as_raw())).unwrap();
        Self {
            directory,
            major,
            user,
            patience: Duration::from_secs(200).into(),
            pg_bin,
            servers: RefCell::default(),
            variables: RefCell::default(),
            s3: OnceCell::new(),
            sshd: OnceCell::new(),
        }
    }

    /// The package of 19 has no `pg_dump`, `pg_basebackup`, `pg_waldump`, `pg_checksums` or `pg_controldata`, and those
    /// of 18 refuse it.
    pub fn has_client_tools(&self) -> bool {
        self.major < 19
    }

    /// Gives every later command this `NAME=VALUE`.
    pub fn export(&self, variable: &str) {
        self.variables.borrow_mut().push(variable.into());
    }

    /// Gives every later command the new key file `key`, and returns the option for `init`.
    pub fn encrypt(&self) -> &'static str {
        self.ok("openssl rand -hex 32 > key");
        self.export(&format!("PGTHAW_KEY_FILE={}", self.absolute("key")));
        "--encrypt"
    }

    pub fn root(&self) -> &Path {
        self.directory.path()
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.root().join(relative)
    }

    /// The absolute form of a path, for use in SQL and configuration files.
    pub fn absolute(&self, relative: &str) -> String {
        self.path(relative).to_str().unwrap().to_owned()
    }

    /// A running cluster with checksums in `source`, which is the catalog's instance `main`.
    pub fn source(&self) -> Server<'_> {
        self.source_with("--data-checksums", "")
    }

    pub fn source_with(&self, initdb_options: &str, settings: &str) -> Server<'_> {
        self.initdb("source", initdb_options, settings);
        self.ok("pgthaw init && pgthaw add-instance --instance main -D source");
        self.start("source")
    }

    /// A source with small segments that it pushes to the catalog.
    pub fn archiving_source(&self) -> Server<'_> {
        self.source_with("--data-checksums --wal-segsize=1", ARCHIVING)
    }

    /// Recovers with the same options by restore and by mount, and returns the answer that both give.
    #[track_caller]
    pub fn recovered(&self, options: &str, query: &str) -> String {
        self.ok(&format!("pgthaw restore -D restored --no-sync --recovery-target-action=promote {options}"));
        let restored = self.server("restored");
        restored.try_start("-c archive_mode=off").succeeded();
        restored.wait_until("NOT pg_is_in_recovery()");
        self.mount("mnt", options);
        // Asked at once: a mount lets no one in before it has reached the target.
        let (answer, on_restored) = (self.start("mnt").sql(query), restored.sql(query));
        assert_eq!(answer, on_restored, "{options}");
        self.server("mnt").wait_until("NOT pg_is_in_recovery()");
        self.ok("pgthaw fuse --unmount --force --mnt-path mnt && pg_ctl -D restored -m immediate stop && rm -r restored");
        answer
    }

    /// Checks that restore, mount and validate all refuse a recovery, with nothing written. Returns the message.
    #[track_caller]
    pub fn unrecoverable(&self, options: &str, message: &str) -> String {
        let commands = ["validate", "fuse --detach --mnt-path refused", "restore -D refused"];
        let [.., said] = commands.map(|command| self.fails(&format!("pgthaw {command} {options}"), message));
        assert!(!self.path("refused").exists());
        said
    }

    /// Takes a streamed, compressed backup.
    pub fn backup(&self, id: &str, options: &str) {
        let log =
            self.run(&format!("pgthaw backup --stream --compress -i {id} {options}")).succeeded().stderr;
        assert!(log.ends_with(&format!("info: Backup {id} completed successfully.\n")), "{log}");
    }

    /// One backup as `show` describes it.
    pub fn show(&self, id: &str) -> Value {
        self.json(&format!("pgthaw show --format=json -i {id}"))[0]["backups"][0].take()
    }

    /// Each backup as `id:STATUS`, oldest first.
    pub fn statuses(&self) -> String {
        let listed = self.json("pgthaw show --format=json");
        let pair = |backup: &Value| {
            format!("{}:{}", backup["id"].as_str().unwrap(), backup["status"].as_str().unwrap())
        };
        listed[0]["backups"].as_array().unwrap().iter().map(pair).collect::<Vec<_>>().join(" ")
    }

    pub fn json(&self, script: &str) -> Value {
        serde_json::from_str(&self.ok(script)).unwrap()
    }

    /// Mounts in the background, and returns what was logged. Later messages go to `<directory>.mount.log`.
    pub fn mount(&self, directory: &str, options: &str) -> String {
        self.ok(&format!(
            "pgthaw fuse --mnt-path {directory} --detach {options} 2>{directory}.mount.log || {{ cat {directory}.mount.log >&2; false; }}
             cat {directory}.mount.log"
        ))
    }

    pub fn mount_status(&self, directory: &str) -> Value {
        self.json(&format!("pgthaw fuse --status --format json --mnt-path {directory}"))
    }

    pub fn unmount(&self, directory: &str) {
        self.ok(&format!("pgthaw fuse --unmount --mnt-path {directory}"));
    }

    pub fn mounts(&self) -> Vec<String> {
        let table = fs::read_to_string("/proc/self/mounts").unwrap();
        let mountpoints = table.lines().filter_map(|line| line.split(' ').nth(1));
        mountpoints
            .filter(|path| Path::new(path).starts_with(self.root()))
            .map(|path| path.replace("\\040", " "))
            .collect()
    }

    /// Fails if a private server has left a mount, a file or a process behind.
    #[track_caller]
    pub fn assert_no_private_server(&self) {
        assert_eq!(
            (self.mounts(), self.ok("find . -maxdepth 1 -name 'pgthaw-server-*'")),
            (vec![], "".into())
        );
        let in_workspace = format!("{}/pgthaw-server-", self.root().display());
        let commands = fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .flat_map(|process| fs::read(process.path().join("cmdline")));
        assert_eq!(
            commands
                .map(|command| String::from_utf8_lossy(&command).into_owned())
                .find(|command| command.contains(&in_workspace)),
            None
        );
    }

    /// A digest of every file's name and contents under some paths.
    pub fn digest(&self, paths: &str) -> String {
        self.ok(&format!("find {paths} -type f -print0 | sort -z | xargs -0 md5sum | md5sum"))
    }

    /// Fails unless two data directories hold the same bytes, generated configuration aside.
    pub fn assert_same_files(&self, first: &str, second: &str) {
        let generated = [
            "postgresql.conf",
            "postgresql.auto.conf",
            "probackup_recovery.conf",
            "pgthaw_recovery.sh",
            "recovery.signal",
            "*.done",
        ];
        let excluded = generated.map(|name| format!("-x '{name}'")).join(" ");
        self.ok(&format!("diff -rq {excluded} {first} {second} >&2"));
    }

    /// Inverts one byte of a file.
    pub fn flip(&self, path: &str, offset: u64) {
        use std::os::unix::fs::FileExt;
        let (file, mut byte) =
            (fs::File::options().read(true).write(true).open(self.path(path)).unwrap(), [0]);
        file.read_exact_at(&mut byte, offset).unwrap();
        file.write_all_at(&[!byte[0]], offset).unwrap();
    }
}

impl Drop for World {
    fn drop(&mut self) {
        for directory in self.servers.borrow().iter() {
            self.run(&format!("pg_ctl -D '{directory}' -m immediate stop"));
            if std::thread::panicking() {
                eprintln!(
                    "--- {directory}.log\n{}",
                    self.run(&format!("tail -n 25 '{directory}.log'")).stdout
                );
            }
        }
        for clone in fs::read_dir(self.path(".local/state/pgthaw/clones")).into_iter().flatten().flatten() {
            self.run_as_root(&format!("pgthaw clone delete {}", clone.file_name().display()));
        }
        for mountpoint in self.mounts() {
            self.run_as_root(&format!(
                "pgthaw fuse --unmount --force --mnt-path '{mountpoint}' || umount -l '{mountpoint}'"
            ));
        }
    }
}
