//! Storing streamed WAL in the backup, as the segment files of its `pg_wal`.
//!
//! Each record is verified as it passes. The WAL is cut exactly at the backup's stop position and padded
//! with zeros, so a server that replays all of it ends at the backup's end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use pgthaw_catalog::{
    BackupInfo, BackupWriter, Entry, EntryKind, FileRole, FileWriter, Packer, TablespaceCreation,
};
use pgthaw_pgclient::WalMessage;
use pgthaw_pgformat::wal::{Break, Decoder, Event};
use pgthaw_pgformat::{Lsn, PAGE_SIZE, paths};

use super::scan::generated_entry;
use super::server::timeline_changed;
use super::spool::{Phase, Signal, Spooled};
use crate::{Error, Result};

/// Adds a file to `pg_wal`, marked as archived: archiving it was the source's job.
pub(super) fn add_history_file(packer: &mut Packer<'_>, name: &str, bytes: &[u8], mode: u32) -> Result<()> {
    packer.add_file(wal_entry(name, mode), FileRole::Wal, bytes)?;
    mark_archived(packer, name, mode)
}

fn mark_archived(packer: &mut Packer<'_>, name: &str, mode: u32) -> Result<()> {
    Ok(packer.add_file(wal_entry(&format!("archive_status/{name}.done"), mode), FileRole::Wal, b"")?)
}

fn wal_entry(name: &str, mode: u32) -> Entry {
    generated_entry(&paths::wal_file(name), EntryKind::File, mode)
}

/// What reading a backup's WAL has shown.
pub(super) struct WalFacts {
    pub(super) last_record: Lsn,
    pub(super) last_commit: Option<Timestamp>,
    /// The last transaction to end, in either way.
    pub(super) last_xid: Option<u32>,
    pub(super) creations: Vec<TablespaceCreation>,
}

impl WalFacts {
    /// Before any record has been seen.
    pub(super) fn new(info: &BackupInfo) -> Self {
        Self { last_record: info.start_lsn, last_commit: None, last_xid: None, creations: Vec::new() }
    }
}

/// Follows the records of a backup's WAL.
struct Inspector {
    decoder: Decoder,
    /// The start that this backup's end record names. `None` on a standby, which writes no such record: any that
    /// names its start ends a backup of its primary.
    start: Option<Lsn>,
    /// The end of the last whole record.
    valid_to: Lsn,
    /// That record is the one with which a primary marks the end of this backup.
    has_ended: bool,
    broken: Option<Break>,
    facts: WalFacts,
}

impl Inspector {
    fn new(info: &BackupInfo) -> Self {
        let start = info.start_lsn;
        Self {
            decoder: Decoder::new(info.cluster, start),
            start: (!info.from_standby).then_some(start),
            valid_to: start,
            has_ended: false,
            broken: None,
            facts: WalFacts::new(info),
        }
    }

    fn push(&mut self, address: Lsn, page: &[u8; PAGE_SIZE]) {
        if self.broken.is_some() || address != self.decoder.wanted() {
            return;
        }
        let pushed = self.decoder.push(page, |record| {
            if self.has_ended {
                return;
            }
            self.facts.last_record = record.lsn;
            self.valid_to = record.end;
            match record.event() {
                Some(Event::BackupEnd { start }) => self.has_ended = Some(start) == self.start,
                Some(Event::TransactionEnd { xid, time, committed }) => {
                    self.facts.last_xid = Some(xid);
                    if committed {
                        let time = Timestamp::from_microsecond(time).ok();
                        self.facts.last_commit = self.facts.last_commit.max(time);
                    }
                }
                other => self.facts.creations.extend(other.and_then(crate::recovery::creation)),
            }
        });
        self.broken = pushed.err();
    }

    fn conclude(self, stop: Lsn) -> Result<WalFacts> {
        if self.valid_to >= stop {
            return Ok(self.facts);
        }
        let why = self.broken.map(|broken| format!(": found {broken}")).unwrap_or_default();
        let end = self.valid_to;
        Err(Error::Failed(format!("the backup ends at {stop}, but its WAL is valid only up to {end}{why}")))
    }
}

pub(super) struct Receiver<'a> {
    writer: &'a BackupWriter,
    packer: Packer<'a>,
    inspector: Inspector,
    info: BackupInfo,
    mode: u32,
    /// Bounds each silence once the stop position is known.
    patience: Duration,
    segment: Option<Arc<FileWriter>>,
    /// Everything before this page is stored. `pending` holds what has come of the rest.
    stored_to: Lsn,
    pending: Vec<u8>,
}

impl<'a> Receiver<'a> {
    pub(super) fn new(writer: &'a BackupWriter, info: &BackupInfo, mode: u32, patience: Duration) -> Self {
        Self {
            writer,
            packer: writer.packer(),
            inspector: Inspector::new(info),
            info: info.clone(),
            mode,
            patience,
            segment: None,
            stored_to: info.cluster.segment_size.segment_start(info.start_lsn),
            pending: Vec::new(),
        }
    }

    fn received_to(&self) -> Lsn {
        Lsn(self.stored_to.0 + self.pending.len() as u64)
    }

    /// Stores the whole pages that are pending. `genuine` is false for padding: a segment that ends in
    /// padding is one that a restored server goes on writing, and must archive itself.
    fn store(&mut self, genuine: bool) -> Result<()> {
        let size = self.info.cluster.segment_size;
        let mut pending = std::mem::take(&mut self.pending);
        let (pages, rest) = pending.as_chunks_mut::<PAGE_SIZE>();
        for page in pages {
            let address = self.stored_to;
            let name = || size.name(self.info.timeline, address).to_string();
            let segment = match self.segment.take() {
                Some(segment) => segment,
                None => self.writer.begin_file(wal_entry(&name(), self.mode), FileRole::Wal)?,
            };
            self.inspector.push(address, page);
            // With BASE, the server stops the backup by itself, so WAL from beyond the end can get here.
            let valid = self.inspector.valid_to.0.saturating_sub(address.0) as usize;
            let kept = if self.inspector.has_ended { valid } else { PAGE_SIZE };
            page[kept..].fill(0);
            self.packer.add(&segment, (size.offset(address) / PAGE_SIZE as u64) as u32, page)?;
            self.stored_to.0 += PAGE_SIZE as u64;
            if size.offset(self.stored_to) != 0 {
                self.segment = Some(segment);
            } else {
                self.packer.release(segment)?;
                if genuine && kept == PAGE_SIZE {
                    mark_archived(&mut self.packer, &name(), self.mode)?;
                }
            }
            if self.inspector.has_ended {
                return Ok(());
            }
        }
        self.pending = rest.to_vec();
        Ok(())
    }

    /// Runs until the stop position has arrived.
    pub(super) fn run(mut self, mut stream: Spooled, signal: &Signal) -> Result<WalFacts> {
        let mut silent_since = None;
        let stop = loop {
            let message = stream.next(self.patience.min(Duration::from_secs(1)));
            let received_to = self.received_to();
            let stop = match signal.settled() {
                Phase::Abandoned => return Err(Error::Interrupted),
                Phase::StopAt(stop) if received_to >= stop => break stop,
                Phase::StopAt(stop) => Some(stop),
                Phase::Copying | Phase::Stopping => None,
            };
            match message? {
                Some(WalMessage::Data { start, bytes }) if start == received_to => {
                    let wanted = stop.map_or(u64::MAX, |stop| stop.0 - start.0);
                    self.pending.extend_from_slice(&bytes[..wanted.min(bytes.len() as u64) as usize]);
                    self.store(true)?;
                    silent_since = None;
                }
                Some(WalMessage::Data { start, .. }) => {
                    return Err(Error::Failed(format!("the WAL stream leapt from {received_to} to {start}")));
                }
                Some(WalMessage::TimelineEnded) => return Err(timeline_changed(&self.info)),
                None => {}
            }
            if self.inspector.has_ended {
                break self.inspector.valid_to;
            }
            let Some(stop) = stop else { continue };
            let sent = self.received_to();
            if sent >= stop {
                break stop;
            }
            if silent_since.get_or_insert_with(Instant::now).elapsed() > self.patience {
                let message = format!("the server has sent WAL up to {sent}, but the backup ends at {stop}");
                return Err(Error::refused(message, "--archive-timeout sets how long to wait"));
            }
        };
        drop(stream);
        while self.info.cluster.segment_size.offset(self.received_to()) != 0 {
            self.pending.resize(PAGE_SIZE, 0);
            self.store(false)?;
        }
        self.packer.finish()?;
        self.inspector.conclude(stop)
    }
}
