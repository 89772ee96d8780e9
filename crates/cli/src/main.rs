//! The `pgthaw` command: arguments, settings, output and exit codes. The work is the libraries'.

mod args;
mod child;
mod commands;
mod config;
mod detach;
mod error;
mod logging;
mod output;
mod progress;
mod time;
mod values;

use std::panic::AssertUnwindSafe;
use std::process::ExitCode;

use clap::Parser;

use crate::error::Error;

fn main() -> ExitCode {
    // A server would take any ordinary failure of `archive-get`, a usage error or a panic included, for
    // the end of the archive.
    let is_fetching = std::env::args_os().any(|argument| argument == "archive-get");
    let cli = match args::Cli::try_parse_from(arguments()) {
        Ok(cli) => cli,
        Err(error) => {
            let _ = error.print();
            let usage = if is_fetching { commands::GET_FAILED } else { 2 };
            return ExitCode::from(if error.use_stderr() { usage } else { 0 });
        }
    };
    let is_fetching = matches!(cli.command, commands::Command::ArchiveGet(_));
    let failure = |usual: u8| if is_fetching { commands::GET_FAILED } else { usual };
    logging::init(&cli.logging);
    raise_open_file_limit();
    ExitCode::from(match std::panic::catch_unwind(AssertUnwindSafe(|| commands::run(cli.command))) {
        Ok(Ok(())) => 0,
        Ok(Err(Error::Output(error))) if error.kind() == std::io::ErrorKind::BrokenPipe => 0,
        Ok(Err(Error::Exit(code))) => code,
        Ok(Err(error)) => {
            tracing::error!("{error}");
            failure(if matches!(error, Error::Usage(_)) { 2 } else { 1 })
        }
        Err(_panic) => failure(1),
    })
}

/// Under the name `pgpro_backupstream`, `restore` is that program's command.
fn arguments() -> Vec<std::ffi::OsString> {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    if let [program, command, ..] = &mut arguments[..]
        && std::path::Path::new(program).ends_with("pgpro_backupstream")
        && command == "restore"
    {
        *command = "receive-backup".into();
    }
    arguments
}

/// Each backup of a chain keeps its files open, so a long chain can need more than the usual 1,024.
fn raise_open_file_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // Failing leaves the limit as it was.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(16_384)), hard);
    }
}
