//! Checking the tables and indexes of one database.

use parking_lot::Mutex;
use pgthaw_pgclient::{Error, LocalSession, Result};

use super::index_settings::{Functions, SessionSettings, about};
use super::verdict::{Blame, Verdict, blame, is_certain_damage, on_one_line};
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
    /// An index on an expression or with a predicate.
    has_expressions: bool,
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
    /// Held by the one session that has changed functions and not yet rolled back.
    changing_functions: Mutex<()>,
}

/// The server's code for what should never happen. Wrong bytes cause that, and an application's function hardly does.
const INTERNAL_ERROR: &str = "XX000";

/// amcheck looks for each row in a Bloom filter with a new seed, and so overlooks a lost entry in up to 2% of its runs.
/// Among a hundred attempts one would pass by chance, but hardly this many times in a row.
const PASSES_AFTER_A_FINDING: usize = 3;

/// The two versions of a collation of an index, if they differ.
const OTHER_COLLATION_VERSION: &str = "
    SELECT was, is_now FROM (
        SELECT collversion, pg_collation_actual_version(oid) FROM pg_collation
        WHERE oid <> 100 AND oid IN (SELECT unnest(indcollation) FROM pg_index WHERE indexrelid = $INDEX)
        UNION ALL SELECT datcollversion, pg_database_collation_actual_version(oid) FROM pg_database
        WHERE datname = current_database() AND 100 IN (SELECT unnest(indcollation) FROM pg_index WHERE indexrelid = $INDEX)
    ) versions (was, is_now) WHERE was <> is_now";

fn install_amcheck(session: &mut LocalSession) -> Result<Amcheck> {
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
            Err(error) if is_certain_damage(&error) || blame(&error) == Blame::Server => return Err(error),
            Err(error) => Amcheck::Unusable(on_one_line(&format!("amcheck cannot be used: {error}"))),
        };
        Ok(Self { amcheck, has_other_zone, changing_functions: Mutex::default() })
    }

    pub(super) fn why_without_amcheck(&self) -> Option<String> {
        if let Amcheck::Unusable(why) = &self.amcheck { Some(why.clone()) } else { None }
    }

    /// The next batch of relations by OID, with the largest first so that the threads end together.
    pub(super) fn relations(&self, session: &mut LocalSession, after: u32) -> Result<Vec<Relation>> {
        let query = format!(
            "SELECT oid, oid::regclass, relkind, amname, has_expressions FROM (
                 SELECT c.oid, relkind, relpages, amname, indexprs IS NOT NULL OR indpred IS NOT NULL AS has_expressions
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
                has_expressions: row.is_true(4),
            });
        }
        Ok(relations)
    }

    /// Fails only if the server cannot go on.
    pub(super) fn check(&self, session: &mut LocalSession, relation: &Relation) -> Result<Verdict> {
        let oid = relation.oid;
        let name = &relation.name[..];
        let query = match (&self.amcheck, relation.kind) {
            (Amcheck::In(schema), Kind::BTree) => return self.check_index(session, schema, relation),
            // Each of these kinds has a first page from the moment that it is made.
            (_, Kind::OtherIndex) => {
                format!("SELECT 'its file is empty' WHERE pg_relation_size('{oid}'::regclass) = 0").into()
            }
            (_, Kind::Sequence) => {
                [b"SELECT 'it has lost its value' FROM ", name, b" HAVING count(*) <> 1"].concat()
            }
            (Amcheck::In(schema), Kind::Heap) => {
                let call = format!(".verify_heapam('{oid}'::regclass, check_toast => true) LIMIT 5");
                let findings = b"SELECT format('block %s, item %s: %s', blkno, offnum, msg) FROM ";
                [findings, &schema[..], call.as_bytes()].concat()
            }
            // Turning each row into text fetches its toasted values too.
            _ => [b"SELECT FROM ONLY ", name, b" r HAVING sum(octet_length(ROW(r.*)::text)) < 0"].concat(),
        };
        match session.query(query) {
            Ok(rows) if rows.is_empty() => Ok(Verdict::Sound),
            Ok(rows) => Ok(Verdict::Damaged(rows.iter().map(|row| readable(session, row.text(0))).collect())),
            Err(error) => judge(error),
        }
    }

    /// Runs statements that change functions, in a transaction that is rolled back.
    fn try_out(&self, session: &mut LocalSession, statements: &[u8]) -> Result<()> {
        let _alone = self.changing_functions.lock();
        let checked = session.query([b"BEGIN; ", statements].concat());
        let rolled_back = session.query("ROLLBACK");
        checked.and(rolled_back).map(drop)
    }

    /// Runs the check of an index with the settings of each kind of session that may have filled it, until it passes.
    /// If it never does, the failure is that with the owner's. `first` is what the check has failed with already.
    fn recheck(&self, session: &mut LocalSession, index: u32, check: &[u8], first: &Error) -> Result<()> {
        let refute = |session: &mut LocalSession, settings: &SessionSettings, failure: &Error| {
            let passes = if is_finding_of_amcheck(failure) { PASSES_AFTER_A_FINDING } else { 1 };
            // In the later minor releases of every version, amcheck empties the search path. So the index's functions
            // are changed to set their own.
            let statements = [&settings.fixing_search_path(index), &settings.statements(), check].concat();
            (0..passes).try_for_each(|_| self.try_out(session, &statements))
        };
        let of_owner = SessionSettings::of_owner(session, index)?;
        let failure = match refute(session, &of_owner, first) {
            Err(error) if may_be_for_settings(&error) => error,
            other => return other,
        };
        for settings in SessionSettings::alternatives(session, index, is_finding_of_amcheck(&failure))? {
            if settings == of_owner {
                continue;
            }
            match refute(session, &settings, &failure) {
                Ok(()) => return Ok(()),
                Err(error) if blame(&error) == Blame::Server => return Err(error),
                Err(_) => {}
            }
        }
        Err(failure)
    }

    fn check_index(&self, session: &mut LocalSession, schema: &[u8], index: &Relation) -> Result<Verdict> {
        let oid = index.oid;
        let statement = |against_table: bool| {
            let call = format!(".bt_index_check('{oid}'::pg_catalog.regclass, {against_table}) OFFSET 1");
            [b"SELECT FROM ", schema, call.as_bytes()].concat()
        };
        let mut settings = Vec::new();
        if index.has_expressions {
            settings = SessionSettings::of_owner(session, oid)?.statements();
        }
        let Err(mut error) = session.query([settings, statement(true)].concat()) else {
            return Ok(Verdict::Sound);
        };
        if blame(&error) == Blame::Server {
            return Err(error);
        }
        let functions = Functions::of(session, oid)?;
        if !functions.compare_keys {
            if !index.has_expressions {
                return judge_index(session, oid, error);
            }
            // This lighter check evaluates no expression, so no setting can be the reason if it fails.
            if let Err(lighter) = session.query(statement(false)) {
                return judge_index(session, oid, lighter);
            }
        }
        if may_be_for_settings(&error) {
            match self.recheck(session, oid, &statement(true), &error) {
                Ok(()) => return Ok(Verdict::Sound),
                Err(lasting) => error = lasting,
            }
        }
        let may_need_zone = self.has_other_zone && (functions.make_keys || functions.compare_keys);
        let why = match blame(&error) {
            Blame::Unclear if !(functions.compare_keys && error.server_code() == Some(INTERNAL_ERROR)) => {
                error.to_string()
            }
            Blame::Data if may_need_zone && is_finding_of_amcheck(&error) => {
                "its function may depend on the source's time zone, which is missing here".into()
            }
            _ => return judge_index(session, oid, error),
        };
        Ok(if functions.compare_keys { Verdict::Unchecked(why) } else { Verdict::SoundInItself(why) })
    }
}

/// For an error in the check of an index that none of the application's functions explains.
fn judge_index(session: &mut LocalSession, index: u32, error: Error) -> Result<Verdict> {
    if is_finding_of_amcheck(&error)
        && let Some(row) = session.query(about(index, OTHER_COLLATION_VERSION))?.first()
    {
        let [was, is_now] = [0, 1].map(|column| readable(session, row.text(column)));
        return Ok(Verdict::Unchecked(format!(
            "it was sorted by version {was} of its collation, and is out of order by this machine's {is_now}"
        )));
    }
    judge(error)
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
fn judge(error: Error) -> Result<Verdict> {
    match blame(&error) {
        Blame::Data | Blame::Unclear => Ok(Verdict::Damaged(vec![error.to_string()])),
        Blame::Machine => Ok(Verdict::Unchecked(error.to_string())),
        Blame::Server => Err(error),
    }
}
