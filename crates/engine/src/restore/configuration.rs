//! The files that a restore adds or changes, so that the directory starts and recovers as planned.

use std::path::Path;

use pgthaw_catalog::{LeaseRecord, SAVED_CONFIG_ROOT, WalFile};
use pgthaw_pgformat::conf::{Line, parse_bool, setting_line};
use pgthaw_pgformat::paths;

use crate::Result;
use crate::archive::{SegmentEdit, SegmentRange};
use crate::recovery::{Action, END_COMMAND, Goal, Plan, RECOVERY_SETTINGS, SCRIPT, SCRIPT_FILE, shell_word};
use crate::server_config::{SECRET_FILES, ServerConfig, locate};

const RECOVERY_CONF: &str = "probackup_recovery.conf";
/// Exists for as long as the catalog keeps WAL for the restored server, and holds the id of that lease.
pub const WAL_LEASE_MARKER: &str = "pg_wal/pgthaw_recovery.lease";
/// The server waits for each batch, so there are more threads than a small machine has cores: a remote store needs them.
const FETCHED_AT_ONCE: usize = 8;
const FETCHING_THREADS: usize = 4;
/// A batch waits in `pg_wal`.
const MAX_BATCH_BYTES: u64 = 512 << 20;
const REPLICA_SETTINGS: [&str; 3] = ["primary_conninfo", "primary_slot_name", "promote_trigger_file"];

/// What the restored server is to be.
#[derive(Clone, Debug, Default)]
pub struct Role {
    pub is_replica: bool,
    /// By default, the way in which the backup reached the source.
    pub primary_conninfo: Option<String>,
    pub primary_slot_name: Option<String>,
    pub archiving_off: bool,
    pub own_recovery: Option<OwnRecovery>,
}

/// An application's own arrangements. They replace ours if it has made any, or if the backup lacks its WAL.
#[derive(Clone, Debug, Default)]
pub struct OwnRecovery {
    /// Lines of configuration, or a bare `restore_command`.
    pub settings: Vec<u8>,
    pub recovery_signal: bool,
    pub standby_signal: bool,
}

impl OwnRecovery {
    fn is_given(&self) -> bool {
        !self.settings.is_empty() || self.recovery_signal || self.standby_signal
    }

    fn arrange(&self, has_wal: bool, config: &mut ServerConfig, files: &mut Files) {
        let given = self.settings.trim_ascii();
        let is_bare = !given.contains(&b'\n') && Line::parse(given) == Line::Invalid;
        let mut settings =
            if is_bare { setting_line("restore_command", given) } else { [given, b"\n"].concat() };
        config.include_anew(RECOVERY_CONF);
        let inherited =
            RECOVERY_SETTINGS.iter().chain(&REPLICA_SETTINGS).filter(|name| **name != "restore_command");
        for name in inherited {
            config.unset(name);
        }
        match config.get("restore_command") {
            None if has_wal => settings = [setting_line("restore_command", b"exit 1"), settings].concat(),
            None if given.is_empty() => {
                tracing::warn!("the backup does not hold its WAL: set restore_command before starting it")
            }
            _ => {}
        }
        files.push((RECOVERY_CONF.into(), settings));
        if self.recovery_signal || !has_wal && !self.standby_signal {
            files.push(("recovery.signal".into(), Vec::new()));
        }
        if self.standby_signal {
            files.push(("standby.signal".into(), Vec::new()));
        }
    }
}

pub(crate) struct Configuration<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) role: &'a Role,
    /// Where the directory will be, if that is known.
    pub(crate) pgdata: Option<&'a Path>,
    /// The words of the command that fetches from the archive; none if the WAL is put into `pg_wal`.
    pub(crate) archive_get: &'a [String],
    pub(crate) edits: &'a [SegmentEdit],
    pub(crate) is_partial: bool,
}

/// Each with its path in the data directory.
pub(crate) type Files = Vec<(Vec<u8>, Vec<u8>)>;

/// When the server may take WAL from the archive. The recovery script knows these by their names in lower case.
#[derive(Debug, PartialEq)]
enum ArchiveUse {
    Always,
    Optional,
    Standby,
    Never,
}

fn archives_in_recovery(config: &ServerConfig) -> bool {
    config.get("archive_mode").is_some_and(|mode| mode.eq_ignore_ascii_case("always"))
}

impl Configuration<'_> {
    /// Whether the server is given a segment that differs from the one that the source has archived, or will.
    fn fetches_altered_wal(&self) -> Result<bool> {
        let ends_in_partial = match self.plan.archive.as_ref().zip(self.plan.segments.last()) {
            Some((archive, last)) => !archive.contains(WalFile::Segment(*last))?,
            None => false,
        };
        Ok(ends_in_partial || !self.edits.is_empty() || !self.plan.cuts().is_empty())
    }

    fn archive_use(&self) -> ArchiveUse {
        let plan = self.plan;
        let info = plan.image.info();
        if !plan.segments.is_empty() || plan.goal == Goal::ArchiveEnd {
            ArchiveUse::Always
        } else if plan.is_continued && !plan.is_open_ended() {
            ArchiveUse::Optional
        } else if info.archiving && !plan.is_diverged {
            ArchiveUse::Standby
        } else {
            ArchiveUse::Never
        }
    }

    /// Whether the server will fetch WAL from the archive, which must then keep it.
    pub(crate) fn needs_wal_lease(&self) -> bool {
        let is_fetching = self.archive_use() == ArchiveUse::Always
            || self.archive_use() == ArchiveUse::Standby && self.role.is_replica;
        is_fetching && !self.archive_get.is_empty() && self.plan.request.restore_command.is_none()
    }

    fn end_command(&self) -> String {
        let words = if self.needs_wal_lease() { self.archive_get } else { &[] };
        words.iter().fold(END_COMMAND.into(), |command, word| format!("{command} {}", shell_word(word)))
    }

    fn fetch_command(&self, config: &ServerConfig) -> String {
        let plan = self.plan;
        let info = plan.image.info();
        let first = info.cluster.segment_size.name(info.timeline, info.start_lsn);
        let first = if info.stream { info.last_segment() } else { first };
        let mut words = vec![
            format!("{:?}", self.archive_use()).to_lowercase(),
            first.to_string(),
            plan.taken_timeline().to_string(),
        ];
        if !self.archive_get.is_empty() {
            words.extend_from_slice(self.archive_get);
            if archives_in_recovery(config) {
                words.push("--no-partial".into());
            }
            let is_batch_small =
                info.cluster.segment_size.bytes() * FETCHED_AT_ONCE as u64 <= MAX_BATCH_BYTES;
            if plan.segments.len() > FETCHED_AT_ONCE && is_batch_small {
                words.extend([
                    format!("--batch-size={FETCHED_AT_ONCE}"),
                    format!("--threads={FETCHING_THREADS}"),
                ]);
            }
            for run in plan.segments.chunk_by(|a, b| a.next(info.cluster.segment_size) == *b) {
                words.push(format!("--require={}", SegmentRange { first: run[0], last: run[run.len() - 1] }));
            }
            words.extend(self.edits.iter().map(|edit| format!("--edit={edit}")));
            words.extend(plan.cuts().iter().map(|cut| format!("--cut={cut}")));
        }
        let words: Vec<String> = words.iter().map(|word| shell_word(word)).collect();
        // With `exec`, the script's parent is the recovering process, which it must tell from an earlier one.
        format!("exec sh {SCRIPT_FILE} fetch %f %p {}", words.join(" "))
    }

    /// With `data_directory` kept, starting the restored directory would start the source's.
    fn leave_source_behind(&self, config: &mut ServerConfig, files: &mut Files) -> Result<()> {
        let image = &*self.plan.image;
        let saved = &image.info().config_files;
        if config.get("data_directory").is_some_and(|named| Some(Path::new(&named)) != self.pgdata) {
            tracing::warn!(
                "data_directory is unset in the restored configuration: it named the source's directory"
            );
            config.unset("data_directory");
        }
        if saved.main.is_some() {
            tracing::info!(
                "The configuration that was outside the data directory is restored below {}",
                SAVED_CONFIG_ROOT
            );
            config.unset("external_pid_file");
        } else if !ServerConfig::is_in(image) {
            tracing::warn!(
                "the backup has no postgresql.conf: the source kept its configuration outside the data directory"
            );
        } else if saved.are_left_out {
            tracing::warn!(
                "the restored postgresql.conf is not the one that the source was running with, which the backup lacks"
            );
        }
        let [hba, ident] = config.access_files(image)?;
        if saved.hba.is_some() {
            config.unset("hba_file");
            files.push(("pg_hba.conf".into(), hba.unwrap_or_default()));
        }
        if saved.ident.is_some() {
            config.unset("ident_file");
            files.push(("pg_ident.conf".into(), ident.unwrap_or_default()));
        }
        if let Some(hosts) = ServerConfig::saved_hosts(image)? {
            config.unset("hosts_file");
            files.push((paths::HOSTS_CONF.into(), hosts));
        }
        self.point_at_saved_secrets(config);
        for stray in std::mem::take(&mut config.strays) {
            if let Some(line) = &stray.relative {
                config.disable(&stray.place, line);
            }
        }
        for name in ["hba_file", "ident_file", "external_pid_file"] {
            let Some(path) = config.get(name).filter(|path| path.starts_with('/')) else { continue };
            if self.pgdata.is_none_or(|pgdata| !Path::new(&path).starts_with(pgdata)) {
                tracing::warn!("the restored configuration's {name} is still the source's, {path}");
            }
        }
        Ok(())
    }

    /// A relative path in these settings starts from the data directory, where the saved copy is.
    fn point_at_saved_secrets(&self, config: &mut ServerConfig) {
        let is_ssl_on = config.get("ssl").and_then(|value| parse_bool(&value)) == Some(true);
        for name in SECRET_FILES {
            let Some(path) = config.get(name).filter(|path| path.starts_with('/')) else { continue };
            let saved = locate(&*self.plan.image, b"", path.as_bytes());
            if saved.starts_with(SAVED_CONFIG_ROOT.as_bytes()) && self.plan.image.find_file(&saved).is_some()
            {
                config.set(name, &String::from_utf8_lossy(&saved));
            } else if is_ssl_on && self.pgdata.is_some() && matches!(Path::new(&path).try_exists(), Ok(false))
            {
                tracing::warn!("the restored configuration's {name} is {path}, which this machine lacks");
            }
        }
    }

    fn settings(&self, config: &ServerConfig) -> Vec<(&'static str, String)> {
        let Self { plan, role, .. } = self;
        let mut settings = plan.settings(Some(self.fetch_command(config)), config);
        if plan.action == Action::Pause && config.get("hot_standby").is_some() {
            // A server that takes no connections promotes instead of pausing.
            settings.push(("hot_standby", "on".into()));
        }
        let conninfo =
            role.primary_conninfo.clone().or(role.is_replica.then(|| plan.image.info().conninfo.clone()));
        settings.extend(conninfo.map(|conninfo| ("primary_conninfo", conninfo)));
        settings.extend(role.primary_slot_name.clone().map(|slot| ("primary_slot_name", slot)));
        // The WAL of an excluded database refers to pages that are not there.
        if self.is_partial {
            settings.push(("ignore_invalid_pages", "on".into()));
        }
        settings.push(("recovery_end_command", self.end_command()));
        settings
    }

    /// Even a backup that has all its WAL goes through archive recovery. Only that gives the server a timeline of
    /// its own, so that its WAL never has the names of what the source wrote after the backup.
    fn arrange_recovery(&self, config: &mut ServerConfig, files: &mut Files) -> Result<()> {
        let plan = self.plan;
        for name in RECOVERY_SETTINGS.iter().chain(&REPLICA_SETTINGS) {
            config.unset(name);
        }
        config.include_anew(RECOVERY_CONF);
        let heading =
            format!("# Written by pgthaw, to recover backup {} to {}.\n", plan.image.info().id, plan.target);
        let settings = self.settings(config);
        let lines = settings.iter().flat_map(|(name, value)| setting_line(name, value.as_bytes()));
        files.push((RECOVERY_CONF.into(), heading.bytes().chain(lines).collect()));
        files.push((SCRIPT_FILE.into(), SCRIPT.into()));
        if self.needs_wal_lease() {
            let id = self.pgdata.map(|pgdata| LeaseRecord::lasting_id(&pgdata.join(WAL_LEASE_MARKER)));
            files.push((WAL_LEASE_MARKER.into(), id.unwrap_or_default().into()));
        }

        // The user's own command does not go through the script, which answers for the other timelines.
        let needs_all = plan.request.restore_command.is_some() && !self.role.is_replica;
        for (name, bytes) in if needs_all { plan.history_files()? } else { plan.own_history_files()? } {
            files.push((paths::wal_file(&name).into(), bytes));
            files.push((format!("{}/archive_status/{name}.done", paths::WAL_DIRECTORY).into(), Vec::new()));
        }
        let marks = plan.archived_marks(self.archive_get.is_empty());
        files.extend(marks.into_iter().map(|path| (path.into(), Vec::new())));
        let signal = if self.role.is_replica { "standby.signal" } else { "recovery.signal" };
        files.push((signal.into(), Vec::new()));
        Ok(())
    }

    pub(crate) fn files(&self) -> Result<Files> {
        let mut files = Files::new();
        let mut config = ServerConfig::load(&*self.plan.image)?;
        self.leave_source_behind(&mut config, &mut files)?;
        if self.role.archiving_off {
            config.set_in(paths::AUTO_CONF, "archive_mode", "off");
        } else if archives_in_recovery(&config) && self.fetches_altered_wal()? {
            tracing::warn!(
                "archive_mode is set to 'on': with 'always', the server would archive a partial or edited segment \
                 under the original's name"
            );
            config.set_in(paths::AUTO_CONF, "archive_mode", "on");
        }
        let has_wal = self.plan.image.info().stream;
        if let Some(own) = self.role.own_recovery.as_ref().filter(|own| own.is_given() || !has_wal) {
            own.arrange(has_wal, &mut config, &mut files);
        } else {
            self.arrange_recovery(&mut config, &mut files)?;
        }
        files.extend(config.changed_files().map(|(path, bytes)| (path.to_vec(), bytes)));
        Ok(files)
    }

    /// A server that is restored for a test should not add its timeline to production's archive.
    pub(crate) fn warn_of_shared_archive(&self) -> Result<()> {
        let plan = self.plan;
        let info = plan.image.info();
        let archives = info.archiving && !self.role.archiving_off && !self.role.is_replica;
        if !archives {
            return Ok(());
        }
        let index = plan.archive_listing()?;
        let size = info.cluster.segment_size;
        let last_replayed = plan.segments.last().and_then(|name| name.start(size));
        let last = last_replayed.unwrap_or(size.segment_start(info.stop_lsn));
        if index.continues_after(&plan.history, size, last)
            || index.timelines().any(|timeline| timeline > plan.history.timeline)
        {
            tracing::warn!(
                "the archive has moved on since this point, and the restored server will add a timeline of its own to it; \
                 for a test, restore with --archive-mode=off"
            );
        }
        Ok(())
    }
}
