use clap::Args;
use pgthaw_catalog::{self as catalog, Catalog, InstanceName};
use pgthaw_engine::datadir::read_control;
use pgthaw_engine::{Monitor, backup};

use super::settings::SettingArgs;
use crate::args::{CatalogArgs, PgdataArgs};
use crate::config::Config;
use crate::error::Result;
use crate::logging::LoggingArgs;

/// Make a new, empty catalog
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw init -B /srv/backups")]
pub struct Init {
    #[command(flatten)]
    catalog: CatalogArgs,
    /// Succeed if the catalog exists already
    #[arg(long)]
    skip_if_exists: bool,
}

impl Init {
    pub fn run(self) -> Result<()> {
        let store = self.catalog.store()?;
        match Catalog::init(store.clone()) {
            Ok(_) => tracing::info!("Backup catalog {} initialized", store.describe("")),
            Err(catalog::Error::CatalogExists(name)) if self.skip_if_exists => {
                tracing::info!("Backup catalog {name} exists already")
            }
            Err(catalog::Error::NotEmpty(name)) if self.skip_if_exists => {
                tracing::warn!("{name} is not empty, so no catalog was made")
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}

/// Add a cluster to a catalog, saving the options given as its defaults
#[derive(Args)]
#[command(
    after_help = "Example:\n  pgthaw add-instance -B /srv/backups --instance main -D /var/lib/postgresql/17/main"
)]
pub struct AddInstance {
    #[command(flatten)]
    catalog: CatalogArgs,
    /// The name for the cluster in this catalog
    #[arg(long, value_name = "NAME")]
    instance: InstanceName,
    #[command(flatten)]
    pgdata: PgdataArgs,
    /// Succeed if the instance exists already
    #[arg(long)]
    skip_if_exists: bool,
    #[command(flatten)]
    settings: SettingArgs,
}

impl AddInstance {
    pub fn run(self, logging: &LoggingArgs) -> Result<()> {
        let (catalog, mut config, pgdata) = (self.catalog.open()?, Config::default(), self.pgdata.pgdata);
        config.set_pgdata(pgdata.as_deref())?;
        self.settings.save(logging, &mut config)?;
        let system_id = match pgdata.as_ref().filter(|path| path.read_dir().is_ok()) {
            Some(readable) => read_control(readable)?.0.system_id,
            None => {
                pgdata.inspect(|path| {
                    tracing::warn!(
                        "{} cannot be read here, so the server is asked which cluster it is",
                        path.display()
                    )
                });
                backup::system_id(&self.settings.connection.connector(&config, None, &Monitor::default())?)?
            }
        };
        config.set("system-identifier", Some(system_id))?;

        match catalog.add_instance(&self.instance, config.render().as_bytes()) {
            Ok(_) => tracing::info!("Instance {} initialized", self.instance),
            Err(catalog::Error::InstanceExists(name)) if self.skip_if_exists => {
                tracing::info!("Instance {name} exists already")
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}
