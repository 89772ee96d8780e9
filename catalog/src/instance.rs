//! One instance's objects: their names, and reading, writing and removing them.

use std::collections::HashSet;
use std::sync::{Arc, Once};

use parking_lot::Mutex;
use pgthaw_storage::{self as storage, Durability, IfExists, Store, durable, optional};

use crate::format::document;
use crate::{
    Archive, BackupFile, BackupId, Chain, Claim, Control, Error, InstanceName, Kind, Listing, Result, Status,
    WalArchive, WalIndex, parallel,
};

pub(crate) const CONFIG: &str = "pg_probackup3.conf";
const LOG_SUFFIX: &str = ".log";
const MAX_LOG_LEN: u64 = 1 << 20;
const CONTROL_SUFFIX: &str = ".control";
pub(crate) const BACKUP_SUFFIX: &str = ".backup";
const MAX_CONFIG_LEN: u64 = 1 << 20;

/// Small reads wait on the store, not on the processor.
const METADATA_THREADS: usize = 8;

/// One cluster's backups and WAL.
#[derive(Clone)]
pub struct Instance {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) name: InstanceName,
    /// `pg_probackup3.conf`, once it has been read.
    pub(crate) config: Arc<Mutex<Option<Vec<u8>>>>,
}

impl Instance {
    pub fn name(&self) -> &InstanceName {
        &self.name
    }

    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    pub fn archive(&self) -> Archive {
        Archive::new(self.store.clone(), &self.name)
    }

    pub(crate) fn directory(&self) -> String {
        format!("backups/{}", self.name)
    }

    pub(crate) fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.directory())
    }

    fn control_key(&self, id: &BackupId) -> String {
        self.key(&format!("{id}{CONTROL_SUFFIX}"))
    }

    fn log_key(&self, id: &BackupId) -> String {
        self.key(&format!("{id}{LOG_SUFFIX}"))
    }

    /// The key of a backup's first part.
    pub fn backup_key(&self, id: &BackupId) -> String {
        self.key(&format!("{id}{BACKUP_SUFFIX}"))
    }

    pub(crate) fn stored_config(&self) -> Result<Option<Vec<u8>>> {
        let mut config = self.config.lock();
        if config.is_none() {
            *config = optional(self.store.get(&self.key(CONFIG), MAX_CONFIG_LEN))?;
        }
        Ok(config.clone())
    }

    /// Where `pg_probackup3.conf` is, for messages, and its bytes; none if it is missing.
    pub fn config(&self) -> Result<(String, Vec<u8>)> {
        Ok((self.store.describe(&self.key(CONFIG)), self.stored_config()?.unwrap_or_default()))
    }

    pub fn save_config(&self, bytes: &[u8]) -> Result<()> {
        self.config.lock().take();
        Ok(self.store.put(&self.key(CONFIG), bytes, IfExists::Replace, Durability::Synced)?)
    }

    /// What the command that took a backup has logged.
    pub fn log(&self, id: &BackupId) -> Result<Option<Vec<u8>>> {
        Ok(optional(self.store.get(&self.log_key(id), MAX_LOG_LEN))?)
    }

    pub fn save_log(&self, id: &BackupId, bytes: &[u8]) -> Result<()> {
        Ok(self.store.put(&self.log_key(id), bytes, IfExists::Fail, Durability::Synced)?)
    }

    /// The keys of all that belongs to a backup, unfinished files too.
    pub fn objects_of(&self, id: &BackupId) -> Result<Vec<String>> {
        let is_own = |name: &&str| {
            let unfinished =
                name.strip_suffix(durable::UNFINISHED_SUFFIX).and_then(|name| name.rsplit_once('.'));
            let published = unfinished.map_or(*name, |(name, _)| name);
            let suffix = published.split('~').next().and_then(|name| name.strip_prefix(id.as_str()));
            matches!(suffix, Some(BACKUP_SUFFIX | LOG_SUFFIX | CONTROL_SUFFIX))
        };
        let listed = self.store.list(&self.directory())?;
        Ok(listed.iter().map(|entry| &*entry.name).filter(is_own).map(|name| self.key(name)).collect())
    }

    /// Makes the files of these backups durable, however they were written.
    pub fn sync_backups<'a>(&self, ids: impl Iterator<Item = &'a BackupId>) -> Result<()> {
        let first_parts: HashSet<String> = ids.map(|id| format!("{id}{BACKUP_SUFFIX}")).collect();
        if first_parts.is_empty() {
            return Ok(());
        }
        for entry in self.store.list(&self.directory())? {
            let is_published = !entry.name.ends_with(durable::UNFINISHED_SUFFIX);
            if is_published && entry.name.split('~').next().is_some_and(|first| first_parts.contains(first)) {
                self.store.sync(&self.key(&entry.name))?;
            }
        }
        Ok(())
    }

    /// The backups of these whose file a listing shows to be missing or empty.
    pub fn without_files<'a>(&self, ids: impl Iterator<Item = &'a BackupId>) -> Result<Vec<&'a BackupId>> {
        let listed = self.store.list(&self.directory())?;
        let filled = listed.iter().filter(|entry| entry.len > Some(0));
        let present: HashSet<&str> =
            filled.filter_map(|entry| entry.name.strip_suffix(BACKUP_SUFFIX)).collect();
        Ok(ids.filter(|id| !present.contains(id.as_str())).collect())
    }

    /// Removes a backup's objects. Its record goes last, so that nothing is left that no record leads to. One that
    /// could not be marked DELETING goes first, so that it never vouches for files that are gone.
    pub fn remove(&self, id: &BackupId) -> Result<()> {
        let mut rest = self.objects_of(id)?;
        let record: Vec<_> = rest.extract_if(.., |key| *key == self.control_key(id)).collect();
        let vouches = self.control(id).is_ok_and(|control| control.status.is_committed());
        // The first part is written last, so a lock on it is the last to run out.
        let first_part = rest.extract_if(.., |key| *key == self.backup_key(id)).collect();
        let order = if vouches { [record, first_part, rest] } else { [first_part, rest, record] };
        let mut steps = order.into_iter();
        let first_step = steps.find(|keys| !keys.is_empty()).unwrap_or_default();
        match self.store.delete_all(&first_step) {
            Err(source) if source.is_read_only() => {
                return Err(Error::Undeletable { id: id.clone(), source });
            }
            other => other?,
        }
        Ok(steps.try_for_each(|keys| self.store.delete_all(&keys))?)
    }

    /// Removes the archive, its index, the settings and the instance's directories, once it has no backups.
    pub fn remove_rest(&self) -> Result<()> {
        if let Some(Err(error)) = self.archive().wal_index().map(WalIndex::remove_all) {
            tracing::warn!("the archive's index stays: {error}");
        }
        for directory in [format!("wal/{}", self.name), self.directory()] {
            let listed = optional(self.store.list(&directory))?.unwrap_or_default();
            let keys: Vec<String> =
                listed.iter().map(|entry| format!("{directory}/{}", entry.name)).collect();
            self.store.delete_all(&keys)?;
            if self.store.has_directories() {
                self.store.delete(&directory)?;
            }
        }
        Ok(())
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
        if id.is_rolled() != (control.info.kind == Kind::Rolled) {
            return Err(Error::Invalid(format!(
                "an id like {id} is only for what `pgthaw roll-forward` stores"
            )));
        }
        if optional(self.store.stat(&self.backup_key(id)))?.is_some() {
            return Err(Error::BackupExists(id.clone()));
        }
        match self.put_control(control, IfExists::Fail) {
            Err(Error::Storage(storage::Error::AlreadyExists(_))) => Err(Error::BackupExists(id.clone())),
            other => other,
        }
    }

    /// Only for the process that is writing the backup. Any other must use [`Instance::update`].
    pub fn save(&self, control: &Control) -> Result<()> {
        self.put_control(control, IfExists::Replace)
    }

    /// Changes a control record as it is now, so that no other process's change is lost. Returns the result.
    pub fn update(&self, id: &BackupId, change: impl FnOnce(&mut Control) -> Result<()>) -> Result<Control> {
        let _lock = self.lock_records()?;
        let before = self.control(id)?;
        let mut control = before.clone();
        change(&mut control)?;
        if control != before {
            self.save(&control)?;
        }
        Ok(control)
    }

    fn put_control(&self, control: &Control, if_exists: IfExists) -> Result<()> {
        let bytes = document::encode("CONTROL", control)?;
        Ok(self.store.put(&self.control_key(&control.info.id), &bytes, if_exists, Durability::Synced)?)
    }

    /// Every backup's id, with no record read.
    pub fn ids(&self) -> Result<Vec<BackupId>> {
        let listed = self.store.list(&self.directory())?;
        Ok(listed.iter().filter_map(|entry| entry.name.strip_suffix(CONTROL_SUFFIX)?.parse().ok()).collect())
    }

    /// A backup that is being written, but by no one, has the status ERROR.
    pub fn list(&self) -> Result<Listing> {
        self.listing_of(self.ids()?)
    }

    /// The same at a cost that does not grow with the rolled backups, of which it gives only the ids.
    pub fn list_without_rolled(&self) -> Result<(Listing, HashSet<BackupId>)> {
        let mut ids = self.ids()?;
        let rolled = ids.extract_if(.., |id| id.is_rolled()).collect();
        Ok((self.listing_of(ids)?, rolled))
    }

    /// A rolled backup and those of its ancestors that are rolled too, nearest first.
    pub fn rolled_ancestry(&self, id: &BackupId) -> Result<Vec<Control>> {
        let mut ancestry: Vec<Control> = Vec::new();
        let mut next = Some(id.clone());
        // Only forged records could lead round in a circle.
        while let Some(id) = next.filter(|id| ancestry.iter().all(|known| known.info.id != *id)) {
            let control = self.control(&id)?;
            next = control.info.parent_id.clone().filter(BackupId::is_rolled);
            ancestry.push(control);
        }
        Ok(ancestry)
    }

    fn listing_of(&self, ids: Vec<BackupId>) -> Result<Listing> {
        let controls = parallel::map(METADATA_THREADS, &ids, |id| Ok::<_, Error>(self.control(id)))?;
        let mut backups = Vec::new();
        let mut unreadable = Vec::new();
        for (id, control) in ids.into_iter().zip(controls) {
            match control {
                Ok(control) => backups.push(control),
                Err(Error::NoSuchBackup(_)) => {}
                Err(error) => unreadable.push((id, error)),
            }
        }
        let is_unfinished = |backup: &Control| matches!(backup.status, Status::Running | Status::Merging);
        if backups.iter().any(is_unfinished)
            && let Ok(leases) = self.leases(false)
        {
            let is_leased = |id: &BackupId| {
                leases.iter().any(|lease| matches!(&lease.claim, Claim::Backups(ids) if ids.contains(id)))
            };
            let is_abandoned = |backup: &&mut Control| is_unfinished(backup) && !is_leased(&backup.info.id);
            for backup in backups.iter_mut().filter(is_abandoned) {
                // It may have been finished since it was read.
                match self.control(&backup.info.id) {
                    Ok(now) if !is_unfinished(&now) => *backup = now,
                    _ => backup.status = Status::Error,
                }
            }
        }
        Ok(Listing::new(backups, unreadable))
    }

    fn open_file(&self, id: &BackupId) -> Result<BackupFile> {
        BackupFile::open(&*self.store, &self.backup_key(id), format!("backup {id}"))
    }

    /// A control record made from what a backup's file says, for when its own is lost.
    pub fn control_from_file(&self, id: &BackupId, status: Status) -> Result<Control> {
        Ok(Control::new(status, self.open_file(id)?.info().with_id(id.clone())))
    }

    /// Opens a backup's file, which must be the one that its control record describes.
    pub fn open_backup(&self, control: &Control) -> Result<BackupFile> {
        let info = &control.info;
        let file = self.open_file(&info.id)?;
        if (file.info().state, file.info().parent_state) != (info.state, info.parent_state) {
            return Err(file.damaged("its file belongs to another backup".into()));
        }
        Ok(file)
    }

    /// Opens the image of `lineage[0]`; the rest are its ancestors, nearest first. They are leased for as long
    /// as it is open, if the catalog can be written to.
    pub fn open_chain(&self, lineage: &[&Control]) -> Result<Chain> {
        static WARNED: Once = Once::new();
        let ids = lineage.iter().map(|control| control.info.id.clone());
        let lease = self.lease(Claim::Backups(ids.collect()));
        let warn = |error: &Error| {
            let risk = "without a lease, nothing keeps the backup from being deleted meanwhile";
            WARNED.call_once(|| tracing::warn!("{risk}: {error}"))
        };
        let open = |control: &&Control| match self.control(&control.info.id)?.status {
            status @ Status::Deleting => Err(Error::Unusable { id: control.info.id.clone(), status }),
            _ => self.open_backup(control).map(Arc::new),
        };
        let mut chain = Chain::new(parallel::map(METADATA_THREADS, lineage, open)?)?;
        chain.lease = lease.inspect_err(warn).ok();
        Ok(chain)
    }
}
