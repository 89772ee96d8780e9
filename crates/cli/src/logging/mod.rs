//! Log messages: to stderr, to files, and into the record that a backup keeps of its own.

mod file;
mod settings;

use std::fmt::Write as _;
use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use indicatif::ProgressBar;
use jiff::Zoned;
use parking_lot::{Mutex, RwLock};
use pgthaw_catalog::Instance;
use serde_json::json;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

pub use self::file::LogDirectory;
use self::file::LogFile;
pub use self::settings::LoggingArgs;
use crate::config::Config;
use crate::output::{Format, printable};

const MAX_RECORDING_LEN: usize = 256 << 10;

static RECORDING: Mutex<Option<String>> = Mutex::new(None);
static ONLY_ERRORS: AtomicBool = AtomicBool::new(false);
static LOGGER: RwLock<Option<Arc<Logger>>> = RwLock::new(None);
/// What the logger was made from, until an instance's settings have been added.
static TYPED: Mutex<Option<(LoggingArgs, Option<LogDirectory>)>> = Mutex::new(None);
/// The bar on the terminal, which log messages must step around.
pub static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

fn logger() -> Option<Arc<Logger>> {
    LOGGER.read().clone()
}

/// Logs as the command line says, until the instance is known.
pub fn begin(typed: &LoggingArgs, directory: Option<LogDirectory>) -> crate::error::Result<()> {
    *LOGGER.write() = Some(Arc::new(typed.console_only()));
    // This fails only if logging is set up already.
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Current));
    *LOGGER.write() = Some(Arc::new(typed.logger(Config::default(), directory.as_ref())?));
    *TYPED.lock() = Some((typed.clone(), directory));
    Ok(())
}

/// Adds an instance's settings. A mistake in them must stop neither archiving nor the command that mends it.
pub fn follow(instance: &Instance) {
    let Some((typed, directory)) = TYPED.lock().take() else { return };
    let Ok(config) = Config::of(instance) else { return };
    let directory = directory.or_else(|| instance.store().local_root().map(LogDirectory::in_catalog));
    match typed.logger(config, directory.as_ref()) {
        Ok(logger) => *LOGGER.write() = Some(Arc::new(logger)),
        Err(error) => tracing::warn!("{error}"),
    }
}

/// Whether a progress bar would suit what the console shows.
pub fn is_chatty() -> bool {
    logger().is_some_and(|logger| logger.console >= Level::INFO && logger.console_format == Format::Plain)
}

struct Logger {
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
        let name = self.level_name();
        let text = self.text.split("\nhint: ").map(printable).collect::<Vec<_>>().join("\nhint: ");
        match self.level {
            Level::ERROR if colour => format!("\x1b[1;31m{name}:\x1b[0m {text}\n"),
            Level::WARN if colour => format!("\x1b[1;33m{name}:\x1b[0m {text}\n"),
            _ => format!("{name}: {text}\n"),
        }
    }

    /// One line, with the time and the process.
    fn stamped(&self, format: Format) -> String {
        let time = Zoned::now().strftime("%FT%T%.6f%:z").to_string();
        let pid = std::process::id();
        let level = self.level_name();
        if format == Format::Json {
            return json!({ "ts": time, "pid": pid, "level": level, "msg": self.text }).to_string() + "\n";
        }
        let text = printable(&self.text.replace("\nhint: ", "; hint: "));
        format!("[{time}] [{pid}] [{level}] {text}\n")
    }
}

fn to_console(line: &str) {
    // With stderr gone there is nowhere to complain.
    let write = || drop(std::io::stderr().write_all(line.as_bytes()));
    match &*BAR.lock() {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

impl Logger {
    fn console_line(&self, message: &Message) -> String {
        match self.console_format {
            Format::Plain => message.for_console(self.colour && std::io::stderr().is_terminal()),
            Format::Json => message.stamped(Format::Json),
        }
    }

    fn most_verbose(&self) -> LevelFilter {
        self.files.iter().map(|(level, _)| *level).fold(self.console.max(LevelFilter::INFO), Ord::max)
    }

    fn log(&self, event: &Event<'_>) {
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
        if message.level <= Level::INFO
            && let Some(recording) = &mut *RECORDING.lock()
            && recording.len() < MAX_RECORDING_LEN
        {
            *recording += &message.stamped(Format::Plain);
        }
    }
}

/// Whichever logger is in force.
struct Current;

impl<S: Subscriber> Layer<S> for Current {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if metadata.target().starts_with("pgthaw") { Interest::sometimes() } else { Interest::never() }
    }

    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        metadata.target().starts_with("pgthaw")
            && logger().is_some_and(|logger| logger.most_verbose() >= *metadata.level())
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let is_wanted = *event.metadata().level() == Level::ERROR || !ONLY_ERRORS.load(Ordering::Relaxed);
        if is_wanted && let Some(logger) = logger() {
            logger.log(event);
        }
    }
}

pub fn only_errors_during<T>(work: impl FnOnce() -> T) -> T {
    ONLY_ERRORS.store(true, Ordering::Relaxed);
    let outcome = work();
    ONLY_ERRORS.store(false, Ordering::Relaxed);
    outcome
}

/// Runs `work`, and returns what it logged, with its failure if it failed.
pub fn recorded<T, E: std::fmt::Display>(work: impl FnOnce() -> Result<T, E>) -> (Result<T, E>, String) {
    *RECORDING.lock() = Some(String::new());
    let outcome = work();
    let mut log = RECORDING.lock().take().unwrap_or_default();
    if let Err(error) = &outcome {
        log += &Message { level: Level::ERROR, text: error.to_string() }.stamped(Format::Plain);
    }
    (outcome, log)
}
