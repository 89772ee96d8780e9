//! How long the trouble of a remote store is waited out.
//!
//! A request that fails for a reason that may pass is made again, after pauses that grow, until an attempt fails that
//! began when the time was up. So an outage that is shorter than that time costs nothing else.
//!
//! Once a request has been given up, those that follow at once get one short attempt each. They are the clean-up of a
//! failed command, or the kernel's second try at a mount's read, and must not wait all that time again.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long an attempt may be silent when there is no patience left.
const LAST_CHANCE: Duration = Duration::from_secs(5);
/// For how long after a request was given up the others get no patience.
const AFTERMATH: Duration = Duration::from_secs(5);
const ATTEMPTS_IN_DOUBT: u32 = 3;
/// A failure after bytes have moved for this long is a new outage. One request may see `MOST_OUTAGES` of them.
const RECOVERY: Duration = Duration::from_secs(10);
const MOST_OUTAGES: u32 = 20;
const WARNING_INTERVAL: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Patience {
    pub retry_for: Duration,
    /// Whether a read must end in time even if its bytes are still coming. A program that waits for a mount cannot be
    /// interrupted.
    pub bounds_reads: bool,
    /// Whether to take a host that has never answered for a wrong name, and not for an outage.
    pub doubts_address: bool,
    /// Set this to end the waiting. The next answer from the store clears it.
    pub interrupted: Arc<AtomicBool>,
}

impl Default for Patience {
    fn default() -> Self {
        Self {
            retry_for: Duration::from_secs(120),
            bounds_reads: false,
            doubts_address: false,
            interrupted: Arc::default(),
        }
    }
}

/// Whether a failure will pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outlook {
    /// Throttling, or an outage.
    Passing,
    /// More likely a mistake in the settings or in the server, so it gets only a few attempts.
    Doubtful,
    Lasting,
}

#[derive(Clone, Copy)]
struct GivenUp {
    first: Instant,
    last: Instant,
}

#[derive(Default)]
struct Experience {
    has_answered: bool,
    given_up: Option<GivenUp>,
    warned_at: Option<Instant>,
}

/// What the requests to one store share.
pub(crate) struct Retrier {
    patience: Patience,
    /// If the user has given a number of attempts, it counts instead of the time.
    fixed_attempts: Option<u32>,
    /// Each host after the first adds an attempt, which follows without a pause.
    spare_hosts: u32,
    experience: Mutex<Experience>,
}

/// The attempts at one request.
pub(crate) struct Attempts<'a> {
    retrier: &'a Retrier,
    /// When a bounded read must have ended.
    deadline: Option<Instant>,
    last_chance: Duration,
    is_in_aftermath: bool,
    attempt_began: Instant,
    first_failure: Option<Instant>,
    failures: u32,
    doubtful_failures: u32,
    outages: u32,
}

/// How long to wait after this many failures in a row. It varies, so that those who failed together come back apart.
fn backoff(failures: u32) -> Duration {
    let millis = [100, 2000, 6000, 12_000][failures.clamp(1, 4) as usize - 1];
    Duration::from_millis(millis * 3 / 4 + getrandom::u64().unwrap_or_default() % (millis / 2))
}

impl Retrier {
    pub(crate) fn new(patience: Patience, fixed_attempts: Option<u32>, hosts: usize) -> Self {
        let spare_hosts = hosts.saturating_sub(1) as u32;
        Self { patience, fixed_attempts, spare_hosts, experience: Mutex::default() }
    }

    /// `silence` is how long the store lets one attempt go without a sign of life.
    pub(crate) fn begin(&self, is_read: bool, silence: Duration) -> Attempts<'_> {
        self.begin_at(Instant::now(), is_read, silence)
    }

    fn begin_at(&self, now: Instant, is_read: bool, silence: Duration) -> Attempts<'_> {
        let given_up = self.experience.lock().given_up;
        let is_in_aftermath = given_up.is_some_and(|given_up| now < given_up.last + AFTERMATH);
        let last_chance = LAST_CHANCE.min(silence);
        let allowed = if is_in_aftermath {
            last_chance * (1 + self.spare_hosts)
        } else {
            self.patience.retry_for + silence + last_chance
        };
        Attempts {
            retrier: self,
            deadline: (is_read && self.patience.bounds_reads).then(|| now + allowed),
            last_chance,
            is_in_aftermath,
            attempt_began: now,
            first_failure: None,
            failures: 0,
            doubtful_failures: 0,
            outages: 1,
        }
    }

    /// Says that the store has answered, though the answer may be a refusal.
    pub(crate) fn note_answer(&self) {
        self.patience.interrupted.store(false, Ordering::Relaxed);
        let mut experience = self.experience.lock();
        experience.has_answered = true;
        experience.given_up.take_if(|given_up| given_up.first.elapsed() > AFTERMATH);
    }

    fn is_interrupted(&self) -> bool {
        self.patience.interrupted.load(Ordering::Relaxed)
    }

    fn give_up(&self, now: Instant) {
        let mut experience = self.experience.lock();
        let earlier = experience.given_up.filter(|given_up| now < given_up.last + AFTERMATH);
        experience.given_up =
            Some(GivenUp { first: earlier.map_or(now, |earlier| earlier.first), last: now });
    }

    fn is_warning_due(&self) -> bool {
        let mut experience = self.experience.lock();
        let is_due = experience.warned_at.is_none_or(|at| at.elapsed() > WARNING_INTERVAL);
        if is_due {
            experience.warned_at = Some(Instant::now());
        }
        is_due
    }
}

impl Attempts<'_> {
    pub(crate) fn failures(&self) -> u32 {
        self.failures
    }

    /// Says until when the attempt that has failed was moving bytes. On a slow link, one request lasts for minutes.
    pub(crate) fn note_progress(&mut self, until: Instant) {
        let has_recovered = self.first_failure.is_some() && until >= self.attempt_began + RECOVERY;
        if has_recovered && self.outages < MOST_OUTAGES {
            self.outages += 1;
            self.first_failure = None;
        }
    }

    /// Why the attempt that is under way must be abandoned before the store's own limit on silence, if it must.
    fn reason_to_stop(&self, silent_for: Duration) -> Option<String> {
        if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            return Some("the answer takes longer than a mount can wait".into());
        }
        let is_impatient = self.is_in_aftermath || self.retrier.is_interrupted();
        if is_impatient && silent_for > self.last_chance {
            return Some(format!("nothing came for {:?}", self.last_chance));
        }
        None
    }

    /// Ends, with the reason, once the attempt has been silent for longer than `limit` or must stop for another cause.
    pub(crate) async fn overdue(
        &self,
        silent_for: impl Fn() -> Duration,
        limit: impl Fn() -> Duration,
    ) -> String {
        loop {
            tokio::time::sleep(TICK).await;
            if silent_for() > limit() {
                return format!("nothing came for {:.1?}", limit());
            }
            if let Some(reason) = self.reason_to_stop(silent_for()) {
                return reason;
            }
        }
    }

    /// How long to wait before the next attempt; `None` if there is to be none.
    fn pause_after_failure(&mut self, now: Instant, outlook: Outlook, asked: Duration) -> Option<Duration> {
        let Retrier { patience, fixed_attempts, spare_hosts, experience } = self.retrier;
        let is_unproven = patience.doubts_address && !experience.lock().has_answered;
        self.failures += 1;
        if outlook == Outlook::Doubtful || is_unproven {
            self.doubtful_failures += 1;
        }
        let time_up = *self.first_failure.get_or_insert(now) + patience.retry_for;

        if self.deadline.is_some_and(|deadline| now >= deadline) {
            return None;
        }
        if self.failures <= *spare_hosts {
            return Some(Duration::ZERO);
        }
        let failures = self.failures - spare_hosts;
        let is_exhausted = match fixed_attempts {
            Some(attempts) => failures >= *attempts,
            None => {
                self.doubtful_failures >= ATTEMPTS_IN_DOUBT + spare_hosts
                    || self.attempt_began >= time_up
                    || patience.retry_for.is_zero()
            }
        };
        if is_exhausted || self.is_in_aftermath || self.retrier.is_interrupted() {
            return None;
        }

        let mut next = now + backoff(failures);
        if fixed_attempts.is_none() {
            next = next.min(time_up);
        }
        if !asked.is_zero() {
            next = next.max(now + asked.min(patience.retry_for) + backoff(1));
        }
        if let Some(deadline) = self.deadline {
            let latest = deadline - self.last_chance;
            if self.attempt_began >= latest {
                return None;
            }
            next = next.min(latest);
        }
        self.attempt_began = next.max(now);
        Some(self.attempt_began - now)
    }

    /// Waits until the next attempt is due, or returns `false` if there is to be none. `asked` is the pause that the
    /// server has asked for.
    pub(crate) async fn wait_after(&mut self, why: impl Display, outlook: Outlook, asked: Duration) -> bool {
        if outlook == Outlook::Lasting {
            return false;
        }
        let now = Instant::now();
        let Some(pause) = self.pause_after_failure(now, outlook, asked) else {
            self.retrier.give_up(now);
            return false;
        };
        let why = why.to_string();
        let why = why.lines().next().unwrap_or_default();
        if pause >= Duration::from_secs(1) && self.doubtful_failures == 0 && self.retrier.is_warning_due() {
            tracing::warn!("{why}; waiting for that to pass");
        } else {
            tracing::debug!("{why}; trying again in {pause:.1?}");
        }
        while now.elapsed() < pause && !self.retrier.is_interrupted() {
            tokio::time::sleep(TICK.min(pause.saturating_sub(now.elapsed()))).await;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SILENCE: Duration = Duration::from_secs(20);

    /// The seconds at which the attempts at a read begin, and at which it is given up, if each fails after `takes`.
    fn play(retrier: &Retrier, start: Instant, outlook: Outlook, takes: u64, asked: u64) -> (Vec<f64>, f64) {
        let mut attempts = retrier.begin_at(start, true, SILENCE);
        let mut now = start;
        let mut beginnings = Vec::new();
        loop {
            beginnings.push((now - start).as_secs_f64());
            now += Duration::from_secs(takes);
            now = attempts.deadline.map_or(now, |deadline| now.min(deadline));
            match attempts.pause_after_failure(now, outlook, Duration::from_secs(asked)) {
                Some(pause) => now += pause,
                None => {
                    retrier.give_up(now);
                    return (beginnings, (now - start).as_secs_f64());
                }
            }
        }
    }

    #[test]
    fn an_outage_of_two_minutes_is_outlasted_with_pauses_that_grow_and_vary() {
        let refused =
            || play(&Retrier::new(Patience::default(), None, 1), Instant::now(), Outlook::Passing, 0, 0).0;
        let beginnings = refused();
        assert_eq!(beginnings.last(), Some(&120.0));
        assert!(beginnings[1] < 0.2 && beginnings[4] - beginnings[3] >= 9.0, "{beginnings:?}");
        assert_ne!(beginnings, refused());
    }

    #[test]
    fn time_in_which_bytes_move_is_no_outage_but_a_link_that_is_always_cut_is_given_up() {
        let retrier = Retrier::new(Patience::default(), None, 1);
        let mut now = Instant::now();
        let mut attempts = retrier.begin_at(now, false, SILENCE);
        loop {
            now += Duration::from_secs(200);
            attempts.note_progress(now);
            let Some(pause) = attempts.pause_after_failure(now, Outlook::Passing, Duration::ZERO) else {
                break;
            };
            assert!(!pause.is_zero() || attempts.failures() > MOST_OUTAGES);
            now += pause;
        }
        assert_eq!(attempts.failures(), MOST_OUTAGES + 2);
    }

    #[test]
    fn no_attempt_comes_sooner_than_the_server_has_asked() {
        for attempts in [None, Some(4)] {
            let retrier = Retrier::new(Patience::default(), attempts, 1);
            let (beginnings, _) = play(&retrier, Instant::now(), Outlook::Passing, 0, 50);
            assert_eq!(beginnings.len(), 4);
            assert!(beginnings.windows(2).all(|pair| pair[1] - pair[0] >= 50.0), "{beginnings:?}");
        }
    }

    #[test]
    fn a_given_count_of_attempts_holds_and_each_further_host_adds_one() {
        let count = |patience, attempts, hosts, outlook| {
            play(&Retrier::new(patience, attempts, hosts), Instant::now(), outlook, 0, 0).0.len()
        };
        assert_eq!(count(Patience::default(), Some(1), 1, Outlook::Passing), 1);
        assert_eq!(count(Patience::default(), Some(30), 3, Outlook::Passing), 32);
        assert_eq!(count(Patience::default(), None, 1, Outlook::Doubtful), 3);
        let doubting = Patience { doubts_address: true, ..Patience::default() };
        assert_eq!(count(doubting, None, 2, Outlook::Passing), 4);
        let impatient = Patience { retry_for: Duration::ZERO, ..Patience::default() };
        assert_eq!(count(impatient, None, 2, Outlook::Passing), 2);
    }

    #[test]
    fn a_mounts_read_and_the_kernels_second_try_fail_within_three_minutes_together() {
        for (attempts, takes, asked) in
            [(None, 0, 0), (None, 20, 0), (None, 9999, 0), (None, 0, 100), (Some(99), 0, 0)]
        {
            let retrier = Retrier::new(Patience { bounds_reads: true, ..Patience::default() }, attempts, 1);
            let start = Instant::now();
            let (_, first) = play(&retrier, start, Outlook::Passing, takes, asked);
            let again = start + Duration::from_secs_f64(first);
            let (_, second) = play(&retrier, again, Outlook::Passing, takes, asked);
            assert!(first >= 120.0 && first + second < 180.0, "{first} and {second}");

            let later = again + Duration::from_secs_f64(second) + AFTERMATH * 2;
            assert!(play(&retrier, later, Outlook::Passing, takes, asked).1 >= 120.0);
        }
    }
}
