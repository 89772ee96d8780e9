//! The servers of one bucket. Requests take turns among them, and pass over one that has failed.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Notes;

/// How long a host that has failed is passed over, while there are others.
const REST: Duration = Duration::from_secs(60);
/// A host that has kept us waiting for this long in vain is passed over for longer, and by other processes too.
pub(super) const COSTLY_SILENCE: Duration = Duration::from_secs(2);
const REST_AFTER_SILENCE: Duration = Duration::from_secs(15 * 60);

pub(super) struct Host {
    pub(super) endpoint: String,
    rests_until: Mutex<Option<Instant>>,
}

pub(super) struct Hosts {
    hosts: Vec<Host>,
    turn: AtomicUsize,
    notes: Notes,
}

fn silence_of(endpoint: &str) -> String {
    format!("{endpoint} has not answered")
}

impl Hosts {
    pub(super) fn new(endpoints: &[String], notes: &Notes) -> Self {
        // An only host is never passed over.
        let notes = if endpoints.len() > 1 { notes.clone() } else { Notes::default() };
        let host = |endpoint: &String| {
            let rest = notes.age(&silence_of(endpoint)).and_then(|age| REST_AFTER_SILENCE.checked_sub(age));
            let rests_until = Mutex::new(rest.map(|rest| Instant::now() + rest));
            Host { endpoint: endpoint.clone(), rests_until }
        };
        Self { hosts: endpoints.iter().map(host).collect(), turn: AtomicUsize::new(0), notes }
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

    pub(super) fn note_failure(&self, host: &Host, was_silent: bool) {
        let rest = if was_silent { REST_AFTER_SILENCE } else { REST };
        *host.rests_until.lock() = Some(Instant::now() + rest);
        if was_silent {
            self.notes.write(&silence_of(&host.endpoint));
        }
    }

    pub(super) fn note_answer(&self, host: &Host) {
        if host.rests_until.lock().take().is_some() {
            self.notes.remove(&silence_of(&host.endpoint));
        }
    }
}
