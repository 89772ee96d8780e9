use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use std::cell::Cell;

use clap::{Args, ValueEnum};
use pgthaw_catalog::Error::Damaged;
use pgthaw_engine::recovery::{self, Plan, Purpose, Shortcuts};
use pgthaw_engine::restore::{self, DatabaseName, Databases, Incremental};
use pgthaw_engine::select::Selection;
use pgthaw_engine::validate;

use crate::args::{LayoutArgs, RoleArgs, SelectArgs, SyncArgs, TargetArgs, WorkArgs};
use crate::config::Config;
use crate::error::Result;

#[derive(Clone, Copy, ValueEnum)]
#[value(rename_all = "UPPER")]
enum IncrementalMode {
    Checksum,
    Lsn,
    None,
}

const INCLUDES: [&str; 2] = ["db_include_oid", "db_include_name"];

#[derive(Args)]
#[command(next_help_heading = "Partial restore")]
struct PartialArgs {
    /// Restore only this database, the templates and postgres; may be repeated
    #[arg(long, alias = "db-include", value_name = "NAME")]
    db_include_name: Vec<OsString>,
    /// The same by OID
    #[arg(long, value_name = "OID")]
    db_include_oid: Vec<u32>,
    /// Restore all but this database; may be repeated
    #[arg(long, alias = "db-exclude", value_name = "NAME", conflicts_with_all = INCLUDES)]
    db_exclude_name: Vec<OsString>,
    /// The same by OID
    #[arg(long, value_name = "OID", conflicts_with_all = INCLUDES)]
    db_exclude_oid: Vec<u32>,
    /// With -I, allow the databases that are not restored to be destroyed
    #[arg(long)]
    destroy_all_other_dbs: bool,
}

impl PartialArgs {
    fn databases(&self) -> Databases {
        let list = |names: &[OsString], oids: &[u32]| -> Vec<_> {
            let names = names.iter().map(|name| DatabaseName::Name(name.as_bytes().to_vec()));
            names.chain(oids.iter().copied().map(DatabaseName::Oid)).collect()
        };
        let included = list(&self.db_include_name, &self.db_include_oid);
        if !included.is_empty() {
            return Databases::Only(included);
        }
        let excluded = list(&self.db_exclude_name, &self.db_exclude_oid);
        if excluded.is_empty() { Databases::All } else { Databases::Except(excluded) }
    }
}

/// Restore a backup, by default the newest, into a directory
#[derive(Args)]
#[command(after_help = "Example:
  pgthaw restore -B /srv/backups --instance main -D /srv/new -T /srv/fast=/srv/new-fast")]
pub struct Restore {
    #[command(flatten)]
    select: SelectArgs,
    #[command(flatten)]
    layout: LayoutArgs,
    /// Overwrite a copy of the cluster, writing only the pages that differ
    #[arg(short = 'I', long, value_enum, ignore_case = true, value_name = "MODE")]
    incremental_mode: Option<IncrementalMode>,
    /// With -I, do not set aside the WAL that the archive lacks, as when refreshing a test copy
    #[arg(long, requires = "incremental_mode")]
    discard_unarchived_wal: bool,
    /// With -I, ignore a postmaster.pid, and also clear tablespaces and external directories that the copy does not own
    #[arg(long, requires = "incremental_mode")]
    force: bool,
    /// Check only the checksums of what is read: not the files' hashes, nor with -I the backup beforehand
    #[arg(long)]
    no_validate: bool,
    /// Make every check, and write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    work: WorkArgs,
    #[command(flatten)]
    sync: SyncArgs,
    #[command(flatten)]
    role: RoleArgs,
    #[command(flatten)]
    partial: PartialArgs,
    #[command(flatten)]
    target: TargetArgs,
}

impl Restore {
    pub fn run(self) -> Result<()> {
        let role = self.role.role();
        let mut request =
            self.target.request(if role.is_replica { Purpose::Replica } else { Purpose::Restore })?;
        let mut layout = self.layout.places()?;
        let selection = self.select.selection()?;
        let mut config = Config::default();
        let mut archive_get = Vec::new();
        match &selection {
            Selection::InCatalog { instance, .. } => {
                config = Config::of(instance)?;
                archive_get = self.select.instance.archive_get_command(instance, &config)?;
                layout.origin = instance.store().local_root().map(Into::into);
            }
            Selection::File(path, _) => layout.origin = Some(path.clone()),
        }
        let catalog = &self.select.instance.catalog;
        if let Some(source) = catalog.database_host(&config)? {
            let host = source.host;
            tracing::warn!("a restore writes to this machine, not to {host}; send-backup reaches another");
        }
        if let Some(secrets) = catalog.secrets_left_out() {
            tracing::warn!(
                "restore_command holds no secret, so a server that uses it needs {secrets} in its environment"
            );
        }
        layout.pgdata = self.layout.pgdata.resolve(&config)?;
        layout.incremental = match self.incremental_mode {
            Some(IncrementalMode::Checksum) => Some(Incremental::Checksum),
            Some(IncrementalMode::Lsn) => Some(Incremental::Lsn),
            Some(IncrementalMode::None) | None => None,
        };
        layout.force = self.force && layout.incremental.is_some();
        let options = restore::Options {
            layout,
            role,
            databases: self.partial.databases(),
            discard_unarchived_wal: self.discard_unarchived_wal,
            destroy_other_databases: self.partial.destroy_all_other_dbs,
            threads: self.work.threads(),
            validate_first: !self.no_validate,
            verify_contents: !self.no_validate && !self.work.skip_block_validation,
            durability: self.sync.durability(),
            archive_get,
        };
        // These go by the databases and the checkpoint of a server's backup.
        if !matches!(options.databases, restore::Databases::All)
            || options.layout.incremental == Some(Incremental::Lsn)
        {
            request.shortcuts = Shortcuts::IndexOnly;
        }
        let monitor = self.work.monitor()?;
        if self.dry_run {
            restore::Restore::plan(&recovery::plan(&selection, &request, &monitor)?, &options)?.describe();
            return Ok(());
        }
        let is_rolled = Cell::new(false);
        let restore = |plan: &Plan| {
            is_rolled.set(plan.image.info().id.is_rolled());
            restore::Restore::plan(plan, &options)?.execute(&monitor)
        };
        let attempt =
            |request: &_| validate::recording_damage(&selection, request, options.threads, &monitor, restore);
        let is_named = matches!(&selection, Selection::InCatalog { id: Some(id), .. } if id.is_rolled());
        match attempt(&request) {
            Err(pgthaw_engine::Error::Catalog(Damaged { .. })) if is_rolled.get() && !is_named => {
                tracing::warn!("the restore begins again, without rolled backups");
                request.shortcuts = Shortcuts::IndexOnly;
                Ok(attempt(&request)?)
            }
            outcome => Ok(outcome?),
        }
    }
}
