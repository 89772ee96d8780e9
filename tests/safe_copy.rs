//! A mounted copy of production starts anywhere, and does nothing to production.

use crate::harness::World;

#[test]
fn a_production_configuration_is_made_harmless_and_stays_so() {
    let world = World::new(18);
    let source = world.source_with("", "wal_level = logical");
    world.initdb("publisher", "", "wal_level = logical");
    let publisher = world.start("publisher");
    publisher.sql("CREATE TABLE feed (id int); CREATE PUBLICATION p FOR TABLE feed");
    source.sql(&format!(
        "CREATE TABLE feed (id int);
         CREATE SUBSCRIPTION s CONNECTION 'host={} port={} user=postgres' PUBLICATION p WITH (copy_data = false)",
        world.root().display(),
        publisher.port
    ));
    // These take effect only at a restart, which the source never has.
    let root = world.root().display();
    world.ok("mkdir outside source/conf.d");
    world.append("outside.conf", "work_mem = 5MB");
    world.append(
        "source/conf.d/archive.conf",
        &format!("archive_mode = on\nArchive_Command 'cp %p {root}/outside/%f # secret'"),
    );
    world.append(
        "source/postgresql.auto.conf",
        "synchronous_standby_names = 'absent'\nlisten_addresses = '*'",
    );
    world.append(
        "source/postgresql.conf",
        &format!(
            "include_dir = '{root}/source/conf.d'\ninclude '../outside.conf'\ndata_directory = '{root}/source'
             hba_file = '{root}/outside/hba'\nexternal_pid_file = '{root}/outside/pid'
             logging_collector = on\nlog_directory = '{root}/outside'\nssl = on\nssl_cert_file = '/absent.crt'
             shared_buffers = 640GB\nhuge_pages = on\nio_method = io_uring\ndebug_io_direct = 'data'\nlc_time = 'xx_YY.UTF-8'
             shared_preload_libraries = 'pg_cron, absent_library, pg_stat_statements'\nunix_socket_group = 'absent'
             recovery_target_name = 'old'\nprimary_conninfo = 'host=production password=secret'\nstatement_timeout = '1h'"
        ),
    );
    world.backup("full", "");
    source.stop();
    publisher.sql("INSERT INTO feed VALUES (1)");
    publisher.wait_until("NOT active FROM pg_replication_slots");
    let slot = || publisher.sql("SELECT confirmed_flush_lsn, active FROM pg_replication_slots");
    let (untouched, slot_before) = (world.digest("source"), slot());

    let warnings = world.mount("mnt", "--set \"application_name=it's mine\" --set listen_addresses=");
    for name in [
        "archive_mode",
        "archive_command",
        "data_directory",
        "ssl ",
        "shared_buffers",
        "pg_cron",
        "absent_library",
    ] {
        assert!(warnings.contains(name), "{name}: {warnings}");
    }
    assert!(!warnings.contains("secret"), "{warnings}");
    let copy = world.start("mnt");
    assert_eq!(copy.sql("SELECT reset_val FROM pg_settings WHERE name = 'statement_timeout'"), "3600000");
    assert_eq!(copy.sql("SELECT setting FROM pg_file_settings WHERE name = 'application_name'"), "it's mine");
    copy.sql("ALTER SYSTEM RESET ALL");
    copy.stop();
    copy.start();
    copy.sql("INSERT INTO feed VALUES (2); SELECT pg_switch_wal(); CHECKPOINT");
    assert_eq!(
        copy.sql("SHOW archive_mode; SHOW shared_preload_libraries; SHOW max_logical_replication_workers; TABLE feed"),
        "off\n\"pg_stat_statements\"\n0\n2"
    );
    copy.stop();
    assert_eq!((world.ok("ls outside"), world.digest("source"), slot()), ("".into(), untouched, slot_before));

    world.mount("default", "");
    assert_eq!(world.ok("postgres -D default -C listen_addresses"), "localhost");
    assert!(!world.mount("kept", "--keep-config").contains("warning"));
    world.ok("for file in postgresql.conf postgresql.auto.conf conf.d/archive.conf; do cmp kept/$file source/$file; done");
}

#[test]
fn a_cluster_with_debians_layout_starts_on_a_minimal_configuration() {
    let world = World::new(15);
    world.initdb("source", "", &format!("data_directory = '{}'", world.absolute("source")));
    world.ok("mkdir etc && mv source/postgresql.conf source/pg_hba.conf source/pg_ident.conf etc");
    let source = world.start("etc");
    source.sql("CREATE TABLE t (id int); BEGIN; INSERT INTO t VALUES (1); PREPARE TRANSACTION 'p'");
    world.ok("pgthaw init && pgthaw add-instance --instance main -D source");
    world.backup("saved", "");
    assert_eq!(world.ok("pgthaw run -i saved -- psql -Atc 'SHOW shared_buffers'"), "16MB");
    world.backup("full", "-s base");
    world.mount("mnt", "--set unix_socket_directories=$PWD --set listen_addresses=");
    let copy = world.start("mnt");
    assert_eq!(
        copy.sql("COMMIT PREPARED 'p'; TABLE t; SHOW data_directory"),
        format!("1\n{}", world.absolute("mnt"))
    );
    assert_eq!(world.ok(&format!("stat -c %a .s.PGSQL.{}", copy.port)), "700");
}

#[test]
fn a_tablespace_created_on_the_mount_stays_inside_it() {
    let world = World::new(17);
    world.source();
    world.backup("full", "");
    world.mount("mnt", "");
    let copy = world.start("mnt");
    copy.create_tablespace("new", "outside");
    copy.sql("CREATE TABLE t TABLESPACE new AS SELECT 1");
    copy.pg_ctl("-m immediate stop");
    copy.start();
    assert_eq!((copy.sql("TABLE t"), world.ok("find outside -type f")), ("1".into(), "".into()));
    copy.sql("DROP TABLE t; DROP TABLESPACE new");
}

#[test]
fn what_the_source_had_from_elsewhere_does_not_keep_the_copy_from_starting() {
    let world = World::new(15);
    world.initdb("source", "", "unix_socket_directories = '.'\nmax_prepared_transactions = 0");
    let source = world.server("source");
    source.try_start(&format!("-k {} -c max_prepared_transactions=3", world.root().display())).succeeded();
    source.sql("BEGIN; CREATE TABLE t AS SELECT 1; PREPARE TRANSACTION 'p'");
    world.ok("pgthaw init && pgthaw add-instance --instance main -D source");
    world.backup("full", "");
    world.mount("mnt", "--set shared_preload_libraries=pg_cron");
    assert_eq!(
        world.ok("postgres -D mnt -C unix_socket_directories; postgres -D mnt -C cron.launch_active_jobs"),
        "/tmp\noff"
    );
    let copy = world.server("mnt");
    copy.try_start(&format!("-k {} -c shared_preload_libraries=", world.root().display())).succeeded();
    assert_eq!(copy.sql("COMMIT PREPARED 'p'; TABLE t"), "1");
}
