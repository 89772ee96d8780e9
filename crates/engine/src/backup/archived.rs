//! Waiting for a backup's WAL to reach the catalog's archive.
//!
//! What the server says about its archiver proves nothing: its command may succeed and store elsewhere.

use std::time::{Duration, Instant};

use pgthaw_catalog::{Archive, BackupInfo, WalFile};
use pgthaw_pgformat::Lsn;

use super::server::Server;
use super::wal::WalFacts;
use crate::{Error, Monitor, Result, recovery};

/// After this long, say what is being waited for.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Waiter<'a> {
    pub(super) archive: Archive,
    pub(super) server: &'a Server,
    pub(super) timeout: Duration,
    pub(super) monitor: &'a Monitor,
}

impl Waiter<'_> {
    /// Repeats `attempt`, which says what it still lacks, until it succeeds or the time is up.
    fn wait<T>(&self, mut attempt: impl FnMut() -> Result<std::result::Result<T, String>>) -> Result<T> {
        let (start, mut said) = (Instant::now(), false);
        loop {
            let lack = match attempt()? {
                Ok(done) => return Ok(done),
                Err(lack) => lack,
            };
            if start.elapsed() >= self.timeout {
                let message =
                    format!("archiving did not reach this catalog within {:?}: {lack}", self.timeout);
                return Err(Error::refused(message, self.server.archiving_advice()));
            }
            if start.elapsed() > PATIENCE && !std::mem::replace(&mut said, true) {
                tracing::info!("Waiting up to {:?} for the archive: {lack}", self.timeout);
            }
            self.monitor.check()?;
            // A short wait is noticed at once, and a long one costs the store little.
            std::thread::sleep(
                (start.elapsed() / 16).clamp(Duration::from_millis(1), Duration::from_millis(250)),
            );
        }
    }

    fn segment_before(
        &self,
        info: &BackupInfo,
        end: Lsn,
        or_partial: bool,
    ) -> Result<std::result::Result<(), String>> {
        let name = info.cluster.segment_size.name(info.timeline, Lsn(end.0.saturating_sub(1)));
        let is_there = self.archive.contains(WalFile::Segment(name))?
            || or_partial && self.archive.contains(WalFile::Partial(name))?;
        Ok(is_there
            .then_some(())
            .ok_or_else(|| format!("WAL segment {name} is not in {}", self.archive.describe())))
    }

    /// Starting a backup on a primary has just finished a segment. Its arrival shows that archiving works,
    /// before any time is spent on copying.
    pub(super) fn check_at_start(&self, info: &BackupInfo) -> Result<()> {
        self.archive.check_present()?;
        if info.from_standby {
            return Ok(());
        }
        self.wait(|| {
            self.segment_before(info, info.cluster.segment_size.segment_start(info.start_lsn), false)
        })
    }

    /// Returns once all of the backup's WAL is there and verified.
    pub(super) fn await_wal(&self, info: &BackupInfo) -> Result<WalFacts> {
        self.wait(|| match self.segment_before(info, info.stop_lsn, true)? {
            Ok(()) => Ok(recovery::backup_wal(info, &self.archive, self.monitor)?.map(|found| WalFacts {
                last_record: found.last.map_or(info.start_lsn, |last| last.lsn),
                creations: found.creations,
            })),
            Err(lack) => Ok(Err(lack)),
        })
    }
}
