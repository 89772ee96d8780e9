//! The `pgthaw` command: arguments, settings, output and exit codes. The work is the libraries'.

mod args;
mod commands;
mod config;
mod detach;
mod error;
mod logging;
mod output;
mod progress;
mod values;

use std::process::ExitCode;

use clap::Parser;

use crate::error::Error;

fn main() -> ExitCode {
    let cli = args::Cli::parse();
    logging::init(&cli.logging);
    raise_open_file_limit();
    match commands::run(cli.command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Output(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            if !matches!(error, Error::Exit(_)) {
                tracing::error!("{error}");
            }
            ExitCode::from(error.exit_code())
        }
    }
}

/// Each backup of a chain keeps its files open, so a long chain can need more than the usual 1,024.
fn raise_open_file_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // Failing leaves the limit as it was.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(16_384)), hard);
    }
}
