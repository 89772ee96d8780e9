//! The restore drill: checking every database of a server that runs on a backup.

use std::sync::{Mutex, PoisonError};

use pgthaw_catalog::parallel;
use pgthaw_engine::Monitor;
use pgthaw_pgclient::Sql;

use crate::server::databases;
use crate::{Error, PrivateServer, Result};

/// What was found in one database.
#[derive(Default)]
pub struct Checked {
    pub database: String,
    /// Otherwise each table was only read.
    pub with_amcheck: bool,
    pub tables: usize,
    pub indexes: usize,
    pub problems: Vec<String>,
}

/// A relation's name, and a query that returns a row for each thing wrong with it, or fails.
struct Check {
    relation: String,
    query: String,
}

/// The schema of amcheck's functions, where the extension can be had.
fn amcheck_schema(sql: &Sql) -> Result<Option<String>> {
    if sql.query("SELECT ''::text FROM pg_available_extensions WHERE name = 'amcheck'", &[])?.is_empty() {
        return Ok(None);
    }
    sql.execute("CREATE EXTENSION IF NOT EXISTS amcheck SCHEMA pg_catalog; ALTER EXTENSION amcheck UPDATE")?;
    Ok(Some(
        sql.query_one(
            "SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'amcheck'",
            &[],
        )?
        .get(0)?,
    ))
}

fn checks(sql: &Sql, report: &mut Checked) -> Result<Vec<Check>> {
    let schema = amcheck_schema(sql)?;
    report.with_amcheck = schema.is_some();
    let query = "SELECT oid::regclass::text, oid::text, (SELECT amname::text FROM pg_am WHERE oid = relam), (relkind = 'i')::text
                 FROM pg_class c WHERE relpersistence <> 't' AND relispopulated AND (relkind IN ('r', 'm', 't')
                     OR relkind = 'i' AND (SELECT indisvalid AND indisready FROM pg_index WHERE indexrelid = c.oid))
                 ORDER BY relpages DESC";
    let mut checks = Vec::new();
    for row in sql.query(query, &[])? {
        let (relation, oid, is_index): (String, u32, bool) = (row.get(0)?, row.get(1)?, row.get(3)?);
        let query = match (&schema, row.bytes(2).unwrap_or_default()) {
            (Some(schema), b"btree") => {
                format!("SELECT ''::text FROM {schema}.bt_index_check({oid}, true) OFFSET 1")
            }
            _ if is_index => continue,
            (Some(schema), b"heap") => {
                format!(
                    "SELECT format('block %s, item %s: %s', blkno, offnum, msg) FROM {schema}.verify_heapam({oid}, check_toast => true) LIMIT 5"
                )
            }
            // Turning each row into text fetches its toasted values too.
            _ => {
                format!("SELECT ''::text FROM ONLY {relation} r HAVING sum(octet_length(ROW(r.*)::text)) < 0")
            }
        };
        *if is_index { &mut report.indexes } else { &mut report.tables } += 1;
        checks.push(Check { relation, query });
    }
    Ok(checks)
}

fn check_database(
    server: &PrivateServer,
    report: &mut Checked,
    threads: usize,
    monitor: &Monitor,
) -> Result<()> {
    let database = report.database.clone();
    let connect = || Ok::<_, Error>(server.endpoint.connect(&database, &monitor.interrupted)?);
    let checks = checks(&connect()?, report)?;
    let problems = Mutex::new(&mut report.problems);
    parallel::run(threads, checks.into_iter(), |checks| {
        let sql = connect()?;
        for Check { relation, query } in checks {
            monitor.check()?;
            let found: Vec<String> = match sql.query(&query, &[]) {
                Ok(rows) => rows.iter().map(|row| row.get(0)).collect::<std::result::Result<_, _>>()?,
                Err(error) if error.server_code().is_some() => {
                    vec![error.to_string().replace("\nhint: ", "; ")]
                }
                Err(error) => return Err(error.into()),
            };
            problems
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .extend(found.iter().map(|what| format!("{relation}: {what}")));
        }
        Ok(())
    })
}

/// Checks the databases one after another, and hands over each one's result as it comes.
pub fn drill(
    server: &PrivateServer,
    threads: usize,
    monitor: &Monitor,
    mut on_result: impl FnMut(Checked),
) -> Result<()> {
    for database in databases(&server.endpoint.connect(&server.endpoint.database, &monitor.interrupted)?)? {
        let mut report = Checked { database, ..Checked::default() };
        if let Err(error) = check_database(server, &mut report, threads, monitor) {
            monitor.check()?;
            report.problems.push(error.to_string());
        }
        on_result(report);
    }
    Ok(())
}
