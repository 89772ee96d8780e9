//! One backup from its start to its stop.
//!
//! The order matters. A slot holds WAL from the backup's start. Files are listed after its checkpoint.
//! `pg_control` is read after every other file and before the stop, since on a standby it marks the end.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use jiff::Timestamp;
use pgthaw_catalog::{Archive, BackupInfo, BackupWriter, Chain, EntryKind, FileRole, Image, Mode, Status};
use pgthaw_pgclient::{BaseBackup, BaseBackupOptions, Connector, Replication};
use pgthaw_pgformat::{BackupLabel, ControlFile, Lsn, TimelineHistory, paths};

use super::archived::ArchiveWaiter;
use super::base::Unpacker;
use super::changes::ChangeFinder;
use super::copy::{Advance, Copier};
use super::exclude::Exclusions;
use super::external::apart_from_cluster;
use super::outside::Collector;
use super::replayed::StandbyWal;
use super::scan::{Scanner, generated_entry};
use super::server::{Server, timeline_changed};
use super::slot::{Held, Limits};
use super::source::{Files, Reading, own_control};
use super::spool::{Phase, Signal, Spooled};
use super::throttle::Throttle;
use super::wal::{self, Receiver, WalFacts};
use super::{Destination, Options, dating};
use crate::{Error, Monitor, Result};

pub(super) struct Run<'a> {
    pub(super) destination: &'a Destination,
    pub(super) connector: &'a Connector,
    pub(super) options: &'a Options<'a>,
    pub(super) monitor: &'a Monitor,
    pub(super) archive: Option<Archive>,
    pub(super) parent: Option<Arc<Chain>>,
    pub(super) history: TimelineHistory,
    pub(super) history_file: Option<Vec<u8>>,
    pub(super) slot: Held,
    pub(super) limits: Limits,
    pub(super) exclusions: Exclusions,
}

/// A backup that the server has started.
struct Started<'a> {
    writer: &'a BackupWriter,
    server: Option<&'a Server>,
    directory_mode: u32,
}

/// What is known once the server has stopped a backup.
struct Stop {
    lsn: Lsn,
    label: String,
    /// The backup's copy of `pg_control`.
    control: ControlFile,
}

impl Run<'_> {
    fn waiter<'a>(&'a self, server: Option<&'a Server>) -> ArchiveWaiter<'a> {
        ArchiveWaiter { server, timeout: self.options.wal_timeout, monitor: self.monitor }
    }

    /// Checks that the WAL has a way to the backup. Returns the connection for streaming it.
    pub(super) fn prepare(&self, reading: &Reading<'_>, info: &BackupInfo) -> Result<Option<Replication>> {
        if !info.stream {
            if self.archive.is_none() && (info.from_standby || !info.archiving || reading.server().is_none())
            {
                return Err(Error::Failed("outside a catalog, the WAL must be streamed, unless the server is a primary that archives it and allows an SQL session".into()));
            }
            reading.server().map_or(Ok(()), Server::check_archiving)?;
            return Ok(None);
        }
        let mut replication = self.connector.replication()?;
        if replication.identify_system()?.0 != info.cluster.system_id {
            return Err(Error::Failed("the replication connection has reached another cluster".into()));
        }
        Ok(Some(replication))
    }

    fn hold_slot(&mut self, replication: Option<&mut Replication>, info: &BackupInfo) -> Result<()> {
        if let (Some(slot), Some(replication)) = (&self.options.stream, replication) {
            self.slot = slot.hold(self.connector, replication, info, self.limits)?;
        }
        Ok(())
    }

    pub(super) fn take(
        &mut self,
        info: &mut BackupInfo,
        writer: BackupWriter,
        reading: Reading<'_>,
        mut replication: Option<Replication>,
    ) -> Result<()> {
        if let Some(replication) = &mut replication {
            self.limits = Limits::of(replication, info.cluster.major)?;
        }
        if !self.limits.any() {
            self.hold_slot(replication.as_mut(), info)?;
        }
        if !info.stream {
            // Starting a backup finishes a segment only if something was written since the last one.
            reading.server().map_or(Ok(()), Server::write_some_wal)?;
        }
        let (label, fast) = (format!("pgthaw {}", info.id), !self.options.smooth_checkpoint);
        let own_files = if let Reading::Files(_, files, _) = reading { Some(files) } else { None };
        let (server, directory_mode, (stop, facts)) = match reading {
            Reading::Files(server, files, _) => {
                info.start_lsn = server.start(&label, fast)?;
                if self.limits.any() {
                    self.hold_slot(replication.as_mut(), info)?;
                }
                server.record_start(info)?;
                let control = own_control(&server, files)?;
                record_control(info, &control)?;
                let directory_mode = files.stat(Path::new(""))?.map_or(0o700, |root| root.mode & 0o750);
                let started = Started { writer: &writer, server: Some(&server), directory_mode };
                let ended = self.with_wal(info, &started, replication, |info, advance, hold| {
                    let control = self.copy_files(info, &started, (&server, files), &control, advance)?;
                    hold();
                    let least = self.least_stop(info, Some(&server))?;
                    let (stop, label) = server.stop()?;
                    // A standby may have followed another server's promotion, which the stop does not mind.
                    if info.from_standby && files.control()?.0.recovery_timeline > info.timeline {
                        return Err(timeline_changed(info));
                    }
                    Ok(Stop { lsn: stop.max(least), label, control })
                })?;
                (Some(server), directory_mode, ended)
            }
            Reading::Base(server, mut connection) => {
                let directory_mode =
                    u32::from_str_radix(&connection.show("data_directory_mode")?, 8).unwrap_or(0o700);
                let options = BaseBackupOptions {
                    label,
                    fast,
                    verify_checksums: self.options.verify_pages,
                    estimate_size: self.monitor.progress.is_some(),
                };
                let mut stream = connection.base_backup(&options)?;
                info.start_lsn = stream.start;
                if self.limits.any() {
                    self.hold_slot(replication.as_mut(), info)?;
                }
                match &server {
                    Some(server) => server.record_start(info)?,
                    None => info.state_since = Some(Timestamp::now()),
                }
                let started = Started { writer: &writer, server: server.as_ref(), directory_mode };
                let ended = self.with_wal(info, &started, replication, |info, advance, hold| {
                    let stop = self.copy_archives(info, &started, &mut stream, advance, hold)?;
                    Ok(Stop { lsn: stop.lsn.max(self.least_stop(info, server.as_ref())?), ..stop })
                })?;
                (server, directory_mode, ended)
            }
        };
        info.stop_lsn = stop.lsn;
        if info.from_standby && !info.stream {
            let wal = StandbyWal {
                files: own_files,
                connector: self.connector,
                patience: self.options.wal_timeout,
                monitor: self.monitor,
            };
            info.wal_digest = wal.digest(info)?;
        }
        self.finish(info, writer, (server.as_ref(), directory_mode), stop, facts)
    }

    /// A standby ends a backup where its own files are consistent. That may be long before what its clients
    /// have seen, and before pages that are taken over from the parent unread.
    fn least_stop(&self, info: &BackupInfo, server: Option<&Server>) -> Result<Lsn> {
        Ok(match (server.filter(|_| info.from_standby), &self.parent, info.mode) {
            (Some(server), ..) if info.stream => server.replayed()?,
            (Some(_), Some(parent), Mode::Page | Mode::Ptrack) => parent.info().stop_lsn,
            _ => Lsn(0),
        })
    }

    /// Runs `copy` while the WAL is streamed, or after seeing that archiving works. `copy` must call the
    /// function that it is given before the stop position comes to exist, if it can.
    fn with_wal(
        &self,
        info: &mut BackupInfo,
        started: &Started<'_>,
        replication: Option<Replication>,
        copy: impl FnOnce(&mut BackupInfo, Advance<'_>, &dyn Fn()) -> Result<Stop>,
    ) -> Result<(Stop, Option<WalFacts>)> {
        self.destination.save(Status::Running, info)?;
        let (throttle, stream_failed, read) =
            (Throttle::new(self.options.max_rate), AtomicBool::new(false), AtomicU64::new(0));
        let check = || match stream_failed.load(Ordering::Relaxed) {
            true => Err(Error::Interrupted),
            false => self.monitor.check().and_then(|()| started.server.map_or(Ok(()), Server::check_alive)),
        };
        let advance = |done, fetched| {
            read.fetch_add(fetched, Ordering::Relaxed);
            self.monitor.advance(done).and_then(|()| check()).and_then(|()| throttle.pay(fetched, check))
        };
        let (size, first) =
            (info.cluster.segment_size, info.cluster.segment_size.segment_start(info.start_lsn));
        let receiver = Receiver::new(started.writer, info, started.directory_mode & 0o640);
        let outcome = match (replication, &self.archive) {
            // A standby also sends WAL that it has not replayed, so its stream begins once the end is known.
            (Some(replication), _) if info.from_standby && !self.limits.any() => {
                let stop = copy(info, &advance, &|| ())?;
                let stream = self.slot.stream(replication, info)?;
                let signal = Signal::new(&stream);
                signal.set(Phase::StopAt(stop.lsn));
                receiver
                    .run(Spooled::direct(stream), &signal, self.options.wal_timeout)
                    .map(|facts| (stop, Some(facts)))
            }
            (Some(replication), _) => {
                let stream = self.slot.stream(replication, info)?;
                let signal = Signal::new(&stream);
                std::thread::scope(|scope| {
                    let (is_spooled, signal) = (info.from_standby, &signal);
                    let stream_failed = &stream_failed;
                    let stream = move || {
                        let stream = if is_spooled {
                            Spooled::fill(stream, first, signal)
                        } else {
                            Ok(Spooled::direct(stream))
                        };
                        stream
                            .and_then(|stream| receiver.run(stream, signal, self.options.wal_timeout))
                            .inspect_err(|_| stream_failed.store(true, Ordering::Relaxed))
                    };
                    let streamer = scope.spawn(stream);
                    let stop = copy(info, &advance, &|| signal.set(Phase::Stopping));
                    signal.set(stop.as_ref().map_or(Phase::Abandoned, |stop| Phase::StopAt(stop.lsn)));
                    match (stop, streamer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))) {
                        (Ok(stop), Ok(facts)) => Ok((stop, Some(facts))),
                        (Err(Error::Interrupted) | Ok(_), Err(error)) | (Err(error), _) => Err(error),
                    }
                })
            }
            (None, archive) => {
                // Starting a backup on a primary has just finished a segment. Its arrival shows that
                // archiving works, before any time is spent on copying.
                if let Some(archive) =
                    archive.as_ref().filter(|_| !info.from_standby && started.server.is_some())
                {
                    self.waiter(started.server).await_segment_before(archive, &self.history, size, first)?;
                }
                copy(info, &advance, &|| ()).map(|stop| (stop, None))
            }
        };
        info.sizes.read_bytes = read.into_inner();
        outcome
    }

    /// Returns the copy of `pg_control` that is stored.
    fn copy_files(
        &self,
        info: &mut BackupInfo,
        started: &Started<'_>,
        (server, files): (&Server, &dyn Files),
        control: &ControlFile,
        advance: Advance<'_>,
    ) -> Result<ControlFile> {
        let (options, writer) = (self.options, started.writer);
        let catalog =
            self.destination.instance().and_then(|instance| instance.store().local_root()?.metadata().ok());
        let log = info.pgdata.as_path().join("log");
        let with_log =
            options.with_log || options.external_directories.iter().any(|named| named.starts_with(&log));
        let mut scanner =
            Scanner::new(files, catalog.map(|root| (root.dev(), root.ino())), with_log, &self.exclusions);
        scanner.cluster(control.major)?;
        let spaces = scanner.inventory.tablespaces.iter();
        let mut parts: Vec<_> =
            spaces.map(|space| space.location.as_path().join(control.major.tablespace_directory())).collect();
        parts.push(info.pgdata.as_path().to_owned());
        info.external_directories =
            apart_from_cluster(std::mem::take(&mut info.external_directories), &parts)?;
        info.external_directories.iter().try_for_each(|directory| scanner.external(directory))?;
        let mut inventory = scanner.inventory;
        let (config_files, saved) =
            Collector::new(files).collect(server.configuration_files()?, &self.exclusions)?;
        inventory.make_way_for(saved.iter().map(|(entry, _)| entry), config_files.main.is_some());
        if inventory.unlogged_relations > 0 {
            tracing::info!(
                "{} unlogged tables and indexes will come back empty",
                inventory.unlogged_relations
            );
        }

        let mut changes = None;
        if let Some(parent) = &self.parent {
            let (history, archive, waiter) =
                (&self.history, self.archive.as_ref(), self.waiter(Some(server)));
            let finder = ChangeFinder {
                server,
                files,
                control,
                info,
                parent: parent.info(),
                parent_image: &(parent.clone() as Arc<dyn Image>),
                history,
                archive,
                waiter,
                use_summaries: options.use_wal_summaries,
            };
            (info.mode, changes) = finder.find(options.mode)?;
            changes.iter_mut().for_each(|changes| {
                changes.distrust_recreated(&**parent, inventory.files.iter().map(|(entry, _)| entry))
            });
        }
        if options.mode.is_none() && info.mode != Mode::Full {
            tracing::info!("AUTO has chosen {}", info.mode);
        }

        let mut packer = writer.packer();
        for (entry, contents) in saved {
            match contents {
                Some(bytes) => packer.add_file(entry, FileRole::Data, &bytes)?,
                None => writer.add_entry(entry),
            }
        }
        (info.config_files, info.tablespaces) = (config_files, inventory.tablespaces);
        inventory.others.into_iter().for_each(|entry| writer.add_entry(entry));

        let copier = Copier {
            files,
            control,
            verify_pages: options.verify_pages,
            changes: changes.as_ref(),
            writer,
            advance,
        };
        let total = inventory.files.iter().map(|(entry, _)| entry.len).sum();
        self.monitor.task("Copying", total, || copier.copy(inventory.files, options.threads))?;
        inventory
            .absent_tablespaces
            .iter()
            .try_for_each(|absent| check_dropped(Some(server), absent.oid, &absent.location))?;
        let entry = generated_entry(paths::CONTROL_FILE, EntryKind::File, started.directory_mode & 0o640);
        let (stored, bytes) = files.control()?;
        packer.add_file(entry, FileRole::Data, &bytes)?;
        packer.finish()?;
        Ok(stored)
    }

    fn copy_archives(
        &self,
        info: &mut BackupInfo,
        started: &Started<'_>,
        stream: &mut BaseBackup,
        advance: Advance<'_>,
        hold: &dyn Fn(),
    ) -> Result<Stop> {
        if stream.timeline != info.timeline {
            return Err(timeline_changed(info));
        }
        let options = self.options;
        if let Some(server) = started.server
            && !options.exclude.is_empty()
        {
            server
                .included_files()?
                .iter()
                .try_for_each(|path| self.exclusions.check_keeps_configuration(path))?;
        }
        let mut found = self.monitor.task("Copying", stream.size, || {
            Unpacker::new(stream, started.writer, options.with_log, &self.exclusions).unpack(
                options.threads,
                options.verify_pages,
                advance,
            )
        })?;
        hold();
        let (stop, stop_timeline) = stream.finish()?;
        if stop_timeline != info.timeline {
            return Err(timeline_changed(info));
        }
        found.check(stream.skipped(), stop)?;
        let control = found.control.ok_or(Error::Failed("the server sent no pg_control".into()))?;
        // Without an SQL session, this is all that is known of the server's clock.
        info.recovery_time = Timestamp::from_second(control.checkpoint.time).ok();
        record_control(info, &control)?;
        // A restore leaves a postgresql.conf in the data directory, which the server need not be reading.
        let [main, ..] = started.server.map_or(Ok(Default::default()), Server::configuration_files)?;
        let directory = started.server.map(Server::data_directory).transpose()?.flatten();
        let is_elsewhere = main.zip(directory).is_some_and(|(main, directory)| !main.starts_with(directory));
        info.config_files.are_left_out = !found.has_configuration || is_elsewhere;
        if info.config_files.are_left_out {
            tracing::warn!(
                "the server's configuration files are outside its data directory, and the BASE source cannot back them up"
            );
        }
        found.empty.iter().try_for_each(|(oid, location)| check_dropped(started.server, *oid, location))?;
        info.tablespaces = found.tablespaces;
        Ok(Stop { lsn: stop, label: found.label, control })
    }

    fn finish(
        &self,
        info: &mut BackupInfo,
        writer: BackupWriter,
        (server, directory_mode): (Option<&Server>, u32),
        Stop { lsn: stop, label, control }: Stop,
        facts: Option<WalFacts>,
    ) -> Result<()> {
        match server {
            Some(server) => server.record_end(info)?,
            None => info.recovery_time = info.recovery_time.max(Some(Timestamp::now())),
        }
        let parsed = BackupLabel::parse(&label)?;
        if (parsed.start, parsed.timeline) != (info.start_lsn, info.timeline) {
            return Err(timeline_changed(info));
        }
        let (mut packer, file_mode) = (writer.packer(), directory_mode & 0o640);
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
        let facts = match (facts, &self.archive) {
            (Some(facts), _) => facts,
            (None, Some(archive)) => self.waiter(server).await_wal(archive, info, &control)?,
            (None, None) => self.waiter(server).await_archiver(info)?,
        };
        (info.last_record_lsn, info.tablespaces_created) = (facts.last_record, facts.creations);
        info.last_xid = facts.last_xid;
        dating::date(info, facts.last_commit, &control, server)?;
        let size = info.cluster.segment_size;
        info.sizes.wal_bytes =
            stop.0.next_multiple_of(size.bytes()).saturating_sub(size.segment_start(info.start_lsn).0);
        info.end_time = Some(Timestamp::now());
        Ok(writer.finish(info)?)
    }
}

/// A tablespace without files must have been dropped meanwhile.
fn check_dropped(server: Option<&Server>, oid: u32, location: &dyn std::fmt::Display) -> Result<()> {
    match server.map_or(Ok(true), |server| server.has_tablespace(oid))? {
        true => Err(Error::refused(
            format!("the files of tablespace {oid} are missing from {location}"),
            "check that its filesystem is mounted",
        )),
        false => Ok(()),
    }
}

fn record_control(info: &mut BackupInfo, control: &ControlFile) -> Result<()> {
    (info.checksum_version, info.limits) = (control.checksum_version, control.limits);
    (info.min_xid, info.min_multixact) = (control.checkpoint.oldest_xid, control.checkpoint.oldest_multixact);
    if control.checkpoint.timeline == info.timeline { Ok(()) } else { Err(timeline_changed(info)) }
}
