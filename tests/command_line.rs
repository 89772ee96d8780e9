//! Help, exit codes, settings, and what `show` prints.

use crate::harness::World;

#[test]
fn every_command_has_help_that_ends_with_an_example() {
    let world = World::new(15);
    let commands =
        world.ok("pgthaw help | sed -n '/^Commands:/,/^$/s/^  \\([a-z-]\\+\\) .*/\\1/p' | grep -vx help");
    assert!(commands.lines().count() >= 8, "{commands}");
    for command in commands.lines() {
        let help = world.ok(&format!("pgthaw help {command}"));
        assert!(help.rsplit("\n\n").next().unwrap().starts_with("Example:\n"), "{help}");
        assert_eq!(world.ok(&format!("pgthaw {command} --help")), help);
    }
    assert_eq!(
        world.ok("ln -s bin/pgthaw pg_probackup3 && ./pg_probackup3 version"),
        world.ok("./pg_probackup3 --version")
    );
    assert_eq!(
        world.json("pgthaw version --format=JSON")["pg_probackup3"]["version"],
        env!("CARGO_PKG_VERSION")
    );
}

#[test]
fn mistakes_are_named_and_usage_errors_exit_with_two() {
    let world = World::new(15);
    world.fails("pgthaw show", "is not a pgthaw catalog\nhint: check the path");
    world.fails("pgthaw init -B bin", "bin is not empty");
    world.ok("pgthaw init && pgthaw init --skip-if-exists");
    world.fails("pgthaw init", "is already a catalog");
    world.fails("pgthaw add-instance --instance main -D bin", "bin is not a PostgreSQL data directory");
    world.initdb("source", "", "");
    world.ok("for name in one two; do pgthaw add-instance --instance $name -D source; done");
    world.fails("pgthaw add-instance --instance one -D source", "instance one already exists");
    world.fails("pgthaw backup --stream", "--instance is needed\nhint: the catalog has one, two");
    world.fails("pgthaw backup --stream --instance three", "the catalog has no instance three");
    world.fails("pgthaw backup --stream --instance one", "hint: is the server running?");
    for (arguments, message) in [
        ("show --instance ../x", "is not a valid instance name"),
        ("backup --stream -b sometimes", "expected one of FULL, DELTA"),
        ("backup --stream --compress --compress-level 3", "cannot be used with"),
        (
            "backup --stream --instance one --compress-algorithm zlib --compress-level 10",
            "outside zlib's 0 to 9",
        ),
        ("backup --stream --from-full", "a FULL backup has no parent"),
        ("backup --stream -j 9999", "from 1 to 1024"),
        ("restore -T relative=/x", "two absolute paths"),
        ("fuse --mnt-path mnt --cache-size lots", "expected a number"),
        ("fuse --mnt-path mnt --force --status", "--status"),
        ("add-instance --instance three -D source -d password=x", "a password is never saved"),
    ] {
        world.run(&format!("pgthaw {arguments}")).failed(2, message);
    }
}

#[test]
fn the_command_line_beats_the_environment_which_beats_the_instances_file() {
    let world = World::new(15);
    world.initdb("source", "", "");
    world.ok("sed -i '1i local all saved,env,typed scram-sha-256\\nlocal replication saved,env,typed md5' source/pg_hba.conf");
    let source = world.start("source");
    source.sql(
        &["saved", "env", "typed"]
            .map(|role| format!("CREATE ROLE {role} SUPERUSER LOGIN PASSWORD 'hunter2';"))
            .concat(),
    );
    world
        .ok("pgthaw init && pgthaw add-instance --instance main -D source -U saved --compress-algorithm lz4");
    world.fails(
        "PGUSER=env pgthaw backup --stream",
        "the server asks for a password\nhint: give it in ~/.pgpass",
    );
    world.ok("export PGPASSWORD=hunter2; (unset PGUSER PGHOST; pgthaw backup --stream -i saved)
         export PGUSER=env; pgthaw backup --stream -i env; pgthaw backup --stream -i typed -U typed --compress
         ! grep -r hunter2 cat");
    for (id, codec) in [("saved", "lz4"), ("env", "lz4"), ("typed", "zstd")] {
        let shown = world.show(id);
        assert!(shown["primary_conninfo"].as_str().unwrap().ends_with(&format!("user={id}")), "{shown}");
        assert_eq!(shown["compress-alg"], codec);
    }
    assert_eq!(world.ok("find cat -printf '%y%m\\n' | sort -u | xargs"), "d700 f600");
}

#[test]
fn show_prints_the_columns_and_fields_that_scripts_expect() {
    let world = World::new(17);
    world.source();
    let log = world.run("pgthaw backup --stream --progress --with-file-map -s direct").succeeded();
    assert!(log.stdout.is_empty() && log.stderr.contains("Progress: Copying 100%"), "{log:?}");
    assert_eq!(
        world.run("pgthaw backup --stream -b DELTA -i delta --log-level-console=OFF").succeeded().stderr,
        ""
    );
    let table = world.ok("pgthaw show | tr -s ' ='");
    let lines: Vec<&str> = table.lines().collect();
    assert_eq!(lines[0], "BACKUP INSTANCE 'main', version 3");
    assert_eq!(
        lines[2],
        " Instance Version ID End time Mode WAL Mode TLI Duration Data WAL Zalg Zratio Start LSN Stop LSN Status"
    );
    assert!(
        lines[5].starts_with(" main 17 delta ")
            && lines[5].contains("+0000 DELTA STREAM 1 ")
            && lines[5].ends_with(" OK"),
        "{table}"
    );
    let details = world.ok("pgthaw show -i delta");
    for line in
        ["backup_id=delta", "backup_mode=delta", "tli=1", "stream=true", "block-size=8192", "status = OK"]
    {
        assert!(details.lines().any(|shown| shown == line), "{details}");
    }
    let shown = world.show("delta");
    assert_eq!(
        (&shown["server-version"], &shown["wal"], &shown["backup-source"]),
        (&17.into(), &"STREAM".into(), &"direct".into())
    );
    assert!(
        shown["uncompressed-bytes"].as_u64().unwrap() < shown["pgdata-bytes"].as_u64().unwrap() / 20,
        "{shown}"
    );
}

#[test]
fn a_newcomers_first_mistakes_are_answered_with_what_to_do() {
    let world = World::new(16);
    world.fails(
        "mkdir -m 500 closed; pgthaw init -B closed/cat",
        "(os error 13)\nhint: run pgthaw as the server's user",
    );
    world.fails(
        "pgthaw init -B new; pgthaw backup -B new",
        "there is no instance\nhint: the catalog has no instances yet",
    );
    let source = world.small_source("", "");
    world.fails("pgthaw run -- true", "hint: `pgthaw backup` takes one");
    world.backup("full", "");
    let said = world.run(&format!("pgthaw validate --at {}", source.now())).succeeded().stderr;
    assert!(said.contains("does not archive its WAL, so this is the end of backup full"), "{said}");
    world.fails(
        "chmod 0 cat/backups/main/full.control; pgthaw show -i full",
        "hint: run pgthaw as the server's",
    );
}
