//! PAGE: the blocks that the archived WAL mentions, from the parent's start to this backup's.
//!
//! It is the parent's start that counts: what changed while the parent was taken is made good only by the
//! parent's WAL, which is not replayed when a child is restored.

use std::ops::ControlFlow;
use std::path::Path;

use pgthaw_catalog::{ImageWal, Mode, WalArchive, WalFile};
use pgthaw_pgformat::paths::{self, Fork};
use pgthaw_pgformat::wal::{Event, SegmentName};

use super::{ChangeFinder, Changes, unknown};
use crate::Result;
use crate::backup::server_wal::ServerWal;
use crate::history::continuity::{Link, link};
use crate::recovery::walk::{End, WalPath};

impl ChangeFinder<'_> {
    pub(super) fn has_archived_wal(&self) -> Result<bool> {
        let first = self.parent.cluster.segment_size.name(self.parent.timeline, self.parent.start_lsn);
        Ok(self
            .plan
            .archive
            .as_ref()
            .map_or(Ok(false), |archive| archive.contains(WalFile::Segment(first)))?)
    }

    /// The segment in which this backup starts is still being written, so it comes from the server. That also
    /// proves that the archive's WAL leads to this very server. So does any that waits to be archived, since the
    /// archive may be refusing it for having another server's under that name.
    fn must_come_from_server(&self, name: SegmentName) -> bool {
        let status = Path::new(paths::WAL_DIRECTORY).join(format!("archive_status/{name}.ready"));
        let is_current = name == self.info.cluster.segment_size.name(self.info.timeline, self.info.start_lsn);
        is_current || matches!(self.files.stat(&status), Ok(Some(_)))
    }

    /// Whether the parent's WAL differs from the server's, or where the server no longer has it, the archive's.
    pub(super) fn has_parted_from_parent(&self) -> Result<bool> {
        let live = ServerWal { files: self.files, offers: &|_| true };
        let archive = self.plan.archive.as_ref().map(|archive| archive as &dyn WalArchive);
        let path = WalPath { info: self.parent, history: &self.info.history(), own: &[&live], archive };
        match link(self.parent_image, &path, self.plan.monitor)? {
            Link::Continues => Ok(false),
            Link::Differs => Ok(true),
            Link::Unknown => Ok(self.parent.diverged),
        }
    }

    pub(super) fn by_wal(&self) -> Result<Changes> {
        let Self { plan, info, parent, .. } = *self;
        let archive = plan.archive.as_ref().ok_or_else(|| unknown(Mode::Page, "there is no WAL archive"))?;
        let current = info.cluster.segment_size.segment_start(info.start_lsn);
        if parent.start_lsn < current {
            self.waiter.await_segment_before(archive, current)?;
        }
        let streamed = ImageWal::whole_segments(self.parent_image);
        let live = ServerWal { files: self.files, offers: &|name| self.must_come_from_server(name) };
        let history = &info.history();
        let path = WalPath { info: parent, history, own: &[&streamed, &live], archive: Some(archive) };
        let mut changes = Changes::default();
        let mut is_minimal = false;
        let mut has_parents_end = parent.from_standby || parent.stop_lsn > info.start_lsn;
        let walk = path.walk(parent.start_lsn, plan.monitor, |record| {
            let described = record.blocks(|block| {
                if block.fork == Fork::Main {
                    changes.mark(block.relation, block.block.0, self.control);
                }
            });
            match record.event() {
                Some(Event::RelationRewritten(relation)) => drop(changes.whole_relations.insert(relation)),
                Some(Event::DatabaseRewritten(database)) => drop(changes.whole_databases.insert(database)),
                Some(Event::BackupEnd { start }) => has_parents_end |= start == parent.start_lsn,
                Some(Event::ParameterChange { wal_level_minimal, .. }) => is_minimal |= wal_level_minimal,
                _ => {}
            }
            is_minimal |= described.is_none();
            if record.lsn >= info.start_lsn { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        let why = match walk.end {
            End::Missing(segment) => format!("WAL segment {segment} is missing from the archive"),
            End::Damaged(_, damage) => damage.to_string(),
            End::Stopped if is_minimal => {
                "the WAL does not describe every change, as with wal_level = minimal".into()
            }
            End::Stopped if !has_parents_end => format!("backup {} is not part of this WAL", parent.id),
            End::Stopped => return Ok(changes),
        };
        Err(unknown(Mode::Page, why))
    }
}
