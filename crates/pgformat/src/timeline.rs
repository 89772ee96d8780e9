//! Timelines and their history files.
//!
//! A timeline's number is hexadecimal in file names and decimal everywhere else.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Error, Lsn};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TimelineId(pub u32);

impl TimelineId {
    /// The only timeline without a history file.
    pub const FIRST: TimelineId = TimelineId(1);

    pub fn history_file_name(self) -> String {
        format!("{:08X}.history", self.0)
    }
}

impl fmt::Display for TimelineId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for TimelineId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.parse() {
            Ok(number) if number > 0 => Ok(TimelineId(number)),
            _ => Err(Error::Malformed(format!("{text:?} is not a timeline number"))),
        }
    }
}

/// The path from the first timeline to one timeline.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TimelineHistory {
    pub timeline: TimelineId,
    /// Each ancestor, oldest first, with the position at which the path leaves it.
    pub ancestors: Vec<(TimelineId, Lsn)>,
}

fn parse_history_line(line: &str) -> Option<(TimelineId, Lsn)> {
    let mut words = line.split_whitespace();
    Some((words.next()?.parse().ok()?, words.next()?.parse().ok()?))
}

impl TimelineHistory {
    /// A timeline with no known ancestors: the first, or one that `pg_resetwal` made.
    pub fn root(timeline: TimelineId) -> Self {
        Self { timeline, ancestors: Vec::new() }
    }

    pub fn parse(timeline: TimelineId, file: &[u8]) -> Result<Self, Error> {
        let mut ancestors: Vec<(TimelineId, Lsn)> = Vec::new();
        for line in String::from_utf8_lossy(file).lines().map(str::trim) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let invalid = || {
                Error::Malformed(format!("{} has the invalid line {line:?}", timeline.history_file_name()))
            };
            let (ancestor, fork) = parse_history_line(line).ok_or_else(invalid)?;
            if ancestor >= timeline || ancestors.last().is_some_and(|(last, _)| ancestor <= *last) {
                return Err(invalid());
            }
            ancestors.push((ancestor, fork));
        }
        Ok(Self { timeline, ancestors })
    }

    /// The part of this history that leads to `timeline`.
    pub fn up_to(&self, timeline: TimelineId) -> Self {
        let earlier = self.ancestors.iter().take_while(|(ancestor, _)| *ancestor < timeline);
        Self { timeline, ancestors: earlier.copied().collect() }
    }

    /// The WAL that each timeline contributes to this history, oldest first.
    pub fn stretches(&self) -> Vec<(TimelineId, Range<Lsn>)> {
        let mut stretches = Vec::new();
        let mut timeline = self.timeline;
        let mut end = Lsn(u64::MAX);
        for (parent, fork) in self.ancestors.iter().rev() {
            // A fork lies before its parent's own when recovery stopped inside a still older timeline.
            if *fork < end {
                stretches.push((timeline, *fork..end));
                end = *fork;
            }
            timeline = *parent;
        }
        stretches.push((timeline, Lsn(0)..end));
        stretches.reverse();
        stretches
    }

    /// The timeline that wrote the byte at `lsn`.
    pub fn timeline_at(&self, lsn: Lsn) -> TimelineId {
        let found = self.stretches().into_iter().find(|(_, stretch)| lsn < stretch.end);
        found.map_or(self.timeline, |(timeline, _)| timeline)
    }

    /// Whether the WAL of `timeline` up to `end` (exclusive) is part of this history.
    pub fn contains(&self, timeline: TimelineId, end: Lsn) -> bool {
        self.stretches().iter().any(|(id, stretch)| *id == timeline && end <= stretch.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_decimal_inside_the_file_and_hexadecimal_in_its_name() {
        let file = b"# comment\n1\t0/3000000\tno recovery target specified\n\n10\t0/5000100\tbefore x\n";
        let history = TimelineHistory::parse(TimelineId(11), file).unwrap();
        assert_eq!(history.timeline.history_file_name(), "0000000B.history");
        assert!(history.contains(TimelineId(10), Lsn(0x500_0100)));
        assert!(!history.contains(TimelineId(10), Lsn(0x500_0101)));
        assert!(!history.contains(TimelineId(2), Lsn(1)));
        assert!(history.contains(TimelineId(11), Lsn(u64::MAX)));
        assert!(TimelineHistory::parse(TimelineId(3), b"2 0/1\n1 0/2\n").is_err());
    }
}
