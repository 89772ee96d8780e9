//! Which history a recovery follows, and which backup counts as the newest, when there has been more than one.

use crate::harness::{Server, World};

pub(crate) const ROWS: &str = "SELECT string_agg(v, ',') FROM t";
pub(crate) const LATEST: &str = "--recovery-target-stop=latest";

/// Commits each row by itself, and returns the time just after.
pub(crate) fn commit(server: &Server<'_>, values: &str) -> String {
    for value in values.split(',') {
        server.sql(&format!("INSERT INTO t VALUES ('{value}')"));
    }
    server.now()
}

/// An archiving source with the row `common`, and the streamed backup `first`.
pub(crate) fn backed_up(world: &World) -> Server<'_> {
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (v text)");
    commit(&source, "common");
    world.backup("first", "");
    source
}

/// The rows of a private server, and what was said on the way.
#[track_caller]
pub(crate) fn rows_at(world: &World, options: &str) -> (String, String) {
    let outcome = world.run(&format!("pgthaw run {options} -- psql -XAtc \"{ROWS}\"")).succeeded();
    (outcome.stdout.trim_end().into(), outcome.stderr)
}

#[track_caller]
pub(crate) fn assert_says(said: &str, words: &str) {
    assert!(said.contains(words), "{words:?} is not in:\n{said}");
}

fn promoted_standby<'a>(world: &'a World, primary: &Server<'_>) -> Server<'a> {
    let standby = world.standby(primary, "standby");
    standby.pg_ctl("promote");
    standby
}

#[test]
fn a_last_commit_on_a_fenced_or_returning_primary_does_not_make_it_production() {
    let world = World::new(15);
    let old = backed_up(&world);
    let before = commit(&old, "before");
    let new = promoted_standby(&world, &old);
    let early = commit(&new, "new-1");
    commit(&old, "fenced");
    old.stop();
    let late = commit(&new, "new-2");
    commit(&new, "new-3");
    old.start();
    commit(&old, "returned");
    old.archive_wal();
    new.archive_wal();

    assert_eq!(world.recovered(&format!("--at {late}"), ROWS), "common,before,new-1,new-2");
    assert_eq!(rows_at(&world, &format!("--at {before}")).0, "common,before");
    assert_eq!(rows_at(&world, &format!("--at {early}")).0, "common,before,new-1");
    let (rows, said) = rows_at(&world, LATEST);
    assert_eq!(rows, "common,before,new-1,new-2,new-3");
    assert_says(&said, "--recovery-target-timeline=1 selects timeline 1");
    let (rows, said) = rows_at(&world, "--recovery-target-timeline=1");
    assert_eq!(rows, "common,before,fenced,returned");
    assert_says(&said, "production went on along timeline 2");

    let reasons = world.run(&format!("pgthaw restore -D dry --dry-run --at {late}")).succeeded().stderr;
    assert_says(
        &reasons,
        "The history is timeline 2, and not timeline 1: timeline 1 was down while timeline 2 took commits",
    );
    assert_says(&reasons, "The backup is first: it is the newest on that history before the target");
}

#[test]
fn backups_of_a_fenced_primary_do_not_make_it_production() {
    let world = World::new(16);
    let old = backed_up(&world);
    let new = promoted_standby(&world, &old);
    let time = commit(&new, "n1,n2,n3");
    new.archive_wal();
    for id in ["fenced-1", "fenced-2", "fenced-3"] {
        world.backup(id, "");
        old.archive_wal();
    }
    world.ok("pgthaw retention --retention-redundancy 1 --delete-expired --delete-wal");
    assert_eq!(world.statuses(), "first:OK fenced-3:OK");
    assert_eq!(world.json("pgthaw check --no-connect --format json")["newest-backup"]["id"], "first");
    assert_eq!(rows_at(&world, &format!("--at {time}")).0, "common,n1,n2,n3");
    let (rows, said) = rows_at(&world, LATEST);
    assert_eq!(rows, "common,n1,n2,n3");
    assert_says(&said, "--recovery-target-timeline=1 selects timeline 1");
}

#[test]
fn without_an_archive_backups_of_a_fenced_primary_do_not_displace_its_successors() {
    let world = World::new(15);
    let old = world.source();
    old.sql("CREATE TABLE t (v text)");
    let new = promoted_standby(&world, &old);
    let of_new = format!("-D standby -p {}", new.port);
    commit(&new, "n1,n2,n3");
    world.backup("new-1", &of_new);
    for id in ["fenced-1", "fenced-2"] {
        world.backup(id, "");
        world.fails("pgthaw restore -D refused", &format!("choose one with -i {id} or -i new-1"));
    }
    world.ok("pgthaw retention --retention-redundancy 2 --delete-expired");
    assert_eq!(world.statuses(), "new-1:OK fenced-1:OK fenced-2:OK");

    commit(&new, "n4,n5,n6,n7,n8,n9");
    world.backup("new-2", &of_new);
    world.backup("fenced-3", "");
    assert_eq!(rows_at(&world, "").0, "n1,n2,n3,n4,n5,n6,n7,n8,n9");
}

#[test]
fn a_test_that_keeps_running_does_not_become_production_by_a_failover() {
    let world = World::new(15);
    let old = backed_up(&world);
    world.ok("pgthaw restore -D staging --no-sync");
    let staging = world.recover("staging");
    commit(&staging, "t1");
    staging.archive_wal();
    commit(&old, "old");
    world.ok("pgthaw restore -D new -R --no-sync");
    let new = world.start("new");
    new.wait_until("count(*) = 2 FROM t");
    old.stop();
    new.pg_ctl("promote");
    let time = commit(&new, "new");
    new.archive_wal();
    commit(&staging, "t2,t3,t4");
    staging.archive_wal();
    for target in [format!("--at {time}"), LATEST.into()] {
        assert_eq!(rows_at(&world, &target).0, "common,old,new");
    }
}

#[test]
fn two_servers_that_took_one_timeline_number_are_two_histories() {
    let world = World::new(18);
    let old = backed_up(&world);
    world.ok("pgthaw restore -D test --no-sync");
    let test = world.recover("test");
    commit(&test, "t1");
    test.archive_wal();
    commit(&old, "old");
    let new = world.standby(&old, "standby");
    old.stop();
    new.pg_ctl("promote");
    let time = commit(&new, "new");
    commit(&test, "t2");
    test.archive_wal();
    let backup = world.run(&format!("pgthaw backup --stream -i twin -D standby -p {}", new.port));
    assert_says(&backup.succeeded().stderr, "the backup recovers only to its own end");
    world.unrecoverable(&format!("--at {time}"), "-i twin --recovery-target-stop=immediate");
    world.fails("pgthaw check --no-connect", "the WAL of backup twin differs from the archive's");
    assert_eq!(rows_at(&world, "").0, "common,old,new");
}

#[test]
fn a_split_brain_is_refused_until_one_side_has_outlived_the_other() {
    let world = World::new(18);
    let old = backed_up(&world);
    let new = promoted_standby(&world, &old);
    commit(&old, "o1,o2");
    let during = commit(&new, "n1,n2");
    let xid = old.sql("INSERT INTO t VALUES ('o3') RETURNING pg_current_xact_id()");
    commit(&new, "n3");
    old.archive_wal();
    new.archive_wal();
    let both = "--recovery-target-timeline=1 or --recovery-target-timeline=2";
    for target in [format!("--at {during}"), LATEST.into(), format!("--recovery-target-xid {xid}")] {
        world.unrecoverable(&target, both);
    }
    assert_eq!(rows_at(&world, &format!("--at {during} --recovery-target-timeline=2")).0, "common,n1,n2");

    commit(&old, "o4,o5,o6");
    old.archive_wal();
    assert_eq!(rows_at(&world, LATEST).0, "common,o1,o2,o3,o4,o5,o6");
}

#[test]
fn a_test_restore_is_not_production_even_if_it_is_backed_up() {
    let world = World::new(17);
    let source = backed_up(&world);
    world.ok("pgthaw restore -D test --no-sync");
    let test = world.recover("test");
    commit(&source, "p1");
    let during = commit(&test, "t1,t2,t3");
    world.backup("of-test", &format!("-D test -p {}", test.port));
    test.archive_wal();
    commit(&source, "p2,p3,p4");
    source.archive_wal();

    assert_eq!(rows_at(&world, &format!("--at {during}")).0, "common,p1");
    assert_eq!(rows_at(&world, LATEST).0, "common,p1,p2,p3,p4");
    let (rows, said) = rows_at(&world, "");
    assert_eq!(rows, "common");
    assert_says(&said, "-i of-test selects timeline 2");
    assert_eq!(world.json("pgthaw check --no-connect --format json")["newest-backup"]["id"], "first");
    world.ok("pgthaw retention --retention-redundancy 1 --delete-expired --delete-wal");
    assert_eq!(rows_at(&world, LATEST).0, "common,p1,p2,p3,p4");
}

#[test]
fn a_restore_says_what_it_leaves_behind_and_does_not_hide_it_from_the_next() {
    let world = World::new(16);
    let source = backed_up(&world);
    commit(&source, "later");
    source.archive_wal();
    source.pg_ctl("-m immediate stop");
    let said = world.run("pgthaw restore -D hasty --no-sync").succeeded().stderr;
    assert_says(&said, "warning: the archive has later commits, up to 20");
    assert_says(&said, LATEST);
    let hasty = world.recover("hasty");
    assert_eq!(hasty.sql(ROWS), "common");
    hasty.archive_wal();
    assert_eq!(world.recovered(LATEST, ROWS), "common,later");
}

#[test]
fn the_last_commits_of_a_crashed_primary_are_found_in_its_successors_first_segment() {
    let world = World::new(15);
    let source = backed_up(&world);
    let standby = world.standby(&source, "standby");
    let time = commit(&source, "unarchived");
    commit(&source, "last");
    standby.wait_until("count(*) = 3 FROM t");
    source.pg_ctl("-m immediate stop");
    standby.pg_ctl("promote");
    commit(&standby, "new");
    standby.archive_wal();
    world.ok("rm cat/wal/main/*.partial.zst");
    assert_eq!(world.recovered(&format!("--at {time}"), ROWS), "common,unarchived");
}

#[test]
fn a_backup_of_a_standby_is_as_old_as_its_last_commit() {
    let world = World::new(15);
    let source = world.source();
    source.sql("CREATE TABLE t (v text)");
    let standby = world.standby(&source, "standby");
    let replayed = commit(&source, "old");
    standby.wait_until("count(*) = 1 FROM t");
    standby.sql("ALTER SYSTEM SET primary_conninfo = ''; SELECT pg_reload_conf()");
    standby.wait_until("count(*) = 0 FROM pg_stat_wal_receiver");
    source.wait_until(&format!("clock_timestamp() > {replayed}::timestamptz + '3 s'"));
    let of_standby = format!("pgthaw backup --stream -D standby -p {}", standby.port);
    let said = world.run(&format!("{of_standby} -i stale")).succeeded().stderr;
    assert_says(
        &said,
        "warning: the standby is not connected to a primary, and has replayed no commit since",
    );
    world.fails("pgthaw check --no-connect --max-age 2s", "the newest good backup, stale, is too old");
    // It was taken after this time, but its data is not too late for it.
    assert_eq!(rows_at(&world, &format!("--at {replayed}")).0, "old");

    commit(&source, "new");
    world.backup("good", "");
    world.ok(&format!("{of_standby} -i staler; pgthaw retention --retention-redundancy 1 --delete-expired"));
    assert_eq!(world.statuses(), "good:OK");
    world.ok(&format!("{of_standby} -b DELTA -i on-top; pgthaw merge -i good -t merged"));
    assert_eq!(rows_at(&world, "").0, "old,new");
}

/// A library that moves the clock of every program that loads it.
fn clock_off_by(world: &World, days: i32) -> String {
    let source = format!(
        "#include <sys/syscall.h>\n#include <sys/time.h>\n#include <time.h>\n#include <unistd.h>
         int clock_gettime(clockid_t id, struct timespec *t) {{
           int result = syscall(SYS_clock_gettime, id, t);
           if (id == CLOCK_REALTIME) t->tv_sec += {days} * 86400L;
           return result;
         }}
         int gettimeofday(struct timeval *restrict v, void *restrict zone) {{
           struct timespec t;
           clock_gettime(CLOCK_REALTIME, &t);
           *v = (struct timeval){{t.tv_sec, t.tv_nsec / 1000}};
           return 0;
         }}
         time_t time(time_t *out) {{
           struct timeval v;
           gettimeofday(&v, 0);
           return out ? *out = v.tv_sec : v.tv_sec;
         }}"
    );
    world.ok(&format!("cc -shared -fPIC -x c -o clock{days}.so - <<'END'\n{source}\nEND"));
    format!("LD_PRELOAD={}", world.absolute(&format!("clock{days}.so")))
}

/// Runs `during` while the server's clock is wrong. It is given the words that make a command's as wrong.
pub(crate) fn with_wrong_clock(world: &World, server: &Server<'_>, days: i32, during: impl FnOnce(&str)) {
    let (preload, Server { directory, port, .. }) = (clock_off_by(world, days), server);
    server.stop();
    world.ok(&format!("{preload} pg_ctl -D {directory} -l {directory}.log -o '-p {port}' -W start"));
    server.wait_until("true");
    during(&preload);
    server.stop();
    server.start();
}

#[test]
fn a_clock_that_was_wrong_once_costs_no_backup_and_no_later_moment() {
    for days in [30, -30] {
        let world = World::new(15);
        let source = backed_up(&world);
        let before = commit(&source, "before");
        with_wrong_clock(&world, &source, days, |wrong| {
            commit(&source, "misdated");
            world.ok(&format!("{wrong} pgthaw backup --stream -i misdated"));
        });
        let after = commit(&source, "after");
        commit(&source, "last");
        source.archive_wal();
        assert_eq!(world.recovered(&format!("--at {after}"), ROWS), "common,before,misdated,after");
        assert_eq!(rows_at(&world, &format!("-i first --at {after}")).0, "common,before,misdated,after");
        let (rows, said) = rows_at(&world, &format!("--at {before}"));
        assert_eq!(rows, "common,before");
        assert_says(&said, "the server's clock was wrong for the commits after LSN");
        let shown = &world.show("misdated")["recovery-time"];
        assert_eq!(rows_at(&world, &format!("--at {shown}")).0, "common,before,misdated");
        world.fails("pgthaw check --max-age 1h", if days > 0 { "is dated in the future" } else { "too old" });

        world.backup("later", "");
        source.archive_wal();
        world.ok("pgthaw check --max-age 1h; pgthaw retention --retention-redundancy 1 --delete-expired");
        assert_eq!(world.statuses(), "later:OK");
    }
}

#[test]
fn commits_of_a_clock_that_is_still_behind_are_not_taken_to_precede_the_target() {
    let world = World::new(15);
    let source = backed_up(&world);
    let before = commit(&source, "before");
    with_wrong_clock(&world, &source, -30, |_| {
        commit(&source, "misdated");
        // The wrong clock runs for longer than the target lies after the last good commit.
        source.sql("SELECT pg_sleep(0.5)");
        commit(&source, "unwanted");
    });
    source.archive_wal();
    let (rows, said) = rows_at(&world, &format!("--at {before}"));
    assert_eq!(rows, "common,before");
    assert_says(&said, "the server's clock was wrong for the commits after LSN");
    assert_eq!(rows_at(&world, &format!("--at {}", source.now())).0, "common,before,misdated,unwanted");
}

#[test]
fn commits_of_a_clock_that_is_still_ahead_are_not_left_out_silently() {
    let world = World::new(15);
    let source = backed_up(&world);
    let early = commit(&source, "early");
    commit(&source, "before");
    with_wrong_clock(&world, &source, 30, |_| drop(commit(&source, "misdated")));
    source.archive_wal();
    let (rows, said) = rows_at(&world, &format!("--at {}", source.now()));
    assert_eq!(rows, "common,early,before");
    assert_says(&said, "if the server's clock was ahead, commits from before the target are left out");
    let (rows, said) = rows_at(&world, &format!("--at {early}"));
    assert_eq!(rows, "common,early");
    assert!(!said.contains("clock"), "{said}");
}

#[test]
fn a_copy_of_the_newest_backup_says_that_production_has_abandoned_it() {
    let world = World::new(15);
    let source = backed_up(&world);
    let good = commit(&source, "good");
    commit(&source, "mistake");
    world.backup("mistaken", "");
    source.archive_wal();
    assert!(!rows_at(&world, "").1.contains("warning"));
    source.stop();
    world.ok(&format!("pgthaw restore -D new --no-sync --at {good} --recovery-target-action promote"));
    let new = world.recover("new");
    commit(&new, "n1,n2,n3");
    new.archive_wal();

    let (rows, said) = rows_at(&world, "");
    assert_eq!(rows, "common,good,mistake");
    assert_says(
        &said,
        "along timeline 2, which parts from this history; --recovery-target-timeline=2 follows it",
    );
    assert_eq!(rows_at(&world, "--recovery-target-timeline=2").0, "common,good,n1,n2,n3");
}

#[test]
fn check_knows_the_age_of_a_backup_if_only_its_servers_clock_was_wrong() {
    let world = World::new(15);
    let source = backed_up(&world);
    for (days, id, all) in [(-30, "slow", "common,slow"), (30, "fast", "common,slow,fast")] {
        with_wrong_clock(&world, &source, days, |_| {
            commit(&source, id);
            world.backup(id, "");
        });
        let newest = &world.json("pgthaw check --no-connect --max-age 1h --format json")["newest-backup"];
        assert_eq!(newest["id"], id);
        assert_eq!(rows_at(&world, &format!("--at {}", newest["time"])).0, all);
    }
}

#[test]
fn a_standby_with_a_slow_clock_does_not_lose_to_the_commits_that_it_replayed() {
    let world = World::new(15);
    let old = backed_up(&world);
    let new = world.standby(&old, "standby");
    let before = commit(&old, "o1");
    commit(&old, "o2,o3");
    old.archive_wal();
    new.wait_until("count(*) = 4 FROM t");
    old.stop();
    with_wrong_clock(&world, &new, -1, |_| {
        new.pg_ctl("promote");
        commit(&new, "n1,n2,n3");
        new.archive_wal();
    });
    assert_eq!(rows_at(&world, LATEST).0, "common,o1,o2,o3,n1,n2,n3");
    assert_eq!(rows_at(&world, &format!("--at {before}")).0, "common,o1");

    let after = commit(&new, "n4");
    commit(&new, "n5");
    new.archive_wal();
    assert_eq!(rows_at(&world, &format!("--at {after}")).0, "common,o1,o2,o3,n1,n2,n3,n4");
    assert_eq!(rows_at(&world, &format!("--at {before}")).0, "common,o1");
}
