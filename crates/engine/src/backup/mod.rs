//! Taking a backup of a running server: choosing the source and the parent, and committing the result. The
//! backup counts only once its file is durable and its control record says so.

mod archived;
mod base;
mod changes;
mod copy;
mod dating;
mod exclude;
mod external;
mod outside;
mod pages;
mod parent;
mod replayed;
mod run;
mod scan;
mod server;
mod slot;
mod source;
mod spool;
mod throttle;
mod wal;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use pgthaw_catalog::{
    BackupFile, BackupId, BackupInfo, BackupWriter, Chain, Claim, Compression, Control, ExternalDirectory,
    Image, ImageInfo, Instance, Lease, Listing, Mode, Source, StateId, Status, WalFile, WriterOptions,
};
use pgthaw_pgclient::Connector;
use pgthaw_pgformat::{TimelineHistory, paths};
use pgthaw_storage::{LocalStore, Store, durable};

use self::archived::DIVERGED;
use self::exclude::Exclusions;
pub use self::external::ExternalDirectories;
pub use self::parent::Parent;
use self::run::Run;
use self::server::Facts;
pub use self::server::system_id;
pub use self::slot::Slot;
use self::source::Reading;
pub use self::source::{Files, Kind, LocalFiles, SftpFiles, SourceFile, Stat};
use crate::history::continuity::{Extent, Link, has_own_fork, link};
use crate::recovery::walk::WalPath;
use crate::validate::{self, Damage, Verdict};
use crate::{Error, Monitor, Result};

pub enum Destination {
    /// With the cluster that the instance was made for. Without an id, the time is one.
    Catalog { instance: Instance, system_id: u64, id: Option<BackupId> },
    /// A FULL backup with its WAL, in a file of its own.
    File(PathBuf),
    /// A store that cannot be read back. The parent is one of this chain, and the caller keeps any archived WAL.
    Stream { id: BackupId, store: Arc<dyn Store>, parent: Option<Arc<Chain>> },
}

pub struct Options<'a> {
    /// Without one, the cheapest that is safe.
    pub mode: Option<Mode>,
    pub use_wal_summaries: bool,
    /// Without one, the best that works.
    pub source: Option<Source>,
    /// The data directory, for DIRECT.
    pub pgdata: Option<&'a dyn Files>,
    pub parent: Parent,
    /// How the WAL is kept while it is streamed into the backup. Without this, it must reach the archive.
    pub stream: Option<Slot>,
    pub smooth_checkpoint: bool,
    pub external_directories: Vec<PathBuf>,
    /// Stray files and directories to leave out.
    pub exclude: Vec<PathBuf>,
    pub with_log: bool,
    pub compression: Compression,
    pub threads: usize,
    /// Bytes read from the source in a second.
    pub max_rate: Option<u64>,
    pub verify_pages: bool,
    pub validate: Option<validate::Options>,
    pub wal_timeout: Duration,
    pub writer: WriterOptions,
    pub note: Option<String>,
    pub pin: Option<crate::maintain::Pin>,
    /// Check all that can be checked without starting the backup, and write nothing.
    pub dry_run: bool,
}

impl Destination {
    fn instance(&self) -> Option<&Instance> {
        if let Destination::Catalog { instance, .. } = self { Some(instance) } else { None }
    }

    /// The backup's id, and the store and key of its file.
    fn place(&self) -> Result<(BackupId, Arc<dyn Store>, String)> {
        let now = || BackupId::at(Timestamp::now());
        match self {
            Destination::Catalog { instance, id, .. } => {
                let id = id.clone().unwrap_or_else(now);
                Ok((id.clone(), instance.store().clone(), instance.backup_key(&id)))
            }
            Destination::Stream { id, store, .. } => Ok((id.clone(), store.clone(), String::new())),
            Destination::File(path) => {
                let name = path
                    .file_name()
                    .and_then(|name| name.to_str())
                    .filter(|_| path.symlink_metadata().is_err());
                let name = name.ok_or_else(|| {
                    Error::refused(format!("{} already exists", path.display()), "name a new file with -i")
                })?;
                let id = name.trim_end_matches(".backup").parse().unwrap_or_else(|_| now());
                Ok((id, Arc::new(LocalStore::new(durable::parent(path))?), name.into()))
            }
        }
    }

    /// The backups that a new one could build on.
    fn candidates(&self) -> Result<Listing> {
        let layers = match self {
            Destination::Catalog { instance, .. } => return Ok(instance.list()?),
            Destination::Stream { parent: Some(chain), .. } => chain.layers(),
            _ => &[],
        };
        let controls = layers.iter().map(|layer| Control::new(Status::Done, layer.info().clone()));
        Ok(Listing::new(controls.collect(), Vec::new()))
    }

    fn save(&self, status: Status, info: &BackupInfo) -> Result<()> {
        Ok(self.instance().map_or(Ok(()), |instance| instance.save(&Control::new(status, info.clone())))?)
    }
}

/// Takes a backup, and returns its facts.
pub fn backup(
    destination: &Destination,
    connector: &Connector,
    options: &Options<'_>,
    monitor: &Monitor,
) -> Result<BackupInfo> {
    let catalog =
        destination.instance().and_then(|instance| instance.store().local_root()?.canonicalize().ok());
    if let Some((catalog, _)) = catalog
        .zip(options.pgdata)
        .filter(|(catalog, pgdata)| catalog.starts_with(pgdata.locate(Path::new(""))))
    {
        return Err(scan::nested_catalog(&catalog));
    }
    source::with_source(connector, options.source, options.pgdata, |reading| {
        take(destination, connector, reading, options, monitor)
    })
}

/// What is known of the backup before it starts, and the history file of the server's timeline.
fn describe(
    id: BackupId,
    reading: &mut Reading<'_>,
    options: &Options<'_>,
) -> Result<(BackupInfo, Option<Vec<u8>>)> {
    let (facts, source, pgdata) = match reading {
        Reading::Files(server, files, source) => (server.facts, *source, files.locate(Path::new(""))),
        Reading::Base(_, replication) => (
            Facts::through(replication)?,
            Source::Base,
            options.pgdata.map(|files| files.locate(Path::new(""))).unwrap_or_default(),
        ),
    };
    let history_file = match reading {
        Reading::Files(_, files, _) => {
            files.read_small(&Path::new(paths::WAL_DIRECTORY).join(facts.timeline.history_file_name()))?
        }
        Reading::Base(_, replication) => replication.timeline_history(facts.timeline)?,
    };
    match options.mode {
        Some(mode @ (Mode::Page | Mode::Ptrack)) if source == Source::Base => {
            return Err(Error::refused(
                format!("the BASE source cannot read single pages, as {mode} needs"),
                "use -b DELTA, or the source DIRECT or PRO",
            ));
        }
        _ if source == Source::Base && !options.external_directories.is_empty() => {
            return Err(Error::refused(
                "the BASE source cannot read external directories",
                "use the source DIRECT or PRO, or -E none",
            ));
        }
        _ => {}
    }
    let image = ImageInfo {
        stream: options.stream.is_some(),
        from_standby: facts.standby,
        archiving: facts.archiving,
        pgdata: pgdata.as_path().into(),
        external_directories: options
            .external_directories
            .iter()
            .map(|path| ExternalDirectory::new(path))
            .collect(),
        timeline: facts.timeline,
        ..ImageInfo::new(id, StateId::random()?, facts.cluster)
    };
    let info = BackupInfo {
        source,
        compression: options.compression,
        server_version: facts.version,
        note: options.note.clone(),
        ..BackupInfo::of(image)
    };
    Ok((info, history_file))
}

/// A STREAM backup is sound whatever the archive holds, but must not pass for part of a history that is not its own.
/// Every recovery makes this comparison again, so failing to make it here is no reason to lose the backup.
fn mark_if_diverged(
    destination: &Destination,
    info: &mut BackupInfo,
    parent: Option<&Chain>,
    monitor: &Monitor,
) -> Result<()> {
    let (Some(instance), true) = (destination.instance(), info.stream) else { return Ok(()) };
    let compare = || {
        let (archive, history) = (instance.archive(), TimelineHistory::root(info.timeline));
        if !info.ancestors.is_empty()
            && let Some(text) = archive.read_text(WalFile::History(info.timeline))?
            && has_own_fork(info, &TimelineHistory::parse(info.timeline, &text)?)
        {
            return Ok(Link::Differs);
        }
        if !archive.contains(WalFile::Segment(info.last_segment()))? {
            return Ok(Link::Unknown);
        }
        let mut layers = vec![Arc::new(instance.open_backup(&Control::new(Status::Done, info.clone()))?)];
        layers.extend_from_slice(parent.map_or(&[], Chain::layers));
        let path = WalPath::archived(info, &history, &archive);
        let image: Arc<dyn Image> = Arc::new(Chain::new(layers)?);
        link(&image, &path, Extent::LastSegment, monitor)
    };
    match compare() {
        Ok(Link::Differs) => {
            info.diverged = true;
            tracing::warn!(
                "the archive has other WAL under the names of this backup's, so the backup recovers only to its \
                 own end: {DIVERGED}"
            );
        }
        Ok(_) => {}
        Err(error) => tracing::debug!("cannot compare the backup's WAL with the archive's: {error}"),
    }
    monitor.check()
}

fn take(
    destination: &Destination,
    connector: &Connector,
    mut reading: Reading<'_>,
    options: &Options<'_>,
    monitor: &Monitor,
) -> Result<BackupInfo> {
    let (id, store, key) = destination.place()?;
    let (mut info, history_file) = describe(id.clone(), &mut reading, options)?;
    info.conninfo = connector.conninfo();
    if let Destination::Catalog { instance, system_id, .. } = destination
        && *system_id != info.cluster.system_id
    {
        return Err(Error::refused(
            format!(
                "the server's system identifier is {}, but instance {} holds backups of {system_id}",
                info.cluster.system_id,
                instance.name()
            ),
            "check the connection options; after initdb or pg_upgrade, add a new instance",
        ));
    }
    let history =
        history_file.as_ref().map(|file| TimelineHistory::parse(info.timeline, file)).transpose()?;
    let history = history.unwrap_or(TimelineHistory::root(info.timeline));

    let listing = destination.candidates()?;
    info.sequence = listing.next_sequence();
    info.ancestors = history.ancestors.clone();
    let mut ancestors = match parent::choose(&listing, &options.parent, &info.cluster, &history) {
        _ if options.mode == Some(Mode::Full) => Vec::new(),
        Err(_) if options.mode.is_none() && !matches!(options.parent, Parent::Id(_)) => Vec::new(),
        chosen => chosen?,
    };
    let parent = match destination {
        Destination::Catalog { instance, .. } if !ancestors.is_empty() => {
            Some(Arc::new(instance.open_chain(&ancestors)?))
        }
        Destination::Stream { parent: Some(chain), .. } if !ancestors.is_empty() => {
            Some(Arc::new(Chain::new(chain.layers()[chain.layers().len() - ancestors.len()..].to_vec())?))
        }
        _ => None,
    };
    ancestors.first().inspect(|nearest| info.set_parent(&nearest.info, options.mode.unwrap_or(Mode::Delta)));
    let mode = options
        .mode
        .or(parent.is_none().then_some(Mode::Full))
        .map_or("AUTO".into(), |mode| mode.to_string());
    let based_on = info.parent_id.as_ref().map(|parent| format!(", parent {parent}")).unwrap_or_default();
    let plan = format!("mode {mode}{based_on}, source {}", info.source);

    let archive = destination.instance().map(Instance::archive);
    let mut run = Run {
        destination,
        connector,
        options,
        monitor,
        archive,
        parent: parent.clone(),
        history,
        history_file,
        slot: Default::default(),
        limits: Default::default(),
        exclusions: Exclusions::new(&options.exclude, &info)?,
    };
    let replication = run.prepare(&reading, &info)?;
    if options.dry_run {
        if listing.get(&id).is_ok() {
            return Err(pgthaw_catalog::Error::BackupExists(id).into());
        }
        tracing::info!("Dry run: backup {id} would be taken with {plan}");
        return Ok(info);
    }
    let lease = destination
        .instance()
        .map(|instance| instance.lease(Claim::Backups(vec![id.clone()])))
        .transpose()?;
    destination
        .instance()
        .map_or(Ok(()), |instance| instance.claim(&Control::new(Status::Running, info.clone())))?;
    tracing::info!("Backup {id} started: {plan}");
    let commit = |info: &BackupInfo| {
        lease.iter().try_for_each(Lease::confirm)?;
        parent.iter().try_for_each(|parent| parent.confirm_lease())?;
        let mut control = Control::new(Status::Done, info.clone());
        options.pin.inspect(|pin| pin.apply(&mut control));
        Ok(destination.instance().map_or(Ok(()), |instance| instance.save(&control))?)
    };
    let writer =
        BackupWriter::create(store, &key, &info, parent.clone(), options.writer).map_err(Error::from);
    let outcome = writer
        .and_then(|writer| run.take(&mut info, writer, reading, replication))
        .and_then(|()| mark_if_diverged(destination, &mut info, parent.as_deref(), monitor))
        .and_then(|()| commit(&info));
    run.slot.release(connector, outcome.is_ok().then_some(&info));
    if let Err(error) = outcome {
        info.end_time = Some(Timestamp::now());
        // A backup that has lost its lease may have lost its id too.
        let is_own = destination.instance().is_some_and(|instance| {
            instance.control(&id).is_ok_and(|stored| stored.info.state == info.state)
        });
        let saved = if is_own { destination.save(Status::Error, &info) } else { Ok(()) };
        saved.unwrap_or_else(|unsaved| tracing::warn!("cannot record that backup {id} failed: {unsaved}"));
        return Err(monitor.check().err().unwrap_or(error));
    }

    match (options.validate, destination) {
        (None, _) | (_, Destination::Stream { .. }) => {}
        (Some(validation), Destination::File(path)) => validate::check_top(
            &Chain::new(vec![Arc::new(BackupFile::open_path(path, None)?)])?,
            validation,
            monitor,
        )?,
        (Some(validation), Destination::Catalog { instance, .. }) => {
            let committed = Control::new(Status::Done, info.clone());
            ancestors.insert(0, &committed);
            let damage = validate::find_damage(instance, &ancestors, validation, monitor)?;
            validate::record(instance, &committed, damage.as_ref().map_or(Verdict::Valid, Damage::verdict));
            damage.map_or(Ok(()), |damage| Err(damage.error))?;
        }
    }
    dating::await_shown_time(&info);
    tracing::info!("Backup {id} completed successfully.");
    Ok(info)
}
