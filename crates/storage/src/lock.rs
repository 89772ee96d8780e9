//! An exclusive lock on a file or a directory, which ends when it is dropped.
//!
//! Closing a descriptor is not enough for that. A child that any thread has forked shares the lock until it
//! runs its program, so the lock is released explicitly.

use std::fs::{File, TryLockError};
use std::io;

pub struct FileLock(File);

impl FileLock {
    /// Waits until no one else holds the lock.
    pub fn wait_for(file: File) -> io::Result<Self> {
        file.lock()?;
        Ok(Self(file))
    }

    /// Returns `None` if someone else holds the lock.
    pub fn try_take(file: File) -> io::Result<Option<Self>> {
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    pub fn file(&self) -> &File {
        &self.0
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        // If this fails, the lock still ends with the last descriptor.
        let _ = self.0.unlock();
    }
}
