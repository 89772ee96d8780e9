//! PAGE: the blocks that the archived WAL mentions, from the parent's start to this backup's.
//!
//! It is the parent's start that counts: what changed while the parent was taken is made good only by the
//! parent's WAL, which is not replayed when a child is restored.

use std::io::Read;
use std::ops::ControlFlow;
use std::path::Path;

use pgthaw_catalog::{self as catalog, Mode, SegmentReader, WalFile};
use pgthaw_pgformat::paths::{self, Fork};
use pgthaw_pgformat::wal::{Event, SegmentName};

use super::{ChangeFinder, Changes, unknown};
use crate::Result;
use crate::backup::source::SourceFile;
use crate::history::continuity::{Extent, Link, link};
use crate::recovery::walk::{End, WalPath, whole_in_image};

struct Sequential<'a>(Box<dyn SourceFile + 'a>, u64);

impl Read for Sequential<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let len = self.0.read(self.1, buffer).map_err(std::io::Error::other)?.unwrap_or(0);
        self.1 += len as u64;
        Ok(len)
    }
}

impl ChangeFinder<'_> {
    pub(super) fn has_archived_wal(&self) -> Result<bool> {
        let first = self.parent.cluster.segment_size.name(self.parent.timeline, self.parent.start_lsn);
        Ok(self.archive.map_or(Ok(false), |archive| archive.contains(WalFile::Segment(first)))?)
    }

    /// A segment in the server's `pg_wal`, if it still has it.
    fn live_segment(&self, name: SegmentName) -> catalog::Result<Option<SegmentReader<'_>>> {
        let path = Path::new(paths::WAL_DIRECTORY).join(name.to_string());
        match self.files.open(&path) {
            Ok(Some(file)) => {
                SegmentReader::new(Box::new(Sequential(file, 0)), name, true, path.display().to_string())
            }
            _ => Ok(None),
        }
    }

    /// The segment in which this backup starts is still being written, so it comes from the server. That also
    /// proves that the archive's WAL leads to this very server. So does any that waits to be archived, since the
    /// archive may be refusing it for having another server's under that name.
    fn unarchived_segment(&self, name: SegmentName) -> catalog::Result<Option<SegmentReader<'_>>> {
        let status = Path::new(paths::WAL_DIRECTORY).join(format!("archive_status/{name}.ready"));
        let is_current = name == self.info.cluster.segment_size.name(self.info.timeline, self.info.start_lsn);
        if is_current || matches!(self.files.stat(&status), Ok(Some(_))) {
            self.live_segment(name)
        } else {
            Ok(None)
        }
    }

    /// Whether the parent's WAL differs from the server's, or where the server no longer has it, the archive's.
    pub(super) fn has_parted_from_parent(&self) -> Result<bool> {
        let live = |name| self.live_segment(name);
        let path = WalPath { info: self.parent, history: self.history, archive: self.archive, own: &live };
        match link(self.parent_image, &path, Extent::Whole, self.waiter.monitor)? {
            Link::Continues => Ok(false),
            Link::Differs => Ok(true),
            Link::Unknown => Ok(self.parent.diverged),
        }
    }

    pub(super) fn by_wal(&self) -> Result<Changes> {
        let (info, parent) = (self.info, self.parent);
        let archive = self.archive.ok_or_else(|| unknown(Mode::Page, "there is no WAL archive"))?;
        let size = info.cluster.segment_size;
        if parent.start_lsn < size.segment_start(info.start_lsn) {
            self.waiter.await_segment_before(
                archive,
                self.history,
                size,
                size.segment_start(info.start_lsn),
            )?;
        }
        let live = |name| match whole_in_image(self.parent_image, name)? {
            None => self.unarchived_segment(name),
            own => Ok(own),
        };
        let path = WalPath { info: parent, history: self.history, archive: Some(archive), own: &live };
        let (mut changes, mut is_minimal) = (Changes::default(), false);
        let mut has_parents_end = parent.from_standby || parent.stop_lsn > info.start_lsn;
        let walk = path.walk(self.waiter.monitor, |record| {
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
        match walk.end {
            End::Missing(segment) => {
                Err(unknown(Mode::Page, format!("WAL segment {segment} is missing from the archive")))
            }
            End::Damaged(_, damage) => Err(unknown(Mode::Page, damage)),
            End::Stopped if is_minimal => Err(unknown(
                Mode::Page,
                "the WAL does not describe every change, as with wal_level = minimal",
            )),
            End::Stopped if !has_parents_end => {
                Err(unknown(Mode::Page, format!("backup {} is not part of this WAL", parent.id)))
            }
            End::Stopped => Ok(changes),
        }
    }
}
