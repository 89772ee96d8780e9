//! Any server that pg_basebackup can back up, however it is set up.

use crate::harness::{ARCHIVING, Server, World, wait_for};
use crate::histories::{ROWS, assert_says, commit, rows_at};
use crate::sources::PTRACK;

const SOURCES: [&str; 3] = ["direct", "pro", "base"];

/// Writes far more WAL than a slot may lag by while a backup of `server` stands still, and then lets it finish.
fn back_up_through_checkpoints(world: &World, primary: &Server<'_>, server: &Server<'_>, id: &str) {
    let (backup, gate) =
        world.paused_backup(&server.directory, &format!("--stream -i {id} -p {}", server.port));
    let ours = "FROM pg_stat_replication WHERE application_name = 'pgthaw' AND state = 'streaming'";
    for _ in 0..8 {
        let end = primary.sql(
            "SET synchronous_commit = local; INSERT INTO t VALUES ('x'); SELECT pg_switch_wal(); CHECKPOINT",
        );
        server.wait_until(&format!("bool_and(write_lsn >= '{end}') {ours}"));
        server.sql("CHECKPOINT");
    }
    assert_eq!(
        server.sql(&format!("SELECT count(*) {ours} AND sync_priority > 0 AND flush_lsn IS NOT NULL")),
        "0"
    );
    drop(gate);
    backup.wait().succeeded();
    let count = "SELECT count(*) FROM t";
    assert_eq!(world.ok(&format!("pgthaw run -i {id} -- psql -XAtc '{count}'")), server.sql(count));
    server.wait_until("count(*) = 0 FROM pg_replication_slots");
}

#[test]
fn a_stream_outlasts_the_limits_on_slots_without_becoming_a_synchronous_standby() {
    let world = World::new(18);
    let source = world
        .source_with("--wal-segsize=1", "max_slot_wal_keep_size = 3MB\nidle_replication_slot_timeout = 1s");
    source.sql("CREATE TABLE t (v text)");
    back_up_through_checkpoints(&world, &source, &source, "moved");
    let standby = world.standby(&source, "standby");
    source.sql("ALTER SYSTEM SET wal_keep_size = '64MB'; SELECT pg_reload_conf()");
    back_up_through_checkpoints(&world, &source, &standby, "of-standby");
    standby.stop();
    source.sql("ALTER SYSTEM RESET wal_keep_size; ALTER SYSTEM SET synchronous_standby_names = '*'; SELECT pg_reload_conf()");
    source.wait_until("current_setting('synchronous_standby_names') = '*'");
    back_up_through_checkpoints(&world, &source, &source, "kept");

    let (backup, gate) = world.paused_backup("source", "--stream --create-slot -S lasting");
    source.wait_until("bool_and(active) FROM pg_replication_slots WHERE slot_name = 'lasting'");
    wait_for("the server to give up on the slot", || {
        let is_lost =
            "SET synchronous_commit = local; INSERT INTO t VALUES ('x'); SELECT pg_switch_wal() \\gset
                       CHECKPOINT; SELECT count(*) FROM pg_replication_slots WHERE active";
        source.sql(is_lost) == "0"
    });
    drop(gate);
    backup.wait().failed(1, "has exceeded max_slot_wal_keep_size");
}

#[test]
fn no_setting_of_a_role_and_no_revoked_view_gets_in_the_way() {
    let world = World::new(17);
    let source = world.source_with(
        "--wal-segsize=1",
        &format!("{ARCHIVING}\ndefault_transaction_isolation = serializable"),
    );
    source.sql(PTRACK);
    source.sql(
        "CREATE TABLE t AS SELECT 'one' v; CREATE ROLE nobody; CREATE ROLE keeper LOGIN REPLICATION IN ROLE nobody;
         GRANT EXECUTE ON FUNCTION pg_backup_start, pg_backup_stop, pg_ls_dir(text, bool, bool), pg_stat_file(text, bool),
             pg_read_binary_file(text, int8, int8, bool) TO keeper;
         REVOKE ALL ON pg_settings, pg_roles, pg_stat_archiver, pg_stat_replication, pg_stat_wal_receiver FROM PUBLIC;
         ALTER ROLE keeper SET role = nobody; ALTER ROLE keeper SET search_path = nowhere;
         ALTER ROLE keeper SET exit_on_error = on; ALTER ROLE keeper SET transaction_timeout = '10min';
         ALTER ROLE keeper SET default_transaction_read_only = on; ALTER ROLE keeper SET client_encoding = SJIS",
    );
    let standby = world.standby(&source, "standby");
    for server in [&source, &standby] {
        for name in SOURCES {
            let id = format!("{}-{name}", server.directory);
            world.backup(&id, &format!("-U keeper -s {name} -D {} -p {}", server.directory, server.port));
        }
    }
    assert_eq!(rows_at(&world, "-i standby-pro").0, "one");

    world.backup("tracked", "-U keeper -b PTRACK --parent-backup-id source-base");
    source.sql("ALTER FUNCTION \"p track\".ptrack_init_lsn OWNER TO nobody");
    world.fails("pgthaw backup --stream -U keeper -b PTRACK", "the ptrack extension is not in this database");
    world.backup("last", "-U keeper -b DELTA");
    source.archive_wal();
    assert_says(&world.run("pgthaw check -U keeper").quietly().stdout, "archiving: working");
    source.sql("REVOKE ALL ON FUNCTION pg_stat_get_archiver FROM PUBLIC");
    world.run("pgthaw check -U keeper").warned(&["may not ask how the server's archiving goes"]);
}

#[test]
fn names_are_bytes_in_any_encoding() {
    for encoding in ["SQL_ASCII", "LATIN1"] {
        let world = World::new(15);
        let source = world.source_with(&format!("-E {encoding}"), "");
        world.ok(&format!(
            r#"printf 'CREATE DATABASE "caf\xe9"; CREATE ROLE "r\xf4le" SUPERUSER LOGIN' | PGCLIENTENCODING={encoding} psql -X -p {} -v ON_ERROR_STOP=1
               echo latin > source/$'caf\xe9'; echo unicode > source/café"#,
            source.port
        ));
        for name in SOURCES {
            world.backup(name, &format!("-s {name}"));
            let restored = world.ok(&format!(
                r"pgthaw restore -i {name} -D {name} --no-sync; cat {name}/$'caf\xe9' {name}/café"
            ));
            assert_eq!(restored, "latin\nunicode");
        }
        for typed in [r"$'caf\xe9'", "café"] {
            let said = world.run(&format!(
                "pgthaw restore -D partial --no-sync --db-exclude-name {typed}; rm -r partial"
            ));
            assert_says(&said.succeeded().stderr, "1 databases were left out");
        }
        assert_eq!(
            world.recover("pro").sql(
                "SELECT count(*) FROM pg_database WHERE textsend(datname::text) > 'caf' AND oid > 16000"
            ),
            "1"
        );
    }
}

#[test]
fn ptrack_is_not_believed_after_a_restart_or_a_crash() {
    let world = World::new(15);
    let source = world.source();
    source.sql(&format!("{PTRACK} CREATE TABLE t (v text)"));
    world.backup("full", "");
    let crash_a_process = || {
        let checkpointer = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'checkpointer'";
        let pid = source.sql(checkpointer);
        world.ok(&format!("kill -KILL {pid}"));
        wait_for("the restart", || !["", &pid].contains(&source.try_sql(checkpointer).stdout.trim()));
    };
    let restart = || source.pg_ctl("-l source.log restart");
    for (turn, interrupt) in [&restart as &dyn Fn(), &crash_a_process].into_iter().enumerate() {
        world.backup(&format!("unbroken-{turn}"), "-b PTRACK");
        interrupt();
        world.fails(
            "pgthaw backup --stream -b PTRACK",
            "the server has not run without a break since backup unbroken",
        );
        world.backup(&format!("auto-{turn}"), "-b AUTO");
        assert_eq!(world.show(&format!("auto-{turn}"))["backup-mode"], "DELTA");
    }
}

#[test]
fn outside_configuration_is_the_live_one_with_all_that_it_refers_to() {
    let world = World::new(19);
    world.initdb("source", "", &format!("data_directory = '{}'\nwork_mem = 5MB", world.absolute("source")));
    world.ok("mkdir -p etc/more; mv source/{postgresql,pg_hba,pg_ident,pg_hosts}.conf etc
              echo 'include_dir more' >> etc/pg_hba.conf; echo 'local all @../operators reject' > etc/more/a.conf
              echo 'alice, \"b ob\" # two' > etc/operators; echo '# the live one' >> etc/pg_hosts.conf; echo secret > etc/key
              echo named > etc/host.crt; echo \"* $PWD/etc/host.crt $PWD/etc/key\" >> etc/pg_hosts.conf
              echo \"ssl_key_file = '$PWD/etc/key'\" >> etc/postgresql.conf
              pgthaw init; pgthaw add-instance --instance main -D source");
    let source = world.server("source");
    let start = format!("pg_ctl -D $PWD/etc -l source.log -o '-p {}' -w start", source.port);
    world.ok(&start);
    source.sql("CREATE ROLE keeper LOGIN REPLICATION; GRANT EXECUTE ON FUNCTION pg_backup_start, pg_backup_stop TO keeper");
    world.backup("old", "");
    source.stop();
    world.ok(&format!("rm -r source; pgthaw restore --no-sync; rm source/recovery.signal; {start}"));
    world.ok("echo 'work_mem = 77MB' >> etc/postgresql.conf; echo carol >> etc/operators");
    world.backup("superuser", "");
    world.backup("keeper", "-U keeper -s direct");
    world.backup("stale", "-s base");
    assert_says(
        &world.run("pgthaw restore -i stale -D stale --dry-run").succeeded().stderr,
        "is not the one that the source was running with",
    );
    source.stop();
    world.ok("rm -r etc");

    for id in ["superuser", "keeper"] {
        world.ok(&format!(
            "pgthaw restore -i {id} -D {id} --no-sync; grep -q 'the live one' {id}/pg_hosts.conf"
        ));
        assert_eq!(
            world.ok(&format!("cd {id}; tail -n 1 pg_hosts.conf | cut -d' ' -f2- | xargs cat")),
            "named\nsecret"
        );
        let asked = "SHOW work_mem; SELECT user_name FROM pg_hba_file_rules WHERE auth_method = 'reject';
                     SELECT pg_read_file(current_setting('ssl_key_file'))";
        assert_eq!(world.recover(id).sql(asked), "77MB\n{alice,\"b ob\",carol}\nsecret");
    }
}

#[test]
fn stray_files_can_be_excluded_and_what_is_accepted_can_be_placed() {
    let world = World::new(16);
    let source = world.source();
    source.sql("CREATE TABLE t (v text)");
    commit(&source, "one");
    world.ok("mkdir -p source/dumps source/notes extra; touch source/dumps/a source/base/5/core.1 source/notes/kept extra/{kept,skipped}");
    let exclude = "--exclude dumps/ --exclude ./base/5/core.1";
    world.backup("base", &format!("-s base {exclude}"));
    world.ok("chmod 0 source/dumps source/base/5/core.1");
    world.fails("pgthaw backup --stream -s direct", "Permission denied");
    for name in ["direct", "pro"] {
        world.backup(
            name,
            &format!("-s {name} {exclude} -E $PWD/extra:$PWD/source/notes --exclude $PWD/extra/skipped"),
        );
    }
    world.ok("chmod 700 source/dumps; rm -r extra");
    for name in SOURCES {
        world.ok(&format!("pgthaw restore -i {name} -D {name} --no-sync; test -e {name}/notes/kept -a ! -e {name}/dumps -a ! -e {name}/base/5/core.1"));
        assert_eq!(
            world.ok("ls extra 2>/dev/null || true; rm -rf extra"),
            if name == "base" { "" } else { "kept" }
        );
    }
    assert_eq!(world.recover("pro").sql(ROWS), "one");
    for needed in ["base/5", "global/pg_control", "pg_xact", "postgresql.conf", "."] {
        world.fails(
            &format!("pgthaw backup --stream --exclude {needed}"),
            "cannot be excluded: the server needs it",
        );
    }
    world.fails("pgthaw backup --stream --exclude ../cat", "it is outside the data directory");
    world.ok("mkdir source/conf.d; echo 'work_mem = 9MB' > source/conf.d/a.conf; echo \"include_dir 'conf.d'\" >> source/postgresql.conf; chmod 600 source/base/5/core.1");
    for name in SOURCES {
        world.fails(
            &format!("pgthaw backup --stream -s {name} --exclude conf.d"),
            "conf.d cannot be excluded: the server needs it",
        );
    }

    source.create_tablespace("fast", "disk");
    let said =
        world.fails(&format!("pgthaw backup --stream {exclude} -E $PWD/disk"), "holds a part of the cluster");
    assert_says(&said, "disk/PG_16_");
}

#[test]
fn a_later_version_is_named_as_that_and_not_as_damage() {
    let world = World::new(19);
    let source = world.source();
    let segment = source
        .sql("CREATE TABLE t AS SELECT generate_series(1, 1000); SELECT pg_walfile_name(pg_switch_wal())");
    source.pg_ctl("-m immediate stop");
    let write = |file: &str, at: u32, bytes: &str| {
        world.ok(&format!("printf '{bytes}' | dd of=source/{file} bs=1 seek={at} conv=notrunc status=none"))
    };
    for page in [0, 8192] {
        write(&format!("pg_wal/{segment}"), page, r"\x2a\xd1");
    }
    let said =
        world.fails(&format!("pgthaw archive-push --wal-file-name {segment}"), "a PostgreSQL later than 19");
    assert!(!said.contains("damaged"), "{said}");
    // Version 2000, and the catalog version 202706011.
    write("global/pg_control", 8, r"\xd0\x07\x00\x00\x5b\x0c\x15\x0c");
    world.fails("pgthaw add-instance --instance later -D source", "a PostgreSQL later than 19");
}
