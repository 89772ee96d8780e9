//! Log messages, which go to stderr as `level: message`.

use std::fmt::Write as _;
use std::io::{IsTerminal, Write};

use clap::{Args, ValueEnum};
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::output::printable;

#[derive(Clone, Copy, ValueEnum)]
pub enum LogLevel {
    Trace,
    Verbose,
    Debug,
    Log,
    Info,
    #[value(alias = "warn")]
    Warning,
    Error,
    Off,
}

impl From<LogLevel> for LevelFilter {
    fn from(level: LogLevel) -> Self {
        match level {
            LogLevel::Trace | LogLevel::Verbose => LevelFilter::TRACE,
            LogLevel::Debug | LogLevel::Log => LevelFilter::DEBUG,
            LogLevel::Info => LevelFilter::INFO,
            LogLevel::Warning => LevelFilter::WARN,
            LogLevel::Error => LevelFilter::ERROR,
            LogLevel::Off => LevelFilter::OFF,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Logging")]
pub struct LoggingArgs {
    /// The least important messages to write to stderr [default: info]
    #[arg(long, global = true, value_name = "LEVEL", ignore_case = true)]
    log_level_console: Option<LogLevel>,
    /// Do not colour warnings and errors
    #[arg(long, global = true)]
    no_color: bool,
}

struct Console {
    level: LevelFilter,
    colour: bool,
}

struct Message(String);

impl Visit for Message {
    fn record_debug(&mut self, _: &Field, value: &dyn std::fmt::Debug) {
        let _ = write!(self.0, "{value:?}");
    }
}

impl<S: Subscriber> Layer<S> for Console {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        self.level >= *metadata.level() && metadata.target().starts_with("pgthaw")
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut message = Message(String::new());
        event.record(&mut message);
        let (name, colour) = match *event.metadata().level() {
            Level::ERROR => ("error", Some(31)),
            Level::WARN => ("warning", Some(33)),
            Level::INFO => ("info", None),
            Level::DEBUG => ("debug", None),
            Level::TRACE => ("trace", None),
        };
        let text = message.0.split("\nhint: ").map(printable).collect::<Vec<_>>().join("\nhint: ");
        let line = match colour.filter(|_| self.colour && std::io::stderr().is_terminal()) {
            Some(colour) => format!("\x1b[1;{colour}m{name}:\x1b[0m {text}\n"),
            None => format!("{name}: {text}\n"),
        };
        // With stderr gone there is nowhere to complain.
        crate::progress::suspended(|| drop(std::io::stderr().write_all(line.as_bytes())));
    }
}

pub fn init(args: &LoggingArgs) {
    let console = Console {
        level: args.log_level_console.unwrap_or(LogLevel::Info).into(),
        colour: !args.no_color && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
    };
    // This fails only if logging is set up already.
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(console));
}
