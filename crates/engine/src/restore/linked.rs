//! The parts of an image that go outside the data directory, and are written through a link in it.
//!
//! Until the restore is complete, each such directory has a file that points back. An interrupted restore goes on only
//! in those that still do.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pgthaw_catalog::{EXTERNAL_ROOT, ImageInfo, Tablespace, TablespaceCreation};
use pgthaw_pgformat::paths;
use pgthaw_storage::{Durability, durable};

use super::existing::contents;
use super::layout::{Layout, Mapping};
use crate::location::resolve;
use crate::{Error, IoContext, Result};

/// Holds the path of the data directory whose restore is filling the directory that it lies in.
const CLAIM_FILE: &str = "pgthaw_restoring";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holds {
    Tablespace(u32),
    ExternalDirectory,
    Wal,
}

#[derive(Clone)]
pub(crate) struct LinkedDirectory {
    pub(super) holds: Holds,
    /// Its path in the image, where the link is.
    pub(super) link: PathBuf,
    /// Where the link leads, and where it led at the source.
    pub(super) location: PathBuf,
    pub(super) original: PathBuf,
    /// The directory that is filled. In a tablespace's location, that is this version's own.
    pub(super) root: PathBuf,
    /// The root's name in the location; empty if it is the location.
    pub(super) inner: String,
}

fn mapped(mappings: &[Mapping], original: &Path) -> Option<PathBuf> {
    mappings.iter().rfind(|mapping| mapping.from == original).map(|mapping| mapping.to.clone())
}

fn check_mappings(info: &ImageInfo, what: &str, mappings: &[Mapping], known: Vec<&Path>) -> Result<()> {
    let Some(stray) = mappings.iter().find(|mapping| !known.contains(&&*mapping.from)) else { return Ok(()) };
    let known: Vec<String> = known.iter().map(|path| path.display().to_string()).collect();
    Err(Error::refused(
        format!("backup {} has no {what} at {}", info.id, stray.from.display()),
        if known.is_empty() { "it has none at all".into() } else { format!("it has {}", known.join(", ")) },
    ))
}

impl LinkedDirectory {
    fn new(holds: Holds, link: PathBuf, original: &Path, location: PathBuf, inner: String) -> Result<Self> {
        Ok(Self {
            holds,
            link,
            root: resolve(&location.join(&inner))?,
            location,
            original: original.into(),
            inner,
        })
    }

    pub(super) fn for_wal(directory: &Path) -> Result<Self> {
        Self::new(Holds::Wal, paths::WAL_DIRECTORY.into(), Path::new(""), resolve(directory)?, String::new())
    }

    /// The image's tablespaces, those that its recovery will create, and its external directories.
    pub(super) fn of_image(
        info: &ImageInfo,
        created: &[TablespaceCreation],
        layout: &Layout,
        pgdata: &Path,
    ) -> Result<Vec<Self>> {
        let mut spaces: Vec<&Tablespace> =
            info.tablespaces.iter().chain(created.iter().map(|created| &created.tablespace)).collect();
        spaces.sort_by_key(|tablespace| tablespace.oid);
        spaces.dedup_by_key(|tablespace| tablespace.oid);
        // A command that works with a server's backup must work with what was rolled from it.
        let known = spaces.iter().copied().chain(&info.tablespaces_dropped);
        let known = known.map(|space| space.location.as_path()).collect();
        check_mappings(info, "tablespace", &layout.tablespaces, known)?;
        let known = info.external_directories.iter().map(|directory| directory.location.as_path()).collect();
        check_mappings(info, "external directory", &layout.external, known)?;

        let mut linked = Vec::new();
        for space in spaces {
            let original = space.location.as_path();
            // One that lay inside the data directory moves with it.
            let inside = original.strip_prefix(info.pgdata.as_path()).ok().map(|rest| pgdata.join(rest));
            let location = mapped(&layout.tablespaces, original).or(inside).unwrap_or(original.into());
            let link = Path::new(paths::TABLESPACES).join(space.oid.to_string());
            let inner = info.cluster.major.tablespace_directory();
            linked.push(Self::new(Holds::Tablespace(space.oid), link, original, location, inner)?);
        }
        if layout.skip_external {
            return Ok(linked);
        }
        for directory in &info.external_directories {
            let link = PathBuf::from(&directory.stored_as);
            if link.parent() != Some(Path::new(EXTERNAL_ROOT))
                || !paths::is_confined(directory.stored_as.as_bytes())
            {
                let message = format!("backup {} keeps an external directory in a forbidden place", info.id);
                return Err(Error::Failed(message));
            }
            let original = directory.location.as_path();
            let location = mapped(&layout.external, original).unwrap_or(original.into());
            linked.push(Self::new(Holds::ExternalDirectory, link, original, location, String::new())?);
        }
        Ok(linked)
    }

    /// Refuses its place, and says how to give it another.
    pub(super) fn refusal(&self, why: &str, may_be_cleared: bool) -> Error {
        let mapping = format!("{}=NEW_DIRECTORY", self.original.display());
        let (what, option) = match self.holds {
            Holds::Tablespace(oid) => (format!("tablespace {oid}"), format!("-T {mapping}")),
            Holds::ExternalDirectory => {
                ("an external directory".into(), format!("--external-mapping {mapping}"))
            }
            Holds::Wal => ("the WAL".into(), "--waldir DIRECTORY".into()),
        };
        let force = if may_be_cleared { ", or clear it with --force" } else { "" };
        Error::refused(
            format!("{what} cannot go to {}, which {why}", self.location.display()),
            format!("give it another place with {option}{force}"),
        )
    }

    /// Whether this path in the image leads into the location, but not into the root, which alone is ours.
    pub(super) fn is_beside_root(&self, path: &Path) -> bool {
        path.strip_prefix(&self.link)
            .is_ok_and(|rest| !rest.as_os_str().is_empty() && !rest.starts_with(&self.inner))
    }

    /// Whether this path in the image leads to its claim.
    pub(super) fn has_claim_at(&self, path: &Path) -> bool {
        path.ends_with(CLAIM_FILE) && path == self.link.join(&self.inner).join(CLAIM_FILE)
    }

    pub(super) fn claim_file(&self) -> PathBuf {
        self.root.join(CLAIM_FILE)
    }

    pub(super) fn mark_for(&self, pgdata: &Path, durability: Durability) -> Result<()> {
        let path = self.claim_file();
        durable::write_file(&path, pgdata.as_os_str().as_bytes(), 0o600, durability).doing("write", &path)
    }

    /// Whether it is as an interrupted restore into `pgdata` has left it. That may have been killed before it wrote
    /// the claim.
    pub(super) fn is_marked_for(&self, pgdata: &Path) -> Result<bool> {
        let path = self.claim_file();
        Ok(match fs::read(&path).unless_gone("read", &path)? {
            Some(claimant) => claimant == pgdata.as_os_str().as_bytes(),
            None => contents(&self.root)?.iter().all(|path| path.to_string_lossy().contains(CLAIM_FILE)),
        })
    }
}
