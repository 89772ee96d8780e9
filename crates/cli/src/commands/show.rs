use clap::{Args, ValueEnum};
use pgthaw_catalog::{BackupFile, Control, Instance, Listing, Status};
use pgthaw_engine::select::Selection;
use serde_json::{Value, json};

use crate::args::SelectArgs;
use crate::error::{Error, Result};
use crate::output::archive::ArchiveView;
use crate::output::{self, backups};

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
}

impl Show {
    fn show_archive(&self) -> Result<()> {
        let view = |instance: &Instance| Ok((instance.name().to_string(), ArchiveView::of(instance)?));
        let views: Vec<_> = self.select.instance.open_all()?.iter().map(view).collect::<Result<_>>()?;
        match self.format {
            Format::Plain => output::print(
                &views
                    .iter()
                    .map(|(name, view)| output::heading(name) + &view.table())
                    .collect::<Vec<_>>()
                    .join("\n"),
            ),
            Format::Json => output::print_json(
                &views
                    .iter()
                    .map(|(name, view)| json!({ "instance": name, "version": "3", "timelines": view.json() }))
                    .collect(),
            ),
            Format::Tree => Err(Error::Usage("--archive is shown as plain or json".into())),
        }
    }

    pub fn run(self) -> Result<()> {
        if self.archive {
            return self.show_archive();
        }
        let mut instances: Vec<(String, Listing)> = Vec::new();
        match self.select.backup_id.is_some().then(|| self.select.selection()).transpose()? {
            Some(Selection::File(path)) => {
                let control = Control::new(Status::Done, BackupFile::open_path(&path)?.info().clone());
                instances.push((String::new(), Listing::new(vec![control], Vec::new())));
            }
            Some(Selection::InCatalog { instance, id }) => {
                let control =
                    id.iter().map(|id| instance.control(id)).collect::<std::result::Result<_, _>>()?;
                instances.push((instance.name().to_string(), Listing::new(control, Vec::new())));
            }
            None => {
                for instance in self.select.instance.open_all()? {
                    let listing = instance.list()?;
                    listing
                        .unreadable()
                        .iter()
                        .for_each(|(id, error)| tracing::warn!("cannot show backup {id}: {error}"));
                    instances.push((instance.name().to_string(), listing));
                }
            }
        }
        let section = |(name, listing): &(String, Listing)| match self.format {
            Format::Tree => output::heading(name) + &backups::tree(listing),
            _ if self.select.backup_id.is_some() => listing.backups().iter().map(backups::details).collect(),
            _ => output::heading(name) + &backups::table(name, listing),
        };
        let object = |(name, listing): &(String, Listing)| json!({ "instance": name, "backups": listing.backups().iter().map(backups::json).collect::<Value>() });
        match self.format {
            Format::Json => output::print_json(&instances.iter().map(object).collect()),
            _ => output::print(&instances.iter().map(section).collect::<Vec<_>>().join("\n")),
        }
    }
}
