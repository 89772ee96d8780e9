//! Proving by content that archived WAL continues a backup.
//!
//! Two servers write different WAL under the same names when one is a copy of the other that was started
//! without a recovery, or the same server rolled back. A STREAM backup has its own records to compare with the
//! archive's. An ARCHIVE backup has a copy of one record, its checkpoint, and knows where it must end. A primary
//! marks that end with a record. A standby cannot, so its backup has a digest of the records that it replayed.

use std::cell::Cell;
use std::collections::HashSet;
use std::sync::Arc;

use pgthaw_catalog::{
    self as catalog, ArchiveIndex, BackupId, Chain, Image, ImageInfo, ImageWal, Instance, Listing,
    SegmentReader, WalArchive, WalSource,
};
use pgthaw_pgformat::wal::{Event, SegmentName, WalRecord};
use pgthaw_pgformat::{Checkpoint, ControlFile, Lsn, TimelineHistory, TimelineId};

use super::ahead;
use super::survey::{Survey, has_own_fork};
use crate::recovery::walk::{WalPath, control_of};
use crate::recovery::{BackupWal, backup_wal, creation};
use crate::{Error, Monitor, Result};

/// How some WAL relates to a backup's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Link {
    /// It has the same records, up to the backup's end.
    Continues,
    /// It has other records.
    Differs,
    /// It does not have the backup's end.
    Unknown,
}

fn unknown_if_damaged(compared: catalog::Result<Link>) -> catalog::Result<Link> {
    if let Err(catalog::Error::Damaged { .. }) = compared { Ok(Link::Unknown) } else { compared }
}

/// Sums up records by their positions and checksums.
#[derive(Default)]
pub(crate) struct RecordHasher(blake3::Hasher);

impl RecordHasher {
    pub(crate) fn add(&mut self, record: &WalRecord<'_>) {
        self.0.update(&record.lsn.0.to_le_bytes());
        // A recovery that moves a tablespace changes this record in its own copy of the segment.
        if record.event().and_then(creation).is_none() {
            self.0.update(&record.checksum().to_le_bytes());
        }
    }

    pub(crate) fn hash(&self) -> String {
        self.0.finalize().to_string()
    }
}

/// Sums up the records that lie wholly inside one segment and begin before some position.
#[derive(PartialEq, Eq)]
struct Digest {
    hash: String,
    /// Where the last of them ends.
    end: Option<Lsn>,
}

/// Why a segment was not read to its end.
#[derive(Debug, thiserror::Error)]
enum Stop {
    #[error("the rest is not wanted")]
    AtLimit,
    #[error(transparent)]
    Failed(#[from] catalog::Error),
}

fn digest(reader: SegmentReader<'_>, limit: Lsn) -> catalog::Result<Digest> {
    let mut hasher = RecordHasher::default();
    let end = Cell::new(None);
    let see = |record: &WalRecord<'_>| {
        if record.lsn < limit {
            hasher.add(record);
            end.set(Some(record.end));
        }
    };
    // A mount waits for this, and most of a backup's last segment lies beyond its end.
    let go_on = |_: &[u8]| if end.get() >= Some(limit) { Err(Stop::AtLimit) } else { Ok(()) };
    match reader.copy(true, see, go_on) {
        Ok(()) | Err(Stop::AtLimit) => Ok(Digest { hash: hasher.hash(), end: end.get() }),
        Err(Stop::Failed(error)) => Err(error),
    }
}

type Opener<'a, 'r> = &'a dyn Fn() -> catalog::Result<Option<SegmentReader<'r>>>;

/// Compares two copies of a segment up to `limit`. The first is known to reach that far.
fn agree(ours: Opener<'_, '_>, theirs: Opener<'_, '_>, limit: Lsn) -> catalog::Result<Link> {
    let (Some(other), Some(whole)) = (theirs()?, ours()?) else { return Ok(Link::Unknown) };
    let other = digest(other, limit)?;
    if digest(whole, limit)? == other {
        return Ok(Link::Continues);
    }
    // A partial segment may be the same as far as it goes.
    let as_far = other.end.unwrap_or_default().min(limit);
    let is_beginning = ours()?.map(|own| digest(own, as_far)).transpose()?.is_some_and(|own| own == other);
    Ok(if is_beginning { Link::Unknown } else { Link::Differs })
}

/// Compares a server's own copy of a segment, as far as that goes, with the archive's.
pub(crate) fn compare_own(
    own: &dyn WalSource,
    archive: &dyn WalSource,
    name: SegmentName,
) -> catalog::Result<Link> {
    let compare = || {
        let Some(reader) = own.open_segment(name)? else { return Ok(Link::Unknown) };
        let Some(end) = digest(reader, Lsn(u64::MAX))?.end else { return Ok(Link::Unknown) };
        agree(&|| own.open_segment(name), &|| archive.open_segment(name), end)
    };
    // A file in `pg_wal` may be an old segment that has been renamed for reuse.
    unknown_if_damaged(compare())
}

/// Compares a backup's WAL with what `path` has in its place.
pub(crate) fn link(image: &dyn Image, path: &WalPath<'_>, monitor: &Monitor) -> Result<Link> {
    link_by_last(usize::MAX, image, path, monitor)
}

/// The same for its own timeline in the archive, comparing only a STREAM backup's last segment. That is enough to notice
/// a server that has parted from the archive's, though not an archive that mixes the two.
pub(crate) fn link_at_end(image: &dyn Image, archive: &dyn WalArchive, monitor: &Monitor) -> Result<Link> {
    let history = TimelineHistory::root(image.info().timeline);
    link_by_last(1, image, &WalPath::archived(image.info(), &history, archive), monitor)
}

fn link_by_last(segments: usize, image: &dyn Image, path: &WalPath<'_>, monitor: &Monitor) -> Result<Link> {
    let info = image.info();
    let size = info.cluster.segment_size;
    if !info.stream {
        return Ok(match backup_wal(path, &control_of(image)?, monitor)? {
            BackupWal::Whole(_) => Link::Continues,
            BackupWal::Lacking(_) => Link::Unknown,
            BackupWal::Foreign(_) => Link::Differs,
        });
    }
    // A timeline that forks in the last segment may have been restored from this very backup. It has a copy of that
    // segment, and says nothing about the earlier ones.
    let following = info.last_segment().next(size).start(size).unwrap_or_default();
    let segments = if path.history.timeline_at(following) == info.timeline { segments } else { 1 };
    let last = size.segment_start(Lsn(info.stop_lsn.0.saturating_sub(1)));
    let earlier = |start: &Lsn| start.0.checked_sub(size.bytes()).map(Lsn);
    let starts = std::iter::successors(Some(last), earlier);
    let own = ImageWal::new(image);
    let mut link = Link::Unknown;
    for start in starts.take_while(|start| *start >= size.segment_start(info.start_lsn)).take(segments) {
        monitor.check()?;
        let ours = || own.open_segment(size.name(info.timeline, start));
        let theirs = || Ok(path.open(start)?.map(|opened| opened.reader));
        // Whoever needs a damaged segment will meet the damage, and name it.
        match unknown_if_damaged(agree(&ours, &theirs, info.stop_lsn))? {
            Link::Differs => return Ok(Link::Differs),
            found if start == last => link = found,
            _ => {}
        }
    }
    Ok(link)
}

/// Whether some timeline of `path` that begins after its backup forks from other WAL than the archive has for its
/// parent. That is so for a diverged server that has been given a timeline of its own. A timeline's first segment repeats
/// its true parent's records up to the fork, and these are compared with the archive's.
pub(crate) fn is_grafted(path: &WalPath<'_>, monitor: &Monitor) -> Result<bool> {
    let WalPath { info, history, archive: Some(archive), .. } = *path else { return Ok(false) };
    let size = info.cluster.segment_size;
    for pair in history.stretches().windows(2) {
        let [(parent, _), (child, stretch)] = pair else { continue };
        let fork = stretch.start;
        // A fork in the backup's last segment is compared with the backup itself.
        if size.segment_start(fork) < info.stop_lsn {
            continue;
        }
        monitor.check()?;
        let open = |timeline: TimelineId| archive.open_segment(size.name(timeline, fork));
        if unknown_if_damaged(agree(&|| open(*child), &|| open(*parent), fork))? == Link::Differs {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The backups whose WAL is known to differ from the archive's. Those that were not marked when they were taken are
/// compared, from the newest of each timeline down to the first that the archive does not contradict. Those that
/// are ahead of the archive are judged by their dates.
pub(crate) fn diverged_backups(
    instance: &Instance,
    listing: &Listing,
    index: &ArchiveIndex,
    monitor: &Monitor,
) -> Result<HashSet<BackupId>> {
    let archive = instance.archive();
    let others = ahead::of_other_servers(&Survey::new(&archive, index, listing, monitor), listing)?;
    let mut diverged: HashSet<BackupId> = others.iter().map(|info| info.id.clone()).collect();
    let mut settled = HashSet::new();
    for backup in listing.usable() {
        let info = &backup.info;
        // An ARCHIVE backup that has a sequence number was proven before it was published.
        let is_in_doubt = (info.stream || info.sequence == 0)
            && !settled.contains(&info.timeline)
            && index.archived_at(info.last_segment()).is_some();
        let compare = || {
            let layers = listing.ancestry(backup).map(|layer| instance.open_backup(layer).map(Arc::new));
            link_at_end(&Chain::new(layers.collect::<catalog::Result<_>>()?)?, &archive, monitor)
        };
        let link = match if is_in_doubt { compare() } else { Ok(Link::Unknown) } {
            Err(Error::Catalog(catalog::Error::Damaged { .. })) => Link::Unknown,
            // It is in cold storage. Whoever recovers from it must have it restored first, and compares it then.
            Err(Error::Catalog(error)) if error.is_archived() => Link::Unknown,
            other => other?,
        };
        if info.diverged || link == Link::Differs || has_own_fork(info, &index.history(info.timeline)) {
            diverged.insert(info.id.clone());
        } else if is_in_doubt || !info.stream {
            settled.insert(info.timeline);
        }
    }
    Ok(diverged)
}

/// Is shown the archive's records from an ARCHIVE backup's start, and tells whether they are that backup's.
pub(crate) struct Proof<'a> {
    info: &'a ImageInfo,
    control: &'a ControlFile,
    has_checkpoint: bool,
    hasher: RecordHasher,
}

impl<'a> Proof<'a> {
    /// `control` is the backup's copy of `pg_control`.
    pub(crate) fn new(info: &'a ImageInfo, control: &'a ControlFile) -> Self {
        let is_outside = !(info.start_lsn..info.stop_lsn).contains(&control.checkpoint_lsn);
        Self { info, control, has_checkpoint: is_outside, hasher: RecordHasher::default() }
    }

    /// Returns what is wrong, once the record that should end the backup has been shown.
    pub(crate) fn see(&mut self, record: &WalRecord<'_>, event: Option<&Event>) -> Option<&'static str> {
        if let Some(Event::Checkpoint { checkpoint, .. }) = event
            && record.lsn == self.control.checkpoint_lsn
        {
            let ours = self.control.checkpoint;
            let next_xid = if self.info.from_standby { checkpoint.next_xid } else { ours.next_xid };
            self.has_checkpoint = *checkpoint == Checkpoint { next_xid, ..ours };
        }
        let digest = self.info.wal_digest.as_ref();
        if digest.is_some_and(|digest| record.lsn >= digest.from) {
            self.hasher.add(record);
        }
        let is_its_end = record.end == self.info.stop_lsn
            && (self.info.from_standby || event == Some(&Event::BackupEnd { start: self.info.start_lsn }));
        if record.end < self.info.stop_lsn {
            None
        } else if !self.has_checkpoint {
            Some("its checkpoint is not there")
        } else if !is_its_end {
            Some("its end is not there")
        } else if digest.is_some_and(|digest| digest.hash != self.hasher.hash()) {
            Some("its standby had replayed other records")
        } else {
            None
        }
    }
}
