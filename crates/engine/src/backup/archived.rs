//! Waiting for WAL to reach the catalog's archive.
//!
//! What the server says about its archiver proves nothing: its command may succeed and store elsewhere.

use std::time::{Duration, Instant};

use pgthaw_catalog::{Archive, BackupInfo, WalArchive, WalFile};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{ControlFile, Lsn, TimelineHistory};

use super::plan::Plan;
use super::server::{SET_UP_ARCHIVING, Server};
use super::wal::WalFacts;
use crate::recovery::walk::WalPath;
use crate::recovery::{BackupWal, backup_wal};
use crate::{Error, Result};

pub(super) const DIVERGED: &str = "this server was rolled back, or is a copy that was started without a recovery; \
    give it a timeline of its own by restoring a --stream backup of it, or archive it into a new instance";

/// After this long, say what is being waited for.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) enum Attempt<T> {
    Done(T),
    /// What is still missing.
    Lacking(String),
}

pub(super) struct ArchiveWaiter<'a> {
    pub(super) plan: &'a Plan<'a>,
    pub(super) server: Option<&'a Server>,
    pub(super) timeout: Duration,
}

fn not_archived<T>(archive: &Archive, segment: SegmentName) -> Attempt<T> {
    Attempt::Lacking(format!("WAL segment {segment} is not in {}", archive.describe()))
}

impl ArchiveWaiter<'_> {
    /// Repeats `attempt` until it succeeds or the time is up.
    pub(super) fn wait<T>(&self, mut attempt: impl FnMut() -> Result<Attempt<T>>) -> Result<T> {
        let start = Instant::now();
        let mut has_said = false;
        loop {
            let lack = match attempt()? {
                Attempt::Done(done) => return Ok(done),
                Attempt::Lacking(lack) => lack,
            };
            if start.elapsed() >= self.timeout {
                let message = format!("the WAL did not reach the archive within {:?}: {lack}", self.timeout);
                let hint = self.server.map_or(SET_UP_ARCHIVING.into(), Server::archiving_advice);
                return Err(Error::refused(message, hint));
            }
            if start.elapsed() > PATIENCE && !has_said {
                has_said = true;
                tracing::info!("Waiting up to {:?} for the archive: {lack}", self.timeout);
            }
            self.plan.monitor.check()?;
            // A short wait is noticed at once, and a long one costs the store little.
            let pause = start.elapsed() / 16;
            std::thread::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(250)));
        }
    }

    /// Waits for the whole segment that ends at `end`.
    pub(super) fn await_segment_before(&self, archive: &Archive, end: Lsn) -> Result<()> {
        let info = &self.plan.initial;
        archive.check_present()?;
        let last_byte = Lsn(end.0.saturating_sub(1));
        let name = info.cluster.segment_size.name(info.history().timeline_at(last_byte), last_byte);
        self.wait(|| match archive.contains(WalFile::Segment(name))? {
            true => Ok(Attempt::Done(())),
            false => Ok(not_archived(archive, name)),
        })
    }

    /// Where there is no archive to look into, the server's word is all that can be had.
    fn await_archiver(&self, info: &BackupInfo) -> Result<WalFacts> {
        let last = info.last_segment();
        self.wait(|| match self.server {
            Some(server) if server.has_archived(last)? => Ok(Attempt::Done(())),
            _ => Ok(Attempt::Lacking(format!("the server has not archived WAL segment {last}"))),
        })?;
        // The WAL cannot be read, so a commit may have come as late as the stop.
        Ok(WalFacts { last_commit: info.recovery_time, ..WalFacts::new(info) })
    }

    /// Returns once all of the backup's WAL is there, and is proven to be its own. `control` is the backup's.
    pub(super) fn await_wal(&self, info: &BackupInfo, control: &ControlFile) -> Result<WalFacts> {
        let Some(archive) = &self.plan.archive else { return self.await_archiver(info) };
        let last = info.last_segment();
        let history = TimelineHistory::root(info.timeline);
        self.wait(|| {
            if !archive.contains(WalFile::Segment(last))? && !archive.contains(WalFile::Partial(last))? {
                return Ok(not_archived(archive, last));
            }
            match backup_wal(&WalPath::archived(info, &history, archive), control, self.plan.monitor)? {
                BackupWal::Whole(found) => Ok(Attempt::Done(WalFacts {
                    last_record: found.reach.last.map_or(info.start_lsn, |last| last.lsn),
                    last_commit: found.latest_commit,
                    last_xid: found.last_xid,
                    creations: found.creations,
                })),
                BackupWal::Lacking(lack) => Ok(Attempt::Lacking(lack)),
                BackupWal::Foreign(why) => Err(Error::refused(why, DIVERGED)),
            }
        })
    }
}
