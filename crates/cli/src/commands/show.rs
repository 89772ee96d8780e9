use clap::{Args, ValueEnum};
use pgthaw_catalog::{BackupFile, Control, Instance, Status};
use serde_json::json;

use crate::args::SelectArgs;
use crate::error::{Error, Result};
use crate::output::archive::ArchiveView;
use crate::output::instance::InstanceView;
use crate::output::{self, backups};
use crate::values::BackupName;

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
enum Format {
    #[default]
    Plain,
    Json,
    Tree,
}

/// List backups, or show one in detail
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw show -B /srv/backups --instance main --format=json")]
pub struct Show {
    #[command(flatten)]
    select: SelectArgs,
    /// How to print them
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: Format,
    /// Show the WAL archive's timelines instead
    #[arg(long, conflicts_with = "backup_id")]
    archive: bool,
    /// Add what was logged while each backup was taken
    #[arg(long, conflicts_with = "archive")]
    show_log: bool,
}

impl Show {
    fn show_archive(&self) -> Result<()> {
        let view = |instance: &Instance| Ok((instance.name().to_string(), ArchiveView::of(instance)?));
        let views: Vec<_> = self.select.instance.open_all()?.iter().map(view).collect::<Result<_>>()?;
        let section = |(name, view): &(String, ArchiveView)| output::heading(name) + &view.table();
        let object = |(name, view): &(String, ArchiveView)| json!({ "instance": name, "version": "3", "timelines": view.json() });
        match self.format {
            Format::Plain => output::print(&views.iter().map(section).collect::<Vec<_>>().join("\n")),
            Format::Json => output::print_json(&views.iter().map(object).collect()),
            Format::Tree => Err(Error::usage("--archive is shown as plain or json")),
        }
    }

    pub fn run(self) -> Result<()> {
        if self.archive {
            return self.show_archive();
        }
        let is_detailed = self.select.backup_id.is_some();
        let source = &self.select.instance;
        let views = match &self.select.backup_id {
            Some(BackupName::File(path)) => {
                let file = BackupFile::open_path(path, source.catalog.key()?.as_ref())?;
                vec![InstanceView::of_file(Control::new(Status::Done, file.info().clone()))]
            }
            Some(BackupName::Id(id)) => vec![InstanceView::of(&source.open()?, Some(id), self.show_log)?],
            None => {
                let view = |instance| InstanceView::of(instance, None, self.show_log);
                source.open_all()?.iter().map(view).collect::<Result<_>>()?
            }
        };
        let body = |view: &InstanceView| match self.format {
            Format::Tree => output::heading(&view.name) + &backups::tree(&view.listing),
            _ if is_detailed => view.listing.all().iter().map(backups::details).collect(),
            _ => output::heading(&view.name) + &backups::table(&view.name, &view.listing),
        };
        let section = |view| body(view) + &view.remarks();
        match self.format {
            Format::Json => output::print_json(&views.iter().map(InstanceView::json).collect()),
            _ => output::print(&views.iter().map(section).collect::<Vec<_>>().join("\n")),
        }
    }
}
