//! What a search has learnt of the WAL that it has followed.

use jiff::Timestamp;
use pgthaw_catalog::{ImageInfo, TablespaceCreation};
use pgthaw_pgformat::wal::{Event, SegmentName};
use pgthaw_pgformat::{Lsn, RecoveryLimits};

use super::pause::Snapshot;
use super::rolled::Milestone;
use super::search::Point;

/// How far the WAL is replayed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reach {
    pub(crate) last: Option<Point>,
    /// The latest record after which it is safe to stop: the end of the backup, or of a transaction.
    pub(crate) boundary: Option<Point>,
    /// The last commit: its transaction, with the epoch, and its time.
    pub(crate) commit: Option<(u64, Timestamp)>,
}

#[derive(Clone, Default)]
pub(crate) struct Findings {
    pub(crate) reach: Reach,
    /// The latest time that any commit has.
    pub(crate) latest_commit: Option<Timestamp>,
    /// The last transaction to end, in either way.
    pub(crate) last_xid: Option<u32>,
    /// The end of the record that showed where to stop.
    pub(crate) decided_at: Lsn,
    /// If that was a transaction's end, its time.
    pub(crate) decided_by: Option<Timestamp>,
    pub(crate) has_clock_gone_back: bool,
    /// The events from which a server learns which transactions are running.
    pub(super) running: Vec<(Lsn, Event)>,
    pub(crate) milestones: Vec<Milestone>,
    /// Where each segment begins, with the time of the last commit before it.
    pub(super) times: Vec<(Lsn, Timestamp)>,
    pub(crate) limits: RecoveryLimits,
    pub(crate) creations: Vec<TablespaceCreation>,
    pub(crate) segments: Vec<SegmentName>,
}

impl Findings {
    /// The last record, if replaying up to it gives a consistent cluster.
    pub(crate) fn consistent_end(&self, info: &ImageInfo) -> Option<Point> {
        self.reach.last.filter(|last| last.end >= info.stop_lsn)
    }

    /// The latest moment at which the cluster is known to have been in the state that is reached.
    pub(crate) fn time(&self, info: &ImageInfo) -> Timestamp {
        self.reach.commit.map_or(info.time(), |(_, time)| time.max(info.time()))
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        self.snapshot_from(Lsn(0))
    }

    /// What a server knows of the running transactions if its recovery begins at `start`.
    pub(super) fn snapshot_from(&self, start: Lsn) -> Snapshot {
        let mut snapshot = Snapshot::default();
        for (lsn, event) in self.running.iter().filter(|(lsn, _)| *lsn >= start) {
            snapshot.see(*lsn, event);
        }
        snapshot
    }

    /// Leaves out what lies after the last record that is replayed.
    pub(crate) fn cut_after(&mut self, last: Option<Point>, info: &ImageInfo) {
        let is_replayed = |lsn: Lsn| last.is_some_and(|last| lsn < last.end);
        self.segments.retain(|name| name.start(info.cluster.segment_size).is_some_and(is_replayed));
        self.creations.retain(|creation| creation.confine.0.iter().all(|(lsn, _)| is_replayed(*lsn)));
        self.milestones.retain(|milestone| is_replayed(milestone.point.lsn));
    }

    /// Leaves out what a recovery from a later backup does not replay.
    pub(super) fn cut_before(&mut self, later: &ImageInfo) {
        let size = later.cluster.segment_size;
        let first = size.segment_start(later.start_lsn);
        self.segments.retain(|name| name.start(size) >= Some(first));
        self.creations.retain(|creation| creation.confine.0.iter().all(|(lsn, _)| *lsn >= later.start_lsn));
        self.milestones.retain(|milestone| milestone.point.end > later.stop_lsn);
        self.running.retain(|(lsn, _)| *lsn >= later.start_lsn);
    }
}
