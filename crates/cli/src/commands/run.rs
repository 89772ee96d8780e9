use std::ffi::OsString;

use clap::Args;
use pgthaw_clone::ServerOptions;
use pgthaw_engine::recovery::Purpose;

use crate::args::{MountSelectArgs, ServerArgs, TargetArgs};
use crate::error::Result;
use crate::{child, progress};

/// Start a private server on a backup, run a command against it, and remove everything
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw run -i fixture.backup -- cargo test")]
pub struct Run {
    #[command(flatten)]
    select: MountSelectArgs,
    /// The database for PGDATABASE and DATABASE_URL [default: postgres]
    #[arg(short = 'd', long, alias = "dbname", value_name = "DATABASE")]
    pgdatabase: Option<String>,
    /// Gets PGHOST, PGPORT, PGUSER, PGDATABASE and DATABASE_URL; its exit status is ours [default: psql]
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    /// Use a CORRUPT or ORPHAN backup too; only its damaged pages fail
    #[arg(long, conflicts_with = "no_fuse")]
    force: bool,
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    target: TargetArgs,
}

impl Run {
    pub fn run(self) -> Result<()> {
        let (request, monitor) = (self.target.request(Purpose::Mount)?, progress::monitor(false)?);
        let server = ServerArgs::start(
            &self.select.selection()?.forced(self.force),
            &request,
            &self.server.options(self.pgdatabase)?,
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
#[command(
    after_help = "Example:\n  pgthaw dump -B /srv/backups --at '2026-03-02 14:05' -d shop -- -t orders > orders.sql"
)]
pub struct Dump {
    #[command(flatten)]
    select: MountSelectArgs,
    /// The database to dump
    #[arg(short = 'd', long, alias = "dbname", value_name = "DATABASE")]
    pgdatabase: String,
    /// Passed to pg_dump, whose output and exit status are ours
    #[arg(last = true, value_name = "PG_DUMP_ARGUMENT")]
    arguments: Vec<OsString>,
    /// Use a CORRUPT or ORPHAN backup too; only its damaged pages fail
    #[arg(long, conflicts_with = "no_fuse")]
    force: bool,
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    target: TargetArgs,
}

impl Dump {
    pub fn run(self) -> Result<()> {
        let (request, monitor) = (self.target.request(Purpose::Mount)?, progress::monitor(false)?);
        let options =
            ServerOptions { roll_back_prepared: true, ..self.server.options(Some(self.pgdatabase))? };
        let server =
            ServerArgs::start(&self.select.selection()?.forced(self.force), &request, &options, &monitor)?;
        let mut command = server.command(server.program("pg_dump").as_os_str());
        command.args(self.arguments);
        child::run(command, &monitor)
    }
}
