//! Passes the engine's messages to the application's loggers.

use std::io::Write;
use std::sync::Once;

use parking_lot::RwLock;
use tracing::field::Field;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::metadata::c_string;
use crate::types::Logger;

/// For information, warnings and errors, once they have been set.
pub(crate) static LOGGERS: RwLock<Option<[Logger; 3]>> = RwLock::new(None);

struct Forward;

pub(crate) fn install() {
    static INSTALLED: Once = Once::new();
    // This fails only in a Rust program that has a subscriber of its own, which then gets the messages.
    INSTALLED.call_once(|| {
        drop(tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Forward)))
    });
}

impl<S: Subscriber> Layer<S> for Forward {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        *metadata.level() <= Level::INFO
            && ["pgthaw", "pgprobackup"].iter().any(|ours| metadata.target().starts_with(ours))
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let loggers = *LOGGERS.read();
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn std::fmt::Debug| text += &format!("{value:?}"));
        let rank = match *event.metadata().level() {
            Level::INFO => 0,
            Level::WARN => 1,
            _ => 2,
        };
        match loggers.map(|loggers| loggers[rank]) {
            // SAFETY: the application has given this function for just such a string.
            Some(Some(logger)) => unsafe { logger(c_string(&text).as_ptr()) },
            // With stderr gone there is nowhere to complain.
            None if rank > 0 => drop(writeln!(std::io::stderr(), "{text}")),
            _ => {}
        }
    }
}
