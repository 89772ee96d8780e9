//! Every source with every mode, from a primary and from a standby, each under its least grants.

use crate::harness::{Server, World, wait_for};

/// Stands in for the ptrack extension, which needs a patched server: the same signatures, from page LSNs.
pub const PTRACK: &str = r#"
    CREATE SCHEMA "p track"; GRANT USAGE ON SCHEMA "p track" TO PUBLIC;
    CREATE TABLE "p track".since AS SELECT pg_current_wal_lsn() AS lsn;
    CREATE FUNCTION "p track".ptrack_init_lsn() RETURNS pg_lsn SECURITY DEFINER LANGUAGE sql AS 'SELECT lsn FROM "p track".since';
    CREATE FUNCTION "p track".ptrack_get_pagemapset(since pg_lsn) RETURNS TABLE (path text, pagemap bytea)
    SECURITY DEFINER SET jit = off LANGUAGE sql AS $$
        WITH RECURSIVE tree(name) AS (
            VALUES ('base'), ('global'), ('pg_tblspc') UNION ALL
            SELECT name || '/' || pg_ls_dir(name) FROM tree WHERE (pg_stat_file(name)).isdir),
        bytes AS (
            SELECT name, page / 8 AS place, bit_or((
                '0/0'::pg_lsn + (get_byte(head, 0) * 4294967296 + get_byte(head, 7) * 16777216::int8
                + get_byte(head, 6) * 65536 + get_byte(head, 5) * 256 + get_byte(head, 4)) >= since)::int << page % 8) AS bits
            FROM tree, pg_stat_file(name), generate_series(0, (size / 8192)::int - 1) page, pg_read_binary_file(name, page * 8192::int8, 8) head
            WHERE name ~ '/[0-9.]+$' AND NOT isdir GROUP BY 1, 2)
        SELECT name, string_agg(set_byte('\x00', 0, bits), '' ORDER BY place) FROM bytes GROUP BY 1 HAVING max(bits) > 0 $$;"#;

/// A role named after each source, with what the manual says that it needs.
const ROLES: &str = "
    CREATE ROLE base LOGIN REPLICATION; CREATE ROLE direct LOGIN REPLICATION; CREATE ROLE pro LOGIN REPLICATION;
    GRANT EXECUTE ON FUNCTION pg_backup_start, pg_backup_stop TO direct, pro;
    GRANT EXECUTE ON FUNCTION pg_ls_dir(text, bool, bool), pg_stat_file(text, bool), pg_read_binary_file(text, int8, int8, bool) TO pro;";

const TABLES: &str = "
    CREATE TABLE shrinks AS SELECT n, md5(n::text) FROM generate_series(1, 20000) n;
    CREATE TABLE moves AS TABLE shrinks; CREATE TABLE dropped AS TABLE shrinks; CREATE TABLE rewritten AS TABLE shrinks;
    CREATE UNLOGGED TABLE unlogged AS TABLE shrinks; CREATE DATABASE original; VACUUM;";

const CHANGES: &str = "
    DELETE FROM shrinks WHERE n > 3000; VACUUM shrinks; INSERT INTO shrinks SELECT n, 'regrown' FROM generate_series(1, 2000) n;
    ALTER TABLE moves SET TABLESPACE space; DROP TABLE dropped; ALTER TABLE rewritten ALTER n TYPE int8; CREATE INDEX ON rewritten (n);
    CREATE DATABASE copied TEMPLATE original STRATEGY FILE_COPY; ALTER DATABASE original SET TABLESPACE space;";

fn take(world: &World, server: &Server<'_>, id: &str, source: &str, options: &str) {
    let directory = if source == "direct" { format!("-D {}", server.directory) } else { String::new() };
    world.backup(id, &format!("-p {} -U {source} -s {source} {directory} {options}", server.port));
    assert_eq!(world.show(id)["backup-source"].as_str().unwrap().to_lowercase(), source);
}

fn every_source_and_mode(major: u32, from_standby: bool) {
    let world = World::new(major);
    let primary = world.archiving_source();
    primary.pgbench("-i -q");
    primary.sql(&format!("{ROLES} {PTRACK} {TABLES}"));
    primary.sql_in("original", "CREATE TABLE t AS SELECT generate_series(1, 5000)");
    let standby = from_standby.then(|| {
        // So that a standby on this machine has a tablespace of its own.
        primary.sql("ALTER SYSTEM SET allow_in_place_tablespaces = on");
        world.standby(&primary, "standby")
    });
    match from_standby {
        true => drop(primary.sql("SET allow_in_place_tablespaces = on; CREATE TABLESPACE space LOCATION ''")),
        false => primary.create_tablespace("space", "space"),
    }
    let server = standby.as_ref().unwrap_or(&primary);
    let catch_up = || {
        let end = primary.sql("CHECKPOINT; SELECT pg_current_wal_lsn()");
        primary.archive_wal();
        server.wait_until(&format!("coalesce(pg_last_wal_replay_lsn() >= '{end}', true)"));
    };
    catch_up();
    let load = primary.load();
    ["direct", "pro", "base"].iter().for_each(|source| take(&world, server, source, source, ""));
    primary.sql(CHANGES);
    drop(load);
    primary.wait_until("count(*) = 0 FROM pg_stat_activity WHERE application_name = 'pgbench'");
    catch_up();
    let expected = primary.contents();

    // Each builds on another source's FULL.
    for (source, mode, parent) in [
        ("direct", "DELTA", "pro"),
        ("direct", "PAGE", "base"),
        ("direct", "PTRACK", "pro"),
        ("pro", "DELTA", "base"),
        ("pro", "PAGE", "direct"),
        ("pro", "PTRACK", "base"),
        ("base", "DELTA", "direct"),
    ] {
        let id = format!("{source}-{mode}");
        take(&world, server, &id, source, &format!("-b {mode} --parent-backup-id {parent}"));
        assert_eq!(world.show(&id)["backup-mode"], mode);
        let mapping = if from_standby { "" } else { "-T $PWD/space=$PWD/restored-space" };
        world.ok(&format!("pgthaw restore -i {id} -D restored --no-sync --archive-mode=off {mapping}"));
        let restored = world.recover("restored");
        assert_eq!(
            (restored.contents(), restored.sql("TABLE unlogged")),
            (expected.clone(), "".into()),
            "{id}"
        );
        restored.assert_balanced();
        restored.verify_and_stop();
        world.ok("rm -rf restored restored-space");
    }
    world.mount("mnt", "-i pro-PAGE");
    assert_eq!(world.recover("mnt").contents(), expected);
    assert_eq!(server.sql("TABLE pg_replication_slots"), "");
}

#[test]
fn every_source_and_mode_on_15() {
    every_source_and_mode(15, false);
}

#[test]
fn every_source_and_mode_on_18() {
    every_source_and_mode(18, false);
}

#[test]
fn every_source_and_mode_on_19() {
    every_source_and_mode(19, false);
}

#[test]
fn every_source_and_mode_from_a_standby() {
    every_source_and_mode(17, true);
}

#[test]
fn changes_are_found_in_the_second_segment_of_a_large_table() {
    let world = World::new(16);
    let source = world.archiving_source();
    // A row to a page.
    source.sql(&format!(
        "{ROLES} {PTRACK} CREATE TABLE big (v int, pad char(420)) WITH (fillfactor = 10);
         INSERT INTO big SELECT 0, '' FROM generate_series(1, 131100); VACUUM FREEZE big"
    ));
    world.ok(&format!("test -s {}.1", source.file_of("big")));
    take(&world, &source, "full", "base", "--no-validate");
    let pages = "(ctid < '(1,0)' OR ctid BETWEEN '(131071,0)' AND '(131073,0)' OR ctid >= '(131099,0)')";
    for (round, (source_name, mode)) in
        [("pro", "PAGE"), ("direct", "PTRACK"), ("pro", "DELTA")].iter().enumerate()
    {
        source.sql(&format!("UPDATE big SET v = v + 1 WHERE {pages}"));
        take(&world, &source, mode, source_name, &format!("-b {mode} --no-validate"));
        assert_eq!(world.show(mode)["read-bytes"].as_u64().unwrap() < 50 << 20, *mode != "DELTA");
        let sums = world.ok(&format!("pgthaw run -i {mode} -- psql -Atc 'SELECT count(*), sum(v) FROM big'"));
        assert_eq!(sums, format!("131100|{}", 4 * (round + 1)));
    }
}

#[test]
fn the_first_source_that_works_is_chosen_without_a_data_directory() {
    let world = World::new(18);
    world.initdb("source", "", "");
    world.ok("sed -i '1i local all base reject' source/pg_hba.conf");
    let source = world.start("source");
    source.sql(ROLES);
    world.ok("pgthaw init; pgthaw add-instance --instance main -p 6000 -U base");
    for (id, options) in [("base", "-U base"), ("pro", "-U pro"), ("direct", "-U direct -D source")] {
        world.backup(id, options);
        assert_eq!(world.show(id)["backup-source"].as_str().unwrap().to_lowercase(), id);
    }
    world.fails("pgthaw backup --stream -U direct -s pro", "GRANT EXECUTE ON FUNCTION pg_ls_dir");
    for mode in ["PAGE", "PTRACK"] {
        world.fails(
            &format!("pgthaw backup --stream -U base -b {mode}"),
            &format!("cannot read single pages, as {mode}"),
        );
    }
    world.fails("pgthaw backup --stream -b PAGE", "the server does not archive");
    world.backup("auto", "-U base -b AUTO");
    assert_eq!(world.show("auto")["backup-mode"], "DELTA");
}

#[test]
fn a_lost_connection_a_corrupt_page_and_a_wrong_cluster_leave_nothing_with_any_source() {
    let world = World::new(15);
    let source = world.source();
    source.sql("CREATE TABLE t AS SELECT generate_series(1, 5000); CHECKPOINT");
    world.initdb("other", "", "");
    let other = world.start("other");
    let file = source.file_of("t");
    for name in ["pro", "base"] {
        let backup = format!("pgthaw backup --stream --create-slot -s {name}");
        let slow = world.spawn(&format!("exec {backup} -i lost-{name} --max-rate 2MB"));
        source.wait_until("bool_or(active) FROM pg_replication_slots");
        source.sql(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name LIKE 'pgthaw%'",
        );
        assert_eq!(slow.wait().code, 1);
        world.flip(&file, 8192 + 5000);
        let said = world.fails(&format!("{backup} -i corrupt-{name}"), file.strip_prefix("source/").unwrap());
        assert!(said.contains("block 1"), "{said}");
        world.flip(&file, 8192 + 5000);
        world.fails(&format!("{backup} -p {}", other.port), "but instance main holds backups of");
        source.wait_until("count(*) = 0 FROM pg_replication_slots");
    }
    assert_eq!(world.statuses(), "lost-pro:ERROR corrupt-pro:ERROR lost-base:ERROR corrupt-base:ERROR");
    assert_eq!(world.ok("find cat -name '*.backup*'"), "");
}

#[test]
fn a_paused_standby_is_backed_up_as_its_clients_see_it_with_no_primary_and_its_promotion_fails_the_backup() {
    let world = World::new(18);
    let primary = world.source();
    let standby = world.standby(&primary, "standby");
    primary.sql("CREATE TABLE t AS SELECT 7");
    standby.wait_until("count(*) = 1 FROM t");
    standby.sql("SELECT pg_wal_replay_pause()");
    standby.wait_until("pg_get_wal_replay_pause_state() = 'paused'");
    let dropped = primary.sql("DROP TABLE t; SELECT pg_current_wal_lsn()");
    standby.wait_until(&format!("pg_last_wal_receive_lsn() >= '{dropped}'"));
    primary.pg_ctl("-m immediate stop");
    for source in ["direct", "pro", "base"] {
        world.backup(source, &format!("-D standby -s {source}"));
        assert_eq!(world.ok(&format!("pgthaw run -i {source} -- psql -Atc 'TABLE t'")), "7");
    }
    let (paused, gate) = world.paused_backup("standby", "--stream -i promoted");
    let mut slow =
        world.spawn("exec pgthaw backup -D standby --stream -s base --max-rate 4MB -i promoted-base");
    wait_for("BASE to begin", || {
        !slow.is_running()
            || standby.sql("SELECT count(*) FROM pg_stat_progress_basebackup WHERE backup_streamed > 0")
                == "1"
    });
    slow.signal(nix::sys::signal::Signal::SIGSTOP);
    standby.pg_ctl("promote");
    slow.signal(nix::sys::signal::Signal::SIGCONT);
    drop(gate);
    paused.wait().failed(1, "promot");
    slow.wait().failed(1, "promot");
    assert!(world.statuses().ends_with("promoted:ERROR promoted-base:ERROR"));
}
