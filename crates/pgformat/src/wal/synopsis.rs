//! What one segment holds, in a few hundred bytes.
//!
//! A synopsis has a segment's *landmarks*: every event that a recovery depends on, and of the many transactions only
//! those that bound the others. Whoever follows the landmarks learns what reading the segment would have told, unless
//! the place that is looked for lies in it. A record that runs on into the next segment is in neither synopsis, so each
//! keeps its part, and [`Synopsis::join`] puts the two together.

use serde::{Deserialize, Serialize};

use super::decoder::{Break, CONTINUES_RECORD, Decoder, OVERWRITES_ABORTED_RECORD};
use super::losses::{LossCounter, Losses};
use super::record::{HEADER_LEN, may_be_event};
use super::{Event, WalIdentity, WalRecord};
use crate::page::Page;
use crate::{Fields, Lsn, PAGE_SIZE};

/// How much of a record that spans two segments is kept. Most events are shorter.
const FRAGMENT_LEN: usize = 256;

/// A record's place, and what it says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Landmark {
    pub lsn: Lsn,
    pub end: Lsn,
    pub event: Option<Event>,
}

impl Landmark {
    pub fn of(record: &WalRecord<'_>) -> Self {
        Self { lsn: record.lsn, end: record.end, event: record.event() }
    }
}

/// One segment's part of a record that spans two.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Fragment {
    /// How many of the record's bytes lie beyond the boundary.
    later_len: u32,
    first_bytes: Vec<u8>,
}

/// The transaction ids from `first` to `first + span`, which may wrap around.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct XidRange {
    first: u32,
    span: u32,
}

impl XidRange {
    fn contains(self, xid: u32) -> bool {
        xid.wrapping_sub(self.first) <= self.span
    }

    fn with(self, xid: u32) -> Self {
        let after_first = xid.wrapping_sub(self.first);
        if self.contains(xid) {
            self
        } else if after_first as i32 > 0 {
            Self { span: after_first, ..self }
        } else {
            Self { first: xid, span: self.span.saturating_add(self.first.wrapping_sub(xid)) }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Synopsis {
    pub identity: WalIdentity,
    pub start: Lsn,
    /// The end of the record that the segment before has begun.
    head: Fragment,
    /// The first record that lies wholly inside, and the position that it gives for the one before.
    first: Option<(Lsn, Lsn)>,
    /// In order. The last whole record is always among them.
    pub landmarks: Vec<Landmark>,
    /// The record that the next segment ends, and where it begins.
    tail: Option<(Lsn, Fragment)>,
    ended_xids: Option<XidRange>,
    /// In microseconds, the most by which a commit is dated before an earlier one.
    pub clock_step_back: i64,
    pub losses: Losses,
}

/// How one segment leads into the next.
pub struct Seam {
    /// The record that lies in both.
    pub spanning: Option<Landmark>,
    /// Where the next segment's first record begins.
    pub next_record: Lsn,
}

impl Synopsis {
    /// Whether this transaction may end in a record that lies wholly inside.
    pub fn may_end(&self, xid: u32) -> bool {
        self.ended_xids.is_some_and(|range| range.contains(xid))
    }

    /// Where the first record that lies wholly inside begins.
    pub fn first_record(&self) -> Option<Lsn> {
        self.first.map(|(lsn, _)| lsn)
    }

    /// Whether its positions are in order and within its segment, as those of one that was built here always are.
    pub fn is_well_formed(&self) -> bool {
        let Some(end) = self.start.0.checked_add(self.identity.segment_size.bytes()) else { return false };
        let is_inside = |lsn: Lsn| (self.start.0..end).contains(&lsn.0);
        self.landmarks.is_sorted_by(|earlier, later| earlier.end <= later.lsn)
            && self
                .landmarks
                .iter()
                .all(|mark| is_inside(mark.lsn) && mark.lsn < mark.end && mark.end.0 <= end)
            && self.first_record().is_none_or(is_inside)
            && self.tail.as_ref().is_none_or(|(lsn, _)| is_inside(*lsn))
    }

    /// `None` if `next` does not continue this segment, or if only reading both would tell.
    pub fn join(&self, next: &Synopsis) -> Option<Seam> {
        let (next_record, its_previous) = next.first?;
        let last_whole = self.landmarks.last()?.lsn;
        let is_adjacent = next.start.0.checked_sub(self.start.0) == Some(self.identity.segment_size.bytes());
        if !is_adjacent || next.identity != self.identity {
            return None;
        }
        let Some((lsn, tail)) = &self.tail else {
            let continues = next.head.later_len == 0 && its_previous == last_whole;
            return continues.then_some(Seam { spanning: None, next_record });
        };
        if tail.later_len != next.head.later_len || its_previous != *lsn {
            return None;
        }
        // The next record begins where this one ends, or else right after a page's header.
        let in_page = next_record.0 % PAGE_SIZE as u64;
        let begins_page = in_page == self.identity.header_len(Lsn(next_record.0 - in_page)) as u64;
        let end = if begins_page { Lsn(next_record.0 - in_page) } else { next_record };

        let bytes = [&tail.first_bytes[..], &next.head.first_bytes].concat();
        let len = bytes.u32_at(0)? as usize;
        if bytes.len() < HEADER_LEN || bytes.u64_at(8)? != last_whole.0 {
            return None;
        }
        let mut spanning = Landmark { lsn: *lsn, end, event: None };
        if may_be_event(&bytes) {
            let crc = crc32c::crc32c_append(crc32c::crc32c(&bytes[HEADER_LEN..]), &bytes[..20]);
            if bytes.len() != len || bytes.u32_at(20)? != crc {
                return None;
            }
            spanning.event =
                WalRecord { lsn: *lsn, end, len, identity: self.identity, bytes: &bytes }.event();
        }
        Some(Seam { spanning: Some(spanning), next_record })
    }
}

/// A transaction's record, with its time.
type Dated = Option<(i64, Landmark)>;

/// Of the records of one kind, the last so far and the one with the latest time.
#[derive(Default)]
struct Bounds {
    last: Option<Landmark>,
    latest: Dated,
}

impl Bounds {
    fn see(&mut self, time: i64, landmark: &Landmark) {
        if self.latest.as_ref().is_none_or(|(latest, _)| time > *latest) {
            self.latest = Some((time, landmark.clone()));
        }
        self.last = Some(landmark.clone());
    }
}

/// Picks the landmarks from a segment's records.
#[derive(Default)]
struct Picker {
    picked: Vec<Landmark>,
    first: Option<(Lsn, Lsn)>,
    last: Option<(Lsn, Lsn)>,
    commits: Bounds,
    rollbacks: Bounds,
    prepares: Bounds,
    earliest_commit: Dated,
    clock_step_back: i64,
    ended_xids: Option<XidRange>,
    losses: LossCounter,
}

impl Picker {
    fn see(&mut self, record: &WalRecord<'_>) {
        self.first.get_or_insert_with(|| (record.lsn, record.previous()));
        self.last = Some((record.lsn, record.end));
        let landmark = Landmark::of(record);
        self.losses.see(record, landmark.event.as_ref());
        match landmark.event {
            None | Some(Event::RelationRewritten(_) | Event::DatabaseRewritten(_)) => {}
            Some(Event::Prepare { time }) => self.prepares.see(time, &landmark),
            Some(Event::TransactionEnd { xid, time, committed }) => {
                let range = self.ended_xids.unwrap_or(XidRange { first: xid, span: 0 });
                self.ended_xids = Some(range.with(xid));
                if committed { self.see_commit(time, &landmark) } else { self.rollbacks.see(time, &landmark) }
            }
            Some(_) => {
                // So that it is known which transactions had ended by this event.
                self.pick_last_transactions();
                self.picked.push(landmark);
            }
        }
    }

    fn see_commit(&mut self, time: i64, landmark: &Landmark) {
        match &self.commits.latest {
            Some((latest, _)) => self.clock_step_back = self.clock_step_back.max(latest.saturating_sub(time)),
            None => self.picked.push(landmark.clone()),
        }
        if self.earliest_commit.as_ref().is_none_or(|(earliest, _)| time < *earliest) {
            self.earliest_commit = Some((time, landmark.clone()));
        }
        self.commits.see(time, landmark);
    }

    fn pick_last_transactions(&mut self) {
        for bounds in [&mut self.commits, &mut self.rollbacks, &mut self.prepares] {
            self.picked.extend(bounds.last.take());
        }
    }

    fn take_landmarks(&mut self) -> Vec<Landmark> {
        self.pick_last_transactions();
        let mut landmarks = std::mem::take(&mut self.picked);
        let extremes =
            [&self.commits.latest, &self.rollbacks.latest, &self.prepares.latest, &self.earliest_commit];
        landmarks.extend(extremes.into_iter().flatten().map(|(_, landmark)| landmark.clone()));
        landmarks.extend(self.last.map(|(lsn, end)| Landmark { lsn, end, event: None }));
        // The sort is stable, so a last record that has been picked with its event keeps that.
        landmarks.sort_by_key(|landmark| landmark.lsn);
        landmarks.dedup_by_key(|landmark| landmark.lsn);
        landmarks
    }
}

/// Is given all the pages of one segment, and verifies the records that lie wholly inside it.
pub struct SynopsisBuilder {
    identity: WalIdentity,
    start: Lsn,
    decoder: Decoder,
    head: Fragment,
    picker: Picker,
}

impl SynopsisBuilder {
    pub fn new(identity: WalIdentity, start: Lsn) -> Self {
        let decoder = Decoder::new(identity, start);
        Self { identity, start, decoder, head: Fragment::default(), picker: Picker::default() }
    }

    pub fn push(&mut self, address: Lsn, page: &Page) -> Result<(), Break> {
        if address != self.decoder.wanted() {
            return Ok(());
        }
        let flags = page.u16_at(2).unwrap_or_default();
        if address == self.start && flags & (CONTINUES_RECORD | OVERWRITES_ABORTED_RECORD) == CONTINUES_RECORD
        {
            let later_len = page.u32_at(16).unwrap_or_default();
            let rest = &page[self.identity.header_len(address)..];
            self.head =
                Fragment { later_len, first_bytes: rest[..FRAGMENT_LEN.min(later_len as usize)].to_vec() };
        }
        self.decoder.push(page, |record| self.picker.see(record))
    }

    pub fn finish(mut self) -> Synopsis {
        let tail = self.decoder.unfinished().map(|(lsn, missing, bytes)| {
            let first_bytes = bytes[..FRAGMENT_LEN.min(bytes.len())].to_vec();
            (lsn, Fragment { later_len: missing as u32, first_bytes })
        });
        Synopsis {
            identity: self.identity,
            start: self.start,
            head: self.head,
            first: self.picker.first,
            landmarks: self.picker.take_landmarks(),
            tail,
            ended_xids: self.picker.ended_xids,
            clock_step_back: self.picker.clock_step_back,
            losses: self.picker.losses.finish(),
        }
    }
}

#[test]
fn a_range_of_transactions_grows_both_ways_across_a_wraparound() {
    let range = XidRange { first: 4, span: 0 }.with(9).with(u32::MAX - 2).with(6);
    assert!([u32::MAX - 2, u32::MAX, 3, 9].into_iter().all(|xid| range.contains(xid)));
    assert!(!range.contains(10) && !range.contains(u32::MAX - 3));
}
