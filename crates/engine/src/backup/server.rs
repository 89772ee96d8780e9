//! The SQL session in which a backup lives. If it ends, so does the backup: it is never made again.

use std::path::Path;

use jiff::Timestamp;
use pgthaw_catalog::{BackupInfo, Database, Text};
use pgthaw_pgclient::{Connector, Row, Sql};
use pgthaw_pgformat::{ControlFile, Lsn, Major, TimelineId};

use crate::datadir::{PidFile, read_control};
use crate::{Error, Result};

const SET_UP_ARCHIVING: &str =
    "use --stream, or have archive_command run `pgthaw archive-push` for this catalog and instance";

pub(super) struct Server {
    sql: Sql,
    pub(super) version: u32,
    pub(super) system_id: u64,
    pub(super) standby: bool,
    pub(super) archiving: bool,
    port: u16,
    backend: i32,
}

/// What the server says when the backup ends.
pub(super) struct Stop {
    pub(super) lsn: Lsn,
    pub(super) label: String,
    pub(super) time: Timestamp,
    pub(super) xid: u64,
}

fn explain(error: pgthaw_pgclient::Error) -> Error {
    const INSUFFICIENT_PRIVILEGE: &str = "42501";
    if !error.has_code(INSUFFICIENT_PRIVILEGE) {
        return error.into();
    }
    Error::refused(
        error.to_string(),
        "in the database that pgthaw connects to, run GRANT EXECUTE ON FUNCTION pg_backup_start, pg_backup_stop TO the role",
    )
}

impl Server {
    pub(super) fn connect(connector: &Connector) -> Result<Self> {
        let sql = connector.sql()?;
        sql.execute(
            "SET search_path = pg_catalog;
             SELECT set_config(name, '0', false) FROM pg_settings WHERE name IN ('statement_timeout', 'lock_timeout',
                 'idle_session_timeout', 'idle_in_transaction_session_timeout', 'transaction_timeout')",
        )?;
        let row = sql.query_one(
            "SELECT current_setting('server_version_num'), system_identifier::text, pg_is_in_recovery()::text,
                    current_setting('archive_mode'), current_setting('port'), pg_backend_pid()::text
             FROM pg_control_system()",
            &[],
        )?;
        let version = row.get(0)?;
        Major::try_from(version / 10_000)?;
        Ok(Self {
            version,
            system_id: row.get::<i64>(1)? as u64,
            standby: row.get(2)?,
            archiving: row.bytes(3) != Some(b"off"),
            port: row.get(4)?,
            backend: row.get(5)?,
            sql,
        })
    }

    pub(super) fn check_alive(&self) -> Result<()> {
        Ok(self.sql.check_alive()?)
    }

    /// A pooler that moves the session between backends would leave a backup running in one of them.
    fn check_same_backend(&self) -> Result<()> {
        if self.sql.query_one("SELECT pg_catalog.pg_backend_pid()::text", &[])?.get::<i32>(0)? == self.backend
        {
            return Ok(());
        }
        Err(Error::refused(
            "the session has moved to another backend",
            "connect to the server itself, not to a pooler",
        ))
    }

    /// The timeline that the server is writing or replaying.
    pub(super) fn timeline(&self) -> Result<TimelineId> {
        let query = "SELECT CASE WHEN pg_is_in_recovery() THEN greatest(timeline_id, min_recovery_end_timeline)
                                 ELSE ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int END::text
                     FROM pg_control_checkpoint(), pg_control_recovery()";
        Ok(self.sql.query_one(query, &[])?.get(0)?)
    }

    /// Refuses at once where no WAL can be on its way, and otherwise makes sure that starting the backup
    /// will finish a segment, which it does only if something was written since the last one.
    pub(super) fn prepare_archive_check(&self) -> Result<()> {
        if self.standby {
            return Ok(());
        }
        if !self.archiving && self.sql.query("SELECT ''::text FROM pg_stat_replication", &[])?.is_empty() {
            return Err(Error::refused(
                "the server does not archive its WAL: archive_mode is off",
                SET_UP_ARCHIVING,
            ));
        }
        Ok(self.sql.execute(
            "BEGIN READ WRITE; SET LOCAL synchronous_commit = off; SELECT pg_current_xact_id(); COMMIT",
        )?)
    }

    /// What to do about WAL that does not arrive.
    pub(super) fn archiving_advice(&self) -> String {
        let query = "SELECT last_failed_wal FROM pg_stat_archiver WHERE last_failed_time > coalesce(last_archived_time, '-infinity')";
        match self.sql.query_one(query, &[]).and_then(|row| row.get::<String>(0)) {
            Ok(file) => format!("the server's archive_command is failing on {file}; its log says why"),
            Err(_) if self.standby => {
                "a standby cannot finish a segment; use --stream, or set archive_timeout on the primary"
                    .into()
            }
            Err(_) => SET_UP_ARCHIVING.into(),
        }
    }

    pub(super) fn start(&self, label: &str, fast: bool) -> Result<Lsn> {
        self.check_same_backend()?;
        let row =
            self.sql.query_one("SELECT pg_backup_start($1, $2::bool)::text", &[label, &fast.to_string()]);
        Ok(row.map_err(explain)?.get(0)?)
    }

    /// Reads `pg_control`, and makes sure that it is this server's. A primary, its standbys and their
    /// copies all share a system identifier; only the one directory follows this server's checkpoints.
    pub(super) fn own_control(&self, pgdata: &Path) -> Result<ControlFile> {
        let checkpoint = || -> Result<Lsn> {
            Ok(self.sql.query_one("SELECT checkpoint_lsn::text FROM pg_control_checkpoint()", &[])?.get(0)?)
        };
        let (before, (control, _), after) = (checkpoint()?, read_control(pgdata)?, checkpoint()?);
        let is_own = control.system_id == self.system_id
            && (before..=after).contains(&control.checkpoint)
            && control.running
            && control.in_recovery == self.standby
            && PidFile::read(pgdata).is_some_and(|file| file.port == Some(self.port));
        if is_own {
            return Ok(control);
        }
        Err(Error::refused(
            format!("{} is not the data directory of the server on port {}", pgdata.display(), self.port),
            "-D and the connection options must name the same running server, not a copy or a standby of it",
        ))
    }

    pub(super) fn has_tablespace(&self, oid: u32) -> Result<bool> {
        Ok(!self
            .sql
            .query("SELECT ''::text FROM pg_tablespace WHERE oid = $1::oid", &[&oid.to_string()])?
            .is_empty())
    }

    /// Records the cluster's databases and superusers, by the bytes of their names.
    pub(super) fn record_names(&self, info: &mut BackupInfo) -> Result<()> {
        let name = |row: &Row| Text(row.bytes(0).unwrap_or_default().to_vec());
        let databases = self.sql.query(
            "SELECT convert_to(datname, 'SQL_ASCII'), oid::text FROM pg_database ORDER BY pg_database.oid",
            &[],
        )?;
        info.databases = databases
            .iter()
            .map(|row| Ok(Database { oid: row.get(1)?, name: name(row) }))
            .collect::<Result<_>>()?;
        let query = "SELECT convert_to(rolname, 'SQL_ASCII') FROM pg_roles WHERE rolsuper AND rolcanlogin ORDER BY oid";
        info.superusers = self.sql.query(query, &[])?.iter().map(name).collect();
        Ok(())
    }

    pub(super) fn stop(&self) -> Result<Stop> {
        self.check_same_backend()?;
        // Whether the WAL has reached the catalog is ours to check; the server cannot know.
        let query = "SELECT lsn::text, labelfile FROM pg_backup_stop(wait_for_archive => false)";
        let stopped = self.sql.query_one(query, &[]).map_err(explain)?;
        let query = "SELECT (extract(epoch FROM clock_timestamp()) * 1e6)::int8::text, pg_snapshot_xmax(pg_current_snapshot())::text";
        let now = self.sql.query_one(query, &[])?;
        let time = Timestamp::from_microsecond(now.get(0)?);
        Ok(Stop {
            lsn: stopped.get(0)?,
            label: stopped.get(1)?,
            time: time.map_err(|error| Error::Failed(format!("the server's clock is wrong: {error}")))?,
            xid: now.get(1)?,
        })
    }
}
