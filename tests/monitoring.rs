//! Settings, logs and `check`.

use crate::harness::World;

#[test]
fn settings_are_saved_shown_and_used_however_an_editor_has_saved_them() {
    let world = World::new(15);
    let _source = world.source();
    world.ok("pgthaw set-config --compress-algorithm lz4 --retention-window 7 --archive-timeout 1min --log-level-file Info --keep-weekly 4");
    let shown = world.json("pgthaw show-config --format json --retention-window 9");
    assert_eq!(
        ["retention-window", "keep-weekly", "wal-depth", "archive-timeout"].map(|name| &shown[name]),
        ["9", "4", "0", "60s"]
    );
    let (plain, conf) = (world.ok("pgthaw show-config"), "cat/backups/main/pg_probackup3.conf");
    world.ok(&format!("cp {conf} original"));
    for edit in [r"sed '1s/^/\xef\xbb\xbf/'", r"sed 's/$/\r/'", "iconv -t UTF-16", r"sed 's/^[a-z-]*/\U&/'"] {
        assert_eq!(world.ok(&format!("{edit} < original > {conf}; pgthaw show-config")), plain, "{edit}");
    }
    world.ok("pgthaw backup --stream -i full --log-level-console off; pgthaw set-backup -i full --note $'one\\ntwo' --expire-time '2999-01-02 03:04+01'");
    let backup = world.show("full");
    assert_eq!(
        ["compress-alg", "note", "expire-time"].map(|name| &backup[name]),
        ["lz4", "one", "2999-01-02 02:04:00+0000"]
    );
    world.ok("grep -q 'Backup full completed' cat/log/pg_probackup.log; pgthaw show -i full --show-log | grep 'Backup full completed'");
    assert!(
        world
            .ok("pgthaw set-backup -i full --note none; pgthaw show -i full")
            .contains("\nexpire-time=32472237840\n")
    );
    assert!(world.show("full")["note"].is_null());
    world.append(conf, "retention-redundancy = two");
    world.fails("pgthaw retention --delete-expired", "\"two\" is not a valid retention-redundancy");
    world.ok("pgthaw set-config --retention-redundancy 2; pgthaw retention --delete-expired");
}

#[test]
fn logs_have_levels_formats_and_rotation_and_lose_no_line_between_processes() {
    let world = World::new(15);
    let said = world
        .json("pgthaw init --log-format-console json --log-level-file info --log-filename 'a-%Y.log' 2>&1");
    assert!(said["level"] == "info" && said["msg"].as_str().unwrap().ends_with("initialized"));
    world.fails(
        "pgthaw init --error-log-filename errors --log-format-file json --log-level-file warning",
        "already a catalog",
    );
    assert_eq!(world.json("cat cat/log/errors")["level"], "error");
    assert_eq!(
        world.ok("grep -c '\\[info\\] Backup catalog' cat/log/a-2???.log; wc -l < cat/log/pg_probackup.log"),
        "1\n1"
    );

    world.fails("pgthaw clone stop absent --log-level-file info", "absent");
    world.ok("grep -q '\\[error\\] .*absent' .local/state/pgthaw/log/pg_probackup.log");

    let log = "pgthaw init --skip-if-exists --log-level-file log --log-level-console off --log-directory $PWD/logs/here";
    let len: usize = world.ok(&format!("{log}; wc -c < logs/here/pg_probackup.log")).parse().unwrap();
    world.ok(&format!("for n in $(seq 29); do {log} --log-rotation-size {}B & done; wait", len * 20));
    assert_eq!(world.ok("cat logs/here/pg_probackup.log{,.1} | grep -c '^\\[20.*exists already$'"), "30");
    world.ok(&format!("{log} --log-rotation-age 1d; test $(wc -l < logs/here/pg_probackup.log) -gt 1"));
    assert_eq!(world.ok(&format!("{log} --log-rotation-age 1ms; wc -l < logs/here/pg_probackup.log")), "1");
    assert!(
        world
            .ok(&format!("{log} --log-level-console warning --log-directory /proc/none 2>&1"))
            .contains("cannot write to the log")
    );
}

#[test]
fn check_fails_for_no_backup_an_old_one_a_gap_and_archiving_that_goes_astray() {
    let world = World::new(17);
    let source = world.archiving_source();
    world.fails("pgthaw check", "there is no usable backup");
    world.ok("pgthaw backup -i full");
    let segments = [(); 3].map(|()| source.archive_wal());
    let report = world.json("pgthaw check --max-age 1h --format json");
    assert_eq!(
        [&report["archiving"], &report["newest-backup"]["id"], &report["recoverable"][0]["backup-id"]],
        ["working", "full", "full"]
    );
    let metrics = world.ok("pgthaw check --format prometheus");
    assert!(metrics.contains("\npgthaw_archiving_ok{backup_instance=\"main\"} 1\n"), "{metrics}");
    world.fails("pgthaw check --max-age 1ms", "is too old");
    world.fails("mkfifo closed; exec 3<>closed 4>closed 3<&-; pgthaw check --max-age 1ms >&4", "is too old");
    world.ok("cd cat; unset BACKUP_PATH; pgthaw show --log-level-file info");

    world.ok(&format!("rm cat/wal/main/{}.zst", segments[1]));
    world.fails("pgthaw check", &format!("a gap at {}", segments[1]));
    world.backup("after", "");
    assert_eq!(world.ok("pgthaw check | grep -c ^recoverable"), "2");

    let archive_with = |command: &str| {
        source.sql(&format!("ALTER SYSTEM SET archive_command = '{command}'; SELECT pg_reload_conf()"))
    };
    archive_with("false");
    source.wait_until(
        "failed_count > 0 FROM pg_stat_archiver, pg_logical_emit_message(false, '', ''), pg_switch_wal()",
    );
    world.fails("pgthaw check", "the server fails to archive");
    archive_with("true");
    source.archive_wal();
    world.fails("pgthaw check", "but not to this catalog");
    source.stop();
    world.fails("pgthaw check", "cannot be asked");
    world.ok("pgthaw check --no-connect; rm cat/backups/main/after.backup");
    world.fails("pgthaw check --no-connect", "backup after is damaged");
}
