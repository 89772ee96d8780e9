//! Backup and restore against pgBackRest and pg_basebackup.

use crate::data::{BACKUP, Bench};
use crate::report::{Goal, row};

/// Each tool brings its own copy, changed by 2,000 transactions, back to its newest backup.
fn incremental_restore(bench: &Bench<'_>) {
    let ours = "pgthaw restore -i chain -D new -j 2 -I CHECKSUM";
    let theirs = "pgbackrest restore --pg1-path=$PWD/theirs --type=immediate --target-action=promote --delta";
    bench.world.ok(&format!("{ours}; {}", theirs.trim_end_matches("--delta")));
    let [ours, theirs] = bench.repeat(|_| {
        [("new", ours), ("theirs", theirs)].map(|(directory, restore)| {
            let copy = bench.serve(directory, "-c fsync=off");
            copy.pgbench("-n -t 2000");
            copy.stop();
            bench.time(restore)
        })
    });
    bench.world.ok("rm -r new theirs");
    row(
        "Incremental restore after 2,000 transactions",
        &ours,
        ("pgBackRest `--delta`", &theirs),
        "s",
        Goal::AtMost(0.7),
    );
}

fn page(bench: &Bench<'_>) {
    let (world, source) = (bench.world, &bench.source);
    let archive_with = |command: &str| {
        source.sql(&format!("ALTER SYSTEM SET archive_command = '{command}'; SELECT pg_reload_conf()"))
    };
    archive_with("pgthaw archive-push --compress --wal-file-name=%f");
    world.ok(&format!("{BACKUP} -b DELTA"));
    let [read, cluster] = bench.repeat(|run| {
        bench.change();
        world.ok(&format!("{BACKUP} -b PAGE -i page{run}"));
        ["read-bytes", "pgdata-bytes"]
            .map(|field| world.show(&format!("page{run}"))[field].as_f64().unwrap() / 1e6)
    });
    row("PAGE after 2,000 transactions, read", &read, ("The cluster", &cluster), "MB", Goal::AtMost(0.05));
}

pub fn measure(bench: &Bench<'_>) {
    restore(bench);
    incremental_restore(bench);
    backup(bench);
    page(bench);
}

fn restore(bench: &Bench<'_>) {
    let world = bench.world;
    let [mounted, restored, their_restore, their_query] = bench.repeat(|_| {
        let (mounted, restored) =
            (bench.first_query("-i chain"), bench.time("pgthaw restore -i chain -D new -j 2"));
        world.ok("rm -r new");
        let theirs =
            bench.time("pgbackrest restore --pg1-path=$PWD/new --type=immediate --target-action=promote");
        let to_query = theirs + bench.time(&bench.start_and_query("new"));
        world.ok("pg_ctl -D new -m immediate stop; rm -r new");
        [mounted, restored, theirs, to_query]
    });
    row(
        "`fuse` to first query",
        &mounted,
        ("pgBackRest restore, start, query", &their_query),
        "s",
        Goal::AtMost(0.1),
    );
    row("Restore", &restored, ("pgBackRest", &their_restore), "s", Goal::AtMost(0.6));
}

fn backup(bench: &Bench<'_>) {
    let world = bench.world;
    let ours = |id: &str| world.show(id)["data-bytes"].as_f64().unwrap() / 1e6;
    let theirs = || bench.megabytes("repo/backup/main/latest/");
    let [
        our_base,
        full,
        their_full,
        base,
        size,
        their_size,
        base_size,
        delta,
        their_delta,
        delta_size,
        their_delta_size,
    ] = bench.repeat(|run| {
        let our_base = bench.time(&format!("{BACKUP} -s base"));
        let full = bench.time(&format!("{BACKUP} -i full{run}"));
        let (their_full, their_size) = (bench.time("pgbackrest backup --type=full"), theirs());
        let port = bench.source.port;
        let base = bench.time(&format!(
            "pg_basebackup -p {port} -D base -Ft -c fast --compress=client-zstd:level=1,workers=2"
        ));
        let base_size = bench.megabytes("base/base.tar.zst");
        world.ok("rm -r base");
        // Each tool follows its own 2,000 transactions, and so makes its own checkpoint of them.
        bench.change();
        let delta = bench.time(&format!("{BACKUP} -b DELTA -i delta{run}"));
        bench.change();
        let their_delta = bench.time("pgbackrest backup --type=incr");
        [
            our_base,
            full,
            their_full,
            base,
            ours(&format!("full{run}")),
            their_size,
            base_size,
            delta,
            their_delta,
            ours(&format!("delta{run}")),
            theirs(),
        ]
    });
    for (against, time, their_size) in
        [("pgBackRest", &their_full, &their_size), ("pg_basebackup", &base, &base_size)]
    {
        row("FULL", &full, (against, time), "s", Goal::AtMost(0.6));
        row("FULL, size", &size, (against, their_size), "MB", Goal::AtMost(1.05));
    }
    row("FULL through BASE", &our_base, ("pg_basebackup", &base), "s", Goal::AtMost(1.0));
    row(
        "DELTA after 2,000 transactions",
        &delta,
        ("pgBackRest incremental", &their_delta),
        "s",
        Goal::AtMost(0.35),
    );
    row("DELTA, size", &delta_size, ("pgBackRest incremental", &their_delta_size), "MB", Goal::AtMost(0.2));
}
