//! Keeping every tablespace and link inside the mount.
//!
//! The backup's tablespaces appear as directories in `pg_tblspc`, and there is no `tablespace_map` from
//! which the server could link them back to the source's.

use pgthaw_catalog::EntryKind;
use pgthaw_engine::recovery::Plan;
use pgthaw_fuse::{Filesystem, LinkRedirect};
use pgthaw_pgformat::{Major, paths};

use crate::Result;

/// The directory of the mount to which a link with this path is sent, if it is a tablespace's.
pub(crate) fn tablespace_location(link: &[u8]) -> Option<String> {
    let (directory, name) = paths::split(link);
    if directory != paths::TABLESPACES.as_bytes() {
        return None;
    }
    paths::parse_oid(name).map(location_of)
}

fn location_of(oid: u32) -> String {
    format!("pgthaw_tablespace_{oid}")
}

/// Sends the link of any tablespace that is created on the mount to a new directory in the mount.
pub(crate) fn redirect_tablespaces(major: Major) -> LinkRedirect {
    Box::new(move |fs, directory, name| {
        if fs.resolve(paths::TABLESPACES.as_bytes()).ok() != Some(directory) {
            return Ok(None);
        }
        let Some(oid) = paths::parse_oid(name) else { return Ok(None) };
        let location = location_of(oid);
        fs.make_directories(format!("{location}/{}", major.tablespace_directory()).as_bytes())?;
        tracing::warn!(
            "tablespace {oid} is kept inside the mount; at the location given for it, the server has left an empty directory"
        );
        Ok(Some(format!("../{location}").into_bytes()))
    })
}

/// Patches the `CREATE TABLESPACE` records in the WAL to be replayed, and leaves out links, which are only
/// stored when they lead nowhere: through one, the server could create a file outside the mount.
pub(crate) fn confine(fs: &Filesystem, plan: &Plan) -> Result<()> {
    let image = &plan.image;
    for edit in plan.tablespaces_created.iter().flat_map(|creation| plan.edits(creation)) {
        let segment = fs.resolve(format!("{}/{}", paths::WAL_DIRECTORY, edit.segment).as_bytes());
        // With a restore command of the user's, the segment is not ours to edit.
        if let Ok(segment) = segment {
            fs.write(segment, edit.offset, &[edit.byte])?;
        }
    }
    for link in image.entries().iter().filter(|entry| entry.kind == EntryKind::Link && !entry.is_external()) {
        tracing::debug!("leaving out the link {}", link.path.escape_ascii());
        fs.remove_file(&link.path)?;
    }
    Ok(())
}

/// Whether the server will find, or make, directories in `pg_tblspc`.
pub(crate) fn has_tablespaces(plan: &Plan) -> bool {
    let in_tablespaces = |path: &[u8]| paths::split(path).0 == paths::TABLESPACES.as_bytes();
    !plan.tablespaces_created.is_empty()
        || plan.image.entries().iter().any(|entry| in_tablespaces(&entry.path))
}
