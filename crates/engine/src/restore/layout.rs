//! What the user has said about where a restore goes.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub pgdata: PathBuf,
    pub tablespaces: Vec<Mapping>,
    pub external: Vec<Mapping>,
    pub skip_external: bool,
    pub wal_directory: Option<PathBuf>,
    pub incremental: Option<Incremental>,
    /// With `incremental`, also clear tablespaces and external directories that hold something else.
    pub force: bool,
    /// The catalog or file that is restored from, if it is on this machine.
    pub origin: Option<PathBuf>,
}

/// Both compare every page with its hash, since LSNs prove nothing about a directory that has diverged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Incremental {
    Checksum,
    /// Also insists on what a comparison of LSNs would have needed.
    Lsn,
}

/// Moves what was in `from` to `to`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub from: PathBuf,
    pub to: PathBuf,
}

impl Mapping {
    /// `OLD=NEW`, or several such pairs joined by `:`. A backslash makes the `=` or `:` after it part of a path.
    pub fn parse_list(text: &OsStr) -> Result<Vec<Mapping>, String> {
        let mut paths = vec![Vec::new()];
        let mut rest = text.as_bytes();
        while let Some(byte) = rest.split_off_first() {
            // A colon parts two pairs only where the first is complete and another follows.
            let ends_pair = *byte == b':' && paths.len() % 2 == 0 && rest.starts_with(b"/");
            let literal = match byte {
                b'\\' if matches!(rest, [b'=' | b':', ..]) => rest.split_off_first(),
                b'=' if paths.len() % 2 == 0 => {
                    return Err(format!("{text:?} has a stray \"=\"; write one in a path as \\="));
                }
                b'=' => None,
                _ if ends_pair => None,
                _ => Some(byte),
            };
            match (literal, paths.last_mut()) {
                (Some(byte), Some(path)) => path.push(*byte),
                _ => paths.push(Vec::new()),
            }
        }
        let paths: Vec<PathBuf> = paths.into_iter().map(|path| OsString::from_vec(path).into()).collect();
        if paths.len() % 2 == 1 || !paths.iter().all(|path| path.is_absolute()) {
            return Err(format!("{text:?} is not OLD_DIRECTORY=NEW_DIRECTORY with two absolute paths"));
        }
        Ok(paths.chunks(2).map(|pair| Mapping { from: pair[0].clone(), to: pair[1].clone() }).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mappings_come_singly_or_joined_and_may_escape_their_separators() {
        let pair = |from: &str, to: &str| Mapping { from: from.into(), to: to.into() };
        assert_eq!(
            Mapping::parse_list(r"/a\=b=/c:d:/e=/f".as_ref()),
            Ok(vec![pair("/a=b", "/c:d"), pair("/e", "/f")])
        );
        for bad in ["/a", "a=/b", "/a=", "/a=/b=/c", "/a=/b:/c"] {
            assert!(Mapping::parse_list(bad.as_ref()).is_err(), "{bad}");
        }
    }
}
