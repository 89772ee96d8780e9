//! The digest of the WAL that a standby has replayed into an ARCHIVE backup.
//!
//! A standby writes no record of its own, and the checkpoint that its backup starts from may be older than the place
//! where it parted from the archive's history. So only its own copy of the WAL shows which records its files have seen.

use std::path::Path;
use std::time::Duration;

use pgthaw_catalog::{BackupInfo, WalDigest};
use pgthaw_pgclient::{Connector, WalMessage};
use pgthaw_pgformat::wal::Decoder;
use pgthaw_pgformat::{Lsn, PAGE_SIZE, paths};

use super::source::Files;
use crate::history::continuity::RecordHasher;
use crate::{Error, Monitor, Result};

/// Is given a standby's WAL in order, from the beginning of a page.
struct Summer {
    decoder: Decoder,
    hasher: RecordHasher,
    stop: Lsn,
    /// Where `pending` begins.
    page: Lsn,
    pending: Vec<u8>,
    is_done: bool,
}

impl Summer {
    fn new(info: &BackupInfo, from: Lsn) -> Self {
        let decoder = Decoder::new(info.cluster, from);
        Self {
            page: decoder.wanted(),
            decoder,
            hasher: RecordHasher::default(),
            stop: info.stop_lsn,
            pending: Vec::new(),
            is_done: false,
        }
    }

    /// Where the next bytes must come from.
    fn position(&self) -> Lsn {
        Lsn(self.page.0 + self.pending.len() as u64)
    }

    fn add(&mut self, bytes: &[u8]) -> Result<()> {
        self.pending.extend_from_slice(bytes);
        let is_last = self.position() >= self.stop;
        if is_last {
            // The standby may have no more of the last page.
            self.pending.resize(self.pending.len().next_multiple_of(PAGE_SIZE), 0);
        }
        let (pages, rest) = self.pending.as_chunks::<PAGE_SIZE>();
        for page in pages {
            if self.page == self.decoder.wanted() {
                let pushed = self.decoder.push(page, |record| {
                    if record.end <= self.stop {
                        self.hasher.add(record);
                        self.is_done = record.end == self.stop;
                    }
                });
                if self.is_done {
                    return Ok(());
                }
                pushed.map_err(|broken| Error::Failed(format!("found {broken}")))?;
            }
            self.page.0 += PAGE_SIZE as u64;
        }
        if is_last {
            return Err(Error::Failed(format!("no record ends at {}", self.stop)));
        }
        self.pending = rest.to_vec();
        Ok(())
    }
}

/// The ways to a standby's WAL. Each source has one with the grants that it needs anyway.
pub(super) struct StandbyWal<'a> {
    /// Without these, it is read over a replication connection.
    pub(super) files: Option<&'a dyn Files>,
    pub(super) connector: &'a Connector,
    pub(super) patience: Duration,
    pub(super) monitor: &'a Monitor,
}

impl StandbyWal<'_> {
    fn read_files(&self, files: &dyn Files, info: &BackupInfo, summer: &mut Summer) -> Result<()> {
        let size = info.cluster.segment_size;
        let mut buffer = vec![0; files.read_len()];
        while !summer.is_done {
            self.monitor.check()?;
            let name = size.name(info.timeline, summer.position());
            let offset = size.offset(summer.position());
            let len = match files.open(&Path::new(paths::WAL_DIRECTORY).join(name.to_string()))? {
                Some(file) => file.read(offset, &mut buffer)?.unwrap_or(0),
                None => 0,
            };
            if len == 0 {
                return Err(Error::Failed(format!("WAL segment {name} has been removed")));
            }
            summer.add(&buffer[..len])?;
        }
        Ok(())
    }

    fn read_stream(&self, info: &BackupInfo, summer: &mut Summer) -> Result<()> {
        let mut stream =
            self.connector.replication()?.stream_wal(None, info.timeline, summer.position(), false)?;
        while !summer.is_done {
            self.monitor.check()?;
            match stream.next(self.patience)? {
                Some(WalMessage::Data { start, bytes }) if start == summer.position() => {
                    summer.add(&bytes)?
                }
                _ => return Err(Error::Failed(format!("the WAL stream stopped at {}", summer.position()))),
            }
        }
        Ok(())
    }

    fn digest_from(&self, info: &BackupInfo, from: Lsn) -> Result<WalDigest> {
        let mut summer = Summer::new(info, from);
        match self.files {
            Some(files) => self.read_files(files, info, &mut summer)?,
            None => self.read_stream(info, &mut summer)?,
        }
        Ok(WalDigest { from, hash: summer.hasher.hash() })
    }

    /// No slot holds the WAL, so a restartpoint may have removed the beginning of a long backup's. The last two
    /// segments, or the last one, then stand for it.
    pub(super) fn digest(&self, info: &BackupInfo) -> Result<Option<WalDigest>> {
        let size = info.cluster.segment_size;
        let last = size.segment_start(Lsn(info.stop_lsn.0.saturating_sub(1)));
        let mut outcome = self.digest_from(info, info.start_lsn);
        for from in [Lsn(last.0.saturating_sub(size.bytes())), last] {
            if outcome.is_err() && from > info.start_lsn {
                outcome = self.digest_from(info, from);
            }
        }
        self.monitor.check()?;
        if let Err(error) = &outcome {
            tracing::warn!(
                "cannot read the standby's own WAL, so only the backup's checkpoint is compared with the archive; \
                 --stream needs no such proof: {error}"
            );
        }
        Ok(outcome.ok())
    }
}
