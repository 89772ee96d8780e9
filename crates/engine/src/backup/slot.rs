//! The replication slot that keeps a streamed backup's WAL on the server.
//!
//! As a rule the slot is made before the backup starts, and stays where it is. But a server with
//! `max_slot_wal_keep_size` or `idle_replication_slot_timeout` ends the connection of a slot that lags or is idle.
//! There the slot is made once the backup has started, is used at once, and is moved on with the stream.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use pgthaw_catalog::BackupInfo;
use pgthaw_pgclient::{Connector, Replication, WalStream};
use pgthaw_pgformat::Major;

use crate::{Error, Result};

const DEFAULT_NAME: &str = "pg_probackup_slot";
/// How soon a [`Keeper`] notices that its slot is gone.
const KEEPER_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Slot {
    /// Gone when the backup ends, however it ends.
    Temporary(Option<String>),
    /// One that stays, and is moved on to the backup's end.
    Permanent { name: Option<String>, create: bool },
    /// The server may then recycle WAL before it has been streamed.
    None,
}

#[derive(Default)]
pub(super) struct HeldSlot {
    name: Option<String>,
    is_permanent: bool,
    was_created: bool,
    /// The stream reports what it has received as flushed.
    is_moved: bool,
    /// The server limits how far a slot may lag, and this one cannot be moved.
    may_be_lost: bool,
    keeper: Option<Keeper>,
}

/// What makes a server give up on a slot.
#[derive(Clone, Copy, Default)]
pub(super) struct Limits {
    lag: bool,
    idleness: bool,
}

impl Limits {
    pub(super) fn of(replication: &mut Replication, major: Major) -> Result<Self> {
        Ok(Self {
            lag: replication.show("max_slot_wal_keep_size")? != "-1",
            idleness: major >= Major::V18 && replication.show("idle_replication_slot_timeout")? != "0",
        })
    }

    pub(super) fn any(self) -> bool {
        self.lag || self.idleness
    }
}

/// Holds a temporary slot on a connection of its own, for a stream that must not report a flush position and so cannot
/// move one. When the server gives up on the slot, it ends only this connection, and another slot is made.
struct Keeper {
    stop: Option<mpsc::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Keeper {
    fn start(connector: &Connector, name: String) -> Result<Self> {
        let connector = connector.for_cleaning_up();
        let hold = move || {
            let mut replication = connector.replication()?;
            match replication.create_slot(&name, true)? {
                true => Ok(replication),
                false => Err(Error::Failed(format!("the replication slot {name:?} exists already"))),
            }
        };
        let mut held = Some(hold()?);
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            while stopped.recv_timeout(KEEPER_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                if held.as_mut().is_none_or(|replication| replication.identify_system().is_err()) {
                    held = hold().ok();
                }
            }
        });
        Ok(Self { stop: Some(stop), thread: Some(thread) })
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.stop.take();
        self.thread.take().map(JoinHandle::join);
    }
}

/// A name that no other backup's slot has.
fn own_name(info: &BackupInfo) -> String {
    format!("{DEFAULT_NAME}_{}", info.state)
}

fn make_temporary(replication: &mut Replication, names: &[&str]) -> Result<HeldSlot> {
    for &name in names {
        if replication.create_slot(name, true)? {
            return Ok(HeldSlot { name: Some(name.into()), ..HeldSlot::default() });
        }
    }
    let message = format!("the replication slot {:?} exists already", names[0]);
    Err(Error::refused(message, "leave out --temp-slot to use it"))
}

impl Slot {
    pub(super) fn hold(
        &self,
        connector: &Connector,
        replication: &mut Replication,
        info: &BackupInfo,
        limits: Limits,
    ) -> Result<HeldSlot> {
        let is_moved = limits.lag && !replication.may_be_synchronous()?;
        if limits.lag && !is_moved && matches!(self, Slot::Temporary(_)) {
            // If this fails, the stream goes without a slot, which it needs only if it falls behind.
            let warn = |error: &Error| tracing::warn!("no slot holds this backup's WAL: {error}");
            let keeper = Keeper::start(connector, own_name(info)).inspect_err(warn).ok();
            return Ok(HeldSlot { keeper, ..HeldSlot::default() });
        }
        let made = self.make(replication, info, limits)?;
        Ok(HeldSlot { is_moved, may_be_lost: limits.lag && !is_moved, ..made })
    }

    fn make(&self, replication: &mut Replication, info: &BackupInfo, limits: Limits) -> Result<HeldSlot> {
        let (name, create) = match self {
            Slot::None => return Ok(HeldSlot::default()),
            Slot::Temporary(Some(name)) => return make_temporary(replication, &[name]),
            // A backup that runs beside this one may have the usual name.
            Slot::Temporary(None) => return make_temporary(replication, &[DEFAULT_NAME, &own_name(info)]),
            Slot::Permanent { name, create } => (name.as_deref().unwrap_or(DEFAULT_NAME), *create),
        };
        let was_created = create && replication.create_slot(name, false)?;
        let Some(holds_wal) = replication.slot_holds_wal(name)? else {
            let message = format!("the replication slot {name:?} does not exist");
            return Err(Error::refused(message, "add --create-slot or --temp-slot"));
        };
        // A slot that was never used holds nothing, and a standby's backup may start before the last one ended. A
        // temporary slot then holds the WAL, except on a server with limits, which would give up on an unused one.
        if (!holds_wal || info.from_standby)
            && !limits.any()
            && let Err(error) = replication.create_slot(&own_name(info), true)
        {
            tracing::warn!(
                "the slot {name:?} may not hold this backup's WAL, and no second one can be made: {error}"
            );
        }
        Ok(HeldSlot { name: Some(name.into()), is_permanent: true, was_created, ..HeldSlot::default() })
    }
}

impl HeldSlot {
    /// Streams from the beginning of the segment in which the backup starts.
    pub(super) fn stream(&self, replication: Replication, info: &BackupInfo) -> Result<WalStream> {
        let from = info.cluster.segment_size.segment_start(info.start_lsn);
        Ok(replication.stream_wal(self.name.as_deref(), info.timeline, from, self.is_moved)?)
    }

    /// After a backup that is safely stored, lets the server drop the WAL before its end. After one that
    /// failed, removes a slot that was made for it, which would otherwise keep WAL for ever.
    pub(super) fn release(&mut self, connector: &Connector, stored: Option<&BackupInfo>) {
        self.keeper.take();
        let Some(name) = &self.name else { return };
        if self.may_be_lost && stored.is_none() {
            tracing::warn!(
                "if the server has ended the connection, the slot {name:?} has exceeded max_slot_wal_keep_size: to move \
                 it on would have made the backup a synchronous standby; --temp-slot has no such limit"
            );
        }
        if !self.is_permanent || stored.is_none() && !self.was_created {
            return;
        }
        let connector = connector.for_cleaning_up();
        let released = connector.replication().and_then(|mut replication| match stored {
            // Even one report of a flush position could release commits that wait for a real standby.
            Some(info) if replication.may_be_synchronous()? => {
                let advance = "SELECT pg_catalog.pg_replication_slot_advance($1::name, $2::pg_lsn)::text";
                connector.sql()?.query(advance, &[name, &info.stop_lsn.to_string()]).map(drop)
            }
            Some(info) => replication.advance_slot(name, info.timeline, info.stop_lsn),
            None => replication.drop_slot(name),
        });
        if let Err(error) = released {
            tracing::warn!("the replication slot {name:?} still keeps WAL on the server: {error}");
        }
    }
}
