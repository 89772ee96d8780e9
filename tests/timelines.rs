//! Recovery across promotions, and how the archive's timelines are shown.

use crate::harness::{Server, World};
use crate::histories::assert_says;

const ROWS: &str = "SELECT string_agg(v, ',') FROM t";

/// Commits a row, archives it, and returns the time just after.
fn write(server: &Server<'_>, value: &str) -> String {
    server.sql(&format!("INSERT INTO t VALUES ('{value}')"));
    let now = server.now();
    server.archive_wal();
    now
}

#[test]
fn recovery_follows_two_promotions_and_can_enter_an_abandoned_timeline() {
    let world = World::new(17);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (v text)");
    world.ok("pgthaw backup -i full");
    let fork = write(&source, "common");
    let abandoned = write(&source, "abandoned");
    world.ok("pgthaw backup -b DELTA -i on-abandoned");
    source.stop();
    // The first promotion is a recovery to an earlier time, the second a failover.
    world.ok(&format!("pgthaw restore -D second --at {fork} --recovery-target-action promote"));
    let second = world.recover("second");
    let on_second = write(&second, "second");
    // The abandoned timeline has given this number to another transaction.
    let second_xid = second.sql("SELECT xmin FROM t WHERE v = 'second'");
    let third = world.standby(&second, "third");
    second.sql("INSERT INTO t VALUES ('unswitched')");
    third.wait_until("count(*) = 3 FROM t");
    second.pg_ctl("-m immediate stop");
    third.pg_ctl("promote");
    let xid = third.sql("INSERT INTO t VALUES ('third') RETURNING pg_current_xact_id()");
    let on_third = write(&third, "more");
    write(&third, "last");

    let all = "common,second,unswitched,third,more,last";
    for (target, rows) in [
        ("--recovery-target-stop=latest", all),
        ("--recovery-target-time=latest -i full", all),
        ("--recovery-target-time=current", "common,abandoned"),
        ("--recovery-target-timeline=1 -i full", "common,abandoned"),
        ("--recovery-target-timeline=2", "common,second,unswitched"),
        (&format!("--at {abandoned}"), "common,abandoned"),
        (&format!("--at {on_second}"), "common,second"),
        (&format!("--at {on_third}"), "common,second,unswitched,third,more"),
        (
            &format!("--recovery-target-xid {xid} --recovery-target-timeline 3"),
            "common,second,unswitched,third",
        ),
    ] {
        assert_eq!(world.recovered(target, ROWS), rows, "{target}");
    }
    world.unrecoverable(&format!("--recovery-target-xid {second_xid}"), "--recovery-target-timeline");
    world.unrecoverable("-i on-abandoned --recovery-target-timeline 3", "lies on the history of timeline 3");
    world.ok("pgthaw backup -b DELTA -D third -i on-third");
    assert_eq!(world.show("on-third")["parent-backup-id"], "full");

    let shown = world.json("pgthaw show --archive --format=json");
    let column = |name: &str| {
        shown[0]["timelines"]
            .as_array()
            .unwrap()
            .iter()
            .map(|line| line[name].to_string())
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(
        [column("tli"), column("parent-tli"), column("closest-backup-id")],
        ["1 2 3", "0 1 2", r#""" "full" "full""#]
    );
    assert_eq!(column("status"), r#""OK" "OK" "OK""#);
    assert_eq!(shown[0]["timelines"][2]["backups"][0]["id"], "on-third");

    // Without it, a server would stop looking at 2, and take that number for itself.
    world.ok("rm cat/wal/main/00000002.history");
    let timeline = "SELECT pg_is_in_recovery() OR left(pg_walfile_name(pg_current_wal_lsn()), 8) NOT IN ('00000002', '00000003')";
    assert_eq!(
        world.recovered("-i full --recovery-target=latest", &format!("{ROWS}; {timeline}")),
        format!("{all}\nt")
    );
    assert_eq!(world.recovered("-i full --recovery-target=immediate", timeline), "t");
}

#[test]
fn a_test_restore_that_archived_does_not_become_the_latest_timeline() {
    let world = World::new(15);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (v text)");
    world.backup("old", "");
    world.ok("pgthaw restore -D test");
    let test = world.recover("test");
    write(&test, "test");
    assert_eq!(
        test.sql("SELECT failed_count, left(last_archived_wal, 8) FROM pg_stat_archiver"),
        "0|00000002"
    );
    // As yet nothing in the archive speaks against the test.
    let said = world.run("pgthaw restore -D dry --dry-run --recovery-target=latest").succeeded().stderr;
    assert_says(&said, "has never been backed up; --recovery-target-timeline=1 selects timeline 1");
    write(&source, "production");
    world.ok("pgthaw backup -i new");
    let time = write(&source, "after");
    for options in ["--recovery-target=latest".into(), format!("--at {time}")] {
        assert_eq!(world.recovered(&options, ROWS), "production,after");
    }
}

#[test]
fn lost_segments_are_listed_and_make_a_timeline_degraded() {
    let world = World::new(16);
    let source = world.archiving_source();
    let segments: Vec<String> = (0..6).map(|_| source.archive_wal()).collect();
    let [_, first, second, _, partial, last] = &segments[..] else { panic!() };
    world
        .ok(&format!("cd cat/wal/main; rm {first}.zst {second}.zst; mv {partial}.zst {partial}.partial.zst"));
    let timeline = &world.json("pgthaw show --archive --format=json")[0]["timelines"][0];
    let lost = serde_json::json!([{ "begin-segno": first, "end-segno": second }, { "begin-segno": partial, "end-segno": partial }]);
    assert_eq!(
        (&timeline["status"], &timeline["lost-segments"], &timeline["max-segno"]),
        (&"DEGRADED".into(), &lost, &last.as_str().into())
    );
    let table = world.ok("pgthaw show --archive | tr -s ' '");
    assert!(
        table.contains(
            " TLI Parent TLI Switchpoint Min Segno Max Segno N segments Size Zalg Zratio N backups Status\n"
        ),
        "{table}"
    );
    assert!(table.contains("\n 1 0 0/0 0000") && table.ends_with(" 0 DEGRADED"), "{table}");
}
