//! `run --save` and `clone save`: copies that are kept as backups.

use crate::harness::{Server, World};

on_every_version!(a_snapshot_starts_with_its_changes_and_no_replay);

const EMAILS: &str = "SELECT string_agg(email, ' ' ORDER BY id) FROM people";

fn backed_up(world: &World) -> Server<'_> {
    let source = world.archiving_source();
    source.sql(
        "CREATE TABLE people (id int PRIMARY KEY, email text); INSERT INTO people VALUES (1, 'first@secret')",
    );
    source.sql("CREATE TABLE bulk AS SELECT md5(n::text) FROM generate_series(1, 100000) n");
    world.backup("full", "");
    source
}

fn ask(world: &World, options: &str, query: &str) -> String {
    world.run(&format!("pgthaw run {options} -- psql -Atc \"{query}\"")).quietly().stdout.trim().into()
}

fn a_snapshot_starts_with_its_changes_and_no_replay(major: u32) {
    let world = World::new(major);
    let source = backed_up(&world);
    source.sql("INSERT INTO people VALUES (2, 'second@secret'); CHECKPOINT");
    source.archive_wal();
    world.ok("pgthaw roll-forward --step 1kB; mkdir space");
    world.append(
        "change.sql",
        &format!(
            "UPDATE people SET email = 'masked' || id; CREATE UNLOGGED TABLE u AS SELECT 7 AS n; ALTER SYSTEM SET work_mem = '7MB';
             CREATE TABLESPACE own LOCATION '{}'; CREATE TABLE away TABLESPACE own AS SELECT 8 AS n",
            world.absolute("space")
        ),
    );
    let said = world
        .run("pgthaw run --at latest --save masked -- psql -v ON_ERROR_STOP=1 -f change.sql")
        .succeeded()
        .stderr;
    assert!(said.contains("from backup rolled="), "{said}");
    let shown = world.show("masked");
    assert_eq!(
        [&shown["backup-mode"], &shown["parent-backup-id"], &shown["status"]],
        ["SNAPSHOT", "full", "OK"]
    );
    assert!(shown["data-bytes"].as_u64() < world.show("full")["data-bytes"].as_u64().map(|full| full / 4));
    source.sql("INSERT INTO people VALUES (3, 'third@secret')");
    source.archive_wal();

    let query = format!("SELECT ({EMAILS}), (TABLE u), (TABLE away), current_setting('work_mem')");
    assert_eq!(ask(&world, "-i masked --server-log server.log", &query), "masked1 masked2|7|8|7MB");
    assert!(!world.ok("cat server.log").contains("redo"));
    assert_eq!(ask(&world, "", EMAILS), "first@secret");
    assert_eq!(ask(&world, "--at latest", EMAILS), "first@secret second@secret third@secret");

    let archived = world.digest("cat/wal");
    world.ok(
        "pgthaw restore -i masked -D restored --no-sync; cmp source/postgresql.conf restored/postgresql.conf",
    );
    let restored = world.recover("restored");
    assert_eq!(restored.sql(&query), "masked1 masked2||8|7MB");
    assert_eq!(restored.sql("SELECT pg_switch_wal() \\gset\nSHOW archive_mode"), "off");
    restored.verify_and_stop();
    assert_eq!(world.digest("cat/wal"), archived);
    world.assert_no_private_server();
}

#[test]
fn a_snapshot_is_saved_only_on_success_is_used_only_as_it_is_and_keeps_its_parents() {
    let world = World::new(16);
    let _source = backed_up(&world);
    world.run("pgthaw run --save failed -- sh -c 'exit 3'").failed(3, "no snapshot is saved");
    world.fails("pgthaw run --save full -- touch ran", "already has a backup full");
    world.fails("pgthaw run --save absent/file -- touch ran", "absent");
    world.fails("pgthaw run --save absent/ -- touch ran", "names a directory");
    assert!(world.statuses() == "full:OK" && !world.path("ran").exists());

    world.ok("pgthaw run --save one -- psql -c \"UPDATE people SET email = 'one'\"");
    world.ok(
        "pgthaw run -i one --no-fuse --save two -- psql -c \"UPDATE people SET email = email || ' two'\"",
    );
    for options in ["run --at latest", "run --recovery-target-xid 999", "restore -D refused -R"] {
        world.fails(&format!("pgthaw {options} -i one"), "is a snapshot, on which no WAL can be replayed");
    }
    world.fails("pgthaw backup -b DELTA --parent-backup-id one", "not taken from a server");
    world.backup("delta", "-b DELTA");
    assert_eq!(world.show("delta")["parent-backup-id"], "full");
    world.backup("next", "");
    world.fails("pgthaw delete -i full", "the snapshot two needs");
    world.fails("pgthaw delete -i one", "the snapshot two needs");
    world.ok("pgthaw merge -i delta -t merged");
    let retention = "pgthaw retention --retention-redundancy=1 --merge-expired --delete-expired --delete-wal";
    world.ok(&format!("{retention}; pgthaw validate"));
    assert_eq!(world.statuses(), "full:OK one:OK two:OK next:OK");
    assert_eq!(ask(&world, "-i two", EMAILS), "one two");
    world.ok(&format!("pgthaw delete -i two; pgthaw delete -i one; {retention}"));
    assert_eq!(world.statuses(), "next:OK");
}

#[test]
fn no_wal_of_a_snapshot_can_take_the_place_of_productions() {
    let world = World::new(17);
    let _source = backed_up(&world);
    world.ok("pgthaw run --save masked -- psql -c \"UPDATE people SET email = 'masked'\"");
    assert_eq!(world.show("masked")["current-tli"], 1);
    world.ok("pgthaw restore -i masked -D dev --no-sync");
    let dev = world.recover("dev");
    assert!(
        dev.sql("CREATE TABLE more AS TABLE bulk; SELECT pg_walfile_name(pg_current_wal_lsn())")
            .starts_with("00000002")
    );
    dev.pg_ctl("-m immediate stop");
    let refresh = world.run("pgthaw restore -i masked -D dev -I checksum --no-sync");
    assert!(!refresh.warned(&["are kept in"]).contains("archive-push"));

    world.mount("mnt", "-i masked --keep-config");
    world.server("mnt").try_start("-c archive_mode=on").succeeded();
    world.server("mnt").sql("CREATE TABLE more (); SELECT pg_switch_wal()");
    world.server("mnt").wait_until("failed_count > 0 AND archived_count = 0 FROM pg_stat_archiver");
    assert!(world.ok("cat mnt.log").contains("is a snapshot's"));
}

#[test]
fn a_path_gets_one_file_that_needs_nothing_else_and_vacuum_full_erases_the_old_rows() {
    let world = World::new(18);
    let source = backed_up(&world);
    let mask = "psql -c \"UPDATE people SET email = 'masked'\"";
    world.ok(&format!("pgthaw run --save ./dead-rows -- {mask}"));
    world.ok(&format!("pgthaw run --save clean.backup -- {mask} -c 'VACUUM FULL people'"));
    world.fails("pgthaw run --save clean.backup -- true", "already exists");
    source.stop();
    world.ok("rm -r cat; pgthaw validate -i clean.backup");
    assert_eq!(ask(&world, "-i clean.backup", EMAILS), "masked");
    world.run("pgthaw run -i clean.backup --save id -- true").failed(2, "has no catalog");
    for (file, traces) in [("./dead-rows", "1"), ("clean.backup", "0")] {
        let grep = "{ grep -rl first@secret restored || true; } | wc -l";
        assert_eq!(
            world.ok(&format!("pgthaw restore -i {file} -D restored --no-sync; {grep}; rm -r restored")),
            traces
        );
    }
}

#[test]
fn a_clone_is_saved_whether_it_runs_is_stopped_or_was_killed() {
    let world = World::new(15);
    let _source = backed_up(&world);
    let url = world.ok("pgthaw clone create staging");
    let set = |email| world.ok(&format!("psql '{url}' -c \"UPDATE people SET email = '{email}'\""));
    let clone = || world.json("pgthaw clone list --format json")[0].take();
    set("running");
    assert_eq!(world.ok("pgthaw clone save staging first"), url);
    world.fails("pgthaw clone save staging first", "already has a backup first");
    assert_eq!(clone()["state"], "running");

    set("killed");
    world.ok(&format!("kill -9 {}", clone()["pid"]));
    crate::harness::wait_for("the clone to end", || clone()["state"] == "stopped");
    world.ok("pgthaw clone save staging second; pgthaw clone save staging third.backup");
    assert_eq!(clone()["state"], "stopped");
    world.ok("pgthaw clone delete staging");
    for (snapshot, email) in [("first", "running"), ("second", "killed"), ("third.backup", "killed")] {
        assert_eq!(ask(&world, &format!("-i {snapshot}"), EMAILS), email);
    }
    let again = world.ok(
        "pgthaw clone create again -i first >/dev/null; pgthaw clone stop again; pgthaw clone start again",
    );
    assert_eq!(world.ok(&format!("psql '{again}' -Atc \"{EMAILS}\"")), "running");
}
