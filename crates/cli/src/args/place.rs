//! A first look at where the catalog is, for the defaults of other options.

use std::path::{Path, PathBuf};

use clap::ArgMatches;
use pgthaw_catalog::MARKER;

use crate::logging::LogDirectory;

/// The scheme in lower case, and the rest.
pub(super) fn as_url(path: &Path) -> Option<(String, &str)> {
    let (scheme, rest) = path.to_str()?.split_once("://")?;
    scheme.chars().all(|c| c.is_ascii_alphanumeric()).then(|| (scheme.to_ascii_lowercase(), rest))
}

pub(super) fn is_local_catalog(path: &Path) -> bool {
    path.join(MARKER).try_exists().is_ok_and(|exists| exists)
}

pub(super) fn is_on_s3(matches: &ArgMatches) -> bool {
    let path = matches.try_get_one::<PathBuf>("backup_path").ok().flatten();
    matches.try_contains_id("s3").is_ok_and(|is_given| is_given)
        || path.and_then(|path| as_url(path)).is_some_and(|url| url.0 == "s3")
}

pub(super) fn catalog_here() -> Option<PathBuf> {
    Some(PathBuf::from(".")).filter(|here| is_local_catalog(here))
}

/// Where log files go unless a directory is named: into a local catalog, or else the user's own directory.
pub fn default_log_directory(matches: &ArgMatches) -> Option<LogDirectory> {
    let innermost = std::iter::successors(Some(matches), |matches| Some(matches.subcommand()?.1)).last()?;
    let path = &innermost.try_get_one::<PathBuf>("backup_path").ok()?.cloned().or_else(catalog_here)?;
    let has_host = innermost.try_contains_id("remote_host").is_ok_and(|is_given| is_given);
    let is_remote = as_url(path).is_some() || is_on_s3(innermost) || has_host && !is_local_catalog(path);
    if is_remote {
        Some(LogDirectory::of_user())
    } else {
        Some(LogDirectory::in_catalog(&std::path::absolute(path).ok()?))
    }
}
