//! The C library, from programs in C, and the Rust API.

use std::fs;
use std::io::{ErrorKind, Read, Seek, SeekFrom};

use crate::harness::World;

/// Builds the example as `files` against the shared library, and `library.c` as `blocks` against the static one.
fn compile(world: &World, program: &str) {
    let (built, capi) =
        (std::env::current_exe().unwrap(), concat!(env!("CARGO_MANIFEST_DIR"), "/crates/capi"));
    fs::create_dir(world.path("lib")).unwrap();
    fs::create_dir(world.path("include")).unwrap();
    let library = if program == "files" { "libpgprobackup.so" } else { "libpgprobackup.a" };
    let (from, to) = (built.with_file_name(library), world.path("lib").join(library));
    fs::hard_link(&from, &to).or_else(|_| fs::copy(&from, &to).map(drop)).unwrap();
    fs::copy(format!("{capi}/include/probackup_lib.h"), world.path("include/probackup_lib.h")).unwrap();
    fs::copy(format!("{capi}/examples/files.c"), world.path("files.c")).unwrap();
    fs::write(world.path("blocks.c"), include_str!("library.c")).unwrap();
    let template = fs::read_to_string(format!("{capi}/pgprobackup.pc.in")).unwrap();
    fs::write(world.path("pgprobackup.pc"), template.replace("@PREFIX@", &world.absolute("."))).unwrap();
    std::os::unix::fs::chown(world.path("bin"), Some(world.user.uid.as_raw()), None).unwrap();
    world.ok(&format!(
        "mkdir kept; ln -s lib/{library} libpgprobackup.so.0
         cc -std=c11 -Wall -Wextra -Werror -s -Wl,-rpath,$PWD,--gc-sections -o bin/{program} {program}.c \
            $(PKG_CONFIG_PATH=. pkg-config --static --cflags --libs pgprobackup)"
    ));
    world.export("PGPORT=6000");
}

#[test]
fn the_c_example_backs_up_validates_merges_and_restores() {
    let world = World::new(17);
    compile(&world, "files");
    let source = world.source_with("--data-checksums --wal-segsize=1", "");
    let identifier = source.sql("SELECT system_identifier FROM pg_control_system()");
    assert_eq!(world.ok("files kept identify"), identifier);
    world.fails("files kept delta early source", "no usable backup");
    source.pgbench("-i -q");
    source.sql("CREATE TABLE shrinks AS SELECT generate_series(1, 50000) n; CREATE TABLE gone AS SELECT 1");
    world.ok("files kept full full source");
    world.fails("files kept full full source", "already exists");
    let changes = [
        ("one", "DELETE FROM shrinks WHERE n > 100; VACUUM shrinks; DROP TABLE gone"),
        ("two", "INSERT INTO shrinks SELECT generate_series(1, 9000)"),
        ("three", "CREATE INDEX ON shrinks (n)"),
    ];
    for (id, change) in changes {
        source.pgbench("-t 50");
        source.sql(change);
        world.ok(&format!("files kept delta {id} source"));
    }
    world.ok("files kept validate three; test $(stat -c %s kept/two.data) -lt $(($(stat -c %s kept/full.data) / 4))");
    world.ok("files kept restore three before");

    world.ok("files kept merge two middle one");
    assert_eq!(world.ok("cd kept; echo *.data"), "full.data middle.data three.data");
    world.ok("files kept validate three; files kept merge three all");
    assert_eq!(world.ok("echo kept/*"), "kept/all.data kept/all.meta");
    world.ok("files kept restore all after");
    world.assert_same_files("before", "after");
    let restored = world.recover("after");
    assert_eq!(restored.contents(), source.contents());
    restored.verify_and_stop();
}

#[test]
fn a_failing_callback_or_damage_fails_the_call_and_wal_may_be_the_applications() {
    let world = World::new(16);
    compile(&world, "blocks");
    let archiving = "archive_mode = on\narchive_command = 'cp %p ../archived/%f'";
    world.ok("mkdir archived");
    let source = world.small_source("", archiving);
    assert!(world.run("blocks").succeeded().stderr.contains("conn_opt is NULL"));
    world.fails("MODE=77 blocks backup full", "backup_mode");
    world.fails("FAIL_AFTER=1 blocks backup full", "callback write");
    assert!(!world.path("kept/full.meta").exists());
    source.sql("CREATE TABLE t AS SELECT 1 AS n");
    world.fails("FORGETFUL=1 blocks backup full", "has not registered");
    world.ok("MODE=4 blocks backup full");
    world.fails("BLIND=1 blocks backup full", "already exists");
    source.sql("INSERT INTO t VALUES (2)");
    world.ok("MODE=4 SOURCE=2 STREAM=0 blocks backup delta");
    // The status, the mode and the parent.
    assert_eq!(world.ok("blocks show delta"), "8 3 full");

    let second_pass = fs::metadata(world.path("kept/full.data")).unwrap().len() / 10_007 * 3 / 2;
    world.fails("FORGETFUL=1 blocks merge delta", "has not registered");
    world.fails("FAIL_AFTER=3 blocks validate delta", "callback read_one");
    world.fails(&format!("FAIL_AFTER={second_pass} blocks restore full"), "callback read_one");
    world.fails(&format!("FAIL_AFTER={second_pass} blocks merge delta"), "callback");
    assert_eq!(
        world.ok("test ! -e restored; echo kept/*.meta; blocks show full"),
        "kept/delta.meta kept/full.meta\n8 5"
    );

    world.flip("kept/full.data", 200_000);
    world.fails("blocks restore delta", "backup full is damaged");
    world.fails("blocks validate delta", "backup full is damaged");
    assert_eq!(world.ok("blocks show delta; blocks show full"), "9 3 full\n10 5");
    world.flip("kept/full.data", 200_000);
    assert_eq!(world.ok("blocks validate delta; blocks show delta"), "1 3 full");

    // A restore that was killed has left a file longer than this backup has it.
    world.ok("blocks restore delta; cd restored; mv global/pg_control global/pg_control.restoring; echo 17 >> PG_VERSION");
    world.ok("CONFIG='cp ../archived/%f %p\n' blocks restore delta");
    assert_eq!(world.ok("cat restored/PG_VERSION"), "16");
    assert_eq!(world.recover("restored").sql("SELECT sum(n) FROM t"), "3");
}

#[test]
fn the_rust_api_reads_a_chain_as_restore_writes_it() {
    let world = World::new(18);
    let source = world.small_source("", "");
    source.sql("CREATE TABLE t AS SELECT generate_series(1, 20000) n");
    world.backup("full", "");
    source.sql("UPDATE t SET n = 0 WHERE n = 9000");
    world.backup("delta", "-b DELTA");
    world.ok("pgthaw restore -D restored --no-sync; pgthaw init -B locked --encrypt --key-file <(seq 99)");
    let table = source.file_of("t").replace("source/", "");

    let catalog = pgthaw::Catalog::open(world.path("cat")).unwrap();
    assert_eq!(catalog.instances().unwrap(), ["main"]);
    assert_eq!(catalog.backups("main").unwrap(), ["delta", "full"]);
    let (chain, expected) =
        (catalog.open_chain("main", None).unwrap(), fs::read(world.path("restored").join(&table)).unwrap());
    assert!(chain.files().any(|file| file == (table.as_ref(), expected.len() as u64)));
    let (mut file, mut bytes) = (chain.open(&table).unwrap(), Vec::new());
    assert_eq!(file.seek(SeekFrom::End(5 - expected.len() as i64)).unwrap(), 5);
    file.read_to_end(&mut bytes).unwrap();
    assert!(bytes == expected[5..]);
    assert_eq!(file.seek(SeekFrom::Start(u64::MAX)).and_then(|_| file.read(&mut [0])).unwrap(), 0);
    assert_eq!(chain.open("none").err().unwrap().to_string(), "backup delta has no file none");

    world.flip("cat/backups/main/full.backup", 100_000);
    let full = catalog.open_chain("main", Some("full")).unwrap();
    let mut reads = full.files().map(|(path, _)| full.open(path).unwrap().read_to_end(&mut Vec::new()));
    assert_eq!(reads.find_map(Result::err).unwrap().kind(), ErrorKind::InvalidData);

    world.ok("seq 99 > key");
    assert!(pgthaw::Catalog::open(world.path("locked")).is_err());
    let locked = pgthaw::Catalog::open_encrypted(world.path("locked"), world.path("key")).unwrap();
    assert!(locked.instances().unwrap().is_empty());
}
