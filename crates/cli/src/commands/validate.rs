use std::time::Instant;

use clap::Args;
use pgthaw_catalog::BackupId;
use pgthaw_clone::{Origin, PrivateServer, Task};
use pgthaw_engine::Monitor;
use pgthaw_engine::recovery::{self, Purpose, Request, Shortcuts};
use pgthaw_engine::select::Selection;
use pgthaw_engine::validate;

use crate::args::{SelectArgs, ServerArgs, TargetArgs, WorkArgs};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::output;

/// Check all backups, or one with its parents, or that a recovery target can be reached
#[derive(Args)]
#[command(mut_group("image", |group| group.requires("start")), mut_group("server", |group| group.args(["pg_bin", "listen", "no_fuse", "server_log"]).requires("start")))]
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
        let began = Instant::now();
        let id = &origin.info().id;
        let server = PrivateServer::start(&origin, &self.server.options(Task::Drill)?, monitor)?;
        let mut printed =
            output::print(&format!("backup {id}: started and recovered in {:.1?}\n", began.elapsed()));
        let mut problems = 0;
        let mut unchecked_relations = 0;
        let mut unchecked_databases = Vec::new();
        pgthaw_clone::drill(&server, self.work.threads(), monitor, |checked| {
            problems += checked.damage.count;
            unchecked_relations += checked.unchecked.count;
            if let Some(obstacle) = &checked.obstacle {
                unchecked_databases
                    .push(format!("database {} could not be checked: {obstacle}", checked.database));
            }
            printed = output::print(&output::drill::report(&checked));
        })?;
        if let Some(error) = server.storage_error() {
            return Err(Error::Failed(error));
        }
        for unchecked in &unchecked_databases {
            tracing::error!("{unchecked}");
        }
        if problems > 0 {
            let why = format!("backup {id} starts, but its databases have {problems} problems");
            return Err(Error::Failed(why));
        }
        if !unchecked_databases.is_empty() {
            return Err(Error::Failed(format!(
                "backup {id} starts and no damage was found, but not every database was checked"
            )));
        }
        printed?;
        if unchecked_relations > 0 {
            tracing::warn!(
                "backup {id} starts and no damage was found, but {unchecked_relations} of its tables and indexes cannot \
                 be checked on this machine"
            );
        } else {
            tracing::info!("Backup {id} starts, and its databases are sound");
        }
        Ok(())
    }

    /// Validates the backup `planned` if there is one, and else all that is selected.
    fn validate(&self, selection: &Selection, planned: Option<&BackupId>, monitor: &Monitor) -> Result<()> {
        let Selection::InCatalog { instance, id, .. } = selection else {
            if self.wal {
                return Err(Error::usage("a backup file comes with no WAL archive for --wal to read"));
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
            validate::record_blame(instance, id, self.work.threads(), monitor);
        }
    }

    fn validate_plan(&self, request: &Request, monitor: &Monitor) -> Result<()> {
        let selection = self.select.selection()?;
        let mut tried = None;
        let plan = recovery::plan_noting(&selection, request, monitor, &mut tried)
            .inspect_err(|_| self.record_blame(&selection, tried.as_ref(), monitor))?;
        let id = plan.image.info().id.clone();
        self.validate(&selection, Some(&id), monitor)?;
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
        // What is proven must not rest on derived data.
        let request = Request { shortcuts: Shortcuts::None, ..request };
        if request.restore_command.is_some() && !self.start {
            return Err(Error::usage("the WAL behind --restore-command can only be checked with --start"));
        }
        if request.target.is_some() || request.timeline.is_some() || self.start {
            return self.validate_plan(&request, &monitor);
        }
        if self.select.backup_id.is_some() {
            return self.validate(&self.select.selection()?, None, &monitor);
        }
        let mut all_valid = true;
        for instance in self.select.instance.open_all()? {
            if let Err(error) = self.validate(&Selection::in_catalog(instance, None), None, &monitor) {
                monitor.check()?;
                tracing::error!("{error}");
                all_valid = false;
            }
        }
        if !all_valid {
            return Err(Error::Exit(1));
        }
        tracing::info!("All backups are valid");
        Ok(())
    }
}
