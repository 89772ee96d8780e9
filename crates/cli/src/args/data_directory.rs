//! Where the source's data directory is: its path, and its host if that is not this one.

use std::path::PathBuf;

use pgthaw_engine::backup::{Files, LocalFiles, SftpFiles};
use pgthaw_storage::{Patience, SftpHost, SshTarget};

use super::CatalogArgs;
use crate::config::Config;
use crate::error::Result;

pub struct DataDirectory {
    pub path: Option<PathBuf>,
    pub host: Option<SshTarget>,
    patience: Patience,
}

impl DataDirectory {
    pub fn resolve(typed: Option<PathBuf>, catalog: &CatalogArgs, config: &Config) -> Result<Self> {
        Ok(Self {
            path: typed.or(config.get("pgdata")?),
            host: catalog.database_host(config)?,
            // If that host cannot be reached to begin with, another source may serve.
            patience: Patience { doubts_address: true, ..catalog.patience() },
        })
    }

    pub fn files(&self) -> Result<Option<Box<dyn Files>>> {
        let Some(path) = &self.path else { return Ok(None) };
        let Some(host) = &self.host else { return Ok(Some(Box::new(LocalFiles::new(path)))) };
        Ok(Some(Box::new(SftpFiles::new(SftpHost::new(host.clone(), self.patience.clone())?, path)?)))
    }
}
