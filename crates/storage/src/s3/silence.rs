//! Telling a slow exchange from a dead one.
//!
//! An attempt is timed from its last sign of life, so it may take as long as its bytes keep moving. Those that we
//! send seem gone once the kernel or a proxy has them, and may then take long to arrive. So the more has been sent,
//! the longer the silence may be.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const READ_SILENCE: Duration = Duration::from_secs(20);
const OTHER_SILENCE: Duration = Duration::from_secs(30);
/// No silence is stretched beyond this.
const LONG_SILENCE: Duration = Duration::from_secs(300);
/// The most that buffers on the way are taken to hold, and how much of that earns one more period of silence.
const BUFFERED_LEN: usize = 8 << 20;
const LEN_PER_PERIOD: usize = 2 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Read,
    /// Joining the parts of a large object may take a server minutes.
    Completion,
    Other,
}

impl Kind {
    /// `timeout` is the user's.
    pub(super) fn silence(self, timeout: Option<Duration>) -> Duration {
        match self {
            Kind::Read => timeout.map_or(READ_SILENCE, |timeout| timeout.min(READ_SILENCE)),
            Kind::Completion => timeout.unwrap_or(LONG_SILENCE),
            Kind::Other => timeout.unwrap_or(OTHER_SILENCE),
        }
    }
}

#[derive(Debug)]
struct Signs {
    last: Instant,
    sent: usize,
    last_data: Instant,
}

/// Follows one attempt.
#[derive(Debug)]
pub(super) struct Watch {
    silence: Duration,
    /// How many attempts before this one have ended in silence. Each doubles the limit, in case it was too short.
    doublings: u32,
    signs: Mutex<Signs>,
}

impl Watch {
    pub(super) fn new(silence: Duration, doublings: u32) -> Self {
        let now = Instant::now();
        Self { silence, doublings, signs: Mutex::new(Signs { last: now, sent: 0, last_data: now }) }
    }

    pub(super) fn note_sent(&self, len: usize) {
        let mut signs = self.signs.lock();
        signs.last = Instant::now();
        signs.sent += len;
        if len > 0 {
            signs.last_data = signs.last;
        }
    }

    /// `is_data` is false for headers, and for the text of an error.
    pub(super) fn note_received(&self, is_data: bool) {
        let mut signs = self.signs.lock();
        signs.last = Instant::now();
        signs.sent = 0;
        if is_data {
            signs.last_data = signs.last;
        }
    }

    pub(super) fn last_data(&self) -> Instant {
        self.signs.lock().last_data
    }

    pub(super) fn silent_for(&self) -> Duration {
        self.signs.lock().last.elapsed()
    }

    pub(super) fn limit(&self) -> Duration {
        let buffered = self.signs.lock().sent.min(BUFFERED_LEN);
        let periods = (1.0 + buffered as f64 / LEN_PER_PERIOD as f64) * f64::from(1 << self.doublings.min(8));
        self.silence.mul_f64(periods).min(LONG_SILENCE.max(self.silence))
    }
}
