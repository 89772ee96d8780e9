//! Showing progress, and letting Ctrl-C stop the work cleanly.

use std::io::IsTerminal;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use indicatif::{ProgressBar, ProgressStyle};
use pgthaw_engine::{Monitor, Progress};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::error::{Error, Result};
use crate::output::human_size;

/// The bar on the terminal, which log messages must step around.
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn suspended(write: impl FnOnce()) {
    match &*lock(&BAR) {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

struct Bar;

impl Progress for Bar {
    fn begin(&self, task: &str, total: u64) {
        let style =
            ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}");
        let bar = ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        *lock(&BAR) = Some(bar.with_message(task.to_owned()));
    }

    fn advance(&self, bytes: u64) {
        lock(&BAR).iter().for_each(|bar| bar.inc(bytes));
    }

    fn end(&self) {
        lock(&BAR).take().iter().for_each(ProgressBar::finish_and_clear);
    }
}

/// A line for every twentieth of a task: its name, its total, and how much is done.
#[derive(Default)]
struct Lines(Mutex<(String, u64, u64)>);

impl Progress for Lines {
    fn begin(&self, task: &str, total: u64) {
        *lock(&self.0) = (task.to_owned(), total.max(1), 0);
    }

    fn advance(&self, bytes: u64) {
        let (task, total, done) = &mut *lock(&self.0);
        let before = std::mem::replace(done, (*done + bytes).min(*total));
        if *done * 20 / *total > before * 20 / *total {
            tracing::info!(
                "Progress: {task} {}% ({} of {})",
                *done * 100 / *total,
                human_size(*done),
                human_size(*total)
            );
        }
    }

    fn end(&self) {}
}

/// The signals that ask a command to stop. Under `nohup`, a hang-up does not.
pub fn stop_signals() -> Vec<i32> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let hears_hangup = ignored.unwrap_or_default() & 1 << (SIGHUP - 1) == 0;
    [SIGINT, SIGTERM].into_iter().chain(hears_hangup.then_some(SIGHUP)).collect()
}

/// A signal asks the work to stop, and it cleans up.
pub fn monitor(lines: bool) -> Result<Monitor> {
    let progress: Option<Arc<dyn Progress>> = match lines {
        true => Some(Arc::new(Lines::default())),
        false if std::io::stderr().is_terminal() && crate::logging::is_chatty() => Some(Arc::new(Bar)),
        false => None,
    };
    let monitor = Monitor { progress, ..Monitor::default() };
    for signal in stop_signals() {
        signal_hook::flag::register(signal, monitor.interrupted.clone()).map_err(signal_error)?;
    }
    Ok(monitor)
}

pub fn signal_error(error: std::io::Error) -> Error {
    Error::Failed(format!("cannot handle signals: {error}"))
}
