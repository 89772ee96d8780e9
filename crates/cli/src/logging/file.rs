//! A log file that any number of processes write to. Each line is one append to a freshly opened file, so
//! lines never mix, and a file that was rotated is never written to again.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jiff::{Timestamp, Zoned};
use pgthaw_storage::{FileLock, durable};

/// Is locked for a rotation, and holds the time at which each file was begun.
const ROTATION_FILE: &str = "log_rotation";

#[derive(Clone)]
pub struct LogDirectory {
    pub(super) path: PathBuf,
    pub(super) makes_parents: bool,
}

impl LogDirectory {
    /// It is not made where the catalog is missing.
    pub fn in_catalog(catalog: &Path) -> Self {
        Self { path: catalog.join("log"), makes_parents: false }
    }

    pub fn of_user() -> Self {
        Self { path: pgthaw_clone::clones::state_directory().join("log"), makes_parents: true }
    }
}

pub(super) struct LogFile {
    pub(super) directory: LogDirectory,
    pub(super) pattern: String,
    /// When it is rotated. Zero for no limit, as is the age.
    pub(super) max_size: u64,
    pub(super) max_age: Duration,
    pub(super) has_failed: AtomicBool,
}

pub(super) fn expand(pattern: &str) -> Result<String, String> {
    jiff::fmt::strtime::format(pattern, &Zoned::now()).map_err(|error| error.to_string())
}

impl LogFile {
    /// Returns a complaint the first time that this fails. A log never fails the work.
    pub(super) fn append(&self, line: &str) -> Option<String> {
        let path = self.directory.path.join(expand(&self.pattern).unwrap_or_else(|_| self.pattern.clone()));
        let error = self.try_append(&path, line).err()?;
        let is_first = !self.has_failed.swap(true, Ordering::Relaxed);
        is_first.then(|| format!("cannot write to the log {}: {error}", path.display()))
    }

    fn try_append(&self, path: &Path, line: &str) -> io::Result<()> {
        let parent = durable::parent(&self.directory.path);
        if self.directory.makes_parents {
            DirBuilder::new().recursive(true).mode(0o700).create(parent)?;
        }
        match durable::make_shared_directory(&self.directory.path, durable::mode_within(parent)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            other => other?,
        }
        let is_rotated = self.max_size > 0 || !self.max_age.is_zero();
        let _lock = if is_rotated { Some(self.rotate(path)?) } else { None };
        self.open(File::options().append(true), path)?.write_all(line.as_bytes())
    }

    /// A file that is made here is open to all who may make one in the directory, as they all write to it.
    fn open(&self, options: &mut OpenOptions, path: &Path) -> io::Result<File> {
        match options.open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            other => return other,
        }
        let mode = if durable::mode_within(&self.directory.path) == 0o770 { 0o660 } else { 0o600 };
        let file = options.create(true).mode(mode).open(path)?;
        durable::give_to_directory_owner(&file, path);
        // Another user may have made it first.
        let _ = file.set_permissions(Permissions::from_mode(mode));
        Ok(file)
    }

    /// Renames a file that is due to `<name>.1`, and returns the lock.
    fn rotate(&self, path: &Path) -> io::Result<FileLock> {
        let file =
            self.open(File::options().read(true).write(true), &self.directory.path.join(ROTATION_FILE))?;
        let lock = FileLock::wait_for(file)?;
        let mut begun: BTreeMap<String, Timestamp> =
            serde_json::from_reader(io::BufReader::new(lock.file())).unwrap_or_default();
        let name = path.to_string_lossy().into_owned();
        let len = fs::metadata(path).ok().map(|file| file.len());
        let age = begun.get(&name).map(|time| Timestamp::now().duration_since(*time).unsigned_abs());
        let is_old = !self.max_age.is_zero() && age.is_some_and(|age| age >= self.max_age);
        let is_due = len.is_some_and(|len| is_old || self.max_size > 0 && len >= self.max_size);
        if is_due {
            fs::rename(path, format!("{name}.1"))?;
        }
        if is_due || len.is_none() || !begun.contains_key(&name) {
            begun.retain(|name, _| Path::new(name).exists());
            begun.insert(name, Timestamp::now());
            lock.file().set_len(0)?;
            lock.file().write_all_at(&serde_json::to_vec(&begun)?, 0)?;
        }
        Ok(lock)
    }
}
