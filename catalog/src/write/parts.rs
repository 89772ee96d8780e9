//! The objects that one backup file is written to.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use pgthaw_storage::{Durability, IfExists, Store, Upload};

use crate::format::MAX_PARTS;
use crate::format::header::{HEADER_LEN, Header};
use crate::format::record::{Batch, Location};
use crate::format::summary::part_key;
use crate::{Error, Result, WriterOptions};

pub(super) struct Part {
    header: Header,
    upload: Box<dyn Upload>,
    pub(super) len: u64,
}

impl Part {
    pub(super) fn append(&mut self, batch: &mut Batch) -> Result<Vec<Location>> {
        let (bytes, locations) = batch.seal(&self.header, self.len);
        self.upload.write(bytes)?;
        self.len += bytes.len() as u64;
        batch.clear();
        Ok(locations)
    }

    pub(super) fn publish(self, if_exists: IfExists) -> Result<()> {
        Ok(self.upload.publish(if_exists)?)
    }
}

struct Factory {
    store: Arc<dyn Store>,
    key: String,
    header: Header,
    durability: Durability,
    made: AtomicUsize,
}

impl Factory {
    fn next_part(&self) -> Result<Part> {
        let number = self.made.fetch_add(1, Ordering::Relaxed);
        if number >= MAX_PARTS {
            return Err(Error::Invalid(format!("a backup cannot have more than {MAX_PARTS} segments")));
        }
        let header = Header { part: number as u16, ..self.header };
        let mut upload = self.store.create(&part_key(&self.key, header.part), self.durability)?;
        upload.write(&header.encode())?;
        Ok(Part { header, upload, len: HEADER_LEN as u64 })
    }
}

/// Several parts grow side by side, one in each lane. A part that reaches the store's limit is set aside,
/// and a new one takes its lane.
pub(super) struct Parts {
    factory: Factory,
    lanes: Vec<Mutex<Part>>,
    /// Lanes that share one of these are not written at the same time.
    turns: Vec<Mutex<()>>,
    next_lane: AtomicUsize,
    full: Mutex<Vec<Part>>,
}

impl Parts {
    pub(super) fn new(
        store: Arc<dyn Store>,
        key: &str,
        header: Header,
        WriterOptions { parts: lanes, writers, durability }: WriterOptions,
    ) -> Result<Self> {
        let turns = (0..writers.unwrap_or(lanes).max(1)).map(|_| Mutex::new(())).collect();
        let factory = Factory { store, key: key.into(), header, durability, made: AtomicUsize::new(0) };
        let lanes = (0..lanes.max(1)).map(|_| factory.next_part().map(Mutex::new)).collect::<Result<_>>()?;
        Ok(Self { factory, lanes, turns, next_lane: AtomicUsize::new(0), full: Mutex::default() })
    }

    /// Writes the batch's records next to each other, and empties it.
    pub(super) fn append(&self, batch: &mut Batch) -> Result<Vec<Location>> {
        let lane = self.next_lane.fetch_add(1, Ordering::Relaxed) % self.lanes.len();
        let _turn = self.turns[lane % self.turns.len()].lock();
        let mut part = self.lanes[lane].lock();
        // The first part must still have room for the summary.
        let limit = part_limit(&*self.factory.store);
        if part.len > HEADER_LEN as u64 && part.len + batch.len() as u64 > limit {
            self.full.lock().push(std::mem::replace(&mut *part, self.factory.next_part()?));
        }
        part.append(batch)
    }

    /// The first part, and the others in order.
    pub(super) fn into_parts(self) -> (Part, Vec<Part>) {
        let mut parts = self.full.into_inner();
        parts.extend(self.lanes.into_iter().map(Mutex::into_inner));
        parts.sort_by_key(|part| part.header.part);
        (parts.remove(0), parts)
    }
}

/// A part is full well before the store's limit, so that the batch under way and the tables still fit.
pub(super) fn part_limit(store: &dyn Store) -> u64 {
    store.max_object_len() / 16 * 15
}
