//! Finding an installation of one major version of PostgreSQL on this machine.

use std::path::{Path, PathBuf};
use std::process::Command;

use pgthaw_pgformat::Major;

pub(crate) struct Installation {
    bin: PathBuf,
}

fn output(program: &Path, argument: &str) -> Option<String> {
    let output =
        Command::new(program).arg(argument).output().ok().filter(|output| output.status.success())?;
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

    /// The directory that `$libdir` stands for. `pg_config` is often not installed, so it is asked last.
    pub(crate) fn library_directory(&self) -> Option<PathBuf> {
        let usual = ["../lib", "../lib/postgresql", "../lib64/pgsql"].map(|relative| self.bin.join(relative));
        let found = usual.into_iter().find(|directory| directory.join("plpgsql.so").exists());
        found.or_else(|| output(&self.bin.join("pg_config"), "--pkglibdir").map(PathBuf::from))
    }
}
