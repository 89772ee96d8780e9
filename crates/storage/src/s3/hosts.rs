//! The servers of one bucket. Requests take turns among them, and pass over one that has failed.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long a host that has failed is passed over, while there are others.
const REST: Duration = Duration::from_secs(60);

pub(super) struct Host {
    pub(super) endpoint: String,
    rests_until: Mutex<Option<Instant>>,
}

pub(super) struct Hosts {
    hosts: Vec<Host>,
    turn: AtomicUsize,
}

impl Hosts {
    pub(super) fn new(endpoints: &[String]) -> Self {
        let host = |endpoint: &String| Host { endpoint: endpoint.clone(), rests_until: Mutex::default() };
        Self { hosts: endpoints.iter().map(host).collect(), turn: AtomicUsize::new(0) }
    }

    /// The next host in turn that is not resting, or else the one whose rest ends first. A request tries every host
    /// before it comes back to one; `tried` has those of its present round.
    pub(super) fn next<'a>(&'a self, tried: &mut Vec<&'a str>) -> Option<&'a Host> {
        if self.hosts.iter().all(|host| tried.contains(&&*host.endpoint)) {
            tried.clear();
        }
        let first = self.turn.fetch_add(1, Ordering::Relaxed).checked_rem(self.hosts.len())?;
        let in_turn = self.hosts[first..].iter().chain(&self.hosts[..first]);
        let untried = in_turn.filter(|host| !tried.contains(&&*host.endpoint));
        let host =
            untried.min_by_key(|host| host.rests_until.lock().filter(|until| *until > Instant::now()))?;
        tried.push(&host.endpoint);
        Some(host)
    }

    pub(super) fn note_failure(&self, host: &Host) {
        *host.rests_until.lock() = Some(Instant::now() + REST);
    }

    pub(super) fn note_answer(&self, host: &Host) {
        host.rests_until.lock().take();
    }
}
