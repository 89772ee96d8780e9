//! All that is decided and checked before the server starts a backup. Nothing is stored yet.

use std::path::Path;
use std::sync::Arc;

use pgthaw_catalog::{
    Archive, BackupId, BackupInfo, Chain, Control, ExternalDirectory, ImageInfo, Instance, Listing, Mode,
    Source, StateId,
};
use pgthaw_pgclient::{Connector, Replication};
use pgthaw_pgformat::{TimelineHistory, paths};

use super::exclude::Exclusions;
use super::options::{Destination, Options, Parent, Place};
use super::server::{Facts, Server};
use super::source::Reading;
use crate::{Error, Monitor, Result};

pub(super) struct Plan<'a> {
    pub(super) destination: &'a Destination,
    pub(super) connector: &'a Connector,
    pub(super) options: &'a Options<'a>,
    pub(super) monitor: &'a Monitor,
    pub(super) place: Place,
    pub(super) is_id_taken: bool,
    /// What is known of the backup before it starts.
    pub(super) initial: BackupInfo,
    pub(super) archive: Option<Archive>,
    pub(super) parent: Option<Arc<Chain>>,
    /// The parent and its ancestors, nearest first.
    pub(super) ancestors: Vec<Control>,
    pub(super) history_file: Option<Vec<u8>>,
    pub(super) exclusions: Exclusions,
}

pub(super) fn nested_catalog(path: &Path) -> Error {
    let hint = "keep the catalog outside the data directory, its tablespaces and the external directories";
    Error::refused(format!("the catalog lies inside the cluster, at {}", path.display()), hint)
}

pub(super) fn check_catalog_is_outside(destination: &Destination, options: &Options<'_>) -> Result<()> {
    let catalog =
        destination.instance().and_then(|instance| instance.store().local_root()?.canonicalize().ok());
    match (catalog, options.pgdata) {
        (Some(catalog), Some(files)) if catalog.starts_with(files.pgdata()) => Err(nested_catalog(&catalog)),
        _ => Ok(()),
    }
}

fn describe(id: BackupId, facts: Facts, reading: &Reading<'_>, options: &Options<'_>) -> Result<BackupInfo> {
    let (source, pgdata) = match reading {
        Reading::Files(_, files, source) => (*source, files.pgdata()),
        Reading::Base(..) => (Source::Base, options.pgdata.map(|files| files.pgdata()).unwrap_or_default()),
    };
    if let (Source::Base, Some(mode @ (Mode::Page | Mode::Ptrack))) = (source, options.mode) {
        let message = format!("the BASE source cannot read single pages, as {mode} needs");
        return Err(Error::refused(message, "use -b DELTA, or the source DIRECT or PRO"));
    }
    let external = &options.external_directories;
    if source == Source::Base && !external.is_empty() {
        let message = "the BASE source cannot read external directories";
        return Err(Error::refused(message, "use the source DIRECT or PRO, or -E none"));
    }
    let image = ImageInfo {
        stream: options.stream.is_some(),
        from_standby: facts.standby,
        archiving: facts.archiving,
        pgdata: pgdata.as_path().into(),
        external_directories: external.iter().map(|path| ExternalDirectory::new(path)).collect(),
        timeline: facts.timeline,
        ..ImageInfo::new(id, StateId::random()?, facts.cluster)
    };
    Ok(BackupInfo {
        source,
        compression: options.compression,
        server_version: facts.version,
        note: options.note.clone(),
        ..BackupInfo::of(image)
    })
}

/// The backup that an incremental builds on, and its ancestors, nearest first.
///
/// A DELTA compares contents, so it is right whatever its parent. The parent must still lie on the
/// server's own history: a backup on an abandoned timeline is one that users expect to be able to delete.
fn choose_parent<'a>(listing: &'a Listing, wish: &Parent, info: &BackupInfo) -> Result<Vec<&'a Control>> {
    let history = info.history();
    let is_ancestor = |backup: &Control| {
        backup.info.cluster == info.cluster && history.contains(backup.info.timeline, backup.info.stop_lsn)
    };
    let timeline = history.timeline;
    let is_wanted = |backup: &Control| *wish == Parent::Newest || backup.info.mode == Mode::Full;
    let parent = match wish {
        Parent::Id(id) if id.is_rolled() || !listing.get(id)?.info.kind.is_server() => {
            let message =
                format!("{id} was not taken from a server, so it cannot be the parent of a server's backup");
            return Err(Error::refused(message, "leave out --parent-backup-id to have a parent chosen"));
        }
        Parent::Id(id) if is_ancestor(listing.get(id)?) => listing.get(id)?,
        Parent::Id(id) => {
            let message = format!("backup {id} is not on the history of the server's timeline {timeline}");
            return Err(Error::refused(message, "leave out --parent-backup-id to have a parent chosen"));
        }
        _ => listing.usable().find(|backup| is_ancestor(backup) && is_wanted(backup)).ok_or_else(|| {
            let message = format!("there is no usable backup to build on for timeline {timeline}");
            Error::refused(message, "take a FULL backup first, with -b FULL")
        })?,
    };
    Ok(listing.usable_lineage(parent)?)
}

impl<'a> Plan<'a> {
    pub(super) fn make(
        destination: &'a Destination,
        connector: &'a Connector,
        reading: &mut Reading<'_>,
        options: &'a Options<'a>,
        monitor: &'a Monitor,
    ) -> Result<Self> {
        let place = destination.place()?;
        let facts = match reading {
            Reading::Files(server, ..) => server.facts,
            Reading::Base(_, replication) => Facts::through(replication)?,
        };
        let history_path = Path::new(paths::WAL_DIRECTORY).join(facts.timeline.history_file_name());
        let history_file = match reading {
            Reading::Files(_, files, _) => files.read_small(&history_path)?,
            Reading::Base(_, replication) => replication.timeline_history(facts.timeline)?,
        };
        let mut info = describe(place.id.clone(), facts, reading, options)?;
        info.conninfo = connector.conninfo();
        if let Destination::Catalog { instance, system_id, .. } = destination
            && *system_id != info.cluster.system_id
        {
            let found = format!("the server's system identifier is {}", info.cluster.system_id);
            let message = format!("{found}, but instance {} holds backups of {system_id}", instance.name());
            let hint = "check the connection options; after initdb or pg_upgrade, add a new instance";
            return Err(Error::refused(message, hint));
        }
        if let Some(file) = &history_file {
            info.ancestors = TimelineHistory::parse(info.timeline, file)?.ancestors;
        }

        let listing = destination.candidates()?;
        info.sequence = listing.next_sequence();
        let ancestors = match choose_parent(&listing, &options.parent, &info) {
            _ if options.mode == Some(Mode::Full) => Vec::new(),
            Err(_) if options.mode.is_none() && !matches!(options.parent, Parent::Id(_)) => Vec::new(),
            chosen => chosen?,
        };
        let parent = match destination {
            _ if ancestors.is_empty() => None,
            Destination::Catalog { instance, .. } => Some(Arc::new(instance.open_chain(&ancestors)?)),
            Destination::Stream { parent: Some(chain), .. } => {
                let newer = chain.layers().len() - ancestors.len();
                Some(Arc::new(Chain::new(chain.layers()[newer..].to_vec())?))
            }
            _ => None,
        };
        if let Some(nearest) = ancestors.first() {
            info.set_parent(&nearest.info, options.mode.unwrap_or(Mode::Delta));
        }
        Ok(Self {
            destination,
            connector,
            options,
            monitor,
            is_id_taken: listing.get(&place.id).is_ok(),
            place,
            archive: destination.instance().map(Instance::archive),
            parent,
            ancestors: ancestors.into_iter().cloned().collect(),
            history_file,
            exclusions: Exclusions::new(&options.exclude, &info)?,
            initial: info,
        })
    }

    /// Checks that the WAL has a way to the backup. Returns the connection for streaming it.
    pub(super) fn connect_for_wal(&self, server: Option<&Server>) -> Result<Option<Replication>> {
        let info = &self.initial;
        if !info.stream {
            if self.archive.is_none() && (info.from_standby || !info.archiving || server.is_none()) {
                return Err(Error::Failed("outside a catalog, the WAL must be streamed, unless the server is a primary that archives it and allows an SQL session".into()));
            }
            server.map_or(Ok(()), Server::check_archiving)?;
            return Ok(None);
        }
        let mut replication = self.connector.replication()?;
        if replication.identify_system()?.0 != info.cluster.system_id {
            return Err(Error::Failed("the replication connection has reached another cluster".into()));
        }
        Ok(Some(replication))
    }

    pub(super) fn summary(&self) -> String {
        let mode = match (self.options.mode, &self.parent) {
            (Some(mode), _) => mode.to_string(),
            (None, None) => Mode::Full.to_string(),
            (None, Some(_)) => "AUTO".into(),
        };
        let parent = self.initial.parent_id.as_ref().map(|id| format!(", parent {id}")).unwrap_or_default();
        format!("mode {mode}{parent}, source {}", self.initial.source)
    }
}
