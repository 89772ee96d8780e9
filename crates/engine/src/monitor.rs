//! Following long work, and stopping it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::{Error, Result};

/// Is told how a long task is going, in bytes.
pub trait Progress: Send + Sync {
    fn begin(&self, task: &str, total: u64);
    fn advance(&self, bytes: u64);
    fn end(&self);
}

pub fn human_size(bytes: u64) -> String {
    // Four digits before the unit changes keep the rounding error small.
    let step = (0..4).find(|step| bytes >> (10 * step) < 10_240).unwrap_or(4);
    format!("{:.0}{}", bytes as f64 / (1u64 << (10 * step)) as f64, ["B", "kB", "MB", "GB", "TB"][step])
}

/// Logs a line for every twentieth of a task.
#[derive(Default)]
pub struct ProgressLines(Mutex<Task>);

#[derive(Default)]
struct Task {
    name: String,
    total: u64,
    done: u64,
}

impl Progress for ProgressLines {
    fn begin(&self, task: &str, total: u64) {
        *self.0.lock() = Task { name: task.to_owned(), total: total.max(1), done: 0 };
    }

    fn advance(&self, bytes: u64) {
        let Task { name, total, done } = &mut *self.0.lock();
        let before = std::mem::replace(done, (*done + bytes).min(*total));
        if *done * 20 / *total > before * 20 / *total {
            let percent = *done * 100 / *total;
            tracing::info!("Progress: {name} {percent}% ({} of {})", human_size(*done), human_size(*total));
        }
    }

    fn end(&self) {}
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
        let Some(progress) = &self.progress else { return work() };
        progress.begin(name, total);
        let result = work();
        progress.end();
        result
    }

    /// [`Monitor::advance`], for work that the catalog does.
    pub(crate) fn for_catalog(&self) -> impl Fn(u64) -> pgthaw_catalog::Result<()> + Sync {
        |bytes| self.advance(bytes).map_err(|_| pgthaw_catalog::Error::Interrupted)
    }

    pub(crate) fn advance(&self, bytes: u64) -> Result<()> {
        if let Some(progress) = &self.progress {
            progress.advance(bytes);
        }
        self.check()
    }
}
