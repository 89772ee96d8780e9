//! When PAGE and PTRACK may be trusted, and what AUTO makes of that.

use crate::harness::{ARCHIVING, World};
use crate::sources::PTRACK;

const TABLE: &str = "CREATE TABLE t AS SELECT 0 AS v, n FROM generate_series(1, 100000) n; VACUUM FREEZE t";
const SUM: &str = "psql -Atc 'SELECT sum(v) FROM t'";

#[test]
fn auto_takes_the_cheapest_mode_that_is_safe_and_a_gap_is_never_guessed_over() {
    let world = World::new(15);
    let source = world.archiving_source();
    source.sql(TABLE);
    let auto = |id: &str| {
        source.sql("UPDATE t SET v = v + 1 WHERE n = 500");
        world.backup(id, "-b AUTO");
        assert_eq!(world.ok(&format!("pgthaw run -i {id} -- {SUM}")), source.sql("SELECT sum(v) FROM t"));
        world.show(id)["backup-mode"].take()
    };
    assert_eq!([auto("a"), auto("b")], ["FULL", "PAGE"]);
    source.archive_wal();
    let lost = source.archive_wal();
    source.archive_wal();
    world.ok(&format!("rm cat/wal/main/{lost}.zst"));
    world.fails("pgthaw backup --stream -b PAGE -i gap --archive-timeout 2", &lost);
    world.fails("pgthaw backup --stream -b PTRACK -i absent", "ptrack extension is not in this database");
    source.sql(PTRACK);
    world.fails("pgthaw backup --stream -b PTRACK -i late", "after the start of backup b");
    assert_eq!([auto("c"), auto("d")], ["DELTA", "PTRACK"]);
    source.sql(r#"UPDATE "p track".since SET lsn = '0/0'"#);
    world.fails("pgthaw backup --stream -b PTRACK -i off", "switched off");
    source.sql(r#"CREATE ROLE anyone; ALTER FUNCTION "p track".ptrack_init_lsn OWNER TO anyone"#);
    world.fails("pgthaw backup --stream -b PTRACK -i untrusted", "ptrack extension is not in this database");
}

#[test]
fn summaries_serve_page_when_asked_for_and_need_no_archive() {
    for major in [17, 18] {
        let world = World::new(major);
        let source = world.source_with("", "summarize_wal = on");
        source.sql(TABLE);
        world.backup("full", "");
        source.sql("UPDATE t SET v = 1 WHERE n % 9000 = 0; DELETE FROM t WHERE n > 99000; VACUUM t; CREATE DATABASE d STRATEGY FILE_COPY");
        world.backup("page", "-b PAGE --wal-summaries");
        assert_eq!(world.ok(&format!("pgthaw run -i page -- {SUM} -c '\\c d' -c 'SELECT 1' -q")), "11\n1");
        source.sql("UPDATE t SET v = 2 WHERE n = 1; CHECKPOINT; UPDATE t SET v = 3 WHERE n = 1; CHECKPOINT");
        source.wait_until("summarized_lsn >= (SELECT redo_lsn FROM pg_control_checkpoint()) FROM pg_get_wal_summarizer_state()");
        world.ok("ls source/pg_wal/summaries/*.summary | tail -n 2 | xargs rm");
        world.fails("pgthaw backup --stream -b PAGE --wal-summaries -i gap", "no WAL summary from");
        source.sql("ALTER SYSTEM SET summarize_wal = off; SELECT pg_reload_conf()");
        world.fails(
            "pgthaw backup --stream -b PAGE --wal-summaries -i off",
            "PAGE cannot tell what has changed",
        );
    }
}

#[test]
fn page_follows_the_wal_across_a_promotion() {
    let world = World::new(16);
    let source = world.source_with("--wal-segsize=1", ARCHIVING);
    source.sql(TABLE);
    world.ok("pgthaw backup -i full");
    let standby = world.standby(&source, "standby");
    source.sql("UPDATE t SET v = 1 WHERE n = 10");
    source.archive_wal();
    source.sql("UPDATE t SET v = 2 WHERE n = 50000");
    standby.wait_until("sum(v) = 3 FROM t");
    source.pg_ctl("-m immediate stop");
    standby.pg_ctl("promote");
    standby.sql("UPDATE t SET v = 4 WHERE n = 90000; CHECKPOINT");
    world.ok("pgthaw backup -b PAGE -D standby -i page");
    assert_eq!(world.ok(&format!("pgthaw run -i page -- {SUM}")), "7");
}

#[test]
fn no_record_of_changes_is_believed_for_a_cluster_that_was_put_back_or_a_standby_behind_the_parent() {
    let world = World::new(17);
    let source = world.source_with("--data-checksums", "summarize_wal = on");
    source.sql(&format!("{PTRACK} {TABLE}"));
    world.backup("full", "");
    let standby = world.standby(&source, "standby");
    let (slow, gate) = world.paused_backup("source", "--stream -b DELTA -i abandoned");
    let checkpointed = source.sql("SELECT pg_current_wal_lsn()");
    standby.wait_until(&format!("pg_last_wal_replay_lsn() >= '{checkpointed}'"));
    standby.sql("SELECT pg_wal_replay_pause(); CHECKPOINT");
    standby.wait_until("pg_get_wal_replay_pause_state() = 'paused'");
    source.sql("UPDATE t SET v = 1 WHERE n = 10; CHECKPOINT");
    drop(gate);
    slow.wait().succeeded();
    world.fails("pgthaw backup --stream -D standby -b PTRACK", "the server is behind backup abandoned");
    standby.stop();

    source.wait_until(&format!(
        "now() > '{}'::timestamptz + '1 s'",
        world.show("abandoned")["recovery-time"].as_str().unwrap()
    ));
    source.stop();
    // Without that file it stays on its timeline, as a cluster that is put back by other means does.
    world.ok("pgthaw restore -i full -I CHECKSUM --no-sync; rm source/recovery.signal");
    source.start();
    (0..6).for_each(|_| drop(source.sql("UPDATE t SET v = v + 1 WHERE n = 90000; SELECT pg_switch_wal()")));
    for mode in ["PTRACK", "PAGE --wal-summaries -s pro"] {
        world.fails(
            &format!("pgthaw backup --stream -b {mode}"),
            "was restored or copied after backup abandoned",
        );
    }
    world.backup("auto", "-b AUTO");
    assert_eq!(world.ok(&format!("pgthaw run -- {SUM}")), "6");
}
