//! The shared runtime, and blocking on it until interrupted.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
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
        static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
        let runtime = RUNTIME
            .get_or_init(|| {
                Builder::new_multi_thread().worker_threads(2).thread_name("pgclient").enable_all().build()
            })
            .as_ref()
            .map_err(|error| std::io::Error::new(error.kind(), error.to_string()))?;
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
