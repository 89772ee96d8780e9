//! A plan as the settings and files that make a server carry it out.

use pgthaw_catalog::WalFile;
use pgthaw_pgformat::{RecoveryLimits, TimelineId};

use super::request::{Target, Timeline, server_time};
use super::{Goal, Plan};
use crate::Result;
use crate::server_config::ServerConfig;

/// A backup of a server that was once recovered still has that recovery's settings. They must all go: two
/// targets at once are fatal, and an old one would be obeyed.
pub const RECOVERY_SETTINGS: &[&str] = &[
    "restore_command",
    "recovery_end_command",
    "archive_cleanup_command",
    "recovery_min_apply_delay",
    "recovery_target",
    "recovery_target_action",
    "recovery_target_inclusive",
    "recovery_target_lsn",
    "recovery_target_name",
    "recovery_target_time",
    "recovery_target_timeline",
    "recovery_target_xid",
];

/// Beyond this many timelines, gaps between their history files are not filled.
const MAX_FILLED_TIMELINE: u32 = 10_000;

/// One word of a `restore_command`, safe from the shell and from the server's `%` escapes.
pub(crate) fn shell_word(word: &str) -> String {
    let is_plain =
        !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "/-_=.,:+@".contains(c));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''").replace('%', "%%")) }
}

impl Plan {
    /// The settings for archive recovery. `fetch` is the command for the catalog's archive, if the WAL is
    /// not all in `pg_wal` already. `config` is the server's, for limits that must be raised.
    pub fn settings(&self, fetch: Option<String>, config: &ServerConfig) -> Vec<(&'static str, String)> {
        let is_fetching = fetch.is_some();
        let command = self.request.restore_command.clone().or(fetch).unwrap_or("exit 1".into());
        let timeline = match (&self.goal, self.request.timeline) {
            (Goal::Unproven, Some(Timeline::Latest)) => "latest".into(),
            (Goal::Unproven, Some(Timeline::Number(number))) => number.to_string(),
            _ if self.history.timeline == self.chain.info().timeline => "current".into(),
            _ => self.history.timeline.to_string(),
        };
        let mut settings = vec![("restore_command", command), ("recovery_target_timeline", timeline)];
        let target = match (&self.goal, &self.target) {
            (Goal::Record(point), _) => Some(("recovery_target_lsn", point.lsn.to_string())),
            (Goal::ArchiveEnd, _) | (_, Target::Latest) => None,
            // The server's own "immediate" needs one more record than the backup has.
            (Goal::BackupEnd, _) | (_, Target::Immediate) => {
                Some(("recovery_target_lsn", self.chain.info().last_record_lsn.to_string()))
            }
            (_, Target::Time(time)) => Some(("recovery_target_time", server_time(*time))),
            (_, Target::Xid(xid)) => Some(("recovery_target_xid", xid.to_string())),
            (_, Target::Lsn(lsn)) => Some(("recovery_target_lsn", lsn.to_string())),
            (_, Target::Name(name)) => Some(("recovery_target_name", name.clone())),
        };
        if is_fetching && target.is_some() && self.goal != Goal::Unproven {
            // Reading ahead, the server would fetch segments past the target, and stop if one is damaged.
            settings.push(("recovery_prefetch", "off".into()));
        }
        if let Some(target) = target {
            let inclusive = if self.goal == Goal::Unproven && self.request.exclusive { "off" } else { "on" };
            settings.extend([
                target,
                ("recovery_target_inclusive", inclusive.into()),
                ("recovery_target_action", self.action.to_string()),
            ]);
        }
        settings.extend(self.raised_limits(config));
        settings
    }

    /// The limits that `config` has lower than the source had, on which a recovering server would stop.
    pub fn raised_limits(&self, config: &ServerConfig) -> Vec<(&'static str, String)> {
        let limits = self.limits.settings().into_iter().zip(RecoveryLimits::BUILT_IN.settings());
        let is_too_low = |((name, needed), (_, built_in)): &((&str, u32), (&str, u32))| {
            config.get(name).and_then(|value| value.parse().ok()).unwrap_or(*built_in) < *needed
        };
        limits.filter(is_too_low).map(|((name, needed), _)| (name, needed.to_string())).collect()
    }

    /// The history files to put in `pg_wal`, beside any that the backup has. A server takes the first
    /// number without one for its new timeline, so none below the archive's newest may be left out.
    pub fn history_files(&self) -> Result<Vec<(String, Vec<u8>)>> {
        let archive = match &self.archive {
            Some(archive) if archive.is_present()? => archive,
            _ => return Ok(Vec::new()),
        };
        let (index, own) = (archive.index()?, self.chain.info().timeline);
        let newest = index.timelines().next_back().unwrap_or(own).0;
        let filled = (own.0..=newest.min(own.0.saturating_add(MAX_FILLED_TIMELINE))).skip(1).map(TimelineId);
        let mut files = Vec::new();
        for timeline in filled
            .chain(index.timelines().filter(|timeline| *timeline > own))
            .collect::<std::collections::BTreeSet<_>>()
        {
            let rebuilt = || {
                let line = |(parent, fork): &(_, _)| format!("{parent}\t{fork}\trebuilt by pgthaw\n");
                index.history(timeline).ancestors.iter().map(line).collect::<String>().into_bytes()
            };
            files.push((
                timeline.history_file_name(),
                archive.read_text(WalFile::History(timeline))?.unwrap_or_else(rebuilt),
            ));
        }
        Ok(files)
    }
}
