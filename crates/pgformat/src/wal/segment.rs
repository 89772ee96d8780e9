//! Segment sizes and names. A name gives a position only together with a size.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::lsn::parse_hex;
use crate::{Error, Lsn, TimelineId};

/// A cluster's WAL segment size: a power of two from 1 MiB to 1 GiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "u32", try_from = "u32")]
pub struct SegmentSize(u32);

impl SegmentSize {
    pub const DEFAULT: SegmentSize = SegmentSize(16 << 20);

    pub fn bytes(self) -> u64 {
        self.0.into()
    }

    pub fn offset(self, lsn: Lsn) -> u64 {
        lsn.0 % self.bytes()
    }

    pub fn segment_start(self, lsn: Lsn) -> Lsn {
        Lsn(lsn.0 - self.offset(lsn))
    }

    /// The segment that holds the byte at `lsn`.
    pub fn name(self, timeline: TimelineId, lsn: Lsn) -> SegmentName {
        SegmentName { timeline, high: (lsn.0 >> 32) as u32, low: lsn.0 as u32 / self.0 }
    }
}

impl From<SegmentSize> for u32 {
    fn from(size: SegmentSize) -> u32 {
        size.0
    }
}

impl TryFrom<u32> for SegmentSize {
    type Error = Error;

    fn try_from(bytes: u32) -> Result<Self, Error> {
        if bytes.is_power_of_two() && (1 << 20..=1 << 30).contains(&bytes) {
            Ok(SegmentSize(bytes))
        } else {
            Err(Error::Malformed(format!("{bytes} is not a WAL segment size")))
        }
    }
}

/// The 24 hexadecimal digits that name a segment. Its position depends on the segment size too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentName {
    pub timeline: TimelineId,
    high: u32,
    low: u32,
}

impl SegmentName {
    pub fn parse(name: &str) -> Option<Self> {
        if name.len() != 24 || !name.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'A'..=b'F')) {
            return None;
        }
        let part = |at: usize| parse_hex(&name[at..at + 8]);
        Some(Self { timeline: TimelineId(part(0)?), high: part(8)?, low: part(16)? })
    }

    /// The segment that follows on the same timeline.
    pub fn next(self, size: SegmentSize) -> Self {
        size.name(self.timeline, Lsn(self.start(size).unwrap_or_default().0.wrapping_add(size.bytes())))
    }

    /// Where the segment begins, or `None` if no segment of this size has this name.
    pub fn start(self, size: SegmentSize) -> Option<Lsn> {
        Some(Lsn(u64::from(self.high) << 32 | u64::from(self.low.checked_mul(size.0)?)))
    }
}

impl fmt::Display for SegmentName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08X}{:08X}{:08X}", self.timeline.0, self.high, self.low)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_segment_size_moves_the_rollover_in_names() {
        let last_byte = Lsn(0x2_FFFF_FFFF);
        for (size, name) in [(1 << 20, "0000000A0000000200000FFF"), (64 << 20, "0000000A000000020000003F")] {
            let size = SegmentSize::try_from(size).unwrap();
            assert_eq!(size.name(TimelineId(10), last_byte).to_string(), name);
            assert_eq!(SegmentName::parse(name).unwrap().start(size), Some(size.segment_start(last_byte)));
        }
        assert_eq!(SegmentName::parse("0000000A0000000200000FFF").unwrap().start(SegmentSize::DEFAULT), None);
        assert!(SegmentSize::try_from(3 << 20).is_err());
    }
}
