//! The files that make a restored directory recover as planned.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use pgthaw_pgformat::conf::setting_line;
use pgthaw_pgformat::paths;
use pgthaw_storage::{Durability, durable};

use super::placement::Placement;
use crate::archive::{SegmentEdit, SegmentRange};
use crate::recovery::{Action, Goal, Plan, RECOVERY_SETTINGS, shell_word};
use crate::server_config::ServerConfig;
use crate::{IoContext, Result};

const RECOVERY_CONF: &str = "probackup_recovery.conf";

/// Replaying a `CREATE TABLESPACE` would point its link back at the source's directory. With these edits
/// it keeps the link that the restore has made.
fn edits(plan: &Plan, placement: &Placement) -> Vec<SegmentEdit> {
    let is_moved = |oid| placement.tablespaces.iter().any(|placed| placed.oid == oid && placed.moved);
    let moved = plan.tablespaces_created.iter().filter(|creation| is_moved(creation.tablespace.oid));
    moved.flat_map(|creation| plan.edits(creation)).collect()
}

/// Applies the edits to the WAL that came with the backup.
pub(super) fn edit_own_wal(plan: &Plan, placement: &Placement) -> Result<()> {
    for edit in edits(plan, placement) {
        let path = placement.pgdata.join(paths::WAL_DIRECTORY).join(edit.segment.to_string());
        edit.apply(&path).unless_gone("write", &path)?;
    }
    Ok(())
}

/// A backup that has its own WAL can simply be started. But if the source archived, so will the restored
/// server, and it needs a timeline of its own not to collide with what the source wrote after the backup.
fn needs_archive_recovery(plan: &Plan) -> bool {
    let info = plan.chain.info();
    plan.goal != Goal::BackupEnd || plan.action != Action::Promote || !info.stream || info.archiving
}

/// With `data_directory` kept, starting the restored directory would start the source's.
fn leave_source_behind(config: &mut ServerConfig, pgdata: &Path) {
    if config.get("data_directory").is_some_and(|named| Path::new(&named) != pgdata) {
        tracing::warn!(
            "data_directory is unset in the restored configuration: it named the source's directory"
        );
        config.unset("data_directory");
    }
    for name in ["hba_file", "ident_file", "external_pid_file"] {
        if let Some(path) =
            config.get(name).filter(|path| path.starts_with('/') && !Path::new(path).starts_with(pgdata))
        {
            tracing::warn!("the restored configuration's {name} is still the source's, {path}");
        }
    }
}

fn fetch_command(plan: &Plan, placement: &Placement, archive_get: &[String]) -> Option<String> {
    if plan.segments.is_empty() && plan.goal != Goal::ArchiveEnd {
        return None;
    }
    let mut words = archive_get.to_vec();
    for run in plan.segments.chunk_by(|a, b| a.next(plan.chain.info().cluster.segment_size) == *b) {
        words.push(format!("--require={}", SegmentRange { first: run[0], last: run[run.len() - 1] }));
    }
    words.extend(edits(plan, placement).iter().map(|edit| format!("--edit={edit}")));
    let words: Vec<String> = words.iter().map(|word| shell_word(word)).collect();
    Some(words.join(" ") + " --wal-file-name=%f --wal-file-path=%p")
}

pub(super) fn write(
    plan: &Plan,
    placement: &Placement,
    archive_get: &[String],
    mode: u32,
    durability: Durability,
) -> Result<()> {
    let write = |path: &[u8], bytes: &[u8]| {
        let path = placement.pgdata.join(Path::new(OsStr::from_bytes(path)));
        durable::write_file(&path, bytes, mode, durability).doing("write", &path)
    };
    let mut config = ServerConfig::load(&plan.chain)?;
    leave_source_behind(&mut config, &placement.pgdata);
    if !needs_archive_recovery(plan) {
        return config.changed_files().try_for_each(|(path, bytes)| write(path, &bytes));
    }
    let mut text =
        format!("# Written by pgthaw, to recover backup {} to {}.\n", plan.chain.info().id, plan.target)
            .into_bytes();
    config.include_anew(RECOVERY_CONF);
    for (name, value) in plan.settings(fetch_command(plan, placement, archive_get), &config) {
        text.extend(setting_line(name, value.as_bytes()));
    }
    // Left in place, the target would stop every standby that is later made from this server.
    text.extend(setting_line(
        "recovery_end_command",
        format!("sed -i -e /^recovery_/d -e /^restore_command/d {RECOVERY_CONF}").as_bytes(),
    ));
    RECOVERY_SETTINGS.iter().for_each(|name| config.unset(name));
    config.changed_files().try_for_each(|(path, bytes)| write(path, &bytes))?;
    write(RECOVERY_CONF.as_bytes(), &text)?;
    for (name, bytes) in plan.history_files()? {
        write(format!("{}/{name}", paths::WAL_DIRECTORY).as_bytes(), &bytes)?;
        write(format!("{}/archive_status/{name}.done", paths::WAL_DIRECTORY).as_bytes(), b"")?;
    }
    write(b"recovery.signal", b"")
}
