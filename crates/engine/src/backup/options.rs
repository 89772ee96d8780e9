//! What a backup is asked to be, and where it is to go.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use pgthaw_catalog::{
    BackupId, Chain, Compression, Control, Instance, Listing, Mode, Source, Status, WriterOptions,
};
use pgthaw_storage::{LocalStore, Store, durable};

use super::slot::Slot;
use super::source::Files;
use crate::{Error, Result, validate};

pub enum Destination {
    /// With the cluster that the instance was made for. Without an id, the time is one.
    Catalog { instance: Instance, system_id: u64, id: Option<BackupId> },
    /// A FULL backup with its WAL, in a file of its own.
    File(PathBuf),
    /// A store that cannot be read back. The parent is one of this chain, and the caller keeps any archived WAL.
    Stream { id: BackupId, store: Arc<dyn Store>, parent: Option<Arc<Chain>> },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Parent {
    #[default]
    Newest,
    NewestFull,
    Id(BackupId),
}

pub struct Options<'a> {
    /// Without one, the cheapest that is safe.
    pub mode: Option<Mode>,
    pub use_wal_summaries: bool,
    /// Without one, the best that works.
    pub source: Option<Source>,
    /// The data directory, for DIRECT.
    pub pgdata: Option<&'a dyn Files>,
    pub parent: Parent,
    /// How the WAL is kept while it is streamed into the backup. Without this, it must reach the archive.
    pub stream: Option<Slot>,
    pub smooth_checkpoint: bool,
    pub external_directories: Vec<PathBuf>,
    /// Stray files and directories to leave out.
    pub exclude: Vec<PathBuf>,
    pub with_log: bool,
    pub compression: Compression,
    pub threads: usize,
    /// Bytes read from the source in a second.
    pub max_rate: Option<u64>,
    pub verify_pages: bool,
    pub validate: Option<validate::Options>,
    pub wal_timeout: Duration,
    pub writer: WriterOptions,
    pub note: Option<String>,
    pub pin: Option<crate::maintain::Pin>,
    /// Check all that can be checked without starting the backup, and write nothing.
    pub dry_run: bool,
}

/// The directories to back up beside the data directory, as people name them: absolute paths joined by `:`, or `none`.
#[derive(Clone, Debug, Default)]
pub struct ExternalDirectories(pub Vec<PathBuf>);

impl FromStr for ExternalDirectories {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        if text.eq_ignore_ascii_case("none") {
            return Ok(Self::default());
        }
        let parts = text.split(':').filter(|part| !part.is_empty());
        let mut paths: Vec<PathBuf> = parts.map(|part| Path::new(part).components().collect()).collect();
        paths.sort();
        paths.dedup();
        if !paths.iter().all(|path| path.is_absolute()) {
            return Err("expected absolute paths joined by \":\"");
        }
        if paths.windows(2).any(|pair| pair[1].starts_with(&pair[0])) {
            return Err("one directory lies inside another");
        }
        Ok(Self(paths))
    }
}

/// A new backup's id, and where its file goes.
pub(crate) struct Place {
    pub(crate) id: BackupId,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) key: String,
}

impl Destination {
    pub(super) fn instance(&self) -> Option<&Instance> {
        if let Destination::Catalog { instance, .. } = self { Some(instance) } else { None }
    }

    pub(crate) fn place(&self) -> Result<Place> {
        let now = || BackupId::at(Timestamp::now());
        match self {
            Destination::Catalog { instance, id, .. } => {
                let id = id.clone().unwrap_or_else(now);
                Ok(Place { store: instance.store().clone(), key: instance.backup_key(&id), id })
            }
            Destination::Stream { id, store, .. } => {
                Ok(Place { id: id.clone(), store: store.clone(), key: String::new() })
            }
            Destination::File(path) => {
                let name = path.file_name().and_then(|name| name.to_str());
                let (Some(name), Err(_)) = (name, path.symlink_metadata()) else {
                    let message = format!("{} already exists", path.display());
                    return Err(Error::refused(message, "name a new file with -i"));
                };
                let id = name.trim_end_matches(".backup").parse().unwrap_or_else(|_| now());
                Ok(Place { id, store: Arc::new(LocalStore::new(durable::parent(path))?), key: name.into() })
            }
        }
    }

    /// The backups that a new one could build on.
    pub(super) fn candidates(&self) -> Result<Listing> {
        let layers = match self {
            Destination::Catalog { instance, .. } => return Ok(instance.list_without_rolled()?.0),
            Destination::Stream { parent: Some(chain), .. } => chain.layers(),
            _ => &[],
        };
        let controls = layers.iter().map(|layer| Control::new(Status::Done, layer.info().clone()));
        Ok(Listing::new(controls.collect(), Vec::new()))
    }

    /// Writes the backup's control record, where there is a catalog to hold one.
    pub(super) fn save(&self, control: &Control) -> Result<()> {
        Ok(self.instance().map_or(Ok(()), |instance| instance.save(control))?)
    }
}
