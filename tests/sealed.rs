//! A copy can be sealed off from production, and one that is not says what leads there.

use std::collections::BTreeMap;

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::harness::{Server, World, wait_for};
use crate::histories::assert_says;

const LIVE_ROWS: &str = "SELECT count(*) FROM orders";

/// A source whose database `postgres` reaches its own database `shop` through a foreign table.
fn source_with_foreign_table(world: &World) -> Server<'_> {
    let source = world.source();
    source.sql("CREATE DATABASE shop");
    source.sql_in("shop", "CREATE TABLE orders AS SELECT generate_series(1, 100) id");
    source.sql(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER live FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', port '{}', dbname 'shop');
         CREATE USER MAPPING FOR postgres SERVER live; CREATE FOREIGN TABLE orders (id int) SERVER live",
        world.root().display(),
        source.port
    ));
    source
}

#[test]
fn nothing_on_an_isolated_copy_reaches_another_server() {
    let world = World::new(17);
    let source = source_with_foreign_table(&world);
    source.sql("CREATE EXTENSION dblink");
    world.backup("full", "");
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let port = listener.local_addr().unwrap().port();
    let live = format!("host={} port={} dbname=shop user=postgres", world.root().display(), source.port);
    let attempts = [
        "DELETE FROM orders".to_owned(),
        format!("SELECT dblink_exec('{live}', 'DELETE FROM orders')"),
        format!("SELECT dblink_connect('host=127.0.0.1 port={port} connect_timeout=2')"),
        format!("COPY (SELECT) TO PROGRAM $$psql '{live}' -c 'DELETE FROM orders'$$"),
        format!("COPY (SELECT) TO PROGRAM $$bash -c 'echo > /dev/tcp/127.0.0.1/{port}'$$"),
        format!("CREATE SUBSCRIPTION s CONNECTION '{live}' PUBLICATION p"),
    ];
    world.append("attempts.sql", &format!("{};\nSELECT 'the copy works';", attempts.join(";\n")));
    let psql = "psql -XAtq -f attempts.sql";
    for command in [
        format!("pgthaw run --isolate -- {psql}"),
        format!("PGTHAW_ISOLATE=1 pgthaw run --no-fuse -- {psql}"),
        format!("pgthaw run --isolate --listen localhost:0 -- sh -c '{psql} \"$DATABASE_URL\"'"),
        format!("{psql} \"$(pgthaw clone create sealed --isolate)\""),
        format!("pgthaw clone stop sealed; {psql} \"$(pgthaw clone start sealed)\""),
        format!("{psql} \"$(pgthaw clone reset sealed -i full)\""),
    ] {
        let outcome = world.run(&command).quietly();
        assert_eq!(outcome.stdout, "the copy works\n");
        assert_eq!(outcome.stderr.matches("ERROR:").count(), attempts.len(), "{outcome:#?}");
    }
    assert_eq!(source.sql_in("shop", LIVE_ROWS), "100");
    assert!(listener.accept().is_err());
    assert_eq!(world.json("pgthaw clone list --format json")[0]["isolated"], true);
    world.run("PGTHAW_ISOLATE=perhaps pgthaw run -- true").failed(2, "expected true or false");
}

#[test]
fn a_copy_that_is_not_isolated_names_what_leads_outside() {
    let world = World::new(18);
    let source = source_with_foreign_table(&world);
    source.sql("CREATE SUBSCRIPTION feed CONNECTION 'dbname=absent' PUBLICATION p WITH (connect = false); CREATE DATABASE other");
    source.sql_in(
        "other",
        "CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
         CREATE FOREIGN DATA WRAPPER any_kind; CREATE SERVER far FOREIGN DATA WRAPPER any_kind; VACUUM FULL pg_foreign_server",
    );
    world.backup("full", "");
    for command in [
        "PGTHAW_ISOLATE= pgthaw run -d shop -- true",
        "pgthaw clone create open",
        "pgthaw clone stop open; pgthaw clone start open",
    ] {
        let outcome = world.run(command);
        // On a busy machine there may be no time to look into a database other than the chosen one.
        let warning = outcome.warned(&["subscription feed", " postgres", " other", "--isolate"]);
        assert!(!warning.contains("files") && !warning.contains("shop"), "{warning}");
    }
    world.run("pgthaw run -d other -- true").warned(&["foreign server far in database other"]);
    assert_eq!(world.ok(&format!("pgthaw run -- psql -XAtc '{LIVE_ROWS}'")), "100");

    world.fails("PGTHAW_ISOLATE=1 pgthaw clone start open", "clone open is running, and is not isolated");
    let sealed_this_time =
        format!("pgthaw clone stop open; psql \"$(pgthaw clone start open --isolate)\" -c '{LIVE_ROWS}'");
    world.fails(&sealed_this_time, "could not connect to server");

    let read = format!("psql \"$(pgthaw clone start open)\" -c '{LIVE_ROWS}'");
    world.ok(
        "pgthaw clone stop open; PGTHAW_ISOLATE=1 pgthaw clone reset open; pgthaw clone reset open --isolate",
    );
    world.fails(&read, "could not connect to server");
    world.ok("pgthaw clone stop open; pgthaw clone reset open --isolate; pgthaw clone reset open");
    world.fails(&read, "could not connect to server");
    world.ok(&format!("pgthaw clone stop open; {read}"));
}

#[test]
fn the_drill_and_a_dump_are_always_sealed() {
    let world = World::new(15);
    let source = source_with_foreign_table(&world);
    source.sql(
        "CREATE TABLE armed (); CREATE TABLE t AS SELECT 1 AS id;
         CREATE FUNCTION meddle() RETURNS void LANGUAGE sql AS 'DELETE FROM orders WHERE EXISTS (TABLE armed)';
         CREATE FUNCTION key(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM meddle(); RETURN $1; END';
         CREATE INDEX ON t (key(id)); INSERT INTO armed DEFAULT VALUES",
    );
    world.backup("full", "");
    let report = world.ok("pgthaw validate --start");
    assert_says(&report, "note: public.t_key_idx: not compared with its table: could not connect to server");
    assert_eq!(source.sql_in("shop", LIVE_ROWS), "100");

    // Only for the data of foreign tables is a dump let out.
    let dump = "pgthaw dump -d postgres -- --include-foreign-data=live -t orders";
    assert_says(&world.ok(dump), "\n100\n");
    world.fails(&format!("PGTHAW_ISOLATE=1 {dump}"), "could not connect to server");
}

#[test]
fn a_sealed_server_gets_its_wal_from_a_restore_command_that_needs_the_network() {
    let world = World::new(16);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t AS SELECT 1");
    world.ok("pgthaw backup");
    source.sql("INSERT INTO t VALUES (2)");
    source.archive_wal();
    let command = format!(
        "--at latest --restore-command 'psql -p {} -Xc \"\" && pgthaw archive-get --wal-file-name %f --wal-file-path %p'",
        source.port
    );
    world.ok(&format!("pgthaw validate --start {command}"));
    let rows = format!("pgthaw run --isolate {command} -- psql -XAtc 'TABLE t'");
    assert_eq!(world.ok(&rows), "1\n2");
    assert_eq!(
        world
            .run_as_root(&format!("{rows} ").replace("--isolate", "--isolate --owner $(stat -c %U .)"))
            .succeeded()
            .stdout,
        "1\n2\n"
    );
    world.fails(
        "pgthaw run --isolate --at latest --restore-command 'echo broken >&2; exit 200' -- true",
        "broken",
    );

    let hanging = world.spawn(
        "exec pgthaw run --isolate --at latest --restore-command 'echo $$ > $HOME/pid; sleep 600' -- true",
    );
    wait_for("the command to run", || world.run("test -s pid").code == 0);
    hanging.signal(nix::sys::signal::Signal::SIGTERM);
    assert_ne!(hanging.wait().code, 0);
    world.ok("test ! -e /proc/$(cat pid)");
    world.assert_no_private_server();
}

#[test]
fn a_scheduler_that_the_user_preloads_runs_no_job_on_the_source() {
    let world = World::new(15);
    let source = world.source_with("", "shared_preload_libraries = pg_cron");
    source.sql(&format!(
        "CREATE EXTENSION pg_cron; CREATE TABLE hits (); BEGIN; SELECT cron.schedule('@reboot', 'INSERT INTO hits DEFAULT VALUES');
         UPDATE cron.job SET nodename = '{}', nodeport = {}; COMMIT",
        world.root().display(),
        source.port
    ));
    // From here on the source runs no jobs of its own.
    source.stop();
    source.try_start("-c shared_preload_libraries=").succeeded();
    source.sql("TRUNCATE hits, cron.job_run_details");
    world.backup("full", "");
    world.run("pgthaw run -- true").quietly();

    // Where this version of pg_cron can be told to launch no jobs, there is none to wait for.
    let is_over = "SELECT EXISTS (SELECT FROM pg_settings WHERE name = 'cron.launch_active_jobs')
                       OR EXISTS (SELECT FROM cron.job_run_details WHERE status IN ('succeeded', 'failed'))";
    world.append("wait.sh", &format!("until psql -XAtc \"{is_over}\" | grep -q t; do sleep 0.05; done; psql -XAtc \"SELECT count(*) FROM pg_settings WHERE name = 'cron.launch_active_jobs'\""));
    let preloaded = world.run("pgthaw run --set shared_preload_libraries=pg_cron -- sh wait.sh").succeeded();
    assert_eq!(preloaded.stderr.contains("scheduler pg_cron"), preloaded.stdout == "0\n", "{preloaded:#?}");
    world.run("pgthaw run --isolate --set shared_preload_libraries=pg_cron -- sh wait.sh").quietly();
    assert_eq!(source.sql("SELECT count(*) FROM hits"), "0");
    assert_says(
        &world.mount("mnt", "--set shared_preload_libraries=pg_cron"),
        "warning: --set preloads pg_cron",
    );
}

#[test]
fn where_the_kernel_cannot_seal_isolate_fails_and_our_own_work_warns() {
    // The filter that stands for such a kernel stays with this thread and its children.
    let on_such_a_kernel = std::thread::spawn(|| {
        let world = World::new(15);
        world.source();
        world.backup("full", "");
        let calls = BTreeMap::from([(nix::libc::SYS_seccomp, vec![])]);
        let absent = SeccompAction::Errno(nix::libc::ENOSYS as u32);
        let architecture = std::env::consts::ARCH.try_into().unwrap();
        let filter = SeccompFilter::new(calls, SeccompAction::Allow, absent, architecture).unwrap();
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();

        for command in [
            "run --isolate --no-fuse -- true",
            "dump --isolate --no-fuse -d postgres",
            "clone create c --isolate",
        ] {
            world.fails(&format!("pgthaw {command}"), "this kernel cannot isolate the copy");
        }
        for command in ["validate --start --no-fuse", "dump --no-fuse -d postgres"] {
            world.run(&format!("pgthaw {command}")).warned(&["this kernel cannot isolate the copy"]);
        }
        world.run("pgthaw run --no-fuse -- true").quietly();
    });
    on_such_a_kernel.join().unwrap();
}
