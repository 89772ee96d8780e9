//! One life of a catalog, on every store, plain and encrypted.

use crate::harness::World;

const SECRET_ROW: &str = "a-row-that-only-the-key-may-show";

fn live_through(world: &World, directory: &str, is_encrypted: bool) {
    let key = if is_encrypted { world.encrypt() } else { "" };
    world.initdb(
        "source",
        "--data-checksums --wal-segsize=1",
        &crate::harness::ARCHIVING.replace("--compress", ""),
    );
    world.ok(&format!("pgthaw init {key}; pgthaw add-instance --instance main -D source; pgthaw set-config --retention-redundancy=1"));
    let source = world.start("source");
    source.sql(&format!(
        "CREATE TABLE t AS SELECT n, '{SECRET_ROW}' AS secret FROM generate_series(1, 20000) n"
    ));
    world.backup("old", "");
    world.ok("pgthaw backup -i full --num-segments 2");
    source.sql("DELETE FROM t WHERE n > 15000");
    world.backup("delta", "-b DELTA");
    source.sql("DELETE FROM t WHERE n > 10000");
    let moment = source.now();
    source.sql("DROP TABLE t");
    source.archive_wal();
    world.ok("pgthaw backup -b PAGE -i page --compress");

    let found = world
        .run_as_root(&format!(
            "grep -rla -e {SECRET_ROW} -e pg_control -e system-identifier {directory} | sort"
        ))
        .stdout;
    assert_eq!(found.is_empty(), is_encrypted, "{found}");
    assert_eq!(world.recovered(&format!("--at {moment}"), "SELECT count(*) FROM t"), "10000");
    let cached = world.run(&format!("grep -rla {SECRET_ROW} .cache")).stdout;
    assert_eq!(cached.is_empty(), is_encrypted || !world.path(".cache").exists());

    let wal_files = || std::fs::read_dir(world.path(&format!("{directory}/wal/main"))).unwrap().count();
    let before = wal_files();
    world.ok("pgthaw merge -i delta -t merged; pgthaw retention --delete-expired --delete-wal; pgthaw validate; pgthaw check");
    assert!(wal_files() < before);
    assert_eq!(world.statuses(), "merged:OK page:OK");
    assert_eq!(world.ok("pgthaw run -i merged -- psql -Atc 'SELECT count(*) FROM t'"), "15000");
    world.ok("pgthaw restore -D direct -i merged --no-sync; pgthaw send-backup -i merged --no-merge | pgthaw receive-backup -D sent --no-sync");
    world.ok("diff -r direct/base sent/base >&2; pgthaw show --archive; pgthaw show --show-log; pgthaw set-backup -i page --note=kept");
    source.stop();
    world.ok("pgthaw del-instance --instance main");
    let left = world.run_as_root(&format!("find {directory} -type f -printf %f")).stdout;
    assert_eq!(left, "pgthaw.catalog");
}

macro_rules! plain_and_encrypted {
    ($($store:ident: $major:literal, $directory:literal, $choose:expr;)+) => {$(
        mod $store {
            fn run(is_encrypted: bool) {
                let world = super::World::new($major);
                $choose(&world);
                super::live_through(&world, $directory, is_encrypted);
            }
            #[test] fn backup_recovery_mount_merge_and_retention_work_plain() { run(false) }
            #[test] fn backup_recovery_mount_merge_and_retention_work_encrypted() { run(true) }
        }
    )+};
}

plain_and_encrypted! {
    local: 16, "cat", super::World::root;
    s3: 17, "s3/bucket/cat", super::World::on_s3;
    sftp: 18, "cat", super::World::on_sftp;
}
