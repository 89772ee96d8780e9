//! Whether an instance is in good order: its backups, its archive, and the server's archiving. Beside metadata,
//! only a few segments are read, so this is cheap enough for every few minutes.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use jiff::{RoundMode, Timestamp};
use pgthaw_catalog::{
    ArchiveIndex, BackupId, BackupInfo, Clock, Control, Instance, Listing, Status, WalArchive, WalFile,
    whole_second,
};
use pgthaw_pgclient::{Connector, Sql};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId};

use crate::history::clock::SKEW;
use crate::history::continuity::{diverged_backups, is_grafted};
use crate::history::survey::{Survey, Tail, fork_of};
use crate::recovery::walk::WalPath;
use crate::{Error, Monitor, Result};

/// A stretch of time, to any moment of which a recovery along `timeline` is possible.
pub struct Recoverable {
    pub timeline: TimelineId,
    pub backup: BackupId,
    pub from: Timestamp,
    /// The second after its last commit.
    pub to: Timestamp,
}

impl Recoverable {
    fn new(timeline: TimelineId, backup: &BackupInfo, last_commit: Option<Timestamp>) -> Self {
        let from = shown_time(backup);
        Self { timeline, backup: backup.id.clone(), from, to: last_commit.unwrap_or(from).max(from) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Archiving {
    Working,
    Broken,
    Unused,
    Unknown,
}

pub struct Report {
    pub problems: Vec<String>,
    pub newest_backup: Option<(BackupId, Timestamp)>,
    pub usable_backups: usize,
    pub archiving: Archiving,
    pub last_archived: Option<Timestamp>,
    pub recoverable: Vec<Recoverable>,
}

pub struct Options<'a> {
    pub max_age: Option<Duration>,
    /// Without one, the server is not asked.
    pub connector: Option<&'a Connector>,
    /// How long a finished segment may wait to be archived.
    pub archive_timeout: Duration,
}

/// The unbroken WAL after a backup.
struct Reach {
    /// Where it is sure to go on to.
    end: Lsn,
    /// Where it may go on to. How much there is of a partial segment, only reading it would show.
    limit: Lsn,
    /// When the last of it was archived.
    archived: Option<Timestamp>,
}

fn reach(info: &BackupInfo, history: &TimelineHistory, index: &ArchiveIndex) -> Reach {
    let size = info.cluster.segment_size;
    let start = size.segment_start(if info.stream { info.stop_lsn } else { info.start_lsn });
    let mut reach = Reach { end: start, limit: start, archived: None };
    loop {
        let last_byte = Lsn(reach.end.0 + size.bytes() - 1);
        let name = size.name(history.timeline_at(last_byte), reach.end);
        let Some(archived) = index.archived_at(name) else { return reach };
        if index.is_cut_short(name, size) {
            return reach;
        }
        reach.archived = reach.archived.max(Some(archived));
        reach.limit = Lsn(last_byte.0 + 1);
        if index.is_partial(name) {
            return Reach { end: reach.end.max(info.stop_lsn.min(last_byte)), ..reach };
        }
        reach.end = reach.limit;
    }
}

/// Whether `history` leaves a STREAM backup's timeline right at the backup's end.
fn is_restored_from(history: &TimelineHistory, info: &BackupInfo) -> bool {
    let size = info.cluster.segment_size;
    let next_segment = Lsn(size.segment_start(info.stop_lsn).0 + size.bytes());
    info.stream && !history.contains(info.timeline, next_segment)
}

fn shown_time(info: &BackupInfo) -> Timestamp {
    info.shown_time().unwrap_or(info.time())
}

/// What is examined, and what has been found so far.
struct Checker<'a> {
    instance: &'a Instance,
    options: &'a Options<'a>,
    listing: &'a Listing,
    survey: Survey<'a>,
    diverged: HashSet<BackupId>,
    report: Report,
}

impl Checker<'_> {
    fn problem(&mut self, problem: String) {
        self.report.problems.push(problem);
    }

    fn examine_backups(&mut self) {
        let listing = self.listing;
        self.report.problems.extend(listing.unreadable().iter().map(|(_, error)| error.to_string()));
        for backup in listing.backups() {
            if backup.status.is_committed() && listing.usable_lineage(backup).is_err() {
                self.problem(format!("backup {} cannot be restored", backup.info.id));
            }
        }
        if let Some(failed) = listing.backups().last().filter(|last| last.status == Status::Error) {
            self.problem(format!("the latest backup, {}, has failed", failed.info.id));
        }
    }

    /// What the lengths and names of the files show, wherever they are.
    fn examine_listings(&mut self) -> Result<()> {
        let Self { instance, listing, survey: Survey { index, size, .. }, .. } = *self;
        for id in instance.without_files(listing.usable().map(|backup| &backup.info.id))? {
            // It may have been deleted since it was listed.
            if instance.control(id).is_ok_and(|control| control.status.is_usable()) {
                self.problem(format!("the file of backup {id} is missing or empty"));
            }
        }
        let Some(oldest) = listing.usable().map(|backup| backup.info.start_lsn).min() else { return Ok(()) };
        for timeline in index.timelines() {
            let is_needed = |name: &SegmentName| name.start(size) >= Some(size.segment_start(oldest));
            let mut segments = index.segments_of(timeline).filter(is_needed);
            if let Some(name) = segments.find(|name| index.is_cut_short(*name, size)) {
                self.problem(format!("WAL segment {name} in the archive is empty or cut short"));
            }
            let is_later = listing.usable().all(|backup| backup.info.timeline < timeline);
            if is_later && index.history(timeline).ancestors.is_empty() {
                let file = timeline.history_file_name();
                self.problem(format!("the archive has timeline {timeline}, but no intact {file}"));
            }
        }
        Ok(())
    }

    fn examine_newest(&mut self, newest: &Control) {
        let Self { instance, listing, .. } = *self;
        let id = &newest.info.id;
        let opened = listing.ancestry(newest).try_for_each(|backup| instance.open_backup(backup).map(drop));
        self.report.problems.extend(opened.err().map(|error| error.to_string()));
        let now = Timestamp::now();
        let dated = listing.dated(now);
        let mut by_age = dated.iter().skip_while(|dated| dated.backup.info.id != *id).peekable();
        let clock = by_age.peek().map_or(Clock::Right, |newest| newest.clock);
        // A primary's data is as recent as the backup, whose end was dated by our clock and not by the server's.
        let is_misdated = clock != Clock::Right && !newest.info.from_standby;
        let end = newest.info.shown_end().filter(|end| is_misdated && end.duration_since(now) <= SKEW);
        if end.is_some() {
            tracing::warn!("backup {id} was dated by a wrong clock, so its age is counted from its end time");
        } else if clock == Clock::Ahead {
            self.problem(format!("the newest backup, {id}, is dated in the future, so its age is not known"));
        }
        // A standby of an idle primary is as recent as the backup of that primary which it has caught up with.
        let of_primary = by_age.find(|dated| !dated.backup.info.from_standby && dated.clock == Clock::Right);
        let info = match of_primary {
            Some(dated) if newest.info.from_standby && dated.time > newest.info.time() => &dated.backup.info,
            _ => &newest.info,
        };
        let age = now.duration_since(end.unwrap_or(info.time()));
        if self.options.max_age.is_some_and(|limit| age.is_positive() && age.unsigned_abs() > limit) {
            self.problem(format!("the newest good backup, {id}, is too old: {} seconds", age.as_secs()));
        }
        self.report.newest_backup = Some((id.clone(), end.unwrap_or(shown_time(info))));
    }

    fn examine_archive(&mut self) -> Result<()> {
        let index = self.survey.index;
        let mut backups: Vec<&BackupInfo> = self.listing.usable().map(|backup| &backup.info).collect();
        let report = &mut self.report;
        for info in backups.iter().filter(|info| self.diverged.contains(&info.id)) {
            if info.stream {
                report.recoverable.push(Recoverable::new(info.timeline, info, None));
            } else {
                report.problems.push(format!("the WAL of backup {} differs from the archive's", info.id));
            }
        }
        backups.sort_by_key(|info| info.start_lsn);
        let timelines: BTreeSet<_> =
            index.timelines().chain(backups.iter().map(|info| info.timeline)).collect();
        for timeline in timelines {
            self.examine_history(&index.history(timeline), &backups)?;
        }
        self.report.problems.sort();
        self.report.problems.dedup();
        Ok(())
    }

    /// Follows the WAL along one history from each of the backups, which are in the order of their positions.
    fn examine_history(&mut self, history: &TimelineHistory, backups: &[&BackupInfo]) -> Result<()> {
        let Survey { archive, index, monitor, .. } = self.survey;
        let timeline = history.timeline;
        let mut reached = Lsn(0);
        for info in backups.iter().filter(|info| history.contains(info.timeline, info.stop_lsn)) {
            // Otherwise it lies within the stretch of an earlier backup.
            let begins_stretch = info.stop_lsn >= reached;
            let is_cut_off = if self.diverged.contains(&info.id) {
                !is_restored_from(history, info)
            } else {
                begins_stretch && is_grafted(&WalPath::archived(info, history, archive), monitor)?
            };
            if is_cut_off {
                continue;
            }
            let stretch = if begins_stretch { Some(reach(info, history, index)) } else { None };
            reached = stretch.as_ref().map_or(reached, |stretch| stretch.end);
            let size = info.cluster.segment_size;
            let missing = size.name(history.timeline_at(reached), reached);
            if !info.stream && reached < info.stop_lsn {
                self.problem(format!("backup {} lacks its WAL segment {missing}", info.id));
                continue;
            }
            let is_newest = self.report.newest_backup.as_ref().is_some_and(|(id, _)| *id == info.id);
            if is_newest && index.continues_after(history, size, reached) {
                self.problem(format!("the archive has a gap at {missing}, after the newest backup"));
            }
            if let Some(stretch) = stretch
                && (reached > fork_of(history) || info.timeline == timeline)
            {
                let last = match self.survey.last_commit(history, info.stop_lsn..stretch.limit)? {
                    Tail::Commit(time) => Some(whole_second(time, RoundMode::Ceil)),
                    Tail::NotFound => stretch.archived,
                    Tail::NoCommit => None,
                };
                self.report.recoverable.push(Recoverable::new(timeline, info, last));
            }
        }
        Ok(())
    }

    /// What is wrong with the archiving of a server that archives, if anything.
    fn ask_archiver(&self, sql: &Sql) -> Result<Option<String>> {
        // A hardened server often keeps its views from ordinary roles, and seldom the functions behind them.
        let row = sql.query_one(
            "SELECT coalesce(last_archived_wal, ''),
                CASE WHEN last_failed_time > coalesce(last_archived_time, '-infinity') THEN last_failed_wal ELSE '' END,
                has_function_privilege('pg_ls_archive_statusdir()', 'EXECUTE')::text FROM pg_stat_get_archiver()",
            &[],
        )?;
        let last: String = row.get(0)?;
        let failed: String = row.get(1)?;
        if !failed.is_empty() {
            return Ok(Some(format!("the server fails to archive {failed}")));
        }
        let waiting = "SELECT left(name, -6) FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready' AND modification < now() - $1::interval ORDER BY 1 LIMIT 1";
        let timeout = format!("{} ms", self.options.archive_timeout.as_millis());
        if row.get(2)?
            && let Some(row) = sql.query(waiting, &[&timeout])?.pop()
        {
            let file: String = row.get(0)?;
            return Ok(Some(format!("{file} has been waiting to be archived for too long")));
        }
        // Retention may have removed what lies before the newest backup.
        let newest = self.listing.usable().next().map(|backup| &backup.info);
        let first_kept = newest.map(|info| info.cluster.segment_size.name(info.timeline, info.start_lsn));
        let Ok(file) = last.parse::<WalFile>() else { return Ok(None) };
        let may_be_purged = file.segment().is_some_and(|name| Some(name) < first_kept);
        if may_be_purged || self.instance.archive().contains(file)? {
            return Ok(None);
        }
        Ok(Some(format!("the server has archived {file}, but not to this catalog")))
    }

    /// The state of the server's archiving. If it is broken, the reason becomes a problem.
    fn ask_server(&mut self, connector: &Connector) -> Result<Archiving> {
        const INSUFFICIENT_PRIVILEGE: &str = "42501";
        let sql = connector.sql()?;
        if sql.query_one("SELECT (current_setting('archive_mode') = 'off')::text", &[])?.get(0)? {
            return Ok(Archiving::Unused);
        }
        match self.ask_archiver(&sql) {
            Ok(None) => Ok(Archiving::Working),
            Ok(Some(problem)) => {
                self.problem(problem);
                Ok(Archiving::Broken)
            }
            Err(Error::Server(error)) if error.server_code() == Some(INSUFFICIENT_PRIVILEGE) => {
                tracing::warn!("this role may not ask how the server's archiving goes: {error}");
                Ok(Archiving::Unknown)
            }
            Err(error) => Err(error),
        }
    }
}

pub fn check(instance: &Instance, options: &Options<'_>) -> Result<Report> {
    let (listing, _) = instance.list_without_rolled()?;
    let archive = instance.archive();
    let index = archive.index()?;
    let report = Report {
        problems: Vec::new(),
        newest_backup: None,
        usable_backups: listing.usable().count(),
        archiving: Archiving::Unknown,
        last_archived: index.timelines().filter_map(|timeline| index.last_archived_on(timeline)).max(),
        recoverable: Vec::new(),
    };
    let monitor = Monitor::default();
    let survey = Survey::new(&archive, &index, &listing, &monitor);
    let diverged = diverged_backups(instance, &listing, &index, &monitor)?;
    let choices = survey.production(&listing, &diverged)?;
    let production = if let [only] = &choices[..] { Some(only) } else { None };
    let mut checker = Checker { instance, options, listing: &listing, survey, diverged, report };
    checker.examine_backups();
    checker.examine_listings()?;
    // Where it is not clear which history production is on, the newest backup of any counts.
    let newest = production.and_then(|choice| listing.get(choice.backups.first()?).ok());
    // A diverged server that has moved to a timeline of its own is in order again.
    let is_mended =
        newest.zip(production).is_some_and(|(newest, choice)| newest.info.timeline != choice.line.timeline);
    match newest.or(listing.usable().next()) {
        Some(newest) => {
            checker.examine_newest(newest);
            if checker.diverged.contains(&newest.info.id) && !is_mended {
                checker.problem(format!("the WAL of backup {} differs from the archive's", newest.info.id));
            }
        }
        None => checker.problem("there is no usable backup".into()),
    }
    checker.examine_archive()?;
    let Some(connector) = options.connector else { return Ok(checker.report) };
    let was_archiving = listing.usable().next().is_some_and(|newest| newest.info.archiving);
    let is_expected = was_archiving || checker.report.last_archived.is_some();
    match checker.ask_server(connector) {
        Ok(Archiving::Unused) if is_expected => {
            checker.report.archiving = Archiving::Broken;
            checker.problem("the server has stopped archiving: archive_mode is off".into());
        }
        Ok(archiving) => checker.report.archiving = archiving,
        Err(error) if is_expected => {
            checker.problem(format!("the server cannot be asked about its archiving: {error}"));
        }
        Err(_) => {}
    }
    Ok(checker.report)
}
