//! Who owns what root restores. A server cannot start on root's files.

use std::fs;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;

use crate::{IoContext, Result};

#[derive(Clone, Copy)]
pub(super) struct Owner {
    uid: u32,
    gid: u32,
}

impl Owner {
    /// That of the destination, or else of the catalog, or else of the directory that the destination is made in.
    /// `None` for any user but root, who keeps the files.
    pub(super) fn choose(pgdata: &Path, origin: Option<&Path>) -> Option<Self> {
        if !nix::unistd::geteuid().is_root() {
            return None;
        }
        let places = [Some(pgdata), origin, pgdata.ancestors().find(|ancestor| ancestor.exists())];
        let found = places.into_iter().flatten().flat_map(Path::metadata).find(|place| place.uid() != 0);
        if found.is_none() {
            tracing::warn!(
                "the restored files will belong to root, as whom PostgreSQL does not run; give them to its user with chown -R"
            );
        }
        found.map(|place| Self { uid: place.uid(), gid: place.gid() })
    }

    pub(super) fn take(self, path: &Path) -> Result<()> {
        lchown(path, Some(self.uid), Some(self.gid)).doing("set the owner of", path)
    }

    /// Gives it a directory with all in it. Links are not followed.
    pub(super) fn take_tree(self, root: &Path) -> Result<()> {
        let mut pending = vec![root.to_owned()];
        while let Some(path) = pending.pop() {
            if fs::symlink_metadata(&path).doing("read", &path)?.is_dir() {
                pending.extend(super::existing::contents(&path)?);
            }
            self.take(&path)?;
        }
        Ok(())
    }
}
