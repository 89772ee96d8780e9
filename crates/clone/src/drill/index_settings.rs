//! The settings under which the application called an index's functions.
//!
//! Such a function is declared to depend on nothing but its arguments. Yet it often names another without its schema,
//! or turns a time into a date, and then gives the index's values only in a session like the application's.

use pgthaw_pgclient::{LocalSession, Result};

use crate::server::session::literal;

/// The server's, the database's and a role's, each overriding the one before. Only those that can change a value are
/// taken.
const SETTINGS: &str = "
    SELECT name, value FROM (
        SELECT -2, 'search_path', '\"$user\", public'
        UNION ALL (SELECT -1, 'search_path', setting FROM pg_file_settings WHERE lower(name) = 'search_path' ORDER BY seqno DESC LIMIT 1)
        UNION ALL SELECT (setrole <> 0)::int * 2 + (setdatabase <> 0)::int, lower(split_part(s, '=', 1)), substr(s, strpos(s, '=') + 1)
            FROM pg_db_role_setting, unnest(setconfig) s
            WHERE setrole IN (0, $ROLE) AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
    ) settings (rank, name, value)
    WHERE strpos(name, '.') > 0 OR name IN ('search_path', 'timezone', 'datestyle', 'intervalstyle', 'bytea_output',
        'extra_float_digits', 'default_text_search_config', 'lc_monetary', 'lc_numeric', 'lc_time')
    ORDER BY rank";

/// The table's owner, and then a few roles that may write to it and have settings of their own.
pub(super) fn writers(session: &mut LocalSession, index: u32) -> Result<Vec<u32>> {
    let query = format!(
        "SELECT relowner, 0 FROM pg_class WHERE oid = {index}::oid
         UNION SELECT setrole, 1 FROM pg_db_role_setting, pg_index JOIN pg_class t ON t.oid = indrelid
         WHERE indexrelid = {index}::oid AND setrole NOT IN (0, relowner) AND has_table_privilege(setrole, t.oid, 'INSERT, UPDATE')
         ORDER BY 2, 1 LIMIT 5"
    );
    session.query(query)?.iter().map(|row| row.get(0)).collect()
}

pub(super) struct Expected {
    /// These give the rest of their transaction the settings.
    pub(super) statements: Vec<u8>,
    /// This has each of the index's functions set the search path itself, unless it does so already.
    pub(super) fixing_search_path: Vec<u8>,
}

impl Expected {
    /// The index's own schema ends the search path, for an application that sets its path in each session.
    pub(super) fn of(session: &mut LocalSession, index: u32, role: u32) -> Result<Self> {
        let schema = session
            .query_one(format!("SELECT relnamespace::regnamespace FROM pg_class WHERE oid = {index}::oid"))?;
        let mut statements = Vec::new();
        let mut search_path = Vec::new();
        for row in session.query(SETTINGS.replace("$ROLE", &format!("{role}::oid")))? {
            let mut value = row.text(1).to_vec();
            if row.text(0) == b"search_path" {
                let separator = if value.is_empty() { &b""[..] } else { b", " };
                value.extend([separator, schema.text(0)].concat());
                search_path.clone_from(&value);
            }
            let arguments = [literal(row.text(0)), literal(&value)].join(&b',');
            statements.extend(
                [b"SELECT FROM pg_catalog.set_config(", &arguments[..], b", true) OFFSET 1; "].concat(),
            );
        }
        let of_the_index = format!(
            " || proconfig WHERE oid IN (SELECT refobjid FROM pg_depend
                WHERE classid = 'pg_class'::regclass AND objid = {index}::oid AND refclassid = 'pg_proc'::regclass); "
        );
        let entry = literal(&[b"search_path=", &search_path[..]].concat());
        let fixing_search_path =
            [b"UPDATE pg_proc SET proconfig = ARRAY[", &entry[..], b"]", of_the_index.as_bytes()].concat();
        Ok(Self { statements, fixing_search_path })
    }
}
