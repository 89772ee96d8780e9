//! Storing a stopped copy as a backup, for `roll` and `snapshot`.
//!
//! Only the data is taken from the copy. Its configuration was made harmless, so that and everything else comes from
//! the backup that it ran on.

mod composite;

use std::ops::Range;
use std::sync::Arc;

use jiff::Timestamp;
use pgthaw_catalog::{
    BackupId, BackupInfo, BackupWriter, Chain, Claim, Codec, Compression, Control, FileId, Image, ImageInfo,
    Instance, Kind, Mode, Sizes, Source, StateId, Status, WriterOptions, parallel,
};
use pgthaw_pgformat::ControlFile;
use pgthaw_storage::Store;

pub(crate) use self::composite::Composite;
use crate::{Error, Monitor, Result};

/// The data directory of a copy whose server has stopped. Its facts are those of the backup that it ran on.
pub trait StoppedCopy: Image {
    /// The pages of a file that are known to be still as in that backup, under the same path, in ascending runs.
    fn unchanged_pages(&self, file: FileId) -> Vec<Range<u32>>;
}

pub(crate) fn chain_of(image: &dyn Image) -> Result<&Chain> {
    let foreign = || Error::Failed(format!("backup {} is not in pgthaw's own format", image.info().id));
    Chain::of(image).ok_or_else(foreign)
}

/// The facts of a backup that is derived from `base`, as far as they are the same for both kinds. `control` is the copy's.
pub(crate) fn describe(
    id: BackupId,
    kind: Kind,
    base: &BackupInfo,
    control: &ControlFile,
) -> Result<BackupInfo> {
    let checkpoint = control.checkpoint;
    let image = ImageInfo {
        id,
        kind,
        state: StateId::random()?,
        limits: control.limits,
        tablespaces_created: Vec::new(),
        timeline: checkpoint.timeline,
        diverged: false,
        wal_digest: None,
        start_lsn: checkpoint.redo,
        last_record_lsn: control.checkpoint_lsn,
        start_time: Timestamp::now(),
        end_time: None,
        ..base.image.clone()
    };
    // Nobody has asked for these to be left uncompressed, and there may be many of them.
    let is_plain = base.compression.codec == Codec::None;
    Ok(BackupInfo {
        source: Source::Copy,
        compression: if is_plain { Compression::FAST } else { base.compression },
        server_version: base.server_version,
        checksum_version: control.checksum_version,
        recovery_xid: checkpoint.next_xid,
        min_xid: checkpoint.oldest_xid,
        min_multixact: checkpoint.oldest_multixact,
        sizes: Sizes::default(),
        ..BackupInfo::of(image)
    })
}

/// A backup that is ready to be written.
pub(crate) struct Derived {
    pub(crate) info: BackupInfo,
    pub(crate) contents: Composite,
    /// The image that the copy ran on, or one of its ancestors.
    pub(crate) parent: Option<Arc<Chain>>,
}

impl Derived {
    pub(crate) fn new(mut info: BackupInfo, contents: Composite, parent: Option<Arc<Chain>>) -> Self {
        if let Some(parent) = &parent {
            info.set_parent(parent.info(), Mode::Delta);
        }
        let ImageInfo { tablespaces, tablespaces_dropped, kind, .. } = &mut info.image;
        for dropped in tablespaces.extract_if(.., |space| !contents.has_tablespace(space.oid)) {
            if !tablespaces_dropped.contains(&dropped) {
                tablespaces_dropped.push(dropped);
            }
        }
        if *kind != Kind::Rolled {
            tablespaces_dropped.clear();
        }
        let size = info.cluster.segment_size;
        let end = info.stop_lsn.0.next_multiple_of(size.bytes());
        info.sizes.wal_bytes = end - size.segment_start(info.start_lsn).0;
        Self { info, contents, parent }
    }

    pub(crate) fn write(&mut self, store: Arc<dyn Store>, key: &str, monitor: &Monitor) -> Result<()> {
        let Self { info, contents, parent } = self;
        let writer = BackupWriter::create(store, key, info, parent.clone(), WriterOptions::default())?;
        let base = chain_of(contents.base())?;
        let unchanged = |file| contents.unchanged_pages(file);
        monitor.task(&format!("Storing {}", info.id), contents.image_len(), || {
            writer.add_changed(contents, base, &unchanged, parallel::all_cores(), &monitor.for_catalog())
        })?;
        info.sizes.read_bytes = contents.bytes_read();
        info.end_time = Some(Timestamp::now());
        Ok(writer.finish(info)?)
    }

    /// Writes it into a catalog, and commits it. A failure leaves nothing; a crash leaves a backup with the status ERROR.
    pub(crate) fn commit(mut self, instance: &Instance, monitor: &Monitor) -> Result<BackupInfo> {
        let id = self.info.id.clone();
        let lease = instance.lease(Claim::Backups(vec![id.clone()]))?;
        instance.claim(&Control::new(Status::Running, self.info.clone()))?;
        let written = self.write(instance.store().clone(), &instance.backup_key(&id), monitor);
        let confirmed = written.and_then(|()| Ok(chain_of(self.contents.base())?.confirm_lease()?));
        // Without the lease, the id may be another process's by now.
        lease.confirm()?;
        if let Err(error) = confirmed {
            instance.remove(&id).unwrap_or_else(|error| tracing::warn!("{error}"));
            return Err(error);
        }
        instance.save(&Control::new(Status::Done, self.info.clone()))?;
        Ok(self.info)
    }
}
