//! Restoring as a replica, over an existing copy, and in part.

use nix::sys::signal::Signal;

use crate::harness::{World, wait_for};

#[test]
fn a_restored_replica_streams_from_its_primary() {
    for major in [15, 18] {
        let world = World::new(major);
        let source = world.archiving_source();
        source.sql("CREATE TABLE t (v int); SELECT pg_create_physical_replication_slot('replica', true);
                    ALTER SYSTEM SET recovery_target_name = 'stale'; ALTER SYSTEM SET primary_conninfo = 'host=/nowhere'");
        world.backup("full", "");
        world.ok("pgthaw restore -D first -R --primary-slot-name replica -X $PWD/wal --no-sync; test $(readlink first/pg_wal) = $PWD/wal");
        world.ok(r#"pgthaw restore -D second -R --no-sync --primary-conninfo "host='$PWD' port=6000 user=postgres application_name='it\'s'""#);
        let replicas = ["first", "second"].map(|name| world.start(name));
        source.sql("INSERT INTO t VALUES (1)");
        replicas.iter().for_each(|replica| replica.wait_until("count(*) = 1 AND pg_is_in_recovery() FROM t"));
        source.wait_until("active FROM pg_replication_slots");
        source.wait_until("count(*) = 1 FROM pg_stat_replication WHERE application_name = 'it''s'");

        source.archive_wal();
        source.archive_wal();
        let said = |options: &str| {
            world.ok(&format!("rm -rf test; pgthaw restore -D test --no-sync {options} 2>&1"))
        };
        assert!(
            said("").contains("the archive has moved on") && !said("--archive-mode=off").contains("moved on")
        );
        assert_eq!(world.recover("test").sql("SHOW archive_mode"), "off");
    }
}

#[test]
fn an_incremental_restore_over_a_diverged_copy_killed_and_rerun_equals_a_fresh_one() {
    let world = World::new(17);
    let source = world.source();
    source.create_tablespace("space", "space");
    source.pgbench("-i -q -s 3 --index-tablespace space");
    world.backup("full", "");
    let restore = |to: &str| format!("pgthaw restore -D {to} -T $PWD/space=$PWD/{to}-space");
    world.ok(&format!("{} -R", restore("copy")));
    let copy = world.start("copy");
    copy.pg_ctl("promote");
    copy.pgbench("-n -t 300");
    copy.sql(
        "CREATE DATABASE extra; CREATE TABLE more TABLESPACE space AS SELECT 1; TRUNCATE pgbench_tellers",
    );
    source.pgbench("-n -t 100");
    world.backup("delta", "-b DELTA");
    let incremental = format!("{} -I CHECKSUM", restore("copy"));
    world.fails(&incremental, "a server is running in");
    copy.stop();
    world.fails(&format!("{} -I NONE", restore("copy")), "is not empty");
    world.ok("rmdir copy/pg_twophase; echo x > copy/pg_twophase; mkdir kept; touch kept/file; ln -s ../kept copy/stray");

    // A lease on one of its files holds the restore midway.
    let gate = world.gate(&source.file_of("pgbench_accounts").replace("source", "copy"));
    let mut killed = world.spawn(&format!("exec {incremental}"));
    wait_for("the restore to reach the table", || gate.is_reached() || !killed.is_running());
    killed.signal(Signal::SIGKILL);
    assert_eq!(killed.wait().code, 137);
    drop(gate);
    assert_ne!(copy.try_start("").code, 0);

    world.ok(&format!(
        "{incremental}; {}; diff -r copy fresh; diff -r copy-space fresh-space; test -e kept/file",
        restore("fresh")
    ));
    let said = world.ok(&format!("{incremental} 2>&1"));
    assert!(said.contains("info: 0 bytes differed"), "{said}");
    world.fails(&format!("{} -I LSN", restore("copy")), "backup_label");
    assert_eq!(world.recover("copy").contents(), source.contents());
    copy.stop();
    world.ok(&format!("{} -I lsn; diff -r copy fresh", restore("copy")));
    world.recover("copy").verify_and_stop();
}

#[test]
fn an_incremental_restore_spares_other_clusters_and_clears_a_strange_directory_only_by_force() {
    let world = World::new(16);
    let source = world.source_with("", "");
    source.create_tablespace("space", "space");
    world.backup("full", "");
    world.initdb("other", "", "");
    let before = world.digest("other space");
    let restore = "pgthaw restore --no-sync -T $PWD/space=$PWD/new-space";
    world.fails(&format!("{restore} -D other -I CHECKSUM --force"), "holds the cluster");
    world.ok(&format!("{restore} -D copy"));
    world.fails("pgthaw restore -D copy -I CHECKSUM --force", "which is in use");
    world.fails(&format!("{restore} -D copy -I LSN"), "no data checksums");
    world.fails(
        &format!("{restore} -D copy -I CHECKSUM --force --waldir $PWD/source/pg_wal"),
        "which is in use",
    );
    world.fails(
        &format!("cp -a cat copy; {restore} -D copy -I CHECKSUM -B copy/cat"),
        "the backup itself lies in",
    );
    world.fails(
        &format!("echo 999999999 > copy/postmaster.pid; {restore} -D copy -I CHECKSUM"),
        "has a postmaster.pid",
    );
    world.fails(
        &format!("mv other/global/pg_control{{,.restoring}}; {restore} -D other"),
        "holds the cluster",
    );
    world.ok("mv other/global/pg_control{.restoring,}");
    world.fails(
        &format!("rm -r copy; touch $(echo new-space/*)/stale; {restore} -D copy -I CHECKSUM"),
        "--force",
    );
    world.ok(&format!("{restore} -D copy -I CHECKSUM --force; diff -r space new-space"));
    assert_eq!(world.digest("other space"), before);
    world.recover("copy").sql("CREATE TABLE t () TABLESPACE space");
}

on_every_version!(an_excluded_database_survives_its_wal_refuses_connections_and_can_be_dropped);

fn an_excluded_database_survives_its_wal_refuses_connections_and_can_be_dropped(major: u32) {
    let world = World::new(major);
    let source = world.archiving_source();
    source.create_tablespace("space", "space");
    source.sql("CREATE DATABASE kept; CREATE DATABASE \"left out\"");
    let each = |sql: &str| ["kept", "left out"].map(|database| source.sql_in(database, sql));
    each(
        "CREATE TABLE t (v int PRIMARY KEY) TABLESPACE space; INSERT INTO t SELECT generate_series(1, 9000)",
    );
    world.ok("pgthaw backup --compress -i full");
    each(
        "UPDATE t SET v = -v WHERE v < 50; DELETE FROM t WHERE v > 4000; VACUUM t; VACUUM FULL pg_class; CREATE TABLE u AS TABLE t",
    );
    source.archive_wal();
    let oid = source.sql("SELECT oid FROM pg_database WHERE datname = 'left out'");
    let restore = "pgthaw restore -D part --no-sync --archive-mode=off -T $PWD/space=$PWD/part-space";
    world.fails(&format!("{restore} --db-exclude-name nothing"), "has no database \"nothing\"");
    world.fails(&format!("{restore} --db-exclude-name template1"), "always restored");
    world.ok(restore);
    world.fails(&format!("{restore} -I CHECKSUM --db-include-name kept"), "--destroy-all-other-dbs");
    for options in
        ["-I CHECKSUM --destroy-all-other-dbs --db-include-name kept", &format!("--db-exclude-oid {oid}")]
    {
        world.ok(&format!("{restore} {options}; ! find part part-space -type f | grep /{oid}/"));
        let part = world.recover("part");
        assert_eq!(part.sql_in("kept", "SELECT count(*), min(v) FROM u"), "4000|-49");
        world.run(&format!("psql -p {} 'left out' -c ''", part.port)).failed(2, "not a valid data directory");
        part.sql("DROP DATABASE \"left out\"");
        part.verify_and_stop();
        world.ok("rm -r part part-space");
    }
}
