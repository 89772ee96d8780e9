//! What is at a destination already: whose it is, and whether it may be changed.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use nix::unistd::Pid;
use pgthaw_catalog::{EXTERNAL_ROOT, ImageInfo, LiveWal, procfs};
use pgthaw_pgformat::{ControlFile, TimelineHistory, paths};

use super::layout::{Incremental, Layout};
use crate::datadir::{PidFile, read_control};
use crate::{Error, IoContext, Result};

/// `pg_control` has this name until everything else is durable.
pub(crate) const UNFINISHED_CONTROL: &str = "global/pg_control.restoring";

pub(crate) enum Existing {
    Cluster(Box<ControlFile>),
    /// A data directory whose `pg_control` is lost.
    DamagedCluster,
    InterruptedRestore,
}

impl Existing {
    pub(super) fn is_cluster(&self) -> bool {
        !matches!(self, Existing::InterruptedRestore)
    }
}

/// What a directory holds, a fresh filesystem's `lost+found` aside.
pub(crate) fn contents(directory: &Path) -> Result<Vec<PathBuf>> {
    let listed = fs::read_dir(directory).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = listed.unless_gone("list", directory)?.unwrap_or_default();
    paths.retain(|path| !path.ends_with("lost+found"));
    Ok(paths)
}

/// What a data directory holds, an empty `pg_wal` aside: that may be a volume of its own, which cannot be removed.
pub(crate) fn occupants(pgdata: &Path) -> Result<Vec<PathBuf>> {
    let mut held = contents(pgdata)?;
    let wal = pgdata.join(paths::WAL_DIRECTORY);
    if wal.is_dir() && contents(&wal)?.is_empty() {
        held.retain(|path| *path != wal);
    }
    Ok(held)
}

/// The data directories of the servers that run on this machine, as far as this user can see.
fn running_servers() -> impl Iterator<Item = PathBuf> {
    let servers = procfs::processes().filter(|pid| procfs::is_postgres(*pid));
    let directories = servers.filter_map(|pid| procfs::working_directory(pid).ok());
    // A server that has only just been started still works wherever it was started from, which may be the root.
    directories.filter(|directory| !matches!(directory.join("PG_VERSION").try_exists(), Ok(false)))
}

fn has_server(pgdata: &Path) -> bool {
    // Another user's process does not show where it works, only that it lives.
    let lives_unseen = |file: PidFile| {
        procfs::working_directory(Pid::from_raw(file.pid.abs()))
            .is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied)
    };
    running_servers().any(|directory| directory == pgdata) || PidFile::read(pgdata).is_some_and(lives_unseen)
}

/// The directories to which a data directory has links.
pub(super) fn linked_from(pgdata: &Path) -> Vec<PathBuf> {
    let inside = |directory| contents(&pgdata.join(directory)).unwrap_or_default();
    let names =
        [inside(paths::TABLESPACES), inside(EXTERNAL_ROOT), vec![pgdata.join(paths::WAL_DIRECTORY)]].concat();
    names.iter().filter(|name| name.is_symlink()).flat_map(|link| link.canonicalize()).collect()
}

/// The directories of the source, and of every running server, other than the one in `pgdata`.
pub(super) fn used_by_others(pgdata: &Path, info: &ImageInfo) -> Vec<PathBuf> {
    let source = info.pgdata.as_path().canonicalize().ok();
    let clusters: BTreeSet<PathBuf> = running_servers().chain(source.clone()).collect();
    let mut used = Vec::new();
    for cluster in clusters.into_iter().filter(|cluster| cluster != pgdata) {
        used.extend(linked_from(&cluster));
        used.push(cluster);
    }
    if source.is_some_and(|source| source != pgdata) {
        let externals = info.external_directories.iter();
        used.extend(externals.flat_map(|directory| directory.location.as_path().canonicalize()));
    }
    used
}

/// Whether a directory has what a data directory of the backup's version has, `pg_control` aside.
fn looks_like_cluster(pgdata: &Path, info: &ImageInfo) -> bool {
    let version = fs::read_to_string(pgdata.join("PG_VERSION")).unwrap_or_default();
    version.trim() == info.cluster.major.to_string() && pgdata.join("base").is_dir()
}

/// Refuses a data directory that may not be restored into; `None` if it is empty.
pub(super) fn examine(pgdata: &Path, info: &ImageInfo, layout: &Layout) -> Result<Option<Existing>> {
    let held = occupants(pgdata)?;
    let shown = pgdata.display();
    if held.is_empty() {
        return Ok(None);
    }
    if has_server(pgdata) {
        return Err(Error::refused(
            format!("a server is running in {shown}"),
            "stop it, or name another directory with -D",
        ));
    }
    let own_id = info.cluster.system_id;
    let check_same_cluster = |system_id: u64| {
        if system_id == own_id {
            return Ok(());
        }
        let message = format!("{shown} holds the cluster {system_id}, but backup {} is of {own_id}", info.id);
        Err(Error::refused(message, "a restore overwrites only a copy of the same cluster"))
    };
    let unfinished = pgdata.join(UNFINISHED_CONTROL);
    let has_only_begun = held == [pgdata.join("global")]
        && contents(&held[0])?.iter().all(|path| path.to_string_lossy().contains(UNFINISHED_CONTROL));
    if !pgdata.join(paths::CONTROL_FILE).exists() && (has_only_begun || unfinished.exists()) {
        if let Ok(control) = ControlFile::parse(&fs::read(&unfinished).unwrap_or_default()) {
            check_same_cluster(control.system_id)?;
        }
        tracing::info!("Taking up the interrupted restore in {shown}");
        return Ok(Some(Existing::InterruptedRestore));
    }
    if layout.incremental.is_none() {
        return Err(Error::refused(
            format!("{shown} is not empty"),
            "name an empty or new directory with -D, or overwrite a copy of this cluster with -I CHECKSUM",
        ));
    }
    let control = match read_control(pgdata) {
        Ok((control, _)) => control,
        Err(error) if !looks_like_cluster(pgdata, info) => return Err(error),
        Err(_) if !layout.force || layout.incremental == Some(Incremental::Lsn) => {
            return Err(Error::refused(
                format!(
                    "the pg_control in {shown} is lost or damaged, so it is not known which cluster that is"
                ),
                "if it is a copy of this one, -I CHECKSUM --force overwrites it",
            ));
        }
        Err(_) => {
            // Its WAL may still say whose it is.
            let segments = contents(&pgdata.join(paths::WAL_DIRECTORY)).unwrap_or_default();
            if let Some((identity, _)) = segments.iter().find_map(|path| LiveWal::header(path)) {
                check_same_cluster(identity.system_id)?;
            }
            return Ok(Some(Existing::DamagedCluster));
        }
    };
    check_same_cluster(control.system_id)?;
    if pgdata.join(paths::PID_FILE).exists() && !layout.force {
        return Err(Error::refused(
            format!(
                "{shown} has a postmaster.pid, so a server may be running in it, in another container or on another host"
            ),
            "if none is, remove that file or give --force",
        ));
    }
    Ok(Some(Existing::Cluster(Box::new(control))))
}

/// The conditions of the LSN mode: the directory has checksums, and was in use after the chain's FULL backup.
pub(super) fn check_lsn_mode(pgdata: &Path, control: &ControlFile, full: &ImageInfo) -> Result<()> {
    let timeline = control.checkpoint.timeline;
    let history = match fs::read(pgdata.join(paths::WAL_DIRECTORY).join(timeline.history_file_name())) {
        Ok(file) => TimelineHistory::parse(timeline, &file)?,
        Err(_) => TimelineHistory::root(timeline),
    };
    let why = if control.checksum_version == 0 {
        "it has no data checksums".into()
    } else if pgdata.join(paths::BACKUP_LABEL).exists() {
        "it has a backup_label, so its pg_control cannot be trusted".into()
    } else if control.checkpoint.redo < full.start_lsn || !history.contains(full.timeline, full.stop_lsn) {
        format!("it parted from the backups' history before backup {}", full.id)
    } else {
        return Ok(());
    };
    let message = format!("{} cannot be restored with -I LSN: {why}", pgdata.display());
    Err(Error::refused(message, "use -I CHECKSUM"))
}
