//! Our own sessions on a copy. Nothing that the application has set for a role or a database applies to them.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use pgthaw_engine::Monitor;
use pgthaw_pgclient::{LocalLogin, LocalSession};
use pgthaw_pgformat::Major;
use pgthaw_pgformat::text::escaped;

use crate::Setting;

/// What could stop any session, pg_dump's too.
const UNHINDERED: &[(&str, &str)] = &[
    ("role", "none"),
    ("statement_timeout", "0"),
    ("lock_timeout", "0"),
    ("idle_session_timeout", "0"),
    ("idle_in_transaction_session_timeout", "0"),
    ("default_transaction_read_only", "off"),
    ("default_transaction_isolation", "read committed"),
    ("default_transaction_deferrable", "off"),
    ("row_security", "off"),
    ("exit_on_error", "off"),
    ("temp_file_limit", "-1"),
    ("post_auth_delay", "0"),
    ("client_min_messages", "notice"),
    // A parallel worker begins with the settings of the role and the database.
    ("max_parallel_workers_per_gather", "0"),
];
/// The same, and what would hide damage. The user may want these otherwise, to get at what is left.
const UNLESS_GIVEN: &[(&str, &str)] = &[
    ("session_preload_libraries", ""),
    ("local_preload_libraries", ""),
    ("zero_damaged_pages", "off"),
    ("ignore_checksum_failure", "off"),
];
/// These came with version 17, as did login triggers.
const UNHINDERED_FROM_17: &[(&str, &str)] = &[("transaction_timeout", "0"), ("event_triggers", "off")];
/// What our statements take for granted.
const ASSUMED: &[(&str, &str)] =
    &[("search_path", "pg_catalog"), ("standard_conforming_strings", "on"), ("quote_all_identifiers", "off")];

/// Opens sessions as a superuser.
pub(crate) struct Sessions {
    socket: String,
    pub(super) superuser: Vec<u8>,
    /// The settings with which nothing stops a session.
    pub(super) unhindered: Vec<(&'static str, &'static str)>,
    interrupted: Arc<AtomicBool>,
}

impl Sessions {
    /// `given` is the user's `--set`.
    pub(super) fn new(socket: String, major: Major, given: &[Setting], monitor: &Monitor) -> Self {
        let mut unhindered = UNHINDERED.to_vec();
        if major >= Major::V17 {
            unhindered.extend(UNHINDERED_FROM_17);
        }
        unhindered.extend(UNLESS_GIVEN.iter().filter(|(name, _)| Setting::find(given, name).is_none()));
        Self { socket, superuser: Vec::new(), unhindered, interrupted: monitor.interrupted.clone() }
    }

    pub(crate) fn open(&self, database: &[u8]) -> pgthaw_pgclient::Result<LocalSession> {
        let settings = [&self.unhindered, ASSUMED].concat();
        let login = LocalLogin { socket: &self.socket, user: &self.superuser, database, settings: &settings };
        LocalSession::connect(&login, &self.interrupted)
    }
}

/// A string constant. In every encoding that a server can have, the byte of a quote is always a quote.
pub(crate) fn literal(text: &[u8]) -> Vec<u8> {
    let parts: Vec<&[u8]> = text.split(|byte| *byte == b'\'').collect();
    [b"'", &parts.join(&b"''"[..])[..], b"'"].concat()
}

/// Has the server convert some bytes; `None` if they cannot be. The encodings are SQL expressions.
pub(super) fn convert(session: &mut LocalSession, bytes: &[u8], from: &str, to: &str) -> Option<Vec<u8>> {
    let query = format!("SELECT encode(convert('\\x{}', {from}, {to}), 'hex')", hex::encode(bytes));
    hex::decode(session.query_one(query).ok()?.text(0)).ok()
}

/// A name from the session's database, for people to read.
pub(crate) fn readable(session: &mut LocalSession, name: &[u8]) -> String {
    if name.is_ascii() {
        return escaped(name);
    }
    escaped(convert(session, name, "getdatabaseencoding()", "'UTF8'").as_deref().unwrap_or(name))
}

/// The first column of a query's rows, for people to read.
pub(crate) fn names(session: &mut LocalSession, query: &str) -> crate::Result<Vec<String>> {
    Ok(session.query(query)?.iter().map(|row| readable(session, row.text(0))).collect())
}
