//! Backup and restore against pgBackRest and pg_basebackup, and listing backups.

use pgthaw_catalog::{BackupId, Catalog, StateId};
use pgthaw_storage::LocalStore;

use crate::data::{BACKUP, Bench};
use crate::report::{Goal, Samples, row};

/// The times and sizes of one kind of backup.
#[derive(Default)]
struct Backups {
    seconds: Samples,
    megabytes: Samples,
}

impl Backups {
    fn add(&mut self, seconds: f64, megabytes: f64) {
        self.seconds.push(seconds);
        self.megabytes.push(megabytes);
    }
}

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
    let against = ("pgBackRest `--delta`", &theirs);
    row("Incremental restore after 2,000 transactions", &ours, against, "s", Goal::AtMost(0.7));
}

fn page(bench: &Bench<'_>) {
    let Bench { world, source, .. } = bench;
    let command = "pgthaw archive-push --compress --wal-file-name=%f";
    source.sql(&format!("ALTER SYSTEM SET archive_command = '{command}'; SELECT pg_reload_conf()"));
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
    show(bench);
}

fn restore(bench: &Bench<'_>) {
    let world = bench.world;
    let [mounted, restored, their_restore, their_query] = bench.repeat(|_| {
        let mounted = bench.first_query("-i chain");
        let restored = bench.time("pgthaw restore -i chain -D new -j 2");
        world.ok("rm -r new");
        let theirs =
            bench.time("pgbackrest restore --pg1-path=$PWD/new --type=immediate --target-action=promote");
        let to_query = theirs + bench.time(&bench.start_and_query("new"));
        world.ok("pg_ctl -D new -m immediate stop; rm -r new");
        [mounted, restored, theirs, to_query]
    });
    let against = ("pgBackRest restore, start, query", &their_query);
    row("`fuse` to first query", &mounted, against, "s", Goal::AtMost(0.1));
    row("Restore", &restored, ("pgBackRest", &their_restore), "s", Goal::AtMost(0.6));
}

fn backup(bench: &Bench<'_>) {
    let world = bench.world;
    let ours = |id: &str| world.show(id)["data-bytes"].as_f64().unwrap() / 1e6;
    let theirs = || bench.megabytes("repo/backup/main/latest/");
    let [mut full, mut their_full, mut base, mut delta, mut their_delta] = <[Backups; 5]>::default();
    let mut our_base = Samples::default();
    for run in 0..bench.runs {
        our_base.push(bench.time(&format!("{BACKUP} -s base")));
        full.add(bench.time(&format!("{BACKUP} -i full{run}")), ours(&format!("full{run}")));
        their_full.add(bench.time("pgbackrest backup --type=full"), theirs());
        let port = bench.source.port;
        let command =
            format!("pg_basebackup -p {port} -D base -Ft -c fast --compress=client-zstd:level=1,workers=2");
        base.add(bench.time(&command), bench.megabytes("base/base.tar.zst"));
        world.ok("rm -r base");
        // Each tool follows its own 2,000 transactions, and so makes its own checkpoint of them.
        bench.change();
        delta.add(bench.time(&format!("{BACKUP} -b DELTA -i delta{run}")), ours(&format!("delta{run}")));
        bench.change();
        their_delta.add(bench.time("pgbackrest backup --type=incr"), theirs());
    }
    for (against, theirs) in [("pgBackRest", &their_full), ("pg_basebackup", &base)] {
        row("FULL", &full.seconds, (against, &theirs.seconds), "s", Goal::AtMost(0.6));
        row("FULL, size", &full.megabytes, (against, &theirs.megabytes), "MB", Goal::AtMost(1.05));
    }
    row("FULL through BASE", &our_base, ("pg_basebackup", &base.seconds), "s", Goal::AtMost(1.0));
    let against = "pgBackRest incremental";
    let what = "DELTA after 2,000 transactions";
    row(what, &delta.seconds, (against, &their_delta.seconds), "s", Goal::AtMost(0.35));
    row("DELTA, size", &delta.megabytes, (against, &their_delta.megabytes), "MB", Goal::AtMost(0.2));
}

/// Lists a catalog of many backups, for which only their control records are read.
fn show(bench: &Bench<'_>) {
    let world = bench.world;
    world.ok("pgthaw init -B many; pgthaw add-instance -B many --instance main -D source");
    let open = |name| {
        let store = std::sync::Arc::new(LocalStore::new(&world.path(name)).unwrap());
        Catalog::open(store, None).unwrap().instance(None).unwrap()
    };
    let mut backup = open("cat").control(&"chain".parse().unwrap()).unwrap();
    let many = open("many");
    for _ in 0..1000 {
        let info = &mut backup.info;
        info.start_time += std::time::Duration::from_secs(1);
        info.id = BackupId::at(info.start_time);
        info.parent_state = Some(info.state);
        info.state = StateId::random().unwrap();
        many.save(&backup).unwrap();
    }
    let [shown] = bench.repeat(|_| [bench.time("pgthaw show -B many")]);
    row("`show` of 1,000 backups", &shown, ("Limit", &1.0.into()), "s", Goal::AtMost(0.5));
}
