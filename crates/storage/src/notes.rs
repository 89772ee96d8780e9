//! What one process has learnt about a store, kept for this user's next ones. A server starts a new `archive-push` for
//! each segment, and each would otherwise learn it again.
//!
//! A note is a small file that is named after its fact, and is as old as its last change. Notes only save time and
//! traffic, so one that cannot be written or read is no error.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(Clone, Default)]
pub struct Notes {
    /// Notes are written to the first of these that can take them.
    pub directories: Vec<PathBuf>,
}

/// One of the directories may lie among everybody's temporary files.
fn is_private(directory: &Path) -> bool {
    let user = nix::unistd::geteuid().as_raw();
    directory
        .symlink_metadata()
        .is_ok_and(|found| found.is_dir() && found.uid() == user && found.mode() & 0o022 == 0)
}

fn file_name(fact: &str) -> String {
    format!("{}.note", &blake3::hash(fact.as_bytes()).to_hex()[..32])
}

fn write_in(directory: &Path, fact: &str) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    if !is_private(directory) {
        return Err(io::Error::other("it is not this user's alone"));
    }
    fs::write(directory.join(file_name(fact)), format!("{fact}\n"))
}

impl Notes {
    fn paths(&self, fact: &str) -> impl Iterator<Item = PathBuf> {
        let private = self.directories.iter().filter(|directory| is_private(directory));
        private.map(move |directory| directory.join(file_name(fact)))
    }

    pub(crate) fn write(&self, fact: &str) {
        for directory in &self.directories {
            match write_in(directory, fact) {
                Ok(()) => return,
                Err(error) => tracing::debug!("cannot note in {} that {fact}: {error}", directory.display()),
            }
        }
    }

    /// How long ago the fact was last noted.
    pub(crate) fn age(&self, fact: &str) -> Option<Duration> {
        self.paths(fact).filter_map(|path| path.metadata().ok()?.modified().ok()?.elapsed().ok()).min()
    }

    pub(crate) fn remove(&self, fact: &str) {
        for path in self.paths(fact) {
            // It is usually not there.
            let _ = fs::remove_file(path);
        }
    }
}
