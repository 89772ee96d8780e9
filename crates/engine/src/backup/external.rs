//! The directories to back up beside the data directory, as people name them.

use std::path::{Path, PathBuf};
use std::str::FromStr;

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
