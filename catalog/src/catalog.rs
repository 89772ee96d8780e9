//! The layout of a catalog: its marker and its instances.

use std::sync::Arc;

use pgthaw_storage::{self as storage, Durability, IfExists, Store, optional};
use serde::{Deserialize, Serialize};

use crate::format::document;
use crate::instance::CONFIG;
use crate::{Error, Instance, InstanceName, Result};

/// The file that makes a directory a catalog.
pub const MARKER: &str = "pgthaw.catalog";

#[derive(Default, Serialize, Deserialize)]
struct Marker {
    /// What a program must understand to use this catalog. None is defined yet.
    features: Vec<String>,
}

#[derive(Clone)]
pub struct Catalog {
    store: Arc<dyn Store>,
}

impl Catalog {
    pub fn init(store: Arc<dyn Store>) -> Result<Self> {
        let present = optional(store.list(""))?.unwrap_or_default();
        if present.iter().any(|entry| entry.name == MARKER) {
            return Err(Error::CatalogExists(store.describe("")));
        }
        for entry in present.iter().filter(|entry| !matches!(&*entry.name, "lost+found" | "log")) {
            let from_interrupted_init =
                matches!(&*entry.name, "backups" | "wal") && store.list(&entry.name)?.is_empty();
            if !from_interrupted_init {
                return Err(Error::NotEmpty(store.describe("")));
            }
        }
        store.make_directory("backups")?;
        store.make_directory("wal")?;
        store.put(
            MARKER,
            &document::encode("CATALOG", &Marker::default())?,
            IfExists::Fail,
            Durability::Synced,
        )?;
        Ok(Self { store })
    }

    pub fn open(store: Arc<dyn Store>) -> Result<Self> {
        let marker: Marker = match document::read(&*store, MARKER, "CATALOG") {
            Err(Error::Storage(storage::Error::NotFound(_))) => {
                return Err(Error::NotACatalog(store.describe("")));
            }
            other => other?,
        };
        match marker.features.first() {
            Some(feature) => Err(Error::Unsupported {
                object: store.describe(""),
                needs: format!("the feature {feature:?}"),
            }),
            None => Ok(Self { store }),
        }
    }

    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    fn handle(&self, name: InstanceName) -> Instance {
        Instance { store: self.store.clone(), name }
    }

    pub fn instances(&self) -> Result<Vec<Instance>> {
        let listed = optional(self.store.list("backups"))?.unwrap_or_default();
        let directories = listed.into_iter().filter(|entry| entry.len.is_none());
        Ok(directories.filter_map(|entry| Some(self.handle(entry.name.parse().ok()?))).collect())
    }

    /// The named instance, or without a name the only one.
    pub fn instance(&self, name: Option<&InstanceName>) -> Result<Instance> {
        let known =
            || Ok::<Vec<_>, Error>(self.instances()?.into_iter().map(|instance| instance.name).collect());
        let Some(name) = name else {
            return match &known()?[..] {
                [only] => Ok(self.handle(only.clone())),
                several => Err(Error::WhichInstance(several.to_vec())),
            };
        };
        let instance = self.handle(name.clone());
        if optional(self.store.open(&instance.key(CONFIG)))?.is_none() {
            // Backups stay readable when only the configuration file is lost.
            let known = known()?;
            if !known.contains(name) {
                return Err(Error::NoSuchInstance { name: name.clone(), known });
            }
        }
        Ok(instance)
    }

    pub fn add_instance(&self, name: &InstanceName, config: &[u8]) -> Result<Instance> {
        let instance = self.handle(name.clone());
        self.store.make_directory(&format!("wal/{name}"))?;
        self.store.make_directory(&instance.directory())?;
        match self.store.put(&instance.key(CONFIG), config, IfExists::Fail, Durability::Synced) {
            Err(storage::Error::AlreadyExists(_)) => Err(Error::InstanceExists(name.clone())),
            other => Ok(other.map(|()| instance)?),
        }
    }
}
