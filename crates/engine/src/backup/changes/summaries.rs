//! PAGE from the WAL summaries of PostgreSQL 17 and later.
//!
//! Servers have had bugs in them that lost changes silently, in the visibility map and across timeline
//! switches. So they are used only when asked for, for main forks, and within one timeline.

use pgthaw_catalog::Mode;
use pgthaw_pgformat::wal::RelationId;
use pgthaw_pgformat::{Lsn, Major};

use super::{ChangeFinder, Changes, unknown};
use crate::Result;
use crate::backup::archived::Attempt;

impl ChangeFinder<'_> {
    pub(super) fn by_summaries(&self) -> Result<Changes> {
        let Self { info, parent, server, .. } = self;
        if info.cluster.major < Major::V17
            || server.value::<String>("current_setting('summarize_wal')")? != "on"
        {
            let why = "WAL summaries need PostgreSQL 17 or later with summarize_wal on";
            return Err(unknown(Mode::Page, why));
        }
        if parent.timeline != info.timeline {
            return Err(unknown(Mode::Page, format!("the timeline has changed since backup {}", parent.id)));
        }
        let timeline = info.timeline.to_string();
        let from = parent.start_lsn.to_string();
        let to = info.start_lsn.to_string();
        let query = "SELECT start_lsn::text, end_lsn::text FROM pg_available_wal_summaries() s
                     WHERE tli = $1::int8 AND s.end_lsn > $2::pg_lsn AND s.start_lsn < $3::pg_lsn ORDER BY s.start_lsn";
        let summaries = self.waiter.wait(|| {
            let rows = server.sql.query(query, &[&timeline, &from, &to])?;
            let ranges = rows.iter().map(|row| Ok((row.get(0)?, row.get(1)?)));
            let ranges: Vec<(Lsn, Lsn)> = ranges.collect::<Result<_>>()?;
            if parent.start_lsn == info.start_lsn || ranges.iter().any(|(_, end)| *end >= info.start_lsn) {
                return Ok(Attempt::Done(ranges));
            }
            Ok(Attempt::Lacking(format!("the server has not summarised its WAL up to {to}")))
        })?;

        let mut changes = Changes::default();
        let mut covered = parent.start_lsn;
        let query =
            "SELECT reltablespace::text, reldatabase::text, relfilenode::text, bool_or(is_limit_block)::text,
                            string_agg(int8send(relblocknumber), '')
                     FROM pg_wal_summary_contents($1::int8, $2::pg_lsn, $3::pg_lsn) WHERE relforknumber = 0
                     GROUP BY reltablespace, reldatabase, relfilenode";
        for (start, end) in summaries {
            if start > covered {
                let why = format!("there is no WAL summary from {covered} to {start}");
                return Err(unknown(Mode::Page, why));
            }
            covered = covered.max(end);
            for row in server.sql.query(query, &[&timeline, &start.to_string(), &end.to_string()])? {
                let relation =
                    RelationId { tablespace: row.get(0)?, database: row.get(1)?, number: row.get(2)? };
                let has_limit_block: bool = row.get(3)?;
                if relation.number == 0 {
                    changes.whole_databases.insert(relation.database);
                } else if has_limit_block {
                    changes.whole_relations.insert(relation);
                } else {
                    for block in row.text(4).as_chunks().0 {
                        changes.mark(relation, u64::from_be_bytes(*block) as u32, self.control);
                    }
                }
            }
        }
        Ok(changes)
    }
}
