//! `run`, `dump` and `validate --start`: a server that comes and goes with one command.

use nix::sys::signal::Signal;

use crate::harness::{World, wait_for};

on_every_version!(a_dropped_table_comes_back_with_one_command);

fn a_dropped_table_comes_back_with_one_command(major: u32) {
    let world = World::new(major);
    let source = world.archiving_source();
    source.sql("CREATE DATABASE shop");
    world.ok("pgthaw backup --compress");
    source.sql_in("shop", "CREATE TABLE orders AS SELECT id FROM generate_series(1, 1000) id");
    let (theirs, ours) = match world.has_client_tools() {
        true => ("pg_dump -t orders", "dump"),
        false => ("psql -XAtc 'TABLE orders'", "run"),
    };
    let expected = world.ok(&format!("{theirs} -p {} shop | grep -vE '^.(un)?restrict'", source.port));
    let arguments = theirs.trim_start_matches("pg_dump");
    let time = source.now();
    source.sql_in("shop", "DROP TABLE orders");
    source.archive_wal();
    for way in ["", "--no-fuse"] {
        assert_eq!(
            world.ok(&format!(
                "pgthaw {ours} --at {time} -d shop {way} -- {arguments} | grep -vE '^.(un)?restrict'"
            )),
            expected
        );
    }
    if world.has_client_tools() {
        world.fails("pgthaw dump -d shop -- -t orders", "pg_dump: error: no matching tables were found");
    }
    world.fails(
        "pgthaw dump -d absent",
        "the backup has no database \"absent\"\nhint: it has postgres, shop, template1",
    );
    let report = world.ok(&format!("pgthaw validate --start --at {time}"));
    let how = if major == 16 { "read, as amcheck is not installed" } else { "indexes checked with amcheck" };
    assert_eq!(
        report.lines().filter(|line| line.contains(": OK; ") && line.ends_with(how)).count(),
        3,
        "{report}"
    );
    world.assert_no_private_server();
}

/// A world with only `fixture.backup`, whose cluster has no role or database called postgres.
fn world_with_fixture(major: u32) -> World {
    let world = World::new(major);
    world.initdb("source", "-U 'The Boss'", "");
    world.start("source");
    world.ok(
        "export PGUSER='The Boss' PGPORT=6000 PGDATABASE=app; createdb --maintenance-db template1 app; dropdb postgres
         psql -qc 'CREATE TABLE t AS SELECT 0 AS id'
         pgthaw init; pgthaw add-instance --instance main -D source; pgthaw backup --stream --compress -i full
         mv cat/backups/main/full.backup fixture.backup; pg_ctl -D source stop; rm -r cat",
    );
    world
}

const RUN: &str = "pgthaw run -i fixture.backup";

#[test]
fn a_command_gets_a_private_server_and_its_exit_status_is_ours() {
    let world = world_with_fixture(15);
    let script = r#"'echo "$PGUSER/$PGDATABASE"; stat -c %a $PGHOST; psql -Atc "TABLE t"; env -u PGHOST psql -At $DATABASE_URL -c "SHOW listen_addresses" -c "SHOW work_mem"; exit 7'"#;
    // Neither PostgreSQL's programs on PATH, nor variables that point at production, are needed or obeyed.
    let outcome = world.run(&format!(
        "PATH=$PWD/bin:/usr/bin:/bin PGSERVICE=absent PGHOSTADDR=x {RUN} --set work_mem=7MB -- sh -c {script}"
    ));
    assert_eq!((outcome.code, &*outcome.stdout), (7, "The Boss/app\n700\n0\n\n7MB\n"), "{outcome:?}");
    assert!(world.ok(&format!("echo 'SELECT 6 * 7' | {RUN}")).contains("42"));
    world.run(&format!("{RUN} -- no-such-program")).failed(127, "cannot run no-such-program");
    let said = world.run(&format!("FUSERMOUNT_PATH=/absent {RUN} -- psql -Atc 'TABLE t'")).succeeded();
    assert!(
        said.stdout == "0\n" && said.stderr.contains("restored into a temporary directory instead"),
        "{said:?}"
    );
    for way in ["", "--no-fuse"] {
        assert_eq!(
            world.run_as_root(&format!("{RUN} {way} -- psql -Atc 'TABLE t'")).succeeded().stdout,
            "0\n"
        );
    }

    world.fails(
        &format!("{RUN} --pg-bin /usr/bin -- true"),
        "needs PostgreSQL 15, but /usr/bin has no postgres that runs",
    );
    let said =
        world.fails(&format!("{RUN} --set work_mem=plenty -- true"), "the copy's server failed to start");
    assert!(said.contains("\"work_mem\""), "{said}");
    world.assert_no_private_server();
}

#[test]
fn twenty_runs_of_one_backup_see_none_of_each_others_changes() {
    let world = world_with_fixture(17);
    world.ok("mkdir written");
    let start = |id| {
        world.spawn(&format!(
            "{RUN} --cache-size 4 -- sh -c \"psql -qc 'INSERT INTO t VALUES ({id})'; touch written/{id}
                 until [ \\$(ls written | wc -l) = 20 ]; do sleep 0.2; done; psql -Atc 'SELECT sum(id), count(*) FROM t'\""
        ))
    };
    for (id, run) in (1..).zip((1..=20).map(start).collect::<Vec<_>>()) {
        assert_eq!(run.wait().succeeded().stdout, format!("{id}|2\n"));
    }
    world.assert_no_private_server();
}

#[test]
fn a_signal_at_any_moment_leaves_nothing_and_the_next_run_clears_up_after_a_kill() {
    let world = world_with_fixture(18);
    let stages = [
        "true",
        "ls -d pgthaw-server-*",
        "ls pgthaw-server-*/data/base",
        "ls pgthaw-server-*/socket/.s*",
        "rm started",
    ];
    for (way, signal) in [
        ("", Signal::SIGINT),
        ("", Signal::SIGTERM),
        ("--no-fuse", Signal::SIGTERM),
        ("", Signal::SIGKILL),
        ("--no-fuse", Signal::SIGKILL),
    ] {
        for stage in stages {
            let run = world.spawn(&format!(
                "exec {RUN} {way} -- sh -c 'touch started; while [ -e /proc/$PPID/exe ]; do sleep 0.05; done'"
            ));
            wait_for(stage, || world.run(stage).code == 0);
            run.signal(signal);
            assert_ne!(run.wait().code, 0);
            if signal == Signal::SIGKILL {
                world.ok(&format!("{RUN} -- true"));
            }
            world.assert_no_private_server();
            world.ok("rm -f started");
        }
    }
}

#[test]
fn a_production_like_backup_starts_untouched() {
    let world = World::new(15);
    world.initdb("publisher", "", "wal_level = logical");
    let publisher = world.start("publisher");
    publisher.sql("CREATE TABLE feed (id int); CREATE PUBLICATION p FOR TABLE feed");
    world.initdb("source", "", &format!("data_directory = '{}'", world.absolute("source")));
    world.ok("mkdir etc && mv source/postgresql.conf source/pg_hba.conf source/pg_ident.conf etc");
    let source = world.start("etc");
    source.sql(&format!(
        "CREATE TABLE feed (id int); CREATE SUBSCRIPTION s CONNECTION 'host={} port={} user=postgres' PUBLICATION p WITH (copy_data = false);
         CREATE ROLE backup LOGIN REPLICATION; GRANT EXECUTE ON FUNCTION pg_backup_start, pg_backup_stop TO backup;
         ALTER SYSTEM SET shared_buffers = '64GB'; ALTER SYSTEM SET ssl = on; ALTER SYSTEM SET ssl_cert_file = '/absent.crt';
         ALTER SYSTEM SET shared_preload_libraries = absent; ALTER SYSTEM SET synchronous_standby_names = absent;
         ALTER ROLE postgres NOLOGIN",
        world.root().display(),
        publisher.port
    ));
    world.ok("pgthaw init && pgthaw add-instance --instance main -D source");
    world.backup("full", "-U backup");
    source.stop();
    publisher.sql("INSERT INTO feed VALUES (1)");
    publisher.wait_until("NOT active FROM pg_replication_slots");
    let slot = || publisher.sql("SELECT confirmed_flush_lsn, active FROM pg_replication_slots");
    let before = slot();
    let launchers = "SELECT count(*) FROM pg_stat_activity WHERE backend_type LIKE 'logical%'";
    assert_eq!(
        world.ok(&format!(
            "pgthaw run -- psql -qAt -c 'INSERT INTO feed VALUES (2)' -c 'TABLE feed' -c \"{launchers}\""
        )),
        "2\n0"
    );
    assert_eq!(slot(), before);
}

#[test]
fn the_drill_finds_damage_that_the_source_already_had() {
    for (major, found) in [(16, "public.t: "), (17, "public.t_pkey: ")] {
        let world = World::new(major);
        let source = world.source_with("", "");
        source.sql(
            "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t SELECT generate_series(1, 2000); CHECKPOINT",
        );
        let (table, index) = (source.file_of("t"), source.file_of("t_pkey"));
        source.stop();
        world.flip(&table, 8192 + 13);
        world.flip(&index, 8192 + 5008);
        source.start();
        world.backup("full", "--skip-block-validation");
        let outcome =
            world.run("pgthaw validate --start").failed(1, "backup full starts, but its databases have");
        assert!(
            outcome.stdout.contains("database postgres: FAILED") && outcome.stdout.contains(found),
            "{}",
            outcome.stdout
        );
        assert!(outcome.stdout.contains("database template1: OK"), "{}", outcome.stdout);
        world.run("pgthaw validate --no-fuse").failed(2, "--start");
    }
}

#[test]
fn dumping_a_freshly_loaded_table_spills_a_small_part_of_its_size() {
    let world = World::new(18);
    let source = world.source();
    source.sql("CREATE TABLE fresh AS SELECT id, md5(id::text) || repeat('x', id % 50) FROM generate_series(1, 450000) id");
    let size: u64 = source.sql("SELECT pg_relation_size('fresh')").parse().unwrap();
    world.backup("full", "");
    world.mount("mnt", &format!("--cache-swap-size {}B", size / 5));
    let copy = world.start("mnt");
    world.ok(&format!("pg_dump -p {} -t fresh > /dev/null", copy.port));
    copy.sql("CHECKPOINT");
    let status = world.mount_status("mnt");
    assert!(
        status["bytes-written"].as_u64().unwrap() > size
            && (1..size / 10).contains(&status["overlay-disk-bytes"].as_u64().unwrap()),
        "{size} {status}"
    );
}

#[test]
fn a_prepared_transactions_lock_holds_up_neither_a_dump_nor_a_drill() {
    let world = World::new(17);
    let source = world.source();
    source.sql("CREATE TABLE t AS SELECT 4711; BEGIN; TRUNCATE t; PREPARE TRANSACTION 'p'");
    world.backup("full", "");
    assert!(world.ok("pgthaw validate --start; pgthaw dump -d postgres").contains("\n4711\n"));
}
