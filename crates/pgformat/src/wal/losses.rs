//! What the transactions of one segment have destroyed: rows, relations' files and databases.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::record::{DATABASE, Event};
use super::{RelationId, WalRecord};
use crate::Lsn;

const HEAP: u8 = 10;

/// The rows of one relation that were deleted or replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LostRows {
    pub relation: RelationId,
    pub deleted: u32,
    pub updated: u32,
}

/// A commit that has dropped a relation's file, or changed many rows in this segment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LosingCommit {
    pub xid: u32,
    pub lsn: Lsn,
    /// Microseconds since 1970.
    pub time: i64,
    /// Dropping a table drops its files, and so does truncating or rewriting it.
    pub dropped_files: Vec<RelationId>,
    /// Those of its subtransactions are included.
    pub rows: Vec<LostRows>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Losses {
    pub commits: Vec<LosingCommit>,
    /// The rows of each transaction or subtransaction that has not ended here, however few.
    pub unfinished: Vec<(u32, Vec<LostRows>)>,
    /// Each with the transaction that drops it.
    pub dropped_databases: Vec<(u32, u32)>,
}

impl Losses {
    /// A commit with fewer rows than this in each relation is left out, or the list would grow as the WAL does.
    pub const FEWEST_ROWS: u32 = 32;
}

#[derive(Default)]
pub(super) struct LossCounter {
    losses: Losses,
    unfinished: BTreeMap<u32, Vec<LostRows>>,
}

fn add(all: &mut Vec<LostRows>, more: LostRows) {
    match all.iter_mut().rfind(|rows| rows.relation == more.relation) {
        Some(rows) => {
            rows.deleted = rows.deleted.saturating_add(more.deleted);
            rows.updated = rows.updated.saturating_add(more.updated);
        }
        None => all.push(more),
    }
}

impl LossCounter {
    pub(super) fn see(&mut self, record: &WalRecord<'_>, event: Option<&Event>) {
        const DELETE: u8 = 0x10;
        const UPDATE: u8 = 0x20;
        const HEAP_ONLY_UPDATE: u8 = 0x40;
        const DROP_DATABASE: u8 = 0x20;
        let (manager, operation) = record.kind();
        // The highest bit of a heap operation says that it has begun a new page.
        match (manager, operation & 0x70, event) {
            (HEAP, DELETE, _) => self.count(record, 1, 0),
            (HEAP, UPDATE | HEAP_ONLY_UPDATE, _) => self.count(record, 0, 1),
            (DATABASE, DROP_DATABASE, Some(Event::DatabaseRewritten(database))) => {
                self.losses.dropped_databases.push((*database, record.xid()));
            }
            (.., Some(Event::TransactionEnd { xid, time, committed })) => {
                self.end(record, *xid, committed.then_some(*time));
            }
            _ => {}
        }
    }

    fn count(&mut self, record: &WalRecord<'_>, deleted: u32, updated: u32) {
        let mut relation = None;
        record.blocks(|block| relation = Some(block.relation));
        if let Some(relation) = relation {
            add(self.unfinished.entry(record.xid()).or_default(), LostRows { relation, deleted, updated });
        }
    }

    fn end(&mut self, record: &WalRecord<'_>, xid: u32, committed_at: Option<i64>) {
        let (subtransactions, dropped_files) = record.ended_with().unwrap_or_default();
        let mut rows = self.unfinished.remove(&xid).unwrap_or_default();
        for more in subtransactions.iter().filter_map(|xid| self.unfinished.remove(xid)).flatten() {
            add(&mut rows, more);
        }
        let is_many = |rows: &LostRows| rows.deleted.saturating_add(rows.updated) >= Losses::FEWEST_ROWS;
        if let Some(time) = committed_at
            && (!dropped_files.is_empty() || rows.iter().any(is_many))
        {
            self.losses.commits.push(LosingCommit { xid, lsn: record.lsn, time, dropped_files, rows });
        }
    }

    pub(super) fn finish(self) -> Losses {
        Losses { unfinished: self.unfinished.into_iter().collect(), ..self.losses }
    }
}
