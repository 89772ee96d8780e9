//! What applications and CI need of a copy: a URL, a role, a port, a log, and no noise.

use crate::harness::{ARCHIVING, World};
use crate::histories::{ROWS, assert_says, backed_up, commit};

const SQLALCHEMY: &str = r#"/usr/bin/python3 -X utf8 -c 'import os, sqlalchemy
url = os.environ["DATABASE_URL"]
for name in [name for name in os.environ if name.startswith("PG")]: del os.environ[name]
print(sqlalchemy.create_engine(url).connect().execute(sqlalchemy.text("SELECT session_user || chr(32) || current_database()")).scalar())'"#;

#[test]
fn the_url_works_in_sqlalchemy_with_the_role_that_was_asked_for() {
    let world = World::new(17);
    let source = world.source();
    source.sql(
        r#"CREATE ROLE "app & co" NOLOGIN CONNECTION LIMIT 0 VALID UNTIL '2001-01-01'; CREATE DATABASE "café$1" CONNECTION LIMIT 0;
           CREATE DATABASE private; REVOKE CONNECT ON DATABASE private, postgres FROM PUBLIC; CREATE DATABASE app; CREATE DATABASE "my shop/?""#,
    );
    world.backup("full", "");
    let asked = |options: &str| world.ok(&format!("pgthaw run {options} -- {SQLALCHEMY}"));
    assert_eq!(asked(""), "postgres postgres");
    for way in ["", "--listen 127.0.0.1:0"] {
        assert_eq!(asked(&format!("-U 'app & co' -d 'café$1' {way}")), "app & co café$1");
        let by_url = r#"sh -c 'psql -XAtc "SELECT current_database()" "$DATABASE_URL"'"#;
        assert_eq!(world.ok(&format!("pgthaw run -d 'my shop/?' {way} -- {by_url}")), "my shop/?");
    }
    assert_eq!(asked("-U 'app & co' --listen 127.0.0.1:0"), "app & co app");
    // Go's and Node's parsers take neither a directory for a host, nor a user without one.
    let url = world.ok("pgthaw run -d app -- printenv DATABASE_URL");
    assert!(
        url.starts_with("postgresql:///app?host=/") && url.ends_with("/socket&port=5432&user=postgres"),
        "{url}"
    );

    let as_superuser = r#"sh -c 'psql -Xwc "" "$DATABASE_URL?user=postgres"'"#;
    world
        .run(&format!("pgthaw run -U 'app & co' --listen 127.0.0.1:0 -- {as_superuser}"))
        .failed(2, "no pg_hba.conf entry");
    world.fails("pgthaw run -U absent -- true", "the backup has no role \"absent\"\nhint: it has postgres");
    world.fails("pgthaw run -U 'app & co' -d private -- true", "may not connect to database private");
}

#[test]
fn port_zero_is_a_free_port_that_a_clone_keeps_while_it_can() {
    let world = World::new(16);
    world.source();
    world.backup("full", "");
    let port_of = |url: &str| world.ok(&format!("psql -XAtc 'SELECT inet_server_port()' '{url}'"));
    let urls =
        ["one", "two"].map(|name| world.ok(&format!("pgthaw clone create {name} --listen 127.0.0.1:0")));
    let port = port_of(&urls[0]);
    assert!(
        urls[0].ends_with(&format!("@127.0.0.1:{port}/postgres")) && port != port_of(&urls[1]),
        "{urls:?}"
    );

    // Another test may be given the port while the clone is stopped, and then that is said.
    let restarted = world.run("pgthaw clone stop two; pgthaw clone start two").succeeded();
    assert_eq!(restarted.stdout.trim() == urls[1], restarted.warnings().is_empty(), "{restarted:#?}");
    world.ok("pgthaw clone stop one");
    let _squatter = std::net::TcpListener::bind(format!("127.0.0.1:{port}"));
    let moved = world.run("pgthaw clone start one");
    moved.warned(&["the clone's URL changes"]);
    assert_ne!(port_of(moved.stdout.trim()), port);
}

#[test]
fn the_servers_log_can_be_kept_and_prepared_transactions_rolled_back() {
    let world = World::new(18);
    let source = world.source();
    source.sql("CREATE TABLE t AS SELECT 4711; BEGIN; TRUNCATE t; PREPARE TRANSACTION 'stuck'");
    world.backup("full", "");
    let read = "psql -XAtq -c 'SET lock_timeout = 10' -c 'TABLE t'";
    let said = world.fails(&format!("pgthaw run --server-log kept.log -- {read}"), "lock timeout");
    assert_says(
        &said,
        "warning: prepared transactions hold their locks on the copy too: stuck; --rollback-prepared",
    );
    let freed =
        world.run(&format!("pgthaw run --rollback-prepared --server-log kept.log -- {read}")).quietly();
    assert_eq!(freed.stdout, "4711\n");
    assert_eq!(
        world.ok(
            "grep -c 'ready to accept' kept.log; grep -c 'due to lock timeout' kept.log; stat -c %a kept.log"
        ),
        "2\n1\n600"
    );
    let mixed =
        world.run("pgthaw run --rollback-prepared --server-log /dev/stderr -- sh -c 'echo own >&2'").stderr;
    assert!(mixed.contains("starting PostgreSQL") && mixed.contains("\nown\n"), "{mixed}");
    world.run("pgthaw clone create c --server-log /dev/stderr").failed(2, "must be an ordinary file");
    world.fails("pgthaw run --server-log absent/log -- true", "cannot open");
    world.ok("pgthaw validate --start --server-log drill.log; test -s drill.log");

    source.sql("CREATE ROLE app; BEGIN; ALTER ROLE app PASSWORD 'next'; PREPARE TRANSACTION 'role'");
    world.backup("locked", "");
    world
        .fails("pgthaw run -U app --listen 127.0.0.1:0 -- true", "hint: --rollback-prepared frees its locks");

    // A clone's own prepared transactions are its user's.
    let url = world.ok("pgthaw clone create c --rollback-prepared --server-log clone.log");
    world.ok(&format!("psql '{url}' -c \"BEGIN; PREPARE TRANSACTION 'mine'\"; pgthaw clone stop c; cd /; pgthaw clone start c"));
    assert_eq!(
        world.ok(&format!(
            "psql -XAt '{url}' -c 'SELECT gid FROM pg_prepared_xacts'; grep -c 'ready to accept' clone.log"
        )),
        "mine\n2"
    );
}

#[test]
fn a_reset_moves_a_clone_to_another_state_under_the_same_url() {
    let world = World::new(15);
    let source = backed_up(&world);
    commit(&source, "one");
    let time = source.now();
    commit(&source, "two");
    world.backup("second", "");
    commit(&source, "three");
    source.archive_wal();
    let url = world.ok("pgthaw clone create c -i first");
    let rows = || world.ok(&format!("psql -XAt '{url}' -c \"{ROWS}\""));
    let reset = |options: &str| world.ok(&format!("env -u BACKUP_PATH pgthaw clone reset c {options}"));
    let add_own_row = || world.ok(&format!("psql '{url}' -c \"INSERT INTO t VALUES ('own')\""));

    add_own_row();
    for hopeless in ["-i absent", "--at 2001-01-01", "--at latest --recovery-target-action=pause"] {
        assert_eq!(world.run(&format!("pgthaw clone reset c {hopeless}")).code, 1);
        assert_eq!(rows(), "common,own");
    }
    for (options, expected) in
        [(&*format!("--at {time}"), "common,one"), ("--at latest", "common,one,two,three")]
    {
        assert_eq!((reset(options), rows()), (url.clone(), expected.into()));
        add_own_row();
        assert_eq!((reset(""), rows()), (url.clone(), expected.into()));
    }

    // The lease moves with it, even while it is stopped.
    world.ok("pgthaw clone stop c");
    assert_eq!(reset("-i first"), "");
    world.fails("pgthaw delete -i first", "in use by the persistent copy");
    world.ok("cp cat/backups/main/second.backup .; pgthaw delete -i second; pgthaw clone start c");
    assert_eq!(rows(), "common");
    assert_eq!((reset("-i second.backup"), rows()), (url.clone(), "common,one,two".into()));
    world.ok("pgthaw delete -i first; pgthaw clone stop c; cd /; pgthaw clone start c");
    assert_eq!(world.json("pgthaw clone list --format json")[0]["backup-id"], "second");
}

#[test]
fn a_clone_is_not_moved_to_a_state_without_its_role_but_starts_after_its_user_has_dropped_that() {
    let world = World::new(16);
    let source = world.source();
    world.backup("early", "");
    source.sql("CREATE ROLE app LOGIN; CREATE DATABASE shop");
    world.backup("full", "");
    let url = world.ok("pgthaw clone create c -d shop -U app");
    world.ok(&format!("psql '{url}' -c 'SELECT lo_create(4711)'"));
    world.fails("pgthaw clone reset c -i early", "the backup has no role");
    assert_eq!(world.ok(&format!("psql -XAt '{url}' -c 'SELECT oid FROM pg_largeobject_metadata'")), "4711");

    world.ok(&format!("psql '{url}&user=postgres&dbname=postgres' -c 'DROP DATABASE shop' -c 'DROP ROLE app'; pgthaw clone stop c"));
    let started = world.run("pgthaw clone start c");
    started.warned(&["no longer has its database"]);
    world.ok(&format!("psql '{}' -c ''", started.stdout.trim()));
    assert_eq!(world.ok("pgthaw clone reset c"), url);

    // The role and the database that a clone was given by default are kept in the same way.
    let url = world.ok("pgthaw clone create plain");
    source.sql("CREATE ROLE boss SUPERUSER LOGIN; ALTER ROLE postgres NOLOGIN");
    world.backup("other-role", "-U boss");
    assert_eq!(world.ok("pgthaw clone reset plain -i other-role"), url);
    world.ok(&format!(
        "psql '{url}' -c 'CREATE TABLE own ()'; psql -U boss -p {} shop -c 'DROP DATABASE postgres'",
        source.port
    ));
    world.backup("other-database", "-U boss -d shop");
    world.fails("pgthaw clone reset plain -i other-database", "the backup has no database \"postgres\"");
    world.ok(&format!("psql '{url}' -c 'TABLE own'"));
}

#[test]
fn a_healthy_copy_of_a_production_server_gives_no_warning() {
    let world = World::new(15);
    let root = world.root().display();
    let settings =
        format!("{ARCHIVING}\ndata_directory = '{root}/source'\nhba_file = '{root}/source/pg_hba.conf'");
    let source = world.source_with("--wal-segsize=1", &settings);
    world.append(
        "source/postgresql.conf",
        "ssl = on\nlisten_addresses = '*'\nshared_buffers = 640GB\nshared_preload_libraries = 'pg_cron'",
    );
    world.append("source/pg_hba.conf", "hostssl all all 10.0.0.0/8 cert");
    world.backup("full", "");
    source.archive_wal();
    for command in [
        "run -- true",
        "dump -d postgres",
        "validate --start --at latest",
        "clone create c",
        "fuse --detach --mnt-path mnt",
    ] {
        let said = world.run(&format!("pgthaw {command}")).quietly().stderr;
        assert_eq!(
            said.lines().filter(|line| line.contains("archive_") || line.contains("ssl")).count(),
            1,
            "{said}"
        );
    }
    let details = world.run("pgthaw run --log-level-console=log -- true").stderr;
    assert_says(
        &details,
        "archive_mode is set to 'off' on the copy: it must not write to the source's archive",
    );
}

#[test]
fn an_unlogged_table_is_named_where_its_emptiness_matters() {
    let world = World::new(18);
    let source = world.source();
    source.sql("CREATE DATABASE shop");
    source.sql_in(
        "shop",
        "CREATE UNLOGGED TABLE staging AS SELECT 1; CREATE UNLOGGED TABLE cache (); CREATE TABLE orders ()",
    );
    world.backup("full", "");
    for arguments in ["-t 'stag*'", "-T cache --inserts", "-T cache -Fd -j 2 -f directory"] {
        let dump = world.run(&format!("pgthaw dump -d shop -- {arguments}"));
        assert!(dump.warned(&["unlogged"]).ends_with("come back empty: public.staging"), "{dump:#?}");
    }
    for command in [
        "dump -d shop -- -t orders",
        "dump -d shop -- --schema-only",
        "run -d postgres -- true",
        "validate --start",
    ] {
        world.run(&format!("pgthaw {command}")).quietly();
    }
    for command in ["run -d shop -- true", "clone create c -d shop"] {
        world.run(&format!("pgthaw {command}")).warned(&["unlogged", "public.cache, public.staging"]);
    }
    world.run("pgthaw clone stop c; pgthaw clone start c").quietly();
    world.run("pgthaw run -- true").warned(&["unlogged", "public.staging in database shop"]);
    assert_says(
        &world.mount("mnt", ""),
        "warning: no backup has the rows of unlogged tables, so those in shop",
    );
}
