//! Where a path leads, whether or not it exists yet.

use std::path::{Component, Path, PathBuf};

use pgthaw_pgformat::paths;

use crate::{Error, IoContext, Result};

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
