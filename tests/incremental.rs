//! Changes that an incremental chosen by LSN, size or time would miss, and the choice of a parent.

use crate::harness::{Server, World};

/// Takes a DELTA and a FULL of an idle server. Their relation files must be the same, byte for byte.
fn assert_delta_equals_full(world: &World, source: &Server<'_>, name: &str, restore_options: &str) {
    source.sql("CHECKPOINT");
    world.backup(name, "-b DELTA");
    world.ok("pgthaw init -B oracle && pgthaw add-instance -B oracle --instance main -D source");
    world.ok("pgthaw backup -B oracle --stream --no-validate --no-sync");
    world.mount("expected", "-B oracle");
    world.ok(&format!("pgthaw restore -i {name} -D {name} --no-sync {restore_options}"));
    // Connecting prunes catalog pages, so of the database that backups connect to only user tables count.
    world.ok(&format!(
        "for part in base pg_tblspc; do diff -rq -x 5 expected/$part {name}/$part >&2; done
         for file in expected/base/5/?????*; do cmp $file {name}/base/5/${{file##*/}}; done"
    ));
    world.unmount("expected");
    world.ok("rm -r oracle");
    let restored = world.recover(name);
    assert_eq!(restored.contents(), source.contents());
    restored.verify_and_stop();
}

#[test]
fn visibility_changes_that_move_no_lsn_are_stored() {
    let world = World::new(15);
    let source = world.source_with("", "");
    source.sql(
        "CREATE TABLE marked (id int PRIMARY KEY); CREATE TABLE cleared (id int PRIMARY KEY);
         INSERT INTO marked SELECT generate_series(1, 100); INSERT INTO cleared SELECT generate_series(1, 100); VACUUM cleared",
    );
    world.backup("full", "");
    source.sql("VACUUM marked; DELETE FROM cleared WHERE id > 50");
    assert_delta_equals_full(&world, &source, "delta", "");
    let restored = world.recover("delta");
    let counts = restored.sql(
        "DELETE FROM marked WHERE id > 50; SET enable_seqscan = off; SET enable_bitmapscan = off;
         SELECT count(*) FROM marked WHERE id > 0; SELECT count(*) FROM cleared WHERE id > 0",
    );
    assert_eq!(counts, "50\n50");
}

#[test]
fn files_that_are_copied_moved_or_remapped_keep_their_new_contents() {
    let world = World::new(17);
    let source = world.source();
    source.create_tablespace("other", "space");
    source.sql("CREATE DATABASE model");
    source.sql_in("model", "CREATE TABLE t AS SELECT 'from the template' AS origin");
    let create = "CREATE DATABASE d OID 50000 TEMPLATE model STRATEGY FILE_COPY";
    source.sql(create);
    source.sql_in("d", "UPDATE t SET origin = 'from the dropped database'");
    world.backup("full", "");
    source.sql(&format!("DROP DATABASE d; {create}; ALTER DATABASE model SET TABLESPACE other"));
    source.sql_in("template1", "VACUUM FULL pg_class");
    assert_delta_equals_full(&world, &source, "delta", "-T $PWD/space=$PWD/space2");
}

#[test]
fn rows_that_were_cut_off_never_come_back() {
    let world = World::new(18);
    let source = world.source();
    source.sql(
        "CREATE TABLE t AS SELECT id, repeat('old', 50) AS v FROM generate_series(1, 50000) id;
         CREATE TABLE dropped AS SELECT 1; CREATE UNLOGGED TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (1);
         CREATE UNLOGGED TABLE stays AS SELECT 1",
    );
    world.backup("full", "");
    source.sql("DELETE FROM t WHERE id > 100; VACUUM t; ALTER TABLE u SET LOGGED");
    world.backup("shrunk", "-b DELTA");
    // A bulk load extends the file by more pages than it fills.
    source.sql("COPY t (id) FROM PROGRAM 'seq 70000'; DROP TABLE dropped");
    assert_delta_equals_full(&world, &source, "regrown", "");
    assert!(
        !world
            .path(&source.file_of("stays").replace("source", "regrown"))
            .metadata()
            .is_ok_and(|file| file.len() > 0)
    );
    assert_eq!(
        world.recover("regrown").sql("SELECT count(v) FROM t; TABLE u; SELECT count(*) FROM stays"),
        "100\n1\n0"
    );
}

#[test]
fn pages_rewritten_without_wal_are_stored() {
    let world = World::new(15);
    let source = world.source_with("", "");
    source.sql("CREATE TABLE before AS SELECT generate_series(1, 10000)");
    world.backup("full", "");
    source.stop();
    world.ok("pg_checksums --enable --no-sync -D source");
    source.try_start("-c wal_level=minimal -c max_wal_senders=0 -c wal_skip_threshold=0").succeeded();
    source.sql("CREATE TABLE bulk AS SELECT generate_series(1, 10000)");
    source.stop();
    source.start();
    assert_delta_equals_full(&world, &source, "delta", "");
    assert_eq!([&world.show("full")["checksum-version"], &world.show("delta")["checksum-version"]], [0, 1]);
}

#[test]
fn pages_changed_while_the_parent_was_taken_are_stored() {
    let world = World::new(16);
    let source = world.source();
    source.pgbench("-i -s 1");
    let (backup, gate) = world.paused_backup("source", "--stream -i full");
    source.pgbench("-n -t 300");
    drop(gate);
    backup.wait().succeeded();
    assert_delta_equals_full(&world, &source, "delta", "");
}

#[test]
fn a_history_that_forked_without_a_new_timeline_is_still_backed_up_exactly() {
    let world = World::new(15);
    let source = world.source();
    source.sql("CREATE TABLE t AS SELECT 'common' AS v");
    world.ok(&format!("pg_basebackup -p {} -D fork -c fast --no-sync", source.port));
    source.sql("UPDATE t SET v = 'original'");
    world.backup("full", "");
    source.stop();
    world.ok("rm -r source && mv fork source");
    source.start();
    source.sql("UPDATE t SET v = 'forked'");
    assert_delta_equals_full(&world, &source, "delta", "");
}

#[test]
fn the_parent_is_the_newest_backup_on_the_servers_own_history_unless_one_is_named() {
    let world = World::new(17);
    let source = world.source();
    world.fails("pgthaw backup --stream -b DELTA", "hint: take a FULL backup first");
    world.backup("full", "");
    world.backup("a", "-b DELTA");
    world.backup("b", "-b DELTA --from-full");
    world.backup("c", "-b DELTA --parent-backup-id a");
    let standby = world.standby(&source, "standby");
    standby.pg_ctl("promote");
    world.backup("abandoned", "-b DELTA");
    standby.sql("CREATE TABLE promoted AS SELECT 1");
    world.backup("d", "-b DELTA -D standby");
    world.fails(
        "pgthaw backup --stream -b DELTA -D standby --parent-backup-id abandoned",
        "not on the history of the server's timeline 2",
    );
    assert_eq!(
        world.ok("pgthaw show --format=tree"),
        "BACKUP INSTANCE 'main', version 3
└─ full
    ├─ a
    │   └─ c
    │       ├─ abandoned
    │       └─ d
    └─ b"
    );
    world.mount("mnt", "-i d");
    assert_eq!(world.start("mnt").sql("TABLE promoted"), "1");
}
