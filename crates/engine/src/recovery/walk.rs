//! Reading WAL records from a backup's start along one timeline's history, as a server would.

use std::ops::ControlFlow;

use pgthaw_catalog::{self as catalog, Archive, BackupInfo, Chain, SegmentReader};
use pgthaw_pgformat::wal::{Decoder, Record, SegmentName};
use pgthaw_pgformat::{Lsn, TimelineHistory, paths};

use crate::{Monitor, Result};

pub(crate) struct WalPath<'a> {
    pub(crate) info: &'a BackupInfo,
    pub(crate) history: &'a TimelineHistory,
    pub(crate) archive: Option<&'a Archive>,
    /// Another source of segments, which serves where the archive has none.
    pub(crate) own: &'a dyn Fn(SegmentName) -> catalog::Result<Option<SegmentReader<'a>>>,
    /// That source is a running server's: it is asked first, and read no further than needed.
    pub(crate) is_own_preferred: bool,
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
    chain: std::sync::Arc<Chain>,
    file: catalog::FileId,
    offset: u64,
}

impl std::io::Read for ImageFile {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let len = self.chain.read_at(self.file, self.offset, buffer, None).map_err(|error| match error {
            catalog::Error::Storage(error) => std::io::Error::other(error),
            other => std::io::Error::other(other),
        })?;
        self.offset += len as u64;
        Ok(len)
    }
}

/// A segment of the WAL that was streamed into a backup.
pub(crate) fn in_image(
    chain: &std::sync::Arc<Chain>,
    name: SegmentName,
) -> catalog::Result<Option<SegmentReader<'static>>> {
    let path = format!("{}/{name}", paths::WAL_DIRECTORY);
    let Some(file) = chain.find_file(path.as_bytes()) else { return Ok(None) };
    let label = format!("{path} in backup {}", chain.info().id);
    SegmentReader::new(Box::new(ImageFile { chain: chain.clone(), file, offset: 0 }), name, true, label)
}

impl WalPath<'_> {
    /// Shows `visit` each record until it has seen enough or the WAL ends.
    pub(crate) fn walk(
        &self,
        monitor: &Monitor,
        mut visit: impl FnMut(&Record<'_>) -> ControlFlow<()>,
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
        visit: &mut impl FnMut(&Record<'_>) -> ControlFlow<()>,
    ) -> catalog::Result<Option<End>> {
        let size = self.info.cluster.segment_size;
        let start = size.segment_start(decoder.wanted());
        // A timeline's first segment repeats its parent's WAL up to the fork. Failing that segment, the
        // parent's own will do, but only up to the fork.
        let mut stretches = self.history.stretches();
        stretches.retain(|(_, stretch)| size.segment_start(stretch.start) <= start && start < stretch.end);
        let proper =
            size.name(stretches.last().map_or(self.history.timeline, |(timeline, _)| *timeline), start);
        let mut found = None;
        for (timeline, stretch) in stretches.iter().rev() {
            let name = size.name(*timeline, start);
            let own = self.is_own_preferred.then(|| (self.own)(name)).transpose()?.flatten();
            let archived = self
                .archive
                .filter(|_| own.is_none())
                .map(|archive| archive.open_segment(name))
                .transpose()?
                .flatten();
            segments.extend(archived.is_some().then_some(name));
            if let Some(reader) =
                own.or(archived).map_or_else(|| (self.own)(name), |reader| Ok(Some(reader)))?
            {
                found = Some((reader, stretch.end));
                break;
            }
        }
        let Some((mut reader, limit)): Option<(_, Lsn)> = found else {
            return Ok(Some(End::Missing(proper)));
        };
        reader.check_cluster(self.info.cluster.system_id)?;

        let mut end = None;
        // Read to the end in any case: the whole file is verified when the server fetches it.
        while let Some((address, page)) = reader.next_page()? {
            if address != decoder.wanted() {
                continue;
            }
            let pushed = decoder.push(page, |record| match end {
                None if record.end > limit => end = Some(End::Missing(proper)),
                None if visit(record).is_break() => end = Some(End::Stopped),
                _ => {}
            });
            if end.is_some() && self.is_own_preferred {
                break;
            }
            if let Err(broken) = pushed {
                return reader.judge(&broken).map(|()| end.or(Some(End::Missing(proper))));
            }
        }
        Ok(end)
    }
}
