//! pg_probackup3's commands and options, each of which must be understood.

use crate::harness::World;

const LOGGING: &str = "--no-color --log-level-console=verbose --log-level-file=off --log-filename=a --error-log-filename=none --log-directory=/a \
    --log-format-console=json --log-format-file=json --log-rotation-size=1MB --log-rotation-age=1d";
const STORAGE: &str =
    "-B=/a --backup-path=/a --buffer-size=0 --buffer-read-size=0 --buffer-write-size=0 --remote-path=/a";
const REMOTE: &str = "--s3=minio --s3-config-file=a --remote-host=a --remote-port=22 --remote-user=a --ssh-options=-v --ssh-password=a \
    --archive-host=a --archive-port=22 --archive-user=a";
const CONNECTION: &str =
    "-d=a --pgdatabase=a -h=a --pghost=a -p=1 --pgport=1 -U=a --pguser=a -w --no-password -W --password";
const COMPRESSION: &str = "--compress --compress-algorithm=zlib --compress-level=0";
const POLICY: &str = "--retention-redundancy=1 --retention-window=1 --wal-depth=1";
const CHORES: &str = "--delete-expired --merge-expired --delete-wal --dry-run";
const PIN: &str = "--ttl=30d --expire-time=2030-01-01T00:00Z";
const WORK: &str = "-i=a --backup-id=a -j=2 --threads=0 --progress";
const TARGET: &str = "--recovery-target-stop=latest --recovery-target=immediate --recovery-target-timeline=current --recovery-target-lsn=0/1 \
    --recovery-target-name=a --recovery-target-time=latest --recovery-target-xid=9 --recovery-target-inclusive=true --recovery-target-action=pause";
const BACKUP: &str = "-b=PTRACK --backup-mode=delta -s=PRO --backup-source=base --with-file-map --num-segments=2 --num-write-threads=0 --create-slot \
    --transfer-mode --no-validate --skip-block-validation --archive-timeout=1 -E=/a --external-dirs=/a --no-sync --note=a --backup-threads=1 \
    --validate-threads=1 -C --smooth-checkpoint --stream --temp-slot --temp-slot=off -S=a --slot=a --backup-pg-log --parent-backup-id=a --from-full \
    --dry-run -D=/a --pgdata=/a --cfs-nondatafile-mode";
const RESTORE: &str = "-D=/a -T=/a=/b --tablespace-mapping=/a=/b --external-mapping=/a=/b --skip-external-dirs --no-validate --skip-block-validation \
    --no-sync --restore-command=a -R --primary-conninfo=a --primary-slot-name=a -I=LSN --incremental-mode=none --force --db-include-oid=1 \
    --db-exclude-oid=1 --db-include-name=a --db-exclude-name=a --db-include=a --db-exclude=a --destroy-all-other-dbs --dry-run";
const MERGE: &str = "--merge-from-id=a --merge-interval=1 -t=a --target-backup-id=a --no-validate --no-sync --keep-backups --dry-run --with-file-map --num-segments=2";
const WAL_FILE: &str = "--wal-file-name=00000002.history --wal-file-path=a -j=2";

const COMMANDS: &[(&str, &[&str])] = &[
    ("add-instance", &["-D=/a --skip-if-exists", CONNECTION, COMPRESSION, POLICY]),
    ("del-instance", &[]),
    ("set-config", &["--pgdata=/a --archive-timeout=1 --external-dirs=/a", CONNECTION, COMPRESSION, POLICY]),
    ("set-backup", &["-i=a --note=a", PIN]),
    ("show-config", &["--format=json"]),
    ("show", &["-i=a --archive --show-log --format=tree"]),
    ("backup", &[BACKUP, WORK, CONNECTION, COMPRESSION, PIN]),
    ("restore", &[RESTORE, WORK, TARGET]),
    ("validate", &["--skip-block-validation", WORK, TARGET]),
    ("merge", &[MERGE, WORK]),
    ("delete", &["--no-sync --status=ERROR", WORK, CHORES, POLICY]),
    ("retention", &[CHORES, POLICY, PIN]),
    ("archive-push", &["--no-sync --archive-timeout=1 --batch-size=2", WAL_FILE, COMPRESSION]),
    ("archive-get", &[WAL_FILE]),
    ("fuse", &["-i=a --mnt-path=a --cache-swap-size=1 --cache-dir=a --unmount"]),
    ("file-map", &["-i=a"]),
    ("send-backup", &["-i=a -h=a -p=1 --no-merge"]),
];

#[test]
fn every_command_takes_every_option_that_is_documented_for_it() {
    let world = World::new(15);
    // Options are read in order, so one that is unknown, or has a value that is not, fails before --help.
    let understood =
        |command: &str, options: &[&str]| world.ok(&format!("pgthaw {command} {} --help", options.join(" ")));
    for (command, options) in COMMANDS {
        understood(command, &[*options, &["--instance=a", LOGGING, STORAGE, REMOTE]].concat());
    }
    understood("init", &["--skip-if-exists", LOGGING, STORAGE, REMOTE]);
    understood("version", &["--format=json"]);
    world.run("pgthaw backup --no-such-option --help").failed(2, "--no-such-option");
}

#[test]
fn the_general_options_work_wherever_the_manual_gives_them() {
    let world = World::new(15);
    let source = world.source();
    world.backup("full", "");
    world.backup("delta", "-b DELTA");
    let segment = source.sql("CREATE TABLE t (); SELECT pg_walfile_name(pg_switch_wal())");
    let general = "-D source -j 2 --progress";
    let commands = [
        "init -B other".to_owned(),
        "add-instance --instance second".into(),
        format!("archive-push --instance main --wal-file-name {segment}"),
        format!("archive-get --instance main --wal-file-name {segment} --wal-file-path pg_wal/fetched"),
        "set-backup --instance main -i delta --note changed".into(),
        "merge --instance main -i delta".into(),
        "del-instance --instance main".into(),
    ];
    world.initdb("stranger", "", "");
    for command in &commands[4..] {
        world.fails(&format!("pgthaw {command} -D stranger"), "holds the cluster");
    }
    world.fails("pgthaw init -B source/inner -D source", "would lie inside the data directory");
    let state = || {
        world.ok(
            "{ find cat other source/pg_wal/fetched -type f -exec md5sum {} + 2>/dev/null || true; } | sort",
        )
    };
    for command in commands {
        let before = state();
        world.ok(&format!("pgthaw {command} {general} --dry-run"));
        assert_eq!(state(), before, "{command}");
        world.ok(&format!("pgthaw {command} {general}"));
        assert_ne!(state(), before, "{command}");
    }
}

#[test]
fn under_its_name_the_version_and_the_order_are_what_pg_probackup3s_client_expects() {
    let world = World::new(15);
    world.source();
    world.backup("older", "");
    world.backup("newer", "");
    world.ok("ln -s bin/pgthaw pg_probackup3");
    let own = env!("CARGO_PKG_VERSION");
    let theirs = format!("pg_probackup3 3.0.0 (pgthaw {own}) (compressions: zlib, lz4, zstd)");
    for (program, line, version, first) in
        [("pgthaw", format!("pgthaw {own}"), own, "older"), ("./pg_probackup3", theirs, "3.0.0", "newer")]
    {
        for question in ["--version", "version", "backup --version"] {
            assert_eq!(world.ok(&format!("{program} {question}")), line);
        }
        assert_eq!(
            world.json(&format!("{program} version --format=json"))["pg_probackup3"]["version"],
            version
        );
        assert_eq!(world.json(&format!("{program} show --format=json"))[0]["backups"][0]["id"], first);
    }
}
