//! Point-in-time recovery, by restore and by mount alike.

use crate::harness::{ARCHIVING, Server, World, wait_for};

on_every_version!(each_kind_of_target_lands_on_exactly_the_expected_rows);

const ROWS: &str = "SELECT string_agg(id::text, ',' ORDER BY id) FROM t";

/// Commits a row, and returns the transaction.
fn insert(server: &Server<'_>, id: u32) -> String {
    server.sql(&format!("INSERT INTO t VALUES ({id}) RETURNING pg_current_xact_id()"))
}

fn each_kind_of_target_lands_on_exactly_the_expected_rows(major: u32) {
    let world = World::new(major);
    let size = if major == 16 { 64 } else { 1 };
    let source = world
        .source_with(&format!("--wal-segsize={size}"), &format!("{ARCHIVING}\ntrack_commit_timestamp = on"));
    source.sql("CREATE TABLE t (id int)");
    world.ok("pgthaw backup --compress -i first");
    insert(&source, 1);
    source.sql("SELECT pg_create_restore_point('it''s 100%')");
    let before = source.sql("SELECT pg_current_wal_insert_lsn()");
    let xid = insert(&source, 2);
    let time = source.sql(&format!("SELECT quote_literal(pg_xact_commit_timestamp('{xid}'))"));
    let lsn = if world.has_client_tools() {
        world.ok(&format!("{{ pg_waldump -p source/pg_wal -s {before} -x {xid} || true; }} | sed -n 's/.*lsn: \\(.*\\), prev.*COMMIT.*/\\1/p'"))
    } else {
        source.sql(&format!(
            "CREATE EXTENSION pg_walinspect;
             SELECT start_lsn FROM pg_get_wal_records_info('{before}', 'FF/0') WHERE xid = '{xid}' AND record_type = 'COMMIT'"
        ))
    };
    let prepared = source.sql("BEGIN; INSERT INTO t VALUES (3) RETURNING pg_current_xact_id(); PREPARE TRANSACTION 'p'; COMMIT PREPARED 'p'");
    world.backup("second", "-b DELTA");
    insert(&source, 4);
    source.archive_wal();

    for target in [
        format!("--recovery-target-time {time}"),
        format!("--recovery-target-xid {xid}"),
        format!("--recovery-target-lsn {lsn}"),
    ] {
        assert_eq!(world.recovered(&target, ROWS), "1,2");
        assert_eq!(world.recovered(&format!("{target} --recovery-target-inclusive=false"), ROWS), "1");
    }
    for (target, rows) in [
        ("--recovery-target-name \"it's 100%\"", "1"),
        (&format!("--recovery-target-xid {prepared}"), "1,2,3"),
        ("--recovery-target-stop immediate -i first", ""),
        ("--recovery-target=immediate", "1,2,3"),
        ("--recovery-target-stop latest", "1,2,3,4"),
    ] {
        assert_eq!(world.recovered(target, ROWS), rows, "{target}");
    }
}

#[test]
fn a_target_out_of_reach_is_refused_with_how_far_recovery_can_go() {
    let world = World::new(15);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (id int)");
    let too_early = source.now();
    world.backup("full", "");
    let xid = insert(&source, 1);
    source.archive_wal();
    let safe = source.now();
    insert(&source, 2);
    source.archive_wal();
    source.sql("CREATE TABLE filler AS SELECT generate_series(1, 5000)");
    let middle = source.archive_wal();
    insert(&source, 3);
    source.archive_wal();
    let end = source.now();

    let said = world.run(&format!("pgthaw validate --at {end}")).succeeded().stderr;
    assert!(said.contains("is after the last commit in the archive, so recovery goes to the end"), "{said}");
    assert_eq!(world.recovered(&format!("--at {end}"), ROWS), "1,2,3");
    world.unrecoverable(
        &format!("--at {too_early}"),
        "backup full ends after it\nhint: the earliest point of backup full is ",
    );
    for target in
        ["--recovery-target-xid 99999", "--recovery-target-name absent", "--recovery-target-lsn 9/0"]
    {
        world.unrecoverable(
            target,
            "it is not in the WAL that follows any backup considered\nhint: recovery is possible up to 20",
        );
    }

    // Damage that comes after the plan was made must stop the server too.
    world.ok("pgthaw restore -D planned --recovery-target=latest");
    world.mount("planned-mount", "--recovery-target=latest");
    let stored = format!("cat/wal/main/{middle}.zst");
    // The checksum is the last field of a record's header, and this record is the first of its segment.
    let checksum_at = 40 + 20;
    let unpacked_with_flip = format!(
        "zstd -qd whole.zst -o {0}; printf XXXX | dd of={0} bs=1 seek={checksum_at} conv=notrunc status=none",
        stored.replace(".zst", "")
    );
    for (damage, message) in [
        (format!("mv {stored} whole.zst"), format!("WAL segment {middle} is missing")),
        (format!("head -c -9 whole.zst > {stored}"), format!("{middle}.zst is damaged")),
        (
            format!("rm {stored}; {unpacked_with_flip}"),
            format!("{middle} is damaged: found a WAL record with a wrong checksum"),
        ),
    ] {
        world.ok(&damage);
        for target in ["--recovery-target=latest".into(), format!("--at {end}")] {
            let said = world.unrecoverable(&target, &message);
            assert!(
                said.contains(&format!("(transaction {}, LSN ", xid.parse::<u32>().unwrap() + 1)),
                "{said}"
            );
        }
        for directory in ["planned", "planned-mount"] {
            assert_ne!(
                world.server(directory).try_start("-c hot_standby=off -c archive_mode=off").stdout,
                ""
            );
            crate::harness::wait_for("the server to give up", || {
                world.run(&format!("pg_ctl -D {directory} status")).code != 0
            });
            world.ok(&format!(
                "test -e {directory}/recovery.signal -a ! -e {directory}/pg_wal/00000002.history"
            ));
        }
    }
    world.ok(&format!("grep -q '{middle} is missing from' planned.log && grep -q '{middle} is no longer in' planned-mount.mount.log"));
    assert_eq!(world.recovered(&format!("--at {safe}"), ROWS), "1");
}

#[test]
fn a_table_or_database_is_readable_just_before_its_drop() {
    let world = World::new(18);
    let source = world.archiving_source();
    world.ok("pgthaw backup");
    source.sql("CREATE TABLE t AS SELECT 1 AS id; CREATE DATABASE d");
    source.sql_in("d", "CREATE TABLE t AS SELECT 2 AS id");
    let before_table = source.now();
    let dropper = source.sql("BEGIN; DROP TABLE t; SELECT pg_current_xact_id(); COMMIT");
    let before_database = source.now();
    source.sql("DROP DATABASE d");
    source.archive_wal();
    let archived = world.digest("cat");
    assert_eq!(
        world.recovered(&format!("--recovery-target-xid {dropper} --recovery-target-inclusive=off"), ROWS),
        "1"
    );
    assert_eq!(world.recovered(&format!("--at {before_database}"), &format!("\\c d\n{ROWS}")), "2");

    // A restore pauses by default, and a mount on request.
    world.ok(&format!("pgthaw restore -D paused --at {before_table}"));
    world.mount("mnt", &format!("--at {before_table} --recovery-target-action=pause"));
    for server in [world.start("paused"), world.start("mnt")] {
        server.wait_until("pg_get_wal_replay_pause_state() = 'paused'");
        assert_eq!(server.sql(&format!("SET lock_timeout = '10s'; {ROWS}")), "1");
    }
    world.mount("stops", &format!("--at {before_table} --recovery-target-action=shutdown"));
    world.server("stops").try_start("");
    crate::harness::wait_for("the shutdown", || {
        world.ok("pg_controldata stops").contains("shut down in recovery")
    });

    // The server has no way to the catalog, and writes nothing to it once promoted.
    let mounted = world.server("mnt");
    world.ok("! grep -rE '^[^#]*pgthaw archive' mnt/*.conf");
    mounted.sql("SELECT pg_wal_replay_resume()");
    mounted.wait_until("NOT pg_is_in_recovery()");
    mounted.sql("INSERT INTO t VALUES (5); SELECT pg_switch_wal(); CHECKPOINT");
    mounted.stop();
    world.ok("for mount in mnt stops; do pgthaw fuse --unmount --force --mnt-path $mount; done");
    // The paused restore keeps its WAL with a lease until it opens.
    let paused = world.server("paused");
    paused.sql(
        "ALTER SYSTEM SET archive_command = 'false'; SELECT pg_reload_conf(); SELECT pg_wal_replay_resume()",
    );
    paused.wait_until("NOT pg_is_in_recovery()");
    assert_eq!(world.digest("cat"), archived);
}

#[test]
fn earlier_recoveries_odd_paths_and_raised_limits_do_not_get_in_the_way() {
    let world = World::new(15);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (id int)");
    world.ok("pgthaw backup");
    source.sql("SELECT pg_create_restore_point('first')");
    source.archive_wal();
    source.stop();
    world.ok("rm -r source && pgthaw restore --recovery-target-name first --recovery-target-action promote");
    world.recover("source");
    world.ok("! grep ^re source/probackup_recovery.conf");
    // As another tool's recovery would have left them.
    source.sql(
        "ALTER SYSTEM SET recovery_target_name = 'first'; ALTER SYSTEM SET recovery_min_apply_delay = '1h'",
    );
    world.ok("pgthaw backup -i second");
    source.stop();
    source.try_start("-c max_connections=333 -c max_locks_per_transaction=99").succeeded();
    insert(&source, 1);
    let time = source.now();
    insert(&source, 2);
    source.archive_wal();
    source.stop();

    world.ok("mv cat \"it's 100%p \\\"odd\\\"\"");
    assert_eq!(
        world.recovered(&format!("-B it*odd* --at {time}"), &format!("{ROWS}; SHOW max_connections")),
        "1\n333"
    );
    world.ok("mv it*odd* cat");
    let by_hand = format!("--restore-command 'zstd -qdf {}/%f.zst -o %p'", world.absolute("cat/wal/main"));
    world.ok(&format!("pgthaw restore -D custom --at {time} --recovery-target-action promote {by_hand}"));
    world.mount("mnt", &format!("--at {time} {by_hand}"));
    for server in [world.server("custom"), world.server("mnt")] {
        server.try_start("-c hot_standby=off -c archive_mode=off").succeeded();
        server.wait_until("true");
        assert_eq!(server.sql(ROWS), "1");
    }
}

#[test]
fn a_replayed_create_tablespace_never_reaches_the_sources_directory() {
    let world = World::new(17);
    let source = world.archiving_source();
    world.ok("pgthaw backup");
    source.create_tablespace("late", "space");
    source.sql("CREATE TABLE t TABLESPACE late AS SELECT 1 AS id");
    source.archive_wal();
    source.stop();
    let untouched = world.digest("space");

    world.fails(
        "pgthaw restore -D new",
        &format!("cannot go to {}, which is in use", world.absolute("space")),
    );
    world.ok("pgthaw restore -D new -T $PWD/space=$PWD/moved");
    world.mount("mnt", "--recovery-target=latest");
    // On another machine the path does not even exist.
    world.ok("mv space away");
    for copy in [world.recover("new"), world.recover("mnt")] {
        assert_eq!(copy.sql(&format!("{ROWS}; DROP TABLE t; CHECKPOINT")), "1");
    }
    world.ok("mv away space");
    assert_eq!(world.digest("space"), untouched);
}

#[test]
fn a_tablespace_that_is_archived_after_the_restore_stops_the_server_before_it_reaches_the_source() {
    let world = World::new(15);
    let source = world.archiving_source();
    world.ok("pgthaw backup; pgthaw restore -D new --no-sync --archive-mode=off");
    source.create_tablespace("late", "space");
    source.sql("CREATE TABLE t TABLESPACE late AS SELECT 1 AS id; CHECKPOINT");
    source.archive_wal();
    let untouched = world.digest("space");
    world.server("new").try_start("");
    wait_for("the refusal", || {
        world.run("grep -q 'the WAL creates a tablespace at' new.log && test ! -e new/postmaster.pid").code
            == 0
    });
    assert_eq!(world.digest("space"), untouched);
    world.fails("pgthaw run --no-fuse --restore-command false -- true", "--restore-command needs FUSE");
}

#[test]
fn a_later_backup_proves_that_the_archive_has_lost_its_end() {
    let world = World::new(16);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (id int)");
    world.ok("pgthaw backup -i old");
    source.archive_wal();
    source.sql("ALTER SYSTEM SET archive_command = 'true'; SELECT pg_reload_conf()");
    source.archive_wal();
    source.archive_wal();
    insert(&source, 1);
    let time = source.now();
    world.backup("new", "");
    world.unrecoverable(&format!("--at {time}"), "missing");
}
