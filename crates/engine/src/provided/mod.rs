//! Backups that an application keeps: it stores their bytes and their metadata, and can hand the bytes back only
//! from the beginning. Nothing stops two calls from changing its backups at once; that is its own to prevent.

mod merge;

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
pub struct Record {
    pub id: BackupId,
    pub parent: Option<BackupId>,
    pub status: Status,
    pub start_time: Timestamp,
    pub stored_bytes: u64,
}

/// A sink or source is closed by dropping it.
pub trait Provider: Send + Sync {
    fn sink(&self, id: &BackupId) -> io::Result<Box<dyn Write + Send>>;
    fn source(&self, id: &BackupId) -> io::Result<Box<dyn Read + Send>>;
    fn register(&self, info: &BackupInfo, status: Status) -> Result<()>;
    /// An application that only takes FULL backups need do neither.
    fn can_look_up(&self) -> bool;
    fn can_list(&self) -> bool;
    fn record(&self, id: &BackupId) -> Result<Option<Record>>;
    fn ids(&self) -> Result<Vec<BackupId>>;
    fn set_status(&self, id: &BackupId, status: Status) -> Result<()>;
    fn set_parent(&self, id: &BackupId, parent: &BackupId) -> Result<()>;
}

/// Asks for its sink when the first bytes come, so that a call which fails sooner leaves nothing.
struct Output {
    provider: Arc<dyn Provider>,
    id: BackupId,
    sink: Option<Box<dyn Write + Send>>,
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sink = self.sink.take().map_or_else(|| self.provider.sink(&self.id), Ok)?;
        self.sink.insert(sink).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Backups {
    pub provider: Arc<dyn Provider>,
    pub threads: usize,
    pub monitor: Monitor,
}

impl Backups {
    fn record(&self, id: &BackupId) -> Result<Record> {
        self.provider.record(id)?.ok_or_else(|| Error::Failed(format!("the application has no backup {id}")))
    }

    /// Oldest first.
    fn records(&self) -> Result<Vec<Record>> {
        let mut records: Vec<Record> =
            self.provider.ids()?.iter().map(|id| self.record(id)).collect::<Result<_>>()?;
        records.sort_by(|a, b| (a.start_time, &a.id).cmp(&(b.start_time, &b.id)));
        Ok(records)
    }

    /// The backup and its ancestors, nearest first, provided that each has an acceptable status.
    fn lineage(&self, id: &BackupId, is_acceptable: fn(Status) -> bool) -> Result<Vec<Record>> {
        let (mut lineage, mut next) = (Vec::<Record>::new(), Some(id.clone()));
        while let Some(record) = next.map(|id| self.record(&id)).transpose()? {
            if !is_acceptable(record.status) {
                return Err(Error::Failed(format!(
                    "backup {} has status {} and cannot be used",
                    record.id, record.status
                )));
            }
            if lineage.iter().any(|seen| seen.id == record.id) {
                return Err(Error::Failed(format!("backup {} is its own ancestor", record.id)));
            }
            next = record.parent.clone();
            lineage.push(record);
        }
        Ok(lineage)
    }

    fn newest_usable(&self) -> Result<Option<BackupId>> {
        let records = self.records()?;
        let usable =
            |id: &BackupId| records.iter().find(|record| record.id == *id && record.status.is_usable());
        for record in records.iter().rev() {
            let line = std::iter::successors(usable(&record.id), |child| usable(child.parent.as_ref()?));
            if line.take(records.len()).any(|ancestor| ancestor.parent.is_none()) {
                return Ok(Some(record.id.clone()));
            }
            if record.status.is_committed() {
                tracing::warn!(
                    "Backup {} is passed over: it or an ancestor is damaged or missing",
                    record.id
                );
            }
        }
        Ok(None)
    }

    fn named_or_newest(&self, id: Option<BackupId>) -> Result<BackupId> {
        let none = || Error::Failed("the application has no usable backup".into());
        id.map_or_else(|| self.newest_usable()?.ok_or_else(none), Ok)
    }

    fn outline(&self, id: &BackupId, stored_bytes: u64, depth: Depth) -> catalog::Result<Outline> {
        let (provider, wanted, name) = (self.provider.clone(), id.clone(), format!("backup {id}"));
        let reopen = move || match provider.source(&wanted) {
            Ok(source) => Ok(Box::new(BufReader::with_capacity(256 << 10, source)) as _),
            Err(error) => Err(pgthaw_storage::Error::failed("read backup", &wanted, error).into()),
        };
        let backup = self.monitor.task(&format!("Reading {id}"), stored_bytes, || {
            Outline::read(Arc::new(reopen), &name, depth, self.threads, &self.monitor.for_catalog())
        })?;
        match &backup.info().id {
            found if found == id => Ok(backup),
            found => Err(catalog::Error::Damaged {
                object: name,
                what: format!("its bytes are those of backup {found}"),
            }),
        }
    }

    fn outlines(&self, lineage: &[Record]) -> catalog::Result<Vec<Outline>> {
        lineage.iter().map(|record| self.outline(&record.id, record.stored_bytes, Depth::Records)).collect()
    }

    fn chain(&self, lineage: &[Record]) -> Result<SequentialChain> {
        Ok(SequentialChain::new(&self.outlines(lineage)?)?)
    }

    fn check_hashes(&self, outlines: &[Outline]) -> catalog::Result<()> {
        SequentialChain::new(outlines)?.verify(self.threads, &self.monitor.for_catalog())
    }

    /// Lends `write` a store that leads into a new backup's sink, and closes that afterwards.
    fn write<T>(&self, id: &BackupId, write: impl FnOnce(Arc<dyn Store>) -> Result<T>) -> Result<T> {
        let is_taken = match self.provider.record(id)? {
            Some(record) => record.status != Status::Error,
            // A look-up that fails also finds nothing.
            None => self.provider.can_list() && self.provider.ids()?.contains(id),
        };
        if is_taken {
            return Err(Error::Failed(format!("backup {id} already exists")));
        }
        let output =
            Arc::new(Mutex::new(Output { provider: self.provider.clone(), id: id.clone(), sink: None }));
        let written = write(Arc::new(Pipe(output.clone())));
        output.lock().sink.take();
        written
    }

    /// Registering cannot report a failure, so the record is read back.
    fn register(&self, info: &BackupInfo, status: Status) -> Result<()> {
        self.provider.register(info, status)?;
        let is_same = |stored: Record| stored.status == status && stored.parent == info.parent_id;
        if self.provider.can_look_up() && !self.provider.record(&info.id)?.is_some_and(is_same) {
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
        let parent =
            parent.map(|parent| self.chain(&self.lineage(&parent, Status::is_usable)?)).transpose()?;
        let parent = parent.map(|parent| parent.outlines().clone());
        let id = id.unwrap_or_else(|| BackupId::at(Timestamp::now()));
        let info = self.write(&id, |store| {
            backup::backup(
                &Destination::Stream { id: id.clone(), store, parent },
                connector,
                options,
                &self.monitor,
            )
        })?;
        self.register(&info, Status::Done)
    }

    pub fn restore(&self, id: Option<BackupId>, options: &restore::Options) -> Result<()> {
        let chain = self.chain(&self.lineage(&self.named_or_newest(id)?, Status::is_usable)?)?;
        restore::Restore::plan(&Plan::of_image(Arc::new(chain)), options)?.execute(&self.monitor)
    }

    /// Records each verdict. A failure of the application's own says nothing about the backup.
    pub fn validate(&self, id: Option<BackupId>, depth: Depth, with_parents: bool) -> Result<()> {
        let id = self.named_or_newest(id)?;
        let lineage =
            if with_parents { self.lineage(&id, Status::is_committed)? } else { vec![self.record(&id)?] };
        let mut layers = Vec::new();
        for (at, record) in lineage.iter().enumerate().rev() {
            let checked = self.outline(&record.id, record.stored_bytes, depth).and_then(|backup| {
                layers.insert(0, backup);
                let is_whole = with_parents || layers[0].info().parent_state.is_none();
                if is_whole { self.check_hashes(&layers) } else { Ok(()) }
            });
            if matches!(checked, Err(catalog::Error::Damaged { .. })) {
                self.provider.set_status(&record.id, Status::Corrupt)?;
                lineage[..at]
                    .iter()
                    .try_for_each(|child| self.provider.set_status(&child.id, Status::Orphan))?;
            }
            checked?;
            // Alone, an orphan is still one.
            if record.status.is_committed() && (with_parents || record.status != Status::Orphan) {
                self.provider.set_status(&record.id, Status::Ok)?;
            }
            tracing::info!("Backup {} is valid", record.id);
        }
        Ok(())
    }
}
