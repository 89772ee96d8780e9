//! The settings through which a copy could reach production, or any path outside its mount.

use pgthaw_engine::recovery::RECOVERY_SETTINGS;
use pgthaw_pgformat::conf::parse_list;

use super::Editor;
use crate::host::library;
use crate::{ImageOptions, Setting};

const OUTSIDE: &str = "it must not use paths outside the mount";
const NO_ARCHIVING: &str = "it must not write to the source's archive";
const NO_REPLICATION: &str = "it must not take part in the source's replication";
const NO_CLIENTS: &str = "the source's clients must not reach it";
const NO_JOBS: &str = "it must not run the source's jobs";

const PATHS: &[&str] =
    &["data_directory", "config_file", "hba_file", "ident_file", "hosts_file", "external_pid_file"];
const REPLICATION: &[&str] = &[
    "primary_conninfo",
    "primary_slot_name",
    "promote_trigger_file",
    "synchronous_standby_names",
    "synchronized_standby_slots",
    "sync_replication_slots",
];
const UNSET: &[(&str, &[&str])] = &[
    (OUTSIDE, PATHS),
    (NO_ARCHIVING, &["archive_command", "archive_library"]),
    (NO_REPLICATION, REPLICATION),
    ("it belongs to an earlier recovery", RECOVERY_SETTINGS),
];

/// Extensions that tables may depend on, and the setting that keeps each from acting on its own.
const QUIETENED: &[(&str, &str, &str)] = &[
    ("timescaledb", "timescaledb.max_background_workers", "0"),
    ("citus", "citus.recover_2pc_interval", "-1"),
    ("pg_cron", "cron.launch_active_jobs", "off"),
    // Versions before 1.6 lack that setting. With this one, they run a job on the copy, and not on the server whose
    // address the job holds.
    ("pg_cron", "cron.use_background_workers", "on"),
];

/// Keeps the libraries that are, or might come to be, preloaded from acting on their own.
pub(super) fn quieten(editor: &mut Editor, preloaded: &str) {
    for (_, name, value) in QUIETENED.iter().filter(|(library, ..)| preloaded.contains(library)) {
        editor.set(name, value, NO_JOBS);
    }
}

/// Only for a mount: a private server is asked for its schedulers once it runs.
pub(super) fn warn_of_given_schedulers(options: &ImageOptions) {
    let Some(given) = Setting::find(&options.settings, "shared_preload_libraries") else { return };
    for name in parse_list(given) {
        if library::is_active(&name) && !options.config.is_private() {
            tracing::warn!("--set preloads {name}, which may run the source's jobs and reach other servers");
        }
    }
}

fn leave_out_active_libraries(editor: &mut Editor) {
    for setting in library::PRELOAD_SETTINGS {
        let (active, kept): (Vec<String>, Vec<String>) =
            editor.list(setting).into_iter().partition(|name| library::is_active(name));
        for name in &active {
            editor.note(name, &format!("left out of {setting}"), "it would run jobs or reach other servers");
        }
        if !active.is_empty() {
            editor.config.set(setting, &library::list(&kept));
        }
    }
}

pub(super) fn apply(editor: &mut Editor) {
    for stray in std::mem::take(&mut editor.config.strays) {
        if stray.relative.is_none() && stray.text.to_ascii_lowercase().starts_with("include") {
            tracing::warn!("`{}` is left out on the copy: that is not in the backup", stray.text);
        } else if stray.relative.is_none() {
            tracing::warn!(
                "a line of the configuration that the server could not parse is left out on the copy"
            );
        }
        editor.config.disable(&stray.place, &stray.relative.unwrap_or_default());
    }
    for (why, names) in UNSET {
        for name in *names {
            editor.unset(name, why);
        }
    }
    leave_out_active_libraries(editor);
    editor.set("archive_mode", "off", NO_ARCHIVING);
    editor.set("max_logical_replication_workers", "0", "it must not consume the source's subscriptions");

    let is_local = |address: &String| matches!(&**address, "localhost" | "127.0.0.1" | "::1");
    if !editor.list("listen_addresses").iter().all(is_local) {
        editor.set("listen_addresses", "localhost", NO_CLIENTS);
    }
    editor.unset("bonjour", NO_CLIENTS);
    if editor.list("log_destination").iter().any(|destination| destination.eq_ignore_ascii_case("syslog")) {
        editor.set("log_destination", "stderr", "its log must not mix with the source's");
    }
    let leads_outside = |path: String| path.starts_with('/') || path.split('/').any(|part| part == "..");
    for name in ["log_directory", "log_filename"] {
        if editor.get(name).is_some_and(leads_outside) {
            editor.unset(name, OUTSIDE);
        }
    }
}
