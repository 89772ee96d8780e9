//! The names of files in the WAL archive, as the server gives them and as they are stored.

use std::fmt;
use std::str::FromStr;

use pgthaw_pgformat::TimelineId;
use pgthaw_pgformat::wal::SegmentName;

use crate::{Codec, Error, Result};

/// A file that a server archives or asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WalFile {
    Segment(SegmentName),
    /// The beginning of a segment that was never finished on its timeline, or is still being received.
    Partial(SegmentName),
    History(TimelineId),
    /// A backup's label, with the offset in the segment at which the backup began.
    BackupLabel(SegmentName, u32),
}

const SUFFIXES: [(Codec, &str); 4] =
    [(Codec::Zstd, ".zst"), (Codec::None, ""), (Codec::Zlib, ".gz"), (Codec::Lz4, ".lz4")];

impl WalFile {
    pub fn segment(self) -> Option<SegmentName> {
        match self {
            WalFile::Segment(name) | WalFile::Partial(name) => Some(name),
            WalFile::History(_) | WalFile::BackupLabel(..) => None,
        }
    }

    pub fn is_partial(self) -> bool {
        matches!(self, WalFile::Partial(_))
    }

    pub(super) fn stored_name(self, codec: Codec) -> String {
        let suffix = SUFFIXES.iter().find(|(known, _)| *known == codec).map_or("", |(_, suffix)| suffix);
        format!("{self}{suffix}")
    }

    /// Every name that this file may be stored under, whichever tool stored it.
    pub(super) fn stored_names(self) -> Vec<(Codec, String)> {
        let mut names = Vec::from(SUFFIXES.map(|(codec, suffix)| (codec, format!("{self}{suffix}"))));
        if let WalFile::Partial(segment) = self {
            // pg_receivewal puts the suffixes the other way round.
            let compressed = SUFFIXES.iter().filter(|(codec, _)| *codec != Codec::None);
            names.extend(compressed.map(|(codec, suffix)| (*codec, format!("{segment}{suffix}.partial"))));
        }
        names
    }

    pub(super) fn from_stored_name(name: &str) -> Option<(Self, Codec)> {
        let mut compressed = SUFFIXES.iter().filter(|(codec, _)| *codec != Codec::None);
        let (codec, suffix) =
            compressed.find(|(_, suffix)| name.contains(suffix)).unwrap_or(&(Codec::None, ""));
        let file: WalFile = name.replacen(suffix, "", 1).parse().ok()?;
        let is_suffix_in_place =
            name.ends_with(suffix) || file.is_partial() && name[24..].starts_with(suffix);
        is_suffix_in_place.then_some((file, *codec))
    }
}

impl fmt::Display for WalFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            WalFile::Segment(name) => write!(f, "{name}"),
            WalFile::Partial(name) => write!(f, "{name}.partial"),
            WalFile::History(timeline) => f.write_str(&timeline.history_file_name()),
            WalFile::BackupLabel(name, offset) => write!(f, "{name}.{offset:08X}.backup"),
        }
    }
}

impl FromStr for WalFile {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let hex = |text: &str| {
            let is_hex =
                text.len() == 8 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'A'..=b'F'));
            if is_hex { u32::from_str_radix(text, 16).ok() } else { None }
        };
        let file = match name.split('.').collect::<Vec<_>>()[..] {
            [segment] => SegmentName::parse(segment).map(WalFile::Segment),
            [segment, "partial"] => SegmentName::parse(segment).map(WalFile::Partial),
            [timeline, "history"] => hex(timeline).map(|timeline| WalFile::History(TimelineId(timeline))),
            [segment, offset, "backup"] => SegmentName::parse(segment)
                .zip(hex(offset))
                .map(|(segment, offset)| WalFile::BackupLabel(segment, offset)),
            _ => None,
        };
        file.ok_or_else(|| Error::Invalid(format!("{name:?} is not the name of a WAL file")))
    }
}

#[test]
fn every_stored_name_leads_back_to_its_file_and_no_other_name_does() {
    for name in [
        "0000000A00000001000000FF",
        "0000000A00000001000000FF.partial",
        "0000000A.history",
        "0000000A00000001000000FF.00000028.backup",
    ] {
        let file: WalFile = name.parse().unwrap();
        assert_eq!(file.to_string(), name);
        for (codec, stored) in file.stored_names() {
            assert_eq!(WalFile::from_stored_name(&stored), Some((file, codec)));
            assert_eq!(WalFile::from_stored_name(&format!("{stored}.x1Y.part")), None);
        }
    }
    assert_eq!(WalFile::from_stored_name("0000000A.gz.history"), None);
    assert!("../0000000A.history".parse::<WalFile>().is_err());
}
