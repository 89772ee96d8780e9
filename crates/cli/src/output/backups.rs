//! How `show` prints backups. The names and columns are pg_probackup3's, so its scripts can read them.

use pgthaw_catalog::{BackupInfo, Control, Listing};
use serde_json::{Value, json};

use super::{human_size, local_time, printable};

fn wal_mode(info: &BackupInfo) -> &'static str {
    if info.stream { "STREAM" } else { "ARCHIVE" }
}

/// A backup that was not taken from a server is shown as what it is, so that no script takes it for one.
fn mode(info: &BackupInfo) -> String {
    if info.kind.is_server() { info.mode.to_string() } else { info.kind.to_string().to_uppercase() }
}

fn external_directories(info: &BackupInfo) -> Option<String> {
    let paths: Vec<String> =
        info.external_directories.iter().map(|directory| directory.location.to_string()).collect();
    (!paths.is_empty()).then(|| paths.join(":"))
}

fn duration(info: &BackupInfo) -> Option<String> {
    let millis = info.end_time?.duration_since(info.start_time).as_millis().max(0);
    Some(match millis / 1000 {
        0 => format!("{millis}ms"),
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m:{}s", seconds / 60, seconds % 60),
        seconds => format!("{}h:{}m", seconds / 3600, seconds / 60 % 60),
    })
}

pub fn table(instance: &str, listing: &Listing) -> String {
    const COLUMNS: [&str; 15] = [
        "Instance",
        "Version",
        "ID",
        "End time",
        "Mode",
        "WAL Mode",
        "TLI",
        "Duration",
        "Data",
        "WAL",
        "Zalg",
        "Zratio",
        "Start LSN",
        "Stop LSN",
        "Status",
    ];
    let row = |Control { info, status, .. }: &Control| {
        let sizes = info.sizes;
        let dash = || "-".to_owned();
        let size = |bytes| if bytes == 0 { dash() } else { human_size(bytes) };
        let ratio = if sizes.data_bytes == 0 {
            1.0
        } else {
            sizes.uncompressed_bytes as f64 / sizes.data_bytes as f64
        };
        vec![
            instance.to_owned(),
            info.cluster.major.to_string(),
            info.id.to_string(),
            info.shown_end().map_or_else(dash, local_time),
            mode(info),
            wal_mode(info).to_owned(),
            info.timeline.to_string(),
            duration(info).unwrap_or_else(dash),
            size(sizes.data_bytes),
            size(sizes.wal_bytes),
            info.compression.codec.to_string(),
            format!("{ratio:.2}"),
            info.start_lsn.to_string(),
            info.stop_lsn.to_string(),
            status.to_string(),
        ]
    };
    super::table(&COLUMNS, listing.in_order().into_iter().map(row))
}

pub fn tree(listing: &Listing) -> String {
    let mut children = std::collections::HashMap::<_, Vec<&Control>>::new();
    for backup in listing.all() {
        children.entry(listing.parent(backup).map(|parent| &parent.info.id)).or_default().push(backup);
    }
    let mut text = String::new();
    let mut stack = vec![(String::new(), children.remove(&None).unwrap_or_default().into_iter())];
    while let Some((indent, siblings)) = stack.last_mut() {
        let Some(backup) = siblings.next() else {
            stack.pop();
            continue;
        };
        let (branch, below) = if siblings.len() == 0 { ("└─ ", "    ") } else { ("├─ ", "│   ") };
        text += &format!("{indent}{branch}{}\n", backup.info.id);
        let indent = format!("{indent}{below}");
        stack.push((indent, children.remove(&Some(&backup.info.id)).unwrap_or_default().into_iter()));
    }
    text
}

pub fn json(Control { info, status, validated_at, note, expire_time, merged_at, .. }: &Control) -> Value {
    let tablespaces =
        info.tablespaces.iter().map(|space| json!({ "oid": space.oid, "path": space.location.to_string() }));
    let mut fields = json!({
        "id": info.id,
        "parent-backup-id": info.parent_id,
        "status": status,
        "start-time": local_time(info.start_time),
        "end-time": info.shown_end().map(local_time),
        "end-validation-time": validated_at.map(local_time),
        "recovery-time": info.shown_time().map(local_time),
        "recovery-xid": info.shown_xid(),
        "backup-mode": mode(info),
        "wal": wal_mode(info),
        "block-size": pgthaw_pgformat::PAGE_SIZE,
        "xlog-block-size": pgthaw_pgformat::PAGE_SIZE,
        "checksum-version": info.checksum_version,
        "program-version": info.program_version,
        "server-version": info.cluster.major,
        "current-tli": info.timeline,
        "start-lsn": info.start_lsn,
        "stop-lsn": info.stop_lsn,
        "data-bytes": info.sizes.data_bytes,
        "uncompressed-bytes": info.sizes.uncompressed_bytes,
        "pgdata-bytes": info.sizes.pgdata_bytes,
        "wal-bytes": info.sizes.wal_bytes,
        "read-bytes": info.sizes.read_bytes,
        "expire-time": expire_time.map(local_time),
        "merge-time": merged_at.map(local_time),
        "note": note,
        "external-dirs": external_directories(info),
        "compress-alg": info.compression.codec,
        "compress-level": info.compression.level,
        "min-xid": info.min_xid,
        "min-multixact": info.min_multixact,
        "backup-source": info.source,
        "from-replica": info.from_standby,
        "primary_conninfo": info.conninfo,
        "tablespaces": tablespaces.collect::<Value>(),
    });
    if let Value::Object(fields) = &mut fields {
        fields.retain(|_, value| !value.is_null());
    }
    fields
}

pub fn details(Control { info, status, validated_at, note, expire_time, merged_at, .. }: &Control) -> String {
    let mut text = format!("# Backup {} information.\n", info.id);
    let mut line =
        |name: &str, value: &dyn std::fmt::Display| text += &(printable(&format!("{name}{value}")) + "\n");
    line("backup_id=", &info.id);
    if let Some(parent) = &info.parent_id {
        line("parent_backup_id=", parent);
    }
    line("backup_mode=", &mode(info).to_lowercase());
    line("tli=", &info.timeline);
    line("start_lsn=", &info.start_lsn.0);
    line("stop_lsn=", &info.stop_lsn.0);
    for (shown, name, time) in [
        ("# start-time ", "start_time=", Some(info.start_time)),
        ("# end-time ", "end_time=", info.shown_end()),
        ("# recovery-time ", "recovery-time=", info.shown_time()),
        ("# end-validation-time ", "end-validation-time=", *validated_at),
        ("# expire-time ", "expire-time=", *expire_time),
        ("# merge-time ", "merge-time=", *merged_at),
    ] {
        if let Some(time) = time {
            line(shown, &local_time(time));
            line(name, &time.as_second());
        }
    }
    line("recovery-xid=", &info.shown_xid());
    line("data-bytes=", &info.sizes.data_bytes);
    line("uncompressed-bytes=", &info.sizes.uncompressed_bytes);
    line("pgdata-bytes=", &info.sizes.pgdata_bytes);
    line("wal-bytes=", &info.sizes.wal_bytes);
    line("compress-alg=", &info.compression.codec);
    line("compress-level=", &info.compression.level);
    line("server-version=", &info.server_version);
    line("min_xid=", &info.min_xid);
    line("min_multixact=", &info.min_multixact);
    line("backup_source=", &info.source);
    line("primary_conninfo=", &info.conninfo);
    line("stream=", &info.stream);
    line("from-replica=", &info.from_standby);
    line("program-version=", &info.program_version);
    line("block-size=", &pgthaw_pgformat::PAGE_SIZE);
    line("xlog-block-size=", &pgthaw_pgformat::PAGE_SIZE);
    line("checksum-version=", &info.checksum_version);
    for space in &info.tablespaces {
        line(&format!("tablespace-{}=", space.oid), &space.location);
    }
    if let Some(paths) = external_directories(info) {
        line("external-dirs=", &paths);
    }
    if let Some(note) = note {
        line("note=", note);
    }
    line("status = ", status);
    text
}
