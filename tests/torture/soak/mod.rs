//! A server's life at random: changes, backups, merges, retention and upheavals. Past moments are mounted and
//! compared with what production held then.

mod upheavals;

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

/// Begins the id of a backup that is not on production's history.
const ASIDE: &str = "aside";

#[derive(Clone, Copy)]
enum Step {
    Change,
    BackUp,
    Merge,
    Retain,
    RollForward,
    Revisit,
    Snapshot,
    SwitchOver,
    FailOver,
    SplitBrain,
    TestRestore,
    RollBack,
    LaggingStandby,
    ClockJump,
}

/// Each step with how often it is taken.
const STEPS: [(Step, usize); 14] = [
    (Step::Change, 4),
    (Step::BackUp, 8),
    (Step::Merge, 1),
    (Step::Retain, 1),
    (Step::RollForward, 4),
    (Step::Revisit, 12),
    (Step::Snapshot, 2),
    (Step::SwitchOver, 1),
    (Step::FailOver, 1),
    (Step::SplitBrain, 1),
    (Step::TestRestore, 1),
    (Step::RollBack, 1),
    (Step::LaggingStandby, 1),
    (Step::ClockJump, 1),
];

struct Moment {
    time: String,
    lsn: Lsn,
    /// Only a backup that ends between this and `lsn` leads to it.
    floor: Lsn,
    /// Another server could be taken for production then, or its history was abandoned. It may be refused.
    is_contested: bool,
    contents: String,
}

struct Soak<'a> {
    world: &'a World,
    server: Server<'a>,
    rng: fastrand::Rng,
    moments: Vec<Moment>,
    /// The id of the one snapshot that is kept, and what it must hold.
    snapshot: Option<(String, String)>,
    counts: BTreeMap<String, usize>,
    turn: usize,
    /// The end of the backup that was restored after the last rollback. No earlier one leads past it.
    floor: Lsn,
}

fn stop_lsn(backup: &Value) -> Lsn {
    backup["stop-lsn"].as_str().unwrap().parse().unwrap()
}

impl Soak<'_> {
    fn count(&mut self, what: &str) {
        *self.counts.entry(what.into()).or_default() += 1;
    }

    /// Those on production's history.
    fn backups(&self) -> Vec<Value> {
        let mut backups =
            self.world.json("pgthaw show --format=json")[0]["backups"].as_array().unwrap().clone();
        let is_good = |backup: &Value| {
            backup["status"] == "OK" || backup["backup-mode"] == "ROLLED" && backup["status"] == "DONE"
        };
        assert!(backups.iter().all(is_good), "{}", self.world.statuses());
        backups.retain(|backup| backup["backup-source"] != "copy");
        backups.retain(|backup| !backup["id"].as_str().unwrap().starts_with(ASIDE));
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
        self.moments.push(Moment {
            time: self.server.now(),
            lsn,
            floor: self.floor,
            is_contested: false,
            contents,
        });
        self.server.sql("SELECT pg_current_xact_id()");
    }

    fn remember_contested(&mut self) {
        self.remember();
        self.moments.last_mut().unwrap().is_contested = true;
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
        if mode == "PTRACK"
            && ["was restored or copied after", "has not run without a break"]
                .iter()
                .any(|why| outcome.stderr.contains(why))
        {
            self.world.ok(&format!("pgthaw delete -i {id}"));
            return self.count("PTRACK backups refused after a restart");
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

    fn forget_expired_moments(&mut self) {
        let ends: Vec<Lsn> = self.backups().iter().map(stop_lsn).collect();
        self.moments.retain(|moment| ends.iter().any(|end| (moment.floor..moment.lsn).contains(end)));
    }

    /// The moment that follows has a rolled backup right before it, and is visited at once.
    fn roll_forward(&mut self) {
        self.change();
        self.server.sql("INSERT INTO t0 SELECT n, md5(n::text) FROM generate_series(1, 3000) n; CHECKPOINT");
        self.remember();
        self.server.archive_wal();
        self.world.ok("pgthaw roll-forward --step 256kB --cache-swap-size 2");
        self.count("runs of roll-forward");
        self.visit(self.moments.len() - 1);
    }

    fn compare(&self, options: &str, contents: &str) -> String {
        let said = self.world.mount("mnt", options);
        let copy = self.world.recover("mnt");
        assert_eq!(copy.contents(), contents, "with {options}: {said}");
        copy.assert_balanced();
        copy.verify_and_stop();
        self.world.unmount("mnt");
        said
    }

    /// The snapshot has lived through all that has happened since it was saved.
    fn retire_snapshot(&mut self) {
        let Some((id, contents)) = self.snapshot.take() else { return };
        self.compare(&format!("-i {id}"), &contents);
        self.world.ok(&format!("pgthaw delete -i {id}"));
        self.count("snapshots mounted and compared");
    }

    fn save_snapshot(&mut self) {
        self.retire_snapshot();
        self.forget_expired_moments();
        let certain: Vec<&Moment> = self.moments.iter().filter(|moment| !moment.is_contested).collect();
        let Some(moment) = self.rng.choice(certain) else { return };
        self.server.archive_wal();
        let id = format!("snapshot{}", self.turn);
        self.world
            .ok(&format!("pgthaw run --at {} --save {id} -- psql -c 'VACUUM (FREEZE) t0, t1'", moment.time));
        self.snapshot = Some((id, moment.contents.clone()));
    }

    fn revisit(&mut self) {
        self.forget_expired_moments();
        if !self.moments.is_empty() {
            let chosen = self.rng.usize(..self.moments.len());
            self.visit(chosen);
        }
    }

    fn visit(&mut self, number: usize) {
        let moment = &self.moments[number];
        self.server.archive_wal();
        let options = format!("--at {} --cache-swap-size 2", moment.time);
        if moment.is_contested
            && self.world.run(&format!("pgthaw restore -D dry --dry-run --at {}", moment.time)).code == 1
        {
            self.world.fails(&format!("pgthaw fuse --detach --mnt-path mnt {options}"), "cannot recover to");
            return self.count("contested moments refused");
        }
        if self.compare(&options, &moment.contents).contains("from backup rolled=") {
            self.count("of the past moments reached through rolled backups");
        }
        self.count("past moments mounted and compared");
    }

    fn take(&mut self, step: Step) {
        self.turn += 1;
        match step {
            Step::Change => self.change(),
            Step::BackUp => self.back_up(),
            Step::Merge => self.merge(),
            Step::Retain => {
                self.world.ok(
                    "pgthaw retention --retention-redundancy=3 --delete-expired --merge-expired --delete-wal",
                );
                self.count("retention runs");
            }
            Step::RollForward => self.roll_forward(),
            Step::Revisit => self.revisit(),
            Step::Snapshot => self.save_snapshot(),
            Step::SwitchOver => self.switch_over(),
            Step::FailOver => self.fail_over(),
            Step::SplitBrain => self.split_brain(),
            Step::TestRestore => self.restore_for_a_test(),
            Step::RollBack => self.roll_back(),
            Step::LaggingStandby => self.back_up_lagging_standby(),
            Step::ClockJump => self.jump_the_clock(),
        }
        self.remember();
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
    let mut soak = Soak {
        world: &world,
        server,
        rng: rng(),
        moments: Vec::new(),
        snapshot: None,
        counts: BTreeMap::new(),
        turn: 0,
        floor: Lsn(0),
    };
    let (began, minutes) = (Instant::now(), number_in("PGTHAW_SOAK_MINUTES").unwrap_or(60));
    // One of each comes first.
    let first = {
        use Step::*;
        [
            Change,
            BackUp,
            BackUp,
            Snapshot,
            Merge,
            SwitchOver,
            RollForward,
            BackUp,
            Retain,
            FailOver,
            TestRestore,
            Revisit,
            ClockJump,
            SplitBrain,
            LaggingStandby,
            RollBack,
            Change,
            Revisit,
            Revisit,
        ]
    };
    for step in first {
        soak.take(step);
    }
    let steps: Vec<Step> =
        STEPS.iter().flat_map(|(step, times)| std::iter::repeat_n(*step, *times)).collect();
    while is_long() && began.elapsed() < Duration::from_secs(60 * minutes) {
        let step = *soak.rng.choice(&steps).unwrap();
        soak.take(step);
    }
    soak.retire_snapshot();
    world.ok("pgthaw validate");
    let counts: Vec<String> = soak.counts.iter().map(|(what, count)| format!("{count} {what}")).collect();
    for done in ["of the past moments reached through rolled backups", "snapshots mounted and compared"] {
        assert!(soak.counts.contains_key(done), "{counts:?}");
    }
    report(format_args!("soak, {} minutes: {}", began.elapsed().as_secs() / 60, counts.join(", ")));
}
