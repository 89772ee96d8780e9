//! The handles that one session has open. A server allows only so many, and a chain may have more files than that.
//!
//! Every handle takes a place, and waits for one if there is none. Files that are being read keep at most half of the
//! places between their reads, and lose them to others in the order of their last use. Files that are being written
//! keep at most a quarter. So some are always in use by requests that will give them back.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use openssh_sftp_client::Error as SftpError;
use openssh_sftp_client::error::SftpErrorKind;
use openssh_sftp_client::file::File;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::host::RemoteStat;
use super::session::Reply;

/// For a server that does not say.
const ASSUMED_LIMIT: u64 = 100;
const MOST: u64 = 1024;

/// The handle is closed before its place is given back.
pub(super) struct Open<T> {
    pub(super) handle: T,
    _place: Option<OwnedSemaphorePermit>,
}

/// A file that is open for reading, and what it was then.
pub(super) struct Reading {
    pub(super) file: Open<File>,
    pub(super) stat: RemoteStat,
}

pub(super) struct Handles {
    limit: AtomicUsize,
    places: Arc<Semaphore>,
    writers: Arc<Semaphore>,
    /// The least recently used comes first.
    kept: Mutex<Vec<Arc<Reading>>>,
}

impl Handles {
    /// Some are left over, as the library closes a directory a moment late.
    pub(super) fn new(announced: Option<u64>) -> Self {
        let announced = announced.filter(|limit| *limit > 0).unwrap_or(ASSUMED_LIMIT);
        let limit = (announced.min(MOST) as usize * 3 / 4).max(1);
        Self {
            limit: limit.into(),
            places: Arc::new(Semaphore::new(limit)),
            writers: Arc::new(Semaphore::new(limit / 4)),
            kept: Mutex::default(),
        }
    }

    /// Makes do with fewer handles than are open now. Returns `false` if no file can be closed for that.
    fn shrink(&self) -> bool {
        let mut kept = self.kept.lock();
        if kept.is_empty() {
            return false;
        }
        let limit = self.limit.load(Ordering::Relaxed);
        let wanted = (limit.saturating_sub(self.places.available_permits()) * 3 / 4).max(2);
        kept.clear();
        let lowered = limit - self.places.forget_permits(limit.saturating_sub(wanted));
        self.limit.store(lowered, Ordering::Relaxed);
        self.writers.forget_permits(usize::MAX);
        true
    }

    /// A server that has run out of handles reports a failure and no cause.
    pub(super) async fn open<T>(&self, open: impl AsyncFn() -> Reply<T>) -> Reply<Open<T>> {
        let place = self.places.clone().acquire_owned().await.ok();
        let limit = self.limit.load(Ordering::Relaxed);
        let handle = match open().await {
            Err(SftpError::SftpError(SftpErrorKind::Failure, _))
                if self.limit.load(Ordering::Relaxed) < limit || self.shrink() =>
            {
                open().await
            }
            other => other,
        }?;
        Ok(Open { handle, _place: place })
    }

    /// Lets a file stay open between its writes, for as long as the result lives.
    pub(super) fn admit_writer(&self) -> Option<OwnedSemaphorePermit> {
        self.writers.clone().try_acquire_owned().ok()
    }

    pub(super) fn keep(&self, reading: Reading) -> Weak<Reading> {
        let reading = Arc::new(reading);
        let mut kept = self.kept.lock();
        kept.push(reading.clone());
        let excess = kept.len().saturating_sub(self.limit.load(Ordering::Relaxed) / 2);
        kept.drain(..excess);
        Arc::downgrade(&reading)
    }

    fn remove(kept: &mut Vec<Arc<Reading>>, reading: &Weak<Reading>) -> Option<Arc<Reading>> {
        let position = kept.iter().rposition(|other| Arc::as_ptr(other) == reading.as_ptr())?;
        Some(kept.remove(position))
    }

    /// `None` if it has been closed to make room, or is another session's.
    pub(super) fn reuse(&self, reading: &Weak<Reading>) -> Option<Arc<Reading>> {
        let mut kept = self.kept.lock();
        let reading = Self::remove(&mut kept, reading)?;
        kept.push(reading.clone());
        Some(reading)
    }

    pub(super) fn close(&self, reading: &Weak<Reading>) {
        Self::remove(&mut self.kept.lock(), reading);
    }
}
