//! States of a server in which a backup or a recovery could go wrong without a sign.

use crate::harness::{ARCHIVING, World};

#[test]
fn no_page_backup_and_no_recovery_crosses_a_spell_without_wal() {
    let world = World::new(15);
    let source = world
        .source_with("--wal-segsize=1", &format!("{ARCHIVING}\nwal_keep_size = 1GB\nmax_wal_size = 1GB"));
    world.ok("pgthaw backup --compress -i full");
    source.stop();
    source
        .try_start("-c wal_level=minimal -c max_wal_senders=0 -c archive_mode=off -c wal_skip_threshold=0")
        .succeeded();
    source.sql("CREATE TABLE bulk AS SELECT generate_series(1, 10000)");
    source.stop();
    source.start();
    source.archive_wal();
    world.fails("pgthaw backup -b PAGE --archive-timeout 2", "wal_level");
    world.unrecoverable("--recovery-target=latest", "wal_level was minimal");
    source.stop();
    world.ok("pg_checksums --enable --no-sync -D source");
    source.start();
    world.fails("pgthaw backup -b PAGE", "checksums were switched");
}

#[test]
fn page_finds_what_changed_during_its_parent_and_a_moment_inside_a_backup_comes_from_the_one_before() {
    let world = World::new(17);
    let source = world.source_with("--wal-segsize=1", ARCHIVING);
    source.sql("CREATE TABLE t AS SELECT 0 AS v, n FROM generate_series(1, 10000) n; CREATE TABLE unvacuumed AS TABLE t");
    let recreate = "DROP DATABASE IF EXISTS d; CREATE DATABASE d OID 50000 STRATEGY FILE_COPY";
    source.sql(&format!("{recreate};\n\\c d\nCREATE TABLE gone ()"));
    world.backup("first", "");
    // A large file is read after all the small ones.
    world.ok("truncate -s 2M source/zgate");
    let gate = world.gate("source/zgate");
    let parent = world.spawn("exec pgthaw backup -i parent -j 1");
    crate::harness::wait_for("the tables to be copied", || gate.is_reached());
    source.sql("UPDATE t SET v = 1 WHERE n = 10");
    let inside = source.now();
    source.sql("UPDATE t SET v = 2 WHERE n = 9000; CHECKPOINT");
    drop(gate);
    parent.wait().succeeded();
    source.sql(&format!("VACUUM unvacuumed; {recreate}"));
    world.ok("pgthaw backup -b PAGE -i page; pgthaw restore -D paged --no-sync --archive-mode=off");
    let restored = world.recover("paged");
    assert_eq!(restored.contents(), source.contents());
    restored.verify_and_stop();
    assert_eq!(world.recovered(&format!("--at {inside}"), "SELECT sum(v) FROM t"), "1");
    world.unrecoverable(&format!("-i parent --at {inside}"), "ends after it");
}

#[test]
fn a_standby_that_follows_a_failover_fails_its_backup_and_its_last_segment_does_not_block_recovery() {
    let world = World::new(16);
    let primary = world.small_source("", &format!("{ARCHIVING}\narchive_mode = always\nwal_keep_size = 1GB"));
    primary.sql("CREATE TABLE t AS SELECT 1 AS n");
    let heir = world.standby(&primary, "heir");
    let follower = world.standby(&heir, "follower");
    primary.sql("UPDATE t SET n = 1; CHECKPOINT");
    let checkpointed = primary.sql("SELECT pg_current_wal_lsn()");
    follower.wait_until(&format!("pg_last_wal_replay_lsn() >= '{checkpointed}'"));
    world.fails("pgthaw backup -D follower --archive-timeout 1 -i idle", "a standby cannot finish a segment");
    let mut backup = world.spawn("exec pgthaw backup -D follower -i archived");
    crate::harness::wait_for("the backup", || (primary.archive_wal(), !backup.is_running()).1);
    backup.wait().succeeded();

    primary.sql("INSERT INTO t VALUES (2)");
    follower.wait_until("count(*) = 2 FROM t");
    let (crossing, gate) = world.paused_backup("follower", "-i crossing --archive-timeout 5");
    primary.pg_ctl("-m immediate stop");
    heir.pg_ctl("promote");
    heir.sql("INSERT INTO t VALUES (3); CHECKPOINT");
    follower.wait_until("count(*) = 3 FROM t");
    follower.sql("CHECKPOINT");
    drop(gate);
    crossing.wait().failed(1, "timeline changed");

    let last = heir.archive_wal();
    let half_filled = world.path(&format!("cat/wal/main/00000001{}.zst", &last[8..]));
    crate::harness::wait_for("the follower to archive its half-filled segment", || half_filled.exists());
    assert_eq!(
        world.recovered("--recovery-target=latest --recovery-target-timeline=latest", "SELECT sum(n) FROM t"),
        "6"
    );
    assert_eq!(
        world.recovered("--recovery-target=latest --recovery-target-timeline=1", "SELECT sum(n) FROM t"),
        "3"
    );
}

#[test]
fn base_fails_for_what_its_server_would_let_pass() {
    let world = World::new(15);
    let source = world.small_source("", "client_min_messages = error");
    source.sql("CREATE TABLE t AS SELECT generate_series(1, 5000); CHECKPOINT");
    source.stop();
    world.ok("mv source/pg_wal source/pg_ident.conf .; ln -s ../pg_wal ../pg_ident.conf source");
    source.start();
    let (base, file) = ("pgthaw backup --stream -s base", source.file_of("t"));
    let said = world.run(base).succeeded().stderr;
    assert!(said.contains("the server says: ") && said.contains("pg_ident.conf"), "{said}");
    world.ok(&format!("mv {file} moved; ln -s $PWD/moved {file}"));
    world.fails(base, "has left out a part of the cluster");
    assert_eq!(world.ok("pgthaw backup --stream; pgthaw run -- psql -Atc 'SELECT count(*) FROM t'"), "5000");
    world.ok(&format!("mv moved {file}"));
    world.flip(&file, 8192 + 3);
    world.fails(base, "block 1 of");
    world.flip(&file, 8192 + 3);

    let (paused, gate) = world.paused_backup("source", "--stream -s base -i torn");
    world.flip("source/global/pg_control", 100);
    drop(gate);
    // Some minor versions notice this themselves, and the words are then theirs.
    paused.wait().failed(1, "error: ");
    assert_eq!(world.show("torn")["status"], "ERROR");
}

#[test]
fn a_slot_that_holds_no_wal_yet_is_helped_by_one_that_does() {
    let world = World::new(16);
    let source = world.small_source("", "");
    source.sql("SELECT pg_create_physical_replication_slot('unused')");
    let (backup, gate) = world.paused_backup("source", "--stream --slot unused");
    assert_eq!(
        source.sql("SELECT count(*) FROM pg_replication_slots WHERE temporary AND restart_lsn IS NOT NULL"),
        "1"
    );
    drop(gate);
    backup.wait().succeeded();
}
