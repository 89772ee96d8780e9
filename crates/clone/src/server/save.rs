//! Stopping a private server cleanly, and keeping what it has as a snapshot.

use std::sync::Arc;

use pgthaw_catalog::{Database, Text};
use pgthaw_engine::Monitor;
use pgthaw_engine::derived::StoppedCopy;
use pgthaw_engine::snapshot::{self, Names, Place};
use pgthaw_pgclient::LocalSession;

use super::PrivateServer;
use super::login::Login;
use crate::Result;
use crate::stopped::{Frozen, InDirectory};

fn names(session: &mut LocalSession) -> Result<Names> {
    let mut databases = Vec::new();
    for row in session.query("SELECT oid, datname FROM pg_database ORDER BY oid")? {
        databases.push(Database { oid: row.get(0)?, name: Text(row.text(1).to_vec()) });
    }
    let superusers =
        session.query("SELECT rolname FROM pg_authid WHERE rolsuper AND rolcanlogin ORDER BY oid")?;
    Ok(Names { databases, superusers: superusers.iter().map(|row| Text(row.text(0).to_vec())).collect() })
}

impl PrivateServer {
    pub fn save(mut self, place: &Place, monitor: &Monitor) -> Result<()> {
        // The user may have renamed or dropped the role or the database with which we first got in.
        let Self { launch, postmaster, sessions, base, stored, databases, .. } = &mut self;
        let mut info = base.info().clone();
        info.superusers.insert(0, Text(sessions.superuser.clone()));
        info.databases.extend(
            databases.iter().map(|known| Database { oid: known.oid, name: Text(known.name.clone()) }),
        );
        let mut session = Login { launch, postmaster, sessions, monitor }.run(&info, stored)?;
        let names = names(&mut session)?;
        // The snapshot keeps its last segment. In a new one there are no rows from before they were masked.
        session.query("SELECT pg_switch_wal()")?;
        drop(session);

        if !self.postmaster.shut_down(monitor)? {
            return Err(self.postmaster.failure("did not stop cleanly, so no snapshot is saved"));
        }
        let copy: Arc<dyn StoppedCopy> = match &self.fs {
            Some(fs) => {
                fs.flush()?;
                super::check_storage(fs)?;
                Arc::new(Frozen::new(fs.clone(), self.base.clone())?)
            }
            None => Arc::new(InDirectory::new(&self.launch.data, self.base.clone())?),
        };
        Ok(snapshot::save(place, &self.base, copy, names, monitor)?)
    }
}
