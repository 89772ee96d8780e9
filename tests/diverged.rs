//! Servers that write a timeline a second time, because they were rolled back or copied.

use crate::harness::{Server, World};
use crate::histories::{LATEST, ROWS, assert_says, backed_up, commit, rows_at};

/// Leaves `source` running on timeline 1 for the second time, with the row `second-life`.
fn rolled_back(world: &World) -> Server<'_> {
    let source = backed_up(world);
    source.stop();
    world.ok("cp -a source snapshot");
    source.start();
    for number in 0..6 {
        commit(&source, &format!("lost-{number}"));
        source.archive_wal();
    }
    source.stop();
    world.ok("rm -r source && mv snapshot source");
    source.start();
    commit(&source, "second-life");
    source
}

#[test]
fn an_archive_backup_is_not_published_on_another_historys_wal() {
    let world = World::new(15);
    let _source = rolled_back(&world);
    let said =
        world.fails("pgthaw backup -i second", "differs from what the archive has under the same names");
    assert_says(&said, "hint: this server was rolled back");
    assert_eq!(world.statuses(), "first:OK second:ERROR");
}

#[test]
fn an_archive_backup_whose_wal_was_replaced_is_refused_and_found_corrupt() {
    let world = World::new(17);
    let source = world.archiving_source();
    source.stop();
    world.ok("cp -a source snapshot");
    source.start();
    world.ok("pgthaw backup -i first");
    source.stop();
    // The same steps from the same files put the same kinds of record at the same positions.
    world.ok("rm -r source cat/wal/main/* && mv snapshot source");
    source.start();
    world.ok("pgthaw backup -i second");
    world.fails("pgthaw restore -i first -D refused", "differs from what the archive has");
    for command in ["fuse --detach --mnt-path refused", "validate"] {
        let command = format!("pgthaw {command} -i first --recovery-target-stop=immediate");
        world.fails(&command, "differs from what the archive has");
    }
    assert_eq!(world.statuses(), "first:CORRUPT second:OK");
    world.fails("pgthaw validate", "first (CORRUPT)");
}

#[test]
fn a_backup_of_a_diverged_server_never_gets_the_archives_wal() {
    let world = World::new(16);
    let source = rolled_back(&world);
    let between = source.now();
    // Without the archive, the backup cannot be marked, just as the first release did not mark it.
    world.ok("mv cat/wal/main aside; mkdir cat/wal/main");
    source.sql("ALTER SYSTEM SET archive_command = 'false'; SELECT pg_reload_conf()");
    world.backup("unmarked", "");
    world.ok("rm -r cat/wal/main; mv aside cat/wal/main");
    let after = source.now();
    for target in [LATEST.into(), format!("--at {after}"), format!("-i unmarked {LATEST}")] {
        world.unrecoverable(&target, "the WAL of backup unmarked differs from what the archive has");
    }
    world.unrecoverable(&format!("--at {between}"), "-i unmarked --recovery-target-stop=immediate");
    assert_eq!(world.recovered("", ROWS), "common,second-life");
    assert!(rows_at(&world, "--recovery-target-timeline=1").0.ends_with("lost-5"));
    world.fails("pgthaw check --no-connect", "the WAL of backup unmarked differs from the archive's");
    assert_says(&world.run("pgthaw validate").succeeded().stderr, "it recovers only to its own end");

    // Its standby gets WAL from its primary alone.
    world.ok("pgthaw restore -D replica -R --no-sync");
    let replica = world.start("replica");
    commit(&source, "streamed");
    replica.wait_until("string_agg(v, ',') = 'common,second-life,streamed' FROM t");

    let said = world.run("pgthaw backup --stream -b DELTA -i marked").succeeded().stderr;
    assert_says(&said, "warning: the archive has other WAL under the names of this backup's");
    world.ok("pgthaw retention --retention-redundancy 1 --wal-depth 1 --delete-expired --delete-wal");
    assert!(rows_at(&world, "--recovery-target-timeline=1").0.ends_with("lost-5"));

    // A restore gives it a timeline of its own, on which all is well again.
    source.stop();
    world.ok("pgthaw restore -D mended --no-sync");
    let mended = world.recover("mended");
    mended.sql("ALTER SYSTEM RESET archive_command; SELECT pg_reload_conf()");
    commit(&mended, "mended");
    mended.archive_wal();
    assert_eq!(world.recovered(LATEST, ROWS), "common,second-life,streamed,mended");
}

#[test]
fn pages_are_not_taken_over_from_a_backup_of_another_life() {
    let world = World::new(17);
    let source = backed_up(&world);
    source.stop();
    world.ok("cp -a source snapshot");
    source.start();
    commit(&source, "lost");
    world.backup("lost", "");
    source.archive_wal();
    source.stop();
    world.ok("rm -r source && mv snapshot source");
    source.start();
    for _ in 0..4 {
        commit(&source, "again");
        source.sql("SELECT pg_switch_wal()");
    }
    world.fails("pgthaw backup --stream -b PAGE", "backup lost is not part of this server's history");
    world.backup("auto", "-b AUTO");
    assert_eq!(rows_at(&world, "-i auto").0, "common,again,again,again,again");
}

#[test]
fn a_copy_that_is_backed_up_before_the_archive_can_tell_is_named_and_later_passed_over() {
    let world = World::new(15);
    let source = backed_up(&world);
    source.stop();
    world.ok("cp -a source copy; echo 'archive_mode = off' >>copy/postgresql.auto.conf");
    source.start();
    let copy = world.start("copy");
    commit(&copy, "copied");
    world.backup("of-copy", &format!("-D copy -p {}", copy.port));
    assert_says(&rows_at(&world, "").1, "so it may have been a copy; -i first follows the one that did");

    for value in ["p1", "p2", "p3", "p4"] {
        commit(&source, value);
        source.archive_wal();
    }
    let (rows, said) = rows_at(&world, "");
    assert_eq!(rows, "common");
    assert_says(&said, "-i of-copy selects the diverged timeline 1");
    let xid = &world.show("of-copy")["recovery-xid"];
    assert_eq!(rows_at(&world, &format!("--recovery-target-xid {xid}")).0, "common,copied");
}

#[test]
fn a_timeline_that_mends_a_rollback_is_not_reached_through_the_abandoned_wal() {
    let world = World::new(15);
    let source = backed_up(&world);
    source.stop();
    world.ok("cp -a source snapshot");
    // Both lives write records of the same lengths, so that those of one link up with those of the other.
    let live = |value: &str| {
        source.start();
        commit(&source, value);
        source.sql("SELECT pg_switch_wal()");
        commit(&source, "beat");
    };
    live("lost");
    for _ in 0..3 {
        source.archive_wal();
        commit(&source, "beat");
    }
    source.stop();
    world.ok("rm -r source && mv snapshot source");
    live("kept");
    source.sql("SELECT pg_switch_wal()");
    world.backup("rolled-back", "");
    source.pg_ctl("-m immediate stop");
    world.ok("pgthaw restore -D mended --no-sync");
    let mended = world.recover("mended");
    commit(&mended, "mended");
    mended.archive_wal();

    assert_eq!(rows_at(&world, LATEST).0, "common,kept,beat,mended");
    world.unrecoverable("-i first --recovery-target-timeline=2", "lies on the history of timeline 2");
    let report = world.json("pgthaw check --no-connect --format json");
    let ranges = report["recoverable"].as_array().unwrap();
    let origins: Vec<_> =
        ranges.iter().filter(|range| range["tli"] == 2).map(|range| &range["backup-id"]).collect();
    assert_eq!(origins, ["rolled-back"], "{report}");
}

#[test]
fn a_standbys_archive_backup_is_proven_by_the_records_that_it_replayed() {
    let world = World::new(15);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (v text)");
    source.stop();
    world.ok("cp -a source snapshot; cp -a source standby; touch standby/standby.signal");
    world.append("standby/postgresql.auto.conf", &format!("primary_conninfo = 'port={}'", source.port));
    source.start();
    let standby = world.start("standby");
    commit(&source, "lost");
    standby.wait_until("count(*) = 1 FROM t");
    // Stopping writes the row's page, which moves the end of every later backup past it.
    standby.stop();
    source.archive_wal();
    source.pg_ctl("-m immediate stop");
    world.append("standby/postgresql.auto.conf", "primary_conninfo = ''");
    standby.start();
    let backup = format!("pgthaw backup -D standby -p {}", standby.port);
    for kind in ["direct", "pro", "base"] {
        let said = world.run(&format!("{backup} -s {kind} -i {kind}")).succeeded().stderr;
        assert!(!said.contains("cannot read the standby's own WAL"), "{said}");
    }

    // The second life has the same checkpoint, and records that end at the same positions.
    world.ok("rm -r source cat/wal/main/* && mv snapshot source");
    source.start();
    commit(&source, "kept");
    source.archive_wal();
    let differs = "differs from what the archive has";
    for kind in ["direct", "pro", "base"] {
        world.fails(&format!("{backup} -s {kind} -i mixed-{kind}"), differs);
        world.fails(&format!("pgthaw restore -D refused -i {kind}"), differs);
    }
}

#[test]
fn a_copy_that_stays_ahead_of_the_archive_displaces_neither_productions_backup_nor_its_rows() {
    let world = World::new(16);
    let source = backed_up(&world);
    source.stop();
    world.ok("cp -a source copy; echo 'archive_command = true' >>copy/postgresql.auto.conf");
    source.start();
    let copy = world.start("copy");
    copy.sql(&"INSERT INTO t VALUES ('copied'); SELECT pg_switch_wal();".repeat(4));
    world.backup("of-copy", &format!("-D copy -p {}", copy.port));
    let retention = "pgthaw retention --retention-redundancy 1 --wal-depth 1 --delete-expired --delete-wal";
    world.ok(retention);
    assert_eq!(world.statuses(), "first:OK of-copy:OK");

    let time = commit(&source, "p1,p2,p3");
    commit(&source, "p4");
    source.archive_wal();
    world.ok(retention);
    assert_eq!(rows_at(&world, &format!("--at {time}")).0, "common,p1,p2,p3");
    assert_eq!(rows_at(&world, LATEST).0, "common,p1,p2,p3,p4");
    let (rows, said) = rows_at(&world, "");
    assert_eq!(rows, "common");
    assert_says(&said, "-i of-copy selects the diverged timeline 1");
    assert_eq!(world.json("pgthaw check --no-connect --format json")["newest-backup"]["id"], "first");
}

#[test]
fn a_replica_of_a_copy_gets_none_of_the_wal_that_production_archives_after_the_restore() {
    let world = World::new(17);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (v text); CREATE TABLE u (v text)");
    source.stop();
    world.ok("cp -a source copy; echo 'archive_command = true' >>copy/postgresql.auto.conf");
    source.start();
    let copy = world.start("copy");
    copy.sql("INSERT INTO u VALUES ('copy')");
    world.backup("of-copy", &format!("-D copy -p {}", copy.port));
    world.ok("pgthaw restore -D replica -R --no-sync --archive-mode=off");
    // The same steps give production records that link up with the copy's.
    commit(&source, "same");
    world.backup("of-source", "");
    commit(&source, "production");
    source.archive_wal();

    let replica = world.start("replica");
    commit(&copy, "streamed");
    replica.wait_until("string_agg(v, ',') = 'streamed' FROM t");
    world.ok("grep -q \"differs from this standby's own\" replica.log");
}
