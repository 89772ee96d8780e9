use clap::Args;
use pgthaw_engine::recovery::{self, Purpose};
use pgthaw_engine::select::Selection;
use pgthaw_engine::validate;

use crate::args::{SelectArgs, TargetArgs, WorkArgs};
use crate::error::{Error, Result};

/// Check all backups, or one with its parents, or that a recovery target can be reached
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw validate -B /srv/backups --instance main")]
pub struct Validate {
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    work: WorkArgs,
    #[command(flatten)]
    target: TargetArgs,
}

impl Validate {
    pub fn run(self) -> Result<()> {
        let (options, monitor) = (self.work.validation(), self.work.monitor()?);
        let request = self.target.request(Purpose::Restore)?;
        if request.restore_command.is_some() {
            return Err(Error::Usage(
                "the WAL behind --restore-command cannot be validated without starting a server".into(),
            ));
        }
        let has_target = request.target.is_some() || request.timeline.is_some();
        if has_target || self.select.backup_id.is_some() {
            let selection = self.select.selection()?;
            let plan = has_target.then(|| recovery::plan(&selection, &request, &monitor)).transpose()?;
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
            plan.inspect(|plan| tracing::info!("Recovery to {} is possible", plan.target));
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
