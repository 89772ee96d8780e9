//! Reading WAL records from segment to segment along one timeline's history, as a server would.

use std::ops::ControlFlow;

use pgthaw_catalog::{self as catalog, Image, ImageInfo, SegmentReader, WalArchive, WalSource};
use pgthaw_pgformat::wal::{Decoder, SegmentName, WalRecord};
use pgthaw_pgformat::{ControlFile, Lsn, TimelineHistory, TimelineId, paths};

use crate::{Monitor, Result};

pub(crate) struct WalPath<'a> {
    pub(crate) info: &'a ImageInfo,
    pub(crate) history: &'a TimelineHistory,
    /// Asked for each segment in this order, before the archive.
    pub(crate) own: &'a [&'a dyn WalSource],
    pub(crate) archive: Option<&'a dyn WalArchive>,
}

/// A segment on a path.
pub(crate) struct Opened<'a> {
    pub(crate) reader: SegmentReader<'a>,
    /// Where the path leaves the segment's timeline.
    limit: Lsn,
    source: &'a dyn WalSource,
    is_archived: bool,
}

/// Why a walk ended.
pub(crate) enum End {
    /// The visitor had seen enough.
    Stopped,
    /// This segment is absent, or only its beginning is there.
    Missing(SegmentName),
    /// The segment that begins here cannot be used, not even the records already shown of it.
    Damaged(Lsn, catalog::Error),
}

pub(crate) struct Walk {
    /// The segments that were read from the archive, in order.
    pub(crate) segments: Vec<SegmentName>,
    pub(crate) end: End,
}

/// The backup's copy of `pg_control`.
pub(crate) fn control_of(image: &dyn Image) -> Result<ControlFile> {
    Ok(ControlFile::parse(&image.read_file(paths::CONTROL_FILE.as_bytes(), 1 << 20)?.unwrap_or_default())?)
}

impl<'a> WalPath<'a> {
    /// A path through the archive alone.
    pub(crate) fn archived(
        info: &'a ImageInfo,
        history: &'a TimelineHistory,
        archive: &'a dyn WalArchive,
    ) -> Self {
        Self { info, history, own: &[], archive: Some(archive) }
    }

    /// The timelines that may have the segment which begins at `start`, the newest first, each with the position
    /// at which the path leaves it. A timeline's first segment repeats its parent's WAL up to the fork. Failing
    /// that segment, the parent's own will do, but only up to the fork.
    fn holders(&self, start: Lsn) -> impl Iterator<Item = (TimelineId, Lsn)> {
        let size = self.info.cluster.segment_size;
        let stretches = self.history.stretches().into_iter().rev();
        stretches
            .filter(move |(_, stretch)| size.segment_start(stretch.start) <= start && start < stretch.end)
            .map(|(timeline, stretch)| (timeline, stretch.end))
    }

    /// The name of the segment that begins at `start`, on the newest timeline that may have it.
    pub(super) fn proper_name(&self, start: Lsn) -> SegmentName {
        let timeline = self.holders(start).next().map_or(self.history.timeline, |(timeline, _)| timeline);
        self.info.cluster.segment_size.name(timeline, start)
    }

    /// Opens the segment that begins at `start`.
    pub(crate) fn open(&self, start: Lsn) -> catalog::Result<Option<Opened<'a>>> {
        for (timeline, limit) in self.holders(start) {
            let name = self.info.cluster.segment_size.name(timeline, start);
            let archive = self.archive.map(|archive| archive as &dyn WalSource);
            for (position, source) in self.own.iter().copied().chain(archive).enumerate() {
                if let Some(reader) = source.open_segment(name)? {
                    let is_archived = position == self.own.len();
                    return Ok(Some(Opened { reader, limit, source, is_archived }));
                }
            }
        }
        Ok(None)
    }

    /// Tells the source of the segment at `start` which ones follow. Many walks end with the backup, so nothing beyond
    /// its end is fetched until that has been passed.
    fn read_ahead(&self, source: &dyn WalSource, start: Lsn) {
        let end = if start < self.info.stop_lsn { self.info.stop_lsn.0 } else { u64::MAX };
        let starts = (start.0..end).step_by(self.info.cluster.segment_size.bytes() as usize).skip(1);
        source.read_ahead(&mut starts.map(|start| self.proper_name(Lsn(start))));
    }

    /// Shows `visit` each record from `from` on, until it has seen enough or the WAL ends.
    pub(crate) fn walk(
        &self,
        from: Lsn,
        monitor: &Monitor,
        mut visit: impl FnMut(&WalRecord<'_>) -> ControlFlow<()>,
    ) -> Result<Walk> {
        let mut decoder = Decoder::new(self.info.cluster, from);
        let mut segments = Vec::new();
        loop {
            monitor.check()?;
            let start = self.info.cluster.segment_size.segment_start(decoder.wanted());
            let end = match self.read_segment(&mut decoder, &mut segments, &mut visit) {
                Ok(None) => continue,
                Ok(Some(end)) => end,
                Err(damage @ catalog::Error::Damaged { .. }) => End::Damaged(start, damage),
                Err(error) => return Err(error.into()),
            };
            return Ok(Walk { segments, end });
        }
    }

    fn read_segment(
        &self,
        decoder: &mut Decoder,
        segments: &mut Vec<SegmentName>,
        visit: &mut impl FnMut(&WalRecord<'_>) -> ControlFlow<()>,
    ) -> catalog::Result<Option<End>> {
        let start = self.info.cluster.segment_size.segment_start(decoder.wanted());
        let proper = self.proper_name(start);
        let Some(Opened { mut reader, limit, source, is_archived }) = self.open(start)? else {
            return Ok(Some(End::Missing(proper)));
        };
        if is_archived {
            segments.push(reader.name);
        }
        reader.check_cluster(self.info.cluster.system_id)?;
        self.read_ahead(source, start);

        let mut end = None;
        while let Some((address, page)) = reader.next_page()? {
            if address != decoder.wanted() {
                continue;
            }
            let pushed = decoder.push(page, |record| match end {
                None if record.end > limit => end = Some(End::Missing(proper)),
                None if visit(record).is_break() => end = Some(End::Stopped),
                _ => {}
            });
            // An archived segment is read to its end: the whole file is verified when the server fetches it.
            if end.is_some() && !is_archived {
                break;
            }
            if let Err(broken) = pushed {
                return reader.judge(&broken).map(|()| end.or(Some(End::Missing(proper))));
            }
        }
        Ok(end)
    }
}
