//! What an archive holds at one moment: its timelines as a tree, and each one's segments.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use jiff::Timestamp;
use pgthaw_pgformat::wal::{SegmentName, SegmentSize, page_timeline};
use pgthaw_pgformat::{Lsn, TimelineHistory, TimelineId};

use super::{Archive, WalFile};
use crate::{Codec, Result, unless_damaged};

#[derive(Clone, Copy)]
struct Stored {
    bytes: u64,
    codec: Codec,
    partial: bool,
    archived: Option<Timestamp>,
}

#[derive(Default)]
pub struct ArchiveIndex {
    segments: BTreeMap<SegmentName, Stored>,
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

impl Archive {
    pub fn index(&self) -> Result<ArchiveIndex> {
        let mut index = ArchiveIndex::default();
        for entry in self.store.list(&self.directory)? {
            match WalFile::from_stored_name(&entry.name) {
                Some((file @ (WalFile::Segment(name) | WalFile::Partial(name)), codec)) => {
                    let stored = Stored {
                        bytes: entry.len.unwrap_or_default(),
                        codec,
                        partial: file == WalFile::Partial(name),
                        archived: entry.modified.try_into().ok(),
                    };
                    let known = index.segments.entry(name).or_insert(stored);
                    *known = if known.partial { stored } else { *known };
                    index.timelines.insert(name.timeline);
                }
                Some((file @ WalFile::History(timeline), _)) => {
                    index.timelines.insert(timeline);
                    index.announced.extend(Timestamp::try_from(entry.modified).map(|time| (timeline, time)));
                    let text = self.read_text(file)?.unwrap_or_default();
                    match TimelineHistory::parse(timeline, &text) {
                        Ok(history) if !history.ancestors.is_empty() && text.ends_with(b"\n") => {
                            drop(index.histories.insert(timeline, history))
                        }
                        Ok(_) => tracing::warn!("{file} in the archive is cut short"),
                        Err(error) => tracing::warn!("{error}"),
                    }
                }
                _ => {}
            }
        }
        for history in index.histories.clone().into_values() {
            for (depth, (timeline, _)) in history.ancestors.iter().enumerate() {
                let ancestor = || TimelineHistory {
                    timeline: *timeline,
                    ancestors: history.ancestors[..depth].to_vec(),
                };
                index.histories.entry(*timeline).or_insert_with(ancestor);
                index.timelines.insert(*timeline);
            }
        }
        Ok(index)
    }

    /// A history file has no checksum. But a timeline's first segment begins with its parent's pages, which shows a
    /// fork that is said to be earlier than it was.
    pub fn contradicts_history(&self, index: &ArchiveIndex, timeline: TimelineId) -> Result<bool> {
        let Some(first) = index.segments_of(timeline).next() else { return Ok(false) };
        let Some(mut reader) = unless_damaged(self.open_segment(first))? else { return Ok(false) };
        let Some((start, page)) = reader.next_page()? else { return Ok(false) };
        Ok(page_timeline(page, start).is_some_and(|begun| begun < index.history(timeline).timeline_at(start)))
    }

    /// The size of the archive's segments, as the newest readable one states it.
    pub fn segment_size(&self, index: &ArchiveIndex) -> Result<Option<SegmentSize>> {
        for name in index.segments.keys().rev() {
            if let Some(reader) = unless_damaged(self.open_segment(*name))? {
                return Ok(Some(reader.identity.segment_size));
            }
        }
        Ok(None)
    }
}

impl ArchiveIndex {
    /// Every timeline that the archive has a trace of, ascending.
    pub fn timelines(&self) -> impl DoubleEndedIterator<Item = TimelineId> {
        self.timelines.iter().copied()
    }

    /// A timeline whose history is unknown appears to have no ancestors.
    pub fn history(&self, timeline: TimelineId) -> TimelineHistory {
        self.histories.get(&timeline).cloned().unwrap_or(TimelineHistory::root(timeline))
    }

    /// When a segment was archived, whole or in part.
    pub fn archived_at(&self, name: SegmentName) -> Option<Timestamp> {
        self.segments.get(&name)?.archived
    }

    pub fn is_partial(&self, name: SegmentName) -> bool {
        self.segments.get(&name).is_some_and(|stored| stored.partial)
    }

    /// Whether the length of a segment's file shows that it cannot be whole. An encrypted file is a little longer
    /// than its contents, and no codec gets a segment's header into so few bytes.
    pub fn is_cut_short(&self, name: SegmentName, size: SegmentSize) -> bool {
        self.segments.get(&name).is_some_and(|stored| {
            let least = if stored.codec == Codec::None { size.bytes() } else { 32 };
            !stored.partial && stored.bytes < least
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

    fn of_timeline(&self, timeline: TimelineId) -> impl Iterator<Item = (&SegmentName, &Stored)> {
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
            if self.is_cut_short(*name, size) || stored.partial && name != range.end() {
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
