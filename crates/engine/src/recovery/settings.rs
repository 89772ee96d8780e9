//! A plan as the settings and files that make a server carry it out.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use pgthaw_catalog::ArchiveIndex;
use pgthaw_pgformat::{RecoveryLimits, TimelineHistory, TimelineId, paths};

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

/// What a recovering server runs, in its data directory. It explains itself.
pub const SCRIPT: &str = include_str!("pgthaw_recovery.sh");
pub const SCRIPT_FILE: &str = "pgthaw_recovery.sh";
/// The `recovery_end_command` that removes the settings and the script.
pub const END_COMMAND: &str = "sh pgthaw_recovery.sh end";

/// Whether a history file is one of the script's, which stand for other servers' timelines.
pub(crate) fn is_stub_history(text: &[u8]) -> bool {
    text.starts_with(b"# pgthaw:") && !text.trim_ascii_end().contains(&b'\n')
}

/// Beyond this many timelines, gaps between their history files are not filled.
const MAX_FILLED_TIMELINE: u32 = 10_000;

/// One word of a `restore_command`, safe from the shell and from the server's `%` escapes.
pub(crate) fn shell_word(word: &str) -> String {
    let is_plain =
        !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "/-_=.,:+@".contains(c));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''").replace('%', "%%")) }
}

impl Plan {
    /// The settings for archive recovery. `fetch` is the `restore_command`, unless all that is needed is in
    /// `pg_wal`. `config` is the server's, for limits that must be raised.
    pub fn settings(&self, fetch: Option<String>, config: &ServerConfig) -> Vec<(&'static str, String)> {
        let is_fetching = fetch.is_some() && !self.segments.is_empty();
        let command = self.request.restore_command.clone().or(fetch).unwrap_or("exit 1".into());
        let timeline = match (&self.goal, self.request.timeline) {
            (Goal::Unproven, Some(Timeline::Latest)) => "latest".into(),
            (Goal::Unproven, Some(Timeline::Number(number))) => number.to_string(),
            // It is shown no timeline but those of the plan, and later its primary's.
            (_, None | Some(Timeline::Latest)) if self.is_open_ended() => "latest".into(),
            _ if self.history.timeline == self.image.info().timeline => "current".into(),
            _ => self.history.timeline.to_string(),
        };
        let mut settings = vec![("restore_command", command), ("recovery_target_timeline", timeline)];
        let target = match (&self.goal, &self.target) {
            _ if self.is_open_ended() => None,
            (Goal::Record(point), _) => Some(("recovery_target_lsn", point.lsn.to_string())),
            (Goal::ArchiveEnd, _) | (_, Target::Latest) => None,
            // The server's own "immediate" needs one more record than the backup has.
            (Goal::BackupEnd, _) | (_, Target::Immediate) => {
                Some(("recovery_target_lsn", self.image.info().last_record_lsn.to_string()))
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
            settings.push(target);
            settings.push(("recovery_target_inclusive", inclusive.into()));
            settings.push(("recovery_target_action", self.action.to_string()));
        }
        settings.extend(self.raised_limits(config));
        settings
    }

    /// The limits that `config` has lower than the source had, on which a recovering server would stop.
    pub fn raised_limits(&self, config: &ServerConfig) -> Vec<(&'static str, String)> {
        let mut raised = Vec::new();
        let built_in = RecoveryLimits::BUILT_IN.settings();
        for ((name, needed), (_, built_in)) in self.limits.settings().into_iter().zip(built_in) {
            if config.get(name).and_then(|value| value.parse().ok()).unwrap_or(built_in) < needed {
                raised.push((name, needed.to_string()));
            }
        }
        raised
    }

    /// The recovered server's own timeline must come after this one.
    pub(crate) fn taken_timeline(&self) -> TimelineId {
        self.newest_timeline.min(self.highest_filled())
    }

    fn highest_filled(&self) -> TimelineId {
        TimelineId(self.history.timeline.0.saturating_add(MAX_FILLED_TIMELINE))
    }

    fn history_file(&self, history: &TimelineHistory) -> Result<(String, Vec<u8>)> {
        let archived = match &self.archive {
            Some(archive) => archive.history_file(history.timeline)?,
            None => None,
        };
        let line = |(parent, fork): &(_, _)| format!("{parent}\t{fork}\trebuilt by pgthaw\n");
        let rebuilt = || history.ancestors.iter().map(line).collect::<String>().into_bytes();
        Ok((history.timeline.history_file_name(), archived.unwrap_or_else(rebuilt)))
    }

    /// The history files of the timelines that recovery enters, to put in `pg_wal` beside the backup's own.
    pub(crate) fn own_history_files(&self) -> Result<Vec<(String, Vec<u8>)>> {
        let timelines = self.history.ancestors.iter().map(|(id, _)| *id).chain([self.history.timeline]);
        let entered = timelines.filter(|timeline| *timeline > self.image.info().timeline);
        entered.map(|timeline| self.history_file(&self.history.up_to(timeline))).collect()
    }

    /// What the archive holds. It is listed only if planning has not done that.
    pub(crate) fn archive_listing(&self) -> Result<Arc<ArchiveIndex>> {
        Ok(match (&self.listing, &self.archive) {
            (Some(listing), _) => listing.clone(),
            (None, Some(archive)) if archive.is_present()? => Arc::new(archive.index()?),
            (None, _) => Arc::default(),
        })
    }

    /// The history files for a server that cannot ask which timelines are taken. It takes the first number without a
    /// history file for its own, so none below the newest may be left out.
    pub fn history_files(&self) -> Result<Vec<(String, Vec<u8>)>> {
        let index = self.archive_listing()?;
        let own = self.image.info().timeline;
        let newest = index.timelines().fold(self.newest_timeline, TimelineId::max).min(self.highest_filled());
        let mut files: BTreeMap<String, Vec<u8>> = self.own_history_files()?.into_iter().collect();
        let filled = (own.0..=newest.0).skip(1).map(TimelineId);
        for timeline in filled.chain(index.timelines().filter(|timeline| *timeline > own)) {
            if !files.contains_key(&timeline.history_file_name()) {
                files.extend([self.history_file(&index.history(timeline))?]);
            }
        }
        Ok(files.into_iter().collect())
    }

    /// The files that tell a server not to archive the WAL that it is given. The last segment of a STREAM backup is
    /// cut short, and would keep the source's whole one out of the archive, or be refused for ever.
    pub fn archived_marks(&self, are_segments_given: bool) -> Vec<String> {
        let info = self.image.info();
        let mut segments = BTreeSet::new();
        if info.stream {
            segments.insert(info.last_segment());
        }
        if are_segments_given {
            segments.extend(&self.segments);
        }
        segments.iter().map(|name| format!("{}/archive_status/{name}.done", paths::WAL_DIRECTORY)).collect()
    }
}
