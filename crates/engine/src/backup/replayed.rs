//! The digest of the WAL that a standby has replayed into an ARCHIVE backup.
//!
//! A standby writes no record of its own, and the checkpoint that its backup starts from may be older than the place
//! where it parted from the archive's history. So only its own copy of the WAL shows which records its files have seen.

use std::io::{self, Cursor, Read};
use std::ops::ControlFlow;
use std::time::Duration;

use parking_lot::Mutex;
use pgthaw_catalog::{self as catalog, BackupInfo, SegmentReader, WalDigest, WalSource};
use pgthaw_pgclient::{WalMessage, WalStream};
use pgthaw_pgformat::wal::{SegmentName, SegmentSize};
use pgthaw_pgformat::{Lsn, TimelineHistory};

use super::contents::Started;
use super::server_wal::{ServerWal, segment_path};
use crate::history::continuity::RecordHasher;
use crate::recovery::walk::{End, WalPath};
use crate::{Error, Result};

/// The WAL that a replication connection sends, up to `stop`. Its segments can be opened only in order.
struct Streamed {
    incoming: Mutex<Incoming>,
    size: SegmentSize,
    stop: Lsn,
    patience: Duration,
}

struct Incoming {
    stream: WalStream,
    /// The last message, and the position that follows it.
    message: Cursor<Vec<u8>>,
    next: Lsn,
}

impl Read for &Streamed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Incoming { stream, message, next } = &mut *self.incoming.lock();
        while message.position() == message.get_ref().len() as u64 && *next < self.stop {
            match stream.next(self.patience).map_err(io::Error::other)? {
                Some(WalMessage::Data { start, bytes }) if start == *next => {
                    *message = Cursor::new(bytes.into())
                }
                _ => return Err(io::Error::other(format!("the WAL stream stopped at {next}"))),
            }
            next.0 += message.get_ref().len() as u64;
        }
        message.read(buffer)
    }
}

impl WalSource for Streamed {
    fn open_segment(&self, name: SegmentName) -> catalog::Result<Option<SegmentReader<'_>>> {
        SegmentReader::new(Box::new(self.take(self.size.bytes())), name, true, name.to_string())
    }
}

impl Started<'_> {
    /// Each source has a way to a standby's WAL with the grants that it needs anyway: the files, or else a
    /// replication connection.
    fn digest_from(&self, info: &BackupInfo, from: Lsn) -> Result<WalDigest> {
        if let Some(files) = self.files {
            return self.digest_of(&ServerWal { files, offers: &|_| true }, info, from);
        }
        let size = info.cluster.segment_size;
        let next = size.segment_start(from);
        let stream = self.plan.connector.replication()?.stream_wal(None, info.timeline, next, false)?;
        let incoming = Mutex::new(Incoming { stream, message: Cursor::default(), next });
        let patience = self.plan.options.wal_timeout;
        self.digest_of(&Streamed { incoming, size, stop: info.stop_lsn, patience }, info, from)
    }

    fn digest_of(&self, source: &dyn WalSource, info: &BackupInfo, from: Lsn) -> Result<WalDigest> {
        let history = TimelineHistory::root(info.timeline);
        let path = WalPath { info, history: &history, own: &[source], archive: None };
        let mut hasher = RecordHasher::default();
        let mut end = from;
        let walk = path.walk(from, self.plan.monitor, |record| {
            hasher.add(record);
            end = record.end;
            if end < info.stop_lsn { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        Err(match walk.end {
            End::Stopped if end == info.stop_lsn => return Ok(WalDigest { from, hash: hasher.hash() }),
            End::Stopped => Error::Failed(format!("no record ends at {}", info.stop_lsn)),
            End::Damaged(_, catalog::Error::Damaged { what, .. }) => Error::Failed(what),
            End::Damaged(_, error) => error.into(),
            // The segment may be there, and not be ours to read.
            End::Missing(name) => match self.files.map(|files| files.open(&segment_path(name))) {
                Some(Err(error)) => error,
                _ => Error::Failed(format!("WAL segment {name} has been removed")),
            },
        })
    }

    /// No slot holds the WAL, so a restartpoint may have removed the beginning of a long backup's. The last two
    /// segments, or the last one, then stand for it.
    pub(super) fn digest_replayed_wal(&self, info: &BackupInfo) -> Result<Option<WalDigest>> {
        let size = info.cluster.segment_size;
        let last = size.segment_start(Lsn(info.stop_lsn.0.saturating_sub(1)));
        let mut outcome = self.digest_from(info, info.start_lsn);
        for from in [Lsn(last.0.saturating_sub(size.bytes())), last] {
            if outcome.is_err() && from > info.start_lsn {
                outcome = self.digest_from(info, from);
            }
        }
        self.plan.monitor.check()?;
        if let Err(error) = &outcome {
            tracing::warn!(
                "cannot read the standby's own WAL, so only the backup's checkpoint is compared with the archive; \
                 --stream needs no such proof: {error}"
            );
        }
        Ok(outcome.ok())
    }
}
