//! Holding back streamed WAL until it is known how much of it belongs to the backup.
//!
//! A standby also sends WAL that it has not replayed, and its backup ends where replay has got to. So its stream
//! usually begins only at the end. If its slots must not lag or be idle, the stream begins at once and waits here, in a
//! nameless temporary file.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use pgthaw_pgclient::{WalMessage, WalStream};
use pgthaw_pgformat::Lsn;

use crate::{Error, IoContext, Result};

const PIECE_LEN: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Copying,
    /// The stop position is being asked for. WAL that arrives now may lie beyond it, and must wait.
    Stopping,
    StopAt(Lsn),
    Abandoned,
}

/// How the backup tells the streaming thread where it stands.
pub(super) struct Signal {
    phase: Mutex<Phase>,
    changed: Condvar,
    wake: Box<dyn Fn() + Send + Sync>,
}

impl Signal {
    pub(super) fn new(stream: &WalStream) -> Self {
        Self { phase: Mutex::new(Phase::Copying), changed: Condvar::new(), wake: Box::new(stream.waker()) }
    }

    pub(super) fn set(&self, phase: Phase) {
        *self.phase.lock() = phase;
        self.changed.notify_one();
        (self.wake)();
    }

    /// The phase, once it is not `Stopping`.
    pub(super) fn settled(&self) -> Phase {
        let mut phase = self.phase.lock();
        self.changed.wait_while(&mut phase, |phase| *phase == Phase::Stopping);
        *phase
    }
}

/// A stream, and before it whatever was received early.
pub(super) struct Spooled {
    stream: WalStream,
    /// The file, and the positions of the WAL that is left in it.
    early: Option<(File, std::ops::Range<u64>)>,
    has_timeline_ended: bool,
}

fn stream_error(error: impl std::fmt::Display) -> Error {
    Error::Failed(format!("cannot stream WAL: {error}"))
}

impl Spooled {
    pub(super) fn direct(stream: WalStream) -> Self {
        Self { stream, early: None, has_timeline_ended: false }
    }

    /// Receives from `from` on for as long as the backup is copying.
    pub(super) fn fill(mut stream: WalStream, from: Lsn, signal: &Signal) -> Result<Self> {
        let directory = std::env::temp_dir();
        let mut file = tempfile::tempfile_in(&directory).doing("create a file in", &directory)?;
        let mut end = from.0;
        let mut has_timeline_ended = false;
        while signal.settled() == Phase::Copying && !has_timeline_ended {
            match stream.next(Duration::from_secs(1)).map_err(stream_error)? {
                Some(WalMessage::Data { start, bytes }) if start.0 == end => {
                    file.write_all(&bytes).doing("write to a file in", &directory)?;
                    end += bytes.len() as u64;
                }
                Some(WalMessage::Data { start, .. }) => {
                    return Err(stream_error(format!("it leapt from {} to {start}", Lsn(end))));
                }
                Some(WalMessage::TimelineEnded) => has_timeline_ended = true,
                None => {}
            }
        }
        file.rewind().doing("read a file in", &directory)?;
        Ok(Self { stream, early: Some((file, from.0..end)), has_timeline_ended })
    }

    /// `None` when woken, or after `timeout`.
    pub(super) fn next(&mut self, timeout: Duration) -> Result<Option<WalMessage>> {
        if let Some((file, left)) = &mut self.early
            && !left.is_empty()
        {
            let start = Lsn(left.start);
            let mut bytes = vec![0; (left.end - left.start).min(PIECE_LEN) as usize];
            file.read_exact(&mut bytes).doing("read a file in", &std::env::temp_dir())?;
            left.start += bytes.len() as u64;
            return Ok(Some(WalMessage::Data { start, bytes: bytes.into() }));
        }
        if self.has_timeline_ended {
            return Ok(Some(WalMessage::TimelineEnded));
        }
        self.stream.next(timeout).map_err(stream_error)
    }
}
