//! The layout of a catalog: its marker, its instances, and the names of their objects.

use std::sync::Arc;

use pgthaw_storage::{self as storage, Durability, IfExists, Store, optional};
use serde::{Deserialize, Serialize};

use crate::format::document;
use crate::{Archive, BackupFile, BackupId, Chain, Control, Error, InstanceName, Listing, Result, parallel};

/// The file that makes a directory a catalog.
pub const MARKER: &str = "pgthaw.catalog";
const CONFIG: &str = "pg_probackup3.conf";
const CONTROL_SUFFIX: &str = ".control";
pub(crate) const BACKUP_SUFFIX: &str = ".backup";
const MAX_CONFIG_LEN: u64 = 1 << 20;

/// Small reads wait on the store, not on the processor.
const METADATA_THREADS: usize = 8;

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
        for entry in present.iter().filter(|entry| entry.name != "lost+found") {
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

/// One cluster's backups and WAL.
#[derive(Clone)]
pub struct Instance {
    store: Arc<dyn Store>,
    name: InstanceName,
}

impl Instance {
    pub fn name(&self) -> &InstanceName {
        &self.name
    }

    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    pub fn archive(&self) -> Archive {
        Archive::new(self.store.clone(), format!("wal/{}", self.name))
    }

    fn directory(&self) -> String {
        format!("backups/{}", self.name)
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.directory())
    }

    fn control_key(&self, id: &BackupId) -> String {
        self.key(&format!("{id}{CONTROL_SUFFIX}"))
    }

    /// The key of a backup's first part.
    pub fn backup_key(&self, id: &BackupId) -> String {
        self.key(&format!("{id}{BACKUP_SUFFIX}"))
    }

    /// Where `pg_probackup3.conf` is, for messages, and its bytes; none if it is missing.
    pub fn config(&self) -> Result<(String, Vec<u8>)> {
        let key = self.key(CONFIG);
        Ok((self.store.describe(&key), optional(self.store.get(&key, MAX_CONFIG_LEN))?.unwrap_or_default()))
    }

    pub fn control(&self, id: &BackupId) -> Result<Control> {
        let key = self.control_key(id);
        match document::read::<Control>(&*self.store, &key, "CONTROL") {
            Err(Error::Storage(storage::Error::NotFound(_))) => Err(Error::NoSuchBackup(id.clone())),
            Ok(control) if control.info.id != *id => Err(Error::Damaged {
                object: self.store.describe(&key),
                what: format!("it describes backup {}", control.info.id),
            }),
            other => other,
        }
    }

    /// Takes a new backup's id, which only one process can do.
    pub fn claim(&self, control: &Control) -> Result<()> {
        let id = &control.info.id;
        if optional(self.store.open(&self.backup_key(id)))?.is_some() {
            return Err(Error::BackupExists(id.clone()));
        }
        match self.put_control(control, IfExists::Fail) {
            Err(Error::Storage(storage::Error::AlreadyExists(_))) => Err(Error::BackupExists(id.clone())),
            other => other,
        }
    }

    pub fn save(&self, control: &Control) -> Result<()> {
        self.put_control(control, IfExists::Replace)
    }

    fn put_control(&self, control: &Control, if_exists: IfExists) -> Result<()> {
        let bytes = document::encode("CONTROL", control)?;
        Ok(self.store.put(&self.control_key(&control.info.id), &bytes, if_exists, Durability::Synced)?)
    }

    pub fn list(&self) -> Result<Listing> {
        let listed = self.store.list(&self.directory())?;
        let ids: Vec<BackupId> =
            listed.iter().filter_map(|entry| entry.name.strip_suffix(CONTROL_SUFFIX)?.parse().ok()).collect();
        let controls = parallel::map(METADATA_THREADS, &ids, |id| Ok::<_, Error>(self.control(id)))?;
        let (mut backups, mut unreadable) = (Vec::new(), Vec::new());
        for (id, control) in ids.into_iter().zip(controls) {
            match control {
                Ok(control) => backups.push(control),
                Err(Error::NoSuchBackup(_)) => {}
                Err(error) => unreadable.push((id, error)),
            }
        }
        Ok(Listing::new(backups, unreadable))
    }

    /// Opens a backup's file, which must be the one that its control record describes.
    pub fn open_backup(&self, control: &Control) -> Result<BackupFile> {
        let info = &control.info;
        let file = BackupFile::open(&*self.store, &self.backup_key(&info.id), format!("backup {}", info.id))?;
        if (file.info().state, file.info().parent_state) != (info.state, info.parent_state) {
            return Err(file.damaged("its file belongs to another backup".into()));
        }
        Ok(file)
    }

    /// Opens the image of `lineage[0]`; the rest are its ancestors, nearest first.
    pub fn open_chain(&self, lineage: &[&Control]) -> Result<Chain> {
        Chain::new(parallel::map(METADATA_THREADS, lineage, |control| {
            self.open_backup(control).map(Arc::new)
        })?)
    }
}
