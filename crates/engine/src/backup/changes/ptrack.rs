//! PTRACK: the map of written pages that the ptrack extension keeps.

use pgthaw_catalog::Mode;
use pgthaw_pgformat::Lsn;
use pgthaw_pgformat::paths::{self, Fork};

use super::{ChangeFinder, Changes, PageSet, unknown};
use crate::{Error, Result};

/// Anyone might create functions of these names, to be run with the backup's rights and be believed. So their
/// owner must have the rights of the first superuser, as every superuser has. Unlike `pg_roles`, that needs no grant.
const SCHEMA: &str = "
    SELECT pronamespace::regnamespace::text FROM pg_proc
    WHERE proname IN ('ptrack_init_lsn', 'ptrack_get_pagemapset') GROUP BY pronamespace
    HAVING count(DISTINCT proname) = 2 AND bool_and(pg_has_role(proowner, 10::oid, 'USAGE'))
    ORDER BY pronamespace IN (SELECT extnamespace FROM pg_extension WHERE extname = 'ptrack') DESC LIMIT 1";

fn refusal(why: impl std::fmt::Display) -> Error {
    unknown(Mode::Ptrack, why)
}

impl ChangeFinder<'_> {
    /// ptrack saves its map only at checkpoints. After a crash it counts on replay to write every page again, which
    /// without full-page writes it does not. A run without its library is not noticed at all. Neither shows afterwards,
    /// so the map is believed only if the server has not stopped since the parent began.
    fn check_unbroken_run(&self) -> Result<()> {
        let parent = self.parent;
        let is_unbroken = self.server.run()?.is_some_and(|run| match &parent.server_run {
            Some(name) => run.name == *name,
            None => run.since < parent.start_time && parent.from_standby == self.info.from_standby,
        });
        if is_unbroken {
            return Ok(());
        }
        Err(refusal(format!(
            "the server has not run without a break since backup {}, and ptrack can miss pages after a crash or a \
             run without its library",
            parent.id
        )))
    }

    pub(super) fn by_ptrack(&self) -> Result<Changes> {
        let Self { parent, server, .. } = self;
        let Some(schemas) = server.query_if_allowed(SCHEMA, &[])? else {
            return Err(refusal("this role may not look for ptrack in pg_proc and pg_extension"));
        };
        let schema = schemas.last().ok_or_else(|| refusal("the ptrack extension is not in this database"))?;
        let schema: String = schema.get(0)?;
        let check_tracking = || match server.value(&format!("coalesce({schema}.ptrack_init_lsn(), '0/0')"))? {
            Lsn(0) => Err(refusal("ptrack is switched off")),
            since if since > parent.start_lsn => Err(refusal(format!(
                "its map begins at {since}, after the start of backup {} at {}",
                parent.id, parent.start_lsn
            ))),
            _ => Ok(()),
        };
        check_tracking()?;
        self.check_unbroken_run()?;
        let mut changes = Changes::default();
        let query = format!("SELECT path::text, pagemap FROM {schema}.ptrack_get_pagemapset($1::pg_lsn)");
        for row in server.sql.query(&query, &[&parent.start_lsn.to_string()])? {
            let Some(file) = row.bytes(0).and_then(paths::relation_file) else { continue };
            match row.bytes(1) {
                _ if file.fork != Fork::Main => {}
                Some(map) => drop(changes.pages.insert((file.relation, file.segment), PageSet(map.to_vec()))),
                None => drop(changes.whole_relations.insert(file.relation)),
            }
        }
        check_tracking().map(|()| changes)
    }
}
