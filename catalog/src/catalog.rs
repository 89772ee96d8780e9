//! The layout of a catalog: its marker and its instances.

use std::sync::Arc;

use pgthaw_storage::durable::UNFINISHED_SUFFIX;
use pgthaw_storage::{self as storage, Durability, IfExists, MasterKey, Store, optional};

use crate::instance::CONFIG;
use crate::marker::{self, Marker};
use crate::{Error, Instance, InstanceName, KeyFile, MARKER, Result};

#[derive(Clone)]
pub struct Catalog {
    store: Arc<dyn Store>,
}

/// A key file that a power cut could take back must not be the only way into a catalog.
fn sync(key: &KeyFile) {
    // It may be a pipe, or lie on a filesystem that has nothing to sync.
    if key.path().is_file() {
        let _ = std::fs::File::open(key.path()).and_then(|file| file.sync_all());
        let _ = storage::durable::sync_directory(storage::durable::parent(key.path()));
    }
}

impl Catalog {
    /// Fails unless a catalog may be made in this store.
    pub fn check_room(store: &dyn Store) -> Result<()> {
        let present = optional(store.list(""))?.unwrap_or_default();
        if present.iter().any(|entry| entry.name == MARKER) {
            return Err(Error::CatalogExists(store.describe("")));
        }
        for name in present.iter().map(|entry| &*entry.name) {
            let from_interrupted_init = name.starts_with(MARKER) && name.ends_with(UNFINISHED_SUFFIX)
                || matches!(name, "backups" | "wal") && store.list(name)?.is_empty();
            if !from_interrupted_init && !matches!(name, "lost+found" | "log") {
                return Err(Error::NotEmpty(store.describe("")));
            }
        }
        Ok(())
    }

    /// With a key, the catalog is an encrypted one.
    pub fn init(store: Arc<dyn Store>, key: Option<&KeyFile>) -> Result<Self> {
        Self::check_room(&*store)?;
        store.probe(&format!("{MARKER}.probe{UNFINISHED_SUFFIX}"))?;
        store.make_directory("backups")?;
        store.make_directory("wal")?;
        let Some(key) = key else {
            Marker::default().write(&*store, IfExists::Fail)?;
            return Ok(Self { store });
        };
        sync(key);
        let master = MasterKey::generate()?;
        Marker::encrypted(&master, key)?.write(&*store, IfExists::Fail)?;
        Ok(Self { store: marker::unlocked(store, Some(master), true) })
    }

    pub fn open(store: Arc<dyn Store>, key: Option<&KeyFile>) -> Result<Self> {
        let master = Marker::read(&*store)?.master_key(key, &store.describe(""))?;
        Ok(Self { store: marker::unlocked(store, master, true) })
    }

    /// Makes `new` the key file in place of `old`, in one write. Returns `false` if it was that already.
    pub fn rekey(store: &dyn Store, old: &KeyFile, new: &KeyFile) -> Result<bool> {
        let marker = Marker::read(store)?;
        let name = store.describe("");
        if marker.master_key(Some(new), &name).is_ok() {
            return Ok(store.sync(MARKER).map(|()| false)?);
        }
        let master = marker.master_key(Some(old), &name)?.ok_or(Error::NotEncrypted(name.clone()))?;
        sync(new);
        Marker::encrypted(&master, new)?.write(store, IfExists::Replace)?;
        // Another rekey may have come at the same moment.
        Marker::read(store)?.master_key(Some(new), &name).map(|_| true)
    }

    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    fn handle(&self, name: InstanceName) -> Instance {
        Instance { store: self.store.clone(), name, config: Arc::default() }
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
        if instance.stored_config()?.is_none() {
            // Backups stay readable when only the configuration file is lost.
            let known = known()?;
            if !known.contains(name) {
                return Err(Error::NoSuchInstance { name: name.clone(), known });
            }
        }
        Ok(instance)
    }

    /// Fails if there is an instance of this name.
    pub fn check_unused(&self, name: &InstanceName) -> Result<()> {
        match self.handle(name.clone()).stored_config()? {
            Some(_) => Err(Error::InstanceExists(name.clone())),
            None => Ok(()),
        }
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
