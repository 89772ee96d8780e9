//! Reading WAL records from a backup's start along one timeline's history, as a server would.

use std::ops::ControlFlow;

use pgthaw_catalog::{self as catalog, Archive, Image, ImageInfo, SegmentReader};
use pgthaw_pgformat::wal::{Decoder, SegmentName, WalRecord};
use pgthaw_pgformat::{ControlFile, Lsn, TimelineHistory, TimelineId, paths};

use crate::{Monitor, Result};

pub(crate) struct WalPath<'a> {
    pub(crate) info: &'a ImageInfo,
    pub(crate) history: &'a TimelineHistory,
    pub(crate) archive: Option<&'a Archive>,
    /// Another source of segments, which is asked first.
    pub(crate) own: &'a dyn Fn(SegmentName) -> catalog::Result<Option<SegmentReader<'a>>>,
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

/// A file of an image as a stream.
struct ImageFile {
    image: std::sync::Arc<dyn Image>,
    file: catalog::FileId,
    offset: u64,
}

impl std::io::Read for ImageFile {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let len = self.image.read_at(self.file, self.offset, buffer).map_err(|error| match error {
            catalog::Error::Storage(error) => std::io::Error::other(error),
            other => std::io::Error::other(other),
        })?;
        self.offset += len as u64;
        Ok(len)
    }
}

/// A segment of the WAL that was streamed into a backup.
pub(crate) fn in_image(
    image: &std::sync::Arc<dyn Image>,
    name: SegmentName,
) -> catalog::Result<Option<SegmentReader<'static>>> {
    let path = format!("{}/{name}", paths::WAL_DIRECTORY);
    let Some(file) = image.find_file(path.as_bytes()) else { return Ok(None) };
    let label = format!("{path} in backup {}", image.info().id);
    SegmentReader::new(Box::new(ImageFile { image: image.clone(), file, offset: 0 }), name, true, label)
}

/// The same, but not the last segment, which is cut at the backup's end. The others are whole, and are the backup's
/// for certain, whatever the archive has under their names.
pub(crate) fn whole_in_image(
    image: &std::sync::Arc<dyn Image>,
    name: SegmentName,
) -> catalog::Result<Option<SegmentReader<'static>>> {
    if name < image.info().last_segment() { in_image(image, name) } else { Ok(None) }
}

/// The backup's copy of `pg_control`.
pub(crate) fn control_of(image: &dyn Image) -> Result<ControlFile> {
    Ok(ControlFile::parse(&image.read_file(paths::CONTROL_FILE.as_bytes(), 1 << 20)?.unwrap_or_default())?)
}

impl<'a> WalPath<'a> {
    /// A path through the archive alone.
    pub(crate) fn archived(info: &'a ImageInfo, history: &'a TimelineHistory, archive: &'a Archive) -> Self {
        Self { info, history, archive: Some(archive), own: &|_| Ok(None) }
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

    /// Opens the segment that begins at `start`, and says how far it is on the path. If it is the archive's, its
    /// name is added to `archived`.
    pub(crate) fn open(
        &self,
        start: Lsn,
        archived: &mut Vec<SegmentName>,
    ) -> catalog::Result<Option<(SegmentReader<'a>, Lsn)>> {
        for (timeline, limit) in self.holders(start) {
            let name = self.info.cluster.segment_size.name(timeline, start);
            if let Some(reader) = (self.own)(name)? {
                return Ok(Some((reader, limit)));
            }
            if let Some(reader) = self.archive.map_or(Ok(None), |archive| archive.open_segment(name))? {
                archived.push(name);
                return Ok(Some((reader, limit)));
            }
        }
        Ok(None)
    }

    /// Shows `visit` each record until it has seen enough or the WAL ends.
    pub(crate) fn walk(
        &self,
        monitor: &Monitor,
        mut visit: impl FnMut(&WalRecord<'_>) -> ControlFlow<()>,
    ) -> Result<Walk> {
        let mut decoder = Decoder::new(self.info.cluster, self.info.start_lsn);
        let mut segments = Vec::new();
        loop {
            monitor.check()?;
            let start = self.info.cluster.segment_size.segment_start(decoder.wanted());
            match self.read_segment(&mut decoder, &mut segments, &mut visit) {
                Ok(None) => {}
                Ok(Some(end)) => return Ok(Walk { segments, end }),
                Err(damage @ catalog::Error::Damaged { .. }) => {
                    return Ok(Walk { segments, end: End::Damaged(start, damage) });
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn read_segment(
        &self,
        decoder: &mut Decoder,
        segments: &mut Vec<SegmentName>,
        visit: &mut impl FnMut(&WalRecord<'_>) -> ControlFlow<()>,
    ) -> catalog::Result<Option<End>> {
        let size = self.info.cluster.segment_size;
        let start = size.segment_start(decoder.wanted());
        let proper = size.name(self.holders(start).next().map_or(self.history.timeline, |(id, _)| id), start);
        let Some((mut reader, limit)) = self.open(start, segments)? else {
            return Ok(Some(End::Missing(proper)));
        };
        reader.check_cluster(self.info.cluster.system_id)?;

        let mut end = None;
        // An archived segment is read to its end: the whole file is verified when the server fetches it.
        let is_archived = segments.last() == Some(&reader.name);
        while let Some((address, page)) = reader.next_page()? {
            if address != decoder.wanted() {
                continue;
            }
            let pushed = decoder.push(page, |record| match end {
                None if record.end > limit => end = Some(End::Missing(proper)),
                None if visit(record).is_break() => end = Some(End::Stopped),
                _ => {}
            });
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
