//! Whether a server takes conditional writes. One that does not may refuse a write only after all of it has been sent.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::S3Options;
use crate::Notes;

/// A server may be upgraded, so a machine that only archives asks again after this long.
const MEMORY: Duration = Duration::from_secs(30 * 86_400);

pub(super) struct Conditions {
    are_refused: AtomicBool,
    notes: Notes,
    fact: String,
}

impl Conditions {
    pub(super) fn new(options: &S3Options) -> Self {
        let fact = format!(
            "bucket {} at {} refuses conditional writes",
            options.bucket,
            options.endpoints.join(" ")
        );
        let are_refused = options.notes.age(&fact).is_some_and(|age| age < MEMORY);
        Self { are_refused: are_refused.into(), notes: options.notes.clone(), fact }
    }

    pub(super) fn are_refused(&self) -> bool {
        self.are_refused.load(Ordering::Relaxed)
    }

    pub(super) fn note(&self, are_refused: bool) {
        let were_refused = self.are_refused.swap(are_refused, Ordering::Relaxed);
        if are_refused {
            self.notes.write(&self.fact);
        } else if were_refused {
            self.notes.remove(&self.fact);
        }
    }
}
