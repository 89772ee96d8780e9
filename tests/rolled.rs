//! `roll-forward`, and recoveries that begin with what it has stored.

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::{Server, World, wait_for};

on_every_version!(every_moment_is_the_same_through_a_rolled_backup);

const ROLL: &str = "pgthaw roll-forward --step 1";

/// The rolled backups, in the order in which they were stored.
pub fn rolled(world: &World) -> Vec<Value> {
    let mut backups = world.json("pgthaw show --format=json")[0]["backups"].as_array().unwrap().clone();
    backups.retain(|backup| backup["backup-mode"] == "ROLLED");
    backups
}

fn id(backup: &Value) -> &str {
    backup["id"].as_str().unwrap()
}

/// More than a step of WAL, and a checkpoint.
fn one_step(server: &Server<'_>) {
    server.sql("INSERT INTO t SELECT n, repeat('x', 900) FROM generate_series(1, 1200) n; CHECKPOINT");
}

fn backed_up(world: &World) -> Server<'_> {
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (n int, v text); CREATE TABLE still AS SELECT generate_series(1, 200000)");
    world.backup("full", "");
    source
}

/// The backup that `run` has started from, and how many steps its table shows.
fn steps_at(world: &World, options: &str) -> (String, String) {
    let run =
        world.run(&format!("pgthaw run {options} -- psql -Atc 'SELECT count(*) / 1200 FROM t'")).succeeded();
    let line = run.stderr.lines().find(|line| line.contains(" is running at ")).unwrap();
    (line.split(' ').nth(2).unwrap().into(), run.stdout.trim().into())
}

fn every_moment_is_the_same_through_a_rolled_backup(major: u32) {
    let world = World::new(major);
    let source = backed_up(&world);
    source.sql("CREATE TABLE gone AS TABLE still; BEGIN; INSERT INTO t VALUES (0, 'prepared'); PREPARE TRANSACTION 'p'");
    one_step(&source);
    source.create_tablespace("other", "space");
    source.create_tablespace("brief", "brief");
    source.sql("DROP TABLESPACE brief");
    source.sql(
        "CREATE TABLE away TABLESPACE other AS SELECT generate_series(1, 999); CREATE INDEX ON away (generate_series); DROP TABLE gone;
         CREATE UNLOGGED TABLE u AS SELECT 1; BEGIN; SELECT FROM away FOR SHARE; SAVEPOINT s; DELETE FROM away; COMMIT",
    );
    one_step(&source);
    source.sql("COMMIT PREPARED 'p'; DELETE FROM t WHERE n > 100; VACUUM t");
    source.stop();
    source.try_start("-c max_connections=150").succeeded();
    one_step(&source);
    source.sql("INSERT INTO away VALUES (1)");
    let contents = source.contents();
    let at = format!("--at {}", source.now());
    source.sql("DROP TABLE t");
    source.archive_wal();
    source.stop();

    let before = world.digest("cat/wal cat/backups/main/full.backup space");
    world.run(ROLL).quietly();
    world.assert_no_private_server();
    assert_eq!(world.digest("cat/wal cat/backups/main/full.backup space"), before);
    let stored = rolled(&world);
    let last = stored.last().unwrap();
    assert!(
        stored.len() >= 3 && last["read-bytes"].as_u64() < last["pgdata-bytes"].as_u64().map(|all| all / 4),
        "{stored:#?}"
    );
    assert!(world.run(ROLL).stderr.contains("Rolled backups stored: 0."));
    world.ok("pgthaw validate");

    assert!(world.mount("mnt", &at).contains(&format!("from backup {}", id(last))));
    let mounted = world.recover("mnt");
    assert_eq!(mounted.contents(), contents);
    mounted.verify_and_stop();

    let moved = "-T $PWD/space=$PWD/moved -T $PWD/brief=$PWD/unused";
    let said = world
        .run(&format!("pgthaw restore -D restored --no-sync --archive-mode=off {at} {moved}"))
        .succeeded()
        .stderr;
    assert!(said.contains(&format!("Restoring backup {}", id(last))), "{said}");
    world.ok("diff <(sed s/^#.Disabled.by.pgthaw:.// restored/postgresql.conf) source/postgresql.conf; cmp source/pg_hba.conf restored/pg_hba.conf; test -L restored/pg_tblspc/*");
    let restored = world.start("restored");
    restored.wait_until("pg_get_wal_replay_pause_state() = 'paused'");
    restored.pg_ctl("promote");
    assert_eq!(restored.contents(), contents);
    restored.verify_and_stop();
}

#[test]
fn rolled_backups_only_shorten_the_way() {
    let world = World::new(16);
    let source = backed_up(&world);
    let mut moments = Vec::new();
    for _ in 0..10 {
        one_step(&source);
        source.sql("SELECT pg_current_xact_id()");
        moments.push(format!("--at {}", source.now()));
    }
    source.sql("SELECT pg_current_xact_id()");
    source.archive_wal();
    world.ok(ROLL);
    let stored = rolled(&world);
    let parents: Vec<&str> =
        stored.iter().map(|backup| backup["parent-backup-id"].as_str().unwrap()).collect();
    assert_eq!(
        [parents[0], parents[6], parents[7], parents[8]],
        ["full", id(&stored[5]), "full", id(&stored[7])]
    );
    assert!(world.ok("pgthaw show").contains("ROLLED"));
    for step in [0, 7, 9] {
        assert_eq!(steps_at(&world, &moments[step]), (id(&stored[step]).into(), (step + 1).to_string()));
    }
    assert_eq!(steps_at(&world, ""), ("full".into(), "0".into()));
    assert_eq!(steps_at(&world, &format!("--no-rolled {}", moments[3])), ("full".into(), "4".into()));
    assert_eq!(steps_at(&world, &format!("-i {}", id(&stored[2]))), (id(&stored[2]).into(), "3".into()));
    world.fails(
        &format!("pgthaw run -i {} {} -- true", id(&stored[5]), moments[1]),
        "does not lie on the way",
    );

    // A start looks at no rolled backup but those that it needs.
    world.ok(&format!("chmod 0 cat/backups/main/{}.*", id(&stored[3])));
    world.run(&format!("pgthaw run {} -- true", moments[9])).quietly();
    world.run("pgthaw run -- true").quietly();
    world.run(&format!("pgthaw run {} -- true", moments[4])).warned(&["passing over the rolled backup"]);
    world.ok(&format!("chmod 600 cat/backups/main/{}.*", id(&stored[3])));

    world.flip(&format!("cat/backups/main/{}.backup", id(&stored[8])), 1000);
    world.run(&format!("pgthaw restore -D restored --no-sync {}", moments[9])).warned(&["begins again"]);
    world.fails("pgthaw validate", "`roll-forward` makes them again");
    world.run(ROLL).warned(&["cannot be used"]);
    assert_eq!(steps_at(&world, &moments[9]), (id(&stored[7]).into(), "10".into()));
    world.ok(&format!("pgthaw retention --delete-expired; {ROLL}"));
    assert_eq!(steps_at(&world, &moments[9]).0, id(&stored[9]));

    let newest = id(&stored[9]);
    world.fails(&format!("pgthaw backup -b DELTA --parent-backup-id {newest}"), "not taken from a server");
    world.fails(&format!("pgthaw merge -i {newest}"), "cannot be merged");
    world.fails(&format!("pgthaw set-backup -i {newest} --ttl 1d"), "cannot be pinned");
    world.fails("pgthaw backup -i rolled=mine", "only for what `pgthaw roll-forward` stores");
    world.backup("delta", "-b DELTA");
    assert_eq!(world.show("delta")["parent-backup-id"], "full");
}

#[test]
fn retention_counts_no_rolled_backup_and_none_holds_anything_back() {
    let world = World::new(17);
    let source = backed_up(&world);
    let begun = std::time::Instant::now();
    one_step(&source);
    one_step(&source);
    source.archive_wal();
    world.ok(ROLL);
    let age = begun.elapsed().as_millis();
    assert_eq!(rolled(&world).len(), 2);
    world.run(&format!("pgthaw check --max-age {age}ms")).failed(1, "");

    world.ok("pgthaw clone create kept --at latest");
    world.ok("pgthaw clone stop kept; pgthaw set-config --rolled-window 1ms; pgthaw retention --retention-redundancy=1 --delete-expired");
    assert_eq!(rolled(&world).len(), 2);
    world.ok("pgthaw clone reset kept");
    assert_eq!(world.ok("psql \"$(pgthaw clone start kept)\" -Atc 'SELECT count(*) FROM t'"), "2400");
    world.ok("pgthaw clone delete kept; pgthaw set-config --rolled-window 1s");
    wait_for("the window to pass", || {
        world.ok("pgthaw retention --retention-redundancy=1 --delete-expired");
        world.statuses() == "full:OK"
    });
    // Nor is one made that would expire at once.
    world.ok(ROLL);
    assert_eq!(world.statuses(), "full:OK");

    world.ok(&format!("pgthaw set-config --rolled-window 0; {ROLL}"));
    world.backup("delta", "-b DELTA");
    assert_eq!(rolled(&world).len(), 2);
    world.ok("pgthaw merge -i delta -t merged");
    assert_eq!(world.statuses(), "merged:OK");
    one_step(&source);
    source.archive_wal();
    world.ok(ROLL);
    world.backup("next", "");
    assert_eq!(rolled(&world).len(), 1);
    world.ok("pgthaw retention --retention-redundancy=1 --delete-expired --delete-wal");
    assert_eq!(world.statuses(), "next:OK");
}

#[test]
fn following_goes_on_across_a_failover_a_new_backup_and_a_gap() {
    let world = World::new(15);
    let source = backed_up(&world);
    let standby = world.standby(&source, "standby");
    let follower = world.spawn("exec pgthaw roll-forward --step 1kB --follow");
    let step_and_roll = |server: &Server<'_>| {
        one_step(server);
        let checkpoint: pgthaw_pgformat::Lsn =
            server.sql("SELECT redo_lsn FROM pg_control_checkpoint()").parse().unwrap();
        server.archive_wal();
        let is_there =
            |backup: &Value| backup["start-lsn"] == checkpoint.to_string() && backup["status"] == "DONE";
        wait_for("a rolled backup", || rolled(&world).iter().any(is_there));
        rolled(&world).into_iter().find(is_there).unwrap()
    };
    step_and_roll(&source);
    world.fails(ROLL, "is being rolled forward by");

    source.stop();
    standby.pg_ctl("promote");
    standby.sql("CHECKPOINT");
    let second = step_and_roll(&standby);
    assert_eq!(second["current-tli"], 2);
    assert_eq!(world.recovered("--at latest", "SELECT count(*) FROM t"), "2400");
    assert_eq!(steps_at(&world, "--at latest").0, id(&second));

    // No WAL leads from the first backup to the second.
    world.ok(&format!("rm cat/wal/main/{}*", standby.archive_wal()));
    world.backup("later", &format!("-D standby -p {}", standby.port));
    let third = step_and_roll(&standby);
    assert_eq!(third["parent-backup-id"], "later");
    assert_eq!(steps_at(&world, "--at latest"), (id(&third).into(), "3".into()));

    follower.signal(Signal::SIGTERM);
    follower.wait().succeeded();
    world.assert_no_private_server();
    assert_eq!(world.ok("find cat -name '*.hold' -o -name '*.lease'"), "");
}

#[test]
fn rolled_backups_and_snapshots_work_in_a_bucket() {
    let world = World::new(16);
    world.on_s3();
    let source = backed_up(&world);
    one_step(&source);
    source.archive_wal();
    world.run(ROLL).quietly();
    assert_eq!(steps_at(&world, "--at latest --save kept"), (id(&rolled(&world)[0]).into(), "1".into()));
    world.ok(&format!("pgthaw validate; pgthaw delete -i {}", id(&rolled(&world)[0])));
    assert_eq!(world.statuses(), "full:OK kept:OK");
    assert_eq!(steps_at(&world, "-i kept"), ("kept".into(), "1".into()));
}
