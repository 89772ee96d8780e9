use std::time::Instant;

use clap::Args;
use pgthaw_clone::{Checked, Origin, PrivateServer, ServerOptions};
use pgthaw_engine::Monitor;
use pgthaw_engine::recovery::{self, Purpose};
use pgthaw_engine::select::Selection;
use pgthaw_engine::validate;

use crate::args::{SelectArgs, ServerArgs, TargetArgs, WorkArgs};
use crate::error::{Error, Result};
use crate::output;

/// Check all backups, or one with its parents, or that a recovery target can be reached
#[derive(Args)]
#[command(mut_group("image", |group| group.requires("start")), mut_group("server", |group| group.args(["pg_bin", "listen", "no_fuse"]).requires("start")))]
#[command(after_help = "Example:\n  pgthaw validate -B /srv/backups --instance main")]
pub struct Validate {
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    work: WorkArgs,
    /// Also start a server on the backup, by default the newest, and check every database
    #[arg(long)]
    start: bool,
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    target: TargetArgs,
}

impl Validate {
    fn drill(&self, origin: Origin, monitor: &Monitor) -> Result<()> {
        let (began, id) = (Instant::now(), &origin.info().id);
        let server = PrivateServer::start(
            &origin,
            &ServerOptions { roll_back_prepared: true, ..self.server.options(None)? },
            monitor,
        )?;
        let mut printed =
            output::print(&format!("backup {id}: started and recovered in {:.1?}\n", began.elapsed()));
        let mut problems = 0;
        pgthaw_clone::drill(
            &server,
            self.work.threads(),
            monitor,
            |Checked { database, with_amcheck, tables, indexes, problems: found }| {
                let how = if with_amcheck {
                    format!("and {indexes} indexes checked with amcheck")
                } else {
                    "read, as amcheck is not installed".into()
                };
                let summary = format!(
                    "database {database}: {}; {tables} tables {how}",
                    if found.is_empty() { "OK" } else { "FAILED" }
                );
                problems += found.len();
                let lines = [summary].into_iter().chain(found.iter().map(|problem| format!("  {problem}")));
                printed =
                    output::print(&lines.map(|line| output::printable(&line) + "\n").collect::<String>());
            },
        )?;
        match server.storage_error() {
            Some(error) => Err(Error::Failed(error)),
            None if problems > 0 => {
                Err(Error::Failed(format!("backup {id} starts, but its databases have {problems} problems")))
            }
            None => printed.map(|()| tracing::info!("Backup {id} starts, and its databases are sound")),
        }
    }

    pub fn run(self) -> Result<()> {
        let (options, monitor) = (self.work.validation(), self.work.monitor()?);
        let request = self.target.request(if self.start { Purpose::Mount } else { Purpose::Restore })?;
        if request.restore_command.is_some() && !self.start {
            return Err(Error::Usage(
                "the WAL behind --restore-command can only be checked with --start".into(),
            ));
        }
        let has_plan = request.target.is_some() || request.timeline.is_some() || self.start;
        if has_plan || self.select.backup_id.is_some() {
            let selection = self.select.selection()?;
            let plan = has_plan.then(|| recovery::plan(&selection, &request, &monitor)).transpose()?;
            match selection {
                Selection::InCatalog { instance, id } => {
                    let planned = plan.as_ref().map(|plan| &plan.chain.info().id);
                    validate::validate(&instance, planned.or(id.as_ref()), options, &monitor)?;
                }
                file => {
                    let chain = file.open()?;
                    validate::check_top(&chain, options, &monitor)?;
                    tracing::info!("Backup {} is valid", chain.info().id);
                }
            }
            match plan {
                Some(plan) if self.start => return self.drill(Origin::Fresh(Box::new(plan)), &monitor),
                Some(plan) => tracing::info!("Recovery to {} is possible", plan.target),
                None => {}
            }
            return Ok(());
        }
        let mut all_valid = true;
        for instance in self.select.instance.open_all()? {
            if let Err(error) = validate::validate(&instance, None, options, &monitor) {
                monitor.check()?;
                tracing::error!("{error}");
                all_valid = false;
            }
        }
        all_valid.then(|| tracing::info!("All backups are valid")).ok_or(Error::Exit(1))
    }
}
