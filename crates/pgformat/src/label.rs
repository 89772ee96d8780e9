use crate::wal::SegmentSize;
use crate::{Error, Lsn, TimelineId};

/// What we need from `backup_label`, the file that tells recovery where to begin.
#[derive(Debug, PartialEq, Eq)]
pub struct BackupLabel {
    pub start: Lsn,
    pub timeline: TimelineId,
    pub from_standby: bool,
}

impl BackupLabel {
    /// The file for a backup whose checkpoint has its record at `checkpoint`. The server reads the lines in this order, and
    /// has no use for the time.
    pub fn text(&self, checkpoint: Lsn, size: SegmentSize, name: &str) -> String {
        let Self { start, timeline, from_standby } = *self;
        let segment = size.name(timeline, start);
        let role = if from_standby { "standby" } else { "primary" };
        format!(
            "START WAL LOCATION: {start} (file {segment})\nCHECKPOINT LOCATION: {checkpoint}\nBACKUP METHOD: streamed\n\
             BACKUP FROM: {role}\nSTART TIME: unknown\nLABEL: {name}\nSTART TIMELINE: {timeline}\n"
        )
    }

    pub fn parse(text: &str) -> Result<Self, Error> {
        let field = |name: &str| {
            text.lines()
                .find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")?.split(' ').next())
                .ok_or_else(|| Error::Malformed(format!("backup_label has no {name} line")))
        };
        Ok(Self {
            start: field("START WAL LOCATION")?.parse()?,
            timeline: field("START TIMELINE")?.parse()?,
            from_standby: field("BACKUP FROM")? == "standby",
        })
    }
}
