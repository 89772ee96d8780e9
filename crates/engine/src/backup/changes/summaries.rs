//! PAGE from the WAL summaries of PostgreSQL 17 and later.
//!
//! Servers have had bugs in them that lost changes silently, in the visibility map and across timeline
//! switches. So they are used only when asked for, for main forks, and within one timeline.

use pgthaw_catalog::Mode;
use pgthaw_pgformat::wal::RelationId;
use pgthaw_pgformat::{Lsn, Major};

use super::{ChangeFinder, Changes, unknown};
use crate::Result;

impl ChangeFinder<'_> {
    pub(super) fn by_summaries(&self) -> Result<Changes> {
        let (info, parent, sql) = (self.info, self.parent, &self.server.sql);
        if info.cluster.major < Major::V17
            || sql.query_one("SELECT current_setting('summarize_wal')", &[])?.bytes(0) != Some(b"on")
        {
            return Err(unknown(
                Mode::Page,
                "WAL summaries need PostgreSQL 17 or later with summarize_wal on",
            ));
        }
        if parent.timeline != info.timeline {
            return Err(unknown(Mode::Page, format!("the timeline has changed since backup {}", parent.id)));
        }
        let (timeline, from, to) =
            (info.timeline.to_string(), parent.start_lsn.to_string(), info.start_lsn.to_string());
        let query = "SELECT start_lsn::text, end_lsn::text FROM pg_available_wal_summaries() s
                     WHERE tli = $1::int8 AND s.end_lsn > $2::pg_lsn AND s.start_lsn < $3::pg_lsn ORDER BY s.start_lsn";
        let summaries = self.waiter.wait(|| {
            let rows = sql.query(query, &[&timeline, &from, &to])?;
            let ranges =
                rows.iter().map(|row| Ok((row.get(0)?, row.get(1)?))).collect::<Result<Vec<(Lsn, Lsn)>>>()?;
            let is_complete =
                parent.start_lsn == info.start_lsn || ranges.iter().any(|(_, end)| *end >= info.start_lsn);
            Ok(is_complete
                .then_some(ranges)
                .ok_or_else(|| format!("the server has not summarised its WAL up to {to}")))
        })?;

        let (mut changes, mut covered) = (Changes::default(), parent.start_lsn);
        let query =
            "SELECT reltablespace::text, reldatabase::text, relfilenode::text, bool_or(is_limit_block)::text,
                            string_agg(int8send(relblocknumber), '')
                     FROM pg_wal_summary_contents($1::int8, $2::pg_lsn, $3::pg_lsn) WHERE relforknumber = 0
                     GROUP BY reltablespace, reldatabase, relfilenode";
        for (start, end) in summaries {
            if start > covered {
                return Err(unknown(
                    Mode::Page,
                    format!("there is no WAL summary from {covered} to {start}"),
                ));
            }
            covered = covered.max(end);
            for row in sql.query(query, &[&timeline, &start.to_string(), &end.to_string()])? {
                let relation =
                    RelationId { tablespace: row.get(0)?, database: row.get(1)?, number: row.get(2)? };
                match row.get(3)? {
                    _ if relation.number == 0 => drop(changes.whole_databases.insert(relation.database)),
                    true => drop(changes.whole_relations.insert(relation)),
                    false => {
                        let blocks = row.bytes(4).unwrap_or_default().as_chunks().0.iter();
                        blocks.for_each(|block| {
                            changes.mark(relation, u64::from_be_bytes(*block) as u32, self.control)
                        });
                    }
                }
            }
        }
        Ok(changes)
    }
}
