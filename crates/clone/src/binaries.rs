//! Finding an installation of one major version of PostgreSQL on this machine.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use pgthaw_pgformat::Major;

use crate::{Result, refused};

#[derive(Clone)]
pub struct Installation {
    bin: PathBuf,
}

fn output(program: &Path, argument: &str) -> Option<String> {
    let output = Command::new(program).arg(argument).output().ok().filter(|ran| ran.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// The major version in `postgres (PostgreSQL) 15.4 (Debian ...)`.
fn major_of(bin: &Path) -> Option<u32> {
    let version = output(&bin.join("postgres"), "--version")?;
    version.split(' ').nth(2)?.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

impl Installation {
    /// Looks on `PATH`, then where Debian and Red Hat install.
    pub(crate) fn find(major: Major) -> Option<Self> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let packaged = [format!("/usr/lib/postgresql/{major}/bin"), format!("/usr/pgsql-{major}/bin")];
        let mut candidates = std::env::split_paths(&path).chain(packaged.map(PathBuf::from));
        let bin =
            candidates.find(|bin| bin.join("postgres").is_file() && major_of(bin) == Some(major.into()))?;
        Some(Self { bin: bin.join("postgres").canonicalize().ok()?.parent()?.to_owned() })
    }

    /// The one in `named`, or else any of this version.
    pub(crate) fn require(major: Major, named: Option<&Path>) -> Result<Self> {
        let Some(bin) = named else {
            let message = format!("the backup needs PostgreSQL {major}, which was not found");
            let hint = format!("install postgresql-{major}, or name its bin directory with --pg-bin");
            return Self::find(major).ok_or_else(|| refused(message, hint));
        };
        let has = match major_of(bin).zip(bin.canonicalize().ok()) {
            Some((found, bin)) if found == u32::from(major) => return Ok(Self { bin }),
            Some((found, _)) => format!("PostgreSQL {found}"),
            None => "no postgres that runs".into(),
        };
        let message = format!("the backup needs PostgreSQL {major}, but {} has {has}", bin.display());
        Err(refused(message, "correct --pg-bin, or leave it out"))
    }

    pub(crate) fn program(&self, name: &str) -> PathBuf {
        self.bin.join(name)
    }

    /// `PATH`, with these programs in front unless its `psql` is theirs already.
    pub(crate) fn search_path(&self) -> OsString {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let mut directories: Vec<PathBuf> = std::env::split_paths(&path).collect();
        if directories.iter().find(|directory| directory.join("psql").exists()) != Some(&self.bin) {
            directories.insert(0, self.bin.clone());
        }
        std::env::join_paths(directories).unwrap_or(path)
    }

    /// Where it keeps time zones of its own, unless it uses the system's.
    pub(crate) fn zone_directory(&self) -> Option<PathBuf> {
        let usual =
            ["../share/timezone", "../share/postgresql/timezone"].map(|relative| self.bin.join(relative));
        usual.into_iter().find(|directory| directory.is_dir())
    }

    /// Whether its server would take a value for a setting. No cluster is involved in the question.
    pub(crate) fn accepts(&self, name: &str, value: &str) -> bool {
        let mut command = Command::new(self.program("postgres"));
        command.args(["-C", name, "-D", "/", "--config_file=/dev/null", &format!("--{name}={value}")]);
        command.current_dir("/").output().is_ok_and(|output| output.status.success())
    }

    /// The directory that `$libdir` stands for. `pg_config` is often not installed, so it is asked last.
    pub(crate) fn library_directory(&self) -> Option<PathBuf> {
        let usual = ["../lib", "../lib/postgresql", "../lib64/pgsql"].map(|relative| self.bin.join(relative));
        let found = usual.into_iter().find(|directory| directory.join("plpgsql.so").exists());
        found.or_else(|| output(&self.bin.join("pg_config"), "--pkglibdir").map(PathBuf::from))
    }
}
