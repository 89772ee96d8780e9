//! Looking through a copy's databases for what would surprise its user: ways that lead to other servers, and tables
//! that have come back empty. That must not delay the start noticeably.

use std::time::{Duration, Instant};

use pgthaw_pgclient::LocalSession;
use pgthaw_pgformat::Major;
use pgthaw_pgformat::conf::parse_list;

use super::PrivateServer;
use super::cluster::Database;
use super::session::names;
use crate::databases::StoredDatabases;
use crate::host::library;
use crate::{Result, some_of};

/// How long other databases than the chosen one are looked into. The rest are only named.
const PATIENCE: Duration = Duration::from_millis(150);

/// A server of file_fdw leads nowhere, unless one of its tables runs a program.
const IN_A_DATABASE: &str = "
    SELECT 'foreign server ' || srvname FROM pg_foreign_server s
    WHERE (SELECT fdwname FROM pg_foreign_data_wrapper WHERE oid = srvfdw) <> 'file_fdw'
       OR EXISTS (SELECT FROM pg_foreign_table, unnest(ftoptions) o WHERE ftserver = s.oid AND starts_with(o, 'program='))
    UNION ALL SELECT 'extension ' || extname FROM pg_extension WHERE extname IN ('dblink', 'http', 'plproxy')";

/// The preloaded libraries that act on their own, unless a setting keeps them still.
fn schedulers(session: &mut LocalSession) -> Result<Vec<String>> {
    const STILL: [(&str, &str, &str); 2] = [
        ("pg_cron", "cron.launch_active_jobs", "off"),
        ("timescaledb", "timescaledb.max_background_workers", "0"),
    ];
    let preloaded: String = session.query_one("SHOW shared_preload_libraries")?.get(0)?;
    let mut active = Vec::new();
    for name in parse_list(&preloaded).iter().map(|name| library::stem(name)) {
        let is_active = match STILL.iter().find(|(library, ..)| *library == name) {
            // The view lacks a setting that this version of the library does not know.
            Some((_, setting, value)) => session
                .query(format!("SELECT FROM pg_settings WHERE name = '{setting}' AND setting = '{value}'"))?
                .is_empty(),
            None => library::is_active(name),
        };
        if is_active {
            active.push(format!("scheduler {name}"));
        }
    }
    Ok(active)
}

/// Opening a database takes far longer than seeing that the file of its `pg_foreign_server` is empty. Where that
/// file is missing, the catalog has been rewritten into another.
fn with_foreign_servers(session: &mut LocalSession, major: Major) -> Result<Vec<u32>> {
    let query = format!(
        "SELECT oid FROM pg_database,
             pg_stat_file(CASE dattablespace WHEN 1663 THEN 'base' ELSE 'pg_tblspc/' || dattablespace || '/{}' END
                 || '/' || oid || '/1417', true)
         WHERE size IS DISTINCT FROM 0",
        major.tablespace_directory()
    );
    session.query(query)?.iter().map(|row| Ok(row.get(0)?)).collect()
}

/// The unlogged tables for which an SQL condition holds.
pub(super) fn unlogged_tables(session: &mut LocalSession, condition: &str) -> Result<Vec<String>> {
    let query = format!(
        "SELECT oid::regclass::text FROM pg_class WHERE relpersistence = 'u' AND relkind = 'r' AND {condition}
         ORDER BY 1 LIMIT 10000"
    );
    names(session, &query)
}

pub(super) fn warn_of_unlogged(tables: &[String]) {
    if !tables.is_empty() {
        let tables = some_of(tables);
        tracing::warn!("no backup has the rows of unlogged tables, so these come back empty: {tables}");
    }
}

/// What to look for, and what has been found.
#[derive(Default)]
pub(super) struct Survey {
    looks_for_ways_out: bool,
    looks_for_unlogged: bool,
    /// The user has named no database, and may go on to use any.
    is_for_any_database: bool,
    ways_out: Vec<String>,
    unlogged: Vec<String>,
    visited: Vec<u32>,
}

impl Survey {
    pub(super) fn new(looks_for_ways_out: bool, looks_for_unlogged: bool, is_for_any_database: bool) -> Self {
        Self { looks_for_ways_out, looks_for_unlogged, is_for_any_database, ..Self::default() }
    }

    fn visit(&mut self, session: &mut LocalSession, database: &Database, is_chosen: bool) -> Result<()> {
        let place = |what: &String| format!("{what} in database {}", database.shown());
        if self.looks_for_ways_out {
            self.ways_out.extend(names(session, IN_A_DATABASE)?.iter().map(place));
        }
        if self.looks_for_unlogged && is_chosen {
            self.unlogged.extend(unlogged_tables(session, "true")?);
        } else if self.looks_for_unlogged && self.is_for_any_database {
            self.unlogged.extend(unlogged_tables(session, "true")?.iter().map(place));
        }
        self.visited.push(database.oid);
        Ok(())
    }

    /// `session` is in the chosen database.
    pub(super) fn run(mut self, server: &PrivateServer, session: &mut LocalSession) -> Result<()> {
        const FIRST_USER_OID: u32 = 16384;
        let mut suspects = Vec::new();
        if self.looks_for_ways_out {
            self.ways_out = schedulers(session)?;
            // They fetch nothing here, but to drop or refresh one changes its slots on the publisher.
            self.ways_out.extend(names(session, "SELECT 'subscription ' || subname FROM pg_subscription")?);
            suspects = with_foreign_servers(session, server.major)?;
        }
        self.visit(session, &server.database, true)?;

        let wants_all = self.is_for_any_database && (self.looks_for_ways_out || self.looks_for_unlogged);
        let is_suspect = |database: &Database| suspects.contains(&database.oid);
        let mut others: Vec<&Database> = server.databases.iter().collect();
        others.retain(|database| database.oid != server.database.oid && database.is_open);
        others.retain(|database| is_suspect(database) || wants_all && database.oid >= FIRST_USER_OID);
        others.sort_by_key(|database| !is_suspect(database));
        let began = Instant::now();
        let mut passed_over = Vec::new();
        for database in others {
            if began.elapsed() > PATIENCE {
                if is_suspect(database) {
                    passed_over.push(database.shown());
                }
            } else if let Ok(mut inside) = server.sessions.open(&database.name) {
                self.visit(&mut inside, database, false)?;
            }
        }
        self.report(&passed_over, &server.stored);
        Ok(())
    }

    fn report(&self, passed_over: &[String], stored: &StoredDatabases) {
        let mut ways_out: Vec<String> = Vec::new();
        if !self.ways_out.is_empty() {
            ways_out.push(some_of(&self.ways_out));
        }
        if !passed_over.is_empty() {
            ways_out.push(format!("any foreign server in database {}", some_of(passed_over)));
        }
        if !ways_out.is_empty() {
            tracing::warn!(
                "the copy can reach other servers, perhaps production, through {}; --isolate cuts that off",
                ways_out.join(", and ")
            );
        }
        warn_of_unlogged(&self.unlogged);
        if self.looks_for_unlogged && self.is_for_any_database {
            stored.warn_of_unlogged_tables(&self.visited);
        }
    }
}
