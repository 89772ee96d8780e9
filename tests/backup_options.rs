//! The options that shape a backup without changing what it restores.

use crate::harness::World;

#[test]
fn slots_are_kept_moved_on_or_dropped_as_asked() {
    let world = World::new(16);
    let source = world.source();
    let slots = || {
        source.sql("SELECT string_agg(slot_name, ',' ORDER BY slot_name) FROM pg_replication_slots WHERE NOT temporary")
    };
    world.fails("pgthaw backup --stream -S mine", "does not exist");
    world.backup("temporary", "-S mine --temp-slot");
    world.backup("none", "--temp-slot=false");
    source.wait_until("count(*) = 0 FROM pg_replication_slots");
    world.backup("made", "-S mine --create-slot");
    world.backup("used", "-S mine -C");
    world.backup("default", "--create-slot");
    assert_eq!(slots(), "mine,pg_probackup_slot");
    let start = world.show("used")["start-lsn"].take();
    source.wait_until(&format!(
        "restart_lsn >= '{}' FROM pg_replication_slots WHERE slot_name = 'mine'",
        start.as_str().unwrap()
    ));
    world.fails("pgthaw backup --stream -S mine --temp-slot", "exists already");
}

#[test]
fn parts_notes_logs_dry_runs_and_files_of_their_own() {
    let world = World::new(17);
    let source = world.source();
    source.sql("CREATE TABLE t AS SELECT 7");
    world.ok("mkdir source/log; echo line > source/log/today");
    let before = world.digest("cat");
    world.ok("pgthaw backup --stream --dry-run");
    assert_eq!(world.digest("cat"), before);

    world.backup("parts", "--num-segments 3 --num-write-threads 2 --backup-threads 3 --validate-threads 1 --note 'größe 1' --backup-pg-log --no-sync --buffer-size 5000");
    assert_eq!(
        world.ok("cd cat/backups/main; echo parts.backup*"),
        "parts.backup parts.backup~1 parts.backup~2"
    );
    assert_eq!(world.show("parts")["note"], "größe 1");
    assert_eq!(
        world.ok("pgthaw restore -D restored --no-sync --buffer-size 999; cat restored/log/today"),
        "line"
    );
    world.fails("rm cat/backups/main/parts.backup~2; pgthaw validate", "parts.backup~2");

    let said =
        world.ok("env -u BACKUP_PATH pgthaw backup -D source -i ./own.backup --progress --max-rate 1GB 2>&1");
    assert!(said.contains("Copying"), "{said}");
    assert_eq!(world.ok("pgthaw run -i ./own.backup -- psql -Atc 'TABLE t'"), "7");
    world.fails("pgthaw backup -D source -i ./own.backup", "already exists");
}

#[test]
fn external_directories_come_back_where_they_were_or_are_mapped_or_skipped() {
    let world = World::new(15);
    let _source = world.source();
    world.ok("mkdir -p 'one=1/inner' two; seq 9000 > one=1/inner/numbers; touch two/old");
    world.backup("full", "-E $PWD/one=1:$PWD/two");
    world.ok("rm two/old; echo new > two/new");
    world.backup("delta", "-b DELTA -s pro -E $PWD/two:$PWD/one=1");
    world.fails("pgthaw backup --stream -s base -E $PWD/two", "cannot read external directories");
    world.fails("pgthaw backup --stream -i missing -E $PWD/missing", "missing");

    world.fails("pgthaw restore -D refused -I CHECKSUM --force", "--external-mapping");
    world.ok("pgthaw restore -D skipped --skip-external-dirs --no-sync; test ! -e skipped/pgthaw_external");
    world.ok(r"pgthaw restore -D mapped --no-sync --external-mapping $PWD/one\\=1=$PWD/1 --external-mapping $PWD/two=$PWD/2");
    world.ok("diff -r one=1 1; diff -r two 2; rm -r one=1 two; pgthaw restore -D again --no-sync; diff -r one=1 1; diff -r two 2");
    world.assert_same_files("skipped", "mapped");
}

#[test]
fn configuration_outside_the_data_directory_is_saved_and_restored_inside() {
    let world = World::new(15);
    world.initdb("source", "", "include_dir = 'conf.d'");
    world.ok("mkdir -p etc/conf.d; mv source/p*l.conf source/pg_*.conf etc; echo 'work_mem = 7MB' > etc/conf.d/memory.conf");
    world.append("etc/postgresql.conf", &format!("data_directory = '{}'", world.absolute("source")));
    let source = world.server("source");
    world.ok("pg_ctl -D $PWD/etc -l source.log -o '-p 6000' -w start; pgthaw init; pgthaw add-instance --instance main -D source");
    world.backup("full", "");
    let said = world.ok("pgthaw backup --stream -s base 2>&1");
    assert!(said.contains("outside its data directory"), "{said}");
    source.stop();
    world.ok("rm -r etc; pgthaw restore -i full -D restored --no-sync");
    let shown = world.recover("restored").sql("SHOW work_mem; SHOW data_directory");
    assert_eq!(shown, format!("7MB\n{}", world.absolute("restored")));
}
