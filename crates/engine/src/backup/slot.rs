//! The replication slot that keeps a streamed backup's WAL on the server.

use pgthaw_catalog::BackupInfo;
use pgthaw_pgclient::{Connector, Replication};

use crate::{Error, Result};

const DEFAULT_NAME: &str = "pg_probackup_slot";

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
pub(super) struct Held {
    pub(super) name: Option<String>,
    is_permanent: bool,
    was_created: bool,
}

impl Slot {
    pub(super) fn hold(&self, replication: &mut Replication, info: &BackupInfo) -> Result<Held> {
        let names = match self {
            Slot::None => return Ok(Held::default()),
            Slot::Permanent { name, create } => {
                let name = name.as_deref().unwrap_or(DEFAULT_NAME);
                let was_created = *create && replication.create_slot(name, false)?;
                let holds_wal = replication.slot_holds_wal(name)?.ok_or_else(|| {
                    Error::refused(
                        format!("the replication slot {name:?} does not exist"),
                        "add --create-slot or --temp-slot",
                    )
                })?;
                // A slot that was never used holds nothing, and a standby's backup may start before the last one ended.
                if (!holds_wal || info.from_standby)
                    && let Err(error) =
                        replication.create_slot(&format!("{DEFAULT_NAME}_{}", info.state), true)
                {
                    tracing::warn!(
                        "the slot {name:?} may not hold this backup's WAL, and no second one can be made: {error}"
                    );
                }
                return Ok(Held { name: Some(name.into()), is_permanent: true, was_created });
            }
            Slot::Temporary(Some(name)) => vec![name.clone()],
            // A backup that runs beside this one may have the usual name.
            Slot::Temporary(None) => vec![DEFAULT_NAME.into(), format!("{DEFAULT_NAME}_{}", info.state)],
        };
        for name in &names {
            if replication.create_slot(name, true)? {
                return Ok(Held { name: Some(name.clone()), ..Held::default() });
            }
        }
        Err(Error::refused(
            format!("the replication slot {:?} exists already", names[0]),
            "leave out --temp-slot to use it",
        ))
    }
}

impl Held {
    /// After a backup that is safely stored, lets the server drop the WAL before its end. After one that
    /// failed, removes a slot that was made for it, which would otherwise keep WAL for ever.
    pub(super) fn release(&self, connector: &Connector, stored: Option<&BackupInfo>) {
        let Some(name) =
            self.name.as_ref().filter(|_| self.is_permanent && (stored.is_some() || self.was_created))
        else {
            return;
        };
        let released = connector.for_cleaning_up().replication().and_then(|mut replication| match stored {
            Some(info) => replication.advance_slot(name, info.timeline, info.stop_lsn),
            None => replication.drop_slot(name),
        });
        if let Err(error) = released {
            tracing::warn!("the replication slot {name:?} still keeps WAL on the server: {error}");
        }
    }
}
