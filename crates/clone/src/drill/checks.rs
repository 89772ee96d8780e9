//! Checking the tables and indexes of one database.

use std::sync::{Mutex, PoisonError};

use pgthaw_pgclient::{Error, LocalSession};

use super::index_settings::{Expected, writers};
use super::verdict::{Blame, Verdict, blame, is_certain_damage};
use crate::Result;
use crate::server::session::readable;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Heap,
    /// A table of another access method.
    OtherTable,
    BTree,
    OtherIndex,
    Sequence,
}

pub(super) struct Relation {
    pub(super) oid: u32,
    /// Qualified and quoted.
    pub(super) name: Vec<u8>,
    pub(super) kind: Kind,
    /// An index on an expression or with a predicate, whose check calls the application's functions.
    has_functions: bool,
}

enum Amcheck {
    /// Its functions are in this schema.
    In(Vec<u8>),
    Unusable(String),
}

pub(super) struct Checker {
    amcheck: Amcheck,
    /// The source's time zone is missing here.
    has_other_zone: bool,
    /// Held by the session that has changed functions for a while.
    changing_functions: Mutex<()>,
}

/// The two versions of a collation of an index, if they differ.
const OTHER_COLLATION_VERSION: &str = "
    SELECT was, is_now FROM (
        SELECT collversion, pg_collation_actual_version(oid) FROM pg_collation
        WHERE oid <> 100 AND oid IN (SELECT unnest(indcollation) FROM pg_index WHERE indexrelid = $INDEX)
        UNION ALL SELECT datcollversion, pg_database_collation_actual_version(oid) FROM pg_database
        WHERE datname = current_database() AND 100 IN (SELECT unnest(indcollation) FROM pg_index WHERE indexrelid = $INDEX)
    ) versions (was, is_now) WHERE was <> is_now";

fn install_amcheck(session: &mut LocalSession) -> pgthaw_pgclient::Result<Amcheck> {
    if session.query("SELECT FROM pg_available_extensions WHERE name = 'amcheck'")?.is_empty() {
        return Ok(Amcheck::Unusable("amcheck is not installed".into()));
    }
    // Before version 17 no setting keeps every event trigger from firing. The copy is thrown away afterwards.
    session.query("UPDATE pg_event_trigger SET evtenabled = 'D' WHERE evtenabled <> 'D'")?;
    session
        .query("CREATE EXTENSION IF NOT EXISTS amcheck SCHEMA pg_catalog; ALTER EXTENSION amcheck UPDATE")?;
    let schema =
        session.query_one("SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'amcheck'")?;
    Ok(Amcheck::In(schema.text(0).to_vec()))
}

impl Checker {
    pub(super) fn prepare(session: &mut LocalSession, has_other_zone: bool) -> Result<Self> {
        let amcheck = match install_amcheck(session) {
            Ok(amcheck) => amcheck,
            Err(error) if is_certain_damage(&error) || blame(&error) == Blame::Server => {
                return Err(error.into());
            }
            Err(error) => {
                Amcheck::Unusable(format!("amcheck cannot be used: {error}").replace("\nhint: ", "; "))
            }
        };
        Ok(Self { amcheck, has_other_zone, changing_functions: Mutex::default() })
    }

    pub(super) fn why_without_amcheck(&self) -> Option<String> {
        if let Amcheck::Unusable(why) = &self.amcheck { Some(why.clone()) } else { None }
    }

    /// The next so many relations by OID, with the largest first so that the threads end together.
    pub(super) fn relations(&self, session: &mut LocalSession, after: u32) -> Result<Vec<Relation>> {
        let query = format!(
            "SELECT oid, oid::regclass, relkind, amname, has_functions FROM (
                 SELECT c.oid, relkind, relpages, amname, indexprs IS NOT NULL OR indpred IS NOT NULL AS has_functions
                 FROM pg_class c LEFT JOIN pg_am a ON a.oid = relam LEFT JOIN pg_index ON indexrelid = c.oid
                 WHERE c.oid > {after}::oid AND relpersistence <> 't' AND relispopulated
                   AND (relkind IN ('r', 'm', 't', 'S') OR relkind = 'i' AND indisvalid AND indisready
                        AND amname IN ('btree', 'hash', 'gist', 'spgist', 'gin', 'brin'))
                 ORDER BY c.oid LIMIT 20000
             ) batch ORDER BY relpages DESC"
        );
        let mut relations = Vec::new();
        for row in session.query(query)? {
            relations.push(Relation {
                oid: row.get(0)?,
                name: row.text(1).to_vec(),
                kind: match (row.text(2), row.text(3)) {
                    (b"S", _) => Kind::Sequence,
                    (b"i", b"btree") if matches!(self.amcheck, Amcheck::In(_)) => Kind::BTree,
                    (b"i", _) => Kind::OtherIndex,
                    (_, b"heap") => Kind::Heap,
                    _ => Kind::OtherTable,
                },
                has_functions: row.text(4) == b"t",
            });
        }
        Ok(relations)
    }

    /// Fails only if the server cannot go on.
    pub(super) fn check(
        &self,
        session: &mut LocalSession,
        relation: &Relation,
    ) -> pgthaw_pgclient::Result<Verdict> {
        let oid = relation.oid;
        let query = match (&self.amcheck, relation.kind) {
            (Amcheck::In(schema), Kind::BTree) => return self.check_index(session, schema, relation),
            // Each of these kinds has a first page from the moment that it is made.
            (_, Kind::OtherIndex) => {
                format!("SELECT 'its file is empty' WHERE pg_relation_size('{oid}'::regclass) = 0")
                    .into_bytes()
            }
            (_, Kind::Sequence) => {
                [b"SELECT 'it has lost its value' FROM ", &relation.name[..], b" HAVING count(*) <> 1"]
                    .concat()
            }
            (Amcheck::In(schema), Kind::Heap) => {
                let call = format!(".verify_heapam('{oid}'::regclass, check_toast => true) LIMIT 5");
                [
                    b"SELECT format('block %s, item %s: %s', blkno, offnum, msg) FROM ",
                    &schema[..],
                    call.as_bytes(),
                ]
                .concat()
            }
            // Turning each row into text fetches its toasted values too.
            _ => {
                [b"SELECT FROM ONLY ", &relation.name[..], b" r HAVING sum(octet_length(ROW(r.*)::text)) < 0"]
                    .concat()
            }
        };
        match session.query(query) {
            Ok(rows) if rows.is_empty() => Ok(Verdict::Sound),
            Ok(rows) => Ok(Verdict::Damaged(rows.iter().map(|row| readable(session, row.text(0))).collect())),
            Err(error) => judge(error),
        }
    }

    /// Runs the check of an index with the settings of each role that may have filled it, until it passes. If it never
    /// does, the failure is that with the owner's.
    fn with_expected_settings(
        &self,
        session: &mut LocalSession,
        index: u32,
        check: &[u8],
    ) -> pgthaw_pgclient::Result<()> {
        let mut failure = None;
        for role in writers(session, index)? {
            let expected = Expected::of(session, index, role)?;
            let mut checked = session.query([&expected.statements, check].concat());
            if checked.as_ref().is_err_and(may_be_for_settings) {
                // From version 17 on, amcheck empties the search path, so the functions must bring their own.
                let _alone = self.changing_functions.lock().unwrap_or_else(PoisonError::into_inner);
                checked = session.query(
                    [b"BEGIN; ", &expected.fixing_search_path[..], &expected.statements, check].concat(),
                );
                session.query("ROLLBACK")?;
            }
            match checked {
                Err(error) if may_be_for_settings(&error) => failure.get_or_insert(error),
                Err(error) => return Err(failure.unwrap_or(error)),
                Ok(_) => return Ok(()),
            };
        }
        failure.map_or(Ok(()), Err)
    }

    fn check_index(
        &self,
        session: &mut LocalSession,
        schema: &[u8],
        index: &Relation,
    ) -> pgthaw_pgclient::Result<Verdict> {
        let statement = |against_table: bool| {
            let call =
                format!(".bt_index_check('{}'::pg_catalog.regclass, {against_table}) OFFSET 1", index.oid);
            [b"SELECT FROM ", schema, call.as_bytes()].concat()
        };
        let checked = match index.has_functions {
            true => self.with_expected_settings(session, index.oid, &statement(true)),
            false => session.query(statement(true)).map(drop),
        };
        let Err(mut error) = checked else { return Ok(Verdict::Sound) };
        let is_in_doubt = match blame(&error) {
            Blame::Machine | Blame::Unclear => true,
            Blame::Data => self.has_other_zone && is_finding_of_amcheck(&error),
            Blame::Server => false,
        };
        if index.has_functions && is_in_doubt {
            // This lighter check calls none of the functions.
            let why = match blame(&error) {
                Blame::Data => {
                    "its function may depend on the source's time zone, which is missing here".into()
                }
                _ => error.to_string(),
            };
            match session.query(statement(false)) {
                Ok(_) if blame(&error) == Blame::Machine => return Ok(Verdict::Unchecked(why)),
                Ok(_) => return Ok(Verdict::SoundInItself(why)),
                Err(lighter) => error = lighter,
            }
        }
        if is_finding_of_amcheck(&error) {
            let versions =
                session.query(OTHER_COLLATION_VERSION.replace("$INDEX", &format!("{}::oid", index.oid)))?;
            if let Some(row) = versions.first() {
                let [was, is_now] = [0, 1].map(|column| readable(session, row.text(column)));
                let why = format!(
                    "it was sorted by version {was} of its collation, and is out of order by this machine's {is_now}"
                );
                return Ok(Verdict::Unchecked(why));
            }
        }
        judge(error)
    }
}

/// Whether amcheck has read the index and objects to what it holds, as opposed to failing to read it.
fn is_finding_of_amcheck(error: &Error) -> bool {
    matches!(error, Error::Server { raised_in, .. } if raised_in == "verify_nbtree.c")
}

/// Whether a function has failed, or has given other values than those in the index.
fn may_be_for_settings(error: &Error) -> bool {
    blame(error) == Blame::Unclear || is_finding_of_amcheck(error)
}

/// For an error in a check that calls none of the application's functions.
fn judge(error: Error) -> pgthaw_pgclient::Result<Verdict> {
    match blame(&error) {
        Blame::Data | Blame::Unclear => Ok(Verdict::Damaged(vec![error.to_string()])),
        Blame::Machine => Ok(Verdict::Unchecked(error.to_string())),
        Blame::Server => Err(error),
    }
}
