//! The restore drill: checking every database of a server that runs on a backup.
//!
//! Damage is kept apart from what merely cannot be checked on this machine.

mod checks;
mod index_settings;
mod verdict;

use std::time::Duration;

use parking_lot::Mutex;
use pgthaw_catalog::parallel;
use pgthaw_engine::Monitor;
use pgthaw_pgclient::LocalSession;

use self::checks::{Checker, Kind, Relation};
use self::verdict::{Verdict, on_one_line};
use crate::server::cluster::Database;
use crate::server::login::is_not_ready;
use crate::server::session::readable;
use crate::{Error, PrivateServer, Result, process};

/// Remarks of one kind, of which only the first are kept.
#[derive(Default)]
pub struct Remarks {
    pub first: Vec<String>,
    pub count: usize,
}

impl Remarks {
    fn add(&mut self, remark: String) {
        const KEPT: usize = 200;
        self.count += 1;
        if self.first.len() < KEPT {
            self.first.push(on_one_line(&remark));
        }
    }
}

/// What was found in one database.
#[derive(Default)]
pub struct Checked {
    pub database: String,
    /// Why each table was only read, if amcheck could not be used.
    pub without_amcheck: Option<String>,
    pub tables: usize,
    pub indexes: usize,
    pub damage: Remarks,
    /// The tables and indexes that cannot be checked on this machine.
    pub unchecked: Remarks,
    /// What is worth knowing, but leaves no doubt about the backup.
    pub notes: Remarks,
    /// Why the database was not checked to its end.
    pub obstacle: Option<String>,
}

impl Checked {
    fn record(&mut self, relation: &Relation, verdict: Verdict, session: &mut LocalSession) {
        match relation.kind {
            _ if matches!(verdict, Verdict::Unchecked(_)) => {}
            Kind::Heap | Kind::OtherTable => self.tables += 1,
            Kind::BTree => self.indexes += 1,
            Kind::OtherIndex | Kind::Sequence => {}
        }
        let (remarks, found) = match verdict {
            Verdict::Sound => return,
            Verdict::Damaged(found) => (&mut self.damage, found),
            Verdict::Unchecked(why) => (&mut self.unchecked, vec![why]),
            Verdict::SoundInItself(why) => {
                (&mut self.notes, vec![format!("not compared with its table: {why}")])
            }
        };
        let name = readable(session, &relation.name);
        for what in found {
            remarks.add(format!("{name}: {what}"));
        }
    }
}

struct Drill<'a> {
    server: &'a PrivateServer,
    threads: usize,
    monitor: &'a Monitor,
}

impl Drill<'_> {
    /// Waits for a server that is restarting, since checking an earlier database may have crashed it.
    fn connect(&self, database: &[u8]) -> Result<LocalSession> {
        let mut outcome = Err(pgthaw_pgclient::Error::Interrupted);
        process::wait_until(Duration::from_secs(60), || {
            outcome = self.server.sessions.open(database);
            !outcome.as_ref().is_err_and(is_not_ready) || self.monitor.check().is_err()
        });
        Ok(outcome?)
    }

    fn check_database(&self, database: &Database, report: &mut Checked) -> Result<()> {
        if !database.is_open {
            database.open(&mut self.connect(&self.server.entrance)?)?;
        }
        let mut session = self.connect(&database.name)?;
        let checker = Checker::prepare(&mut session, self.server.replaced.has_other_zone)?;
        report.without_amcheck = checker.why_without_amcheck();
        // Two connections are not free: this session, and an earlier one that may still be ending.
        let free = session.query_one("SHOW max_connections")?.get::<usize>(0)?.saturating_sub(2);
        let mut after = 0;
        loop {
            let relations = checker.relations(&mut session, after)?;
            let Some(last) = relations.iter().map(|relation| relation.oid).max() else { break };
            after = last;
            self.check_relations(database, &checker, &relations, self.threads.min(free).max(1), report)?;
        }
        if report.unchecked.count + report.notes.count > 0 {
            for (lack, consequence) in self.server.lacks_in_database(&mut session)? {
                report.notes.add(lack.describe(consequence));
            }
        }
        Ok(())
    }

    fn check_relations(
        &self,
        database: &Database,
        checker: &Checker,
        relations: &[Relation],
        threads: usize,
        report: &mut Checked,
    ) -> Result<()> {
        let report = Mutex::new(report);
        parallel::run(threads, relations.iter(), |relations| {
            let mut session = self.connect(&database.name)?;
            for relation in relations {
                self.monitor.check()?;
                let verdict = checker.check(&mut session, relation).map_err(|error| {
                    let name = readable(&mut session, &relation.name);
                    pgthaw_engine::Error::Failed(format!("the check of {name} broke off: {error}"))
                })?;
                report.lock().record(relation, verdict, &mut session);
            }
            Ok(())
        })
    }

    fn report_on(&self, database: &Database) -> Result<Checked> {
        let mut report = Checked { database: database.shown(), ..Checked::default() };
        if let Some(lack) = database.missing_locale() {
            report.obstacle = Some(lack.describe("it cannot be opened"));
            return Ok(report);
        }
        let Err(error) = self.check_database(database, &mut report) else { return Ok(report) };
        self.monitor.check()?;
        match &error {
            Error::Server(cause) if verdict::is_certain_damage(cause) => report.damage.add(error.to_string()),
            _ => report.obstacle = Some(on_one_line(&error.to_string())),
        }
        Ok(report)
    }
}

/// Checks the databases one after another, and hands over each one's result as it comes.
pub fn drill(
    server: &PrivateServer,
    threads: usize,
    monitor: &Monitor,
    mut on_result: impl FnMut(Checked),
) -> Result<()> {
    let drill = Drill { server, threads, monitor };
    for database in server.databases.iter().filter(|database| database.is_in_use()) {
        on_result(drill.report_on(database)?);
    }
    Ok(())
}
