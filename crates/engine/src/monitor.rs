use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Error, Result};

/// Is told how a long task is going, in bytes.
pub trait Progress: Send + Sync {
    fn begin(&self, task: &str, total: u64);
    fn advance(&self, bytes: u64);
    fn end(&self);
}

/// The caller's view of, and hold on, running work.
#[derive(Clone, Default)]
pub struct Monitor {
    /// Set this to make the work stop and clean up.
    pub interrupted: Arc<AtomicBool>,
    pub progress: Option<Arc<dyn Progress>>,
}

impl Monitor {
    pub fn check(&self) -> Result<()> {
        if self.interrupted.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }

    pub(crate) fn task<T>(&self, name: &str, total: u64, work: impl FnOnce() -> T) -> T {
        self.progress.iter().for_each(|progress| progress.begin(name, total));
        let result = work();
        self.progress.iter().for_each(|progress| progress.end());
        result
    }

    /// [`Monitor::advance`], for work that the catalog does.
    pub(crate) fn for_catalog(&self) -> impl Fn(u64) -> pgthaw_catalog::Result<()> + Sync {
        |bytes| self.advance(bytes).map_err(|_| pgthaw_catalog::Error::Interrupted)
    }

    pub(crate) fn advance(&self, bytes: u64) -> Result<()> {
        self.progress.iter().for_each(|progress| progress.advance(bytes));
        self.check()
    }
}
