//! Destinations and catalogs as hosts really have them.

use crate::harness::{World, wait_for};
use crate::histories::{ROWS, assert_says, commit};

fn with_backup(major: u32) -> World {
    let world = World::new(major);
    let source = world.source();
    source.create_tablespace("space", "space");
    source.sql("CREATE TABLE t (v text) TABLESPACE space");
    commit(&source, "one");
    world.backup("full", "");
    source.stop();
    world.ok("rm -r space");
    world
}

#[test]
fn a_wal_volume_stays_in_its_place_whether_the_restore_fails_or_not() {
    let world = with_backup(15);
    world.ok("mkdir -p new/pg_wal/lost+found; cp cat/backups/main/full.backup sound");
    let volume = || world.ok("stat -c %i new/pg_wal new/pg_wal/lost+found");
    let before = volume();
    world.flip("cat/backups/main/full.backup", 100_000);
    world.fails("pgthaw restore -D new", "is damaged");
    assert_eq!(
        (world.ok("find new | sort | xargs"), volume()),
        ("new new/pg_wal new/pg_wal/lost+found".into(), before.clone())
    );
    world.ok("cp sound cat/backups/main/full.backup; pgthaw validate");
    world.ok("pgthaw send-backup | pgthaw receive-backup -D new -T $PWD/space=$PWD/space");
    assert_eq!(volume(), before);
    world.ok(
        "find new -mindepth 1 ! -name pg_wal ! -name lost+found -delete; rm -r space; pgthaw restore -D new",
    );
    assert_eq!(volume(), before);
    assert_eq!(world.recover("new").sql(ROWS), "one");
}

#[test]
fn force_restores_over_a_lost_pg_control_but_not_over_anything_else() {
    let world = with_backup(16);
    let restore = "pgthaw restore -D copy --no-sync -T $PWD/space=$PWD/copy-space";
    world.ok(restore);
    for damage in ["head -c 8192 /dev/zero > copy/global/pg_control", "rm copy/global/pg_control"] {
        world.ok(damage);
        world.fails(&format!("{restore} -I CHECKSUM"), "-I CHECKSUM --force overwrites it");
        world.ok(&format!("{restore} -I CHECKSUM --force"));
    }
    assert_eq!(world.recover("copy").sql(ROWS), "one");

    world.initdb("other", "", "");
    world.ok("rm other/global/pg_control; mkdir home; touch home/letter");
    world.fails("pgthaw restore -D other -I CHECKSUM --force", "holds the cluster");
    world.fails("pgthaw restore -D home -I CHECKSUM --force", "is not a PostgreSQL data directory");
}

#[test]
fn a_postgres_process_outside_any_data_directory_is_in_nobodys_way() {
    let world = with_backup(15);
    let restore = "pgthaw restore -D copy -I CHECKSUM --no-sync -T $PWD/space=$PWD/copy-space";
    world.ok(&format!("{restore}; cp $(command -v sleep) postgres"));
    let _starting = world.spawn("echo $$ >pid; exec ./postgres 600");
    wait_for("the process", || world.run("cat /proc/$(cat pid)/comm").stdout == "postgres\n");
    world.ok(restore);
}

#[test]
fn what_root_writes_belongs_to_the_owner_of_the_destination_or_the_catalog() {
    let world = with_backup(17);
    world.ok("mkdir empty; pgthaw restore -D copy --no-sync -T $PWD/space=$PWD/copy-space");
    world
        .run_as_root(
            "umask 022; for name in empty copy new/data; do
                 pgthaw restore -D $name -I CHECKSUM --no-sync -T $PWD/space=$PWD/${name%/*}-space --log-level-file info
             done
             pgthaw add-instance --instance second -D source",
        )
        .succeeded();
    assert_eq!(world.ok("find empty* copy* new* cat ! -user $(id -u)"), "");
    assert_eq!(world.recover("new/data").sql(ROWS), "one");

    let said = world.run_as_root(
        "mkdir roots; cp cat/backups/main/full.backup roots; pgthaw restore -i roots/full.backup -D roots/data -T $PWD/space=$PWD/roots/space; rm -r roots",
    );
    assert_says(&said.succeeded().stderr, "warning: the restored files will belong to root");
}

#[test]
fn a_group_writable_catalog_stays_so() {
    let world = World::new(15);
    world.initdb("source", "--allow-group-access", "");
    let as_other = format!("setpriv --reuid 65000 --regid {} --clear-groups pgthaw", world.user.gid);
    world
        .run_as_root(&format!(
            "umask 077; install -d -o 65000 -g {} -m 2770 cat
             {as_other} init --log-level-file info; {as_other} add-instance --instance main -D source",
            world.user.gid
        ))
        .succeeded();
    world.start("source");
    let said = world
        .run("pgthaw archive-push --wal-file-name 000000010000000000000001 --log-level-file info")
        .succeeded();
    assert!(!said.stderr.contains("warning"), "{said:?}");
    world.backup("full", "");
    world.run_as_root(&format!("{as_other} validate && {as_other} delete -i full && rm -r cat")).succeeded();
}
