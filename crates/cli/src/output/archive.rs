//! How `show --archive` prints an instance's timelines.

use pgthaw_catalog::{Control, Instance, Listing, TimelineSummary, WalArchive};
use pgthaw_pgformat::wal::SegmentSize;
use pgthaw_pgformat::{Lsn, TimelineHistory};
use serde_json::{Value, json};

use super::{backups, human_size};
use crate::error::Result;
use crate::identity::in_expected_order;

pub struct ArchiveView {
    listing: Listing,
    size: SegmentSize,
    timelines: Vec<(TimelineSummary, TimelineHistory)>,
}

fn status(summary: &TimelineSummary) -> &'static str {
    if summary.lost.is_empty() { "OK" } else { "DEGRADED" }
}

impl ArchiveView {
    pub fn of(instance: &Instance) -> Result<Self> {
        let listing = instance.list()?;
        let archive = instance.archive();
        let index = archive.index()?;
        let size = index.segment_size(&archive)?.unwrap_or(SegmentSize::DEFAULT);
        let timelines = index
            .timelines()
            .map(|timeline| (index.summary(timeline, size), index.history(timeline)))
            .collect();
        Ok(Self { listing, size, timelines })
    }

    fn backups_on(&self, summary: &TimelineSummary) -> impl Iterator<Item = &Control> {
        self.listing.backups().iter().filter(move |backup| backup.info.timeline == summary.timeline)
    }

    /// Rounded to hundredths.
    fn ratio(&self, summary: &TimelineSummary) -> f64 {
        let plain_bytes = summary.segments as u64 * self.size.bytes();
        (plain_bytes as f64 / summary.stored_bytes.max(1) as f64 * 100.0).round() / 100.0
    }

    pub fn table(&self) -> String {
        const COLUMNS: [&str; 11] = [
            "TLI",
            "Parent TLI",
            "Switchpoint",
            "Min Segno",
            "Max Segno",
            "N segments",
            "Size",
            "Zalg",
            "Zratio",
            "N backups",
            "Status",
        ];
        let row = |(summary, _): &(TimelineSummary, _)| {
            let range = summary.range.as_ref();
            vec![
                summary.timeline.to_string(),
                summary.fork.map_or(0, |(parent, _)| parent.0).to_string(),
                summary.fork.map_or(Lsn(0), |(_, at)| at).to_string(),
                range.map_or("-".into(), |range| range.start().to_string()),
                range.map_or("-".into(), |range| range.end().to_string()),
                summary.segments.to_string(),
                human_size(summary.stored_bytes),
                summary.codec.to_string(),
                format!("{:.2}", self.ratio(summary)),
                self.backups_on(summary).count().to_string(),
                status(summary).into(),
            ]
        };
        super::table(&COLUMNS, self.timelines.iter().map(row))
    }

    pub fn json(&self) -> Value {
        let timeline = |(summary, history): &(TimelineSummary, TimelineHistory)| {
            let is_before_fork = |backup: &&Control| {
                backup.info.timeline != summary.timeline
                    && history.contains(backup.info.timeline, backup.info.stop_lsn)
            };
            let lost = summary.lost.iter().map(|range| json!({ "begin-segno": range.start().to_string(), "end-segno": range.end().to_string() }));
            json!({
                "tli": summary.timeline,
                "parent-tli": summary.fork.map_or(0, |(parent, _)| parent.0),
                "switchpoint": summary.fork.map_or(Lsn(0), |(_, at)| at),
                "min-segno": summary.range.as_ref().map(|range| range.start().to_string()).unwrap_or_default(),
                "max-segno": summary.range.as_ref().map(|range| range.end().to_string()).unwrap_or_default(),
                "n-segments": summary.segments,
                "size": summary.stored_bytes,
                "zalg": summary.codec,
                "zratio": self.ratio(summary),
                "closest-backup-id": self.listing.usable().find(is_before_fork).map_or("", |backup| backup.info.id.as_str()),
                "status": status(summary),
                "lost-segments": lost.collect::<Value>(),
                "backups": in_expected_order(self.backups_on(summary).map(backups::json)),
            })
        };
        in_expected_order(self.timelines.iter().map(timeline)).into()
    }
}
