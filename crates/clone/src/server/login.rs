//! Waiting for the end of a copy's recovery, and getting in as a superuser whatever the source allowed.

use std::time::Instant;

use pgthaw_catalog::ImageInfo;
use pgthaw_engine::Monitor;
use pgthaw_pgclient::LocalSession;

use super::session::Sessions;
use crate::databases::{PRISTINE_TEMPLATE, StoredDatabases};
use crate::postmaster::{Launch, Postmaster};
use crate::{Result, process};

pub(super) struct Login<'a> {
    pub(super) launch: &'a Launch,
    pub(super) postmaster: &'a mut Postmaster,
    pub(super) sessions: &'a mut Sessions,
    pub(super) monitor: &'a Monitor,
}

enum Attempt {
    In(LocalSession),
    /// This role does not exist, may not log in, or is no superuser.
    RoleRefused,
    /// This database does not exist, is closed, or cannot be opened here.
    DatabaseRefused,
}

/// Whether the server may still come to take the connection: it is starting, recovering or restarting.
pub(crate) fn is_not_ready(error: &pgthaw_pgclient::Error) -> bool {
    let is_interrupted = matches!(error, pgthaw_pgclient::Error::Interrupted);
    !is_interrupted && error.server_code().is_none_or(|code| code.starts_with("57"))
}

impl Login<'_> {
    /// Returns a session in any database. From then on, `sessions` knows the superuser.
    pub(super) fn run(mut self, info: &ImageInfo, stored: &StoredDatabases) -> Result<LocalSession> {
        let mut databases: Vec<&[u8]> = vec![b"postgres", b"template1"];
        for name in info.databases.iter().map(|database| &database.name.0[..]).chain(stored.names()) {
            if !databases.contains(&name) && name != PRISTINE_TEMPLATE {
                databases.push(name);
            }
        }
        for superuser in info.superusers.iter().map(|name| &name.0[..]).chain([&b"postgres"[..]]) {
            self.sessions.superuser = superuser.to_vec();
            for database in &databases {
                match self.attempt(database)? {
                    Attempt::In(session) => return Ok(session),
                    Attempt::RoleRefused => break,
                    Attempt::DatabaseRefused => {}
                }
            }
        }
        databases.push(PRISTINE_TEMPLATE);
        self.force(&databases)
    }

    /// For a cluster whose superusers were renamed or may not log in, or whose databases are all closed. In
    /// single-user mode none of that counts, and the first superuser always exists.
    fn force(&mut self, databases: &[&[u8]]) -> Result<LocalSession> {
        const STATEMENTS: &str = "UPDATE pg_catalog.pg_authid SET rolcanlogin = true, rolsuper = true WHERE oid = 10; \
            UPDATE pg_catalog.pg_database SET datallowconn = true WHERE datname = pg_catalog.current_database(); \
            SELECT '<superuser ' || pg_catalog.encode(pg_catalog.namesend(rolname), 'hex') || '>' \
            FROM pg_catalog.pg_authid WHERE oid = 10";
        self.postmaster.stop(true);
        for database in databases {
            self.monitor.check()?;
            let said = self.launch.single_user(database, &self.sessions.unhindered, STATEMENTS)?;
            let mut marked = said.split("<superuser ").skip(1);
            let Some(superuser) = marked.find_map(|rest| hex::decode(rest.split_once('>')?.0).ok()) else {
                continue;
            };
            self.sessions.superuser = superuser;
            *self.postmaster = self.launch.start()?;
            match self.attempt(database)? {
                Attempt::In(session) => return Ok(session),
                _ => break,
            }
        }
        Err(self.postmaster.failure("lets no superuser in"))
    }

    /// Waits until the server has recovered, or has refused for good.
    fn attempt(&mut self, database: &[u8]) -> Result<Attempt> {
        const NOT_AUTHORISED: [&str; 2] = ["28000", "42501"];
        let start = Instant::now();
        loop {
            self.monitor.check()?;
            if self.postmaster.has_exited() {
                return Err(self.postmaster.failure("failed to start"));
            }
            let outcome = self.sessions.open(database).and_then(|session| self.await_promotion(session));
            self.monitor.check()?;
            match outcome {
                Ok(attempt) => return Ok(attempt),
                Err(error) if is_not_ready(&error) => process::pause(start),
                Err(error) => {
                    tracing::debug!("the copy refuses a session: {error}");
                    let is_for_role = error.server_code().is_some_and(|code| NOT_AUTHORISED.contains(&code));
                    return Ok(if is_for_role { Attempt::RoleRefused } else { Attempt::DatabaseRefused });
                }
            }
        }
    }

    /// Asks again and again on one session, so that promotion is not slowed by a stream of new ones.
    fn await_promotion(&self, mut session: LocalSession) -> pgthaw_pgclient::Result<Attempt> {
        let start = Instant::now();
        loop {
            let row = session.query_one("SELECT pg_is_in_recovery(), current_setting('is_superuser')")?;
            if !row.is_true(0) || self.monitor.check().is_err() {
                return Ok(if row.text(1) == b"on" { Attempt::In(session) } else { Attempt::RoleRefused });
            }
            process::pause(start);
        }
    }
}
