//! The main job from end to end: back up under load, mount, start, work, unmount.

use crate::harness::World;

on_every_version!(
    a_chain_taken_under_load_mounts_and_restores_alike,
    a_mount_takes_any_workload_and_the_backup_never_changes
);

fn a_chain_taken_under_load_mounts_and_restores_alike(major: u32) {
    let world = World::new(major);
    let source = world.source();
    source.create_tablespace("fast", "space");
    source.pgbench("-i -s 2 --index-tablespace fast");
    let load = source.load();
    for (id, mode) in [("full", "FULL"), ("first", "DELTA"), ("second", "delta")] {
        world.backup(id, &format!("-b {mode}"));
        source.await_transactions();
    }
    drop(load);
    assert_eq!(world.statuses(), "full:OK first:OK second:OK");
    assert_eq!(world.show("second")["parent-backup-id"], "first");

    world.mount("mnt", "");
    world.ok("pgthaw restore -D restored -T $PWD/space=$PWD/restored-space");
    world.assert_same_files("mnt", "restored");
    let (mounted, restored) = (world.start("mnt"), world.start("restored"));
    assert_eq!(mounted.contents(), restored.contents());
    let dump = match world.has_client_tools() {
        true => "pg_dump -t pgbench_accounts",
        false => "psql -XAt -c 'TABLE pgbench_accounts' -c 'SELECT 1'",
    };
    let lines = world.ok(&format!("{dump} -p {} postgres | wc -l", mounted.port));
    assert!(lines.parse::<u32>().unwrap() > 200_000);
    for server in [mounted, restored] {
        server.assert_balanced();
        server.verify_and_stop();
    }
    world.unmount("mnt");
    assert_eq!(world.mounts(), [""; 0]);
}

fn a_mount_takes_any_workload_and_the_backup_never_changes(major: u32) {
    const SWAP_SIZE: u64 = 4 << 20;
    let world = World::new(major);
    let source = world.source();
    source.create_tablespace("fast", "space");
    source.pgbench("-i -s 1 --tablespace fast");
    world.backup("full", "");
    source.pgbench("-n -t 50");
    world.backup("delta", "-b DELTA");
    source.stop();
    let untouched = world.digest("cat space source");

    let clone_files = if major >= 18 { "--set file_copy_method=clone" } else { "" };
    world.mount(
        "mnt",
        &format!("--cache-swap-size 4 --cache-size 2 --set fsync=on --set max_wal_size=48MB {clone_files}"),
    );
    let copy = world.start("mnt");
    copy.pgbench("-n -c 4 -t 100");
    copy.sql(
        "VACUUM FULL pgbench_accounts; VACUUM FULL pg_class;
         CREATE DATABASE copied STRATEGY FILE_COPY; CREATE DATABASE logged OID 50000 TABLESPACE fast;
         DROP DATABASE logged; CREATE DATABASE again OID 50000 STRATEGY FILE_COPY;
         ALTER DATABASE copied SET TABLESPACE fast; ALTER SYSTEM SET work_mem = '64kB';
         CREATE UNLOGGED TABLE scratch AS SELECT 1;
         CREATE TABLE big (id int, filler text); CREATE INDEX ON big (id);
         COPY big FROM PROGRAM 'seq -f \"%g,$(head -c 300 /dev/urandom | base64 -w0)\" 100000' (FORMAT csv);
         DELETE FROM big WHERE id > 90000; VACUUM big; INSERT INTO big SELECT id, 'new' FROM generate_series(1, 500) id",
    );
    let status = world.mount_status("mnt");
    assert!(status["bytes-written"].as_u64().unwrap() > 10 * SWAP_SIZE, "{status}");
    assert!(status["overlay-memory-bytes"].as_u64().unwrap() <= SWAP_SIZE + (1 << 20), "{status}");
    assert!(status["overlay-disk-bytes"].as_u64().unwrap() > 0, "{status}");

    copy.pg_ctl("-m immediate stop");
    copy.try_start(if major >= 18 { "-c io_method=sync" } else { "" }).succeeded();
    assert_eq!(copy.sql("SELECT count(*) FROM big; SELECT count(*) FROM pgbench_history"), "90500\n450");
    copy.assert_balanced();
    copy.verify_and_stop();
    assert_eq!(world.mount_status("mnt")["errors"], 0);
    world.unmount("mnt");
    assert_eq!(world.digest("cat space source"), untouched);
}
