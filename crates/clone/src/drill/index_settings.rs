//! The settings under which the application called an index's functions.
//!
//! Such a function is declared to depend on nothing but its arguments. Yet it often names another without its schema,
//! or turns a time into a date, and then gives the index's values only in a session like the application's. No catalog
//! says which session that was, so several are tried. None of them can supply an entry that the index has lost.

use pgthaw_pgclient::{LocalSession, Result};

use crate::server::session::literal;

/// The server's, the database's and a role's, each overriding the one before. Only those that can change a value are
/// taken.
const SETTINGS: &str = "
    SELECT name, value FROM (
        SELECT -2, 'search_path', '\"$user\", public'
        UNION ALL (SELECT -1, 'search_path', setting FROM pg_file_settings WHERE lower(name) = 'search_path' ORDER BY seqno DESC LIMIT 1)
        UNION ALL SELECT -1, 'timezone', setting FROM pg_file_settings WHERE lower(name) = 'timezone' AND applied
        UNION ALL SELECT (setrole <> 0)::int * 2 + (setdatabase <> 0)::int, lower(split_part(s, '=', 1)), substr(s, strpos(s, '=') + 1)
            FROM pg_db_role_setting, unnest(setconfig) s
            WHERE setrole IN (0, $ROLE) AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
    ) settings (rank, name, value)
    WHERE strpos(name, '.') > 0 OR name IN ('search_path', 'timezone', 'datestyle', 'intervalstyle', 'bytea_output',
        'extra_float_digits', 'default_text_search_config', 'lc_monetary', 'lc_numeric', 'lc_time')
    ORDER BY rank";

/// The roles that have settings of their own, the likeliest writers first. Any of them may have written to the table,
/// through a view, a trigger or another's function, or with a grant that it has lost since.
const ROLES: &str = "
    SELECT setrole FROM pg_db_role_setting, pg_index WHERE indexrelid = $INDEX AND setrole <> 0 GROUP BY setrole, indrelid
    ORDER BY has_any_column_privilege(setrole, indrelid, 'INSERT, UPDATE')
        OR has_any_column_privilege(setrole, coalesce(pg_partition_root(indrelid), indrelid), 'INSERT, UPDATE') DESC, setrole
    LIMIT 1000";
const MOST_ROLES: usize = 30;

/// The application's functions by which an index compares its keys. Those in C need no settings. The server compares an
/// array, a row or a range of the application's by the default class of what it holds, which may be any.
const COMPARISONS: &str = "
    SELECT amproc::oid FROM pg_amproc JOIN pg_proc p ON p.oid = amproc JOIN pg_language l ON l.oid = prolang
    WHERE p.oid >= 16384 AND lanname NOT IN ('c', 'internal') AND amprocfamily IN (
        SELECT opcfamily FROM pg_opclass, pg_index WHERE indexrelid = $INDEX AND pg_opclass.oid = ANY (indclass)
        UNION SELECT opcfamily FROM pg_opclass JOIN pg_am a ON a.oid = opcmethod WHERE amname = 'btree' AND opcdefault AND EXISTS (
            SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
            WHERE attrelid = $INDEX AND t.oid >= 16384 AND typcategory IN ('A', 'C', 'R')))";

/// The application's functions that an index's expressions call: by name, as an operator, or in a domain's constraint.
/// Those that these call in turn have their caller's settings.
const CALLED: &str = "
    WITH RECURSIVE used (class, id) AS (
        SELECT refclassid, refobjid FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = $INDEX
        UNION SELECT refclassid, refobjid FROM used, LATERAL (
            SELECT class, id WHERE class IN ('pg_operator'::regclass, 'pg_type'::regclass)
            UNION ALL SELECT tableoid, oid FROM pg_constraint WHERE class = 'pg_type'::regclass AND contypid = id
        ) user_of (user_class, user_id) JOIN pg_depend ON classid = user_class AND objid = user_id
    ) SELECT id FROM used WHERE class = 'pg_proc'::regclass";

/// Whether an index is small enough to be read for each format and each time zone.
const IS_SMALL: &str = "SELECT pg_relation_size($INDEX) <= 64 << 20";

/// How a driver may have had its sessions turn values into text.
const FORMATS: [(&str, &[&str]); 4] = [
    ("intervalstyle", &["postgres", "iso_8601", "sql_standard", "postgres_verbose"]),
    (
        "datestyle",
        &["ISO, MDY", "ISO, DMY", "SQL, MDY", "SQL, DMY", "Postgres, MDY", "Postgres, DMY", "German"],
    ),
    ("extra_float_digits", &["0", "1"]),
    ("bytea_output", &["hex", "escape"]),
];

/// Whether an index is made from a date or a time, or holds one.
const HAS_TIME: &str = "
    SELECT EXISTS (
        SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE typcategory = 'D' AND (attrelid, attnum) IN (
            SELECT attrelid, attnum FROM pg_attribute WHERE attrelid = $INDEX
            UNION ALL SELECT refobjid, refobjsubid FROM pg_depend
                WHERE classid = 'pg_class'::regclass AND objid = $INDEX AND refclassid = 'pg_class'::regclass))";

/// One of each group of time zones whose clocks have agreed for the last five years.
const ZONES: &str = "
    SELECT min(name) FROM pg_timezone_names WHERE name ~ '^(Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)/'
    GROUP BY ARRAY(SELECT timezone(name, at) FROM generate_series(now() - interval '5 years', now(), '20 days') at)";

/// A query with `$INDEX` filled in.
pub(super) fn about(index: u32, query: &str) -> String {
    query.replace("$INDEX", &format!("{index}::oid"))
}

/// What an index has of the application's own.
pub(super) struct Functions {
    /// Its expressions or its predicate call a function that is not the server's.
    pub(super) make_keys: bool,
    /// No check of it can do without calling one.
    pub(super) compare_keys: bool,
}

impl Functions {
    pub(super) fn of(session: &mut LocalSession, index: u32) -> Result<Self> {
        let query = format!("SELECT EXISTS ({CALLED}), EXISTS ({COMPARISONS})");
        let row = session.query_one(about(index, &query))?;
        Ok(Self { make_keys: row.is_true(0), compare_keys: row.is_true(1) })
    }
}

fn setting(name: &[u8], value: &[u8]) -> Vec<u8> {
    let arguments = [literal(name), literal(value)].join(&b',');
    [b"SELECT FROM pg_catalog.set_config(", &arguments[..], b", true) OFFSET 1; "].concat()
}

/// The settings of one kind of session.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct SessionSettings {
    search_path: Vec<u8>,
    /// The statements that make all other settings.
    others: Vec<u8>,
}

impl SessionSettings {
    /// The index's own schema ends the search path, for an application that sets its path in each session.
    pub(super) fn of_owner(session: &mut LocalSession, index: u32) -> Result<Self> {
        let query = "SELECT relowner, relnamespace::regnamespace FROM pg_class WHERE oid = $INDEX";
        let row = session.query_one(about(index, query))?;
        Ok(Self::of_role(session, row.get(0)?)?.searching_last(row.text(1)))
    }

    /// Role 0 is any that has no settings of its own.
    fn of_role(session: &mut LocalSession, role: u32) -> Result<Self> {
        let mut settings = Self { search_path: Vec::new(), others: Vec::new() };
        for row in session.query(SETTINGS.replace("$ROLE", &format!("{role}::oid")))? {
            match row.text(0) {
                b"search_path" => settings.search_path = row.text(1).to_vec(),
                name => settings.others.extend(setting(name, row.text(1))),
            }
        }
        Ok(settings)
    }

    fn searching_last(mut self, schemas: &[u8]) -> Self {
        if !self.search_path.is_empty() {
            self.search_path.extend(b", ");
        }
        self.search_path.extend(schemas);
        self
    }

    fn with(&self, name: &str, value: &[u8]) -> Self {
        Self { others: [&self.others[..], &setting(name.as_bytes(), value)].concat(), ..self.clone() }
    }

    fn in_zone(&self, zone: &[u8]) -> Self {
        self.with("timezone", zone)
    }

    /// What to try when the owner's settings have failed.
    ///
    /// If a function has raised an error, the index is not taken for damaged, and only the roles' settings are tried.
    /// If it has given other values than the index holds, the index would be taken for damaged. Then what a session may
    /// have set for itself is tried too: a time zone, a format, and a search path with every schema, in case the
    /// function has caught the error of not finding another.
    pub(super) fn alternatives(
        session: &mut LocalSession,
        index: u32,
        has_other_values: bool,
    ) -> Result<Vec<Self>> {
        let schemas = session.query_one(format!(
            "SELECT string_agg(n.oid::regnamespace::text, ', ' ORDER BY n.oid <> relnamespace, n.oid) FROM pg_namespace n, pg_class c
             WHERE c.oid = {index}::oid AND (n.oid = relnamespace OR {has_other_values} AND nspname !~ '^(pg_|information_schema$)')"
        ))?;
        let owner = session.query_one(about(index, "SELECT relowner FROM pg_class WHERE oid = $INDEX"))?;
        let mut roles: Vec<u32> = vec![owner.get(0)?, 0];
        for row in session.query(about(index, ROLES))? {
            roles.push(row.get(0)?);
        }
        let mut alternatives = Vec::new();
        for role in roles {
            let settings = Self::of_role(session, role)?.searching_last(schemas.text(0));
            if !alternatives.contains(&settings) {
                alternatives.push(settings);
            }
            if alternatives.len() == MOST_ROLES {
                break;
            }
        }
        if !has_other_values {
            return Ok(alternatives);
        }
        let in_utc: Vec<Self> = alternatives.iter().map(|settings| settings.in_zone(b"UTC")).collect();
        alternatives.extend(in_utc);
        if !session.query_one(about(index, IS_SMALL))?.is_true(0) {
            return Ok(alternatives);
        }
        for (name, values) in FORMATS {
            for value in values {
                let formatted = alternatives[0].with(name, value.as_bytes());
                alternatives.extend([formatted.in_zone(b"UTC"), formatted]);
            }
        }
        if session.query_one(about(index, HAS_TIME))?.is_true(0) {
            for zone in session.query(ZONES)? {
                alternatives.push(alternatives[0].in_zone(zone.text(0)));
            }
        }
        Ok(alternatives)
    }

    /// These give the rest of their transaction the settings.
    pub(super) fn statements(&self) -> Vec<u8> {
        [&self.others[..], &setting(b"search_path", &self.search_path)].concat()
    }

    /// These have each of the index's functions set the search path itself, unless it does so already. The session
    /// keeps an index's expressions with their SQL functions inlined, until the index's row changes.
    pub(super) fn fixing_search_path(&self, index: u32) -> Vec<u8> {
        let entry = literal(&[b"search_path=", &self.search_path[..]].concat());
        let rest = format!(
            "] || proconfig WHERE oid IN (({CALLED}) UNION ({COMPARISONS}));
             UPDATE pg_class SET relname = relname WHERE oid = $INDEX; "
        );
        [b"UPDATE pg_proc SET proconfig = ARRAY[", &entry[..], about(index, &rest).as_bytes()].concat()
    }
}
