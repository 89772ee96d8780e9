//! Whatever deletes looks first, and damage costs only what is damaged.

use nix::sys::signal::Signal;

use crate::harness::{World, wait_for};
use crate::histories::{ROWS, assert_says, backed_up, commit, rows_at};

const RETAIN_ONE: &str = "pgthaw retention --retention-redundancy 1 --delete-expired --delete-wal";

#[test]
fn retention_and_merge_open_what_they_keep() {
    let world = World::new(15);
    let source = backed_up(&world);
    world.ok("pgthaw backup -i no-wal");
    commit(&source, "later");
    world.backup("no-file", "");
    let label = world.ok("grep -l 'pgthaw no-wal' cat/wal/main/*.backup");
    world.ok(&format!("rm cat/backups/main/no-file.backup {}.zst", label.split('.').next().unwrap()));
    world.fails("pgthaw check --no-connect", "the file of backup no-file is missing or empty");

    world.ok(&format!("{RETAIN_ONE} --dry-run"));
    assert_eq!(world.statuses(), "first:OK no-wal:OK no-file:OK");
    assert_says(&world.run(RETAIN_ONE).succeeded().stderr, "it does not count as a good backup");
    assert_eq!(world.statuses(), "first:OK no-wal:CORRUPT no-file:CORRUPT");

    world.ok("pgthaw backup -i delta -b DELTA");
    let label = world.ok("grep -l 'pgthaw delta' cat/wal/main/*.backup");
    world.ok(&format!("rm {}.zst", label.split('.').next().unwrap()));
    world.fails("pgthaw merge -i delta", "backup delta has status CORRUPT");
    assert_eq!(rows_at(&world, "").0, "common");

    world.backup("streamed", "-b DELTA");
    let said = world.run("pgthaw merge -i streamed -t merged --no-sync").succeeded().stderr;
    assert_says(&said, "The merged backup is synced in spite of --no-sync");
}

#[test]
fn no_good_backup_makes_way_for_one_whose_wal_or_maps_are_damaged() {
    let world = World::new(16);
    let source = backed_up(&world);
    let damage_archived_wal = |id: &str| {
        let label = world.ok(&format!("grep -l 'pgthaw {id}' cat/wal/main/*.backup"));
        world.flip(&format!("{}.zst", label.split('.').next().unwrap()), 60);
    };
    world.ok("pgthaw backup -i delta -b DELTA");
    damage_archived_wal("delta");
    world.fails("pgthaw merge -i delta", "backup delta has status CORRUPT");

    commit(&source, "later");
    world.ok("pgthaw backup -i archived");
    damage_archived_wal("archived");
    world.backup("streamed", "");
    damage_streamed_wal(&world, "streamed");
    world.backup("mapped", "");
    const MAP_RECORD: &[u8] = b"\xF7T\x03\x01";
    let file = "cat/backups/main/mapped.backup";
    let bytes = std::fs::read(world.path(file)).unwrap();
    world.flip(file, bytes.windows(4).position(|bytes| bytes == MAP_RECORD).unwrap() as u64 + 10);
    world.ok(RETAIN_ONE);
    assert_eq!(world.statuses(), "first:OK delta:CORRUPT archived:CORRUPT streamed:CORRUPT mapped:CORRUPT");
}

#[test]
fn damage_that_a_restore_or_a_merge_meets_is_recorded_against_the_backup_that_has_it() {
    let world = World::new(15);
    let source = world.source();
    source.sql("CREATE TABLE junk AS SELECT 'rots here ' || n FROM generate_series(1, 5000) n");
    world.backup("good", "");
    world.ok("pgthaw backup --stream -i full");
    world.backup("delta", "-b DELTA");
    let file = "cat/backups/main/full.backup";
    let offset = world.ok(&format!("grep -abo -m 1 'rots here 2500' {file} | cut -d: -f1"));
    world.flip(file, offset.parse().unwrap());

    let restore = "pgthaw restore -D new --no-sync";
    world.ok("mkdir sound; cp cat/backups/main/*.control sound; chmod -R a-w cat");
    assert_says(&world.fails(restore, "backup full is damaged"), "cannot record that backup full is CORRUPT");
    world.ok("chmod -R u+w cat");
    for command in [restore, "pgthaw send-backup > /dev/null", "pgthaw merge -i delta"] {
        world.ok("cp -f sound/* cat/backups/main");
        world.fails(command, "backup full is damaged");
        assert_eq!(world.statuses(), "good:OK full:CORRUPT delta:ORPHAN", "{command}");
    }
    world.ok(RETAIN_ONE);
    assert_eq!(world.show("good")["status"], "OK");
}

#[test]
fn a_slow_validation_loses_no_pin_that_came_meanwhile() {
    let world = World::new(15);
    let _source = world.source();
    world.backup("precious", "");
    let gate = world.gate("cat/backups/main/precious.backup");
    let validation = world.spawn("exec pgthaw validate");
    wait_for("the validation to reach the backup", || gate.is_reached());
    world.ok("pgthaw set-backup -i precious --ttl 365d --note kept");
    drop(gate);
    validation.wait().succeeded();
    let shown = world.show("precious");
    assert!(shown["note"] == "kept" && shown["expire-time"].is_string(), "{shown}");

    world.ok("for n in 1 2 3 4 5 6; do pgthaw validate --skip-block-validation & done
              pgthaw set-backup -i precious --note last; wait");
    assert_eq!(world.show("precious")["note"], "last");
    assert_eq!(world.ok("ls cat/backups/main | grep -c '\\.hold' || true"), "0");
}

#[test]
fn an_incremental_restore_sets_aside_the_wal_that_the_archive_lacks() {
    let world = World::new(17);
    let source = backed_up(&world);
    commit(&source, "archived");
    source.archive_wal();
    source.sql("ALTER SYSTEM SET archive_command = 'false'; SELECT pg_reload_conf()");
    source.wait_until(
        "failed_count > 0 FROM pg_stat_archiver, pg_logical_emit_message(false, '', ''), pg_switch_wal()",
    );
    commit(&source, "waiting");
    source.sql("SELECT pg_switch_wal()");
    commit(&source, "unfinished");
    source.pg_ctl("-m immediate stop");

    let restore = "pgthaw restore -I CHECKSUM --no-sync --recovery-target-stop=latest";
    world.ok("cp -r source/pg_wal crashed");
    let restored = world.run(restore);
    let advice: Vec<&str> = restored.warned(&["source.unarchived-wal/20"]).split('`').collect();
    let (push, target) = (advice[1], advice[3]);
    let meanwhile = world.recover("source");
    commit(&meanwhile, "meanwhile");
    meanwhile.archive_wal();
    meanwhile.stop();
    world.ok(&format!("unset BACKUP_PATH; cd /; {push}"));
    world.ok(&format!("pgthaw restore -I CHECKSUM --no-sync {target}; pgthaw validate --wal"));
    let rescued = world.recover("source");
    assert_eq!(rescued.sql(ROWS), "common,archived,waiting,unfinished");
    rescued.archive_wal();
    world.ok(&format!("rm -r source.unarchived-wal; {restore} -D unstarted; {restore} -D unstarted"));
    world.ok("test ! -e unstarted.unarchived-wal");

    // Pushed by hand, the last segment is a partial one too, unless the server says that it had finished it.
    let last = world.ok("basename cat/wal/main/00000001*.partial .partial");
    let by_hand = format!("pgthaw archive-push --dry-run --wal-file-path=crashed/{last} 2>&1");
    assert_says(&world.ok(&by_hand), &format!("{last}.partial is in the archive already"));
    world.ok(&format!("touch crashed/archive_status/{last}.ready"));
    assert_says(&world.ok(&by_hand), &format!("{last} would be pushed"));

    for night in ["monday", "tuesday", "wednesday"] {
        world.ok("pgthaw restore -D copy -I CHECKSUM --no-sync --archive-mode=off");
        let copy = world.recover("copy");
        commit(&copy, night);
        copy.stop();
    }
    world.ok("pgthaw restore -D copy -I CHECKSUM --no-sync --discard-unarchived-wal");
    assert_eq!(
        world.ok(
            "cat copy.unarchived-wal/*/* | grep -aoE '[a-z]{3,6}day' | grep -oE 'mon|tues|wednes' | sort -u"
        ),
        "mon\ntues"
    );
}

#[test]
fn a_wal_volume_that_has_outlived_its_data_directory_keeps_its_commits() {
    let world = World::new(16);
    let source = world.source_with(&format!("--waldir {}", world.absolute("volume")), "");
    source.sql("CREATE TABLE t (v text)");
    world.backup("full", "");
    commit(&source, "only in the WAL");
    source.pg_ctl("-m immediate stop");
    world.ok("rm -r source; pgthaw restore --no-sync -X $PWD/volume -I CHECKSUM --force");
    world.ok("grep -rq 'only in the WAL' source.unarchived-wal");
    assert_eq!(world.recover("source").sql("SELECT count(*) FROM t"), "0");
}

#[test]
fn a_restored_server_keeps_its_wal_from_retention_until_it_has_fetched_it() {
    let world = World::new(16);
    let source = backed_up(&world);
    for row in ["one", "two"] {
        commit(&source, row);
        source.archive_wal();
    }
    world.ok("for name in slow abandoned; do pgthaw restore -D $name --no-sync --archive-mode=off --at latest; done
              pgthaw restore -D replica --no-sync -R; rm -r abandoned; mv slow renamed");
    world.backup("second", "");
    world.ok(RETAIN_ONE);
    assert_eq!(world.statuses(), "second:OK");
    assert_eq!(world.ok("pgthaw show | grep -c 'in use by the recovery in'"), "2");
    assert_eq!(world.recover("renamed").sql(ROWS), "common,one,two");
    world.start("replica");
    wait_for("the leases to end", || world.ok("ls cat/backups/main | grep -c '\\.hold' || true") == "0");
    assert!(!world.run(RETAIN_ONE).succeeded().stderr.contains("info: 0 WAL files removed"));
}

#[test]
fn a_persistent_copy_needs_its_lease_unless_the_catalog_is_read_only() {
    let world = World::new(15);
    world.source();
    world.backup("full", "");
    let mount = "pgthaw fuse --detach --mnt-path mnt --persist --cache-dir overlay";
    // A file may then be made, but not written to, as on a full disk.
    world.fails(
        &format!("trap '' XFSZ; (ulimit -f 0; exec {mount}) 2>&1 | cat >&2"),
        "cannot write the lease that keeps backup full",
    );
    world.ok("chmod -R a-w cat");
    assert_says(&world.mount("mnt", "--persist --cache-dir overlay"), "the catalog is read-only here");
    world.unmount("mnt");
    world.ok("chmod -R u+w cat");
}

#[test]
fn an_interrupted_restore_keeps_its_work_and_goes_on() {
    let world = World::new(15);
    let source = world.source();
    source.pgbench("-i -q -s 4");
    world.backup("full", "");
    // It stops itself at its first report of progress, so that the signal comes while it has work left.
    let restore = world.spawn(
        "pgthaw restore -D new -j 1 --progress --no-sync 2> >(tee log | { grep -m 1 -q 'Restoring 1' && kill -STOP $(cat pid); touch stopped; cat >/dev/null; }) &
         echo $! > pid; wait $!",
    );
    wait_for("the restore to be under way", || world.path("stopped").exists());
    let pid = nix::unistd::Pid::from_raw(world.ok("cat pid").parse().unwrap());
    for signal in [Signal::SIGTERM, Signal::SIGCONT] {
        nix::sys::signal::kill(pid, signal).unwrap();
    }
    assert_eq!(restore.wait().code, 1);
    assert!(world.path("new/base").exists() && !world.path("new/global/pg_control").exists());

    let said = world.run("pgthaw restore -D new").succeeded().stderr;
    assert_says(&said, "Taking up the interrupted restore");
    assert_eq!(world.recover("new").contents(), source.contents());
}

#[test]
fn an_interrupted_restore_does_not_go_on_in_a_tablespace_that_another_has_taken_since() {
    let world = World::new(17);
    let source = world.source();
    source.create_tablespace("fast", "disk");
    source.sql("CREATE TABLE big TABLESPACE fast AS SELECT generate_series(1, 1000000)");
    world.backup("full", "");
    let restore = |name: &str| format!("pgthaw restore -D {name} --no-sync -T $PWD/disk=$PWD/other");
    // The limit on a file's size kills it in the middle of the table.
    let interrupt = || {
        world.ok(&format!(
            "(ulimit -c 0 -f 20000; exec {}) || test -e first/global/pg_control.restoring",
            restore("first")
        ))
    };
    interrupt();
    world.ok(&format!("{}; test -z \"$(find other -name 'pgthaw*')\"; rm -r first other", restore("first")));

    interrupt();
    world.ok(&format!("rm -r other; {}", restore("second")));
    let before = world.digest("other");
    world.fails(&restore("first"), "other, which is in use");
    assert_eq!(world.digest("other"), before);
}

#[test]
fn a_child_outlives_the_loss_of_its_parents_wal() {
    let world = World::new(18);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (v text)");
    world.ok("pgthaw backup -i full");
    commit(&source, "one");
    world.backup("child", "-b DELTA");
    world.backup("grandchild", "-b DELTA");
    world.ok("rm $(ls cat/wal/main/*.backup | head -n 1 | cut -d. -f1).zst");
    world.fails("pgthaw validate -i full --recovery-target-stop=immediate", "is missing");
    assert_eq!(world.statuses(), "full:CORRUPT child:OK grandchild:OK");
    world.fails("pgthaw validate", "not valid: full (CORRUPT)\n");
    let said = world.run("pgthaw validate -i child").succeeded().stderr;
    assert_says(&said, "warning: backup full is damaged");
    assert_says(&said, "; backup child does not need that WAL");
    assert!(!said.contains("error:"), "{said}");
    world.ok(&format!("{RETAIN_ONE}; pgthaw delete --status CORRUPT"));
    assert_eq!(world.statuses(), "full:CORRUPT child:OK grandchild:OK");
    assert_eq!(world.recovered("-i child", ROWS), "one");
    world.ok("pgthaw merge -i grandchild -t merged");
    assert_eq!(world.statuses(), "merged:OK");
}

/// Damages the first frame of the WAL that was streamed into a backup.
fn damage_streamed_wal(world: &World, id: &str) {
    let file = format!("cat/backups/main/{id}.backup");
    let offsets = world.ok(&format!("grep -abo pg_wal/00000001 {file} | cut -d: -f1"));
    world.flip(&file, offsets.lines().next().unwrap().parse::<u64>().unwrap() + 60);
}

#[test]
fn a_child_outlives_damage_to_the_wal_inside_its_parent() {
    let world = World::new(15);
    let source = world.source();
    source.sql("CREATE TABLE t (v text)");
    world.backup("full", "");
    commit(&source, "one");
    world.backup("child", "-b DELTA");
    damage_streamed_wal(&world, "full");
    world.fails("pgthaw validate", "not valid: full (CORRUPT)\n");
    assert_eq!(world.statuses(), "full:CORRUPT child:OK");
    world.ok("pgthaw restore -D new --no-sync; pgthaw restore -D new --no-sync -I CHECKSUM");
    assert_eq!(world.recover("new").sql(ROWS), "one");
}

#[test]
fn force_gives_all_of_a_damaged_chain_but_its_damaged_pages() {
    let world = World::new(17);
    let source = world.source();
    source.sql("CREATE TABLE t AS SELECT 'sound' v; CREATE TABLE junk AS SELECT 'rots here ' || n FROM generate_series(1, 50000) n");
    world.ok("pgthaw backup --stream -i full");
    world.backup("child", "-b DELTA");
    let file = "cat/backups/main/full.backup";
    world.flip(
        file,
        world.ok(&format!("grep -abo -m 1 'rots here 25000' {file} | cut -d: -f1")).parse().unwrap(),
    );
    world.fails("pgthaw validate --start", "full (CORRUPT), child (ORPHAN)");

    world.fails(
        "pgthaw run -i child -- true",
        "with --force, `fuse`, `run` and `dump` give what is not damaged",
    );
    let (rows, said) = rows_at(&world, "--force");
    assert_eq!(rows, "sound");
    assert_says(&said, "warning: the chain of backup child is damaged");
    world.ok("pgthaw dump --force -i full -d postgres -- -t t | grep -x sound");
    world.mount("mnt", "--force -i child");
    world.start("mnt").try_sql("SELECT count(*) FROM junk").failed(3, "Input/output error");
    assert_eq!(world.statuses(), "full:CORRUPT child:ORPHAN");
}

#[test]
fn validate_reads_the_wal_between_backups_and_check_notices_an_empty_segment() {
    let world = World::new(16);
    let source = backed_up(&world);
    let mut segments = Vec::new();
    for id in ["second", "third"] {
        source.archive_wal();
        commit(&source, id);
        segments.push(format!("cat/wal/main/{}.zst", source.archive_wal()));
        source.archive_wal();
        world.backup(id, "-b DELTA");
    }
    source.archive_wal();
    world.ok("pgthaw validate --wal; pgthaw check");

    world.flip(&segments[0], 60);
    world.ok("pgthaw validate; pgthaw check");
    world.fails("pgthaw validate --wal", "the WAL after backup first along timeline 1 cannot be replayed");
    world.ok("pgthaw validate --wal -i second; pgthaw set-config --wal-depth 2; pgthaw validate --wal");

    world.ok(&format!("truncate -s 0 {}", segments[1]));
    world.fails("pgthaw check", "in the archive is empty or cut short");
    assert_eq!(world.json("pgthaw show --archive --format json")[0]["timelines"][0]["status"], "DEGRADED");
    world.ok(&format!("rm {}", segments[1]));
    world.fails(
        "pgthaw validate --wal",
        "after backup second along timeline 1 cannot be replayed: WAL segment",
    );
}

#[test]
fn a_damaged_control_record_is_rebuilt_from_the_backups_file() {
    let world = World::new(15);
    let source = world.source();
    source.sql("CREATE TABLE t (v text)");
    world.backup("full", "");
    commit(&source, "one");
    world.backup("child", "-b DELTA");
    world.flip("cat/backups/main/full.control", 100);
    world.fails("pgthaw restore -i child -D new", "`pgthaw file-map -i full` rebuilds it");
    world.ok("pgthaw file-map -i child");
    assert_eq!(world.statuses(), "full:OK child:OK");
    assert_eq!(rows_at(&world, "").0, "one");
}
