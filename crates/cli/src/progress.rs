//! Showing progress, and letting Ctrl-C stop the work cleanly.

use std::io::IsTerminal;
use std::sync::Arc;

use indicatif::{ProgressBar, ProgressStyle};
use pgthaw_engine::{Monitor, Progress, ProgressLines};

use crate::error::Result;
use crate::logging::{self, BAR};
use crate::signals::{STOP_WAITING, set_on_stop};

struct Bar;

impl Progress for Bar {
    fn begin(&self, task: &str, total: u64) {
        let style =
            ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}");
        let bar = ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        *BAR.lock() = Some(bar.with_message(task.to_owned()));
    }

    fn advance(&self, bytes: u64) {
        if let Some(bar) = &*BAR.lock() {
            bar.inc(bytes);
        }
    }

    fn end(&self) {
        if let Some(bar) = BAR.lock().take() {
            bar.finish_and_clear();
        }
    }
}

/// A signal asks the work to stop, and it cleans up.
pub fn monitor(lines: bool) -> Result<Monitor> {
    let progress: Option<Arc<dyn Progress>> = match lines {
        true => Some(Arc::new(ProgressLines::default())),
        false if std::io::stderr().is_terminal() && logging::is_chatty() => Some(Arc::new(Bar)),
        false => None,
    };
    let monitor = Monitor { progress, ..Monitor::default() };
    set_on_stop(&monitor.interrupted)?;
    set_on_stop(&STOP_WAITING)?;
    Ok(monitor)
}
