//! Every time, transaction and LSN that is printed works as a target, and gives the state it was printed for.

use crate::harness::World;
use crate::histories::{ROWS, assert_says, backed_up, commit, rows_at};

/// Each value that `show` prints for a backup's state, as options.
fn shown_targets(world: &World, id: &str) -> Vec<String> {
    let shown = world.show(id);
    let options = [
        ("--at", "recovery-time"),
        ("--at", "end-time"),
        ("--recovery-target-xid", "recovery-xid"),
        ("--recovery-target-lsn", "stop-lsn"),
        ("--recovery-target-lsn", "start-lsn"),
    ];
    options.iter().map(|(option, key)| format!("{option} {}", shown[key])).collect()
}

/// The values in a hint, as options.
fn hinted_targets(said: &str) -> Vec<String> {
    let hint = said.lines().find(|line| line.starts_with("hint: ")).unwrap();
    let (time, rest) = hint[hint.find(" 20").unwrap()..].split_once(" (").unwrap();
    let option = |value: &str| match value.split_once(' ').unwrap() {
        ("LSN", lsn) => format!("--recovery-target-lsn {lsn}"),
        (_, xid) => format!("--recovery-target-xid {xid}"),
    };
    let mut targets: Vec<String> = rest.split_once(')').unwrap().0.split(", ").map(option).collect();
    targets.push(format!("--at '{}'", time.trim()));
    targets
}

#[test]
fn without_an_archive_each_printed_value_leads_to_its_backup() {
    let world = World::new(15);
    let source = world.source();
    source.sql("CREATE TABLE t (v text)");
    commit(&source, "one");
    world.backup("one", "");
    let between = source.now();
    commit(&source, "two");
    world.backup("two", "-b DELTA");
    commit(&source, "three");

    for (id, rows) in [("one", "one"), ("two", "one,two")] {
        for target in shown_targets(&world, id) {
            assert_eq!(rows_at(&world, &target).0, rows, "{target}");
        }
    }
    let range = &world.json("pgthaw check --format json")["recoverable"][0];
    let mut targets = hinted_targets(&world.fails("pgthaw validate --at 2001-01-01", "ends after it"));
    targets.extend(["from", "to"].map(|end| format!("--at {}", range[end])));
    targets.extend(
        shown_targets(&world, "one").iter().map(|target| format!("-i cat/backups/main/one.backup {target}")),
    );
    for target in targets {
        assert_eq!(rows_at(&world, &target).0, "one", "{target}");
    }
    assert_eq!(world.recovered(&format!("--at {}", world.show("two")["recovery-time"]), ROWS), "one,two");

    let (rows, said) = rows_at(&world, &format!("--at {between}"));
    assert_eq!(rows, "one");
    assert_says(&said, "the server does not archive its WAL, so this is the end of backup one");
}

#[test]
fn nothing_that_is_done_after_a_backup_has_returned_is_in_its_recovery_time() {
    let world = World::new(17);
    let source = backed_up(&world);
    let standby = world.standby(&source, "standby");
    let mut rows = "common".to_owned();
    let mut expected = Vec::new();
    for (id, options) in [
        ("archived", String::new()),
        ("base", "--stream -s base".into()),
        ("of-standby", format!("--stream -D standby -p {}", standby.port)),
    ] {
        standby.wait_until(&format!("string_agg(v, ',') = '{rows}' FROM t"));
        world.ok(&format!("pgthaw backup -i {id} --no-validate --no-sync {options}"));
        commit(&source, id);
        expected.push((id, rows.clone()));
        rows += &format!(",{id}");
    }
    source.archive_wal();
    for (id, rows) in expected {
        // A standby's backup starts at its last restartpoint, which may be long before its data.
        for target in shown_targets(&world, id).iter().take(4) {
            assert_eq!(rows_at(&world, target).0, rows, "{id}: {target}");
        }
    }
}

#[test]
fn what_is_printed_for_the_edge_of_a_gap_can_be_recovered() {
    let world = World::new(16);
    let source = backed_up(&world);
    commit(&source, "kept");
    source.archive_wal();
    commit(&source, "lost");
    let lost = source.archive_wal();
    commit(&source, "beyond");
    source.archive_wal();
    world.ok(&format!("rm cat/wal/main/{lost}.zst"));

    let mut targets = hinted_targets(&world.unrecoverable("--recovery-target-stop=latest", "is missing"));
    assert_eq!(targets.len(), 3);
    targets
        .push(format!("--at {}", world.json("pgthaw check --format json || true")["recoverable"][0]["to"]));
    for target in targets {
        assert_eq!(world.recovered(&target, ROWS), "common,kept", "{target}");
    }
}

/// In each epoch, takes a backup and then commits a row. The two transactions have the same short id.
fn commits_in_epochs(world: &World, epochs: [u32; 2]) -> [u64; 2] {
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (v text)");
    epochs.map(|epoch| {
        source.stop();
        // The commit log must have a page for the next transaction.
        world.ok(&format!(
            "pg_resetwal -e {epoch} -x 32768 source; head -c 16384 /dev/zero >> source/pg_xact/0000"
        ));
        source.start();
        world.backup(&format!("epoch-{epoch}"), "");
        let xid = source.sql(&format!("INSERT INTO t VALUES ('{epoch}') RETURNING pg_current_xact_id()"));
        let segment = source.sql("SELECT pg_walfile_name(pg_current_wal_lsn())");
        world.ok(&format!("echo {segment} > segment-{epoch}"));
        source.archive_wal();
        xid.parse().unwrap()
    })
}

#[test]
fn a_short_transaction_id_is_not_taken_from_a_later_epoch_because_the_first_cannot_be_read() {
    let world = World::new(15);
    let [first, _] = commits_in_epochs(&world, [0, 1]);
    let target = format!("--recovery-target-xid {first}");
    assert_eq!(world.recovered(&target, ROWS), "0");
    world.ok("chmod 0 $(find cat -name \"$(cat segment-0)*\")");
    world.fails(&format!("pgthaw restore -D refused {target}"), "Permission denied");
}

#[test]
fn a_transaction_id_keeps_its_epoch() {
    let world = World::new(15);
    let [first, second] = commits_in_epochs(&world, [5, 6]);
    assert_eq!(second - first, 1 << 32);
    assert_eq!(world.recovered(&format!("--recovery-target-xid {first}"), ROWS), "5");
    assert_eq!(rows_at(&world, &format!("--recovery-target-xid {}", second as u32)).0, "5,6");
    let said =
        world.unrecoverable(&format!("-i epoch-6 --recovery-target-xid {}", second + (1 << 32)), "is not in");
    assert_says(&said, &format!("(transaction {second}, "));
}
