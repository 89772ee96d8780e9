//! Keys: missing, wrong and changed.

use crate::harness::{ARCHIVING, World};

#[test]
fn a_wrong_or_missing_key_is_named_and_a_new_one_takes_over_without_a_rewrite() {
    let world = World::new(15);
    world.ok("openssl rand -hex 32 > other; head -c 32 /dev/urandom > binary; echo short > short");
    world.run("pgthaw init --encrypt").failed(2, "go together");
    world.run("pgthaw init --key-file other").failed(2, "go together");
    world.fails("pgthaw init --encrypt --key-file short", "fewer than 32 bytes");
    world.fails("pgthaw init --encrypt --key-file /dev/zero", "more than");
    world.fails("pgthaw init -B plain; pgthaw show -B plain --key-file other", "is not encrypted");
    world.fails("pgthaw init -B plain --skip-if-exists --encrypt --key-file other", "is not encrypted");

    world.initdb("source", "--wal-segsize=1", ARCHIVING);
    world.ok(&format!("pgthaw init {}; pgthaw add-instance --instance main -D source", world.encrypt()));
    let source = world.start("source");
    source.sql("CREATE TABLE t AS SELECT 7 AS n");
    world.backup("full", "");
    let segment = source.archive_wal();
    source.stop();
    let get = format!("archive-get --wal-file-name={segment} --wal-file-path=got");
    for (key, message) in [
        ("", "is encrypted, and no key"),
        ("other", "other is the wrong key file"),
        ("gone", "cannot read the key file"),
    ] {
        world.run(&format!("pgthaw {get} --key-file={key}")).failed(200, message);
        for command in [
            "show",
            "validate",
            "restore -D new",
            "fuse --mnt-path mnt",
            "show -i cat/backups/main/full.backup",
        ] {
            world.fails(&format!("pgthaw {command} --key-file={key}"), message);
        }
    }

    let stored = world.digest("cat/backups cat/wal");
    world.fails("pgthaw rekey --key-file other --new-key-file binary", "wrong key file");
    world.ok("pgthaw rekey --new-key-file binary; pgthaw rekey --new-key-file binary");
    world.fails("pgthaw show", "wrong key file");
    world.ok("pgthaw rekey --key-file binary --new-key-file other; printf '# ours\\r\\n\"%s\"\\r\\n' $(cat other) > key");
    assert_eq!(world.digest("cat/backups cat/wal"), stored);
    world.ok(&format!("pgthaw {get}; mkdir away; cp cat/backups/main/full.backup away/copy.backup"));
    world.fails("pgthaw validate -i away/copy.backup", "copy its catalog's pgthaw.catalog beside it");
    world.ok("cp cat/pgthaw.catalog away");
    assert_eq!(world.ok("pgthaw run -i away/copy.backup -- psql -Atc 'TABLE t'"), "7");

    // Neither a plain file nor another encrypted one passes for a segment.
    let archived = format!("cat/wal/main/{segment}.zst");
    world
        .run(&format!("zstd -qf got -o {archived}; pgthaw {get}"))
        .failed(200, "does not begin like the encrypted files");
    world
        .run(&format!("cp cat/backups/main/full.log {archived}; pgthaw {get}"))
        .failed(200, "under another name");
    world.flip("cat/backups/main/full.backup", 100_000);
    world.fails("pgthaw validate", "fail their authentication");
    assert_eq!(world.statuses(), "full:CORRUPT");
}
