//! The `pgthaw` command: arguments, settings, output and exit codes. The work is the libraries'.

mod args;
mod child;
mod commands;
mod config;
mod detach;
mod error;
mod identity;
mod logging;
mod output;
mod progress;
mod signals;
mod time;
mod values;

use std::io::Write;
use std::panic::AssertUnwindSafe;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};

use crate::commands::{Cli, Command, GET_FAILED};
use crate::error::Error;

fn main() -> ExitCode {
    if let Some(password) = std::env::var_os(pgthaw_storage::ASKPASS_VARIABLE) {
        return answer_ssh(&password);
    }
    // A server would take any ordinary failure of `archive-get`, a usage error or a panic included, for
    // the end of the archive.
    let is_fetching = std::env::args_os().any(|argument| argument == "archive-get");
    let parsed = Cli::command().try_get_matches_from(arguments());
    let (cli, matches) = match parsed.and_then(|matches| Ok((Cli::from_arg_matches(&matches)?, matches))) {
        Ok(parsed) => parsed,
        Err(error) if error.kind() == clap::error::ErrorKind::DisplayVersion => {
            let _ = output::print(&identity::version_line());
            return ExitCode::SUCCESS;
        }
        Err(error) => {
            let _ = error.print();
            let usage = if is_fetching { GET_FAILED } else { 2 };
            return ExitCode::from(if error.use_stderr() { usage } else { 0 });
        }
    };
    let is_fetching = matches!(cli.command, Command::ArchiveGet(_));
    let failure = |usual: u8| if is_fetching { GET_FAILED } else { usual };
    raise_open_file_limit();
    let outcome = std::panic::catch_unwind(AssertUnwindSafe(|| {
        logging::begin(&cli.logging, args::default_log_directory(&matches))?;
        commands::run(cli.command, &cli.logging)
    }));
    pgthaw_catalog::Lease::give_up_all();
    ExitCode::from(match outcome {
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

/// `ssh` also asks whether to trust an unknown host. That question gets no answer, which means no.
fn answer_ssh(password: &std::ffi::OsStr) -> ExitCode {
    let prompt = std::env::args_os().nth(1).unwrap_or_default().to_string_lossy().to_lowercase();
    let is_wanted =
        ["password", "passphrase"].iter().any(|word| prompt.contains(word)) && !prompt.contains("yes/no");
    if !is_wanted {
        return ExitCode::FAILURE;
    }
    let answer = [password.as_encoded_bytes(), b"\n"].concat();
    std::io::stdout().write_all(&answer).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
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
