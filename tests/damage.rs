//! Damaged backups: they are found, marked, and never served as data.

use crate::harness::World;

on_every_version!(a_flipped_byte_fails_the_query_and_marks_the_chain);

fn a_flipped_byte_fails_the_query_and_marks_the_chain(major: u32) {
    let world = World::new(major);
    let source = world.source_with("", "");
    source.sql("CREATE TABLE t AS SELECT id, 'row number ' || id AS v FROM generate_series(1, 50000) id; VACUUM FREEZE t");
    world.ok("pgthaw backup --stream -i full");
    world.backup("child", "-b DELTA");
    world.backup("grandchild", "-b DELTA");
    world.backup("other", "");
    let file = "cat/backups/main/full.backup";
    // The data comes before the WAL that repeats it, if any does.
    let offset =
        world.ok(&format!("grep -abo -m 1 'row number 25000' {file} | cut -d: -f1")).parse().unwrap();
    world.flip(file, offset);

    world.mount("mnt", "-i grandchild");
    let copy = world.start("mnt");
    copy.try_sql("SELECT count(*) FROM t").failed(3, "Input/output error");
    assert_eq!(copy.sql("SELECT v FROM t LIMIT 1"), "row number 1");
    let (log, relation) = (world.ok("cat mnt.mount.log"), copy.file_of("t").replace("mnt/", ""));
    assert!(
        log.contains("error: backup full is damaged: page ") && log.contains(&format!(" of {relation}: ")),
        "{log}"
    );
    assert!(world.mount_status("mnt")["errors"].as_u64().unwrap() > 0);
    world.fails("pgthaw restore -i grandchild -D new", "backup full is damaged");

    world.fails("pgthaw validate -i full", "not valid: full (CORRUPT), child (ORPHAN), grandchild (ORPHAN)");
    assert_eq!(world.statuses(), "full:CORRUPT child:ORPHAN grandchild:ORPHAN other:OK");
    world.fails("pgthaw restore -i child -D new", "backup child has status ORPHAN and cannot be used");

    world.flip(file, offset);
    world.ok("pgthaw validate");
    assert_eq!(world.statuses(), "full:OK child:OK grandchild:OK other:OK");
    assert_eq!(copy.sql("SELECT count(*) FROM t"), "50000");
}

#[test]
fn missing_truncated_and_swapped_files_are_found() {
    let world = World::new(15);
    world.source();
    for (id, options) in
        [("a", ""), ("a1", "-b DELTA"), ("b", ""), ("c", ""), ("d", ""), ("e", "--no-validate")]
    {
        world.backup(id, options);
    }
    assert_eq!(world.show("e")["status"], "DONE");
    world.ok("cd cat/backups/main; rm a.*; truncate -s -1 b.backup; cp e.backup c.backup");
    world.flip("cat/backups/main/d.control", 100);
    let said =
        world.fails("pgthaw validate", "not valid: d (unreadable), a1 (ORPHAN), b (CORRUPT), c (CORRUPT)");
    for cause in [
        "backup a1 needs its parent a",
        "backup b is damaged: its end",
        "belongs to another backup",
        "d.control is damaged",
    ] {
        assert!(said.contains(cause), "{said}");
    }
    assert_eq!(world.statuses(), "a1:ORPHAN b:CORRUPT c:CORRUPT e:OK");
    world.ok("pgthaw restore -i cat/backups/main/d.backup -D new");
    world.fails(
        "pgthaw restore -i cat/backups/main/a1.backup -D newer",
        "is a DELTA backup, which needs its parents",
    );
}

#[test]
fn a_read_only_catalog_still_validates_mounts_and_restores() {
    let world = World::new(15);
    world.source();
    world.backup("full", "");
    world.ok("chmod -R a-w cat && pgthaw validate && pgthaw restore -D new");
    world.mount("mnt", "");
    world.assert_same_files("mnt", "new");
    world.ok("chmod -R u+w cat");
}
