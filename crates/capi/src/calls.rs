//! From the application's options to the engine's.

use std::ffi::c_int;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pgthaw_catalog::{Compression, Depth, parallel};
use pgthaw_engine::application::{ApplicationBackups, MergeRequest};
use pgthaw_engine::backup::{self, ExternalDirectories, Files, LocalFiles, Parent, Slot};
use pgthaw_engine::restore::{self, Layout, Mapping, OwnRecovery, Role};
use pgthaw_engine::{Error, Monitor, ProgressLines, Result};
use pgthaw_pgclient::{Connector, Keywords, Settings};
use pgthaw_storage::Durability;

use crate::callbacks::{Callbacks, needed};
use crate::metadata::{CODECS, MODES, SOURCES};
use crate::types::*;

fn count(field: &str, number: c_int, most: u32) -> Result<u32> {
    let number = u32::try_from(number).ok().filter(|number| *number <= most);
    number.ok_or_else(|| Error::Failed(format!("{field} must be from 0 to {most}")))
}

fn backups(provider: &MetadataProviderLib, threads: c_int, progress: bool) -> Result<ApplicationBackups> {
    let threads = count("num_threads", threads, 1024)? as usize;
    let progress = progress.then(|| Arc::new(ProgressLines::default()) as _);
    Ok(ApplicationBackups {
        application: Arc::new(Callbacks::new(*provider)),
        threads: if threads == 0 { parallel::all_cores() } else { threads },
        monitor: Monitor { progress, ..Default::default() },
    })
}

pub(crate) fn connector(options: &ConnectOptionsLib) -> Result<Connector> {
    let text = |name, text: Text| text.parse::<String>(name).map(Option::unwrap_or_default);
    let mut keywords = Keywords::default();
    keywords.set("host", &text("host", options.pghost)?)?;
    keywords.set("port", &text("port", options.pgport)?)?;
    keywords.set("user", &text("user", options.pguser)?)?;
    keywords.set("password", &text("password", options.password)?)?;
    keywords.set_database(&text("pgdatabase", options.pgdatabase)?)?;
    Ok(Connector::new(Settings::resolve(keywords, Keywords::default(), None)?, None, Arc::default())?)
}

pub(crate) fn backup(
    server: &ConnectOptionsLib,
    given: &BackupOptionsLib,
    provider: &MetadataProviderLib,
) -> Result<()> {
    let backups = backups(provider, given.num_threads, given.progress)?;
    let mode = member("backup_mode", given.backup_mode.wrapping_sub(1), &MODES);
    let mode = mode.map_err(|_| Error::Failed("backup_mode is not set to a mode".into()))?;
    let slot = match (given.replication_slot.parse("replication_slot")?, given.create_slot) {
        (None, false) => Slot::Temporary(None),
        _ if !given.stream_wal => return Err(Error::Failed("a replication slot needs stream_wal".into())),
        (name, create) => Slot::Permanent { name, create },
    };
    needed(provider.register_backup, "register_backup")?;
    let files = given.pgdata.bytes().map(|path| LocalFiles::new(Path::new(path)));
    let codec = member("compress_alg", given.compress_alg, &CODECS)?;
    let level = count("compress_level", given.compress_level, 22)?;
    let external = |text: Text| text.parse::<ExternalDirectories>("external_dir_str");
    let wal_timeout = if given.archive_timeout == 0 { 300 } else { given.archive_timeout };
    let options = backup::Options {
        mode,
        use_wal_summaries: mode == Some(pgthaw_catalog::Mode::Page),
        source: Some(member("backup_source", given.backup_source, &SOURCES)?),
        pgdata: files.as_ref().map(|files| files as &dyn Files),
        parent: given.parent_backup_id.parse("parent_backup_id")?.map_or(Parent::Newest, Parent::Id),
        stream: given.stream_wal.then_some(slot),
        smooth_checkpoint: false,
        external_directories: external(given.external_dir_str)?.unwrap_or_default().0,
        exclude: Vec::new(),
        with_log: false,
        compression: Compression::new(codec, level)?,
        threads: backups.threads,
        max_rate: None,
        verify_pages: given.verify_checksums,
        validate: None,
        wal_timeout: Duration::from_secs(wal_timeout.into()),
        writer: Default::default(),
        note: given.backup_note.parse("backup_note")?,
        pin: None,
        dry_run: false,
    };
    backups.backup(given.backup_id.parse("backup_id")?, &connector(server)?, &options)
}

pub(crate) fn restore(given: &RestoreOptionsLib, provider: &MetadataProviderLib) -> Result<()> {
    let backups = backups(provider, given.num_threads, given.progress)?;
    let mappings =
        |text: Text| text.bytes().map_or(Ok(Vec::new()), Mapping::parse_list).map_err(Error::Failed);
    let own_recovery = OwnRecovery {
        settings: given.config_content.bytes().unwrap_or_default().as_encoded_bytes().into(),
        recovery_signal: given.need_recovery_signal,
        standby_signal: given.need_standby_signal,
    };
    let options = restore::Options {
        layout: Layout {
            pgdata: given.pgdata.bytes().ok_or(Error::Failed("pgdata is not set".into()))?.into(),
            tablespaces: mappings(given.tablespace_mapping)?,
            external: mappings(given.external_mapping)?,
            skip_external: given.skip_external_dirs,
            ..Default::default()
        },
        role: Role { own_recovery: Some(own_recovery), ..Default::default() },
        threads: backups.threads,
        verify_contents: true,
        durability: if given.no_sync { Durability::Unsynced } else { Durability::Synced },
        ..Default::default()
    };
    backups.restore(given.backup_id.parse("backup_id")?, &options)
}

pub(crate) fn validate(
    given: &RestoreOptionsLib,
    provider: &MetadataProviderLib,
    with_parents: bool,
) -> Result<()> {
    let depth = if given.verify_checksums { Depth::Pages } else { Depth::Records };
    let backups = backups(provider, given.num_threads, given.progress)?;
    backups.validate(given.backup_id.parse("backup_id")?, depth, with_parents)
}

pub(crate) fn merge(given: &MergeOptionsLib, provider: &MetadataProviderLib) -> Result<()> {
    let hours = count("interval", given.interval, c_int::MAX as u32)?;
    backups(provider, given.num_threads, given.progress)?.merge(&MergeRequest {
        last: given.backup_id.parse("backup_id")?,
        first: given.merge_from_id.parse("merge_from_id")?,
        within: (hours > 0).then(|| Duration::from_secs(u64::from(hours) * 3600)),
        id: given.target_backup_id.parse("target_backup_id")?,
    })
}
