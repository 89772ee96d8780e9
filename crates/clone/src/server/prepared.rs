//! The source's prepared transactions. No one will finish them on a copy, so their locks would stay for ever.

use pgthaw_pgclient::LocalSession;
use pgthaw_pgformat::text::escaped;

use super::PrivateServer;
use super::session::literal;
use crate::{Error, Result, refused, some_of};

const LIST: &str = "SELECT gid, dbid FROM pg_prepared_xact() p ORDER BY dbid, gid";

pub(super) fn explain_lock(error: Error) -> Error {
    const LOCK_NOT_AVAILABLE: &str = "55P03";
    if !matches!(&error, Error::Server(cause) if cause.server_code() == Some(LOCK_NOT_AVAILABLE)) {
        return error;
    }
    let message = "a prepared transaction has locked a role, a database or a catalog that the copy needs";
    refused(message, "--rollback-prepared frees its locks")
}

impl PrivateServer {
    /// Keeps our own sessions from waiting for their locks. Only a fresh copy warns of them: in a clone that has run
    /// before, they may be its user's own.
    pub(super) fn tolerate_prepared(&mut self, session: &mut LocalSession) -> Result<()> {
        const LOCK_TIMEOUT: &str = "1s";
        let names: Vec<String> = session.query(LIST)?.iter().map(|row| escaped(row.text(0))).collect();
        if names.is_empty() {
            return Ok(());
        }
        session.query(format!("SET lock_timeout = '{LOCK_TIMEOUT}'"))?;
        self.sessions.unhindered.push(("lock_timeout", LOCK_TIMEOUT));
        if self.is_fresh {
            tracing::warn!(
                "prepared transactions hold their locks on the copy too: {}; --rollback-prepared frees them",
                some_of(&names)
            );
        }
        Ok(())
    }

    pub(super) fn roll_back_prepared(&self, session: &mut LocalSession) -> Result<()> {
        let rows = session.query(LIST)?;
        for in_one_database in rows.chunk_by(|first, second| first.text(1) == second.text(1)) {
            let oid: u32 = in_one_database[0].get(1)?;
            let Some(database) = self.databases.iter().find(|database| database.oid == oid) else { continue };
            // No one can wait for a lock in a database that cannot be opened.
            if database.missing_locale().is_some() {
                continue;
            }
            database.open(session)?;
            let mut inside = self.sessions.open(&database.name)?;
            for name in in_one_database.iter().map(|row| row.text(0)) {
                inside.query([&b"ROLLBACK PREPARED "[..], &literal(name)].concat())?;
                tracing::debug!("the prepared transaction {} is rolled back on the copy", escaped(name));
            }
        }
        Ok(())
    }
}
