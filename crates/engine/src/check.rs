//! Whether an instance is in good order: its backups, its archive, and the server's archiving. Only metadata
//! is read, so this is cheap enough for every few minutes.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use pgthaw_catalog::{ArchiveIndex, BackupId, BackupInfo, Control, Instance, Listing, Status, WalFile};
use pgthaw_pgclient::Connector;
use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId};

use crate::Result;

/// A stretch of time, to any moment of which a recovery along `timeline` is possible.
pub struct Recoverable {
    pub timeline: TimelineId,
    pub backup: BackupId,
    pub from: Timestamp,
    /// When its last segment was archived, which is after that segment's last commit.
    pub to: Timestamp,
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

/// Where the unbroken WAL after a backup ends, and when the last of it was archived.
fn reach(info: &BackupInfo, history: &TimelineHistory, index: &ArchiveIndex) -> (Lsn, Option<Timestamp>) {
    let size = info.cluster.segment_size;
    let (mut position, mut time) =
        (size.segment_start(if info.stream { info.stop_lsn } else { info.start_lsn }), None);
    while let Some((archived, is_partial)) =
        index.archived_at(size.name(history.timeline_at(Lsn(position.0 + size.bytes() - 1)), position))
    {
        time = time.max(Some(archived));
        // How much of it there is, only reading it would show.
        if is_partial {
            return (position.max(info.stop_lsn.min(Lsn(position.0 + size.bytes() - 1))), time);
        }
        position.0 += size.bytes();
    }
    (position, time)
}

impl Report {
    fn examine_backups(&mut self, instance: &Instance, listing: &Listing, max_age: Option<Duration>) {
        self.problems.extend(listing.unreadable().iter().map(|(_, error)| error.to_string()));
        let is_damaged =
            |backup: &&Control| backup.status.is_committed() && listing.usable_lineage(backup).is_err();
        self.problems.extend(
            listing
                .backups()
                .iter()
                .filter(is_damaged)
                .map(|backup| format!("backup {} cannot be restored", backup.info.id)),
        );
        if let Some(failed) = listing.backups().last().filter(|last| last.status == Status::Error) {
            self.problems.push(format!("the latest backup, {}, has failed", failed.info.id));
        }
        let Some(newest) = listing.usable().next() else {
            return self.problems.push("there is no usable backup".into());
        };
        let opened = listing.ancestry(newest).try_for_each(|backup| instance.open_backup(backup).map(drop));
        self.problems.extend(opened.err().map(|error| error.to_string()));
        let age = Timestamp::now().duration_since(newest.info.time());
        if max_age.is_some_and(|limit| age.is_positive() && age.unsigned_abs() > limit) {
            self.problems.push(format!(
                "the newest good backup, {}, is too old: {} seconds",
                newest.info.id,
                age.as_secs()
            ));
        }
        self.newest_backup = Some((newest.info.id.clone(), newest.info.time()));
    }

    fn examine_archive(&mut self, listing: &Listing, index: &ArchiveIndex) {
        let mut backups: Vec<&BackupInfo> = listing.usable().map(|backup| &backup.info).collect();
        let newest = backups.first().map(|info| &info.id);
        backups.sort_by_key(|info| info.start_lsn);
        let timelines = index.timelines().chain(backups.iter().map(|info| info.timeline));
        for (timeline, history) in
            timelines.map(|timeline| (timeline, index.history(timeline))).collect::<BTreeMap<_, _>>()
        {
            let (mut reached, fork) = (Lsn(0), history.ancestors.last().map_or(Lsn(0), |(_, fork)| *fork));
            for info in backups.iter().filter(|info| history.contains(info.timeline, info.stop_lsn)) {
                let (size, is_covered) = (info.cluster.segment_size, info.stop_lsn < reached);
                let (end, time) = if is_covered { (reached, None) } else { reach(info, &history, index) };
                let missing = size.name(history.timeline_at(end), end);
                reached = end;
                if !info.stream && end < info.stop_lsn {
                    self.problems.push(format!("backup {} lacks its WAL segment {missing}", info.id));
                    continue;
                }
                if Some(&info.id) == newest && index.continues_after(&history, size, end) {
                    self.problems
                        .push(format!("the archive has a gap at {missing}, after the newest backup"));
                }
                if !is_covered && (end > fork || info.timeline == timeline) {
                    let (backup, from) = (info.id.clone(), info.time());
                    self.recoverable.push(Recoverable {
                        timeline,
                        backup,
                        from,
                        to: time.unwrap_or(from).max(from),
                    });
                }
            }
        }
        self.problems.sort();
        self.problems.dedup();
    }
}

/// What is wrong with the server's archiving, if anything; `None` if it does not archive.
fn ask_server(
    instance: &Instance,
    listing: &Listing,
    connector: &Connector,
    timeout: Duration,
) -> Result<Option<Option<String>>> {
    let sql = connector.sql()?;
    let row = sql.query_one(
        "SELECT (current_setting('archive_mode') <> 'off')::text, coalesce(last_archived_wal, ''),
                CASE WHEN last_failed_time > coalesce(last_archived_time, '-infinity') THEN last_failed_wal ELSE '' END,
                has_function_privilege('pg_ls_archive_statusdir()', 'EXECUTE')::text FROM pg_stat_archiver",
        &[],
    )?;
    let (last, failed): (String, String) = (row.get(1)?, row.get(2)?);
    if !row.get::<bool>(0)? {
        return Ok(None);
    }
    if !failed.is_empty() {
        return Ok(Some(Some(format!("the server fails to archive {failed}"))));
    }
    let waiting = "SELECT left(name, -6) FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready' AND modification < now() - $1::interval ORDER BY 1 LIMIT 1";
    if let Some(row) =
        if row.get(3)? { sql.query(waiting, &[&format!("{} ms", timeout.as_millis())])?.pop() } else { None }
    {
        return Ok(Some(Some(format!(
            "{} has been waiting to be archived for too long",
            row.get::<String>(0)?
        ))));
    }
    // Retention may have removed what lies before the newest backup.
    let may_be_purged = |file: &WalFile| {
        let newest = listing.usable().next().map(|backup| &backup.info);
        newest
            .zip(file.segment())
            .is_some_and(|(info, name)| name < info.cluster.segment_size.name(info.timeline, info.start_lsn))
    };
    Ok(Some(match last.parse::<WalFile>() {
        Ok(file) if !may_be_purged(&file) && !instance.archive().contains(file)? => {
            Some(format!("the server has archived {file}, but not to this catalog"))
        }
        _ => None,
    }))
}

pub fn check(instance: &Instance, options: &Options<'_>) -> Result<Report> {
    let (listing, index) = (instance.list()?, instance.archive().index()?);
    let mut report = Report {
        problems: Vec::new(),
        newest_backup: None,
        usable_backups: listing.usable().count(),
        archiving: Archiving::Unknown,
        last_archived: index.timelines().filter_map(|timeline| index.last_archived_on(timeline)).max(),
        recoverable: Vec::new(),
    };
    report.examine_backups(instance, &listing, options.max_age);
    report.examine_archive(&listing, &index);
    let is_expected =
        report.last_archived.is_some() || listing.usable().next().is_some_and(|newest| newest.info.archiving);
    let Some(connector) = options.connector else { return Ok(report) };
    let problem;
    (report.archiving, problem) = match ask_server(instance, &listing, connector, options.archive_timeout) {
        Ok(Some(None)) => (Archiving::Working, None),
        Ok(Some(problem)) => (Archiving::Broken, problem),
        Ok(None) if is_expected => {
            (Archiving::Broken, Some("the server has stopped archiving: archive_mode is off".into()))
        }
        Ok(None) => (Archiving::Unused, None),
        Err(error) => (
            Archiving::Unknown,
            is_expected.then(|| format!("the server cannot be asked about its archiving: {error}")),
        ),
    };
    report.problems.extend(problem);
    Ok(report)
}
