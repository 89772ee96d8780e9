//! A server's life at random: changes, backups, merges, retention and promotions. Past moments are mounted and
//! compared with what the source held then.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use pgthaw_pgformat::Lsn;
use serde_json::Value;

use super::{is_long, number_in, report, rng};
use crate::harness::{ARCHIVING, Server, World};

const SETTINGS: &str = "summarize_wal = on\nallow_in_place_tablespaces = on\nautovacuum = on\nautovacuum_naptime = 5s\nmax_wal_size = 64MB";

/// `@` is one of a few tables and `?` a number.
const CHANGES: [&str; 17] = [
    "INSERT INTO @ SELECT n, repeat(md5(n::text), n % 90) FROM generate_series(1, ? * 100) n",
    "INSERT INTO @ SELECT n, md5(random()::text) FROM generate_series(1, ? * 300) n",
    "UPDATE @ SET v = md5(v) WHERE n % ? = 0",
    "DELETE FROM @ WHERE n > ? * 20; VACUUM @",
    "VACUUM (FREEZE) @",
    "VACUUM FULL @",
    "TRUNCATE @",
    "DROP TABLE @; CREATE TABLE @ (n int8, v text)",
    "BEGIN; ALTER TABLE @ RENAME TO old; CREATE TABLE @ AS SELECT * FROM old WHERE n % 2 = 0; DROP TABLE old; COMMIT",
    "DROP INDEX IF EXISTS @_n; CREATE INDEX @_n ON @ (n)",
    "DROP INDEX IF EXISTS @_v; CREATE INDEX @_v ON @ USING hash (v)",
    "ALTER TABLE @ SET TABLESPACE space",
    "ALTER TABLE @ SET TABLESPACE pg_default",
    "ALTER TABLE @ SET UNLOGGED; UPDATE @ SET n = n + ?; ALTER TABLE @ SET LOGGED",
    "BEGIN; DELETE FROM @ WHERE n % 3 = 0; PREPARE TRANSACTION 'p'; CHECKPOINT; COMMIT PREPARED 'p'",
    "DROP DATABASE IF EXISTS side WITH (FORCE); CREATE DATABASE side OID 50000 STRATEGY FILE_COPY;\n\\c side\nCREATE TABLE s AS SELECT ?",
    "VACUUM FULL pg_class; CHECKPOINT",
];

struct Moment {
    time: String,
    lsn: Lsn,
    contents: String,
}

struct Soak<'a> {
    world: &'a World,
    server: Server<'a>,
    rng: fastrand::Rng,
    moments: Vec<Moment>,
    counts: BTreeMap<String, usize>,
    turn: usize,
}

fn stop_lsn(backup: &Value) -> Lsn {
    backup["stop-lsn"].as_str().unwrap().parse().unwrap()
}

impl Soak<'_> {
    fn count(&mut self, what: &str) {
        *self.counts.entry(what.into()).or_default() += 1;
    }

    fn backups(&self) -> Vec<Value> {
        let backups = self.world.json("pgthaw show --format=json")[0]["backups"].as_array().unwrap().clone();
        assert!(backups.iter().all(|backup| backup["status"] == "OK"), "{}", self.world.statuses());
        backups
    }

    fn change(&mut self) {
        for _ in 0..self.rng.u8(1..6) {
            let change = self.rng.choice(CHANGES).unwrap().replace('@', &format!("t{}", self.rng.u8(..4)));
            self.server.sql(&change.replace('?', &self.rng.u8(2..50).to_string()));
            self.count("changes");
        }
    }

    /// A commit follows at once, so that the moment ends before the next change begins.
    fn remember(&mut self) {
        self.server.sql("SELECT pg_current_xact_id()");
        let (contents, lsn) =
            (self.server.contents(), self.server.sql("SELECT pg_current_wal_insert_lsn()").parse().unwrap());
        self.moments.push(Moment { time: self.server.now(), lsn, contents });
        self.server.sql("SELECT pg_current_xact_id()");
    }

    fn back_up(&mut self) {
        let modes = ["FULL", "DELTA", "DELTA --from-full", "PAGE", "AUTO", "AUTO --wal-summaries", "PTRACK"];
        let mode = self.rng.choice(modes).unwrap();
        let source =
            self.rng.choice(&["direct", "pro", "base"][..if mode.starts_with('P') { 2 } else { 3 }]).unwrap();
        let codec = self.rng.choice(["zstd", "lz4", "zlib", "none"]).unwrap();
        let (id, stream) = (format!("b{}", self.turn), if self.rng.bool() { "--stream" } else { "" });
        let load = self.server.load();
        let backup = self.world.spawn(&format!(
            "pgthaw backup -i {id} -b {mode} -s {source} {stream} --compress-algorithm={codec} --num-segments={} -D {} -p {}",
            self.rng.u8(1..3),
            self.server.directory,
            self.server.port
        ));
        // The stand-in for PTRACK cannot bear files that vanish under it.
        if mode != "PTRACK" && !mode.starts_with("AUTO") {
            self.change();
        }
        let outcome = backup.wait();
        drop(load);
        self.server.wait_until("count(*) = 0 FROM pg_stat_activity WHERE application_name = 'pgbench'");
        if mode == "PTRACK" && outcome.stderr.contains("was restored or copied after") {
            self.world.ok(&format!("pgthaw delete -i {id}"));
            return self.count("PTRACK backups refused after a promotion");
        }
        outcome.succeeded();
        self.count(&format!("{} backups", self.world.show(&id)["backup-mode"].as_str().unwrap()));
    }

    fn merge(&mut self) {
        let incrementals: Vec<Value> =
            self.backups().into_iter().filter(|backup| backup["backup-mode"] != "FULL").collect();
        if let Some(backup) = self.rng.choice(incrementals) {
            self.world.ok(&format!("pgthaw merge -i {} -t m{}", backup["id"], self.turn));
            self.count("merges");
        }
    }

    fn promote(&mut self) {
        let standby = self.world.standby(&self.server, &format!("server{}", self.turn));
        self.change();
        self.server.stop();
        standby.pg_ctl("promote");
        standby.sql("CHECKPOINT");
        self.world.ok(&format!("rm -r {}", self.server.directory));
        self.server = standby;
        self.count("promotions");
    }

    fn revisit(&mut self) {
        let oldest = self.backups().iter().map(stop_lsn).min().unwrap();
        self.moments.retain(|moment| moment.lsn > oldest);
        let Some(moment) = self.rng.choice(&self.moments) else { return };
        self.server.archive_wal();
        self.world.mount("mnt", &format!("--at {} --cache-swap-size 2", moment.time));
        let copy = self.world.recover("mnt");
        assert_eq!(copy.contents(), moment.contents, "at {}", moment.time);
        copy.assert_balanced();
        copy.verify_and_stop();
        self.world.unmount("mnt");
        self.count("past moments mounted and compared");
    }
}

#[test]
fn every_past_moment_comes_back_whatever_has_happened_since() {
    let world = World::new(17);
    let server = world.source_with("--data-checksums --wal-segsize=1", &format!("{ARCHIVING}\n{SETTINGS}"));
    server.pgbench("-i -q");
    server.sql(&format!("{} CREATE TABLESPACE space LOCATION ''", crate::sources::PTRACK));
    (0..4).for_each(|number| drop(server.sql(&format!("CREATE TABLE t{number} (n int8, v text)"))));
    world.backup("first", "");
    let mut soak =
        Soak { world: &world, server, rng: rng(), moments: Vec::new(), counts: BTreeMap::new(), turn: 0 };
    let (began, minutes) = (Instant::now(), number_in("PGTHAW_SOAK_MINUTES").unwrap_or(60));
    // One of each comes first.
    let mut planned = [0, 1, 1, 2, 4, 1, 3, 0, 5].into_iter();
    while planned.len() > 0 || is_long() && began.elapsed() < Duration::from_secs(60 * minutes) {
        soak.turn += 1;
        match planned.next().unwrap_or_else(|| {
            soak.rng.choice([0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 2, 3, 4, 5, 5, 5, 5, 5]).unwrap()
        }) {
            0 => soak.change(),
            1 => soak.back_up(),
            2 => soak.merge(),
            3 => {
                world.ok(
                    "pgthaw retention --retention-redundancy=3 --delete-expired --merge-expired --delete-wal",
                );
                soak.count("retention runs");
            }
            4 => soak.promote(),
            _ => soak.revisit(),
        }
        soak.remember();
    }
    world.ok("pgthaw validate");
    let counts: Vec<String> = soak.counts.iter().map(|(what, count)| format!("{count} {what}")).collect();
    assert!(soak.counts.contains_key("past moments mounted and compared"));
    report(format_args!("soak, {} minutes: {}", began.elapsed().as_secs() / 60, counts.join(", ")));
}
