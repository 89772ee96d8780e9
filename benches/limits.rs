//! How time and memory grow with the number of files and the depth of a chain, a mount of 1 TiB, and an upload
//! to a distant bucket.

use std::time::Duration;

use crate::harness::World;
use crate::harness::s3::Fault;
use crate::report::{Goal, Samples, row};

/// The seconds and the peak megabytes of a command, under the usual limit on open files.
fn cost(world: &World, command: &str) -> [f64; 2] {
    let timed = "ulimit -n 1024; sync -f .; start=$EPOCHREALTIME; /usr/bin/time -f %M -o peak";
    let said = world.ok(&format!(
        "{timed} {command} >/dev/null; echo $((${{EPOCHREALTIME/./}} - ${{start/./}})) $(cat peak)"
    ));
    let (micros, kilobytes) = said.split_once(' ').unwrap();
    [micros.parse::<f64>().unwrap() / 1e6, kilobytes.parse::<f64>().unwrap() / 1024.0]
}

/// Ten times the job may take ten times as long, and a fifth more for noise.
fn compare(what: &str, against: &str, [small, large]: [[f64; 2]; 2]) {
    for ((measure, unit), (small, large)) in
        [("time", "s"), ("memory", "MB")].into_iter().zip(small.into_iter().zip(large))
    {
        row(&format!("{what}, {measure}"), &large.into(), (against, &small.into()), unit, Goal::AtMost(12.0));
    }
}

/// One connection to a distant bucket carries only so much, which a delay for each part stands for.
fn upload() {
    let world = World::new(15);
    world.on_s3().misbehave(|request| match request.uri().query() {
        Some(query) if query.contains("partNumber") => Fault::Delay(Duration::from_secs(2)),
        _ => Fault::None,
    });
    let _source = world.source();
    world.ok("head -c 600M /dev/urandom > source/file");
    let [few, many] =
        [2, 10].map(|threads| cost(&world, &format!("pgthaw backup --stream --no-validate -j {threads}")));
    let what = "S3: backup with `-j 10`, 2 s for each part";
    row(&format!("{what}, time"), &many[0].into(), ("`-j 2`", &few[0].into()), "s", Goal::AtMost(0.4));
    row(&format!("{what}, memory"), &many[1].into(), ("Limit", &256.0.into()), "MB", Goal::AtMost(1.0));
}

pub fn measure(runs: usize) {
    upload();
    let world = World::new(15);
    let source = world.small_source("", "");
    source.sql("CREATE TABLE t AS SELECT 0 AS n");
    let backup = "pgthaw backup --stream --compress";
    let restore = |id: &str| {
        (cost(&world, &format!("pgthaw restore -i {id} -D new --no-sync")), world.ok("rm -r new")).0
    };
    world.ok(&format!("{backup} -i depth1"));
    for depth in 2..=100 {
        source.sql("INSERT INTO t SELECT generate_series(1, 20000)");
        world.ok(&format!("{backup} -b DELTA -i depth{depth}"));
    }
    compare("Restore of a chain of 100", "Of 10", ["depth10", "depth100"].map(restore));

    world.synthetic_backup("depth1", "huge", 1024);
    let mut mounts = Samples::default();
    for _ in 0..runs {
        mounts.push(cost(&world, "pgthaw fuse --detach --mnt-path mnt -i huge")[0]);
        world.unmount("mnt");
    }
    row("`fuse` of a synthetic 1 TiB backup", &mounts, ("Limit", &2.0.into()), "s", Goal::AtMost(1.0));

    source.sql("CREATE TABLE one AS SELECT 1");
    let [few, many] = [10_000, 100_000].map(|files| {
        source.copy_relation("one", files);
        let id = format!("files{files}");
        [
            cost(&world, &format!("{backup} -i {id}")),
            restore(&id),
            cost(&world, &format!("pgthaw run -i {id} -- true")),
        ]
    });
    for (verb, costs) in ["Backup", "Restore", "`run`"].into_iter().zip(few.into_iter().zip(many)) {
        compare(&format!("{verb} of 100,000 files"), "Of 10,000", costs.into());
    }
}
