//! How `check` prints its report.

use jiff::Timestamp;
use pgthaw_engine::check::{Archiving, Recoverable, Report};
use serde_json::{Value, json};

use super::{local_time, printable_lines};

fn archiving(report: &Report) -> &'static str {
    match report.archiving {
        Archiving::Working => "working",
        Archiving::Broken => "broken",
        Archiving::Unused => "unused",
        Archiving::Unknown => "unknown",
    }
}

fn age(time: Timestamp) -> i64 {
    Timestamp::now().duration_since(time).as_secs()
}

pub fn plain(instance: &str, report: &Report) -> String {
    let mut lines =
        vec![format!("instance {instance}: {}", if report.problems.is_empty() { "OK" } else { "FAILED" })];
    lines.extend(report.problems.iter().map(|problem| format!("problem: {problem}")));
    if let Some((id, time)) = &report.newest_backup {
        lines.push(format!("newest backup: {id}, {} ({} s ago)", local_time(*time), age(*time)));
    }
    let last = report.last_archived.map(|time| format!("; the last segment arrived at {}", local_time(time)));
    lines.push(format!("archiving: {}{}", archiving(report), last.unwrap_or_default()));
    for Recoverable { timeline, backup, from, to } in &report.recoverable {
        let span = format!("{} to {}", local_time(*from), local_time(*to));
        lines.push(format!("recoverable: {span} on timeline {timeline}, from backup {backup}"));
    }
    printable_lines(lines)
}

pub fn json(instance: &str, report: &Report) -> Value {
    let range = |range: &Recoverable| json!({ "tli": range.timeline, "backup-id": range.backup, "from": local_time(range.from), "to": local_time(range.to) });
    json!({
        "instance": instance,
        "ok": report.problems.is_empty(),
        "problems": report.problems,
        "usable-backups": report.usable_backups,
        "newest-backup": report.newest_backup.as_ref().map(|(id, time)| json!({ "id": id, "time": local_time(*time), "age-seconds": age(*time) })),
        "archiving": archiving(report),
        "last-archived-time": report.last_archived.map(local_time),
        "recoverable": report.recoverable.iter().map(range).collect::<Value>(),
    })
}

/// Names and ids have no character that a label would need to escape.
pub fn prometheus(instance: &str, report: &Report) -> String {
    let mut text = String::new();
    let mut gauge = |name: &str, help: &str, samples: Vec<(String, i64)>| {
        text += &format!("# HELP pgthaw_{name} {help}\n# TYPE pgthaw_{name} gauge\n");
        for (labels, value) in samples {
            text += &format!("pgthaw_{name}{{backup_instance=\"{instance}\"{labels}}} {value}\n");
        }
    };
    let one = |value: Option<i64>| Vec::from_iter(value.map(|value| (String::new(), value)));
    gauge("problems", "How many things are wrong.", one(Some(report.problems.len() as i64)));
    gauge("usable_backups", "How many backups can be restored.", one(Some(report.usable_backups as i64)));
    let newest = report.newest_backup.as_ref().map(|(_, time)| time.as_second());
    gauge("newest_backup_timestamp_seconds", "The newest good backup's recovery time.", one(newest));
    let archiving_ok = match report.archiving {
        Archiving::Working => Some(1),
        Archiving::Broken => Some(0),
        Archiving::Unused | Archiving::Unknown => None,
    };
    gauge("archiving_ok", "Whether the server's WAL reaches the catalog.", one(archiving_ok));
    let last_archived = report.last_archived.map(Timestamp::as_second);
    gauge("last_archived_timestamp_seconds", "When the last segment arrived.", one(last_archived));

    let labels =
        |range: &Recoverable| format!(",timeline=\"{}\",backup=\"{}\"", range.timeline, range.backup);
    let beginnings = report.recoverable.iter().map(|range| (labels(range), range.from.as_second()));
    gauge("recoverable_from_timestamp_seconds", "Where a recoverable range begins.", beginnings.collect());
    let ends = report.recoverable.iter().map(|range| (labels(range), range.to.as_second()));
    gauge("recoverable_to_timestamp_seconds", "Where a recoverable range ends.", ends.collect());
    text
}
