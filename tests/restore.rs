//! Restoring into an empty directory, and where tablespaces go.

use crate::harness::World;

#[test]
fn every_tablespace_layout_is_copied_once_and_stays_apart_from_the_source() {
    let world = World::new(15);
    let source = world.source();
    world.ok("mkdir -p real shared/PG_14_202107181 && touch shared/PG_14_202107181/other && ln -s real hop && ln -s hop link");
    let spaces = [
        ("inside", "source/ts"),
        ("beside", "source2/ts"),
        ("linked", "link"),
        ("spaced", "with space=1"),
        ("shared", "shared"),
    ];
    for (name, directory) in spaces {
        source.create_tablespace(name, directory);
    }
    source.sql("SET allow_in_place_tablespaces = on; CREATE TABLESPACE inplace LOCATION ''");
    let names = ["inside", "beside", "linked", "spaced", "shared", "inplace", "late"];
    let create_table =
        |name| source.sql(&format!("CREATE TABLE {name} TABLESPACE {name} AS SELECT '{name}' AS v"));
    names[..6].iter().for_each(|name| drop(create_table(name)));
    let (backup, gate) = world.paused_backup("source", "--stream");
    source.create_tablespace("late", "late");
    create_table(&"late");
    drop(gate);
    backup.wait().succeeded();
    let expected = source.contents();
    source.stop();
    let sources = "source source2 real 'with space=1' shared late";
    let untouched = world.digest(sources);

    world.fails("pgthaw restore -D new", "which is in use\nhint: give it another place with -T");
    world.fails("pgthaw restore -D new -T /no/such=/x", "has no tablespace at /no/such");
    let mappings = r"-T $PWD/source2/ts=$PWD/n/1:$PWD/link=$PWD/n/2 -T $PWD/with\ space\\=1=$PWD/n/3 -T $PWD/shared=$PWD/n/4";
    world.fails(&format!("pgthaw restore -D new {mappings}"), "/late, which is in use");
    assert!(!world.path("new").exists() && !world.path("n").exists());
    world.ok(&format!("pgthaw restore -D new {mappings} -T $PWD/late=$PWD/n/5"));
    assert_eq!(world.ok("ls n/4 new/ts | xargs"), "n/4: PG_15_202209061 new/ts: PG_15_202209061");
    world.mount("mnt", "");
    assert_eq!(world.ok("ls mnt/ts"), "");

    for directory in ["new", "mnt"] {
        let copy = world.server(directory);
        copy.try_start(if directory == "new" { "-c allow_in_place_tablespaces=on" } else { "" }).succeeded();
        copy.wait_until("NOT pg_is_in_recovery()");
        assert_eq!(copy.contents(), expected);
        copy.sql(&names.map(|name| format!("DROP TABLE {name};")).concat());
        copy.verify_and_stop();
    }
    assert_eq!(world.digest(sources), untouched);
}

#[test]
fn a_tablespace_or_database_whose_disk_is_missing_fails_the_backup() {
    let world = World::new(16);
    let source = world.source();
    source.create_tablespace("other", "space");
    world.ok("mv space unmounted && mkdir space");
    for source in ["direct", "pro", "base"] {
        world.fails(
            &format!("pgthaw backup --stream -s {source}"),
            "hint: check that its filesystem is mounted",
        );
    }
    world
        .ok("rmdir space && mv unmounted space && mv source/base/4 unmounted && ln -s /absent source/base/4");
    world.fails("pgthaw backup --stream", "base/4 is a link that leads nowhere");
}

#[test]
fn only_an_empty_directory_is_restored_into_and_a_failure_leaves_it_empty() {
    let world = World::new(18);
    let source = world.source_with("--allow-group-access", "");
    source.sql("CREATE TABLE t AS SELECT 1");
    world.backup("full", "");
    world.fails("pgthaw restore", "a server is running in");

    world.ok("mkdir -p -m 755 fresh/lost+found && cp cat/backups/main/full.backup fixture.backup");
    world.flip("cat/backups/main/full.backup", 100_000);
    world.fails("pgthaw restore -D fresh --no-validate", "backup full is damaged");
    assert_eq!(world.ok("ls -A fresh"), "lost+found");

    world.ok(
        "rm -r cat && pgthaw validate -i fixture.backup && pgthaw restore -i fixture.backup -D fresh -j 3",
    );
    assert_eq!(
        world.ok("stat -c %a fresh fresh/base fresh/global/pg_control fresh/backup_label | xargs"),
        "750 750 640 640"
    );
    assert_eq!(world.start("fresh").sql("TABLE t"), "1");
}

#[test]
fn a_restore_that_is_killed_leaves_no_pg_control() {
    let world = World::new(15);
    world.source();
    world.backup("full", "");
    // The limit on file size kills the process when it comes to the WAL segment.
    assert!(world.run("ulimit -c 0 -f 4096; exec pgthaw restore -D new").code > 128);
    assert!(world.path("new/base").exists() && !world.path("new/global/pg_control").exists());
}

#[test]
fn a_restore_never_touches_what_it_did_not_make() {
    let world = World::new(15);
    let source = world.source_with("", &format!("data_directory = '{}'", world.absolute("source")));
    source.create_tablespace("other", "space");
    world.backup("full", "");
    world.ok("mkdir -m 755 precious && echo kept > precious/file");
    let untouched = world.digest("precious space");
    world.fails(
        "pgthaw restore -D absent/../precious -T $PWD/space=$PWD/a",
        "goes through a directory that does not exist",
    );
    world.fails(
        "pgthaw restore -D new -T $PWD/space=$PWD/absent/../space",
        "goes through a directory that does not exist",
    );
    world.fails("pgthaw restore -D source/inner -T $PWD/space=$PWD/a", "lies inside the data directory");
    world.fails("pgthaw fuse --detach --mnt-path source/inner", "lies inside the data directory");
    assert_eq!(world.digest("precious space"), untouched);

    world.ok("pgthaw restore -D new -T $PWD/space=$PWD/precious");
    assert_eq!(
        world.ok("stat -c %a precious; postgres -D new -C data_directory"),
        format!("755\n{}", world.absolute("new"))
    );
}
