use std::ffi::OsString;

use clap::Args;
use pgthaw_engine::recovery::{self, Purpose};
use pgthaw_engine::restore;
use pgthaw_engine::select::Selection;

use crate::args::{PgdataArgs, SelectArgs, SyncArgs, TargetArgs, WorkArgs};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::values;

/// Restore a backup, by default the newest, into an empty directory
#[derive(Args)]
#[command(
    after_help = "Example:\n  pgthaw restore -B /srv/backups --instance main -D /srv/new -T /srv/fast=/srv/new-fast"
)]
pub struct Restore {
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    pgdata: PgdataArgs,
    /// Put a tablespace elsewhere; may be repeated, or hold several pairs joined by ":"
    #[arg(short = 'T', long, value_name = "OLD=NEW")]
    tablespace_mapping: Vec<OsString>,
    /// Check only the checksums of what is read, not the restored files' hashes too
    #[arg(long)]
    no_validate: bool,
    #[command(flatten)]
    work: WorkArgs,
    #[command(flatten)]
    sync: SyncArgs,
    #[command(flatten)]
    target: TargetArgs,
}

impl Restore {
    pub fn run(self) -> Result<()> {
        let mappings: std::result::Result<Vec<_>, _> =
            self.tablespace_mapping.iter().map(|text| values::mappings(text)).collect();
        let tablespaces = mappings.map_err(Error::Usage)?.concat();
        let (request, selection) = (self.target.request(Purpose::Restore)?, self.select.selection()?);
        let (config, archive_get) = match &selection {
            Selection::InCatalog { instance, .. } => {
                (Config::of(instance)?, self.select.instance.archive_get_command(instance)?)
            }
            Selection::File(_) => Default::default(),
        };
        let options = restore::Options {
            pgdata: self.pgdata.resolve(&config)?,
            tablespaces,
            threads: self.work.threads(),
            verify_contents: !self.no_validate && !self.work.skip_block_validation,
            durability: self.sync.durability(),
            archive_get,
        };
        let monitor = self.work.monitor()?;
        Ok(restore::restore(&recovery::plan(&selection, &request, &monitor)?, &options, &monitor)?)
    }
}
