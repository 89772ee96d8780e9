//! Reading the whole archive, as the recoveries from one backup to the next would.

use pgthaw_catalog::BackupId;
use pgthaw_pgformat::{Lsn, TimelineHistory};

use super::planner::Planner;
use super::request::{Request, Shortcuts, Target};
use super::route::{Attempt, Ending};
use super::search::Aim;
use crate::history::facts::{Backup, Branch};
use crate::select::Selection;
use crate::{Error, Monitor, Result};

/// The WAL along a history from one backup to the next, or to its end.
struct Span<'a> {
    from: &'a BackupId,
    history: &'a TimelineHistory,
    next: Option<&'a Backup>,
}

impl Planner<'_> {
    /// The spans that have WAL of this timeline's own. With a `wal_depth`, the older ones have been removed.
    fn spans<'a>(&'a self, branch: &'a Branch, wal_depth: usize) -> Vec<Span<'a>> {
        let mut backups: Vec<&Backup> =
            self.facts.backups.iter().filter(|backup| backup.is_usable && backup.leads_to(branch)).collect();
        backups.sort_by_key(|backup| backup.start_lsn);
        let is_own = |backup: &Backup| backup.timeline == branch.line.timeline;
        let first = if wal_depth == 0 { 0 } else { backups.len().saturating_sub(wal_depth) };
        let mut spans = Vec::new();
        for (position, backup) in backups.iter().enumerate().skip(first) {
            let next = backups.get(position + 1).copied();
            let is_asked_for = self.candidates.named().is_none_or(|named| *named == backup.id);
            if is_asked_for && (is_own(backup) || next.is_none_or(is_own)) {
                spans.push(Span { from: &backup.id, history: &branch.history, next });
            }
        }
        spans
    }

    /// What is wrong with a span, if anything.
    fn read_span(&self, span: &Span<'_>) -> Result<Option<String>> {
        let limit = span.next.map_or(Lsn(u64::MAX), |next| next.start_lsn);
        let info = &self.candidates.listing().get(span.from)?.info;
        let size = info.cluster.segment_size;
        let last = size.name(span.history.timeline_at(info.stop_lsn), info.stop_lsn);
        if limit <= info.stop_lsn || !info.archiving && self.index.archived_at(last).is_none() {
            return Ok(None);
        }
        // The segment in which the next backup starts may not have been archived yet.
        let needed = span.next.map_or(Lsn(0), |next| size.segment_start(next.start_lsn));
        match self.attempt(span.from, span.history, Aim { limit, ..Aim::at(&Target::Latest) }) {
            Err(error) | Ok(Attempt::Blocked(_, error)) => match error {
                Error::Unreachable { why, .. } => Ok(Some(why)),
                other => Err(other),
            },
            Ok(Attempt::Differs) => Ok(Some("its WAL differs from the archive's".into())),
            Ok(Attempt::Found(route)) if route.ending != Ending::Target && route.stop.end < needed => {
                Ok(Some(format!("the archive ends at LSN {}, before the next backup", route.stop.end)))
            }
            Ok(_) => Ok(None),
        }
    }
}

/// Verifies every record from each backup to the next, and from the newest to the end of each timeline. With a
/// backup named, only those after it. Fails if recovery could not pass somewhere.
pub fn validate_archive(selection: &Selection, wal_depth: u32, monitor: &Monitor) -> Result<()> {
    let candidates = selection.candidates()?;
    let request = Request { target: Some(Target::Latest), shortcuts: Shortcuts::None, ..Request::default() };
    let mut planner = Planner::new(&candidates, &request, monitor)?;
    planner.read_index()?;
    let branches = planner.facts.branches.iter().filter(|branch| !branch.line.is_diverged);
    let spans: Vec<_> = branches.flat_map(|branch| planner.spans(branch, wal_depth as usize)).collect();
    let mut broken = 0;
    for span in &spans {
        let place = format!("after backup {} along timeline {}", span.from, span.history.timeline);
        match planner.read_span(span)? {
            Some(why) => {
                tracing::error!("the WAL {place} cannot be replayed: {why}");
                broken += 1;
            }
            None => tracing::info!("The WAL {place} is valid"),
        }
    }
    if broken == 0 {
        return Ok(());
    }
    let message = format!("the archive is broken in {broken} of {} stretches", spans.len());
    Err(Error::refused(message, "put the files back; a new backup makes the time after it recoverable"))
}
