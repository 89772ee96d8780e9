//! What a restored server does by itself: its timeline, its archiving, its pause, and its life as a standby.

use crate::harness::{ARCHIVING, Server, World, wait_for};
use crate::histories::{LATEST, ROWS, assert_says, backed_up, commit, rows_at};

on_every_version!(a_standby_follows_its_primary_through_a_failover_and_past_stray_timelines);

/// Commits a row, sees it archived, and returns the server's timeline.
fn archive_row(server: &Server<'_>, value: &str) -> u32 {
    commit(server, value);
    let segment = server.archive_wal();
    // A checkpoint hands the archiver any old segment that is not marked as archived.
    server.sql("CHECKPOINT");
    server.archive_wal();
    assert_eq!(server.sql("SELECT failed_count FROM pg_stat_archiver"), "0");
    u32::from_str_radix(&segment[..8], 16).unwrap()
}

fn await_rows(server: &Server<'_>, rows: &str) {
    server.wait_until(&format!("string_agg(v, ',') = '{rows}' FROM t"));
}

#[test]
fn every_restored_server_has_a_timeline_of_its_own_and_can_archive() {
    let world = World::new(15);
    let source = world.source_with("--wal-segsize=1", "");
    source.sql("CREATE TABLE t (v text)");
    world.backup("before-archiving", "");
    world.append("source/postgresql.conf", ARCHIVING);
    source.stop();
    source.start();
    world.backup("archiving", "");
    archive_row(&source, "source");
    source.stop();

    // All are prepared before any is started.
    world.ok("pgthaw restore -D rehearsal --no-sync; pgthaw restore -D real --no-sync
              pgthaw restore -D quiet --no-sync --archive-mode=off
              pgthaw restore -D early --no-sync -i before-archiving");
    for (directory, timeline) in [("rehearsal", 2), ("real", 3), ("quiet", 4), ("early", 5)] {
        let server = world.recover(directory);
        if server.sql("SHOW archive_mode") == "off" {
            world.append(&format!("{directory}/postgresql.auto.conf"), ARCHIVING);
            server.stop();
            server.start();
        }
        assert_eq!(archive_row(&server, directory), timeline);
        server.stop();
        assert_eq!(rows_at(&world, &format!("--recovery-target-timeline={timeline}")).0, directory);
    }

    world.mount("mnt", "-i archiving --keep-config");
    assert_eq!(archive_row(&world.recover("mnt"), "mounted"), 6);
}

#[test]
fn an_old_partial_segment_does_not_stop_a_server_from_archiving() {
    let world = World::new(17);
    let source = backed_up(&world);
    let standbys = ["first", "second"].map(|directory| world.standby(&source, directory));
    commit(&source, "one");
    await_rows(&standbys[0], "common,one");
    world.backup("of-standby", &format!("-D first -p {}", standbys[0].port));
    standbys[0].sql("ALTER SYSTEM SET primary_conninfo = ''; SELECT pg_reload_conf()");
    standbys[0].wait_until("count(*) = 0 FROM pg_stat_wal_receiver");
    commit(&source, "two");
    await_rows(&standbys[1], "common,one,two");
    source.pg_ctl("-m immediate stop");

    standbys[1].pg_ctl("promote");
    assert_eq!(archive_row(&standbys[1], "second"), 2);
    world.ok("pgthaw restore -D restored --no-sync -i of-standby");
    assert_eq!(archive_row(&world.recover("restored"), "restored"), 3);
    // This one has a shorter beginning of the same segment to archive. It must learn only of the timelines.
    world.ok("cp cat/wal/main/*.history first/pg_wal");
    standbys[0].stop();
    world.append("first/postgresql.auto.conf", "recovery_target_timeline = current");
    standbys[0].start();
    standbys[0].pg_ctl("promote");
    assert_eq!(archive_row(&standbys[0], "first"), 4);
    world.ok("grep -q \"is another server's, and stays\" first.log");
}

fn a_standby_follows_its_primary_through_a_failover_and_past_stray_timelines(major: u32) {
    let world = World::new(major);
    let source = backed_up(&world);
    let make_stray = |directory: &str, timeline| {
        world.ok(&format!("pgthaw restore -D {directory} --no-sync -i first"));
        let stray = world.recover(directory);
        assert_eq!(archive_row(&stray, "stray"), timeline);
        stray.stop();
    };
    make_stray("stray", 2);
    commit(&source, "one");
    world.backup("second", "-b DELTA");

    // One is made a replica by its restore, and the other by hand from a backup that the stray timeline follows.
    world.ok("pgthaw restore -D replica -R --no-sync; pgthaw restore -D manual --no-sync -i first; touch manual/standby.signal");
    world.append("manual/postgresql.auto.conf", &format!("primary_conninfo = 'port={}'", source.port));
    let [replica, manual] = ["replica", "manual"].map(|directory| world.start(directory));
    commit(&source, "two");
    for standby in [&replica, &manual] {
        await_rows(standby, "common,one,two");
    }

    source.stop();
    manual.pg_ctl("promote");
    assert_eq!(archive_row(&manual, "three"), 3);
    make_stray("later-stray", 4);
    replica
        .sql(&format!("ALTER SYSTEM SET primary_conninfo = 'port={}'; SELECT pg_reload_conf()", manual.port));
    await_rows(&replica, "common,one,two,three");
    for server in [&replica, &manual] {
        server.stop();
        server.start();
    }
    commit(&manual, "four");
    await_rows(&replica, "common,one,two,three,four");
    assert_eq!(replica.sql("SELECT pg_is_in_recovery()"), "t");
}

#[test]
fn a_replica_that_slept_through_a_failover_does_not_replay_the_old_primarys_last_wal() {
    let world = World::new(15);
    let old = backed_up(&world);
    world.ok("pgthaw restore -D stray --no-sync");
    assert_eq!(archive_row(&world.recover("stray"), "stray"), 2);
    world.ok("pgthaw restore -D new -R --no-sync; pgthaw restore -D replica -R --no-sync");
    let new = world.start("new");
    commit(&old, "one");
    await_rows(&new, "common,one");
    new.pg_ctl("promote");
    commit(&old, "fenced");
    old.archive_wal();
    old.stop();
    assert_eq!(archive_row(&new, "two"), 3);

    // At first it knows only the old primary, which is gone.
    let replica = world.start("replica");
    wait_for("the fork", || world.ok("cat replica.log").contains("is left to the primary"));
    let cascaded = world.standby(&replica, "cascaded");
    replica.sql(&format!("ALTER SYSTEM SET primary_conninfo = 'port={}'; SELECT pg_reload_conf()", new.port));
    await_rows(&replica, "common,one,two");
    await_rows(&cascaded, "common,one,two");
}

#[test]
fn a_server_that_archives_in_recovery_stores_nothing_false_under_a_real_name() {
    let world = World::new(16);
    let source = backed_up(&world);
    let [rehearsal, standby] = ["rehearsal", "standby"].map(|directory| world.standby(&source, directory));
    world.append("standby/postgresql.auto.conf", "archive_mode = always");
    commit(&source, "one");
    await_rows(&standby, "common,one");
    world.backup("always", &format!("-D standby -p {}", standby.port));
    standby.stop();
    commit(&source, "two");
    await_rows(&rehearsal, "common,one,two");
    // This leaves in the archive only the beginning of the segment that the source is writing.
    rehearsal.pg_ctl("promote");
    rehearsal.archive_wal();
    rehearsal.stop();
    let restore = "pgthaw restore -D restored --no-sync -i always --recovery-target-timeline=1";
    assert_says(&world.run(restore).succeeded().stderr, "archive_mode is set to 'on'");

    world.ok("mkdir copies");
    let copying = format!("archive_command = 'cp %p {}/%f'", world.absolute("copies"));
    world.ok("pgthaw restore -D replica -R --no-sync -i always --primary-conninfo port=1");
    world.append("replica/postgresql.auto.conf", &copying);
    let replica = world.start("replica");
    wait_for("a look for timelines", || world.ok("cat replica.log").contains("00000003.history"));
    replica.pg_ctl("promote");
    assert_eq!(archive_row(&replica, "promoted"), 3);
    assert_eq!(
        world.ok("cd copies; ls *.history; ls | grep -cx '00000001.\\{16\\}' || true"),
        "00000003.history\n0"
    );
    world.ok("cmp replica/pg_wal/00000002.history rehearsal/pg_wal/00000002.history");
}

#[test]
fn of_two_servers_that_took_one_number_only_the_first_to_archive_can() {
    let world = World::new(17);
    backed_up(&world).stop();
    world.ok("pgthaw restore -D quiet --no-sync --archive-mode=off; pgthaw restore -D real --no-sync");
    let quiet = world.recover("quiet");
    for _ in 0..3 {
        commit(&quiet, "quiet");
        quiet.sql("SELECT pg_switch_wal(); CHECKPOINT");
    }
    assert_eq!(archive_row(&world.recover("real"), "real"), 2);
    world.append("quiet/postgresql.auto.conf", ARCHIVING);
    quiet.stop();
    quiet.start();
    commit(&quiet, "quiet");
    quiet.sql("SELECT pg_switch_wal()");
    quiet.wait_until("failed_count > 0 AND archived_count = 0 FROM pg_stat_archiver");
    world.ok("grep -q '00000002.history.*different contents' quiet.log");
}

#[test]
fn the_users_own_restore_command_does_not_lead_to_a_stray_timeline() {
    let world = World::new(15);
    let source = backed_up(&world);
    world.ok("pgthaw restore -D stray --no-sync");
    assert_eq!(archive_row(&world.recover("stray"), "stray"), 2);
    archive_row(&source, "one");
    let command = "--restore-command 'pgthaw archive-get --wal-file-name=%f --wal-file-path=%p'";
    world.ok(&format!("pgthaw restore -D latest --no-sync --archive-mode=off {command} --at latest"));
    assert_eq!(world.recover("latest").sql(ROWS), "common,one");
    let said = world.run(&format!("pgthaw restore -D replica -R --no-sync {command}")).succeeded().stderr;
    assert_says(&said, "the replica is held to timeline 1");
    commit(&source, "two");
    await_rows(&world.start("replica"), "common,one,two");
}

#[test]
fn a_target_can_be_moved_on_and_the_end_command_replaced_during_a_pause() {
    let world = World::new(16);
    let source = backed_up(&world);
    commit(&source, "one");
    source.sql("SELECT pg_create_restore_point('later')");
    source.archive_wal();
    world.ok("pgthaw restore -D restored --no-sync --archive-mode=off --recovery-target-stop=immediate");
    let server = world.start("restored");
    server.wait_until("pg_get_wal_replay_pause_state() = 'paused'");
    server.sql("ALTER SYSTEM RESET recovery_target_lsn; ALTER SYSTEM SET recovery_end_command = 'true'");
    world.append("restored/postgresql.conf", "recovery_target_name = later");
    server.stop();
    server.start();
    server.wait_until("pg_get_wal_replay_pause_state() = 'paused'");
    assert_eq!(server.sql(ROWS), "common,one");
    server.sql("SELECT pg_wal_replay_resume()");
    server.wait_until("NOT pg_is_in_recovery()");
    server.wait_until("count(*) = 0 FROM pg_file_settings WHERE name ~ '^(recovery_|restore_)'");
}

#[test]
fn a_replica_outlives_an_outage_of_the_catalog() {
    let world = World::new(16);
    let source = backed_up(&world);
    world.ok("pgthaw restore -D replica -R --no-sync");
    let replica = world.start("replica");
    source.wait_until("count(*) = 1 FROM pg_stat_replication WHERE state = 'streaming'");
    world.ok("mv cat away; mkdir cat");
    source.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_replication");
    commit(&source, "one");
    await_rows(&replica, "common,one");
    replica.stop();
    replica.start();
    commit(&source, "two");
    await_rows(&replica, "common,one,two");
}

#[test]
fn a_server_that_cannot_pause_is_shut_down_with_a_warning() {
    let world = World::new(15);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (v text); CREATE TABLE other (n int); ALTER SYSTEM SET hot_standby = off");
    let overflow = "BEGIN; DO \\$\\$ BEGIN FOR n IN 1..100 LOOP BEGIN INSERT INTO other VALUES (n);
                    EXCEPTION WHEN others THEN END; END LOOP; END \\$\\$; SELECT pg_sleep(600)";
    let _open = world.spawn(&format!("exec psql -p {} -c \"{overflow}\"", source.port));
    source.wait_until("count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
    world.ok("pgthaw backup");
    commit(&source, "one");
    source.sql("SELECT pg_create_restore_point('during')");
    source.sql("SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
    source.sql("CHECKPOINT; SELECT pg_create_restore_point('after')");
    source.archive_wal();

    let said =
        world.run("pgthaw restore -D during --no-sync --recovery-target-name during").succeeded().stderr;
    assert_says(&said, "warning: the server cannot pause at the restore point \"during\"");
    world.server("during").try_start("");
    wait_for("the shutdown", || world.ok("pg_controldata during").contains("shut down in recovery"));

    let said = world.run("pgthaw restore -D after --no-sync --recovery-target-name after").succeeded().stderr;
    assert!(!said.contains("pause"), "{said}");
    let paused = world.start("after");
    paused.wait_until("pg_get_wal_replay_pause_state() = 'paused'");
    assert_eq!(paused.sql(ROWS), "one");
}

#[test]
fn no_recovery_setting_is_left_whatever_was_altered_meanwhile() {
    let world = World::new(18);
    let source = backed_up(&world);
    let time = commit(&source, "one");
    commit(&source, "two");
    source.archive_wal();
    world.ok(&format!("pgthaw restore -D restored --no-sync --archive-mode=off --at {time}"));
    world.mount("mnt", &format!("--at {time} --recovery-target-action=pause"));
    for directory in ["restored", "mnt"] {
        let server = world.start(directory);
        server.wait_until("pg_get_wal_replay_pause_state() = 'paused'");
        server
            .sql("ALTER SYSTEM SET work_mem = '8MB'; SELECT pg_reload_conf(); SELECT pg_wal_replay_resume()");
        server.wait_until("NOT pg_is_in_recovery()");
        let left = "SELECT string_agg(name, ',') FROM pg_file_settings WHERE name ~ '^(recovery_|restore_|work_mem)'";
        assert_eq!(server.sql(left), "work_mem");
        world.ok(&format!("test ! -e {directory}/pgthaw_recovery.sh"));
        let standby = world.standby(&server, &format!("{directory}-standby"));
        commit(&server, "three");
        await_rows(&standby, "common,one,three");
    }
}

#[test]
fn a_standby_that_is_restored_to_the_end_of_the_archive_goes_on_with_its_primary() {
    let world = World::new(16);
    let old = backed_up(&world);
    commit(&old, "archived");
    old.archive_wal();
    world.ok(&format!("pgthaw restore -D latest -R --no-sync {LATEST}"));
    let new = world.start("latest");
    commit(&old, "streamed");
    await_rows(&new, "common,archived,streamed");
    assert_eq!(new.sql("SELECT pg_is_in_recovery()"), "t");

    // The new timeline has archived no segment, and the old one goes on past the fork.
    new.pg_ctl("promote");
    commit(&new, "new");
    new.wait_until("count(*) = 1 FROM pg_ls_archive_statusdir() WHERE name LIKE '%.partial.done'");
    let restore = "pgthaw restore --no-sync --archive-mode=off --recovery-target-timeline=2";
    let primary = format!("port={}", new.port);
    let said = world.run(&format!("{restore} -D replica -R --primary-conninfo {primary}")).succeeded().stderr;
    assert!(!said.contains("production went on"), "{said}");
    world.ok(&format!("{restore} -D manual; touch manual/standby.signal; {restore} -D alone"));
    world.append("manual/postgresql.auto.conf", &format!("primary_conninfo = '{primary}'"));
    commit(&old, "fenced");
    old.archive_wal();
    for directory in ["replica", "manual"] {
        let standby = world.start(directory);
        await_rows(&standby, "common,archived,streamed,new");
        assert_eq!(standby.sql("SELECT pg_is_in_recovery()"), "t");
    }
    let alone = world.recover("alone");
    assert_eq!(alone.sql(ROWS), "common,archived,streamed");
    assert_eq!(alone.sql("SELECT left(pg_walfile_name(pg_current_wal_lsn()), 8)"), "00000003");
}
