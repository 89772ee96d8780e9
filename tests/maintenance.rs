//! Merging, deleting, retention and leases, with real servers.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::{World, wait_for};

const SUM: &str = "psql -Atc 'SELECT sum(v) FROM t'";

#[test]
fn servers_start_from_merged_backups_their_later_children_and_sibling_branches() {
    let world = World::new(17);
    let source = world.archiving_source();
    source.pgbench("-i -q");
    source.sql("CREATE TABLE t (v int)");
    let step = |id: &str, options: &str| {
        source.sql("INSERT INTO t VALUES (1)");
        source.pgbench("-n -t 20");
        world.ok(&format!("pgthaw backup --compress -i {id} {options}"));
    };
    step("full", "--num-segments 2");
    ["a", "b", "c", "d"].iter().for_each(|id| step(id, "-b DELTA --stream --note kept"));
    step("sibling", "-b PAGE --parent-backup-id a");
    let sum = |id: &str| world.ok(&format!("pgthaw run -i {id} -- {SUM}"));

    let before = world.digest("cat");
    world.ok("pgthaw merge -i d --dry-run; pgthaw delete -i a --dry-run");
    world.fails("pgthaw merge --merge-from-id b -i sibling", "is not an ancestor");
    world.fails("pgthaw merge -i b -t d", "already exists");
    assert_eq!(world.digest("cat"), before);

    world.ok("pgthaw merge --merge-from-id b -i c -t bc");
    assert_eq!(world.statuses(), "full:OK a:OK bc:OK d:OK sibling:OK");
    assert_eq!(
        [&world.show("bc")["backup-mode"], &world.show("bc")["note"], &world.show("d")["parent-backup-id"]],
        ["DELTA", "kept", "bc"]
    );
    world.ok("pgthaw merge -i bc -t new --num-segments 2");
    assert_eq!(world.statuses(), "full:OK a:OK new:OK d:OK sibling:OK");
    assert_eq!(["new", "d", "sibling"].map(sum), ["4", "5", "6"]);
    world.ok("pgthaw merge -i full -t base --no-validate; pgthaw merge -i new --merge-interval 1 -t last --keep-backups");
    assert_eq!(world.statuses(), "base:DONE new:OK d:OK last:OK sibling:OK");
    world.ok("pgthaw delete -i new; pgthaw validate; pgthaw merge -i sibling -t all");
    assert_eq!(world.statuses(), "last:OK all:OK");

    world.ok("pgthaw restore -i all -D restored --no-sync --archive-mode=off");
    let restored = world.recover("restored");
    assert_eq!((restored.contents(), sum("last")), (source.contents(), "5".into()));
    restored.verify_and_stop();
    source.stop();
    world.ok("pgthaw del-instance --instance main");
    assert_eq!(world.ok("find cat -mindepth 1 | sort"), "cat/backups\ncat/pgthaw.catalog\ncat/wal");
}

#[test]
fn a_merge_that_is_killed_or_finds_damage_loses_nothing_and_can_be_run_again() {
    let world = World::new(15);
    let source = world.source();
    world.backup("full", "");
    source.sql("CREATE TABLE t AS SELECT 7 AS v");
    world.backup("delta", "-b DELTA");
    let gate = world.gate("cat/backups/main/full.backup");
    let killed = world.spawn("exec pgthaw merge -i delta -t merged");
    wait_for("the merge to begin", || gate.is_reached());
    assert_eq!(world.statuses(), "full:OK delta:OK merged:MERGING");
    world.fails("pgthaw delete -i delta", "is being changed by process");
    killed.signal(Signal::SIGKILL);
    drop((killed.wait(), gate));
    assert_eq!(world.statuses(), "full:OK delta:OK merged:ERROR");

    world.flip("cat/backups/main/delta.backup", 300);
    world.fails("pgthaw merge -i delta -t merged", "backup delta is damaged");
    world.flip("cat/backups/main/delta.backup", 300);
    world.ok("pgthaw validate; pgthaw merge -i delta -t merged");
    assert_eq!(
        world.ok(&format!("ls cat/backups/main; pgthaw run -- {SUM}")),
        "merged.backup\nmerged.control\npg_probackup3.conf\n7"
    );
}

#[test]
fn retention_spares_a_mount_a_running_backup_a_pin_and_a_stopped_clone() {
    let world = World::new(18);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t AS SELECT 1 AS v");
    for id in ["expired", "cloned", "pinned --ttl 1d", "mounted"] {
        world.ok(&format!("pgthaw backup --compress -i {id}"));
    }
    source.sql("UPDATE t SET v = 2");
    source.archive_wal();
    world.ok("pgthaw clone create copy -i cloned; pgthaw clone reset copy; pgthaw clone stop copy; pgthaw clone reset copy");
    world.mount("mnt", "-i mounted --recovery-target=latest");
    ["parent", "newest"].iter().for_each(|id| world.backup(id, ""));
    let (running, gate) = world.paused_backup("source", "-b PAGE --parent-backup-id parent -i running");

    let retention = "pgthaw retention --delete-expired --merge-expired --delete-wal";
    let said = world
        .ok(&format!("pgthaw set-config --retention-redundancy 1 --wal-depth 1; {retention} --dry-run 2>&1"));
    for reason in [
        "expired has expired",
        "pinned stays: it is pinned",
        "cloned stays: it is in use by the persistent copy",
        "mounted stays: it is in use by process",
    ] {
        assert!(said.contains(reason), "{said}");
    }
    assert!(world.statuses().starts_with("expired:OK"));
    world.ok(&format!("{retention}; test ! -e cat/wal/main/000000010000000000000001.zst"));
    assert_eq!(world.statuses(), "cloned:OK pinned:OK mounted:OK parent:OK newest:OK running:RUNNING");
    for (id, message) in [
        ("parent", "in use by process"),
        ("mounted", "in use by process"),
        ("cloned", "pgthaw release"),
        ("pinned", "--ttl=0"),
    ] {
        world.fails(&format!("pgthaw delete -i {id}"), message);
    }
    drop(gate);
    running.wait().succeeded();
    assert_eq!(world.recover("mnt").sql("TABLE t"), "2");
    assert_eq!(
        world.ok("pgthaw validate; psql -Atc 'TABLE t' $(pgthaw clone start copy); pgthaw clone stop copy"),
        "1"
    );
    assert!(world.ok("pgthaw show").contains("# Backup cloned is in use by the persistent copy in"));

    world.ok("pgthaw fuse --unmount --force --mnt-path mnt; pgthaw set-backup -i pinned --ttl 0; pgthaw clone delete copy");
    assert_eq!(world.ok(&format!("{retention}; find cat -name '*.lease'; pgthaw run -- {SUM}")), "2");
    assert!(world.statuses().starts_with("newest:OK 20") && world.statuses().matches(':').count() == 2);
}

#[test]
fn the_lease_of_another_host_holds_until_it_runs_out_or_is_released() {
    let world = World::new(16);
    let _source = world.source();
    ["old", "cloned"].iter().for_each(|id| world.backup(id, "--expire-time '2001-01-01 00:00Z'"));
    let lease = |id: &str, claim: Value, expires: Value| {
        let record = json!({ "id": id, "claim": claim, "host": "far", "machine": "another", "pid": 999_999_999, "expires": expires });
        std::fs::write(world.path("lease"), pgthaw_catalog::document::encode("LEASE", &record).unwrap())
            .unwrap();
        world.ok(&format!("cp lease cat/backups/main/{id}.lease"));
    };
    lease("aa", json!({ "backups": ["old"] }), json!("2999-01-01T00:00:00Z"));
    world.fails("pgthaw delete -i old", "process 999999999 on far (lease aa)");
    lease("aa", json!({ "backups": ["old"] }), json!("2001-01-01T00:00:00Z"));
    world.ok("pgthaw delete -i old");

    let state = world.json("tail -n +2 cat/backups/main/cloned.control")["info"]["state"].take();
    lease("bb", json!({ "overlay": { "state": state, "directory": "/gone" } }), Value::Null);
    assert_eq!(world.show("cloned")["leases"], json!([{ "id": "bb", "host": "far", "directory": "/gone" }]));
    world.fails("pgthaw del-instance --instance main", "pgthaw release bb");
    world.ok("pgthaw release bb; pgthaw delete -i cloned");

    // A writer that has lost its lease does not commit, and one that has died shows as failed.
    let (robbed, gate) = world.paused_backup("source", "--stream -i robbed");
    world.ok(&format!("pgthaw release {}", world.show("robbed")["leases"][0]["id"]));
    drop(gate);
    robbed.wait().failed(1, "lease has run out or been released");
    let (killed, _gate) = world.paused_backup("source", "--stream -i killed");
    killed.signal(Signal::SIGKILL);
    killed.wait();
    assert_eq!(world.statuses(), "robbed:ERROR killed:ERROR");
    assert_eq!(world.ok("pgthaw delete --status error; ls cat/backups/main"), "pg_probackup3.conf");
}

#[test]
fn a_full_or_read_only_catalog_still_restores_and_a_full_one_can_be_emptied() {
    let world = World::new(15);
    world.ok("mkdir cat");
    world
        .run_as_root(&format!("mount -t tmpfs -o size=30m,mode=700,uid={} tmpfs cat", world.user.uid))
        .succeeded();
    let _source = world.source();
    world.backup("full", "");
    world.backup("delta", "-b DELTA");
    world.ok("chmod 500 cat/backups/main; pgthaw run -- true; chmod 700 cat/backups/main");
    world.ok("! cat /dev/zero > cat/filler; pgthaw restore -D restored --no-sync");
    world.fails("pgthaw merge -i delta", "No space left");
    assert_eq!(world.ok("pgthaw validate; pgthaw delete -i full; ls cat/backups/main"), "pg_probackup3.conf");
}

#[test]
fn damaged_maps_are_rebuilt_from_the_frames_and_a_damaged_frame_is_not_papered_over() {
    let world = World::new(16);
    let source = world.source();
    source.sql("CREATE TABLE t AS SELECT generate_series(1, 9999) AS v");
    world.backup("full", "--num-segments 2");
    source.sql("UPDATE t SET v = 0 WHERE v = 1");
    world.backup("delta", "-b DELTA");
    world.ok("pgthaw restore -D before --no-sync");
    // The kind of each record, and where it is.
    let records = |path: &str| {
        let bytes = std::fs::read(world.path(path)).unwrap();
        let next = |at: &usize| {
            Some(at + 12 + u32::from_le_bytes(bytes[at + 8..at + 12].try_into().unwrap()) as usize)
                .filter(|next| *next < bytes.len())
        };
        std::iter::successors(Some(192), next).map(|at| (bytes[at + 6], at as u64)).collect::<Vec<_>>()
    };
    for path in
        ["full.backup", "full.backup~1", "delta.backup"].map(|name| format!("cat/backups/main/{name}"))
    {
        let tables = records(&path).into_iter().filter(|(kind, _)| matches!(kind, 3 | 4 | 6));
        tables.rev().step_by(50).for_each(|(_, at)| world.flip(&path, at + 8));
    }
    world.fails("pgthaw validate", "full (CORRUPT)");
    world.ok("pgthaw file-map -i delta; pgthaw restore -D after --no-sync; diff -r before after; test ! -e cat/backups/main/full.backup~1");
    assert_eq!(world.statuses(), "full:OK delta:OK");

    let delta = "cat/backups/main/delta.backup";
    world.flip(delta, records(delta).into_iter().find(|(kind, _)| *kind == 1).unwrap().1 + 20);
    let before = world.digest("cat");
    world.fails("pgthaw file-map -i delta", "backup delta is damaged");
    assert_eq!(world.digest("cat"), before);
}
