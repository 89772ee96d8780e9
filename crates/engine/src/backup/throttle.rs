//! Holding all threads together to a rate.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Result;

pub(super) struct Throttle {
    bytes_per_second: Option<u64>,
    /// When all that has been read so far will have been earned.
    due: Mutex<Instant>,
}

impl Throttle {
    pub(super) fn new(bytes_per_second: Option<u64>) -> Self {
        Self { bytes_per_second, due: Mutex::new(Instant::now()) }
    }

    /// Waits until `bytes` more are within the rate, or `check` fails.
    pub(super) fn pay(&self, bytes: u64, check: impl Fn() -> Result<()>) -> Result<()> {
        const STEP: Duration = Duration::from_millis(100);
        let Some(rate) = self.bytes_per_second else { return Ok(()) };
        let until = {
            // A pause earns no more than one step's worth, so no burst follows it.
            let mut due = self.due.lock();
            *due = (*due).max(Instant::now() - STEP) + Duration::from_secs_f64(bytes as f64 / rate as f64);
            *due
        };
        while let Some(left) = until.checked_duration_since(Instant::now()) {
            std::thread::sleep(left.min(STEP));
            check()?;
        }
        Ok(())
    }
}
