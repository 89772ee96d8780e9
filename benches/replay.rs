//! From a command to a writable server at a past moment, with gigabytes of WAL between that and the backup.

use std::time::Duration;

use crate::data::{BACKUP, Bench};
use crate::harness::s3::Fault;
use crate::report::{Goal, row};

const DELAY: Duration = Duration::from_millis(30);
const IN_BUCKET: &str = "-B s3://bucket/replay --s3-config-file s3.config";
/// A copy of the data set, which the transactions here would spoil for the other groups.
const SOURCE: &str = "busy";
const WRITE: &str = "psql -c 'CREATE TABLE written ()'";
/// What is left to replay after a rolled backup rises and falls with each of the source's checkpoints. This many moments,
/// each one batch of transactions apart, cover that once.
const MOMENTS: usize = 5;

/// Runs transactions until this many gigabytes of WAL follow the backup. Returns the times after the last few batches.
fn write_wal(bench: &Bench<'_>, gigabytes: f64) -> Vec<String> {
    let source = bench.world.server(SOURCE);
    let start =
        bench.world.json("pgthaw show -B replay -i base --format=json")[0]["backups"][0]["stop-lsn"].take();
    let is_enough =
        format!("SELECT pg_current_wal_lsn() - '{}' >= {}", start.as_str().unwrap(), gigabytes * 1e9);
    let mut moments = Vec::new();
    while source.sql(&is_enough) == "f" || moments.len() < MOMENTS {
        source.pgbench("-n -c 4 -j 2 -t 2500 -b tpcb-like@4 -f update.sql@1");
        moments.push(source.now());
        // Otherwise the server's own WAL would pile up.
        source.wait_until("count(*) < 16 FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready'");
    }
    source.pgbench("-n -t 10");
    source.archive_wal();
    moments.split_off(moments.len() - MOMENTS)
}

fn archive_to(bench: &Bench<'_>, catalogs: &[&str]) {
    let push =
        |catalog| format!("(cd ..; pgthaw archive-push {catalog} --compress --wal-file-path {SOURCE}/%p)");
    let command: Vec<String> = catalogs.iter().map(push).collect();
    let source = bench.world.server(SOURCE);
    source.sql(&format!(
        "ALTER SYSTEM SET archive_command = '{}'; SELECT pg_reload_conf()",
        command.join(" && ")
    ));
}

fn run(bench: &Bench<'_>, options: &str) -> f64 {
    bench.time(&format!("pgthaw run {options} -- {WRITE}"))
}

fn restore_and_replay(bench: &Bench<'_>, options: &str) -> f64 {
    let port = bench.world.server("restored").port;
    let seconds = bench.time(&format!(
        "pgthaw restore {options} -D restored --recovery-target-action=promote --archive-mode=off
         pg_ctl -D restored -l restored.log -o '-p {port}' start
         until [ \"$(psql -p {port} -Atc 'SELECT pg_is_in_recovery()')\" = f ]; do sleep 0.25; done
         PGPORT={port} {WRITE}"
    ));
    bench.world.ok("pg_ctl -D restored -m immediate stop; rm -r restored");
    seconds
}

fn mount(bench: &Bench<'_>, options: &str) -> f64 {
    let seconds = bench.time(&format!("pgthaw fuse --detach --mnt-path mnt {options}"));
    bench.unmount();
    seconds
}

/// The mean over the moments.
fn at_each(moments: &[String], seconds: impl Fn(&str) -> f64) -> f64 {
    moments.iter().map(|moment| seconds(moment)).sum::<f64>() / moments.len() as f64
}

pub fn measure(bench: &Bench<'_>, size: f64) {
    let world = bench.world;
    bench.source.stop();
    world.ok(&format!("cp -a source {SOURCE}"));
    let source = world.server(SOURCE);
    let s3 = world.s3_server();
    world.ok("rm -f s3.config");
    world.append("s3.config", &s3.config());
    let update = "UPDATE orders SET total = total + 1, status = 'paid' WHERE id = :id;";
    world.append("update.sql", &format!("\\set id random(1, {})\n{update}", (4e6 * size) as u64));
    for catalog in ["-B replay", IN_BUCKET] {
        world.ok(&format!("pgthaw init {catalog}; pgthaw add-instance {catalog} --instance main -D source"));
    }
    source.try_start("-c fsync=off").succeeded();
    archive_to(bench, &["-B replay", IN_BUCKET]);
    let backup = format!("{BACKUP} -i base -D {SOURCE} -p {}", source.port);
    world.ok(&format!("{backup} -B replay; {backup} {IN_BUCKET}"));

    // Each copy of the catalog has only the WAL that there was at the time.
    let usual = write_wal(bench, 3.0 * size);
    world.ok("cp -al replay once; cp -al replay once-rolled");
    archive_to(bench, &["-B replay"]);
    let thrice = write_wal(bench, 9.0 * size);
    world.ok("cp -al replay thrice-rolled");
    let tenfold = write_wal(bench, 30.0 * size);
    source.stop();
    let at = format!("--at {}", usual[MOMENTS - 1]);
    let rolling = bench.time("pgthaw roll-forward -B once-rolled");
    let rolled_size = bench.megabytes("once-rolled/backups") - bench.megabytes("once/backups");
    world.ok(&format!("pgthaw roll-forward -B thrice-rolled; pgthaw run -B once {at} --save moment -- true"));
    s3.misbehave(|_| Fault::Delay(DELAY));

    let [restored, local, remote, rolled, rolled_thrice] = bench.repeat(|_| {
        world.ok("rm -rf .cache");
        [
            restore_and_replay(bench, &format!("-B once {at}")),
            run(bench, &format!("-B once {at}")),
            run(bench, &format!("{IN_BUCKET} {at}")),
            at_each(&usual, |moment| run(bench, &format!("-B once-rolled --at {moment}"))),
            at_each(&thrice, |moment| run(bench, &format!("-B thrice-rolled --at {moment}"))),
        ]
    });
    let [snapshot, quiet, mounted, mounted_tenfold] = bench.repeat(|_| {
        [
            at_each(&usual, |_| run(bench, "-B once -i moment")),
            at_each(&usual, |_| run(bench, "-B once -i base")),
            at_each(&usual, |moment| mount(bench, &format!("-B once --at {moment}"))),
            at_each(&tenfold, |moment| mount(bench, &format!("-B replay --at {moment}"))),
        ]
    });
    let against = ("Our restore and its replay", &restored);
    row("`run --at`, 3 GB of WAL after the backup", &local, against, "s", Goal::AtMost(0.5));
    row("The same after `roll-forward`", &rolled, against, "s", Goal::AtMost(0.2));
    row("The same with three times the WAL", &rolled_thrice, ("With 3 GB", &rolled), "s", Goal::AtMost(1.5));
    row("`run` on a snapshot of that moment", &snapshot, ("A quiet backup", &quiet), "s", Goal::AtMost(1.3));
    let what = "`fuse --at` returns, with ten times the WAL";
    row(what, &mounted_tenfold, ("With 3 GB", &mounted), "s", Goal::AtMost(2.0));
    row("S3: `run --at`, 3 GB of WAL", &remote, ("Local catalog", &local), "s", Goal::AtMost(1.5));
    row("`roll-forward` over 3 GB", &rolling.into(), ("`run --at`", &local), "s", Goal::None);
    let archived = ("The archived WAL", &bench.megabytes("once/wal").into());
    row("`roll-forward` over 3 GB, size", &rolled_size.into(), archived, "MB", Goal::None);

    s3.behave();
    world
        .run_as_root("rm -rf busy replay once once-rolled thrice-rolled s3/bucket/replay .cache")
        .succeeded();
    bench.source.start();
}
