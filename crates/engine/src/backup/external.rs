//! The directories to back up beside the data directory, as people name them.

use std::path::PathBuf;
use std::str::FromStr;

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
