//! Taking supplied files out of the kernel's cache once they have been read.
//!
//! They are read one after another, and once. Left there, gigabytes of them would push out pages that are still needed,
//! and make the unmount slow.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, Sender};

use parking_lot::Mutex;

use crate::Ino;

/// A reader may go back a little.
const KEPT: usize = 2;

pub(crate) struct ReadOnce {
    /// The newest first.
    recent: Mutex<VecDeque<Ino>>,
    finished: Sender<Ino>,
}

impl ReadOnce {
    /// The receiver is given each file that is done with. Dropping its pages may wait for a request, so that takes a
    /// thread which serves none.
    pub(crate) fn new() -> (Self, Receiver<Ino>) {
        let (finished, receiver) = mpsc::channel();
        (Self { recent: Mutex::default(), finished }, receiver)
    }

    pub(crate) fn note_read(&self, ino: Ino) {
        let mut recent = self.recent.lock();
        if recent.contains(&ino) {
            return;
        }
        recent.push_front(ino);
        if recent.len() > KEPT
            && let Some(oldest) = recent.pop_back()
        {
            let _ = self.finished.send(oldest);
        }
    }
}
