//! What still leads from a copy that is not sealed to other servers.

use std::time::{Duration, Instant};

use pgthaw_pgclient::LocalSession;
use pgthaw_pgformat::Major;
use pgthaw_pgformat::conf::parse_list;

use super::PrivateServer;
use super::cluster::Database;
use super::session::names;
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

fn ways_out(session: &mut LocalSession, database: &Database) -> Result<Vec<String>> {
    let found = names(session, IN_A_DATABASE)?;
    Ok(found.iter().map(|what| format!("{what} in database {}", database.shown())).collect())
}

impl PrivateServer {
    /// `session` is in the chosen database.
    pub(super) fn warn_of_ways_out(&self, session: &mut LocalSession) -> Result<()> {
        let mut found = schedulers(session)?;
        // They fetch nothing here, but to drop or refresh one changes its slots on the publisher.
        found.extend(names(session, "SELECT 'subscription ' || subname FROM pg_subscription")?);
        found.extend(ways_out(session, &self.database)?);

        let suspects = with_foreign_servers(session, self.major)?;
        let is_suspect = |database: &&Database| {
            database.oid != self.database.oid && database.is_open() && suspects.contains(&database.oid)
        };
        let began = Instant::now();
        for database in self.databases.iter().filter(is_suspect) {
            if began.elapsed() > PATIENCE {
                found.push(format!("any foreign server in database {}", database.shown()));
            } else if let Ok(mut inside) = self.sessions.open(&database.name) {
                found.extend(ways_out(&mut inside, database)?);
            }
        }
        if !found.is_empty() {
            tracing::warn!(
                "the copy can reach other servers, perhaps production, through {}; --isolate cuts that off",
                some_of(&found)
            );
        }
        Ok(())
    }
}
