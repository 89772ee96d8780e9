//! Following long work, and stopping it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::{Error, Result};

/// Is told how a long task is going, in bytes.
pub trait Progress: Send + Sync {
    /// A `total` of zero is not known.
    fn begin(&self, task: &str, total: u64);
    fn advance(&self, bytes: u64);
    /// Says in a few words how far the task has come.
    fn remark(&self, _text: &str) {}
    fn end(&self);
}

pub fn human_size(bytes: u64) -> String {
    // Four digits before the unit changes keep the rounding error small.
    let step = (0..4).find(|step| bytes >> (10 * step) < 10_240).unwrap_or(4);
    format!("{:.0}{}", bytes as f64 / (1u64 << (10 * step)) as f64, ["B", "kB", "MB", "GB", "TB"][step])
}

/// Logs a line for every twentieth of a task, and for a slow one every few seconds.
#[derive(Default)]
pub struct ProgressLines(Mutex<Option<Task>>);

const LONGEST_SILENCE: Duration = Duration::from_secs(5);

struct Task {
    name: String,
    total: u64,
    done: u64,
    remark: Option<String>,
    begun: Instant,
    last_line: Instant,
}

impl Task {
    fn line(&self) -> String {
        let Task { name, total, done, .. } = self;
        let mut line = match (done * 100).checked_div(*total) {
            Some(percent) => format!("{name} {percent}% ({} of {})", human_size(*done), human_size(*total)),
            None => format!("{name} ({} so far)", human_size(*done)),
        };
        if let Some(remark) = &self.remark {
            line += &format!(", {remark}");
            if (1..*total).contains(done) {
                let left = self.begun.elapsed().as_secs_f64() * (total - done) as f64 / *done as f64;
                line += &format!(", about {:.0}s left", left.ceil());
            }
        }
        line
    }
}

impl Progress for ProgressLines {
    fn begin(&self, task: &str, total: u64) {
        let now = Instant::now();
        *self.0.lock() =
            Some(Task { name: task.into(), total, done: 0, remark: None, begun: now, last_line: now });
    }

    fn advance(&self, bytes: u64) {
        let Some(task) = &mut *self.0.lock() else { return };
        let twentieths = |task: &Task| (task.done * 20).checked_div(task.total);
        let before = twentieths(task);
        task.done += bytes;
        if task.total > 0 {
            task.done = task.done.min(task.total);
        }
        if twentieths(task) > before || task.last_line.elapsed() > LONGEST_SILENCE {
            task.last_line = Instant::now();
            tracing::info!("Progress: {}", task.line());
        }
    }

    fn remark(&self, text: &str) {
        if let Some(task) = &mut *self.0.lock() {
            task.remark = Some(text.into());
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
