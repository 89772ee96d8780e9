//! The shared runtime, and blocking on it until interrupted.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use crate::{Error, Result};

/// Runs network calls to their end, unless the user interrupts.
#[derive(Clone)]
pub(crate) struct Driver {
    pub(crate) runtime: &'static Runtime,
    interrupted: Arc<AtomicBool>,
}

impl Driver {
    pub(crate) fn new(interrupted: Arc<AtomicBool>) -> Result<Self> {
        static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
            Builder::new_multi_thread().worker_threads(2).thread_name("pgclient").enable_all().build()
        });
        let runtime = RUNTIME.as_ref().map_err(|error| io::Error::new(error.kind(), error.to_string()))?;
        Ok(Self { runtime, interrupted })
    }

    pub(crate) fn uninterrupted(&self) -> Self {
        Self { runtime: self.runtime, interrupted: Arc::default() }
    }

    pub(crate) fn run<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        // A signal handler can only set a flag, so the flag has to be looked at.
        let interruption = async {
            loop {
                tokio::time::sleep(Duration::from_millis(50)).await;
                if self.interrupted.load(Ordering::Relaxed) {
                    return Err(Error::Interrupted);
                }
            }
        };
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                result = call => result,
                result = interruption => result,
            }
        })
    }
}
