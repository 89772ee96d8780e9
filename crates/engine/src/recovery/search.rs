//! Following one backup's WAL to a target, to learn exactly where recovery must stop.
//!
//! A stop before a transaction is placed just after the transaction that ended before it. The rows are
//! the same as just before the commit record, where the server would stop by itself. But what the later
//! transaction did that no rollback undoes has then not been replayed either: the lock of a `DROP TABLE`,
//! or the mark with which `DROP DATABASE` makes a database unusable.

use std::ops::ControlFlow;

use jiff::Timestamp;
use pgthaw_catalog::{ImageInfo, Tablespace, TablespaceCreation, Text};
use pgthaw_pgformat::wal::{Event, SegmentName, WalRecord};
use pgthaw_pgformat::{ControlFile, Lsn, RecoveryLimits, xid_near};

use super::pause::Snapshot;
use super::request::Target;
use super::walk::{End, WalPath};
use crate::history::clock;
use crate::history::continuity::Proof;
use crate::{Monitor, Result};

/// Where one record begins and ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub lsn: Lsn,
    pub end: Lsn,
}

/// What is looked for, and where.
#[derive(Clone, Copy)]
pub(crate) struct Aim<'a> {
    pub(crate) target: &'a Target,
    pub(crate) exclusive: bool,
    /// The transaction was named without its epoch.
    pub(crate) is_any_epoch: bool,
    /// The commits up to here are before a target time, whatever their dates.
    pub(crate) dated_after: Lsn,
    /// No record that begins here or later is looked at.
    pub(crate) limit: Lsn,
}

impl<'a> Aim<'a> {
    pub(crate) fn at(target: &'a Target) -> Self {
        Self { target, exclusive: false, is_any_epoch: false, dated_after: Lsn(0), limit: Lsn(u64::MAX) }
    }
}

pub(crate) enum Verdict {
    /// Recovery stops after this record.
    Reached(Point),
    /// The target lies before a commit that the backup has.
    TooEarly,
    /// The target is not before the limit.
    AtLimit,
    /// The WAL ends before the target, at this segment.
    Missing(SegmentName),
    /// The WAL cannot be replayed as far as the target, for this reason.
    Blocked(String),
    /// The archive has another history's WAL in place of the backup's own.
    Foreign(String),
}

/// How far the WAL is replayed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reach {
    pub(crate) last: Option<Point>,
    /// The latest record after which it is safe to stop: the end of the backup, or of a transaction.
    pub(crate) boundary: Option<Point>,
    /// The last commit: its transaction, with the epoch, and its time.
    pub(crate) commit: Option<(u64, Timestamp)>,
}

/// What the WAL that was read holds.
#[derive(Default)]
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
    pub(crate) snapshot: Snapshot,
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

    /// Leaves out what lies after the last record that is replayed.
    pub(crate) fn cut_after(&mut self, last: Option<Point>, info: &ImageInfo) {
        let is_replayed = |lsn: Lsn| last.is_some_and(|last| lsn < last.end);
        self.segments.retain(|name| name.start(info.cluster.segment_size).is_some_and(is_replayed));
        self.creations.retain(|creation| creation.confine.0.iter().all(|(lsn, _)| is_replayed(*lsn)));
    }
}

pub(crate) fn creation(event: Event) -> Option<TablespaceCreation> {
    let Event::CreateTablespace { oid, location, confine } = event else { return None };
    Some(TablespaceCreation { tablespace: Tablespace { oid, location: Text(location) }, confine })
}

/// Where the target lies, seen from one record.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Bearing {
    Ahead,
    /// Recovery stops after this record.
    Here,
    /// Recovery stops after the one before.
    JustBefore,
    /// Recovery stops after the transaction that ended before.
    BeforeTransaction,
}

struct Search<'a> {
    info: &'a ImageInfo,
    aim: Aim<'a>,
    proof: Option<Proof<'a>>,
    /// A recent transaction, which gives the others their epoch.
    known_xid: u64,
    /// The target lies within the backup's WAL. Its end has the same rows, unless a commit comes first.
    is_target_passed: bool,
    findings: Findings,
}

impl Search<'_> {
    fn is_after_target(&self, micros: i64, record: &WalRecord<'_>) -> bool {
        let Target::Time(time) = self.aim.target else { return false };
        let is_later =
            micros > time.as_microsecond() || self.aim.exclusive && micros == time.as_microsecond();
        is_later && record.lsn > self.aim.dated_after
    }

    fn bearing(&self, record: &WalRecord<'_>, event: Option<&Event>) -> Bearing {
        let Aim { target, exclusive, is_any_epoch, .. } = self.aim;
        let is_named = |wanted: u64, xid: u32| {
            wanted == xid_near(self.known_xid, xid) || is_any_epoch && wanted == u64::from(xid)
        };
        let here_or = |if_exclusive| if exclusive { if_exclusive } else { Bearing::Here };
        match (target, event) {
            (_, Some(Event::TransactionEnd { time, .. })) if self.is_after_target(*time, record) => {
                Bearing::BeforeTransaction
            }
            (Target::Xid(wanted), Some(Event::TransactionEnd { xid, .. })) if is_named(*wanted, *xid) => {
                here_or(Bearing::BeforeTransaction)
            }
            (Target::Name(wanted), Some(Event::RestorePoint { name, .. })) if name == wanted.as_bytes() => {
                Bearing::Here
            }
            (Target::Lsn(lsn), _) if record.lsn >= *lsn => here_or(Bearing::JustBefore),
            (Target::Immediate, _) if record.end >= self.info.stop_lsn => Bearing::Here,
            _ => Bearing::Ahead,
        }
    }

    /// Takes note of a record that is replayed.
    fn replay(&mut self, record: &WalRecord<'_>, event: Option<Event>) {
        let here = Point { lsn: record.lsn, end: record.end };
        let was_consistent = self.findings.consistent_end(self.info).is_some();
        let mut is_boundary = !was_consistent && record.end >= self.info.stop_lsn;
        self.findings.snapshot.see(record.lsn, event.as_ref());
        match event {
            Some(Event::TransactionEnd { xid, time, committed }) => {
                is_boundary = true;
                self.findings.last_xid = Some(xid);
                if committed && let Ok(time) = Timestamp::from_microsecond(time) {
                    let mut before = self.findings.reach.commit.map(|(_, time)| time);
                    if was_consistent && !self.info.from_standby {
                        before = before.max(Some(self.info.earliest_time()));
                    }
                    self.findings.has_clock_gone_back |=
                        before.is_some_and(|before| before.duration_since(time) > clock::TOLERANCE);
                    self.findings.latest_commit = self.findings.latest_commit.max(Some(time));
                    self.findings.reach.commit = Some((xid_near(self.known_xid, xid), time));
                }
            }
            Some(Event::Prepare { time }) => is_boundary |= !self.is_after_target(time, record),
            Some(Event::Checkpoint { checkpoint, .. }) => self.known_xid = checkpoint.next_xid,
            Some(Event::ParameterChange { limits, .. }) => {
                self.findings.limits = self.findings.limits.at_least(limits)
            }
            other => self.findings.creations.extend(other.and_then(creation)),
        }
        if is_boundary {
            self.findings.reach.boundary = Some(here);
        }
        self.findings.reach.last = Some(here);
    }

    fn visit(&mut self, record: &WalRecord<'_>) -> Option<Verdict> {
        let event = record.event();
        if record.lsn >= self.aim.limit {
            return Some(Verdict::AtLimit);
        }
        if let Some(Event::ParameterChange { wal_level_minimal: true, .. }) = event {
            return Some(Verdict::Blocked(format!("wal_level was minimal from LSN {} on", record.lsn)));
        }
        let bearing = self.bearing(record, event.as_ref());
        if bearing != Bearing::Ahead && !self.is_target_passed {
            self.findings.decided_at = record.end;
            if let Some(Event::TransactionEnd { time, .. }) = event {
                self.findings.decided_by = Timestamp::from_microsecond(time).ok();
            }
        }
        if self.findings.consistent_end(self.info).is_none() {
            return self.visit_within_backup(record, event, bearing);
        }
        if matches!(bearing, Bearing::Here | Bearing::Ahead) {
            self.replay(record, event);
        }
        match bearing {
            Bearing::BeforeTransaction => self.findings.reach.boundary.map(Verdict::Reached),
            Bearing::JustBefore | Bearing::Here => self.findings.reach.last.map(Verdict::Reached),
            Bearing::Ahead => None,
        }
    }

    fn visit_within_backup(
        &mut self,
        record: &WalRecord<'_>,
        event: Option<Event>,
        bearing: Bearing,
    ) -> Option<Verdict> {
        if let Some(flaw) = self.proof.as_mut().and_then(|proof| proof.see(record, event.as_ref())) {
            return Some(Verdict::Foreign(foreign(self.info, flaw)));
        }
        self.is_target_passed |= matches!(bearing, Bearing::JustBefore | Bearing::BeforeTransaction);
        if self.is_target_passed && matches!(event, Some(Event::TransactionEnd { committed: true, .. })) {
            return Some(Verdict::TooEarly);
        }
        self.is_target_passed |= bearing == Bearing::Here;
        self.replay(record, event);
        let end = self.findings.consistent_end(self.info)?;
        self.is_target_passed.then_some(Verdict::Reached(end))
    }
}

fn foreign(info: &ImageInfo, flaw: &str) -> String {
    format!("the WAL of backup {} differs from what the archive has under the same names: {flaw}", info.id)
}

/// The segment that begins at `start`, if it is sound by itself. It is then no damage that the records before it
/// do not lead into it.
fn sound_segment(path: &WalPath<'_>, start: Lsn) -> Option<SegmentName> {
    let reader = path.open(start).ok()??.reader;
    let name = reader.name;
    reader.check_cluster(path.info.cluster.system_id).ok()?;
    reader.read_records(|_| ()).ok().map(|()| name)
}

/// Reads from the backup's start to the target. `control` is the backup's.
pub(crate) fn search(
    path: &WalPath<'_>,
    control: &ControlFile,
    aim: Aim<'_>,
    monitor: &Monitor,
) -> Result<(Verdict, Findings)> {
    let info = path.info;
    let findings = Findings { limits: info.limits, ..Findings::default() };
    let proof = (!info.stream).then(|| Proof::new(info, control));
    let known_xid = control.checkpoint.next_xid;
    let mut search = Search { info, aim, proof, known_xid, is_target_passed: false, findings };
    let mut verdict = None;
    // How far recovery gets if the segment that is being read turns out to be damaged.
    let mut before_segment = Reach::default();
    let walk = path.walk(info.start_lsn, monitor, |record| {
        let segment_of = |end: Lsn| info.cluster.segment_size.segment_start(Lsn(end.0 - 1));
        if search.findings.reach.last.is_none_or(|last| segment_of(last.end) != segment_of(record.end)) {
            before_segment = search.findings.reach;
        }
        verdict = search.visit(record);
        if verdict.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;

    let mut findings = Findings { segments: walk.segments, ..search.findings };
    let verdict = match (walk.end, findings.consistent_end(info)) {
        (End::Stopped, _) => verdict.unwrap_or(Verdict::TooEarly),
        (End::Damaged(start, damage), end) => {
            if findings.reach.last.is_some_and(|last| last.end > start) {
                findings.reach = before_segment;
            }
            match sound_segment(path, start) {
                Some(name) if end.is_none() && !info.stream => {
                    Verdict::Foreign(foreign(info, &format!("its records are not in {name}")))
                }
                Some(name) => Verdict::Blocked(format!(
                    "WAL segment {name} does not continue the one before: it is damaged, or another server's"
                )),
                None => Verdict::Blocked(damage.to_string()),
            }
        }
        // No record begins at or after the LSN, but everything before it is there.
        (End::Missing(_), Some(last)) if matches!(aim.target, Target::Lsn(lsn) if *lsn <= last.end) => {
            findings.decided_at = last.end;
            Verdict::Reached(last)
        }
        (End::Missing(segment), _) => Verdict::Missing(segment),
    };
    let last = if let Verdict::Reached(point) = verdict { Some(point) } else { findings.reach.last };
    findings.cut_after(last, info);
    Ok((verdict, findings))
}
