//! A mount from S3, with a delay added to every request, against the same backup in a local catalog.

use std::time::Duration;

use crate::data::{BACKUP, Bench};
use crate::harness::s3::Fault;
use crate::report::{Goal, row};

const DELAY: Duration = Duration::from_millis(30);

pub fn measure(bench: &Bench<'_>) {
    let world = bench.world;
    let server = world.s3_server();
    world.append("s3.config", &server.config());
    let at = "-B s3://bucket/cat --s3-config-file s3.config";
    world.ok(&format!("pgthaw init {at}; pgthaw add-instance {at} --instance main -D source; {BACKUP} {at}"));
    for _ in 0..3 {
        bench.change();
        world.ok(&format!("{BACKUP} {at} -b DELTA"));
    }
    let stored = world.run_as_root("du -sb s3/bucket | cut -f1").stdout.trim().parse::<f64>().unwrap() / 1e6;
    server.misbehave(|_| Fault::Delay(DELAY));

    // The megabytes since it was last called.
    let fetched = || server.traffic().1 as f64 / 1e6;
    let scan = |options: &str| {
        world.mount("mnt", options);
        let seconds = bench.scan(&bench.serve("mnt", ""));
        bench.unmount();
        seconds
    };
    let [started, to_start, to_restart, remote, local, to_scan, to_rescan] = bench.repeat(|_| {
        world.ok("rm -rf .cache");
        fetched();
        let started = bench.first_query(at);
        let to_start = fetched();
        bench.first_query(at);
        let to_restart = fetched();
        world.ok("rm -rf .cache");
        let remote = scan(at);
        let to_scan = fetched();
        let local = scan("-i chain");
        scan(at);
        [started, to_start, to_restart, remote, local, to_scan, fetched()]
    });
    let limit = (100 * DELAY).as_secs_f64().into();
    row("S3: `fuse` to first query", &started, ("100 round trips", &limit), "s", Goal::AtMost(1.0));
    row("S3: fetched by then", &to_start, ("The chain", &stored.into()), "MB", Goal::AtMost(0.05));
    row("S3: first scan of `orders`", &remote, ("Local mount", &local), "s", Goal::AtMost(2.0));
    let what = "S3: fetched by a second mount";
    row(&format!("{what}, to first query"), &to_restart, ("The first", &to_start), "MB", Goal::AtMost(0.1));
    row(&format!("{what}, with the scan"), &to_rescan, ("The first", &to_scan), "MB", Goal::AtMost(0.1));
    world.run_as_root("rm -r s3/bucket .cache").succeeded();
}
