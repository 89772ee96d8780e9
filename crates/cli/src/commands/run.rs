use std::ffi::OsString;

use clap::Args;
use pgthaw_clone::{Isolation, Task};
use pgthaw_engine::recovery::Purpose;

use crate::args::{ClientArgs, MountSelectArgs, ServerArgs, TargetArgs};
use crate::error::Result;
use crate::{child, progress};

/// Start a private server on a backup, run a command against it, and remove everything
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw run --isolate -i fixture.backup -- cargo test")]
pub struct Run {
    #[command(flatten)]
    select: MountSelectArgs,
    /// The database for PGDATABASE and DATABASE_URL [default: postgres]
    #[arg(short = 'd', long, alias = "dbname", value_name = "DATABASE")]
    pgdatabase: Option<OsString>,
    /// Gets PGHOST, PGPORT, PGUSER, PGDATABASE and DATABASE_URL; its exit status is ours [default: psql]
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    /// Use a CORRUPT or ORPHAN backup too; only its damaged pages fail
    #[arg(long, conflicts_with = "no_fuse")]
    force: bool,
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    client: ClientArgs,
    #[command(flatten)]
    target: TargetArgs,
}

impl Run {
    pub fn run(self) -> Result<()> {
        let (request, monitor) = (self.target.request(Purpose::Mount)?, progress::monitor(false)?);
        let server = ServerArgs::start(
            &self.select.selection()?.forced(self.force),
            &request,
            &self.client.options(&self.server, Task::Serve, self.pgdatabase)?,
            &monitor,
        )?;
        let mut command =
            server.command(&self.command.first().cloned().unwrap_or_else(|| server.program("psql").into()));
        command.args(self.command.iter().skip(1));
        child::run(command, &monitor)
    }
}

/// Run pg_dump on a backup
#[derive(Args)]
#[command(mut_arg("rollback_prepared", |arg| arg.help("Roll back the source's prepared transactions, as a dump always does")))]
#[command(mut_arg("isolate", |arg| arg.help("Fail if the kernel cannot keep the server from opening connections")))]
#[command(
    after_help = "Example:\n  pgthaw dump -B /srv/backups --at '2026-03-02 14:05' -d shop -- -t orders > orders.sql"
)]
pub struct Dump {
    #[command(flatten)]
    select: MountSelectArgs,
    /// The database to dump
    #[arg(short = 'd', long, alias = "dbname", value_name = "DATABASE")]
    pgdatabase: OsString,
    /// Passed to pg_dump, whose output and exit status are ours
    #[arg(last = true, value_name = "PG_DUMP_ARGUMENT")]
    arguments: Vec<OsString>,
    /// Use a CORRUPT or ORPHAN backup too; only its damaged pages fail
    #[arg(long, conflicts_with = "no_fuse")]
    force: bool,
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    client: ClientArgs,
    #[command(flatten)]
    target: TargetArgs,
}

impl Dump {
    pub fn run(self) -> Result<()> {
        let (request, monitor) = (self.target.request(Purpose::Mount)?, progress::monitor(false)?);
        let mut options = self.client.options(&self.server, Task::Dump, Some(self.pgdatabase))?;
        if options.isolation == Isolation::IfPossible && self.arguments.iter().any(asks_for_foreign_data) {
            options.isolation = Isolation::Off;
        }
        let server =
            ServerArgs::start(&self.select.selection()?.forced(self.force), &request, &options, &monitor)?;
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
