//! Reading the small files by which a local data directory describes itself.

use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use pgthaw_pgformat::{ControlFile, paths};

use crate::{Error, IoContext, Result};

/// `pg_control` and its bytes.
pub fn read_control(pgdata: &Path) -> Result<(ControlFile, Vec<u8>)> {
    let path = pgdata.join(paths::CONTROL_FILE);
    settled_control(pgdata, || std::fs::read(&path).unless_gone("read", &path))
}

/// A read can overlap the server's write, so a wrong checksum is believed only if it lasts.
pub(crate) fn settled_control(
    pgdata: &Path,
    mut read: impl FnMut() -> Result<Option<Vec<u8>>>,
) -> Result<(ControlFile, Vec<u8>)> {
    let path = pgdata.join(paths::CONTROL_FILE);
    let missing = || {
        Error::refused(
            format!(
                "{} is not a PostgreSQL data directory: it has no {}",
                pgdata.display(),
                paths::CONTROL_FILE
            ),
            "-D names the data directory; `SHOW data_directory` tells where it is",
        )
    };
    let mut tries_left = 50;
    loop {
        let bytes = read()?.ok_or_else(missing)?;
        match ControlFile::parse(&bytes) {
            Ok(control) => return Ok((control, bytes)),
            Err(pgthaw_pgformat::Error::ControlChecksum) if tries_left > 0 => tries_left -= 1,
            Err(error) => return Err(Error::Failed(format!("cannot use {}: {error}", path.display()))),
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A path without `.` and `..`, going by its text alone.
pub(crate) fn normalise(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir {
            normal.pop();
        } else {
            normal.push(part);
        }
    }
    normal
}

/// The absolute form of a path that need not exist, with links resolved in as much of it as does.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).doing("resolve", path)?;
    let split =
        |ancestor: &Path| Some((ancestor.canonicalize().ok()?, absolute.strip_prefix(ancestor).ok()?));
    match absolute.ancestors().find_map(split) {
        Some((base, rest)) if rest.components().all(|part| part != Component::ParentDir) => {
            Ok(base.join(rest).components().collect())
        }
        // Where that leads would change as the missing directory is made.
        _ => Err(Error::refused(
            format!("{} goes through a directory that does not exist", path.display()),
            "write the path without \"..\"",
        )),
    }
}

/// Resolves the place for a new data directory. Inside another, it would end up in that one's backups.
pub fn new_location(path: &Path) -> Result<PathBuf> {
    let resolved = resolve(path)?;
    match resolved.ancestors().skip(1).find(|ancestor| ancestor.join(paths::CONTROL_FILE).exists()) {
        Some(outer) => Err(Error::refused(
            format!("{} lies inside the data directory {}", path.display(), outer.display()),
            "choose a place outside it",
        )),
        None => Ok(resolved),
    }
}

/// What `postmaster.pid` says of the server that runs, or last ran, in a directory.
pub struct PidFile {
    pub pid: i32,
    pub port: Option<u16>,
    pub socket_directory: Option<PathBuf>,
}

impl PidFile {
    pub fn read(pgdata: &Path) -> Option<Self> {
        Self::parse(&std::fs::read(pgdata.join(paths::PID_FILE)).ok()?, pgdata)
    }

    pub(crate) fn parse(bytes: &[u8], pgdata: &Path) -> Option<Self> {
        let text = String::from_utf8_lossy(bytes);
        let line = |number: usize| text.lines().nth(number).filter(|line| !line.is_empty());
        Some(Self {
            pid: line(0)?.trim().parse().ok()?,
            port: line(3).and_then(|port| port.trim().parse().ok()),
            socket_directory: line(4).map(|directory| match directory.starts_with('@') {
                true => directory.into(),
                false => pgdata.join(directory),
            }),
        })
    }
}

#[test]
fn a_torn_pg_control_is_read_again() {
    let mut good = vec![0; 8192];
    for (at, value) in [(12, 202209061), (216, 8192), (224, 8192), (228, 1u32 << 24), (288, 0)] {
        good[at..at + 4].copy_from_slice(&value.to_le_bytes());
    }
    let torn = good.clone();
    let crc = crc32c::crc32c(&good[..288]);
    good[288..292].copy_from_slice(&crc.to_le_bytes());
    let mut readings = vec![good.clone(), torn.clone(), torn];
    assert_eq!(settled_control(Path::new("d"), || Ok(readings.pop())).unwrap().1, good);
}
