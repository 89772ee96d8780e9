//! Taking a backup of a running server. It counts only once its file is durable and its control record says so.
//!
//! The steps, in order: `source` connects, `plan` decides and checks, `run` takes the backup from its start to its
//! stop, and `commit` records and validates it. Within the run, `contents` stores the files, while `wal` streams the
//! WAL or `archived` waits for it.

mod archived;
mod base;
mod changes;
mod commit;
mod contents;
mod copy;
mod dating;
mod exclude;
mod options;
mod outside;
mod pages;
mod plan;
mod replayed;
mod run;
mod scan;
mod server;
mod server_wal;
mod slot;
mod source;
mod spool;
mod throttle;
mod wal;

use pgthaw_catalog::BackupInfo;
use pgthaw_pgclient::Connector;

pub use self::options::{Destination, ExternalDirectories, Options, Parent};
use self::plan::Plan;
pub use self::server::system_id;
use self::slot::HeldSlot;
pub use self::slot::Slot;
pub use self::source::{Files, Kind, LocalFiles, SftpFiles, SourceFile, Stat};
use crate::{Monitor, Result};

/// Takes a backup, and returns its facts.
pub fn backup(
    destination: &Destination,
    connector: &Connector,
    options: &Options<'_>,
    monitor: &Monitor,
) -> Result<BackupInfo> {
    plan::check_catalog_is_outside(destination, options)?;
    source::with_source(connector, options.source, options.pgdata, |mut reading| {
        let plan = Plan::make(destination, connector, &mut reading, options, monitor)?;
        let replication = plan.connect_for_wal(reading.server())?;
        let mut info = plan.initial.clone();
        if options.dry_run {
            if plan.is_id_taken {
                return Err(pgthaw_catalog::Error::BackupExists(plan.place.id).into());
            }
            tracing::info!("Dry run: backup {} would be taken with {}", info.id, plan.summary());
            return Ok(info);
        }

        let lease = commit::claim(&plan)?;
        tracing::info!("Backup {} started: {}", info.id, plan.summary());
        let mut slot = HeldSlot::default();
        let taken = run::take(&plan, &mut info, reading, replication, &mut slot);
        if let Err(error) = taken.and_then(|()| commit::commit(&plan, &mut info, lease.as_ref())) {
            slot.release(connector, None);
            commit::record_failure(&plan, info);
            // An interruption can show as any error.
            monitor.check()?;
            return Err(error);
        }
        slot.release(connector, Some(&info));

        commit::validate(&plan, &info)?;
        dating::await_shown_time(&info);
        tracing::info!("Backup {} completed successfully.", info.id);
        Ok(info)
    })
}
