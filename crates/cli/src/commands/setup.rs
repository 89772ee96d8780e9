use std::path::PathBuf;

use clap::Args;
use pgthaw_catalog::{self as catalog, Catalog, InstanceName, KeyFile};
use pgthaw_engine::location::resolve;
use pgthaw_engine::{Monitor, backup};

use super::settings::SettingArgs;
use crate::args::{CatalogArgs, DataDirectory, PgdataArgs, UnusedWorkArgs, Use};
use crate::config::Config;
use crate::error::{Error, Result};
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
    /// Encrypt all that it will hold; needs --key-file
    #[arg(long)]
    encrypt: bool,
    /// A data directory, which the catalog must not lie in
    #[arg(short = 'D', long, value_name = "DIRECTORY")]
    pgdata: Option<PathBuf>,
    /// Make every check, and write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    work: UnusedWorkArgs,
}

impl Init {
    pub fn run(self) -> Result<()> {
        let key = self.catalog.key()?;
        let store = self.catalog.store(Use::Init)?;
        if self.encrypt != key.is_some() {
            let hint = match self.encrypt {
                true => "make a secret with `openssl rand -hex 32`, and keep a copy elsewhere",
                false => "add --encrypt, or leave out --key-file and unset PGTHAW_KEY_FILE",
            };
            return Err(Error::Usage(format!("--encrypt and --key-file go together\nhint: {hint}")));
        }
        if let Some((root, pgdata)) = store.local_root().zip(self.pgdata.as_deref())
            && resolve(root)?.starts_with(resolve(pgdata)?)
        {
            let why = format!("the catalog would lie inside the data directory {}", pgdata.display());
            return Err(Error::Failed(format!("{why}\nhint: choose a place outside it")));
        }
        let made = match self.dry_run {
            true => Catalog::check_room(&*store),
            false => Catalog::init(store.clone(), key.as_ref()).map(drop),
        };
        let place = store.describe("");
        match made {
            Ok(()) if self.dry_run => {
                tracing::info!("Dry run: a catalog would be made in {place}")
            }
            Ok(()) => tracing::info!("Backup catalog {place} initialized"),
            Err(catalog::Error::CatalogExists(name)) if self.skip_if_exists => {
                if key.is_some() {
                    // The key must be the right one.
                    Catalog::open(store, key.as_ref())?;
                }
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

/// Change an encrypted catalog's key file; no backup is rewritten
#[derive(Args)]
#[command(after_help = "Example:
  pgthaw rekey -B /srv/backups --key-file key --new-key-file key.new && mv key.new key")]
pub struct Rekey {
    #[command(flatten)]
    catalog: CatalogArgs,
    /// The secret that is to open the catalog from now on
    #[arg(long, value_name = "FILE")]
    new_key_file: PathBuf,
}

impl Rekey {
    pub fn run(self) -> Result<()> {
        let old = self.catalog.key()?.ok_or(Error::usage("--key-file must name the present key file"))?;
        let new = KeyFile::read(&self.new_key_file, KeyFile::MIN_LEN)?;
        let store = self.catalog.store(Use::Work)?;
        let when = if Catalog::rekey(&*store, &old, &new)? { "now" } else { "already" };
        tracing::info!("The key file of {} is {when} {}", store.describe(""), self.new_key_file.display());
        Ok(())
    }
}

/// Add a cluster to a catalog, saving the options given as its defaults
#[derive(Args)]
#[command(after_help = "Example:
  pgthaw add-instance -B /srv/backups --instance main -D /var/lib/postgresql/17/main")]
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
    /// Make every check, and write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    work: UnusedWorkArgs,
    #[command(flatten)]
    settings: SettingArgs,
}

impl AddInstance {
    pub fn run(self, logging: &LoggingArgs) -> Result<()> {
        let catalog = self.catalog.open(Use::Work)?;
        let mut config = Config::default();
        self.settings.save(logging, &self.catalog, &mut config)?;
        config.set_pgdata(self.pgdata.pgdata.as_deref())?;
        let pgdata = DataDirectory::resolve(None, &self.catalog, &config)?;
        let mut files = pgdata.files()?;
        if let Some(path) = &pgdata.path
            && pgdata.host.is_none()
            && path.read_dir().is_err()
        {
            let path = path.display();
            tracing::warn!("{path} cannot be read here, so the server is asked which cluster it is");
            files = None;
        }
        let connect = || self.settings.connection.connector(&config, &pgdata, &Monitor::default());
        let system_id = match files {
            Some(files) => files.control()?.0.system_id,
            None => backup::system_id(&connect()?)?,
        };
        config.set("system-identifier", Some(system_id))?;

        let added = match self.dry_run {
            true => catalog.check_unused(&self.instance),
            false => catalog.add_instance(&self.instance, config.render().as_bytes()).map(drop),
        };
        match added {
            Ok(()) if self.dry_run => tracing::info!("Dry run: instance {} would be added", self.instance),
            Ok(()) => tracing::info!("Instance {} initialized", self.instance),
            Err(catalog::Error::InstanceExists(name)) if self.skip_if_exists => {
                tracing::info!("Instance {name} exists already")
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}
