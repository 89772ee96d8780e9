//! One backup from its start to its stop.
//!
//! The order matters. A slot holds WAL from the backup's start. Files are listed after its checkpoint.
//! `pg_control` is read after every other file and before the stop, since on a standby it marks the end.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use jiff::Timestamp;
use pgthaw_catalog::{BackupInfo, BackupWriter, Control, EntryKind, FileRole, Mode, Status};
use pgthaw_pgclient::{BaseBackupOptions, Replication};
use pgthaw_pgformat::{BackupLabel, Lsn, paths};

use super::contents::{Started, Stop, record_control};
use super::copy::Advance;
use super::dating;
use super::plan::Plan;
use super::scan::generated_entry;
use super::server::{Server, timeline_changed};
use super::slot::{HeldSlot, Limits};
use super::source::{Files, Reading, own_control};
use super::spool::{Phase, Signal, Spooled};
use super::throttle::Throttle;
use super::wal::{self, Receiver};
use crate::{Error, Result};

struct Run<'a> {
    plan: &'a Plan<'a>,
    info: &'a mut BackupInfo,
    writer: &'a BackupWriter,
    /// For streaming the WAL.
    replication: Option<Replication>,
    limits: Limits,
    slot: &'a mut HeldSlot,
}

/// Writes the backup's whole file. The slot outlasts the run, since it may be moved on only after the commit.
pub(super) fn take(
    plan: &Plan<'_>,
    info: &mut BackupInfo,
    reading: Reading<'_>,
    replication: Option<Replication>,
    slot: &mut HeldSlot,
) -> Result<()> {
    let Plan { place, parent, options, .. } = plan;
    let writer = BackupWriter::create(place.store.clone(), &place.key, info, parent.clone(), options.writer)?;
    let mut run = Run { plan, info, writer: &writer, replication, limits: Limits::default(), slot };
    if let Some(replication) = &mut run.replication {
        run.limits = Limits::of(replication, run.info.cluster.major)?;
    }
    if !run.limits.any() {
        run.hold_slot()?;
    }
    if !run.info.stream {
        // Starting a backup finishes a segment only if something was written since the last one.
        reading.server().map_or(Ok(()), Server::write_some_wal)?;
    }
    match reading {
        Reading::Files(server, files, _) => run.take_files(&server, files),
        Reading::Base(server, base) => run.take_base(server.as_ref(), base),
    }?;
    info.end_time = Some(Timestamp::now());
    Ok(writer.finish(info)?)
}

impl Run<'_> {
    fn label(&self) -> String {
        format!("pgthaw {}", self.info.id)
    }

    fn hold_slot(&mut self) -> Result<()> {
        if let (Some(slot), Some(replication)) = (&self.plan.options.stream, &mut self.replication) {
            *self.slot = slot.hold(self.plan.connector, replication, self.info, self.limits)?;
        }
        Ok(())
    }

    /// For DIRECT and PRO.
    fn take_files(mut self, server: &Server, files: &dyn Files) -> Result<()> {
        let Self { plan, writer, .. } = self;
        self.info.start_lsn = server.start(&self.label(), !plan.options.smooth_checkpoint)?;
        if self.limits.any() {
            self.hold_slot()?;
        }
        server.record_start(self.info)?;
        let control = own_control(server, files)?;
        record_control(self.info, &control)?;
        let directory_mode = files.stat(Path::new(""))?.map_or(0o700, |root| root.mode & 0o750);
        let started = Started { plan, writer, server: Some(server), files: Some(files), directory_mode };
        let stop = self.with_wal(&started, |info, advance, before_stop| {
            let control = started.copy_files(info, server, files, &control, advance)?;
            before_stop();
            let least = started.least_stop(info)?;
            let (stop, label) = server.stop()?;
            // A standby may have followed another server's promotion, which the stop does not mind.
            if info.from_standby && files.control()?.0.recovery_timeline > info.timeline {
                return Err(timeline_changed(info));
            }
            Ok(Stop { lsn: stop.max(least), label, control, wal: None })
        })?;
        started.finish(self.info, stop)
    }

    fn take_base(mut self, server: Option<&Server>, mut base: Replication) -> Result<()> {
        let Self { plan, writer, .. } = self;
        let directory_mode = u32::from_str_radix(&base.show("data_directory_mode")?, 8).unwrap_or(0o700);
        let mut stream = base.base_backup(&BaseBackupOptions {
            label: self.label(),
            fast: !plan.options.smooth_checkpoint,
            verify_checksums: plan.options.verify_pages,
            estimate_size: plan.monitor.progress.is_some(),
        })?;
        self.info.start_lsn = stream.start;
        if self.limits.any() {
            self.hold_slot()?;
        }
        match server {
            Some(server) => server.record_start(self.info)?,
            None => self.info.state_since = Some(Timestamp::now()),
        }
        let started = Started { plan, writer, server, files: None, directory_mode };
        let stop = self.with_wal(&started, |info, advance, before_stop| {
            let stop = started.copy_archives(info, &mut stream, advance, before_stop)?;
            Ok(Stop { lsn: stop.lsn.max(started.least_stop(info)?), ..stop })
        })?;
        // Reading a standby's WAL may need this connection's place among the server's WAL senders.
        drop(stream);
        started.finish(self.info, stop)
    }

    /// Runs `copy` while the WAL is streamed, or after seeing that archiving works. `copy` must call the
    /// function that it is given before the stop position comes to exist, if it can.
    fn with_wal(
        &mut self,
        started: &Started<'_>,
        copy: impl FnOnce(&mut BackupInfo, Advance<'_>, &dyn Fn()) -> Result<Stop>,
    ) -> Result<Stop> {
        let plan = self.plan;
        let info = &mut *self.info;
        plan.destination.save(&Control::new(Status::Running, info.clone()))?;
        let stream_failed = AtomicBool::new(false);
        let check = || {
            if stream_failed.load(Ordering::Relaxed) {
                return Err(Error::Interrupted);
            }
            plan.monitor.check()?;
            Ok(started.server.map_or(Ok(()), |server| server.sql.check_alive())?)
        };
        let read = AtomicU64::new(0);
        let throttle = Throttle::new(plan.options.max_rate);
        let advance = |done, fetched| {
            read.fetch_add(fetched, Ordering::Relaxed);
            plan.monitor.advance(done)?;
            check()?;
            throttle.pay(fetched, check)
        };
        let first = info.cluster.segment_size.segment_start(info.start_lsn);
        let receiver = Receiver::new(self.writer, info, started.file_mode(), plan.options.wal_timeout);
        let outcome = match self.replication.take() {
            // A standby also sends WAL that it has not replayed, so its stream begins once the end is known.
            Some(replication) if info.from_standby && !self.limits.any() => {
                let stop = copy(info, &advance, &|| ())?;
                let stream = self.slot.stream(replication, info)?;
                let signal = Signal::new(&stream);
                signal.set(Phase::StopAt(stop.lsn));
                let received = receiver.run(Spooled::direct(stream), &signal);
                received.map(|wal| Stop { wal: Some(wal), ..stop })
            }
            Some(replication) => {
                let stream = self.slot.stream(replication, info)?;
                let signal = Signal::new(&stream);
                let is_standby = info.from_standby;
                let receive = || {
                    let stream = match is_standby {
                        true => Spooled::fill(stream, first, &signal),
                        false => Ok(Spooled::direct(stream)),
                    };
                    let received = stream.and_then(|stream| receiver.run(stream, &signal));
                    received.inspect_err(|_| stream_failed.store(true, Ordering::Relaxed))
                };
                std::thread::scope(|scope| {
                    let streamer = scope.spawn(receive);
                    let stop = copy(info, &advance, &|| signal.set(Phase::Stopping));
                    signal.set(stop.as_ref().map_or(Phase::Abandoned, |stop| Phase::StopAt(stop.lsn)));
                    match (stop, streamer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))) {
                        (Ok(stop), Ok(wal)) => Ok(Stop { wal: Some(wal), ..stop }),
                        // A stream that fails interrupts the copy, so its error is the cause.
                        (Err(Error::Interrupted) | Ok(_), Err(error)) | (Err(error), _) => Err(error),
                    }
                })
            }
            None => {
                // Starting a backup on a primary has just finished a segment. Its arrival shows that
                // archiving works, before any time is spent on copying.
                if let (Some(archive), Some(_), false) = (&plan.archive, started.server, info.from_standby) {
                    started.waiter().await_segment_before(archive, first)?;
                }
                copy(info, &advance, &|| ())
            }
        };
        info.sizes.read_bytes = read.into_inner();
        outcome
    }
}

impl Started<'_> {
    /// A standby ends a backup where its own files are consistent. That may be long before what its clients
    /// have seen, and before pages that are taken over from the parent unread.
    fn least_stop(&self, info: &BackupInfo) -> Result<Lsn> {
        let (Some(standby), true) = (self.server, info.from_standby) else { return Ok(Lsn(0)) };
        match (&self.plan.parent, info.mode) {
            _ if info.stream => standby.replayed(),
            (Some(parent), Mode::Page | Mode::Ptrack) => Ok(parent.info().stop_lsn),
            _ => Ok(Lsn(0)),
        }
    }

    /// Stores the label, makes sure of WAL that was not streamed, and dates the backup.
    fn finish(&self, info: &mut BackupInfo, stop: Stop) -> Result<()> {
        info.stop_lsn = stop.lsn;
        if info.from_standby && !info.stream {
            info.wal_digest = self.digest_replayed_wal(info)?;
        }
        match self.server {
            Some(server) => server.record_end(info)?,
            None => info.recovery_time = info.recovery_time.max(Some(Timestamp::now())),
        }
        let parsed = BackupLabel::parse(&stop.label)?;
        if (parsed.start, parsed.timeline) != (info.start_lsn, info.timeline) {
            return Err(timeline_changed(info));
        }
        let mut packer = self.writer.packer();
        let label = generated_entry(paths::BACKUP_LABEL, EntryKind::File, self.file_mode());
        packer.add_file(label, FileRole::Data, stop.label.as_bytes())?;
        let statuses = generated_entry("pg_wal/archive_status", EntryKind::Directory, self.directory_mode);
        self.writer.add_entry(statuses);
        if let Some(history) = &self.plan.history_file {
            let name = info.timeline.history_file_name();
            wal::add_history_file(&mut packer, &name, history, self.file_mode())?;
        }
        packer.finish()?;
        let wal = match stop.wal {
            Some(streamed) => streamed,
            None => self.waiter().await_wal(info, &stop.control)?,
        };
        info.last_record_lsn = wal.last_record;
        info.tablespaces_created = wal.creations;
        info.last_xid = wal.last_xid;
        let size = info.cluster.segment_size;
        info.sizes.wal_bytes =
            stop.lsn.0.next_multiple_of(size.bytes()).saturating_sub(size.segment_start(info.start_lsn).0);
        dating::date(info, wal.last_commit, &stop.control, self.server)
    }
}
