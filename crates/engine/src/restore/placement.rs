//! Where a restore's files go, and whether they may: every destination is checked before any is touched.

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use pgthaw_catalog::{BackupInfo, Tablespace};
use pgthaw_pgformat::paths;
use pgthaw_storage::durable;

use crate::datadir::{new_location, resolve};
use crate::recovery::Plan;
use crate::{Error, IoContext, Result};

/// Making this directory claims a data directory.
const FIRST_DIRECTORY: &str = "global";

/// Moves what was in `from` to `to`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub from: PathBuf,
    pub to: PathBuf,
}

pub(super) struct Placed {
    pub(super) oid: u32,
    pub(super) location: PathBuf,
    pub(super) moved: bool,
}

pub(super) struct Placement {
    pub(super) pgdata: PathBuf,
    pub(super) tablespaces: Vec<Placed>,
    /// The directories that the restore fills: the data directory, and its version's in each tablespace.
    roots: Vec<PathBuf>,
    /// The directories above those that did not exist before, outermost first.
    created: Vec<PathBuf>,
    /// The roots that this restore has made its own, and may therefore empty again.
    claimed: usize,
}

/// What a directory holds, a fresh filesystem's `lost+found` aside.
fn contents(directory: &Path) -> Result<Vec<PathBuf>> {
    let listed = fs::read_dir(directory).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = listed.unless_gone("list", directory)?.unwrap_or_default();
    paths.retain(|path| !path.ends_with("lost+found"));
    Ok(paths)
}

impl Placement {
    pub(super) fn plan(plan: &Plan, pgdata: &Path, mappings: &[Mapping]) -> Result<Self> {
        let info = plan.chain.info();
        let pgdata = new_location(pgdata)?;
        let mut all: Vec<&Tablespace> = info
            .tablespaces
            .iter()
            .chain(plan.tablespaces_created.iter().map(|created| &created.tablespace))
            .collect();
        all.sort_by_key(|tablespace| tablespace.oid);
        all.dedup_by_key(|tablespace| tablespace.oid);
        if let Some(stray) =
            mappings.iter().find(|mapping| all.iter().all(|known| known.location.as_path() != mapping.from))
        {
            let known: Vec<String> = all.iter().map(|tablespace| tablespace.location.to_string()).collect();
            return Err(Error::refused(
                format!("backup {} has no tablespace at {}", info.id, stray.from.display()),
                if known.is_empty() {
                    "it has none at all".into()
                } else {
                    format!("it has {}", known.join(", "))
                },
            ));
        }
        let place = |tablespace: &&Tablespace| {
            let original = tablespace.location.as_path();
            let mapped =
                mappings.iter().rfind(|mapping| mapping.from == original).map(|mapping| mapping.to.clone());
            // One that lay inside the data directory moves with it.
            let inside = || Some(pgdata.join(original.strip_prefix(info.pgdata.as_path()).ok()?));
            let location = mapped.or_else(inside).unwrap_or_else(|| original.to_owned());
            Placed { oid: tablespace.oid, moved: location != original, location }
        };
        let tablespaces: Vec<Placed> = all.iter().map(place).collect();
        let version = info.cluster.major.tablespace_directory();
        let inner = tablespaces.iter().map(|placed| placed.location.join(&version));
        let roots = [Ok(pgdata.clone())]
            .into_iter()
            .chain(inner.map(|root| resolve(&root)))
            .collect::<Result<_>>()?;
        let placement = Self { pgdata, tablespaces, roots, created: Vec::new(), claimed: 0 };
        placement.check(info).map(|()| placement)
    }

    fn check(&self, info: &BackupInfo) -> Result<()> {
        if !contents(&self.pgdata)?.is_empty() {
            let running = self.pgdata.join(paths::PID_FILE).exists();
            return Err(Error::refused(
                format!(
                    "{} is not empty{}",
                    self.pgdata.display(),
                    if running { ", and a server may be running in it" } else { "" }
                ),
                "name an empty or new directory with -D",
            ));
        }
        for (index, (placed, root)) in self.tablespaces.iter().zip(&self.roots[1..]).enumerate() {
            // Even an empty version directory marks a location as some cluster's own.
            let taken = root.symlink_metadata().unless_gone("read", root)?.is_some()
                || self.roots[..=index].contains(root)
                || self.roots[0].starts_with(root);
            if taken {
                let original = info.tablespaces.iter().find(|tablespace| tablespace.oid == placed.oid);
                let original =
                    original.map_or(placed.location.as_path(), |tablespace| tablespace.location.as_path());
                return Err(Error::refused(
                    format!(
                        "tablespace {} cannot go to {}, which is in use",
                        placed.oid,
                        placed.location.display()
                    ),
                    format!("give it another place with -T {}=NEW_DIRECTORY", original.display()),
                ));
            }
        }
        Ok(())
    }

    /// Makes the data directory and the tablespaces' directories. Of two restores that have both found a
    /// place free, only one gets past this.
    pub(super) fn create(&mut self, mode: u32) -> Result<()> {
        for (index, root) in self.roots.clone().iter().enumerate() {
            let (outer, first) = match index {
                0 => (root.as_path(), root.join(FIRST_DIRECTORY)),
                _ => (durable::parent(root), root.clone()),
            };
            let missing: Vec<&Path> = outer.ancestors().take_while(|ancestor| !ancestor.exists()).collect();
            for ancestor in missing.into_iter().rev() {
                DirBuilder::new().mode(mode).create(ancestor).doing("create", ancestor)?;
                self.created.push(ancestor.to_owned());
            }
            // A location that holds other things keeps its mode.
            let is_ours = contents(outer)?.is_empty();
            DirBuilder::new().mode(mode).create(&first).doing("create", &first)?;
            self.claimed += 1;
            for directory in [first.as_path()].into_iter().chain(is_ours.then_some(outer)) {
                fs::set_permissions(directory, Permissions::from_mode(mode))
                    .doing("set the mode of", directory)?;
            }
        }
        Ok(())
    }

    /// The directories outside the image in which names were made.
    pub(super) fn outer_directories(&self) -> impl Iterator<Item = &Path> {
        let locations = self.tablespaces.iter().map(|placed| placed.location.as_path());
        self.created
            .iter()
            .filter_map(|directory| directory.parent())
            .chain(locations)
            .chain([self.pgdata.as_path()])
    }

    /// Removes all that a failed restore has written.
    pub(super) fn undo(&self) {
        let written = contents(&self.pgdata).ok().filter(|_| self.claimed > 0).unwrap_or_default();
        for path in written.iter().chain(self.roots[..self.claimed].iter().skip(1)) {
            let removed = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
            if let Err(error) = removed.unless_gone("remove", path) {
                tracing::warn!("{error}");
            }
        }
        // One that will not go holds something that is not ours.
        self.created.iter().rev().for_each(|directory| drop(fs::remove_dir(directory)));
    }
}
