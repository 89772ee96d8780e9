//! Following one backup along one history, and judging how that ends.

use std::ops::ControlFlow;
use std::sync::Arc;

use jiff::{RoundMode, Timestamp};
use pgthaw_catalog::{BackupId, BackupInfo, Clock, Image, ImageWal, whole_second};
use pgthaw_pgformat::wal::{Event, SegmentName};
use pgthaw_pgformat::{ControlFile, Lsn, TimelineHistory};

use super::findings::Findings;
use super::planner::Planner;
use super::request::{Target, server_time};
use super::search::{Aim, Point, Verdict, search};
use super::walk::{WalPath, control_of};
use crate::history::clock::{Place, SKEW, Watch};
use crate::history::continuity::{Link, is_grafted, link};
use crate::history::survey::fork_of;
use crate::{Error, Result};

/// The header of a segment's first page, which a fork at the segment's beginning may lie behind.
const LONG_HEADER_LEN: u64 = 40;

/// What a route ends at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Target,
    /// The end of the archive, to which more may be added.
    Archive,
    /// The last of the WAL that is known to follow the backup.
    KnownWal,
}

/// A way to the target.
#[derive(Clone)]
pub(super) struct Route {
    pub(super) image: Arc<dyn Image>,
    pub(super) history: TimelineHistory,
    pub(super) stop: Point,
    pub(super) ending: Ending,
    pub(super) findings: Findings,
    pub(super) warnings: Vec<String>,
}

pub(super) enum Attempt {
    Found(Box<Route>),
    TooEarly,
    /// The WAL ends cleanly without the target. This hint says how far it goes.
    Absent(String),
    /// The WAL breaks off at this position.
    Blocked(Lsn, Error),
    /// The archive has another server's WAL under the names of the backup's own, or of those up to a fork.
    Differs,
}

impl Attempt {
    fn warn(&mut self, warning: String) {
        if let Attempt::Found(route) = self {
            route.warnings.push(warning);
        }
    }

    /// Where the WAL gave out, if it did.
    pub(super) fn end_of_wal(&self) -> Option<Lsn> {
        match self {
            Attempt::Found(route) if route.ending != Ending::Target => Some(route.stop.end),
            Attempt::Blocked(reached, _) => Some(*reached),
            _ => None,
        }
    }
}

/// A backup, and the WAL that is proven to follow it.
struct Way<'a> {
    image: &'a Arc<dyn Image>,
    control: ControlFile,
    path: WalPath<'a>,
}

impl Way<'_> {
    fn found(&self, stop: Point, ending: Ending, findings: Findings) -> Attempt {
        let image = self.image.clone();
        let history = self.path.history.clone();
        Attempt::Found(Box::new(Route { image, history, stop, ending, findings, warnings: Vec::new() }))
    }
}

impl Planner<'_> {
    pub(super) fn attempt(&self, id: &BackupId, history: &TimelineHistory, aim: Aim<'_>) -> Result<Attempt> {
        let backup = self.candidates.listing().get(id)?;
        let image = self.open(backup)?;
        let info = &backup.info;
        let archived = WalPath { info, history, own: &[], archive: self.archive.as_deref() };
        let link = match archived.archive {
            Some(_) if info.stream => link(&*image, &archived, self.monitor)?,
            // The search proves an ARCHIVE backup's WAL on its way.
            Some(_) => Link::Continues,
            None => Link::Unknown,
        };
        let differs = link == Link::Differs || link == Link::Unknown && info.diverged;
        if differs || is_grafted(&archived, self.monitor)? {
            return Ok(Attempt::Differs);
        }
        // Unless the archive continues the backup, the backup's own WAL is all that may be replayed.
        let (own, archive) = match link {
            Link::Continues => (ImageWal::whole_segments(&*image), archived.archive),
            Link::Differs | Link::Unknown => (ImageWal::new(&*image), None),
        };
        let path = WalPath { info, history, own: &[&own], archive };
        let way = Way { image: &image, control: control_of(&*image)?, path };
        let Target::Time(time) = *aim.target else { return self.follow(&way, aim) };

        let is_ahead = self.facts.backup(id).is_some_and(|backup| backup.clock == Clock::Ahead);
        if !is_ahead || info.earliest_time() <= time {
            match self.follow(&way, aim)? {
                Attempt::Found(route) if self.doubts_clock(&route) => {}
                attempt => return Ok(attempt),
            }
        }
        self.follow_despite_clock(&way, aim, time)
    }

    fn follow(&self, way: &Way<'_>, aim: Aim<'_>) -> Result<Attempt> {
        let (verdict, findings) = search(&way.path, &way.control, aim, self.skimmer.as_ref(), self.monitor)?;
        let is_for_the_end = matches!(aim.target, Target::Latest | Target::Time(_));
        let (stop, ending) = match (verdict, findings.consistent_end(way.path.info)) {
            (Verdict::Reached(stop), _) => (stop, Ending::Target),
            (Verdict::Foreign(why), _) => return Err(self.foreign(why)),
            (Verdict::AtLimit, Some(last)) if is_for_the_end => (last, Ending::KnownWal),
            (Verdict::TooEarly | Verdict::AtLimit, _) => return Ok(Attempt::TooEarly),
            (Verdict::Missing(segment), Some(last)) if !self.is_gap(way, segment, last, aim.target) => {
                if !is_for_the_end {
                    return Ok(Attempt::Absent(self.reach(way, &findings)));
                }
                (last, if way.path.archive.is_some() { Ending::Archive } else { Ending::KnownWal })
            }
            (Verdict::Missing(segment), _) => {
                let why = format!("WAL segment {segment} is missing");
                return Ok(self.stop_at_break(way, aim, findings, why));
            }
            (Verdict::Blocked(why), _) => return Ok(self.stop_at_break(way, aim, findings, why)),
        };
        Ok(way.found(stop, ending, findings))
    }

    /// The WAL breaks off before the target. Recovery still stops there if the target is a time that is printed for the
    /// edge of the gap: that of its last commit, or the second after.
    fn stop_at_break(&self, way: &Way<'_>, aim: Aim<'_>, mut findings: Findings, why: String) -> Attempt {
        let info = way.path.info;
        let known = findings.time(info);
        if let Target::Time(time) = *aim.target
            && (time <= known || time == whole_second(known, RoundMode::Ceil))
            && let Some(boundary) = findings.consistent_end(info).and(findings.reach.boundary)
        {
            findings.cut_after(Some(boundary), info);
            let mut attempt = way.found(boundary, Ending::Target, findings);
            if time > known {
                attempt.warn(format!("{why}, so no commit after {} is included", server_time(known)));
            }
            return attempt;
        }
        let reached = findings.reach.last.map_or(info.start_lsn, |last| last.end);
        Attempt::Blocked(reached, self.unreachable(why, self.reach(way, &findings)))
    }

    /// The backups that show how the history went on after `reached`.
    fn backups_after(&self, history: &TimelineHistory, reached: Lsn) -> impl Iterator<Item = &BackupInfo> {
        self.candidates.listing().finished().map(|backup| &backup.info).filter(move |info| {
            info.start_lsn > reached
                && history.contains(info.timeline, info.stop_lsn)
                && !self.facts.is_diverged(&info.id)
        })
    }

    /// Whether WAL that should have been archived follows `last`. A fork proves that as well as a later segment,
    /// and so does a later backup if it is a time that must be reached.
    fn is_gap(&self, way: &Way<'_>, missing: SegmentName, last: Point, target: &Target) -> bool {
        let WalPath { info, history, .. } = way.path;
        let size = info.cluster.segment_size;
        let was_archiving = info.archiving || way.path.archive.is_some();
        let later: Vec<&BackupInfo> = self.backups_after(history, last.end).collect();
        let is_time = matches!(target, Target::Time(_));
        if is_time && !was_archiving && later.iter().any(|later| !later.archiving) {
            return false;
        }
        missing.start(size).is_some_and(|start| self.index.continues_after(history, size, start))
            || fork_of(history).0 > last.end.0 + LONG_HEADER_LEN
            || is_time && was_archiving && !later.is_empty()
    }

    /// Says how far recovery can go, in values that all work as targets.
    fn reach(&self, way: &Way<'_>, findings: &Findings) -> String {
        let WalPath { info, history, .. } = way.path;
        let id = &info.id;
        let Some(last) = findings.consistent_end(info) else {
            return format!("backup {id} lacks WAL that it needs to become consistent; choose another");
        };
        let transaction = match findings.reach.commit {
            Some((xid, _)) => format!("transaction {xid}"),
            None => format!("no transaction after backup {id}"),
        };
        let time = server_time(findings.time(info));
        let mut hint = format!("recovery is possible up to {time} ({transaction}, LSN {})", last.lsn);
        if self.facts.branches.len() > 1 {
            hint += &format!(" with --recovery-target-timeline={}", history.timeline);
        }
        hint
    }

    /// Whether the commit that ended a search for a time may have had a wrong date: something that came after it
    /// is dated before it.
    fn doubts_clock(&self, route: &Route) -> bool {
        let Findings { decided_by, decided_at, has_clock_gone_back, .. } = route.findings;
        let Some(dated) = decided_by else { return has_clock_gone_back };
        let size = route.image.info().cluster.segment_size;
        let segments = route.history.stretches().into_iter().flat_map(|(timeline, stretch)| {
            let later = size.segment_start(decided_at)..stretch.end;
            let is_later = move |name: &SegmentName| name.start(size).is_some_and(|at| later.contains(&at));
            self.index.segments_of(timeline).filter(is_later)
        });
        let archived = segments.filter_map(|name| self.index.archived_at(name));
        let backed_up = self.backups_after(&route.history, decided_at).map(|later| later.time());
        let mut later = archived.chain(backed_up).chain([Timestamp::now()]);
        has_clock_gone_back || later.any(|time| dated.duration_since(time) > SKEW)
    }

    /// When the record that ends at `end` reached the catalog.
    fn archived_at(&self, way: &Way<'_>, end: Lsn) -> Option<Timestamp> {
        let size = way.path.info.cluster.segment_size;
        let start = size.segment_start(Lsn(end.0.saturating_sub(1)));
        let timeline = way.path.history.timeline_at(Lsn(start.0 + size.bytes() - 1));
        self.index.archived_at(size.name(timeline, start))
    }

    /// A clock that is still ahead where the WAL ends never steps back. Its only sign is that the commit which ended the
    /// search, the next after `last`, is dated later than it can have been made.
    fn fast_clock_warning(&self, way: &Way<'_>, findings: &Findings, last: Lsn) -> Option<String> {
        let archived = self.archived_at(way, findings.decided_at).unwrap_or(Timestamp::MAX);
        let lead = findings.decided_by?.duration_since(archived.min(Timestamp::now()));
        if lead <= SKEW {
            return None;
        }
        Some(format!(
            "the commit after LSN {last} is dated {} seconds later than it was archived: if the server's clock was \
             ahead, commits from before the target are left out; --recovery-target-lsn or --recovery-target-xid \
             reaches them",
            lead.as_secs()
        ))
    }

    /// Reads all the WAL after the backup, to see every place at which the commits pass `time`.
    fn follow_despite_clock(&self, way: &Way<'_>, aim: Aim<'_>, time: Timestamp) -> Result<Attempt> {
        let info = way.path.info;
        let mut watch = Watch::new(time, info.last_record_lsn, info.earliest_time());
        let mut last_commit = None;
        way.path.walk(info.start_lsn, self.monitor, |record| {
            if record.lsn >= aim.limit {
                return ControlFlow::Break(());
            }
            if let Some(Event::TransactionEnd { time, committed: true, .. }) = record.event()
                && let Ok(time) = Timestamp::from_microsecond(time)
                && record.lsn >= info.stop_lsn
            {
                watch.see(record.lsn, time);
                last_commit = Some(record.end);
            }
            ControlFlow::Continue(())
        })?;
        match watch.conclude(last_commit.and_then(|end| self.archived_at(way, end))) {
            Place::Nowhere => Ok(Attempt::TooEarly),
            Place::After(last) => {
                let mut attempt = self.follow(way, Aim { dated_after: last, ..aim })?;
                if let Attempt::Found(route) = &mut attempt {
                    route.warnings.extend(self.fast_clock_warning(way, &route.findings, last));
                }
                Ok(attempt)
            }
            Place::BeforeMisdated(last) => {
                let mut attempt = self.follow(way, Aim::at(&Target::Lsn(last)))?;
                attempt.warn(format!(
                    "the server's clock was wrong for the commits after LSN {last}, so they are left out; \
                     --recovery-target-lsn or --recovery-target-xid reaches them"
                ));
                Ok(attempt)
            }
            Place::Several(places) => {
                let why = "the server's clock was set back, and passed that time more than once";
                let options: Vec<_> =
                    places.iter().map(|lsn| format!("--recovery-target-lsn={lsn}")).collect();
                Err(self.unreachable(why, format!("choose one with {}", options.join(" or "))))
            }
        }
    }
}
