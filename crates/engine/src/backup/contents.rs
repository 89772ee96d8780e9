//! Storing a cluster's files once its backup has started, whether we read them or the server sends them.

use jiff::Timestamp;
use pgthaw_catalog::{BackupInfo, BackupWriter, EntryKind, FileRole, Mode, Tablespace};
use pgthaw_pgclient::BaseBackup;
use pgthaw_pgformat::{ControlFile, Lsn, paths};

use super::archived::ArchiveWaiter;
use super::base;
use super::changes::ChangeFinder;
use super::copy::{Advance, Copier};
use super::outside::save_configuration;
use super::plan::Plan;
use super::scan::{generated_entry, scan};
use super::server::{Server, timeline_changed};
use super::source::Files;
use super::wal::WalFacts;
use crate::{Error, Result};

/// A backup that the server has started.
pub(super) struct Started<'a> {
    pub(super) plan: &'a Plan<'a>,
    pub(super) writer: &'a BackupWriter,
    pub(super) server: Option<&'a Server>,
    /// With BASE, the server's files cannot be read.
    pub(super) files: Option<&'a dyn Files>,
    pub(super) directory_mode: u32,
}

/// What is known once the server has stopped a backup.
pub(super) struct Stop {
    pub(super) lsn: Lsn,
    pub(super) label: String,
    /// The backup's copy of `pg_control`.
    pub(super) control: ControlFile,
    /// Set once the WAL has been streamed.
    pub(super) wal: Option<WalFacts>,
}

impl Started<'_> {
    pub(super) fn file_mode(&self) -> u32 {
        self.directory_mode & 0o640
    }

    pub(super) fn waiter(&self) -> ArchiveWaiter<'_> {
        ArchiveWaiter { plan: self.plan, server: self.server, timeout: self.plan.options.wal_timeout }
    }

    /// For DIRECT and PRO. Returns the copy of `pg_control` that is stored.
    pub(super) fn copy_files(
        &self,
        info: &mut BackupInfo,
        server: &Server,
        files: &dyn Files,
        control: &ControlFile,
        advance: Advance<'_>,
    ) -> Result<ControlFile> {
        let Self { plan, writer, .. } = *self;
        let mut inventory = scan(plan, info, files, control.major)?;
        let configuration = save_configuration(files, server.configuration_paths()?, &plan.exclusions)?;
        let saved = configuration.entries.iter().map(|(entry, _)| entry);
        inventory.make_way_for(saved, configuration.paths.main.is_some());
        let unlogged = inventory.unlogged_relations;
        if unlogged > 0 {
            tracing::info!("{unlogged} unlogged tables and indexes will come back empty");
        }

        let mut changes = None;
        if let Some(chain) = plan.parent.as_deref() {
            let parent = chain.info();
            let waiter = self.waiter();
            let finder =
                ChangeFinder { plan, server, files, control, info, parent, parent_image: chain, waiter };
            (info.mode, changes) = finder.find()?;
            if let Some(changes) = &mut changes {
                changes.distrust_recreated(chain, &inventory.files);
            }
        }
        if plan.options.mode.is_none() && info.mode != Mode::Full {
            tracing::info!("AUTO has chosen {}", info.mode);
        }

        let mut packer = writer.packer();
        for (entry, contents) in configuration.entries {
            match contents {
                Some(bytes) => packer.add_file(entry, FileRole::Data, &bytes)?,
                None => writer.add_entry(entry),
            }
        }
        info.config_files = configuration.paths;
        info.tablespaces = inventory.tablespaces;
        for entry in inventory.others {
            writer.add_entry(entry);
        }

        let verify_pages = plan.options.verify_pages;
        let copier = Copier { files, control, verify_pages, changes: changes.as_ref(), writer, advance };
        let total = inventory.files.iter().map(|(entry, _)| entry.len).sum();
        plan.monitor.task("Copying", total, || copier.copy(inventory.files, plan.options.threads))?;
        self.check_dropped(&inventory.absent_tablespaces)?;
        let entry = generated_entry(paths::CONTROL_FILE, EntryKind::File, self.file_mode());
        let (stored, bytes) = files.control()?;
        packer.add_file(entry, FileRole::Data, &bytes)?;
        packer.finish()?;
        Ok(stored)
    }

    /// For BASE, where the server stops the backup by itself after the last archive.
    pub(super) fn copy_archives(
        &self,
        info: &mut BackupInfo,
        stream: &mut BaseBackup,
        advance: Advance<'_>,
        before_stop: &dyn Fn(),
    ) -> Result<Stop> {
        if stream.timeline != info.timeline {
            return Err(timeline_changed(info));
        }
        let Self { plan, writer, .. } = *self;
        if let Some(server) = self.server
            && !plan.options.exclude.is_empty()
        {
            for path in server.included_files()? {
                plan.exclusions.check_keeps_configuration(&path)?;
            }
        }
        let mut found =
            plan.monitor.task("Copying", stream.size, || base::unpack(stream, writer, plan, advance))?;
        before_stop();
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
        let main = self.server.map_or(Ok(Default::default()), Server::configuration_paths)?.main;
        let directory = self.server.map(Server::data_directory).transpose()?.flatten();
        let is_elsewhere = main.zip(directory).is_some_and(|(main, directory)| !main.starts_with(directory));
        info.config_files.are_left_out = !found.has_configuration || is_elsewhere;
        if info.config_files.are_left_out {
            tracing::warn!(
                "the server's configuration files are outside its data directory, and the BASE source cannot back them up"
            );
        }
        self.check_dropped(&found.empty)?;
        info.tablespaces = found.tablespaces;
        Ok(Stop { lsn: stop, label: found.label, control, wal: None })
    }

    /// A tablespace without files must have been dropped meanwhile.
    fn check_dropped(&self, without_files: &[Tablespace]) -> Result<()> {
        for Tablespace { oid, location } in without_files {
            if self.server.map_or(Ok(true), |server| server.has_tablespace(*oid))? {
                let message = format!("the files of tablespace {oid} are missing from {location}");
                return Err(Error::refused(message, "check that its filesystem is mounted"));
            }
        }
        Ok(())
    }
}

pub(super) fn record_control(info: &mut BackupInfo, control: &ControlFile) -> Result<()> {
    info.checksum_version = control.checksum_version;
    info.limits = control.limits;
    info.min_xid = control.checkpoint.oldest_xid;
    info.min_multixact = control.checkpoint.oldest_multixact;
    if control.checkpoint.timeline == info.timeline { Ok(()) } else { Err(timeline_changed(info)) }
}
