//! The file that makes a directory a catalog, and holds its master key if it is encrypted.

use std::sync::Arc;

use pgthaw_storage::{self as storage, Durability, Encrypted, IfExists, MasterKey, Store};
use serde::{Deserialize, Serialize};

use crate::format::document;
use crate::{Error, KeyFile, Result};

pub const MARKER: &str = "pgthaw.catalog";
const KIND: &str = "CATALOG";
const ENCRYPTION: &str = "encryption";

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Marker {
    /// What a program must understand to use this catalog.
    features: Vec<String>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    master_key: String,
}

impl Marker {
    pub(crate) fn encrypted(master: &MasterKey, key: &KeyFile) -> Result<Self> {
        Ok(Self { features: vec![ENCRYPTION.into()], master_key: hex::encode(master.seal(key.secret())?) })
    }

    pub(crate) fn read(store: &dyn Store) -> Result<Self> {
        let marker: Self = match document::read(store, MARKER, KIND) {
            Err(Error::Storage(storage::Error::NotFound(_))) => {
                return Err(Error::NotACatalog(store.describe("")));
            }
            other => other?,
        };
        if let Some(feature) = marker.features.iter().find(|feature| *feature != ENCRYPTION) {
            let needs = format!("the feature {feature:?}");
            return Err(Error::Unsupported { object: store.describe(""), needs });
        }
        Ok(marker)
    }

    pub(crate) fn write(&self, store: &dyn Store, if_exists: IfExists) -> Result<()> {
        Ok(store.put(MARKER, &document::encode(KIND, self)?, if_exists, Durability::Synced)?)
    }

    /// A key for a plain catalog is refused: whoever swapped the marker would be sent plain backups.
    pub(crate) fn master_key(&self, key: Option<&KeyFile>, name: &str) -> Result<Option<MasterKey>> {
        match (self.features.is_empty(), key) {
            (true, None) => Ok(None),
            (true, Some(_)) => Err(Error::NotEncrypted(name.into())),
            (false, None) => Err(Error::KeyMissing(name.into())),
            (false, Some(key)) => {
                MasterKey::unseal(&hex::decode(&self.master_key).unwrap_or_default(), key.secret())?
                    .map(Some)
                    .ok_or_else(|| Error::WrongKey { object: name.into(), file: key.path().into() })
            }
        }
    }
}

/// The store through which a catalog's objects are used.
pub(crate) fn unlocked(inner: Arc<dyn Store>, key: Option<MasterKey>, checks_names: bool) -> Arc<dyn Store> {
    match key {
        Some(key) => Arc::new(Encrypted { inner, key, checks_names }),
        None => inner,
    }
}
