//! The directories to back up beside the data directory, as people name them.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use pgthaw_catalog::ExternalDirectory;

use crate::Error;

/// Absolute paths joined by `:`, or `none`.
#[derive(Clone, Debug, Default)]
pub struct ExternalDirectories(pub Vec<PathBuf>);

impl FromStr for ExternalDirectories {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.eq_ignore_ascii_case("none") {
            return Ok(Self::default());
        }
        let parts = text.split(':').filter(|part| !part.is_empty());
        let mut paths: Vec<PathBuf> = parts.map(|part| Path::new(part).components().collect()).collect();
        paths.sort();
        paths.dedup();
        if !paths.iter().all(|path| path.is_absolute()) {
            return Err("expected absolute paths joined by \":\"");
        }
        if paths.windows(2).any(|pair| pair[1].starts_with(&pair[0])) {
            return Err("one directory lies inside another");
        }
        Ok(Self(paths))
    }
}

/// Leaves out the external directories that lie inside the cluster, and so are in the backup already. Refuses one that
/// holds a part of the cluster, since a restore could not give both their place. `parts` are the data directory and
/// each tablespace's own directory.
pub(super) fn apart_from_cluster(
    directories: Vec<ExternalDirectory>,
    parts: &[PathBuf],
) -> crate::Result<Vec<ExternalDirectory>> {
    let mut apart = Vec::new();
    for directory in directories {
        let location = directory.location.as_path();
        let shown = location.display();
        if let Some(part) = parts.iter().find(|part| location.starts_with(part)) {
            tracing::warn!(
                "the external directory {shown} lies inside {}, and is backed up as a part of that",
                part.display()
            );
        } else if let Some(part) = parts.iter().find(|part| part.starts_with(location)) {
            return Err(Error::refused(
                format!("the external directory {shown} holds a part of the cluster, {}", part.display()),
                "name the other directories in it with -E; the cluster is backed up in any case",
            ));
        } else {
            apart.push(directory);
        }
    }
    Ok(apart)
}
