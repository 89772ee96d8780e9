//! Opening a backup file by its path, with no catalog.

use std::path::Path;
use std::sync::Arc;

use pgthaw_storage::{ENCRYPTED_MAGIC, LocalStore, MasterKey, Store, durable};

use crate::marker::{self, Marker};
use crate::{BackupFile, Error, KeyFile, MARKER, Result};

/// From a copy of its catalog's marker beside the file, or from the catalog in which the file still lies.
fn master_key(directory: &Path, key: &KeyFile, name: &str) -> Result<Option<MasterKey>> {
    let places = [directory.to_owned(), directory.join("../..")];
    let place = places.iter().find(|place| place.join(MARKER).exists()).ok_or_else(|| {
        Error::Invalid(format!(
            "{name} is encrypted, and its master key is not here\nhint: copy its catalog's {MARKER} beside it"
        ))
    })?;
    Marker::read(&LocalStore::new(place)?)?.master_key(Some(key), name)
}

impl BackupFile {
    pub fn open_path(path: &Path, key: Option<&KeyFile>) -> Result<Self> {
        let (Some(file_name), true) = (path.file_name().and_then(|name| name.to_str()), path.is_file())
        else {
            return Err(Error::Invalid(format!("there is no backup file at {}", path.display())));
        };
        let name = format!("backup file {}", path.display());
        let directory = durable::parent(path);
        let store = LocalStore::new(directory)?;
        let mut magic = [0; ENCRYPTED_MAGIC.len()];
        let is_encrypted = store.open(file_name)?.read_at(0, &mut magic).is_ok() && magic == *ENCRYPTED_MAGIC;
        let master = match (is_encrypted, key) {
            (false, None) => None,
            (false, Some(_)) => return Err(Error::NotEncrypted(name)),
            (true, None) => return Err(Error::KeyMissing(name)),
            (true, Some(key)) => master_key(directory, key, &name)?,
        };
        Self::open(&*marker::unlocked(Arc::new(store), master, false), file_name, name)
    }
}
