//! `archive-push`, `archive-get`, and backups that rely on them.

use crate::harness::{ARCHIVING, World, wait_for};

/// A stopped source whose `pg_wal` has these finished segments, all waiting to be archived.
fn world_with_segments(count: usize) -> (World, Vec<String>) {
    let world = World::new(15);
    let source = world.source_with("--wal-segsize=1", "archive_mode = on");
    source.sql("CREATE TABLE t (id int); SELECT pg_switch_wal()");
    let finish =
        "INSERT INTO t SELECT generate_series(1, 2000); SELECT pg_walfile_name(pg_switch_wal() - 1);";
    let segments = source.sql(&finish.repeat(count)).lines().map(str::to_owned).collect();
    source.pg_ctl("-m immediate stop");
    (world, segments)
}

fn get(name: &str, options: &str) -> String {
    format!("pgthaw archive-get --wal-file-name={name} --wal-file-path=got {options}")
}

#[test]
fn what_is_pushed_comes_back_and_the_usual_tools_can_read_it() {
    let (world, segments) = world_with_segments(4);
    for (name, (codec, unpack)) in segments.iter().zip([
        ("none", "cat "),
        ("zlib", "gzip -dc "),
        ("lz4", "lz4 -dc "),
        ("zstd", "zstd -dc "),
    ]) {
        world.ok(&format!(
            "pgthaw archive-push --wal-file-name {name} --compress-algorithm {codec} --compress-level 3"
        ));
        world.ok(&format!(
            "{} && cmp got source/pg_wal/{name} && {unpack} cat/wal/main/{name}* | cmp - got",
            get(name, "")
        ));
    }
    let first = &segments[0];
    world.ok(&format!(
        "mkdir x; echo '1 0/1 why' > x/00000002.history; echo label > x/{first}.00000028.backup"
    ));
    world.ok(&format!("cp source/pg_wal/{first} x/{first}.partial"));
    for name in ["00000002.history".into(), format!("{first}.00000028.backup"), format!("{first}.partial")] {
        world.ok(&format!(
            "pgthaw archive-push --compress --no-sync --wal-file-path x/{name} && {} && cmp got x/{name}",
            get(&name, "")
        ));
    }
}

#[test]
fn no_push_lists_the_archive_not_even_that_of_a_round_name() {
    let world = World::new(15);
    let name = "000000010000000100000000";
    world.initdb("source", "", "");
    world.ok(&format!(
        "pg_resetwal -l {name} source; pgthaw init; pgthaw add-instance --instance main -D source"
    ));
    // Only a listing would find this.
    world.ok("touch -d '1 day ago' cat/wal/main/other.x1Y.part");
    world.run(&format!("pgthaw archive-push --wal-file-name {name}")).quietly();
    assert_eq!(world.ok("ls cat/wal/main"), format!("{name}\nother.x1Y.part"));
}

#[test]
fn the_same_contents_twice_succeed_and_anything_else_is_refused() {
    let (world, segments) = world_with_segments(2);
    let (name, other) = (&segments[0], &segments[1]);
    let push = format!("pgthaw archive-push --wal-file-name {name}");
    world.ok(&format!("touch -d '1 hour ago' cat/wal/main/{name}.part"));
    let racers = ["", "--compress", "--compress", "--compress-algorithm lz4"]
        .map(|options| world.spawn(&format!("{push} {options}")));
    racers.into_iter().for_each(|racer| drop(racer.wait().succeeded()));
    assert_eq!(world.ok("find cat -name '*.part'"), "");
    let archived = world.digest("cat/wal");

    world.ok(&format!("cp source/pg_wal/{name} changed && head -c 500000 source/pg_wal/{other} > short"));
    world.flip("changed", 1_000_000);
    world.fails(
        &format!("{push} --wal-file-path changed"),
        "is in the archive already, with different contents",
    );
    world.fails(
        &format!("pgthaw archive-push --wal-file-name {other} --wal-file-path changed"),
        "does not match its name",
    );
    world.fails(
        &format!("pgthaw archive-push --wal-file-name {other} --wal-file-path short"),
        "which is not its segment size",
    );
    world.fails(
        &format!("ulimit -f 100; trap '' XFSZ; pgthaw archive-push --wal-file-name {other}"),
        "File too large",
    );
    world.initdb("stranger", "", "");
    world.ok("echo '1 0/1 why' > stranger/pg_wal/00000002.history");
    for file in ["000000010000000000000001", "00000002.history"] {
        world.fails(
            &format!("cd stranger; pgthaw archive-push --wal-file-name {file}"),
            "Instance parameters mismatch.",
        );
    }
    assert_eq!(world.digest("cat/wal"), archived);
}

#[test]
fn only_proven_absence_exits_with_one() {
    let (world, segments) = world_with_segments(3);
    let [plain, packed, absent] = &segments[..] else { panic!() };
    world.ok(&format!("pgthaw archive-push --wal-file-name {plain} && pgthaw archive-push --compress --wal-file-name {packed}"));
    world.fails(&get(absent, ""), "is not in the archive");
    world.fails(&get("00000002.history", ""), "is not in the archive");
    let fatal = |script: &str, message: &str| drop(world.run(script).failed(200, message));
    fatal(&get(absent, &format!("--require {plain}-{absent}")), "though recovery needs it");
    fatal(&get(plain, "--no-such-flag"), "unexpected argument");
    fatal(&get("nonsense", ""), "is not the name of a WAL file");
    fatal(&get(plain, "-B bin"), "is not a pgthaw catalog");
    fatal(&get(plain, "--instance other"), "has no instance other");
    fatal(
        &format!("mv cat/wal/main away; trap 'mv away cat/wal/main' EXIT; {}", get(plain, "")),
        "cat/wal/main does not exist",
    );
    world.fails(&format!("pgthaw archive-push -B bin --wal-file-name {absent}"), "is not a pgthaw catalog");
    world.fails(&format!("mv cat/wal/main away; trap 'mv -T away cat/wal/main' EXIT; pgthaw archive-push --wal-file-name {absent}"), "No such file");
    fatal(
        &format!("chmod 0 cat/wal/main; trap 'chmod 700 cat/wal/main' EXIT; {}", get(plain, "")),
        "Permission denied",
    );
    // Where records begin depends on the server, but every page has its address here.
    world.flip(&format!("cat/wal/main/{plain}"), 8192 + 8);
    fatal(&get(plain, ""), "is damaged: found ");
    world.ok(&format!("truncate -s -1 cat/wal/main/{packed}.zst"));
    fatal(&get(packed, ""), "is damaged");
    assert!(!world.path("got").exists());
}

#[test]
fn batches_push_ahead_and_prefetch_ahead_and_leave_nothing_behind() {
    let (world, segments) = world_with_segments(7);
    let push = |name: &str| {
        world
            .run(&format!("pgthaw archive-push --compress --batch-size 4 -j 2 --wal-file-name {name}"))
            .succeeded()
            .stderr
    };
    push(&segments[0]);
    assert_eq!(world.ok("ls cat/wal/main | wc -l"), "4");
    // A receipt counts only while the archive has the file.
    world.ok(&format!("rm cat/wal/main/{}.zst", segments[3]));
    for (index, name) in segments.iter().enumerate().skip(1) {
        assert_eq!(push(name).contains("with an earlier batch"), index != 3, "{index}");
    }
    assert_eq!(world.ok("ls cat/wal/main | wc -l; find source -name 'pgthaw*'"), "7");

    world.ok(&format!("mv cat/wal/main/{}.zst late", segments[2]));
    let fetch = |name: &str| {
        world.ok(&format!("{} && cmp got source/pg_wal/{name}", get(name, "--batch-size 4 -j 2")))
    };
    fetch(&segments[0]);
    assert_eq!(world.ok("ls pgthaw_prefetch_* | xargs"), format!("{} {}", segments[1], segments[3]));
    world.ok(&format!("mv late cat/wal/main/{}.zst", segments[2]));
    // What was fetched for an earlier restore is not believed.
    world.ok(&format!("truncate -s 100 pgthaw_prefetch_*/{}; touch PG_VERSION", segments[1]));
    segments[1..].iter().for_each(|name| drop(fetch(name)));
    assert_eq!(world.ok("find . -name 'pgthaw_prefetch_*'"), "");
}

#[test]
fn push_and_get_never_list_the_archive() {
    let (world, segments) = world_with_segments(2);
    // Names can be looked up in a directory that cannot be listed; so its size cannot matter.
    world.ok("chmod 300 cat/wal/main");
    world.ok(&format!(
        "pgthaw archive-push --no-sync --batch-size 2 --wal-file-name {} && {}",
        segments[0],
        get(&segments[1], "--batch-size 2")
    ));
    world.ok("chmod 700 cat/wal/main");
}

#[test]
fn a_standby_that_archives_too_pushes_the_same_bytes() {
    for major in [15, 18] {
        let world = World::new(major);
        let source = world.source_with(
            "--wal-segsize=1",
            &format!("{ARCHIVING}\narchive_mode = always\nmax_wal_size = 4MB\nmin_wal_size = 4MB"),
        );
        let standby = world.standby(&source, "standby");
        source.sql("SELECT pg_create_physical_replication_slot('s', true); CREATE TABLE t (id int)");
        for _ in 0..4 {
            // Full segments are recycled, and then reused for nearly empty ones.
            source.sql("INSERT INTO t SELECT generate_series(1, 30000); CHECKPOINT; SELECT pg_switch_wal(); INSERT INTO t VALUES (0)");
            let segment = source.archive_wal();
            standby.wait_until(&format!(
                "last_archived_wal >= '{segment}' OR failed_count > 0 FROM pg_stat_archiver"
            ));
            standby.sql("CHECKPOINT");
            source.sql("SELECT pg_replication_slot_advance('s', pg_current_wal_lsn())");
        }
        assert_eq!(
            [&source, &standby].map(|server| server.sql("SELECT failed_count FROM pg_stat_archiver")),
            ["0", "0"]
        );
    }
}

#[test]
fn an_archive_backup_needs_its_wal_in_this_catalog() {
    let world = World::new(17);
    let source = world.source_with("--wal-segsize=1", "");
    world.fails("pgthaw backup", "archive_mode is off\nhint: use --stream");
    source.stop();
    source.try_start("-c archive_mode=on").succeeded();
    let set_command = |command: &str| {
        source.sql(&format!("ALTER SYSTEM SET archive_command = '{command}'; SELECT pg_reload_conf()"));
        source.wait_until(&format!("current_setting('archive_command') = '{command}'"));
    };
    set_command("true");
    world.fails(
        "pgthaw backup -i elsewhere --archive-timeout 1",
        "the WAL did not reach the archive within 1s: WAL segment ",
    );
    set_command("pgthaw archive-push --wal-file-path %p");
    let (backup, gate) = world.paused_backup("source", "-i broken --archive-timeout 3");
    set_command("false");
    source.sql("SELECT pg_switch_wal()");
    source.wait_until("failed_count > 0 FROM pg_stat_archiver");
    drop(gate);
    backup.wait().failed(1, "hint: the server's archive_command is failing on ");

    set_command("pgthaw archive-push --wal-file-path %p");
    source.sql("CREATE ROLE plain LOGIN; GRANT EXECUTE ON FUNCTION pg_backup_start, pg_backup_stop TO plain; CREATE TABLE t AS SELECT 1");
    world.ok("pgthaw backup -i full -U plain && pgthaw backup -i delta -b DELTA");
    assert_eq!(
        (&*world.statuses(), &world.show("full")["wal"]),
        ("elsewhere:ERROR broken:ERROR full:OK delta:OK", &"ARCHIVE".into())
    );
    source.sql("INSERT INTO t VALUES (2)");
    source.archive_wal();
    world.mount("mnt", "");
    assert_eq!(world.start("mnt").sql("INSERT INTO t VALUES (3); SELECT sum(\"?column?\") FROM t"), "4");
    world.ok("pgthaw restore -D new");
    assert_eq!(world.recover("new").sql("SELECT count(*) FROM t"), "2");

    let first = source
        .sql(&format!("SELECT pg_walfile_name('{}')", world.show("full")["start-lsn"].as_str().unwrap()));
    world.ok(&format!("rm cat/wal/main/{first}"));
    world
        .fails("pgthaw validate -i full", &format!("backup full is damaged: WAL segment {first} is missing"));
}

#[test]
fn segments_from_other_tools_are_used_down_to_the_last_commit() {
    for compression in ["none", "gzip", "lz4"] {
        let world = World::new(15);
        let source = world.source_with("--wal-segsize=1", "wal_keep_size = 1GB");
        let receiver = world.spawn(&format!(
            "exec pg_receivewal -p {} -D cat/wal/main --synchronous --compress={compression}",
            source.port
        ));
        source.sql("ALTER SYSTEM SET synchronous_standby_names = 'pg_receivewal'; SELECT pg_reload_conf()");
        source.wait_until("sync_state = 'sync' FROM pg_stat_replication");
        source.sql("CREATE TABLE t (id int)");
        world.ok("pgthaw backup -i full --archive-timeout 30");
        source.sql("INSERT INTO t SELECT generate_series(1, 40000); INSERT INTO t VALUES (0)");
        source.pg_ctl("-m immediate stop");
        drop(receiver);
        wait_for("the partial segment", || world.run("ls cat/wal/main/*.partial").code == 0);
        if compression == "none" {
            world.ok("gzip $(ls cat/wal/main/* | tail -n 2 | head -n 1)");
        }
        assert_eq!(
            world.recovered("--recovery-target-stop=latest", "SELECT count(*) FROM t"),
            "40001",
            "{compression}"
        );
        assert_eq!(world.json("pgthaw show --archive --format json")[0]["timelines"][0]["status"], "OK");
    }
}
