//! How much may be fetched ahead of the reads.
//!
//! Requests share the link. On a slow one, many large requests at once would each take longer than a mount can wait, and
//! hold up the block that is needed now. So no more is asked for ahead than the link has lately carried in a few seconds.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

const HORIZON: Duration = Duration::from_secs(5);

pub(super) struct Pace {
    running: AtomicU64,
    allowed_len: AtomicU64,
}

impl Pace {
    pub(super) fn new() -> Self {
        Self { running: 0.into(), allowed_len: u64::MAX.into() }
    }

    /// Runs a request, and estimates the link's speed as if all that run at the same time were as fast.
    pub(super) fn timed<T, E>(&self, len: u64, request: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let began = Instant::now();
        let at_start = self.running.fetch_add(1, Ordering::Relaxed) + 1;
        let outcome = request();
        let at_end = self.running.fetch_sub(1, Ordering::Relaxed);
        if outcome.is_ok() {
            self.note(len * at_start.max(at_end), began.elapsed());
        }
        outcome
    }

    /// The estimate falls only when a request has been slow, since a short one measures the latency and not the link.
    fn note(&self, carried: u64, took: Duration) {
        let estimate = (carried as f64 * HORIZON.div_duration_f64(took)) as u64;
        if took > HORIZON / 4 {
            self.allowed_len.store(estimate, Ordering::Relaxed);
        } else {
            self.allowed_len.fetch_max(estimate, Ordering::Relaxed);
        }
    }

    /// How many bytes may be under way.
    pub(super) fn allowed_len(&self) -> u64 {
        self.allowed_len.load(Ordering::Relaxed).max(1)
    }
}

#[test]
fn a_slow_link_is_asked_for_little_and_a_fast_one_for_all() {
    let pace = Pace::new();
    pace.note(1000, Duration::from_millis(200));
    assert_eq!(pace.allowed_len(), u64::MAX);
    pace.note(300_000, Duration::from_secs(2));
    assert_eq!(pace.allowed_len(), 750_000);
    pace.note(300_000, Duration::from_millis(10));
    assert!(pace.allowed_len() > 100_000_000);
}
