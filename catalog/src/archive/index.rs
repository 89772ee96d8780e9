//! What an archive holds at one moment: its timelines as a tree, and each one's segments.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use jiff::Timestamp;
use pgthaw_pgformat::wal::{SegmentName, SegmentSize, page_timeline};
use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId};
use pgthaw_storage::Listed;

use crate::{Codec, Result, WalArchive, WalFile, WalSource, unless_damaged};

/// One entry of an archive's listing.
#[derive(Clone, Copy)]
pub struct ArchivedFile {
    pub file: WalFile,
    pub codec: Codec,
    /// As it is stored.
    pub bytes: u64,
    pub archived: Option<Timestamp>,
}

impl ArchivedFile {
    pub(super) fn listed(file: WalFile, codec: Codec, entry: &Listed) -> Self {
        Self { file, codec, bytes: entry.len.unwrap_or_default(), archived: entry.modified.try_into().ok() }
    }
}

#[derive(Default)]
pub struct ArchiveIndex {
    segments: BTreeMap<SegmentName, ArchivedFile>,
    /// From each timeline's own history file, or else from a descendant's.
    histories: BTreeMap<TimelineId, TimelineHistory>,
    /// When each history file was archived.
    announced: BTreeMap<TimelineId, Timestamp>,
    timelines: BTreeSet<TimelineId>,
}

/// One timeline's share of the archive.
pub struct TimelineSummary {
    pub timeline: TimelineId,
    /// The timeline that it forked from, and where.
    pub fork: Option<(TimelineId, Lsn)>,
    pub range: Option<RangeInclusive<SegmentName>>,
    pub segments: usize,
    pub stored_bytes: u64,
    /// That of the newest segment.
    pub codec: Codec,
    pub lost: Vec<RangeInclusive<SegmentName>>,
}

impl ArchiveIndex {
    pub(crate) fn of(archive: &(impl WalArchive + ?Sized)) -> Result<Self> {
        let mut index = Self::default();
        for stored in archive.list()? {
            match stored.file {
                WalFile::Segment(name) | WalFile::Partial(name) => {
                    if index.segments.get(&name).is_none_or(|known| known.file.is_partial()) {
                        index.segments.insert(name, stored);
                    }
                    index.timelines.insert(name.timeline);
                }
                WalFile::History(timeline) => {
                    index.timelines.insert(timeline);
                    index.announced.extend(stored.archived.map(|time| (timeline, time)));
                    let text = archive.history_file(timeline)?.unwrap_or_default();
                    match TimelineHistory::parse(timeline, &text) {
                        Ok(history) if !history.ancestors.is_empty() && text.ends_with(b"\n") => {
                            index.histories.insert(timeline, history);
                        }
                        Ok(_) => tracing::warn!("{} in the archive is cut short", stored.file),
                        Err(error) => tracing::warn!("{error}"),
                    }
                }
                WalFile::BackupLabel(..) => {}
            }
        }
        for history in index.histories.clone().into_values() {
            for (timeline, _) in &history.ancestors {
                index.histories.entry(*timeline).or_insert_with(|| history.up_to(*timeline));
                index.timelines.insert(*timeline);
            }
        }
        Ok(index)
    }

    /// A history file has no checksum. But a timeline's first segment begins with its parent's pages, which shows a
    /// fork that is said to be earlier than it was.
    pub fn is_history_contradicted(&self, archive: &dyn WalSource, timeline: TimelineId) -> Result<bool> {
        let Some(first) = self.segments_of(timeline).next() else { return Ok(false) };
        let Some(mut reader) = unless_damaged(archive.open_segment(first))? else { return Ok(false) };
        let Some((start, page)) = reader.next_page()? else { return Ok(false) };
        Ok(page_timeline(page, start).is_some_and(|begun| begun < self.history(timeline).timeline_at(start)))
    }

    /// The size of the archive's segments, as the newest readable one states it.
    pub fn segment_size(&self, archive: &dyn WalSource) -> Result<Option<SegmentSize>> {
        for name in self.segments.keys().rev() {
            if let Some(reader) = unless_damaged(archive.open_segment(*name))? {
                return Ok(Some(reader.identity.segment_size));
            }
        }
        Ok(None)
    }

    /// Every timeline that the archive has a trace of, ascending.
    pub fn timelines(&self) -> impl DoubleEndedIterator<Item = TimelineId> {
        self.timelines.iter().copied()
    }

    /// A timeline whose history is unknown appears to have no ancestors.
    pub fn history(&self, timeline: TimelineId) -> TimelineHistory {
        self.histories.get(&timeline).cloned().unwrap_or(TimelineHistory::root(timeline))
    }

    /// Each timeline that another has forked from, and where.
    pub(super) fn forks(&self) -> Vec<(TimelineId, Lsn)> {
        self.histories.values().flat_map(|history| history.ancestors.iter().copied()).collect()
    }

    /// A segment's file, unless only a part of it is archived.
    pub fn whole_segment(&self, name: SegmentName) -> Option<&ArchivedFile> {
        self.segments.get(&name).filter(|stored| !stored.file.is_partial())
    }

    /// When a segment was archived, whole or in part.
    pub fn archived_at(&self, name: SegmentName) -> Option<Timestamp> {
        self.segments.get(&name)?.archived
    }

    pub fn is_partial(&self, name: SegmentName) -> bool {
        self.segments.get(&name).is_some_and(|stored| stored.file.is_partial())
    }

    /// Whether the length of a segment's file shows that it cannot be whole. An encrypted file is a little longer
    /// than its contents, and no codec gets a segment's header into so few bytes.
    pub fn is_cut_short(&self, name: SegmentName, size: SegmentSize) -> bool {
        self.segments.get(&name).is_some_and(|stored| {
            let least = if stored.codec == Codec::None { size.bytes() } else { 32 };
            !stored.file.is_partial() && stored.bytes < least
        })
    }

    pub fn last_archived_on(&self, timeline: TimelineId) -> Option<Timestamp> {
        self.of_timeline(timeline).filter_map(|(_, stored)| stored.archived).max()
    }

    /// When the timeline's own history file was archived.
    pub fn announced_at(&self, timeline: TimelineId) -> Option<Timestamp> {
        self.announced.get(&timeline).copied()
    }

    /// Ascending.
    pub fn segments_of(&self, timeline: TimelineId) -> impl Iterator<Item = SegmentName> {
        self.of_timeline(timeline).map(|(name, _)| *name)
    }

    fn of_timeline(&self, timeline: TimelineId) -> impl Iterator<Item = (&SegmentName, &ArchivedFile)> {
        let first = SegmentSize::DEFAULT.name(timeline, Lsn(0));
        self.segments.range(first..).take_while(move |(name, _)| name.timeline == timeline)
    }

    /// Whether any segment on the path to `history`'s timeline begins after `position`.
    pub fn continues_after(&self, history: &TimelineHistory, size: SegmentSize, position: Lsn) -> bool {
        history.stretches().into_iter().any(|(timeline, stretch)| {
            let mut starts = self.of_timeline(timeline).filter_map(|(name, _)| name.start(size));
            starts.any(|start| position < start && start < stretch.end)
        })
    }

    /// The runs of segments that are absent or not whole. A partial segment is enough only at the end.
    fn lost_within(
        &self,
        range: &RangeInclusive<SegmentName>,
        size: SegmentSize,
    ) -> Vec<RangeInclusive<SegmentName>> {
        let mut lost = Vec::new();
        let mut expected = *range.start();
        for (name, stored) in self.segments.range(range.clone()) {
            if self.is_cut_short(*name, size) || stored.file.is_partial() && name != range.end() {
                continue;
            }
            if expected < *name
                && let Some(start) = name.start(size)
            {
                lost.push(expected..=size.name(name.timeline, Lsn(start.0.saturating_sub(1))));
            }
            expected = name.next(size);
        }
        if expected <= *range.end() {
            lost.push(expected..=*range.end());
        }
        lost
    }

    pub fn summary(&self, timeline: TimelineId, size: SegmentSize) -> TimelineSummary {
        let stored: Vec<_> = self.of_timeline(timeline).collect();
        let range = stored.first().zip(stored.last()).map(|(first, last)| *first.0..=*last.0);
        TimelineSummary {
            timeline,
            fork: self.history(timeline).ancestors.last().copied(),
            lost: range.as_ref().map_or(Vec::new(), |range| self.lost_within(range, size)),
            range,
            segments: stored.len(),
            stored_bytes: stored.iter().map(|(_, stored)| stored.bytes).sum(),
            codec: stored.last().map_or(Codec::None, |(_, stored)| stored.codec),
        }
    }
}
