//! The SQL session in which a backup lives. If it ends, so does the backup: it is never made again.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use jiff::Timestamp;
use pgthaw_catalog::{BackupInfo, Database, Text};
use pgthaw_pgclient::{Connector, Replication, Row, Sql};
use pgthaw_pgformat::conf::parse_memory;
use pgthaw_pgformat::wal::{SegmentName, WalIdentity};
use pgthaw_pgformat::{Lsn, Major, TimelineId};

use crate::{Error, Result};

pub(super) const SET_UP_ARCHIVING: &str =
    "use --stream, or have archive_command run `pgthaw archive-push` for this catalog and instance";

const INSUFFICIENT_PRIVILEGE: &str = "42501";

/// What either kind of connection can tell about a server.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub(super) version: u32,
    pub(super) cluster: WalIdentity,
    pub(super) timeline: TimelineId,
    pub(super) standby: bool,
    pub(super) archiving: bool,
}

impl Facts {
    fn gather(
        system_id: u64,
        timeline: TimelineId,
        mut show: impl FnMut(&str) -> Result<String>,
    ) -> Result<Self> {
        let version = show("server_version_num")?.parse().unwrap_or_default();
        let major = Major::try_from(version / 10_000)?;
        let segment_bytes = parse_memory(&show("wal_segment_size")?, 1).unwrap_or_default() as u32;
        let cluster = WalIdentity { system_id, major, segment_size: segment_bytes.try_into()? };
        let standby = show("in_hot_standby")? == "on";
        let archiving = show("archive_mode")? != "off";
        Ok(Self { version, cluster, timeline, standby, archiving })
    }

    pub(super) fn through(replication: &mut Replication) -> Result<Self> {
        let (system_id, timeline, _) = replication.identify_system()?;
        Self::gather(system_id, timeline, |name| Ok(replication.show(name)?))
    }
}

/// A server's system identifier, through whichever kind of connection it allows.
pub fn system_id(connector: &Connector) -> Result<u64> {
    match Server::connect(connector) {
        Err(Error::Server(refusal)) if is_shut_out(&refusal) => {
            Ok(Facts::through(&mut connector.replication().map_err(|_| refusal)?)?.cluster.system_id)
        }
        server => Ok(server?.facts.cluster.system_id),
    }
}

/// A session in which names are the server's own bytes. With this encoding it neither converts nor checks what it sends.
pub(super) fn session(connector: &Connector) -> Result<Sql> {
    let sql = connector.sql()?;
    sql.execute("SET search_path = pg_catalog; SET client_encoding = 'SQL_ASCII'")?;
    Ok(sql)
}

/// Whether a server has refused the role an SQL session. It may still allow it a replication connection.
pub(super) fn is_shut_out(error: &pgthaw_pgclient::Error) -> bool {
    error.is_refusal() || error.server_code() == Some(INSUFFICIENT_PRIVILEGE)
}

pub(super) fn timeline_changed(info: &BackupInfo) -> Error {
    let hint = if info.from_standby {
        "if the standby was promoted, take the backup again; if its primary has changed, run CHECKPOINT there first"
    } else {
        "take the backup again"
    };
    Error::refused("the server's timeline changed during the backup, or since its last checkpoint", hint)
}

/// Where the server says that its configuration is, to a role that may ask.
#[derive(Default)]
pub(super) struct ConfigPaths {
    pub(super) main: Option<PathBuf>,
    pub(super) hba: Option<PathBuf>,
    pub(super) ident: Option<PathBuf>,
}

/// The time for which a server has been up without a restart or a crash.
pub(super) struct ServerRun {
    pub(super) name: String,
    pub(super) since: Timestamp,
}

pub(super) struct Server {
    pub(super) sql: Sql,
    pub(super) facts: Facts,
    pub(super) port: u16,
    backend: i32,
}

impl Server {
    pub(super) fn connect(connector: &Connector) -> Result<Self> {
        let sql = session(connector)?;
        let row = sql.query_one(
            "SELECT system_identifier::text, current_setting('port'), pg_backend_pid()::text,
                    CASE WHEN pg_is_in_recovery() THEN greatest(timeline_id, min_recovery_end_timeline)
                         ELSE ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int END::text
             FROM pg_control_system(), pg_control_checkpoint(), pg_control_recovery()",
            &[],
        )?;
        let show = |name: &str| Ok(sql.query_one("SELECT current_setting($1)", &[name])?.get(0)?);
        let facts = Facts::gather(row.get::<i64>(0)? as u64, row.get(3)?, show)?;
        Ok(Self { facts, port: row.get(1)?, backend: row.get(2)?, sql })
    }

    /// The value of an SQL expression.
    pub(super) fn value<T: FromStr>(&self, expression: &str) -> Result<T> {
        Ok(self.sql.query_one(&format!("SELECT ({expression})::text"), &[])?.get(0)?)
    }

    /// For what a backup can do without: a hardened database may have revoked any view from PUBLIC.
    pub(super) fn query_if_allowed(&self, query: &str, parameters: &[&str]) -> Result<Option<Vec<Row>>> {
        match self.sql.query(query, parameters) {
            Err(error) if error.server_code() == Some(INSUFFICIENT_PRIVILEGE) => {
                tracing::debug!("{error}");
                Ok(None)
            }
            rows => Ok(Some(rows?)),
        }
    }

    /// Whether a query gives a row, or else may not be asked.
    fn may_have_row(&self, query: &str, parameters: &[&str]) -> Result<bool> {
        Ok(self.query_if_allowed(query, parameters)?.is_none_or(|rows| !rows.is_empty()))
    }

    pub(super) fn check_may_back_up(&self) -> Result<()> {
        let may_back_up = "has_function_privilege('pg_backup_start(text, bool)', 'EXECUTE') AND has_function_privilege('pg_backup_stop(bool)', 'EXECUTE')";
        if self.value(may_back_up)? {
            return Ok(());
        }
        let hint = "in the database that pgthaw connects to, GRANT EXECUTE ON FUNCTION pg_backup_start, pg_backup_stop TO it";
        Err(Error::refused("the role may not start a backup", hint))
    }

    /// A pooler that moves the session between backends would leave a backup running in one of them.
    fn check_same_backend(&self) -> Result<()> {
        if self.value::<i32>("pg_catalog.pg_backend_pid()")? == self.backend {
            return Ok(());
        }
        let hint = "connect to the server itself, not to a pooler";
        Err(Error::refused("the session has moved to another backend", hint))
    }

    /// Refuses at once where no WAL can be on its way to an archive.
    pub(super) fn check_archiving(&self) -> Result<()> {
        let Facts { standby, archiving, .. } = self.facts;
        if standby || archiving || self.may_have_row("SELECT ''::text FROM pg_stat_replication", &[])? {
            return Ok(());
        }
        Err(Error::refused("the server does not archive its WAL: archive_mode is off", SET_UP_ARCHIVING))
    }

    /// Ends a transaction in the WAL. It is rolled back, so it waits for no standby, and does not make the server
    /// look in use. A server that hands out no more transaction ids must still be backed up, so this may fail.
    pub(super) fn write_some_wal(&self) -> Result<()> {
        if self.facts.standby {
            return Ok(());
        }
        if let Err(error) = self.sql.execute("BEGIN READ WRITE; SELECT pg_current_xact_id(); ROLLBACK") {
            tracing::debug!("cannot write to the WAL: {error}");
            self.sql.execute("ROLLBACK")?;
        }
        Ok(())
    }

    /// The time that an SQL expression gives.
    fn time(&self, expression: &str) -> Result<Option<Timestamp>> {
        let query = format!(
            "SELECT (extract(epoch FROM t) * 1e6)::int8::text FROM {expression} t WHERE t IS NOT NULL"
        );
        let Some(row) = self.sql.query(&query, &[])?.pop() else { return Ok(None) };
        let time = Timestamp::from_microsecond(row.get(0)?);
        time.map(Some).map_err(|error| Error::Failed(format!("the server's clock is wrong: {error}")))
    }

    /// Records the server's clock and run just after the start. It also ends a transaction, so that the backup's WAL
    /// has at least one that a recovery can take as its target.
    pub(super) fn record_start(&self, info: &mut BackupInfo) -> Result<()> {
        info.state_since = self.time("clock_timestamp()")?;
        info.server_run = self.run()?.map(|run| run.name);
        self.write_some_wal()
    }

    /// After a crash of one of its processes the server starts afresh under the same postmaster, which shows in its
    /// statistics being reset.
    pub(super) fn run(&self) -> Result<Option<ServerRun>> {
        let query = "SELECT (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::int8::text,
                            (extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()) * 1e6)::int8::text";
        let Some(row) = self.query_if_allowed(query, &[])?.unwrap_or_default().pop() else { return Ok(None) };
        let (Ok(started), Ok(reset)) = (row.get::<i64>(0), row.get::<i64>(1)) else { return Ok(None) };
        let since = Timestamp::from_microsecond(started.max(reset)).ok();
        Ok(since.map(|since| ServerRun { name: format!("{started} {reset}"), since }))
    }

    /// When the last transaction that a standby has replayed ended on its primary.
    pub(super) fn last_replayed_time(&self) -> Result<Option<Timestamp>> {
        self.time("pg_last_xact_replay_timestamp()")
    }

    pub(super) fn is_receiving(&self) -> Result<bool> {
        self.may_have_row("SELECT ''::text FROM pg_stat_wal_receiver", &[])
    }

    /// The archiver works in order, so it has passed a segment once it names that or a later one.
    pub(super) fn has_archived(&self, segment: SegmentName) -> Result<bool> {
        let query = "SELECT coalesce(left(last_archived_wal, 24), '') FROM pg_stat_get_archiver()";
        let last: String = self.sql.query_one(query, &[])?.get(0)?;
        Ok(SegmentName::parse(&last).is_some_and(|last| last >= segment))
    }

    /// What to do about WAL that does not arrive.
    pub(super) fn archiving_advice(&self) -> String {
        let query = "SELECT last_failed_wal FROM pg_stat_get_archiver() WHERE last_failed_time > coalesce(last_archived_time, '-infinity')";
        match self.sql.query_one(query, &[]).and_then(|row| row.get::<String>(0)) {
            Ok(file) => format!("the server's archive_command is failing on {file}; its log says why"),
            Err(_) if self.facts.standby => {
                "a standby cannot finish a segment; use --stream, or set archive_timeout on the primary"
                    .into()
            }
            Err(_) => SET_UP_ARCHIVING.into(),
        }
    }

    pub(super) fn start(&self, label: &str, fast: bool) -> Result<Lsn> {
        self.check_same_backend()?;
        let query = "SELECT pg_backup_start($1, $2::bool)::text";
        Ok(self.sql.query_one(query, &[label, &fast.to_string()])?.get(0)?)
    }

    /// The value of a setting that names a file, for a role that may see it.
    fn path_setting(&self, name: &str) -> Result<Option<PathBuf>> {
        let query = "SELECT current_setting($1) WHERE pg_has_role('pg_read_all_settings', 'USAGE')";
        let row = self.query_if_allowed(query, &[name])?.unwrap_or_default().pop();
        Ok(row.as_ref().and_then(|row| row.bytes(0)).map(|path| OsStr::from_bytes(path).into()))
    }

    pub(super) fn configuration_paths(&self) -> Result<ConfigPaths> {
        Ok(ConfigPaths {
            main: self.path_setting("config_file")?,
            hba: self.path_setting("hba_file")?,
            ident: self.path_setting("ident_file")?,
        })
    }

    pub(super) fn data_directory(&self) -> Result<Option<PathBuf>> {
        self.path_setting("data_directory")
    }

    /// The files in the data directory that give the server a setting, for a role that may see them.
    pub(super) fn included_files(&self) -> Result<Vec<PathBuf>> {
        let Some(directory) = self.data_directory()? else { return Ok(Vec::new()) };
        let query = "SELECT DISTINCT sourcefile FROM pg_file_settings";
        let rows = self.query_if_allowed(query, &[])?.unwrap_or_default();
        let files = rows.iter().map(|row| Path::new(OsStr::from_bytes(row.text(0))));
        Ok(files.filter_map(|file| file.strip_prefix(&directory).ok()).map(Path::to_owned).collect())
    }

    pub(super) fn has_tablespace(&self, oid: u32) -> Result<bool> {
        self.may_have_row("SELECT ''::text FROM pg_tablespace WHERE oid = $1::oid", &[&oid.to_string()])
    }

    /// Returns the stop position and the label.
    pub(super) fn stop(&self) -> Result<(Lsn, String)> {
        self.check_same_backend()?;
        // Whether the WAL has reached the catalog is ours to check; the server cannot know.
        let query = "SELECT lsn::text, labelfile FROM pg_backup_stop(wait_for_archive => false)";
        let row = self.sql.query_one(query, &[])?;
        Ok((row.get(0)?, row.get(1)?))
    }

    pub(super) fn replayed(&self) -> Result<Lsn> {
        self.value("coalesce(pg_last_wal_replay_lsn(), '0/0')")
    }

    /// Records the server's clock and state just after the stop. Names are kept as their bytes.
    pub(super) fn record_end(&self, info: &mut BackupInfo) -> Result<()> {
        info.recovery_time = self.time("clock_timestamp()")?;
        info.recovery_xid = self.value("pg_snapshot_xmax(pg_current_snapshot())")?;
        let name = |row: &Row| Text(row.text(0).to_vec());
        let query = "SELECT datname::text, oid::text FROM pg_database ORDER BY pg_database.oid";
        for row in self.query_if_allowed(query, &[])?.unwrap_or_default() {
            info.databases.push(Database { oid: row.get(1)?, name: name(&row) });
        }
        let query = "SELECT rolname::text FROM pg_roles WHERE rolsuper AND rolcanlogin ORDER BY oid";
        info.superusers = self.query_if_allowed(query, &[])?.unwrap_or_default().iter().map(name).collect();
        Ok(())
    }
}
