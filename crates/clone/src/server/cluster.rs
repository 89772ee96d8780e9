//! The databases and roles of a running copy: finding them by name, and opening them.
//!
//! A name is stored in the encoding of the database from which it was made, so it need not be valid in that of our
//! session. The catalogs are therefore changed by OID, which also keeps the application's hooks out of it.

use pgthaw_pgclient::{LocalSession, Row};
use pgthaw_pgformat::text::escaped;

use super::session::convert;
use crate::databases::{PRISTINE_TEMPLATE, cannot_be_opened};
use crate::host::{Lack, locale};
use crate::{Error, Result, refused, some_of};

#[derive(Clone)]
pub(crate) struct Database {
    pub(crate) oid: u32,
    pub(crate) name: Vec<u8>,
    pub(crate) encoding: String,
    locales: [String; 2],
    pub(crate) is_open: bool,
    /// A `DROP DATABASE` had begun to remove its files.
    is_half_dropped: bool,
    /// The role may connect to it, as far as privileges go.
    admits_role: bool,
}

pub(super) struct Role {
    pub(super) oid: u32,
    pub(super) name: Vec<u8>,
}

impl Database {
    fn from_row(row: &Row) -> Result<Self> {
        Ok(Self {
            oid: row.get(0)?,
            name: row.text(1).to_vec(),
            encoding: row.get(2)?,
            locales: [escaped(row.text(3)), escaped(row.text(4))],
            is_open: row.is_true(5),
            is_half_dropped: row.is_true(6),
            admits_role: row.is_true(7),
        })
    }

    pub(crate) fn shown(&self) -> String {
        escaped(&self.name)
    }

    /// Whether anybody could mean to use it.
    pub(crate) fn is_in_use(&self) -> bool {
        !self.is_half_dropped && (self.is_open || self.name != PRISTINE_TEMPLATE)
    }

    pub(crate) fn missing_locale(&self) -> Option<Lack> {
        locale::first_lack(&self.locales)
    }

    /// Lets sessions in, if the source did not.
    pub(crate) fn open(&self, session: &mut LocalSession) -> Result<()> {
        if !self.is_open {
            tracing::debug!("database {} is opened on the copy", self.shown());
            session.query(format!("UPDATE pg_database SET datallowconn = true WHERE oid = {}", self.oid))?;
        }
        Ok(())
    }
}

/// All databases, the best default for `role` first.
pub(super) fn databases(session: &mut LocalSession, role: &Role) -> Result<Vec<Database>> {
    let query = format!(
        "SELECT oid, datname, pg_encoding_to_char(encoding), datcollate, datctype, datallowconn, datconnlimit = -2,
                has_database_privilege({}::oid, oid, 'CONNECT') AS admits
         FROM pg_database ORDER BY admits DESC, datallowconn DESC, datname <> 'postgres', datistemplate, datname",
        role.oid
    );
    session.query(query)?.iter().map(Database::from_row).collect()
}

/// The bytes that a typed name may be stored as: its own, or those in one of the cluster's encodings.
fn spellings(session: &mut LocalSession, typed: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut spellings = vec![typed.to_vec()];
    if !typed.is_ascii() {
        // SQL_ASCII says nothing about its bytes, which are most often those of this Western encoding.
        let query =
            "SELECT DISTINCT replace(pg_encoding_to_char(encoding), 'SQL_ASCII', 'WIN1252') FROM pg_database";
        for row in session.query(query)? {
            spellings.extend(convert(session, typed, "'UTF8'", &format!("'{}'", row.get::<String>(0)?)));
        }
    }
    Ok(spellings)
}

fn not_found(kind: &str, typed: &[u8], names: &[String]) -> Error {
    refused(format!("the backup has no {kind} \"{}\"", escaped(typed)), format!("it has {}", some_of(names)))
}

pub(super) fn find_role(session: &mut LocalSession, typed: &[u8]) -> Result<Role> {
    for name in spellings(session, typed)? {
        let query =
            format!("SELECT oid FROM pg_authid WHERE namesend(rolname) = '\\x{}'", hex::encode(&name));
        if let Some(row) = session.query(query)?.first() {
            return Ok(Role { oid: row.get(0)?, name });
        }
    }
    let rows =
        session.query("SELECT rolname FROM pg_authid WHERE rolcanlogin ORDER BY rolname LIMIT 1000")?;
    let names: Vec<String> = rows.iter().map(|row| escaped(row.text(0))).collect();
    Err(not_found("role", typed, &names))
}

/// Without a name, the first that can be used.
pub(super) fn find_database(
    session: &mut LocalSession,
    all: &[Database],
    typed: Option<&[u8]>,
) -> Result<Database> {
    let found = match typed {
        Some(typed) => spellings(session, typed)?
            .iter()
            .find_map(|name| all.iter().find(|database| database.name == *name)),
        None => all.iter().find(|database| database.is_in_use()),
    };
    let Some(found) = found else {
        let names: Vec<String> =
            all.iter().filter(|database| database.is_in_use()).map(Database::shown).collect();
        return Err(not_found("database", typed.unwrap_or_default(), &names));
    };
    if found.is_half_dropped {
        let message = format!("database {} was being dropped at that moment", found.shown());
        return Err(refused(message, "choose an earlier backup or target"));
    }
    Ok(found.clone())
}

/// Makes sure that the role gets into the database.
pub(super) fn admit(session: &mut LocalSession, role: &Role, database: &Database) -> Result<()> {
    if let Some(lack) = database.missing_locale() {
        return Err(lack.error(&cannot_be_opened(&[database.shown()]), None));
    }
    if !database.admits_role {
        return Err(refused(
            format!("role {} may not connect to database {}", escaped(&role.name), database.shown()),
            "name another role with -U, or another database with -d",
        ));
    }
    database.open(session)?;
    // A limit of no connections is another way to close a database or a role, to all but superusers.
    session.query(format!(
        "UPDATE pg_authid SET rolcanlogin = true, rolconnlimit = -1 WHERE oid = {0} AND (NOT rolcanlogin OR rolconnlimit = 0);
         UPDATE pg_database SET datconnlimit = -1
         WHERE oid = {1} AND datconnlimit = 0 AND NOT (SELECT rolsuper FROM pg_authid WHERE oid = {0})",
        role.oid, database.oid
    ))?;
    Ok(())
}

pub(super) fn set_password(session: &mut LocalSession, role: &Role, password: &str) -> Result<()> {
    let verifier = pgthaw_pgclient::scram_verifier(password);
    let oid = role.oid;
    session.query(format!(
        "UPDATE pg_authid SET rolpassword = '{verifier}', rolvaliduntil = NULL WHERE oid = {oid}"
    ))?;
    Ok(())
}
