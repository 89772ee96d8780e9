//! Reading the small files by which a local data directory describes itself.

use std::path::{Path, PathBuf};
use std::time::Duration;

use pgthaw_pgformat::ControlFile;
use pgthaw_pgformat::paths::{CONTROL_FILE, PID_FILE};

use crate::{Error, IoContext, Result};

/// `pg_control` and its bytes.
pub(crate) fn read_control(pgdata: &Path) -> Result<(ControlFile, Vec<u8>)> {
    let path = pgdata.join(CONTROL_FILE);
    settled_control(pgdata, || std::fs::read(&path).unless_gone("read", &path))
}

/// A read can overlap the server's write, so a wrong checksum is believed only if it lasts.
pub(crate) fn settled_control(
    pgdata: &Path,
    mut read: impl FnMut() -> Result<Option<Vec<u8>>>,
) -> Result<(ControlFile, Vec<u8>)> {
    let path = pgdata.join(CONTROL_FILE);
    let missing = || {
        Error::refused(
            format!("{} is not a PostgreSQL data directory: it has no {CONTROL_FILE}", pgdata.display()),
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

/// What `postmaster.pid` says of the server that runs, or last ran, in a directory.
pub struct PidFile {
    pub pid: i32,
    pub port: Option<u16>,
    pub socket_directory: Option<PathBuf>,
}

impl PidFile {
    pub fn read(pgdata: &Path) -> Option<Self> {
        Self::parse(&std::fs::read(pgdata.join(PID_FILE)).ok()?, pgdata)
    }

    pub(crate) fn parse(bytes: &[u8], pgdata: &Path) -> Option<Self> {
        let text = String::from_utf8_lossy(bytes);
        let line = |number: usize| text.lines().nth(number).filter(|line| !line.is_empty());
        // A name that begins with `@` is in the abstract namespace.
        let place = |name: &str| if name.starts_with('@') { name.into() } else { pgdata.join(name) };
        Some(Self {
            pid: line(0)?.trim().parse().ok()?,
            port: line(3).and_then(|port| port.trim().parse().ok()),
            socket_directory: line(4).map(place),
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
