//! A physical replication connection and its commands.

mod base;
mod stream;

use pgthaw_pgformat::{Lsn, TimelineId};
use postgres_protocol::message::frontend;

pub use self::base::{BaseArchive, BaseBackup, BaseBackupOptions};
pub use self::stream::{WalMessage, WalStream};
use crate::connection::{Connection, Login, ServerRole};
use crate::runtime::Driver;
use crate::wire::{Incoming, Wire, unexpected};
use crate::{Result, Row};

pub struct Replication {
    driver: Driver,
    /// Gone once a stream has taken the connection over.
    wire: Option<Wire>,
}

fn quoted(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

impl Connection for Replication {
    async fn log_in(login: Login<'_>) -> Result<Self> {
        Ok(Self { driver: login.driver.clone(), wire: Some(Wire::log_in(login).await?) })
    }

    fn server_role(&mut self) -> Result<ServerRole> {
        let is_standby = self.show("in_hot_standby")? == "on";
        let is_read_only = is_standby || self.show("default_transaction_read_only")? == "on";
        Ok(ServerRole { is_standby, is_read_only })
    }
}

impl Replication {
    fn command(&mut self, command: &str) -> Result<Vec<Row>> {
        let wire = self.wire.as_mut().ok_or_else(unexpected)?;
        self.driver.run(wire.query(command.as_bytes()))
    }

    pub fn show(&mut self, setting: &str) -> Result<String> {
        Row::only(self.command(&format!("SHOW {setting}"))?)?.get(0)
    }

    /// The system identifier, the current timeline, and how far its WAL is flushed.
    pub fn identify_system(&mut self) -> Result<(u64, TimelineId, Lsn)> {
        let row = Row::only(self.command("IDENTIFY_SYSTEM")?)?;
        Ok((row.get(0)?, row.get(1)?, row.get(2)?))
    }

    /// A timeline's history file; `None` if the server has none.
    pub fn timeline_history(&mut self, timeline: TimelineId) -> Result<Option<Vec<u8>>> {
        const UNDEFINED_FILE: &str = "58P01";
        if timeline == TimelineId::FIRST {
            return Ok(None);
        }
        match self.command(&format!("TIMELINE_HISTORY {timeline}")) {
            Err(error) if error.server_code() == Some(UNDEFINED_FILE) => Ok(None),
            rows => Ok(Row::only(rows?)?.bytes(1).map(<[u8]>::to_vec)),
        }
    }

    /// Makes a slot that holds WAL from now on; `false` if the name is taken.
    pub fn create_slot(&mut self, name: &str, temporary: bool) -> Result<bool> {
        const DUPLICATE_OBJECT: &str = "42710";
        let kind = if temporary { "TEMPORARY PHYSICAL" } else { "PHYSICAL" };
        match self.command(&format!("CREATE_REPLICATION_SLOT {} {kind} (RESERVE_WAL)", quoted(name))) {
            Err(error) if error.server_code() == Some(DUPLICATE_OBJECT) => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// Whether a slot holds any WAL; `None` if there is no such slot.
    pub fn slot_holds_wal(&mut self, name: &str) -> Result<Option<bool>> {
        let row = Row::only(self.command(&format!("READ_REPLICATION_SLOT {}", quoted(name)))?)?;
        Ok(row.bytes(0).map(|_| row.bytes(1).is_some()))
    }

    pub fn drop_slot(&mut self, name: &str) -> Result<()> {
        self.command(&format!("DROP_REPLICATION_SLOT {} WAIT", quoted(name))).map(drop)
    }

    /// Tells a slot that its WAL up to `lsn` is safely stored.
    pub fn advance_slot(mut self, name: &str, timeline: TimelineId, lsn: Lsn) -> Result<()> {
        let mut wire = self.start_replication(Some(name), timeline, lsn)?;
        self.driver.runtime.block_on(async {
            let sent = stream::send_status(&mut wire, lsn.0, lsn.0).await;
            wire.close().await;
            sent
        })
    }

    fn start_replication(&mut self, slot: Option<&str>, timeline: TimelineId, from: Lsn) -> Result<Wire> {
        let slot = slot.map(|name| format!("SLOT {} ", quoted(name))).unwrap_or_default();
        let command = format!("START_REPLICATION {slot}PHYSICAL {from} TIMELINE {timeline}");
        let mut wire = self.wire.take().ok_or_else(unexpected)?;
        self.driver.run(async {
            wire.send(|out| frontend::query(&command, out)).await?;
            if matches!(wire.receive().await?, Incoming::CopyBoth) { Ok(()) } else { Err(unexpected()) }
        })?;
        Ok(wire)
    }

    /// With `moves_slot`, the slot lets go of what has been received. Ask [`Replication::may_be_synchronous`] first.
    pub fn stream_wal(
        mut self,
        slot: Option<&str>,
        timeline: TimelineId,
        from: Lsn,
        moves_slot: bool,
    ) -> Result<WalStream> {
        let wire = self.start_replication(slot, timeline, from)?;
        Ok(WalStream::start(self.driver.clone(), wire, moves_slot))
    }

    /// Whether the server might take this connection for a synchronous standby, if it reported a flush position.
    pub fn may_be_synchronous(&mut self) -> Result<bool> {
        let names = self.show("synchronous_standby_names")?.to_lowercase();
        let is_named = names.contains('*') || names.contains(&self.show("application_name")?.to_lowercase());
        Ok(is_named && !names.is_empty() && self.show("in_hot_standby")? == "off")
    }
}

impl Drop for Replication {
    fn drop(&mut self) {
        if let Some(wire) = &mut self.wire {
            self.driver.runtime.block_on(wire.close());
        }
    }
}
