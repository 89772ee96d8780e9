//! Learning which pages may have changed since the parent began, so that the others need not be read.
//!
//! This is trusted only for the main fork of a relation that has been neither created, truncated nor
//! copied meanwhile. Map forks change without WAL, and those operations put old pages under a name without
//! touching them; all such files are still compared by content.

mod ptrack;
mod summaries;
mod wal;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use jiff::Timestamp;
use pgthaw_catalog::{BackupInfo, Entry, Image, Mode};
use pgthaw_pgformat::ControlFile;
use pgthaw_pgformat::paths::{self, Fork, RelationFile};
use pgthaw_pgformat::wal::RelationId;

use super::archived::ArchiveWaiter;
use super::plan::Plan;
use super::server::Server;
use super::source::Files;
use crate::{Error, Result};

/// Pages of one segment file: a bitmap, lowest bit first.
#[derive(Default)]
pub(super) struct PageSet(Vec<u8>);

impl PageSet {
    pub(super) fn contains(&self, page: u32) -> bool {
        self.0.get(page as usize / 8).is_some_and(|byte| byte >> (page % 8) & 1 == 1)
    }

    fn insert(&mut self, page: u32) {
        self.0.resize(self.0.len().max(page as usize / 8 + 1), 0);
        self.0[page as usize / 8] |= 1 << (page % 8);
    }
}

#[derive(Default)]
pub(super) struct Changes {
    pages: HashMap<(RelationId, u32), PageSet>,
    whole_relations: HashSet<RelationId>,
    whole_databases: HashSet<u32>,
    none: PageSet,
}

impl Changes {
    fn mark(&mut self, relation: RelationId, block: u32, control: &ControlFile) {
        let per_segment = control.pages_per_segment.max(1);
        self.pages.entry((relation, block / per_segment)).or_default().insert(block % per_segment);
    }

    /// `None` if all of the file must be read.
    pub(super) fn of(&self, file: RelationFile) -> Option<&PageSet> {
        let is_whole = self.whole_relations.contains(&file.relation)
            || self.whole_databases.contains(&file.relation.database);
        if is_whole || file.fork != Fork::Main {
            return None;
        }
        Some(self.pages.get(&(file.relation, file.segment)).unwrap_or(&self.none))
    }

    /// A database's directory that was made anew has a newer `PG_VERSION`, whatever else is known.
    pub(super) fn distrust_recreated(&mut self, parent: &dyn Image, files: &[(Entry, PathBuf)]) {
        for (entry, _) in files.iter().filter(|(entry, _)| entry.path.ends_with(b"/PG_VERSION")) {
            if parent.find_file(&entry.path).is_none_or(|old| parent.entry(old).modified != entry.modified) {
                self.whole_databases.extend(paths::parse_oid(paths::split(paths::split(&entry.path).0).1));
            }
        }
    }
}

/// All that the ways of finding changes draw on.
pub(super) struct ChangeFinder<'a> {
    pub(super) plan: &'a Plan<'a>,
    pub(super) server: &'a Server,
    pub(super) files: &'a dyn Files,
    pub(super) control: &'a ControlFile,
    pub(super) info: &'a BackupInfo,
    pub(super) parent: &'a BackupInfo,
    pub(super) parent_image: &'a dyn Image,
    pub(super) waiter: ArchiveWaiter<'a>,
}

fn unknown(mode: Mode, why: impl std::fmt::Display) -> Error {
    let message = format!("{mode} cannot tell what has changed: {why}");
    Error::refused(message, "take a DELTA backup, which needs no such record")
}

impl ChangeFinder<'_> {
    fn was_restored_since_parent(&self, mode: Mode) -> Result<bool> {
        let stats = [self.files.stat("PG_VERSION".as_ref())?, self.files.stat("backup_label.old".as_ref())?];
        let changed: Option<Vec<u64>> = stats.iter().flatten().map(|stat| stat.changed).collect();
        let why = "SFTP does not show whether the data directory was restored since the parent, as the source PRO does";
        let changed = changed.ok_or_else(|| unknown(mode, why))?;
        // Against a parent from the future, no change would show.
        let taken = self.parent.taken_at();
        let is_misdated = taken.duration_since(Timestamp::now()).as_mins() > 0;
        Ok(is_misdated || changed.iter().any(|time| *time as i64 > taken.as_second()))
    }

    fn by(&self, mode: Mode) -> Result<Changes> {
        let Self { plan, server, info, parent, .. } = self;
        let refuse = |why: &str| Err(unknown(mode, why));
        let id = &parent.id;
        let use_summaries = plan.options.use_wal_summaries;
        if parent.checksum_version != info.checksum_version {
            return refuse(&format!("data checksums were switched on or off after backup {id}"));
        }
        if parent.start_lsn > info.start_lsn || info.from_standby && server.replayed()? < parent.stop_lsn {
            return refuse(&format!("the server is behind backup {id}"));
        }
        // Only the WAL itself can show that a cluster which was put back has not left the parent's history.
        if (mode == Mode::Ptrack || use_summaries) && self.was_restored_since_parent(mode)? {
            return refuse(&format!("the data directory was restored or copied after backup {id}"));
        }
        if self.has_parted_from_parent()? {
            return refuse(&format!("backup {id} is not part of this server's history"));
        }
        match mode {
            Mode::Ptrack => self.by_ptrack(),
            _ if use_summaries => self.by_summaries(),
            _ if info.archiving || self.has_archived_wal()? => self.by_wal(),
            _ => refuse("the server does not archive its WAL"),
        }
    }

    /// The changes by the mode that is wanted, or else by the cheapest that is safe, and which that is.
    pub(super) fn find(mut self) -> Result<(Mode, Option<Changes>)> {
        match self.plan.options.mode {
            Some(mode @ (Mode::Page | Mode::Ptrack)) => return Ok((mode, Some(self.by(mode)?))),
            Some(mode) => return Ok((mode, None)),
            None => self.waiter.timeout = self.waiter.timeout.min(std::time::Duration::from_secs(10)),
        }
        let wal_is_less_than_data =
            self.info.start_lsn.0.saturating_sub(self.parent.start_lsn.0) < self.parent.sizes.pgdata_bytes;
        let may_use_page =
            self.plan.options.use_wal_summaries || wal_is_less_than_data && self.has_archived_wal()?;
        let cheapest_first: &[Mode] =
            if may_use_page { &[Mode::Ptrack, Mode::Page] } else { &[Mode::Ptrack] };
        for &mode in cheapest_first {
            match self.by(mode) {
                Ok(changes) => return Ok((mode, Some(changes))),
                Err(error) => tracing::debug!("{error}"),
            }
            self.plan.monitor.check()?;
        }
        Ok((Mode::Delta, None))
    }
}
