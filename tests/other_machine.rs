//! A copy on a machine that lacks a locale, a time zone or a library of the source's.

use crate::harness::World;
use crate::histories::assert_says;

const LOCALE: &str = "en_XX.UTF-8";

/// A world whose commands find [`LOCALE`] until [`lose_locale`] is called.
fn world_with_locale(major: u32) -> World {
    let world = World::new(major);
    world.ok(&format!("mkdir locales; localedef -i en_NZ -f UTF-8 locales/{LOCALE}"));
    world.export(&format!("LOCPATH={}", world.absolute("locales")));
    world
}

fn lose_locale(world: &World) {
    world.ok("rm -r locales/*");
}

on_every_version!(a_database_whose_locale_is_missing_is_named_with_the_remedy);

fn a_database_whose_locale_is_missing_is_named_with_the_remedy(major: u32) {
    let world = world_with_locale(major);
    let source = world.source();
    source.sql(&format!(
        "CREATE DATABASE gone LOCALE '{LOCALE}' TEMPLATE template0; CREATE DATABASE old LOCALE '{LOCALE}' TEMPLATE template0;
         DROP DATABASE gone; ALTER DATABASE old RENAME TO shop; VACUUM FULL pg_database; ALTER DATABASE shop CONNECTION LIMIT 9"
    ));
    world.backup("full", "");
    lose_locale(&world);
    let lack = format!("the locale {LOCALE} is not installed here, so database shop cannot be opened");
    assert_says(&world.mount("mnt", ""), &format!("warning: {lack}; install it with `sudo "));
    for command in ["run -d shop -- true", "dump -d shop", "clone create c -d shop"] {
        world.fails(&format!("pgthaw {command}"), &format!("error: {lack}\nhint: install it with `sudo "));
    }
    world.run("pgthaw run -- true").warned(&[&lack]);
    world.run("pgthaw run -d postgres -- true").quietly();
    let report = world.run("pgthaw validate --start").failed(1, "not every database was checked").stdout;
    assert_says(&report, &format!("database shop: NOT CHECKED; the locale {LOCALE} is not installed"));
    assert_eq!(report.matches(": OK; ").count(), 2, "{report}");
}

#[test]
fn a_cluster_that_is_all_in_a_missing_locale_is_refused_in_our_own_words() {
    let world = world_with_locale(15);
    world.source_with(&format!("--locale={LOCALE}"), "");
    world.backup("full", "");
    lose_locale(&world);
    for command in ["run -- true", "validate --start"] {
        let said = world.fails(
            &format!("pgthaw {command}"),
            &format!("error: the locale {LOCALE} is not installed here"),
        );
        assert!(!said.contains("server:") && !said.contains("warning"), "{said}");
    }
}

#[test]
fn a_locale_of_a_setting_or_a_column_costs_only_what_uses_it() {
    let world = world_with_locale(17);
    let source = world.source_with("", &format!("lc_monetary = '{LOCALE}'\nlc_messages = '{LOCALE}'"));
    source.sql(&format!(
        "CREATE DATABASE bank; CREATE COLLATION local (locale = '{LOCALE}');
         CREATE TABLE words (word text COLLATE local UNIQUE); INSERT INTO words VALUES ('a'), ('B')"
    ));
    source.sql_in("bank", "CREATE DOMAIN price AS money; CREATE TABLE prices (amount price)");
    world.backup("full", "");
    lose_locale(&world);

    let outcome = world.run("pgthaw run -d postgres -- true");
    outcome.warned(&[LOCALE, "(lc_messages)", "(lc_monetary)", "install it with"]);
    outcome.warned(&[LOCALE, "columns with its collation cannot be compared"]);
    for command in ["run -d bank -- true", "dump -d bank"] {
        world
            .fails(&format!("pgthaw {command}"), "the money in database bank would be read as other amounts");
    }
    world.ok("pgthaw dump -d bank --set lc_monetary=C");
    let drill = world.run("pgthaw validate --start");
    drill.warned(&["1 of its tables and indexes cannot be checked on this machine"]);
    assert_says(&drill.stdout, "database postgres: INCOMPLETE");
    assert_says(&drill.stdout, "  not checked: public.words_word_key: could not create locale");
}

#[test]
fn an_index_that_another_version_of_a_locale_has_sorted_is_not_called_damaged() {
    let world = world_with_locale(15);
    let source = world.source();
    source.sql(&format!("CREATE DATABASE shop LOCALE '{LOCALE}' TEMPLATE template0"));
    source.sql_in(
        "shop",
        "CREATE TABLE words (word text UNIQUE); INSERT INTO words VALUES ('a'), ('B'), ('c')",
    );
    source.sql("UPDATE pg_database SET datcollversion = '2.17' WHERE datname = 'shop'");
    world.backup("full", "");
    lose_locale(&world);
    world.ok(&format!("localedef -i C -f UTF-8 locales/{LOCALE} || true"));
    let drill = world.run("pgthaw validate --start");
    drill.warned(&["cannot be checked on this machine"]);
    assert_says(
        &drill.stdout,
        "not checked: public.words_word_key: it was sorted by version 2.17 of its collation",
    );
    world.run("pgthaw run -d shop -- true").warned(&["database shop was sorted by version 2.17", "REINDEX"]);
}

#[test]
fn a_missing_time_zone_is_replaced_only_where_that_changes_no_result() {
    let world = World::new(15);
    let source = world.source();
    source.sql("CREATE TABLE t AS SELECT timestamptz '2026-03-02 14:05+01'; CREATE DATABASE far");
    world.append("source/postgresql.conf", "log_timezone = 'Mars/Olympus'\ntimezone = '<+03>-03'");
    source.sql("ALTER DATABASE far SET timezone = 'UTC'; UPDATE pg_db_role_setting SET setconfig = '{TimeZone=Mars/Tharsis}'");
    world.backup("log", "");
    let outcome = world.run("pgthaw run -- psql -XAtc 'TABLE t'");
    outcome.warned(&["the time zone Mars/Olympus is not installed here, so the copy's log is in UTC"]);
    assert_eq!(outcome.stdout, "2026-03-02 16:05:00+03\n");
    outcome.warned(&["Mars/Tharsis", "a role or database that has it as timezone"]);
    assert_says(&world.mount("first", ""), "warning: the time zone Mars/Tharsis is not installed here");
    world.fails(
        "pgthaw run -d far -- true",
        "the time zone Mars/Tharsis is not installed here, so database far",
    );
    assert_eq!(
        world.ok("pgthaw run -d far --set timezone=Asia/Tokyo -- psql -XAtc 'SHOW timezone'"),
        "Asia/Tokyo"
    );

    world.append("source/postgresql.conf", "timezone = 'Mars/Olympus'");
    world.backup("sessions", "");
    let said = world.fails("pgthaw run -- true", "error: the time zone Mars/Olympus is not installed here");
    assert_says(&said, "install tzdata`, or go on without it with --set timezone=UTC");
    world.ok("pgthaw run --set timezone=UTC -- true; pgthaw validate --start");
    let dump = world.run("pgthaw dump -d postgres");
    dump.warned(&["Mars/Olympus", "the copy gives times in UTC"]);
    assert_says(&dump.stdout, "2026-03-02 13:05:00+00");
    assert_says(
        &world.mount("mnt", ""),
        "warning: the time zone Mars/Olympus is not installed here, so no server starts",
    );
}

#[test]
fn a_missing_library_is_left_out_unless_a_database_would_then_give_other_rows() {
    let world = World::new(15);
    let source = world.source();
    source.sql(
        "CREATE DATABASE metrics; CREATE DATABASE plain; ALTER DATABASE plain SET session_preload_libraries = auto_explain, site_audit;
         CREATE EXTENSION citext; CREATE TABLE names (name citext UNIQUE); INSERT INTO names VALUES ('a'), ('B')",
    );
    source.sql("UPDATE pg_proc SET probin = '$libdir/vector' WHERE probin = '$libdir/citext'");
    source.sql_in("metrics", "CREATE EXTENSION tsm_system_rows; UPDATE pg_extension SET extname = 'timescaledb' WHERE extname <> 'plpgsql'");
    world.append("source/postgresql.conf", "shared_preload_libraries = timescaledb");
    world.backup("full", "");

    let outcome = world.run("pgthaw run -d plain -- psql -XAtc 'SHOW session_preload_libraries'");
    outcome.warned(&["the library timescaledb", "left out of shared_preload_libraries", "timescaledb"]);
    outcome.warned(&["the library site_audit", "left out of session_preload_libraries"]);
    assert_eq!(outcome.stdout, "\"auto_explain\"\n");
    assert_says(
        &world.mount("mnt", ""),
        "the library site_audit is not installed here, so the sessions of a role or database",
    );
    for command in ["run -d metrics -- true", "dump -d metrics"] {
        let said = world.fails(&format!("pgthaw {command}"), "so database metrics would give other rows");
        assert_says(
            &said,
            "install postgresql-15-timescaledb`, or go on without it with --set shared_preload_libraries=",
        );
    }
    world.ok("pgthaw run -d metrics --set shared_preload_libraries= -- true");

    world.run("pgthaw run -- true").warned(&["the library $libdir/vector", "install postgresql-15-pgvector"]);
    let drill = world.run("pgthaw validate --start").succeeded().stdout;
    assert_says(&drill, "database postgres: INCOMPLETE");
    assert_says(&drill, "note: the library $libdir/vector is not installed here");
}

#[test]
fn a_missing_file_of_abbreviations_stops_neither_the_drill_nor_a_dump() {
    let world = World::new(17);
    world.source();
    world.append("source/postgresql.conf", "timezone_abbreviations = 'Site'");
    world.backup("full", "");
    world
        .fails("pgthaw run -- true", "error: the file of time zone abbreviations Site is not installed here");
    for command in ["validate --start", "dump -d postgres", "fuse --detach --mnt-path mnt"] {
        world.run(&format!("pgthaw {command}")).warned(&["abbreviations Site", "copy it from"]);
    }
}
