use std::ffi::OsString;

use clap::Args;
use pgthaw_clone::{Isolation, Origin, PrivateServer, ServerOptions, Task};
use pgthaw_engine::Monitor;
use pgthaw_engine::recovery::{Purpose, Request};
use pgthaw_engine::select::Selection;

use crate::args::{ClientArgs, MountSelectArgs, ProgressArgs, snapshot_place};
use crate::child;
use crate::error::Result;
use crate::values::BackupName;

#[derive(Args)]
struct CopyArgs {
    /// Use a CORRUPT or ORPHAN backup too; only its damaged pages fail
    #[arg(long, conflicts_with = "no_fuse")]
    force: bool,
    #[command(flatten)]
    progress: ProgressArgs,
    #[command(flatten)]
    client: ClientArgs,
}

fn start(
    selection: &Selection,
    request: &Request,
    options: &ServerOptions,
    monitor: &Monitor,
) -> Result<PrivateServer> {
    let origin = Origin::find(selection, request, &options.image, monitor)?;
    let server = PrivateServer::start(&origin, options, monitor)?;
    tracing::info!("Backup {} is running at {}", origin.info().id, server.endpoint.url(false));
    Ok(server)
}

/// Start a private server on a backup, run a command against it, and remove everything
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw run --isolate -i fixture.backup -- cargo test")]
pub struct Run {
    #[command(flatten)]
    select: MountSelectArgs,
    /// The database for PGDATABASE and DATABASE_URL [default: postgres]
    #[arg(short = 'd', long, alias = "dbname", value_name = "DATABASE")]
    pgdatabase: Option<OsString>,
    /// If the command succeeds, keep the copy as a snapshot with this id, or as one file with this path
    #[arg(long, value_name = "NAME", conflicts_with = "force")]
    save: Option<BackupName>,
    /// Gets PGHOST, PGPORT, PGUSER, PGDATABASE and DATABASE_URL; its exit status is ours [default: psql]
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    #[command(flatten)]
    copy: CopyArgs,
}

impl Run {
    pub fn run(self) -> Result<()> {
        let request = self.copy.client.target.request(Purpose::Mount)?;
        let monitor = self.copy.progress.monitor()?;
        let selection = self.select.selection()?.forced(self.copy.force);
        let options = self.copy.client.options(Task::Serve, self.pgdatabase)?;
        let place = self.save.map(|name| snapshot_place(&name, &selection)).transpose()?;
        let server = start(&selection, &request, &options, &monitor)?;
        let mut command =
            server.command(&self.command.first().cloned().unwrap_or_else(|| server.program("psql").into()));
        command.args(self.command.iter().skip(1));
        let outcome = child::run(command, &monitor);
        match place {
            Some(place) if outcome.is_ok() => Ok(server.save(&place, &monitor)?),
            Some(_) => {
                outcome.inspect_err(|_| tracing::warn!("the command has failed, so no snapshot is saved"))
            }
            None => outcome,
        }
    }
}

/// Run pg_dump on a backup
#[derive(Args)]
#[command(mut_arg("rollback_prepared", |arg| arg.help("Roll back the source's prepared transactions, as a dump always does")))]
#[command(mut_arg("isolate", |arg| arg.help("Fail if the kernel cannot keep the server from opening connections")))]
#[command(after_help = "Example:
  pgthaw dump -B /srv/backups --at '2026-03-02 14:05' -d shop -- -t orders > orders.sql")]
pub struct Dump {
    #[command(flatten)]
    select: MountSelectArgs,
    /// The database to dump
    #[arg(short = 'd', long, alias = "dbname", value_name = "DATABASE")]
    pgdatabase: OsString,
    /// Passed to pg_dump, whose output and exit status are ours
    #[arg(last = true, value_name = "PG_DUMP_ARGUMENT")]
    arguments: Vec<OsString>,
    #[command(flatten)]
    copy: CopyArgs,
}

impl Dump {
    pub fn run(self) -> Result<()> {
        let request = self.copy.client.target.request(Purpose::Mount)?;
        let monitor = self.copy.progress.monitor()?;
        let mut options = self.copy.client.options(Task::Dump, Some(self.pgdatabase))?;
        if options.isolation == Isolation::IfPossible && self.arguments.iter().any(asks_for_foreign_data) {
            options.isolation = Isolation::Off;
        }
        let selection = self.select.selection()?.forced(self.copy.force);
        let server = start(&selection, &request, &options, &monitor)?;
        let mut command = server.dump_command()?;
        command.args(self.arguments);
        let outcome = child::run(command, &monitor);
        if let Err(error) = server.explain_dump(outcome.is_ok()) {
            tracing::debug!("{error}");
        }
        outcome
    }
}

/// That data is on other servers. pg_dump takes any beginning of an option's name that is not ambiguous.
fn asks_for_foreign_data(argument: &OsString) -> bool {
    let text = argument.to_string_lossy();
    let option = text.split('=').next().unwrap_or_default();
    option.starts_with("--inc") && "--include-foreign-data".starts_with(option)
}
