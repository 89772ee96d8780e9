//! Taking a backup: what it holds, what it refuses, and how it fails.

use nix::sys::signal::Signal;

use crate::harness::{Server, World};

fn assert_nothing_left(world: &World, source: &Server<'_>, id: &str) {
    assert_eq!(world.show(id)["status"], "ERROR");
    assert_eq!(world.ok(&format!("ls cat/backups/main | grep '^{id}'")), format!("{id}.control\n{id}.log"));
    source.wait_until("count(*) = 0 FROM pg_replication_slots");
}

#[test]
fn every_codec_and_level_can_share_one_chain() {
    let world = World::new(15);
    let source = world.source();
    source.sql("CREATE TABLE t (id int, v text)");
    let cases = [
        ("none", 1, 1),
        ("zlib", 0, 6),
        ("zlib", 9, 9),
        ("lz4", 1, 1),
        ("lz4", 0, 9),
        ("zstd", 0, 3),
        ("zstd", 12, 12),
    ];
    for (number, (codec, level, effective)) in cases.into_iter().enumerate() {
        source.sql("INSERT INTO t SELECT id, repeat('x', 100) FROM generate_series(1, 20000) id");
        let mode = if number == 0 { "FULL" } else { "DELTA" };
        world.ok(&format!(
            "pgthaw backup --stream -b {mode} -i b{number} -j {} --compress-algorithm={codec} --compress-level {level}",
            number + 1
        ));
        let shown = world.show(&format!("b{number}"));
        assert_eq!((&shown["compress-alg"], &shown["compress-level"]), (&codec.into(), &effective.into()));
        assert_eq!(
            shown["data-bytes"].as_u64().unwrap() * 2 < shown["uncompressed-bytes"].as_u64().unwrap(),
            codec != "none"
        );
    }
    world.mount("mnt", "");
    assert_eq!(world.start("mnt").contents(), source.contents());
}

#[test]
fn a_corrupt_page_is_named_and_a_later_segment_is_checked_by_its_own_block_numbers() {
    let world = World::new(15);
    let source = world.source_with("", "");
    source.create_tablespace("other", "space");
    source.sql("CREATE TABLE t TABLESPACE other AS SELECT generate_series(1, 5000)");
    let file = source.file_of("t");
    source.stop();
    // A second segment's checksums differ from the first's. pg_checksums computes them, without the
    // gigabyte before it; a file with a name that only resembles a relation's must not be checked at all.
    let stray = format!("{}/77777", file.rsplit_once('/').unwrap().0);
    world.ok(&format!("cp {file} {stray}.1 && pg_checksums --enable --no-sync -D source && head -c 8192 /dev/urandom > {stray}.bak"));
    source.start();
    world.backup("good", "");

    world.flip(&format!("{stray}.1"), 3 * 8192 + 5000);
    let said = world.fails("pgthaw backup --stream -i checksum", "77777.1 is corrupt: its checksum is");
    assert!(said.contains("error: block 3 of "), "{said}");
    assert_nothing_left(&world, &source, "checksum");
    world.ok(&format!("head -c 24 /dev/zero | tr '\\0' '\\377' | dd of={stray}.1 conv=notrunc status=none"));
    world.fails("pgthaw backup --stream", "77777.1 is corrupt: its header is invalid");
    world.backup("anyway", "--skip-block-validation");
}

#[test]
fn the_servers_own_state_is_left_out_and_strange_names_are_kept() {
    let world = World::new(16);
    let source = world.source();
    source.sql(
        "SELECT pg_create_physical_replication_slot('kept_out', true); CREATE DATABASE \"[a=b\";
         BEGIN; CREATE TABLE prepared AS SELECT 1; PREPARE TRANSACTION 'p'",
    );
    let _session = world.spawn(&format!(
        "exec psql -p {} -c 'CREATE TEMP TABLE t AS SELECT 1' -c 'SELECT pg_sleep(600)'",
        source.port
    ));
    source.wait_until("count(*) = 1 FROM pg_class WHERE relpersistence = 't'");
    world.ok(r#"cd source; mkdir log empty base/pgsql_tmp lost+found; chmod 0 lost+found; mkfifo pipe
           touch log/old base/pgsql_tmp/x backup_manifest '[a=b' 'back\slash' $'line\nbreak' $'\xff'
           echo outside > ../elsewhere; ln -s ../elsewhere linked; ln -s /nowhere dangling; ln -s . loop"#);
    let log = world.run("pgthaw backup --stream -i full").succeeded().stderr;
    assert!(log.contains("source/pipe, which is not a file, a directory or a link"), "{log}");
    world.backup("delta", "-b DELTA");
    world.ok("rmdir source/lost+found; pgthaw restore -D new");

    let listing = |test: &str| world.ok(&format!("cd new; find . {test} | sort | xargs"));
    let transient = "-name 'postmaster.*' -o -name 'pg_internal.init' -o -name 'pgsql_tmp*' -o -name 't[0-9]*_*' -o -name pipe";
    assert_eq!(
        listing(&format!(
            "{transient} -o -name backup_manifest -o -path './pg_replslot/*' -o -path './log/*'"
        )),
        ""
    );
    assert_eq!(listing("-type l"), "./dangling ./loop");
    world.ok(r#"cd new; ls -d empty log pg_notify pg_logical/snapshots pg_twophase/0* '[a=b' 'back\slash' $'line\nbreak' $'\xff'"#);
    assert_eq!(world.ok("cat new/linked"), "outside");
    assert_eq!(world.recover("new").sql("COMMIT PREPARED 'p'; TABLE prepared"), "1");
}

#[test]
fn files_may_vanish_shrink_and_be_replaced_but_not_be_unreadable() {
    let world = World::new(18);
    let source = world.source();
    source.sql("CREATE DATABASE doomed; CREATE TABLE dropped AS SELECT 1; CREATE TABLE cut AS SELECT generate_series(1, 100000) id");
    let (backup, gate) = world.paused_backup("source", "--stream -i racing");
    source.sql(
        "DROP DATABASE doomed; DROP TABLE dropped; DELETE FROM cut WHERE id > 10; VACUUM cut; CREATE TABLE late AS SELECT 1;
         ALTER SYSTEM SET application_name = 'a setting that makes the file longer'; CHECKPOINT",
    );
    drop(gate);
    backup.wait().succeeded();
    world.ok("pgthaw restore -D new && grep -v ^include new/postgresql.auto.conf | cmp - source/postgresql.auto.conf");
    let restored = world.recover("new");
    assert_eq!(restored.contents(), source.contents());
    restored.verify_and_stop();

    source.sql("CHECKPOINT");
    world.ok(&format!("chmod 0 {}", source.file_of("late")));
    world.fails("pgthaw backup --stream -i denied", "Permission denied");
    assert_nothing_left(&world, &source, "denied");
}

#[test]
fn a_slow_backup_outlasts_timeouts_and_recycled_wal_and_never_holds_up_commits() {
    let world = World::new(17);
    let source = world.source_with(
        "--wal-segsize=1",
        "max_wal_size = 2MB\nmin_wal_size = 2MB\nsynchronous_standby_names = '*'",
    );
    source.sql(
        "SET synchronous_commit = local; CREATE ROLE backup LOGIN REPLICATION;
         GRANT EXECUTE ON FUNCTION pg_backup_start, pg_backup_stop TO backup;
         ALTER ROLE backup SET idle_session_timeout = '1s'; ALTER ROLE backup SET transaction_timeout = '1s';
         ALTER ROLE backup SET wal_sender_timeout = '3s'",
    );
    let (backup, gate) = world.paused_backup("source", "--stream -i slow -U backup");
    source.sql("SET synchronous_commit = local; CREATE TABLE t AS SELECT generate_series(1, 200000); CHECKPOINT; CHECKPOINT");
    source
        .wait_until("bool_and(now() - backend_start > '4s') FROM pg_stat_activity WHERE usename = 'backup'");
    assert_eq!(source.sql("SELECT sync_state, flush_lsn IS NULL FROM pg_stat_replication"), "async|t");
    assert_eq!(source.sql("SELECT slot_name, temporary FROM pg_replication_slots"), "pg_probackup_slot|t");
    assert_eq!(world.show("slow")["status"], "RUNNING");
    drop(gate);
    backup.wait().succeeded();
    source.wait_until("count(*) = 0 FROM pg_replication_slots");
    world.mount("mnt", "");
    assert_eq!(world.start("mnt").sql("INSERT INTO t VALUES (0); SELECT count(*) FROM t"), "200001");
}

#[test]
fn a_lost_connection_or_a_signal_leaves_nothing_usable() {
    let world = World::new(15);
    let source = world.source();
    for (id, backend, message) in [
        ("session", "client backend", "connection to the server was lost"),
        ("stream", "walsender", "cannot stream WAL"),
    ] {
        let (backup, gate) = world.paused_backup("source", &format!("--stream -i {id}"));
        source.sql(&format!(
            "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE application_name = 'pgthaw' AND backend_type = '{backend}'"
        ));
        drop(gate);
        backup.wait().failed(1, message);
        assert_nothing_left(&world, &source, id);
    }
    let (backup, gate) = world.paused_backup("source", "--stream -i signal");
    backup.signal(Signal::SIGTERM);
    drop(gate);
    backup.wait().failed(1, "error: interrupted");
    assert_nothing_left(&world, &source, "signal");
    world.fails("pgthaw restore -D new", "instance main has no usable backup");
    world.fails("pgthaw fuse --mnt-path mnt -i signal", "backup signal has status ERROR and cannot be used");
    world.fails("pgthaw backup --stream -i signal", "backup signal already exists");
}

#[test]
fn the_directory_the_server_and_the_instance_must_all_be_one_cluster() {
    let world = World::new(15);
    let source = world.source();
    source.stop();
    world.ok("cp -a source copy");
    source.start();
    let standby = world.standby(&source, "standby");
    for directory in ["copy", "standby"] {
        world.fails(
            &format!("pgthaw backup --stream -s direct -D {directory} -p {}", source.port),
            "is not the data directory of the server",
        );
    }
    world.fails(
        &format!("pgthaw backup --stream -s direct -D source -p {}", standby.port),
        "is not the data directory of the server",
    );
    world.initdb("other", "", "");
    world.start("other");
    world.fails("pgthaw backup --stream -D other", "but instance main holds backups of");

    world
        .ok("pgthaw init -B source/nested && pgthaw add-instance -B source/nested --instance main -D source");
    world.fails("pgthaw backup --stream -B source/nested", "the catalog lies inside the cluster");
    world.ok("rm -r source/nested && ln -s ../cat source/link");
    world.fails("pgthaw backup --stream -i linked", "the catalog lies inside the cluster");
    assert_eq!(world.statuses(), "linked:ERROR");
}

#[test]
fn any_segment_size_works_across_a_rollover_on_timeline_ten() {
    for (size, last_before_rollover) in [(1, "00000FFE"), (64, "0000003E")] {
        let world = World::new(16);
        let source = world.source_with(&format!("--wal-segsize={size}"), "");
        source.stop();
        world.ok(&format!("pg_resetwal -l 0000000A00000002{last_before_rollover} source"));
        // As a promotion would have left it.
        world.append("source/pg_wal/0000000A.history", "9\t0/100000\tno recovery target specified");
        source.start();
        let (backup, gate) = world.paused_backup("source", "--stream --compress -i full");
        source.sql("CREATE TABLE t AS SELECT 1; SELECT pg_switch_wal(); INSERT INTO t VALUES (2)");
        drop(gate);
        backup.wait().succeeded();
        let shown = world.show("full");
        assert_eq!((&shown["current-tli"], &shown["start-lsn"].as_str().unwrap()[..2]), (&10.into(), "2/"));
        assert!(shown["stop-lsn"].as_str().unwrap().starts_with("3/"), "{shown}");
        world.backup("delta", "-b DELTA");
        world.mount("mnt", "-i full");
        assert_eq!(world.start("mnt").sql("SELECT count(*) FROM t"), "2");
    }
}

#[test]
fn a_backup_that_stops_exactly_on_a_segment_boundary_does_not_wait_for_the_next() {
    let world = World::new(17);
    let source = world.source_with("--wal-segsize=1", "");
    let standby = world.standby(&source, "standby");
    source.sql("CREATE TABLE t AS SELECT 1; CHECKPOINT");
    source.sql("INSERT INTO t VALUES (2); SELECT pg_switch_wal()");
    let end = source.sql("SELECT pg_current_wal_flush_lsn()");
    standby.wait_until(&format!("pg_last_wal_replay_lsn() >= '{end}'"));
    source.pg_ctl("-m immediate stop");
    world.backup("full", "-D standby --archive-timeout 20");
    assert_eq!(world.show("full")["stop-lsn"], standby.sql("SELECT pg_last_wal_replay_lsn()"));
    world.mount("mnt", "");
    assert_eq!(world.start("mnt").sql("SELECT count(*), pg_is_in_recovery() FROM t"), "2|f");
}

#[test]
fn the_replication_connection_outlasts_a_slow_checkpoint() {
    let world = World::new(15);
    let source = world.source_with("", "idle_session_timeout = '1s'");
    let checkpointer = source.sql("SELECT pid FROM pg_stat_activity WHERE backend_type = 'checkpointer'");
    world.ok(&format!("kill -STOP {checkpointer}"));
    let backup = world.spawn("pgthaw backup --stream");
    source.wait_until(
        "bool_or(now() - query_start > '1.5s') FROM pg_stat_activity WHERE application_name = 'pgthaw'",
    );
    world.ok(&format!("kill -CONT {checkpointer}"));
    backup.wait().succeeded();
}
