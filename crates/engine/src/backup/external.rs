//! The directories to back up beside the data directory, as people name them.

use std::path::PathBuf;
use std::str::FromStr;

use pgthaw_catalog::ExternalDirectory;

use crate::Error;

/// Absolute paths joined by `:`, or `none`.
#[derive(Clone, Debug, Default)]
pub struct ExternalDirectories(pub Vec<PathBuf>);

impl FromStr for ExternalDirectories {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.split(':').filter(|part| !part.is_empty() && !text.eq_ignore_ascii_case("none"));
        let mut paths: Vec<PathBuf> =
            parts.map(|part| std::path::Path::new(part).components().collect()).collect();
        paths.sort();
        paths.dedup();
        match paths.iter().all(|path| path.is_absolute()) {
            false => Err("expected absolute paths joined by \":\""),
            true if paths.windows(2).any(|pair| pair[1].starts_with(&pair[0])) => {
                Err("one directory lies inside another")
            }
            true => Ok(Self(paths)),
        }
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
        if let Some(part) = parts.iter().find(|part| location.starts_with(part)) {
            tracing::warn!(
                "the external directory {} lies inside {}, and is backed up as a part of that",
                location.display(),
                part.display()
            );
        } else if let Some(part) = parts.iter().find(|part| part.starts_with(location)) {
            return Err(Error::refused(
                format!(
                    "the external directory {} holds a part of the cluster, {}",
                    location.display(),
                    part.display()
                ),
                "name the other directories in it with -E; the cluster is backed up in any case",
            ));
        } else {
            apart.push(directory);
        }
    }
    Ok(apart)
}
