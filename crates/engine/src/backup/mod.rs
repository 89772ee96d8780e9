//! Taking a backup of a running server.
//!
//! The order matters. A slot holds WAL before the backup starts. Files are listed after its checkpoint.
//! `pg_control` is read after every other file and before the stop, since on a standby it marks the end.
//! The backup counts only once its file is durable and its control record says so.

mod archived;
mod copy;
mod pages;
mod parent;
mod scan;
mod server;
mod wal;

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use pgthaw_catalog::{
    BackupId, BackupInfo, BackupWriter, Chain, Compression, Control, Entry, EntryKind, FileRole, Instance,
    Mode, Source, StateId, Status, WriterOptions,
};
use pgthaw_pgclient::{Connector, Replication, WalStream};
use pgthaw_pgformat::wal::WalIdentity;
use pgthaw_pgformat::{BackupLabel, ControlFile, TimelineHistory, paths};

use self::archived::Waiter;
pub use self::parent::Parent;
use self::server::{Server, Stop};
use self::wal::{Phase, Receiver, Signal};
use crate::datadir::read_control;
use crate::{Error, IoContext, Monitor, Result, validate};

const DEFAULT_SLOT: &str = "pg_probackup_slot";

pub struct Options {
    /// By default, the time.
    pub id: Option<BackupId>,
    pub mode: Mode,
    pub source: Source,
    pub parent: Parent,
    /// Whether the WAL goes into the backup. Otherwise it must reach the archive.
    pub stream: bool,
    pub pgdata: PathBuf,
    /// The cluster that the instance was made for.
    pub system_id: u64,
    pub compression: Compression,
    pub threads: usize,
    pub verify_pages: bool,
    pub validate: Option<validate::Options>,
    pub wal_timeout: Duration,
    pub writer: WriterOptions,
}

fn timeline_changed() -> Error {
    Error::refused("the server changed its timeline during the backup", "take the backup again")
}

/// An entry for something that the backup makes, not copies.
fn generated_entry(path: &str, kind: EntryKind, mode: u32) -> Entry {
    let mut entry = Entry::new(path, kind, mode);
    entry.modified = Timestamp::now().as_second().max(0) as u64;
    entry
}

/// Takes a backup into an instance, and returns its id.
pub fn backup(
    instance: &Instance,
    connector: &Connector,
    options: &Options,
    monitor: &Monitor,
) -> Result<BackupId> {
    let pgdata = options.pgdata.canonicalize().doing("open the data directory", &options.pgdata)?;
    let catalog = instance.store().local_root().and_then(|root| root.canonicalize().ok());
    if let Some(catalog) = catalog.filter(|catalog| catalog.starts_with(&pgdata)) {
        return Err(scan::nested_catalog(&catalog));
    }
    let server = Server::connect(connector)?;
    if server.system_id != options.system_id {
        return Err(Error::refused(
            format!(
                "the server's system identifier is {}, but instance {} holds backups of {}",
                server.system_id,
                instance.name(),
                options.system_id
            ),
            "check the connection options; after initdb or pg_upgrade, add a new instance",
        ));
    }
    let control = server.own_control(&options.pgdata)?;
    let (system_id, timeline) = (server.system_id, server.timeline()?);
    let mut replication = options.stream.then(|| connector.replication()).transpose()?;
    let history_file = match &mut replication {
        Some(replication) => {
            if replication.identify_system()?.0 != system_id {
                return Err(Error::Failed("the replication connection has reached another cluster".into()));
            }
            replication.timeline_history(timeline)?
        }
        None => {
            server.prepare_archive_check()?;
            let path = pgdata.join(paths::WAL_DIRECTORY).join(timeline.history_file_name());
            std::fs::read(&path).unless_gone("read", &path)?
        }
    };
    let history = history_file.as_ref().map(|file| TimelineHistory::parse(timeline, file)).transpose()?;

    let cluster = WalIdentity { system_id, major: control.major, segment_size: control.wal_segment_size };
    let id = options.id.clone().unwrap_or_else(|| BackupId::at(Timestamp::now()));
    let mut info = BackupInfo {
        source: options.source,
        stream: options.stream,
        compression: options.compression,
        server_version: server.version,
        from_standby: server.standby,
        archiving: server.archiving,
        pgdata: pgdata.as_path().into(),
        conninfo: connector.conninfo(),
        timeline,
        ..BackupInfo::new(id.clone(), StateId::random()?, cluster)
    };
    let listing = instance.list()?;
    let mut ancestors = Vec::new();
    if options.mode != Mode::Full {
        ancestors = parent::choose(
            &listing,
            &options.parent,
            &cluster,
            &history.unwrap_or(TimelineHistory::root(timeline)),
        )?;
        info.set_parent(&ancestors[0].info, options.mode);
    }
    let parent =
        (!ancestors.is_empty()).then(|| instance.open_chain(&ancestors).map(Arc::new)).transpose()?;

    instance.claim(&Control::new(Status::Running, info.clone()))?;
    let based_on = info.parent_id.as_ref().map(|parent| format!(", parent {parent}")).unwrap_or_default();
    tracing::info!(
        "Backup {id} started: instance {}, mode {}{based_on}, source {}",
        instance.name(),
        info.mode,
        info.source
    );
    let run = Run { instance, server, options, monitor, history_file };
    let outcome = run.take(&mut info, parent, replication);
    drop(run);
    if let Err(error) = outcome {
        info.end_time = Some(Timestamp::now());
        if let Err(unsaved) = instance.save(&Control::new(Status::Error, info)) {
            tracing::warn!("cannot record that backup {id} failed: {unsaved}");
        }
        return Err(monitor.check().err().unwrap_or(error));
    }
    let committed = Control::new(Status::Done, info);
    instance.save(&committed)?;

    if let Some(validation) = options.validate {
        ancestors.insert(0, &committed);
        let damage = validate::find_damage(instance, &ancestors, validation, monitor)?;
        validate::record(instance, &id, if damage.is_some() { Status::Corrupt } else { Status::Ok });
        damage.map_or(Ok(()), Err)?;
    }
    tracing::info!("Backup {id} completed successfully.");
    Ok(id)
}

struct Run<'a> {
    instance: &'a Instance,
    server: Server,
    options: &'a Options,
    monitor: &'a Monitor,
    history_file: Option<Vec<u8>>,
}

/// Makes a temporary slot, under another name if a backup that runs beside this one has the usual one.
fn hold_wal(replication: &mut Replication, state: StateId) -> Result<String> {
    for name in [DEFAULT_SLOT.to_owned(), format!("{DEFAULT_SLOT}_{state}")] {
        if replication.create_slot(&name, true)? {
            return Ok(name);
        }
    }
    Err(Error::Failed("cannot find a free name for the replication slot".into()))
}

impl Run<'_> {
    fn take(
        &self,
        info: &mut BackupInfo,
        parent: Option<Arc<Chain>>,
        mut replication: Option<Replication>,
    ) -> Result<()> {
        let Self { instance, server, options, .. } = self;
        let key = instance.backup_key(&info.id);
        let writer = BackupWriter::create(instance.store().clone(), &key, info, parent, options.writer)?;
        let slot = replication.as_mut().map(|replication| hold_wal(replication, info.state)).transpose()?;
        info.start_lsn = server.start(&format!("pgthaw {}", info.id), true)?;
        let control = server.own_control(&options.pgdata)?;
        if control.timeline != info.timeline {
            return Err(timeline_changed());
        }
        (info.checksum_version, info.limits) = (control.checksum_version, control.limits);
        (info.min_xid, info.min_multixact) = (control.oldest_xid, control.oldest_multixact);
        instance.save(&Control::new(Status::Running, info.clone()))?;

        let size = info.cluster.segment_size;
        let directory_mode =
            std::fs::metadata(&options.pgdata).doing("read", &options.pgdata)?.mode() & 0o750;
        let file_mode = directory_mode & 0o640;
        let waiter = Waiter {
            archive: instance.archive(),
            server,
            timeout: options.wal_timeout,
            monitor: self.monitor,
        };
        let stop = match replication {
            Some(replication) => {
                let stream = replication.stream_wal(
                    slot.as_deref(),
                    info.timeline,
                    size.segment_start(info.start_lsn),
                )?;
                self.copy_while_streaming(info, &control, &writer, file_mode, stream)?
            }
            None => {
                waiter.check_at_start(info)?;
                self.copy_files(info, &control, &writer, file_mode, &|| Ok(()))?;
                server.stop()?
            }
        };

        server.record_names(info)?;
        let Stop { lsn, label, time, xid } = stop;
        let parsed = BackupLabel::parse(&label)?;
        if (parsed.start, parsed.timeline) != (info.start_lsn, info.timeline) {
            return Err(timeline_changed());
        }
        let mut packer = writer.packer();
        packer.add_file(
            generated_entry(paths::BACKUP_LABEL, EntryKind::File, file_mode),
            FileRole::Data,
            label.as_bytes(),
        )?;
        writer.add_entry(generated_entry("pg_wal/archive_status", EntryKind::Directory, directory_mode));
        if let Some(history) = &self.history_file {
            wal::add_history_file(&mut packer, &info.timeline.history_file_name(), history, file_mode)?;
        }
        packer.finish()?;
        (info.stop_lsn, info.recovery_time, info.recovery_xid) = (lsn, Some(time), xid);
        if !info.stream {
            waiter.await_wal(info)?.record_in(info);
        }
        info.sizes.wal_bytes =
            lsn.0.next_multiple_of(size.bytes()).saturating_sub(size.segment_start(info.start_lsn).0);
        info.end_time = Some(Timestamp::now());
        Ok(writer.finish(info)?)
    }

    fn copy_while_streaming(
        &self,
        info: &mut BackupInfo,
        control: &ControlFile,
        writer: &BackupWriter,
        file_mode: u32,
        stream: WalStream,
    ) -> Result<Stop> {
        let (signal, receiver) = (Signal::new(&stream), Receiver::new(writer, info, file_mode));
        std::thread::scope(|scope| {
            let streamer = scope.spawn(|| receiver.run(stream, &signal, self.options.wal_timeout));
            let streaming = || if streamer.is_finished() { Err(Error::Interrupted) } else { Ok(()) };
            let stop = self.copy_files(info, control, writer, file_mode, &streaming).and_then(|()| {
                signal.set(Phase::Stopping);
                self.server.stop()
            });
            signal.set(stop.as_ref().map_or(Phase::Abandoned, |stop| Phase::StopAt(stop.lsn)));
            match (stop, streamer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))) {
                (Ok(stop), Ok(facts)) => {
                    facts.record_in(info);
                    Ok(stop)
                }
                (Err(Error::Interrupted) | Ok(_), Err(error)) | (Err(error), _) => Err(error),
            }
        })
    }

    fn copy_files(
        &self,
        info: &mut BackupInfo,
        control: &ControlFile,
        writer: &BackupWriter,
        file_mode: u32,
        streaming: &(dyn Fn() -> Result<()> + Sync),
    ) -> Result<()> {
        let Self { instance, server, options, monitor, .. } = self;
        let inventory = scan::scan(&options.pgdata, control.major, instance.store().local_root())?;
        if inventory.unlogged_relations > 0 {
            tracing::info!(
                "{} unlogged tables and indexes will come back empty",
                inventory.unlogged_relations
            );
        }
        if !inventory.files.iter().any(|entry| entry.path == paths::MAIN_CONF.as_bytes()) {
            tracing::warn!(
                "the server's configuration files are outside its data directory, and are not backed up"
            );
        }
        info.tablespaces = inventory.tablespaces;
        inventory.others.into_iter().for_each(|entry| writer.add_entry(entry));
        let advance =
            |bytes| monitor.advance(bytes).and_then(|()| server.check_alive()).and_then(|()| streaming());
        let copier = copy::Copier {
            pgdata: &options.pgdata,
            control,
            verify_pages: options.verify_pages,
            writer,
            advance: &advance,
        };
        let total = inventory.files.iter().map(|entry| entry.len).sum();
        monitor.task("Copying", total, || copier.copy(inventory.files, options.threads))?;

        for absent in inventory.absent_tablespaces {
            if server.has_tablespace(absent.oid)? {
                return Err(Error::refused(
                    format!("the files of tablespace {} are missing from {}", absent.oid, absent.location),
                    "check that its filesystem is mounted",
                ));
            }
        }
        let mut packer = writer.packer();
        let entry = generated_entry(paths::CONTROL_FILE, EntryKind::File, file_mode);
        packer.add_file(entry, FileRole::Data, &read_control(&options.pgdata)?.1)?;
        Ok(packer.finish()?)
    }
}
