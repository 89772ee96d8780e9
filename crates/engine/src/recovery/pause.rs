//! Whether a server can pause at its target.
//!
//! It pauses only if it takes connections by then, and otherwise promotes without a word. To take connections
//! it needs to know every running transaction, and the WAL leaves some out while one has more than 64
//! subtransactions.

use pgthaw_pgformat::Lsn;
use pgthaw_pgformat::wal::Event;

use super::{Action, Plan};

/// Follows what a recovering server knows of the running transactions.
#[derive(Clone, Copy, Default)]
pub(crate) enum Snapshot {
    #[default]
    Unknown,
    /// It is whole once all transactions before this one have ended.
    Incomplete { next_xid: u32 },
    /// From this record on.
    Whole(Lsn),
}

impl Snapshot {
    pub(super) fn see(&mut self, lsn: Lsn, event: &Event) {
        *self = match (*self, event) {
            (Snapshot::Whole(_), _) => return,
            (_, Event::Checkpoint { is_shutdown: true, .. }) => Snapshot::Whole(lsn),
            (_, Event::RunningTransactions { is_incomplete: false, .. }) => Snapshot::Whole(lsn),
            (Snapshot::Unknown, Event::RunningTransactions { next_xid, .. }) => {
                Snapshot::Incomplete { next_xid: *next_xid }
            }
            (Snapshot::Incomplete { next_xid }, Event::RunningTransactions { oldest_xid, .. })
                if oldest_xid.wrapping_sub(next_xid) as i32 > 0 =>
            {
                Snapshot::Whole(lsn)
            }
            _ => return,
        };
    }

    /// Whether the server takes connections once it has replayed the record at `last`.
    pub(super) fn is_whole_at(self, last: Lsn) -> bool {
        matches!(self, Snapshot::Whole(lsn) if lsn <= last)
    }
}

impl Plan {
    /// A server that cannot pause after the record at `last` is shut down there, which can be undone as well.
    pub(super) fn ensure_pause(&mut self, snapshot: Snapshot, last: Lsn) {
        if self.action != Action::Pause || snapshot.is_whole_at(last) {
            return;
        }
        tracing::warn!(
            "the server cannot pause at {}: a transaction with more than 64 subtransactions was open, so it could \
             take no connection; it will shut down there, and --recovery-target-action=promote would open it",
            self.target
        );
        self.action = Action::Shutdown;
    }
}
