//! Snapshots: a copy that was changed and stopped cleanly, kept as a backup that starts with no replay.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use pgthaw_catalog::{
    BackupFile, BackupId, BackupInfo, Chain, Claim, Database, Depth, Image, ImageWal, Instance, Kind, Status,
    Text, parallel,
};
use pgthaw_pgformat::conf::{Line, setting_line};
use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId, paths};
use pgthaw_storage::durable;

use crate::backup::Destination;
use crate::derived::{self, Composite, Derived, StoppedCopy};
use crate::recovery::RECOVERY_SETTINGS;
use crate::recovery::walk::{WalPath, control_of};
use crate::{Error, IoContext, Monitor, Result, human_size, validate};

const MAX_TEXT_LEN: u64 = 16 << 20;
/// A server that was stopped cleanly keeps its statistics here, by which autovacuum goes.
const STATISTICS: &str = "pg_stat/pgstat.stat";

/// In a snapshot's `pg_wal`, this file holds the number of its timeline. That may be production's, or one that production
/// will take, so its WAL up to that timeline must never reach an archive.
const MARKER: &str = "pgthaw_snapshot";

/// The timeline of the snapshot that the server with this `pg_wal` began from, if it began from one.
pub(crate) fn timeline_in(wal_directory: &Path) -> Option<TimelineId> {
    std::fs::read_to_string(wal_directory.join(MARKER)).ok()?.trim().parse().ok()
}

/// Where a snapshot goes.
pub enum Place {
    InCatalog(Instance, BackupId),
    /// A file that needs nothing else.
    File(PathBuf),
}

/// What only the running server could tell.
pub struct Names {
    pub databases: Vec<Database>,
    /// Those that may log in, the oldest first.
    pub superusers: Vec<Text>,
}

impl Place {
    /// Fails unless a snapshot can be stored here. What an attempt that was killed has left is removed.
    pub fn prepare(&self) -> Result<()> {
        match self {
            Place::File(path) => {
                let hint = "a snapshot never replaces a file; remove it, or choose another name";
                if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
                    let message = format!("{} names a directory", path.display());
                    return Err(Error::refused(message, "add the name of the snapshot's file"));
                }
                if path.symlink_metadata().is_ok() {
                    return Err(Error::refused(format!("{} already exists", path.display()), hint));
                }
                let directory = durable::parent(path);
                let probe = tempfile::tempfile_in(directory);
                probe.map(drop).doing("create a file in", directory)
            }
            Place::InCatalog(_, id) if id.is_rolled() => {
                Err(Error::refused(format!("{id} is the name of a rolled backup"), "choose another name"))
            }
            Place::InCatalog(instance, id) => {
                // This shows whether the catalog can be written to.
                drop(instance.lease(Claim::Backups(Vec::new()))?);
                let (listing, _) = instance.list_without_rolled()?;
                match listing.get(id) {
                    Err(pgthaw_catalog::Error::NoSuchBackup(_)) => Ok(()),
                    Err(error) => Err(error.into()),
                    Ok(left) if left.info.kind == Kind::Snapshot && left.status == Status::Error => {
                        Ok(instance.remove(id)?)
                    }
                    Ok(_) => Err(Error::refused(
                        format!("instance {} already has a backup {id}", instance.name()),
                        format!("choose another name, or remove it with `pgthaw delete -i {id}`"),
                    )),
                }
            }
        }
    }
}

/// One that was created on the copy has no location, so it is restored inside `pg_tblspc`. A server must be told to recover
/// with such a one.
fn has_own_tablespace(base: &dyn Image, copy: &dyn Image) -> bool {
    let has_location = |oid| base.info().tablespaces.iter().any(|space| Some(space.oid) == oid);
    copy.entries().iter().any(|entry| {
        let (directory, name) = paths::split(&entry.path);
        directory == paths::TABLESPACES.as_bytes() && !has_location(paths::parse_oid(name))
    })
}

/// The source's `postgresql.auto.conf`, with what `ALTER SYSTEM` has set on the copy. A snapshot has left production's
/// history, so wherever it is started, it must not archive unless it is told to.
fn auto_conf(base: &dyn Image, copy: &dyn Image) -> Result<Vec<u8>> {
    let lines_of = |image: &dyn Image| -> Result<Vec<Vec<u8>>> {
        let text = image.read_file(paths::AUTO_CONF.as_bytes(), MAX_TEXT_LEN)?.unwrap_or_default();
        Ok(text.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()).map(<[u8]>::to_vec).collect())
    };
    let name_of =
        |line: &[u8]| if let Line::Setting { name, .. } = Line::parse(line) { Some(name) } else { None };
    let mut lines = lines_of(base)?;
    let mut changes = lines_of(copy)?;
    changes.retain(|line| {
        let is_ours = |name: &str| RECOVERY_SETTINGS.contains(&name) || name == "recovery_prefetch";
        let is_new = lines.iter().all(|before| Line::parse(before) != Line::parse(line));
        is_new && name_of(line).is_some_and(|name| !is_ours(&name) && !name.starts_with("include"))
    });
    changes.push(setting_line("archive_mode", b"off").trim_ascii_end().to_vec());
    if has_own_tablespace(base, copy) {
        changes.push(setting_line("allow_in_place_tablespaces", b"on").trim_ascii_end().to_vec());
    }
    for change in changes {
        lines.retain(|line| name_of(line) != name_of(&change));
        lines.push(change);
    }
    Ok(lines.into_iter().flat_map(|line| [line, b"\n".to_vec()]).flatten().collect())
}

/// Where the record of the shutdown checkpoint ends.
fn end_of_checkpoint(copy: &dyn Image, info: &BackupInfo, monitor: &Monitor) -> Result<Lsn> {
    let history = TimelineHistory::root(info.timeline);
    let own = ImageWal::new(copy);
    let mut end = None;
    WalPath { info, history: &history, own: &[&own], archive: None }.walk(
        info.start_lsn,
        monitor,
        |record| {
            end = Some(record.end);
            ControlFlow::Break(())
        },
    )?;
    end.ok_or_else(|| {
        Error::Failed("the copy's WAL lacks the checkpoint with which its server stopped".into())
    })
}

fn derive(
    id: BackupId,
    base: &Arc<dyn Image>,
    copy: Arc<dyn StoppedCopy>,
    names: Names,
    monitor: &Monitor,
) -> Result<(BackupInfo, Composite)> {
    let control = control_of(&*copy)?;
    if !control.is_shut_down {
        return Err(Error::Failed(
            "the copy's server has not stopped cleanly, so no snapshot is saved".into(),
        ));
    }
    let mut info = derived::describe(id, Kind::Snapshot, derived::chain_of(&**base)?.info(), &control)?;
    info.stream = true;
    info.from_standby = false;
    info.archiving = false;
    info.stop_lsn = end_of_checkpoint(&*copy, &info, monitor)?;
    info.recovery_time = Some(Timestamp::now());
    info.state_since = None;
    info.databases = names.databases;
    info.superusers = names.superusers;

    let history_file = paths::wal_file(info.timeline.history_file_name());
    let history = copy.read_file(history_file.as_bytes(), MAX_TEXT_LEN)?.unwrap_or_default();
    info.ancestors = TimelineHistory::parse(info.timeline, &history)?.ancestors;
    let first_segment = info.cluster.segment_size.name(info.timeline, info.start_lsn);
    let also = [
        history_file,
        paths::wal_file(first_segment),
        paths::wal_file(info.last_segment()),
        STATISTICS.into(),
    ];
    let marker = paths::wal_file(MARKER);
    let timeline = format!("{}\n", info.timeline).into_bytes();
    let generated = vec![(paths::AUTO_CONF, auto_conf(&**base, &*copy)?), (&marker, timeline)];
    Ok((info, Composite::new(copy, base.clone(), &also, generated)))
}

/// Stores a copy that ran on `base`, and reads the result back.
pub fn save(
    place: &Place,
    base: &Arc<dyn Image>,
    copy: Arc<dyn StoppedCopy>,
    names: Names,
    monitor: &Monitor,
) -> Result<()> {
    let validation = validate::Options { depth: Depth::Records, threads: parallel::all_cores() };
    match place {
        Place::InCatalog(instance, id) => {
            // The name may have been taken while the copy ran.
            place.prepare()?;
            let (info, contents) = derive(id.clone(), base, copy, names, monitor)?;
            // Rolled backups come and go, so it builds on what lies under them.
            let chain = derived::chain_of(&**base)?;
            let rolled = chain.layers().iter().take_while(|layer| layer.info().kind == Kind::Rolled).count();
            let info = Derived::new(info, contents, chain.below(rolled)?).commit(instance, monitor)?;
            let (listing, _) = instance.list_without_rolled()?;
            let lineage = listing.lineage(listing.get(id)?)?;
            let damage = validate::find_damage(instance, &lineage, validation, monitor)
                .inspect_err(|_| tracing::warn!("the snapshot {id} is saved, but has not been validated"))?;
            let verdict = damage.as_ref().map_or(validate::Verdict::Valid, validate::Damage::verdict);
            validate::record(instance, lineage[0], verdict);
            if let Some(damage) = damage {
                return Err(damage.error.into());
            }
            tracing::info!(
                "Snapshot {id} is saved ({}); -i {id} starts from it",
                human_size(info.sizes.data_bytes)
            );
        }
        Place::File(path) => {
            let file = Destination::File(path.clone()).place()?;
            let (info, contents) = derive(file.id, base, copy, names, monitor)?;
            let mut snapshot = Derived::new(info, contents, None);
            snapshot.write(file.store, &file.key, monitor)?;
            let chain = Chain::new(vec![Arc::new(BackupFile::open_path(path, None)?)])?;
            validate::check_top(&chain, validation, monitor)?;
            let size = human_size(chain.stats().stored_bytes);
            tracing::info!("The snapshot is saved as {0} ({size}); -i {0} starts from it", path.display());
        }
    }
    Ok(())
}
