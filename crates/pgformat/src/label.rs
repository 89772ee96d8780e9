use crate::{Error, Lsn, TimelineId};

/// What we need from `backup_label`, the file that tells recovery where to begin.
#[derive(Debug, PartialEq, Eq)]
pub struct BackupLabel {
    pub start: Lsn,
    pub timeline: TimelineId,
    pub from_standby: bool,
}

impl BackupLabel {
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
