//! Backups that an application keeps: it stores their bytes and their metadata, and can hand the bytes back only
//! from the beginning. Nothing stops two calls from changing its backups at once; that is its own to prevent.

mod merge;
mod validate;

use std::io::{self, BufReader, Read, Write};
use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;
use pgthaw_catalog::{self as catalog, BackupId, BackupInfo, Depth, Image, Outline, SequentialChain, Status};
use pgthaw_pgclient::Connector;
use pgthaw_storage::{Pipe, Store};

pub use self::merge::MergeRequest;
use crate::backup::{self, Destination, Parent};
use crate::recovery::Plan;
use crate::{Error, Monitor, Result, restore};

/// What the application's metadata says of a backup.
#[derive(Clone)]
pub struct Registration {
    pub id: BackupId,
    pub parent: Option<BackupId>,
    pub status: Status,
    pub start_time: Timestamp,
    pub stored_bytes: u64,
}

/// The application's callbacks. A sink or source is closed by dropping it.
pub trait Application: Send + Sync {
    fn sink(&self, id: &BackupId) -> io::Result<Box<dyn Write + Send>>;
    fn source(&self, id: &BackupId) -> io::Result<Box<dyn Read + Send>>;
    fn register(&self, info: &BackupInfo, status: Status) -> Result<()>;
    /// An application that only takes FULL backups need do neither.
    fn can_look_up(&self) -> bool;
    fn can_list(&self) -> bool;
    fn registration(&self, id: &BackupId) -> Result<Option<Registration>>;
    fn ids(&self) -> Result<Vec<BackupId>>;
    fn set_status(&self, id: &BackupId, status: Status) -> Result<()>;
    fn set_parent(&self, id: &BackupId, parent: &BackupId) -> Result<()>;
}

/// Asks for its sink when the first bytes come, so that a call which fails sooner leaves nothing.
struct Output {
    application: Arc<dyn Application>,
    id: BackupId,
    sink: Option<Box<dyn Write + Send>>,
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sink = self.sink.take().map_or_else(|| self.application.sink(&self.id), Ok)?;
        self.sink.insert(sink).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What can be done with the backups of one application.
pub struct ApplicationBackups {
    pub application: Arc<dyn Application>,
    pub threads: usize,
    pub monitor: Monitor,
}

impl ApplicationBackups {
    fn registration(&self, id: &BackupId) -> Result<Registration> {
        let missing = || Error::Failed(format!("the application has no backup {id}"));
        self.application.registration(id)?.ok_or_else(missing)
    }

    /// Oldest first.
    fn registrations(&self) -> Result<Vec<Registration>> {
        let mut all: Vec<Registration> =
            self.application.ids()?.iter().map(|id| self.registration(id)).collect::<Result<_>>()?;
        all.sort_by(|a, b| (a.start_time, &a.id).cmp(&(b.start_time, &b.id)));
        Ok(all)
    }

    /// The backup and its ancestors, nearest first, provided that each has an acceptable status.
    fn lineage(&self, id: &BackupId, is_acceptable: fn(Status) -> bool) -> Result<Vec<Registration>> {
        let mut lineage: Vec<Registration> = Vec::new();
        let mut next = Some(id.clone());
        while let Some(id) = next {
            let backup = self.registration(&id)?;
            let status = backup.status;
            if !is_acceptable(status) {
                return Err(Error::Failed(format!("backup {id} has status {status} and cannot be used")));
            }
            if lineage.iter().any(|seen| seen.id == id) {
                return Err(Error::Failed(format!("backup {id} is its own ancestor")));
            }
            next = backup.parent.clone();
            lineage.push(backup);
        }
        Ok(lineage)
    }

    fn newest_usable(&self) -> Result<Option<BackupId>> {
        let all = self.registrations()?;
        let usable = |id: &BackupId| all.iter().find(|backup| backup.id == *id && backup.status.is_usable());
        for Registration { id, status, .. } in all.iter().rev() {
            let line = std::iter::successors(usable(id), |child| usable(child.parent.as_ref()?));
            if line.take(all.len()).any(|ancestor| ancestor.parent.is_none()) {
                return Ok(Some(id.clone()));
            }
            if status.is_committed() {
                tracing::warn!("Backup {id} is passed over: it or an ancestor is damaged or missing");
            }
        }
        Ok(None)
    }

    fn named_or_newest(&self, id: Option<BackupId>) -> Result<BackupId> {
        let id = if id.is_some() { id } else { self.newest_usable()? };
        id.ok_or_else(|| Error::Failed("the application has no usable backup".into()))
    }

    fn outline(&self, id: &BackupId, stored_bytes: u64, depth: Depth) -> catalog::Result<Outline> {
        let application = self.application.clone();
        let wanted = id.clone();
        let reopen = move || match application.source(&wanted) {
            Ok(source) => Ok(Box::new(BufReader::with_capacity(256 << 10, source)) as _),
            Err(error) => Err(pgthaw_storage::Error::failed("read backup", &wanted, error).into()),
        };
        let name = format!("backup {id}");
        let backup = self.monitor.task(&format!("Reading {id}"), stored_bytes, || {
            Outline::read(Arc::new(reopen), &name, depth, self.threads, &self.monitor.for_catalog())
        })?;
        if backup.info().id != *id {
            let what = format!("its bytes are those of backup {}", backup.info().id);
            return Err(catalog::Error::Damaged { object: name, what });
        }
        Ok(backup)
    }

    fn outlines(&self, lineage: &[Registration]) -> catalog::Result<Vec<Outline>> {
        lineage.iter().map(|backup| self.outline(&backup.id, backup.stored_bytes, Depth::Records)).collect()
    }

    fn chain(&self, id: &BackupId) -> Result<SequentialChain> {
        Ok(SequentialChain::new(&self.outlines(&self.lineage(id, Status::is_usable)?)?)?)
    }

    fn check_hashes(&self, outlines: &[Outline]) -> catalog::Result<()> {
        SequentialChain::new(outlines)?.verify(self.threads, &self.monitor.for_catalog())
    }

    /// Lends `write` a store that leads into a new backup's sink, and closes that afterwards.
    fn write<T>(&self, id: &BackupId, write: impl FnOnce(Arc<dyn Store>) -> Result<T>) -> Result<T> {
        let is_taken = match self.application.registration(id)? {
            Some(backup) => backup.status != Status::Error,
            // A look-up that fails also finds nothing.
            None => self.application.can_list() && self.application.ids()?.contains(id),
        };
        if is_taken {
            return Err(Error::Failed(format!("backup {id} already exists")));
        }
        let output = Output { application: self.application.clone(), id: id.clone(), sink: None };
        let output = Arc::new(Mutex::new(output));
        let written = write(Arc::new(Pipe(output.clone())));
        output.lock().sink.take();
        written
    }

    /// Registering cannot report a failure, so the record is read back.
    fn register(&self, info: &BackupInfo, status: Status) -> Result<()> {
        self.application.register(info, status)?;
        let is_same = |stored: Registration| stored.status == status && stored.parent == info.parent_id;
        if self.application.can_look_up() && !self.application.registration(&info.id)?.is_some_and(is_same) {
            return Err(Error::Failed(format!("the application has not registered backup {}", info.id)));
        }
        Ok(())
    }

    /// Unless a parent is named, an incremental builds on the newest usable backup. One that fails is not registered.
    pub fn backup(
        &self,
        id: Option<BackupId>,
        connector: &Connector,
        options: &backup::Options<'_>,
    ) -> Result<()> {
        let parent = match &options.parent {
            _ if options.mode == Some(catalog::Mode::Full) => None,
            Parent::Id(named) => Some(named.clone()),
            _ => self.newest_usable()?,
        };
        let parent = match parent {
            Some(id) => Some(self.chain(&id)?.outlines().clone()),
            None => None,
        };
        let id = id.unwrap_or_else(|| BackupId::at(Timestamp::now()));
        let info = self.write(&id, |store| {
            let destination = Destination::Stream { id: id.clone(), store, parent };
            backup::backup(&destination, connector, options, &self.monitor)
        })?;
        self.register(&info, Status::Done)
    }

    pub fn restore(&self, id: Option<BackupId>, options: &restore::Options) -> Result<()> {
        let chain = self.chain(&self.named_or_newest(id)?)?;
        restore::Restore::plan(&Plan::of_image(Arc::new(chain)), options)?.execute(&self.monitor)
    }
}
