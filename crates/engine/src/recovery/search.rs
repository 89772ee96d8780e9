//! Following one backup's WAL to a target, to learn exactly where recovery must stop.
//!
//! A stop before a transaction is placed just after the transaction that ended before it. The rows are
//! the same as just before the commit record, where the server would stop by itself. But what the later
//! transaction did that no rollback undoes has then not been replayed either: the lock of a `DROP TABLE`,
//! or the mark with which `DROP DATABASE` makes a database unusable.

use std::ops::ControlFlow;

use jiff::Timestamp;
use pgthaw_catalog::{BackupInfo, Tablespace, TablespaceCreation, Text};
use pgthaw_pgformat::wal::{Event, Record, SegmentName};
use pgthaw_pgformat::{Lsn, RecoveryLimits};

use super::request::{Target, server_time};
use super::walk::{End, WalPath};
use crate::{Monitor, Result};

/// Where one record begins and ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub lsn: Lsn,
    pub end: Lsn,
}

pub(crate) enum Verdict {
    /// Recovery stops after this record.
    Reached(Point),
    /// The target lies before the backup is consistent.
    TooEarly,
    /// The WAL ends before the target, at this segment.
    Missing(SegmentName),
    /// The WAL cannot be replayed as far as the target, for this reason.
    Blocked(String),
}

/// What the WAL that was read holds.
pub(crate) struct Findings {
    pub(crate) last: Option<Point>,
    /// The last commit that is replayed.
    pub(crate) commit: Option<(u32, Timestamp)>,
    /// The first commit on each timeline.
    pub(crate) first_commits: Vec<(Lsn, Timestamp)>,
    pub(crate) limits: RecoveryLimits,
    pub(crate) creations: Vec<TablespaceCreation>,
    pub(crate) segments: Vec<SegmentName>,
}

impl Findings {
    /// The last record, if replaying up to it gives a consistent cluster.
    pub(crate) fn consistent_end(&self, info: &BackupInfo) -> Option<Point> {
        self.last.filter(|last| last.end >= info.stop_lsn)
    }

    /// Says how far recovery can go.
    pub(crate) fn reach(&self, info: &BackupInfo) -> String {
        match (self.consistent_end(info), self.commit) {
            (None, _) => {
                format!("backup {} lacks WAL that it needs to become consistent; choose another", info.id)
            }
            (Some(last), Some((xid, time))) => {
                let time = info.recovery_time.map_or(time, |end| end.max(time));
                format!(
                    "recovery is possible up to {} (transaction {xid}, LSN {})",
                    server_time(time),
                    last.lsn
                )
            }
            (Some(last), None) => format!(
                "recovery is possible up to {} (no transaction after backup {}, LSN {})",
                server_time(info.recovery_time.unwrap_or(info.start_time)),
                info.id,
                last.lsn
            ),
        }
    }
}

pub(crate) fn creation(event: Event) -> Option<TablespaceCreation> {
    let Event::CreateTablespace { oid, location, confine } = event else { return None };
    Some(TablespaceCreation { tablespace: Tablespace { oid, location: Text(location) }, confine })
}

struct Search<'a> {
    info: &'a BackupInfo,
    target: &'a Target,
    exclusive: bool,
    forks: Vec<Lsn>,
    /// The latest record after which it is safe to stop: the end of the backup, or of a transaction.
    boundary: Option<Point>,
    findings: Findings,
}

impl Search<'_> {
    fn stop_after(&self, point: Option<Point>) -> ControlFlow<Verdict> {
        ControlFlow::Break(
            point.filter(|point| point.end >= self.info.stop_lsn).map_or(Verdict::TooEarly, Verdict::Reached),
        )
    }

    fn visit(&mut self, record: &Record<'_>) -> ControlFlow<Verdict> {
        let (here, event) = (Point { lsn: record.lsn, end: record.end }, record.event());
        let is_after_target = |micros: i64| match self.target {
            Target::Time(time) => {
                micros > time.as_microsecond() || self.exclusive && micros == time.as_microsecond()
            }
            _ => false,
        };
        let is_target = match (self.target, &event) {
            (_, Some(Event::ParameterChange { wal_level_minimal: true, .. })) => {
                return ControlFlow::Break(Verdict::Blocked(format!(
                    "wal_level was minimal from LSN {} on",
                    record.lsn
                )));
            }
            (_, Some(Event::TransactionEnd { time, .. })) if is_after_target(*time) => {
                return self.stop_after(self.boundary);
            }
            (Target::Xid(wanted), Some(Event::TransactionEnd { xid, .. }))
                if *xid == *wanted as u32 && self.exclusive =>
            {
                return self.stop_after(self.boundary);
            }
            (Target::Xid(wanted), Some(Event::TransactionEnd { xid, .. })) => *xid == *wanted as u32,
            (Target::Name(wanted), Some(Event::RestorePoint { name, .. })) => name == wanted.as_bytes(),
            (Target::Lsn(lsn), _) if record.lsn >= *lsn && self.exclusive => {
                return self.stop_after(self.findings.last);
            }
            (Target::Lsn(lsn), _) => record.lsn >= *lsn,
            (Target::Immediate, _) => record.end >= self.info.stop_lsn,
            _ => false,
        };

        let mut is_boundary =
            record.end >= self.info.stop_lsn && self.findings.consistent_end(self.info).is_none();
        match event {
            Some(Event::TransactionEnd { xid, time, committed }) => {
                is_boundary = true;
                if let (true, Ok(time)) = (committed, Timestamp::from_microsecond(time)) {
                    self.findings.commit = Some((xid, time));
                    if self.findings.first_commits.last().is_none_or(|(first, _)| {
                        self.forks.iter().any(|fork| (first.0 + 1..=record.lsn.0).contains(&fork.0))
                    }) {
                        self.findings.first_commits.push((record.lsn, time));
                    }
                }
            }
            Some(Event::Prepare { time }) => is_boundary |= !is_after_target(time),
            Some(Event::ParameterChange { limits, .. }) => {
                self.findings.limits = self.findings.limits.at_least(limits)
            }
            other => self.findings.creations.extend(other.and_then(creation)),
        }
        self.boundary = if is_boundary { Some(here) } else { self.boundary };
        self.findings.last = Some(here);
        if is_target { self.stop_after(Some(here)) } else { ControlFlow::Continue(()) }
    }
}

/// Reads from the backup's start to the target. Past `give_up_at` the target is known not to be.
pub(crate) fn search(
    path: &WalPath<'_>,
    target: &Target,
    exclusive: bool,
    give_up_at: Option<Lsn>,
    monitor: &Monitor,
) -> Result<(Verdict, Findings)> {
    let info = path.info;
    let findings = Findings {
        last: None,
        commit: None,
        first_commits: Vec::new(),
        limits: info.limits,
        creations: Vec::new(),
        segments: Vec::new(),
    };
    let (mut search, mut verdict) = (
        Search {
            info,
            target,
            exclusive,
            forks: path.history.ancestors.iter().map(|(_, fork)| *fork).collect(),
            boundary: None,
            findings,
        },
        None,
    );
    let mut before_segment = (None, None);
    let walk = path.walk(monitor, |record| {
        let segment_of = |end: Lsn| info.cluster.segment_size.segment_start(Lsn(end.0 - 1));
        if search.findings.last.is_none_or(|last| segment_of(last.end) != segment_of(record.end)) {
            before_segment = (search.findings.last, search.findings.commit);
        }
        verdict = search.visit(record).break_value();
        let is_over = verdict.is_some() || give_up_at.is_some_and(|lsn| record.lsn > lsn);
        if is_over { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    let mut findings = Findings { segments: walk.segments, ..search.findings };
    let verdict = match (walk.end, findings.consistent_end(info)) {
        (End::Stopped, _) => verdict.unwrap_or(Verdict::TooEarly),
        (End::Damaged(start, damage), _) => {
            if findings.last.is_some_and(|last| last.end > start) {
                (findings.last, findings.commit) = before_segment;
            }
            Verdict::Blocked(damage.to_string())
        }
        // No record begins at or after the LSN, but everything before it is there.
        (End::Missing(_), Some(last)) if matches!(target, Target::Lsn(lsn) if *lsn <= last.end) => {
            Verdict::Reached(last)
        }
        (End::Missing(segment), _) => Verdict::Missing(segment),
    };
    let last = if let Verdict::Reached(point) = verdict { Some(point) } else { findings.last };
    let is_replayed = |lsn: Lsn| last.is_some_and(|last| lsn < last.end);
    findings.segments.retain(|name| name.start(info.cluster.segment_size).is_some_and(is_replayed));
    findings.creations.retain(|creation| creation.confine.0.iter().all(|(lsn, _)| is_replayed(*lsn)));
    Ok((verdict, findings))
}
