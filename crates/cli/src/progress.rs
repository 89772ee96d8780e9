//! Showing progress, and letting Ctrl-C stop the work cleanly.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use pgthaw_engine::{Monitor, Progress, ProgressLines};

use crate::error::Result;
use crate::logging::{self, BAR};
use crate::signals::{STOP_WAITING, set_on_stop};

struct Bar;

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}

impl Progress for Bar {
    fn begin(&self, task: &str, total: u64) {
        let template = match total {
            0 => "{msg} {bytes} {elapsed}",
            _ => "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}",
        };
        let bar = ProgressBar::new(total).with_style(style(template)).with_message(task.to_owned());
        // The screen must move even while the work waits.
        bar.enable_steady_tick(Duration::from_millis(500));
        *BAR.lock() = Some(bar);
    }

    fn remark(&self, text: &str) {
        if let Some(bar) = &*BAR.lock() {
            // It takes the place of the rate, so that the line fits 80 columns.
            bar.set_style(style("{msg} {wide_bar} {bytes}/{total_bytes} {prefix} {eta} left"));
            bar.set_prefix(text.to_owned());
        }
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

/// Progress in `lines`, or else as a bar if there is a terminal to show it on.
pub fn display(lines: bool) -> Option<Arc<dyn Progress>> {
    match lines {
        true => Some(Arc::new(ProgressLines::default())),
        false if std::io::stderr().is_terminal() && logging::is_chatty() => Some(Arc::new(Bar)),
        false => None,
    }
}

/// A signal asks the work to stop, and it cleans up.
pub fn monitor(lines: bool) -> Result<Monitor> {
    let monitor = Monitor { progress: display(lines), ..Monitor::default() };
    set_on_stop(&monitor.interrupted)?;
    set_on_stop(&STOP_WAITING)?;
    Ok(monitor)
}
