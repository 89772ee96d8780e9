//! Nothing that an application has set up stops the drill or a dump, and FAILED means damage.

use crate::harness::World;
use crate::histories::assert_says;

on_every_version!(no_setting_trigger_or_closed_database_stops_the_drill_or_a_dump);

fn no_setting_trigger_or_closed_database_stops_the_drill_or_a_dump(major: u32) {
    let world = World::new(major);
    let source = world.source();
    source.sql("CREATE DATABASE shop; CREATE ROLE weak LOGIN; ALTER ROLE postgres IN DATABASE shop SET search_path = ''");
    let mut settings = vec![
        "role = weak",
        "statement_timeout = 1",
        "lock_timeout = 1",
        "idle_session_timeout = 1",
        "idle_in_transaction_session_timeout = 1",
        "default_transaction_read_only = on",
        "default_transaction_isolation = serializable",
        "session_preload_libraries = absent",
        "local_preload_libraries = absent",
        "client_encoding = LATIN1",
        "temp_file_limit = 0",
        "exit_on_error = on",
    ];
    let mut triggers = vec!["ddl_command_start"];
    if major >= 17 {
        settings.push("transaction_timeout = 1");
        triggers.push("login");
    }
    let mut sql = "SET search_path = public; CREATE TABLE orders AS SELECT 4711 AS id, '€' AS currency; GRANT SELECT ON orders TO weak;
                   CREATE FUNCTION refuse() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''frozen''; END';"
        .to_owned();
    for event in triggers.iter().rev() {
        sql += &format!(
            "CREATE EVENT TRIGGER on_{event} ON {event} EXECUTE FUNCTION refuse(); ALTER EVENT TRIGGER on_{event} ENABLE ALWAYS;"
        );
    }
    source.sql_in("shop", &sql);
    source.sql(
        "CREATE ROLE keeper LOGIN SUPERUSER; ALTER DATABASE shop ALLOW_CONNECTIONS false CONNECTION LIMIT 0",
    );
    let for_both =
        |setting: &&str| format!("ALTER DATABASE shop SET {setting}; ALTER ROLE postgres SET {setting};");
    source.sql(&settings.iter().map(for_both).collect::<String>());
    world.backup("full", "-U keeper");

    let report = world.run("pgthaw validate --start -j 2").quietly().stdout;
    assert_eq!(report.matches(": OK; ").count(), 3, "{report}");
    if world.has_client_tools() {
        let dump = world.run("pgthaw dump -d shop -- --create").quietly().stdout;
        for kept in
            ["4711\t€", "SET session_preload_libraries TO 'absent'", "ENABLE ALWAYS", "CONNECTION LIMIT = 0"]
        {
            assert_says(&dump, kept);
        }
        for role in ["", "-U weak"] {
            assert_says(&world.ok(&format!("pgthaw dump -d shop {role} -- -t orders")), "4711");
        }
    }
}

#[test]
fn a_cluster_whose_every_database_is_closed_is_opened() {
    let world = World::new(16);
    let source = world.source();
    source.sql("CREATE TABLE t AS SELECT 4711; BEGIN; TRUNCATE t; PREPARE TRANSACTION 'it''s'");
    source.sql("UPDATE pg_database SET datallowconn = false");
    world.backup("full", "-s base");
    assert_says(&world.ok("pgthaw dump -d postgres"), "\n4711\n");
    assert_eq!(world.ok("pgthaw validate --start").matches(": OK; ").count(), 2);
    assert_eq!(world.ok("pgthaw run --rollback-prepared -- psql -XAtc 'TABLE t'"), "4711");
}

#[test]
fn names_in_any_encoding_work() {
    for (major, encoding) in [(15, "SQL_ASCII"), (16, "LATIN1"), (18, "LATIN1")] {
        let world = World::new(major);
        let source = world.source_with(&format!("-E {encoding}"), "");
        world.ok(&format!(
            r#"export PGCLIENTENCODING={encoding} PGPORT={}
               printf 'CREATE DATABASE "caf\xe9"; CREATE ROLE "r\xf4le"; CREATE DATABASE unicode ENCODING UTF8 TEMPLATE template0' | psql -X -v ON_ERROR_STOP=1
               printf 'CREATE TABLE "gr\xfc\xdfe" (id int PRIMARY KEY); INSERT INTO "gr\xfc\xdfe" VALUES (4711)' | psql -X -v ON_ERROR_STOP=1 $'caf\xe9'
               PGCLIENTENCODING=UTF8 psql -X unicode -c 'CREATE DATABASE "日本"'"#,
            source.port
        ));
        world.backup("full", "");
        let report = world.run("pgthaw validate --start").quietly().stdout;
        assert_eq!(report.matches(": OK; ").count(), 5, "{report}");
        for typed in [r"$'caf\xe9'", "café"] {
            assert_says(&world.ok(&format!("pgthaw dump -d {typed}")), "\n4711\n");
        }
        world.ok("pgthaw dump -d 日本");
        let hex = r#"psql -XAtc "SELECT textsend(current_user || current_database())""#;
        let expected = r"\x72f46c65636166e9";
        assert_eq!(world.ok(&format!("pgthaw run -d café -U rôle -- {hex}")), expected);
        let url = "$(pgthaw clone create c -d café -U rôle --listen 127.0.0.1:0)";
        assert_eq!(world.ok(&format!("{hex} \"{url}\"")), expected);
        world.fails("pgthaw dump -d absent", r"it has postgres, caf\xe9, unicode, 日本, template1");
    }
}

#[test]
fn an_index_is_checked_with_the_settings_that_its_function_expects() {
    for major in [15, 18] {
        check_indexes_on_functions(major);
    }
}

/// A real oversight of amcheck's takes a million rows and luck. These functions give the index's value in one call only.
#[test]
fn an_index_that_passes_once_by_chance_is_still_damaged() {
    let world = World::new(15);
    let source = world.source();
    for lucky in [2, 3] {
        source.sql(&format!(
            "CREATE SEQUENCE calls{lucky} START {lucky}; CREATE TABLE t{lucky} AS SELECT 1 n;
             CREATE FUNCTION f{lucky}(int) RETURNS bool IMMUTABLE LANGUAGE plpgsql
                 AS $$BEGIN RETURN nextval('public.calls{lucky}') = {lucky}; END$$;
             CREATE INDEX lucky{lucky} ON t{lucky} (f{lucky}(n)); SELECT setval('calls{lucky}', 1, false)"
        ));
    }
    world.backup("damaged", "");
    let report = world.run("pgthaw validate --start").failed(1, "its databases have 2 problems").stdout;
    assert_says(&report, "  public.lucky2: heap tuple");
    assert_says(&report, "  public.lucky3: heap tuple");
}

/// Functions that name a helper without its schema, and that an index does not name itself.
const INDIRECT_CALLS: &str = "
    CREATE FUNCTION folded(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT lower($1)';
    CREATE FUNCTION compare(text, text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN bttextcmp(folded($1), folded($2)); END';
    CREATE OPERATOR CLASS caseless FOR TYPE text USING btree AS OPERATOR 1 <, FUNCTION 1 compare;
    CREATE FUNCTION helper(text) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT length($1)';
    CREATE FUNCTION safe(text) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN helper($1); EXCEPTION WHEN OTHERS THEN RETURN NULL; END';
    CREATE FUNCTION wrapper(text) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.safe($1)';
    CREATE OPERATOR @@@ (RIGHTARG = text, FUNCTION = safe);
    CREATE TABLE words (word text); CREATE INDEX by_class ON words (word caseless);
    CREATE INDEX by_operator ON words ((@@@ word)); CREATE INDEX by_wrapper ON words (wrapper(word));
    INSERT INTO words VALUES ('a'), ('B'), ('c')";

/// Indexes that were filled with the settings of a role that has no grant, and with a session's own.
const ZONED_WRITERS: &str = "
    CREATE ROLE caller; ALTER ROLE caller SET timezone = 'Asia/Tokyo'; ALTER DATABASE postgres SET timezone = 'Europe/Berlin';
    CREATE FUNCTION clock(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT $1::timestamptz::text';
    CREATE TABLE by_caller (at text); CREATE INDEX ON by_caller (clock(at));
    CREATE TABLE in_utc (at timestamptz); CREATE INDEX ON in_utc (lib.day(at));
    CREATE TABLE far (at timestamptz); CREATE INDEX ON far (lib.day(at));
    SET timezone = 'Asia/Tokyo'; INSERT INTO by_caller VALUES ('2020-01-01 20:00Z');
    SET timezone = 'UTC'; INSERT INTO in_utc VALUES ('2020-01-01 23:30Z');
    SET timezone = 'America/New_York'; INSERT INTO far VALUES ('2020-01-01 04:30Z'), ('2020-01-01 05:30Z')";

/// Indexes that were filled by sessions with formats of their own.
const FORMATTING_WRITERS: &str = "
    CREATE FUNCTION printed(anyelement) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1::text; END';
    CREATE TABLE formats AS SELECT interval '1 day' span, date '2020-01-02' due, 1 / 7::float8 part, bytea 'ab' bytes;
    SET intervalstyle = iso_8601; CREATE INDEX ON formats (printed(span)); RESET intervalstyle;
    SET datestyle = German; CREATE INDEX ON formats (printed(due)); RESET datestyle;
    SET extra_float_digits = 0; CREATE INDEX ON formats (printed(part)); RESET extra_float_digits;
    SET bytea_output = escape; CREATE INDEX ON formats (printed(bytes))";

fn check_indexes_on_functions(major: u32) {
    let world = World::new(major);
    let source = world.source();
    source.sql(
        "CREATE ROLE app LOGIN SUPERUSER; ALTER ROLE app SET search_path = lib, data; ALTER ROLE app SET app.salt = 'x';
         CREATE SCHEMA lib; CREATE SCHEMA data; CREATE SCHEMA elsewhere;
         SET ROLE app; SET search_path = lib, elsewhere; SET app.salt = 'x';
         CREATE FUNCTION lib.salted(text) RETURNS text IMMUTABLE LANGUAGE sql AS $$SELECT $1 || current_setting('app.salt')$$;
         CREATE FUNCTION lib.key(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN salted($1); END';
         CREATE FUNCTION elsewhere.hidden(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT $1';
         CREATE FUNCTION lib.other_key(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN hidden($1); END';
         CREATE TABLE data.people (name text);
         CREATE INDEX by_key ON data.people (key(name)); CREATE INDEX by_other_key ON data.people (other_key(name));
         INSERT INTO data.people VALUES ('Ann');
         CREATE FUNCTION lib.day(timestamptz) RETURNS date IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1::date; END';
         CREATE TABLE data.visits (at timestamptz); CREATE INDEX by_day ON data.visits (day(at));
         CREATE ROLE writer; ALTER ROLE writer SET timezone = 'Asia/Tokyo'; GRANT INSERT ON data.visits TO writer;
         SET timezone = 'Asia/Tokyo'; INSERT INTO data.visits VALUES ('2026-03-02 01:00')",
    );
    source.sql(INDIRECT_CALLS);
    source.sql(ZONED_WRITERS);
    source.sql(FORMATTING_WRITERS);
    world.backup("sound", "");
    let report = world.run("pgthaw validate --start").quietly().stdout;
    assert_says(&report, "database postgres: OK");
    assert_says(
        &report,
        "note: data.by_other_key: not compared with its table: function hidden(text) does not exist",
    );
    assert!(!report.contains("by_key") && !report.contains("by_day"), "{report}");
    assert_eq!(report.matches("note: ").count(), 1, "{report}");

    source.sql("ALTER ROLE app SET app.salt = 'y'");
    world.backup("inconsistent", "");
    let outcome = world.run("pgthaw validate --start").failed(1, "its databases have 1 problems");
    assert_says(&outcome.stdout, "  data.by_key: heap tuple");

    // These indexes miss a row. The one whose order cannot be computed any more is not known to be damaged.
    source.sql(
        "ALTER ROLE app SET app.salt = 'x'; CREATE INDEX plain ON in_utc (at); CREATE INDEX built_in ON words (upper(word));
         CREATE VIEW stale AS SELECT * FROM pg_index WHERE indrelid = 'in_utc'::regclass OR indexrelid = 'built_in'::regclass;
         UPDATE stale SET indisready = false; INSERT INTO in_utc VALUES ('2020-06-01'); INSERT INTO words VALUES ('d');
         UPDATE stale SET indisready = true; DROP FUNCTION folded",
    );
    world.backup("damaged", "");
    let report = world.run("pgthaw validate --start").failed(1, "its databases have 3 problems").stdout;
    for index in ["in_utc_day_idx", "plain", "built_in"] {
        assert_says(&report, &format!("  public.{index}: heap tuple"));
    }
    assert_says(&report, "public.by_class: function folded(text) does not exist");
}

#[test]
fn a_server_that_goes_down_in_one_database_is_no_verdict_on_it_or_the_others() {
    let world = World::new(17);
    let source = world.source_with(
        "",
        "restart_after_crash = off\nmax_connections = 6\nsuperuser_reserved_connections = 1",
    );
    source.sql(
        "CREATE TABLE t AS SELECT 1 AS id; CREATE TABLE armed ();
         CREATE FUNCTION crash() RETURNS void LANGUAGE plpgsql
             AS $$BEGIN EXECUTE format('COPY (SELECT) TO PROGRAM ''kill -9 %s''', pg_backend_pid()); END$$;
         CREATE FUNCTION key(int) RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS 'BEGIN PERFORM public.crash() FROM public.armed; RETURN $1; END';
         CREATE INDEX fatal ON t (key(id)); INSERT INTO armed DEFAULT VALUES",
    );
    world.backup("full", "");
    let outcome = world
        .run("pgthaw validate --start -j 8")
        .failed(1, "no damage was found, but not every database was checked");
    assert_says(&outcome.stdout, "database postgres: NOT CHECKED; ");
    assert_says(&outcome.stdout, "database template1: OK");
    assert!(!outcome.stdout.contains("FAILED"), "{outcome:#?}");
}

#[test]
fn no_setting_hides_damage_and_damaged_catalogs_are_damage() {
    let world = World::new(18);
    let source = world.source_with("--no-data-checksums", "zero_damaged_pages = on");
    let databases = ["page", "sequence", "index", "catalog", "directory"];
    for database in databases {
        source.sql(&format!("CREATE DATABASE {database}_lost"));
    }
    let file_of = |database: &str, relation: &str| {
        let database = format!("{database}_lost");
        source.sql_in(&database, "CREATE TABLE t AS SELECT generate_series(1, 2000) id; CREATE INDEX i ON t USING hash (id); CREATE SEQUENCE s");
        format!("source/{}", source.sql_in(&database, &format!("SELECT pg_relation_filepath('{relation}')")))
    };
    let damage = [
        format!("yes | head -c 8192 | dd of={} conv=notrunc status=none || true", file_of("page", "t")),
        format!("truncate -s 0 {}", file_of("sequence", "s")),
        format!("truncate -s 0 {}", file_of("index", "i")),
        format!(
            "dd if=/dev/zero of={} bs=8192 count=1 conv=notrunc status=none",
            file_of("catalog", "pg_class")
        ),
        format!("rm -r $(dirname {})", file_of("directory", "t")),
    ];
    source.stop();
    world.ok(&damage.join("\n"));
    source.start();
    world.backup("full", "--skip-block-validation");
    let report = world.run("pgthaw validate --start").failed(1, "its databases have").stdout;
    for database in databases {
        assert_says(&report, &format!("database {database}_lost: FAILED"));
    }
    world.fails("pgthaw dump -d page_lost", "invalid page in block 0");
    assert_says(&world.ok("pgthaw dump -d page_lost --set zero_damaged_pages=on"), "\n2000\n");
}
