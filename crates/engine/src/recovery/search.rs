//! Following one backup's WAL to a target, to learn exactly where recovery must stop.
//!
//! A stop before a transaction is placed just after the transaction that ended before it. The rows are
//! the same as just before the commit record, where the server would stop by itself. But what the later
//! transaction did that no rollback undoes has then not been replayed either: the lock of a `DROP TABLE`,
//! or the mark with which `DROP DATABASE` makes a database unusable.

use std::ops::ControlFlow;

use jiff::Timestamp;
use pgthaw_catalog::{ImageInfo, Tablespace, TablespaceCreation, Text};
use pgthaw_pgformat::wal::{Event, Landmark, SegmentName, WalRecord};
use pgthaw_pgformat::{ControlFile, Lsn, xid_near};

use super::findings::{Findings, Reach};
use super::request::Target;
use super::rolled::Milestone;
use super::skim::{Passage, Skimmer};
use super::walk::{End, WalPath, Walk};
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
    /// How far recovery gets if the segment that is being read turns out to be damaged.
    before_segment: Reach,
    verdict: Option<Verdict>,
}

impl Search<'_> {
    fn is_later_than_target(&self, micros: i64) -> bool {
        let Target::Time(time) = self.aim.target else { return false };
        micros > time.as_microsecond() || self.aim.exclusive && micros == time.as_microsecond()
    }

    fn is_after_target(&self, micros: i64, record: Point) -> bool {
        self.is_later_than_target(micros) && record.lsn > self.aim.dated_after
    }

    fn bearing(&self, record: Point, event: Option<&Event>) -> Bearing {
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
    fn replay(&mut self, record: Point, event: Option<Event>) {
        let was_consistent = self.findings.consistent_end(self.info).is_some();
        let mut is_boundary = !was_consistent && record.end >= self.info.stop_lsn;
        if let Some(event @ (Event::RunningTransactions { .. } | Event::Checkpoint { .. })) = &event {
            self.findings.running.push((record.lsn, event.clone()));
        }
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
            Some(Event::Checkpoint { checkpoint, .. }) => {
                self.known_xid = checkpoint.next_xid;
                if checkpoint.redo >= self.info.stop_lsn {
                    let Findings { reach: Reach { commit, .. }, last_xid, .. } = self.findings;
                    self.findings.milestones.push(Milestone { point: record, checkpoint, commit, last_xid });
                }
            }
            Some(Event::ParameterChange { limits, .. }) => {
                self.findings.limits = self.findings.limits.at_least(limits)
            }
            other => self.findings.creations.extend(other.and_then(creation)),
        }
        if is_boundary {
            self.findings.reach.boundary = Some(record);
        }
        self.findings.reach.last = Some(record);
    }

    /// `whole` is the record itself, if it was read. Those of the backup's own WAL always are.
    fn visit(&mut self, landmark: Landmark, whole: Option<&WalRecord<'_>>) -> Option<Verdict> {
        let Landmark { lsn, end, event } = landmark;
        let record = Point { lsn, end };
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
            if let Some((proof, whole)) = self.proof.as_mut().zip(whole)
                && let Some(flaw) = proof.see(whole, event.as_ref())
            {
                return Some(Verdict::Foreign(foreign(self.info, flaw)));
            }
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
        record: Point,
        event: Option<Event>,
        bearing: Bearing,
    ) -> Option<Verdict> {
        self.is_target_passed |= matches!(bearing, Bearing::JustBefore | Bearing::BeforeTransaction);
        if self.is_target_passed && matches!(event, Some(Event::TransactionEnd { committed: true, .. })) {
            return Some(Verdict::TooEarly);
        }
        self.is_target_passed |= bearing == Bearing::Here;
        self.replay(record, event);
        let end = self.findings.consistent_end(self.info)?;
        self.is_target_passed.then_some(Verdict::Reached(end))
    }

    fn step(&mut self, landmark: Landmark, whole: Option<&WalRecord<'_>>) -> ControlFlow<()> {
        let segment_of = |end: Lsn| self.info.cluster.segment_size.segment_start(Lsn(end.0 - 1));
        let segment = segment_of(landmark.end);
        let reach = self.findings.reach;
        if reach.last.is_none_or(|last| segment_of(last.end) != segment) {
            self.before_segment = reach;
            self.findings.times.extend(reach.commit.map(|(_, time)| (segment, time)));
        }
        self.verdict = self.visit(landmark, whole);
        if self.verdict.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// Whether a passage's landmarks tell all that its records would. They do unless the search may end there.
    fn can_pass_over(&self, passage: &Passage) -> bool {
        let synopsis = &passage.entry.synopsis;
        let Some(last) = passage.landmarks().next_back() else { return false };
        let may_end_here = |landmark: &Landmark| match &landmark.event {
            Some(Event::ParameterChange { wal_level_minimal: true, .. }) => true,
            Some(Event::TransactionEnd { time, .. } | Event::Prepare { time })
                if self.is_later_than_target(*time) =>
            {
                last.lsn > self.aim.dated_after
            }
            event => {
                self.bearing(Point { lsn: landmark.lsn, end: landmark.end }, event.as_ref()) != Bearing::Ahead
            }
        };
        let may_hold_xid = matches!(self.aim.target, Target::Xid(xid) if synopsis.may_end(*xid as u32));
        let is_clock_steady = i128::from(synopsis.clock_step_back) <= clock::TOLERANCE.as_micros();
        last.lsn < self.aim.limit
            && !may_hold_xid
            && is_clock_steady
            && !passage.landmarks().any(may_end_here)
    }

    /// The records that begin in the segment at `start`, if they need not be read.
    fn passage(&self, path: &WalPath<'_>, skimmer: Option<&Skimmer>, start: Lsn) -> Option<Passage> {
        if start < self.info.stop_lsn || path.archive.is_none() {
            return None;
        }
        skimmer?.passage(path, start).filter(|passage| self.can_pass_over(passage))
    }

    /// Reads the WAL and passes over it by turns, until there is a verdict or the WAL ends.
    fn follow(&mut self, path: &WalPath<'_>, skimmer: Option<&Skimmer>, monitor: &Monitor) -> Result<Walk> {
        let size = self.info.cluster.segment_size;
        let mut from = self.info.start_lsn;
        let mut segments = Vec::new();
        loop {
            let mut start = size.segment_start(from);
            let mut passage = None;
            let walk = path.walk(from, monitor, |record| {
                if size.segment_start(record.lsn) != start {
                    start = size.segment_start(record.lsn);
                    let begins_here = |next: &Passage| next.entry.synopsis.first_record() == Some(record.lsn);
                    passage = self.passage(path, skimmer, start).filter(begins_here);
                }
                if passage.is_some() {
                    ControlFlow::Break(())
                } else {
                    self.step(Landmark::of(record), Some(record))
                }
            })?;
            segments.extend(walk.segments);
            if passage.is_none() || !matches!(walk.end, End::Stopped) {
                segments.dedup();
                return Ok(Walk { segments, end: walk.end });
            }
            while let Some(passed) = passage {
                monitor.check()?;
                segments.push(passed.name);
                for landmark in passed.landmarks() {
                    // None of them ends the search, or the segment would have been read.
                    let _ = self.step(landmark.clone(), None);
                }
                from = passed.seam.next_record;
                passage = self.passage(path, skimmer, size.segment_start(from));
            }
        }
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

/// Follows the WAL from the backup's start to the target. `control` is the backup's. Without a `skimmer`, every record
/// is read.
pub(crate) fn search(
    path: &WalPath<'_>,
    control: &ControlFile,
    aim: Aim<'_>,
    skimmer: Option<&Skimmer>,
    monitor: &Monitor,
) -> Result<(Verdict, Findings)> {
    let info = path.info;
    let findings = Findings { limits: info.limits, ..Findings::default() };
    let proof = (!info.stream).then(|| Proof::new(info, control));
    let known_xid = control.checkpoint.next_xid;
    let mut search = Search {
        info,
        aim,
        proof,
        known_xid,
        is_target_passed: false,
        findings,
        before_segment: Reach::default(),
        verdict: None,
    };
    let walk = search.follow(path, skimmer, monitor)?;

    let mut findings = Findings { segments: walk.segments, ..search.findings };
    let verdict = match (walk.end, findings.consistent_end(info)) {
        (End::Stopped, _) => search.verdict.unwrap_or(Verdict::TooEarly),
        (End::Damaged(start, damage), end) => {
            if findings.reach.last.is_some_and(|last| last.end > start) {
                findings.reach = search.before_segment;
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
