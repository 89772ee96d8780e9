//! Log messages: to stderr, to files, and into the record that a backup keeps of its own.

mod file;
mod settings;

use std::fmt::Write as _;
use std::io::{IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use jiff::Zoned;
use parking_lot::Mutex;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use self::file::LogFile;
pub use self::settings::LoggingArgs;
use crate::args::Format;
use crate::output::printable;

const MAX_RECORDING_LEN: usize = 256 << 10;

static RECORDING: Mutex<Option<String>> = Mutex::new(None);
static IS_CHATTY: AtomicBool = AtomicBool::new(false);

/// Whether a progress bar would suit what the console shows.
pub fn is_chatty() -> bool {
    IS_CHATTY.load(Ordering::Relaxed)
}

pub struct Logger {
    console: LevelFilter,
    console_format: Format,
    colour: bool,
    files: Vec<(LevelFilter, LogFile)>,
    file_format: Format,
}

struct Message {
    level: Level,
    text: String,
}

impl Visit for Message {
    fn record_debug(&mut self, _: &Field, value: &dyn std::fmt::Debug) {
        let _ = write!(self.text, "{value:?}");
    }
}

impl Message {
    fn level_name(&self) -> String {
        if self.level == Level::WARN { "warning".into() } else { self.level.as_str().to_lowercase() }
    }

    fn for_console(&self, colour: bool) -> String {
        let (name, text) = (
            self.level_name(),
            self.text.split("\nhint: ").map(printable).collect::<Vec<_>>().join("\nhint: "),
        );
        match self.level {
            Level::ERROR if colour => format!("\x1b[1;31m{name}:\x1b[0m {text}\n"),
            Level::WARN if colour => format!("\x1b[1;33m{name}:\x1b[0m {text}\n"),
            _ => format!("{name}: {text}\n"),
        }
    }

    /// One line, with the time and the process.
    fn stamped(&self, format: Format) -> String {
        let (time, pid, level) =
            (Zoned::now().strftime("%FT%T%.6f%:z").to_string(), std::process::id(), self.level_name());
        match format {
            Format::Plain => format!(
                "[{time}] [{pid}] [{level}] {}\n",
                printable(&self.text.replace("\nhint: ", "; hint: "))
            ),
            Format::Json => format!(
                "{}\n",
                serde_json::json!({ "ts": time, "pid": pid, "level": level, "msg": self.text })
            ),
        }
    }
}

fn to_console(line: &str) {
    // With stderr gone there is nowhere to complain.
    crate::progress::suspended(|| drop(std::io::stderr().write_all(line.as_bytes())));
}

impl Logger {
    fn console_line(&self, message: &Message) -> String {
        match self.console_format {
            Format::Plain => message.for_console(self.colour && std::io::stderr().is_terminal()),
            Format::Json => message.stamped(Format::Json),
        }
    }

    pub fn install(self) {
        IS_CHATTY
            .store(self.console >= Level::INFO && self.console_format == Format::Plain, Ordering::Relaxed);
        // This fails only if logging is set up already.
        let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(self));
    }
}

impl<S: Subscriber> Layer<S> for Logger {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        let most =
            self.files.iter().map(|(level, _)| *level).fold(self.console.max(LevelFilter::INFO), Ord::max);
        most >= *metadata.level() && metadata.target().starts_with("pgthaw")
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut message = Message { level: *event.metadata().level(), text: String::new() };
        event.record(&mut message);
        if self.console >= message.level {
            to_console(&self.console_line(&message));
        }
        for (_, file) in self.files.iter().filter(|(level, _)| *level >= message.level) {
            if let Some(text) = file.append(&message.stamped(self.file_format)) {
                to_console(&self.console_line(&Message { level: Level::WARN, text }));
            }
        }
        if let Some(recording) = RECORDING
            .lock()
            .as_mut()
            .filter(|text| text.len() < MAX_RECORDING_LEN && message.level <= Level::INFO)
        {
            *recording += &message.stamped(Format::Plain);
        }
    }
}

/// Runs `work`, and returns what it logged, with its failure if it failed.
pub fn recorded<T, E: std::fmt::Display>(work: impl FnOnce() -> Result<T, E>) -> (Result<T, E>, String) {
    *RECORDING.lock() = Some(String::new());
    let outcome = work();
    let failure = outcome
        .as_ref()
        .err()
        .map(|error| Message { level: Level::ERROR, text: error.to_string() }.stamped(Format::Plain));
    (outcome, RECORDING.lock().take().unwrap_or_default() + &failure.unwrap_or_default())
}
