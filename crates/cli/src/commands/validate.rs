use std::time::Instant;

use clap::Args;
use pgthaw_catalog::{BackupId, Depth};
use pgthaw_clone::{Checked, Origin, PrivateServer, ServerOptions};
use pgthaw_engine::Monitor;
use pgthaw_engine::recovery::{self, Purpose, Request};
use pgthaw_engine::select::Selection;
use pgthaw_engine::validate;

use crate::args::{SelectArgs, ServerArgs, TargetArgs, WorkArgs};
use crate::config::Config;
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
    /// Also read all the archived WAL, from each backup to the next and to the end of each timeline
    #[arg(long)]
    wal: bool,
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

    /// Validates what is selected, or of that only the backup `planned`.
    fn validate_selection(
        &self,
        selection: &Selection,
        planned: Option<&BackupId>,
        monitor: &Monitor,
    ) -> Result<()> {
        let Selection::InCatalog { instance, id, .. } = selection else {
            if self.wal {
                return Err(Error::Usage("a backup file comes with no WAL archive for --wal to read".into()));
            }
            let chain = selection.open()?;
            validate::check_top(&chain, self.work.validation(), monitor)?;
            tracing::info!("Backup {} is valid", chain.info().id);
            return Ok(());
        };
        let backups = validate::validate(instance, planned.or(id.as_ref()), self.work.validation(), monitor);
        if !self.wal {
            return Ok(backups?);
        }
        monitor.check()?;
        let wal_depth = Config::of(instance)?.get("wal-depth")?.unwrap_or(0);
        match (backups, recovery::validate_archive(selection, wal_depth, monitor)) {
            (Err(first), Err(second)) => {
                tracing::error!("{first}");
                Err(second.into())
            }
            (backups, archive) => Ok(backups.and(archive)?),
        }
    }

    /// When a recovery or a drill fails, its backup may be to blame. A validation finds out, and records that.
    fn record_blame(&self, selection: &Selection, id: Option<&BackupId>, monitor: &Monitor) {
        if let (Selection::InCatalog { instance, .. }, Some(id)) = (selection, id) {
            let options = validate::Options { depth: Depth::Pages, ..self.work.validation() };
            if let Err(error) = validate::validate(instance, Some(id), options, monitor) {
                tracing::debug!("{error}");
            }
        }
    }

    fn validate_plan(&self, request: &Request, monitor: &Monitor) -> Result<()> {
        let (selection, mut tried) = (self.select.selection()?, None);
        let plan = recovery::plan_noting(&selection, request, monitor, &mut tried)
            .inspect_err(|_| self.record_blame(&selection, tried.as_ref(), monitor))?;
        let id = plan.chain.info().id.clone();
        self.validate_selection(&selection, Some(&id), monitor)?;
        if !self.start {
            tracing::info!("Recovery to {} is possible", plan.target);
            return Ok(());
        }
        let drilled = self.drill(Origin::Fresh(Box::new(plan)), monitor);
        if drilled.is_err() && self.work.skip_block_validation {
            self.record_blame(&selection, Some(&id), monitor);
        }
        drilled
    }

    pub fn run(self) -> Result<()> {
        let monitor = self.work.monitor()?;
        let request = self.target.request(if self.start { Purpose::Mount } else { Purpose::Restore })?;
        if request.restore_command.is_some() && !self.start {
            return Err(Error::Usage(
                "the WAL behind --restore-command can only be checked with --start".into(),
            ));
        }
        if request.target.is_some() || request.timeline.is_some() || self.start {
            return self.validate_plan(&request, &monitor);
        }
        if self.select.backup_id.is_some() {
            return self.validate_selection(&self.select.selection()?, None, &monitor);
        }
        let mut all_valid = true;
        for instance in self.select.instance.open_all()? {
            if let Err(error) =
                self.validate_selection(&Selection::in_catalog(instance, None), None, &monitor)
            {
                monitor.check()?;
                tracing::error!("{error}");
                all_valid = false;
            }
        }
        all_valid.then(|| tracing::info!("All backups are valid")).ok_or(Error::Exit(1))
    }
}
