//! Reading the facts about an instance's histories from its catalog.
//!
//! With one history in use, no WAL is read. Where several compete, each costs its first segment and a few
//! around the moment that is asked about.

use std::collections::HashSet;
use std::ops::Range;

use jiff::Timestamp;
use pgthaw_catalog::{self as catalog, ArchiveIndex, BackupId, BackupInfo, Listing, WalArchive};
use pgthaw_pgformat::wal::{Event, SegmentName, SegmentSize, WalRecord};
use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId};

use super::choice::{Choice, Moment, Question, choose, contenders};
use super::clock;
use super::facts::{Activity, Backup, Commit, FEW_COMMITS, Facts, Line};
use crate::{Monitor, Result};

/// How many commits are wanted on either side of a moment.
const WANTED: usize = FEW_COMMITS + 1;

/// How many segments are read to find a last commit.
const TAIL_SEGMENTS: usize = 32;

/// What the catalog's listings say, with no activity.
pub(crate) fn facts(listing: &Listing, index: &ArchiveIndex, now: Timestamp) -> Facts {
    let mut facts = Facts::default();
    for timeline in index.timelines() {
        let last_archived = index.last_archived_on(timeline).max(index.announced_at(timeline));
        if last_archived.is_some() {
            facts.add_branch(Line::archived(timeline), history(listing, index, timeline), last_archived);
        }
    }
    for dated in &listing.dated(now) {
        let mut backup = Backup::new(dated, listing.is_usable(dated.backup));
        let info = &dated.backup.info;
        if has_own_fork(info, &index.history(info.timeline)) {
            backup.differs_from = vec![info.timeline];
            facts.add_branch(backup.line(), info.history(), None);
        }
        if facts.branch(backup.line()).is_none() {
            facts.add_branch(backup.line(), history(listing, index, backup.timeline), None);
        }
        facts.backups.push(backup);
    }
    facts
}

/// The way to a timeline, by the archive's history files or else by a backup's.
fn history(listing: &Listing, index: &ArchiveIndex, timeline: TimelineId) -> TimelineHistory {
    let archived = index.history(timeline);
    match listing.finished().find(|backup| backup.info.timeline == timeline) {
        Some(backup) if archived.ancestors.is_empty() => backup.info.history(),
        _ => archived,
    }
}

/// Where a timeline's own WAL begins.
pub(crate) fn fork_of(history: &TimelineHistory) -> Lsn {
    history.ancestors.last().map_or(Lsn(0), |(_, fork)| *fork)
}

fn earliest<const N: usize>(times: [Option<Timestamp>; N]) -> Option<Timestamp> {
    times.into_iter().flatten().min()
}

/// The time of a commit, as far as that can be told. A commit comes after its timeline has `begun`, and before now.
/// If its date says otherwise, the server's clock was wrong, and the time at which it was `archived` stands in.
pub(super) fn plausible(
    dated: Timestamp,
    begun: Timestamp,
    archived: Option<Timestamp>,
) -> Option<Timestamp> {
    let is_too_early = |time: Timestamp| begun.duration_since(time) > clock::SKEW;
    if dated.duration_since(Timestamp::now()) > clock::SKEW {
        archived.map(|archived| archived.min(dated))
    } else if is_too_early(dated) {
        archived.filter(|archived| !is_too_early(*archived))
    } else {
        Some(dated)
    }
}

/// The part of a timeline that is read, and the moment that is asked about.
struct Focus {
    stretch: Range<Lsn>,
    /// If the commits' dates are to be checked, when the timeline began.
    begun: Option<Timestamp>,
    moment: Timestamp,
}

/// The commits of some adjacent segments that are nearest to a moment.
#[derive(Default)]
pub(super) struct Excerpt {
    pub(super) commits: Vec<Commit>,
    /// The server stopped after the last of them.
    pub(super) ends_with_restart: bool,
}

impl Excerpt {
    fn count_by(&self, moment: Timestamp) -> usize {
        self.commits.iter().filter(|commit| commit.time <= moment).count()
    }

    fn count_after(&self, moment: Timestamp) -> usize {
        self.commits.len() - self.count_by(moment)
    }

    /// Dates no commit later than `time`, that of one which follows them. If one was, its clock was ahead.
    fn cap_dates(&mut self, time: Timestamp) {
        for commit in &mut self.commits {
            commit.time = commit.time.min(time);
        }
    }

    pub(super) fn add(&mut self, lsn: Lsn, time: Timestamp, moment: Timestamp) {
        self.cap_dates(time);
        if time <= moment {
            self.commits.drain(..self.commits.len().saturating_sub(WANTED));
        } else if self.count_after(moment) >= WANTED {
            return;
        }
        self.commits.push(Commit { lsn, time, follows_restart: std::mem::take(&mut self.ends_with_restart) });
    }

    fn followed_by(mut self, mut later: Excerpt) -> Excerpt {
        match later.commits.first_mut() {
            Some(first) => {
                first.follows_restart |= self.ends_with_restart;
                self.cap_dates(first.time);
            }
            None => later.ends_with_restart |= self.ends_with_restart,
        }
        self.commits.append(&mut later.commits);
        Excerpt { commits: self.commits, ends_with_restart: later.ends_with_restart }
    }
}

pub(crate) struct Survey<'a> {
    pub(crate) archive: &'a dyn WalArchive,
    pub(crate) index: &'a ArchiveIndex,
    pub(crate) size: SegmentSize,
    pub(crate) monitor: &'a Monitor,
}

impl<'a> Survey<'a> {
    pub(crate) fn new(
        archive: &'a dyn WalArchive,
        index: &'a ArchiveIndex,
        listing: &Listing,
        monitor: &'a Monitor,
    ) -> Self {
        let any_backup = listing.finished().next();
        let size = any_backup.map_or(SegmentSize::DEFAULT, |backup| backup.info.cluster.segment_size);
        Self { archive, index, size, monitor }
    }

    /// Adds the activity of the histories that compete for the answer to a question.
    pub(crate) fn inform(&self, facts: &mut Facts, question: &Question) -> Result<()> {
        let lines = contenders(facts, question);
        if lines.len() < 2 {
            return Ok(());
        }
        for branch in &mut facts.branches {
            if lines.contains(&branch.line) && !branch.line.is_diverged {
                branch.activity = self.activity(&branch.history, question.moment.time())?;
            }
        }
        Ok(())
    }

    /// The history that production is on, or where that is not clear, each that it may be on. `diverged` are the
    /// backups that the archive's WAL does not continue.
    pub(crate) fn production(&self, listing: &Listing, diverged: &HashSet<BackupId>) -> Result<Vec<Choice>> {
        let mut facts = facts(listing, self.index, Timestamp::now());
        for backup in listing.usable().filter(|backup| diverged.contains(&backup.info.id)) {
            facts.set_apart(&backup.info.id, backup.info.timeline);
        }
        let question = Question::open(Moment::End);
        self.inform(&mut facts, &question)?;
        if let Ok(choice) = choose(&facts, &question) {
            return Ok(vec![choice]);
        }
        let lines = contenders(&facts, &question).into_iter().filter_map(|line| facts.branch(line));
        Ok(lines.map(|branch| Choice::of(branch, &facts, &question)).collect())
    }

    /// Shows `visit` the records that lie wholly inside a segment. Returns `false` if it is damaged.
    fn read(&self, name: SegmentName, visit: impl FnMut(&WalRecord<'_>)) -> Result<bool> {
        self.monitor.check()?;
        let opened = self.archive.open_segment(name);
        match opened.and_then(|reader| reader.map_or(Ok(()), |reader| reader.read_records(visit))) {
            Ok(()) => Ok(true),
            Err(catalog::Error::Damaged { .. }) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// The date of a segment's last commit, as its server gave it.
    pub(super) fn last_commit_in(&self, name: SegmentName) -> Result<Option<Timestamp>> {
        let mut last = None;
        self.read(name, |record| {
            if let Some(Event::TransactionEnd { time, committed: true, .. }) = record.event() {
                last = Timestamp::from_microsecond(time).ok();
            }
        })?;
        Ok(last)
    }

    fn excerpt(&self, name: SegmentName, focus: &Focus) -> Result<Excerpt> {
        let Focus { ref stretch, begun, moment } = *focus;
        let archived = self.index.archived_at(name);
        let mut excerpt = Excerpt::default();
        let is_sound = self.read(name, |record| match record.event() {
            _ if !stretch.contains(&record.lsn) => {}
            Some(Event::TransactionEnd { time, committed: true, .. }) => {
                let dated = Timestamp::from_microsecond(time).ok();
                if let Some(time) = begun.map_or(dated, |begun| plausible(dated?, begun, archived)) {
                    excerpt.add(record.lsn, time, moment);
                }
            }
            Some(Event::Checkpoint { is_shutdown: true, .. }) => {
                // The one at the fork ends the recovery with which the timeline began.
                excerpt.ends_with_restart |= record.lsn > stretch.start;
            }
            _ => {}
        })?;
        // Damage must not make a history look abandoned, so the server counts as busy when it archived this.
        if !is_sound && let Some(archived) = archived {
            let lsn = name.start(self.size).unwrap_or_default().max(stretch.start);
            for _ in 0..WANTED {
                excerpt.add(lsn, archived, moment);
            }
        }
        Ok(excerpt)
    }

    /// How many of a timeline's segments come before the first whose commits are all after `moment`.
    fn count_until(&self, segments: &[SegmentName], focus: &Focus) -> Result<usize> {
        let moment = focus.moment;
        let mut low = 0;
        let mut high = segments.len();
        while low < high && moment < Timestamp::MAX {
            let middle = low + (high - low) / 2;
            let mut probe = middle;
            let mut excerpt = self.excerpt(segments[probe], focus)?;
            while excerpt.commits.is_empty() && probe + 1 < high {
                probe += 1;
                excerpt = self.excerpt(segments[probe], focus)?;
            }
            if excerpt.count_by(moment) > 0 {
                low = probe + 1;
            } else {
                high = middle;
            }
        }
        Ok(high)
    }

    fn activity(&self, history: &TimelineHistory, moment: Timestamp) -> Result<Activity> {
        let segments: Vec<SegmentName> = self.index.segments_of(history.timeline).collect();
        let mut activity = self.beginning(history)?;
        if activity.born.is_some_and(|born| born > moment) && history.timeline > TimelineId::FIRST {
            return Ok(activity);
        }
        let first_archived = segments.first().and_then(|first| self.index.archived_at(*first));
        let begun = earliest([activity.born, first_archived]);
        let focus = Focus { stretch: fork_of(history)..Lsn(u64::MAX), begun, moment };
        let (before, after) = segments.split_at(self.count_until(&segments, &focus)?);
        let mut excerpt = Excerpt::default();
        for name in before.iter().rev() {
            excerpt = self.excerpt(*name, &focus)?.followed_by(excerpt);
            if excerpt.count_by(moment) > WANTED {
                break;
            }
        }
        for name in after {
            if excerpt.count_after(moment) >= WANTED {
                break;
            }
            excerpt = excerpt.followed_by(self.excerpt(*name, &focus)?);
        }
        activity.born = earliest([activity.born, excerpt.commits.first().map(|first| first.time)]);
        Ok(Activity { commits: excerpt.commits, ..activity })
    }

    /// Whether a timeline began when a standby was promoted. Until its first segment is archived, its history file is
    /// all there is to go by.
    pub(crate) fn was_promoted(&self, history: &TimelineHistory) -> Result<bool> {
        match self.index.segments_of(history.timeline).next() {
            None => Ok(!self.had_target(history.timeline)?),
            Some(_) => Ok(self.beginning(history)?.was_promoted),
        }
    }

    /// When and how a timeline began. Its history file is archived at once, but a copy of the catalog may have
    /// given that a later date.
    fn beginning(&self, history: &TimelineHistory) -> Result<Activity> {
        let timeline = history.timeline;
        let mut opening = None;
        let mut first_commit = None;
        let visit = |record: &WalRecord<'_>| match record.event() {
            _ if record.lsn < fork_of(history) => {}
            Some(Event::TransactionEnd { time, .. }) => first_commit = first_commit.or(Some(time)),
            Some(event @ (Event::Promotion { .. } | Event::Checkpoint { .. })) if opening.is_none() => {
                opening = Some(event);
            }
            _ => {}
        };
        if let Some(first) = self.index.segments_of(timeline).next() {
            self.read(first, visit)?;
        }
        let opened = match &opening {
            Some(Event::Promotion { time }) => Timestamp::from_microsecond(*time).ok(),
            // A checkpoint is dated only to the second.
            Some(Event::Checkpoint { checkpoint, .. }) => {
                Timestamp::from_second(checkpoint.time.saturating_add(1)).ok()
            }
            _ => None,
        };
        let first_commit = first_commit.and_then(|time| Timestamp::from_microsecond(time).ok());
        let announced = self.index.announced_at(timeline);
        let born = earliest([opened, first_commit, announced]);
        let was_promoted = matches!(opening, Some(Event::Promotion { .. })) && !self.had_target(timeline)?;
        Ok(Activity { born, announced, was_promoted, ..Activity::default() })
    }

    /// Whether a timeline began at a recovery target. A restore that has paused there is promoted like a standby, and
    /// only its history file tells the two apart.
    fn had_target(&self, timeline: TimelineId) -> Result<bool> {
        let text = self.archive.history_file(timeline)?.unwrap_or_default();
        let text = String::from_utf8_lossy(&text);
        let last_fork = text.lines().rfind(|line| !line.is_empty() && !line.starts_with('#'));
        Ok(last_fork.is_some_and(|line| !line.ends_with("no recovery target specified")))
    }

    /// The last archived commit along `history` within `range`.
    pub(crate) fn last_commit(&self, history: &TimelineHistory, range: Range<Lsn>) -> Result<Tail> {
        let mut segments = Vec::new();
        for (timeline, stretch) in history.stretches() {
            let end = stretch.end.min(range.end);
            let starts = self.size.segment_start(range.start)..end;
            let overlaps = |name: &SegmentName| starts.contains(&name.start(self.size).unwrap_or_default());
            segments.extend(self.index.segments_of(timeline).filter(overlaps).map(|name| (name, end)));
        }
        for (name, end) in segments.iter().rev().take(TAIL_SEGMENTS) {
            let focus = Focus { stretch: range.start..*end, begun: None, moment: Timestamp::MAX };
            if let Some(last) = self.excerpt(*name, &focus)?.commits.last() {
                return Ok(Tail::Commit(last.time));
            }
        }
        Ok(if segments.len() > TAIL_SEGMENTS { Tail::NotFound } else { Tail::NoCommit })
    }
}

pub(crate) enum Tail {
    Commit(Timestamp),
    NoCommit,
    /// There is none in the segments that were read, but there are more.
    NotFound,
}

/// Whether a backup's server came to its timeline by another way than the archive's timeline of that number did. A
/// standby that cannot see the archive takes a number that may be in use there.
pub(crate) fn has_own_fork(info: &BackupInfo, archived: &TimelineHistory) -> bool {
    !info.ancestors.is_empty() && !archived.ancestors.is_empty() && info.ancestors != archived.ancestors
}
