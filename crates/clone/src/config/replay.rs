//! The settings that make a copy's recovery fast. They hold only until it has ended.

use pgthaw_engine::recovery::{Action, Goal, Plan};
use pgthaw_pgformat::conf::{parse_memory, setting_line};
use pgthaw_pgformat::{PAGE_SIZE, paths};

use super::{Editor, Setting, machine};
use crate::{ConfigMode, ImageOptions};

pub(super) const FILE: &str = "pgthaw_replay.conf";

/// Has the server go back to its own settings. Only `shared_buffers` must wait for a restart.
pub(super) const END_COMMAND: &str =
    "rm -f pgthaw_replay.conf; read -r pid <postmaster.pid && kill -HUP $pid";

/// A server that promotes by itself first waits for a checkpoint, which writes all that it has replayed. One that is
/// asked to promote opens at once. So it is told to pause at the target, and this `restore_command` asks as `pg_ctl promote`
/// does. A server that is no standby heeds that only when it has paused, and promotes by itself if it cannot pause.
const ASK_FOR_PROMOTION: &str = "true >promote; read -r pid <postmaster.pid && kill -USR1 $pid; exit 1";

/// With less WAL than this, the source's own settings do as well.
const LONG_REPLAY: u64 = 128 << 20;
const MAX_BUFFERS: u64 = 8 << 30;

/// From the start of the backup to the target. With the user's own `restore_command` that is not known, and is taken to be
/// the size of the data.
fn wal_bytes(plan: &Plan) -> u64 {
    let info = plan.image.info();
    let end = match plan.goal {
        Goal::Record(last) => last.end,
        Goal::Unproven => return plan.image.image_len(),
        Goal::BackupEnd | Goal::ArchiveEnd => info.stop_lsn,
    };
    end.0.saturating_sub(info.start_lsn.0)
}

pub(crate) fn is_long_replay(plan: &Plan) -> bool {
    wal_bytes(plan) >= LONG_REPLAY
}

/// Changes the settings of a plan so that its server does not wait for a checkpoint before it opens.
pub(super) fn hasten_promotion(settings: &mut [(&str, String)], plan: &Plan, options: &ImageOptions) {
    let is_given = |name| Setting::find(&options.settings, name).is_some();
    let is_ours = options.config != ConfigMode::Keep
        && !is_given("restore_command")
        && !is_given("recovery_target_action");
    if !is_ours || plan.action != Action::Promote || !matches!(plan.goal, Goal::Record(_)) {
        return;
    }
    for (name, value) in settings {
        match *name {
            "restore_command" => *value = ASK_FOR_PROMOTION.into(),
            "recovery_target_action" => *value = Action::Pause.to_string(),
            _ => {}
        }
    }
}

/// A page that leaves the server's buffers costs a write through the mount, and a read when it is next changed. Replay
/// cannot change more pages than there are, and with page images, not many more than it has WAL for.
fn buffers_for(plan: &Plan) -> Option<u64> {
    let wal_bytes = wal_bytes(plan);
    let affordable = (machine::memory_limit()? / 8).min(machine::available_memory()? / 4);
    Some(affordable.min(wal_bytes).min(plan.image.image_len() + wal_bytes / 4).min(MAX_BUFFERS))
}

/// The size of the buffers for a replay, if that is more than the source's, and the user has not given one.
fn larger_buffers(plan: &Plan, options: &ImageOptions, editor: &Editor) -> Option<String> {
    let own = editor.get("shared_buffers").and_then(|value| parse_memory(&value, PAGE_SIZE as u64));
    let bytes = buffers_for(plan).filter(|bytes| *bytes > own.unwrap_or(128 << 20))?;
    Setting::find(&options.settings, "shared_buffers").is_none().then(|| format!("{}MB", bytes >> 20))
}

/// Nothing runs at the end of a crash recovery that could take settings back. So it gets only those that do no harm
/// afterwards, and only on a copy that does not last.
pub(super) fn tune_crash_recovery(plan: &Plan, options: &ImageOptions, editor: &mut Editor) {
    if options.config == ConfigMode::Keep || options.persist || !is_long_replay(plan) {
        return;
    }
    editor.config.set("recovery_prefetch", "off");
    if let Some(size) = larger_buffers(plan, options, editor) {
        editor.config.set("shared_buffers", &size);
    }
}

/// Has the configuration include [`FILE`], and returns its contents; `None` if there is little to replay.
pub(super) fn tune(plan: &Plan, options: &ImageOptions, editor: &mut Editor) -> Option<Vec<u8>> {
    if options.config == ConfigMode::Keep || !is_long_replay(plan) {
        return None;
    }
    let mut settings = vec![
        // Each restartpoint would write the same pages again.
        ("max_wal_size", "1TB".to_owned()),
        ("checkpoint_timeout", "1d".to_owned()),
        // It would fetch pages from the backup that an image in the WAL is about to replace.
        ("recovery_prefetch", "off".to_owned()),
        // Writing its own cache back is left to the kernel, which then gathers more.
        ("checkpoint_flush_after", "0".to_owned()),
        ("bgwriter_flush_after", "0".to_owned()),
        // Progress is read from there.
        ("update_process_title", "on".to_owned()),
    ];
    settings.extend(larger_buffers(plan, options, editor).map(|size| ("shared_buffers", size)));
    settings.retain(|(name, _)| Setting::find(&options.settings, name).is_none());

    let mut text = b"# Written by pgthaw, and removed when recovery has ended.\n".to_vec();
    for (name, value) in settings {
        // The source's value must come before the include, also if it was set with ALTER SYSTEM.
        if let Some(own) = editor.get(name) {
            editor.config.set(name, &own);
        }
        tracing::debug!("{name} is '{value}' during the copy's recovery");
        text.extend(setting_line(name, value.as_bytes()));
    }
    editor.config.include_if_exists(paths::MAIN_CONF, FILE);
    Some(text)
}
