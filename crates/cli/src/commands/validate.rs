use clap::Args;
use pgthaw_engine::select::Selection;
use pgthaw_engine::validate;

use crate::args::{SelectArgs, WorkArgs};
use crate::error::{Error, Result};

/// Check a backup and its parents, or all backups, and record their status
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw validate -B /srv/backups --instance main")]
pub struct Validate {
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    work: WorkArgs,
}

impl Validate {
    pub fn run(self) -> Result<()> {
        let (options, monitor) = (self.work.validation(), self.work.monitor()?);
        if self.select.backup_id.is_some() {
            match self.select.selection()? {
                Selection::InCatalog { instance, id } => {
                    validate::validate(&instance, id.as_ref(), options, &monitor)?
                }
                file => {
                    let chain = file.open()?;
                    validate::check_top(&chain, options, &monitor)?;
                    tracing::info!("Backup {} is valid", chain.info().id);
                }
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
