//! How time and memory grow with the number of files and the depth of a chain, a mount of 1 TiB, and an upload
//! to a distant bucket.

use std::time::Duration;

use crate::data::{number, seconds};
use crate::harness::World;
use crate::harness::s3::Fault;
use crate::report::{Goal, Samples, limit_row, row};

struct Cost {
    seconds: f64,
    peak_megabytes: f64,
}

/// Runs a command under the usual limit on open files.
fn cost(world: &World, command: &str) -> Cost {
    let seconds = seconds(world, &format!("ulimit -n 1024; /usr/bin/time -f %M -o peak {command}"));
    Cost { seconds, peak_megabytes: number(world, "cat peak") / 1024.0 }
}

/// Ten times the job may take ten times as long, and a fifth more for noise.
fn compare(what: &str, large: Cost, against: &str, small: Cost) {
    let goal = Goal::AtMost(12.0);
    row(&format!("{what}, time"), &large.seconds.into(), (against, &small.seconds.into()), "s", goal);
    let against = (against, &small.peak_megabytes.into());
    row(&format!("{what}, memory"), &large.peak_megabytes.into(), against, "MB", goal);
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
    let against = ("`-j 2`", &few.seconds.into());
    row(&format!("{what}, time"), &many.seconds.into(), against, "s", Goal::AtMost(0.4));
    limit_row(&format!("{what}, memory"), &many.peak_megabytes.into(), 256.0, "MB");
}

pub fn measure(runs: usize) {
    upload();
    let world = World::new(15);
    let source = world.small_source("", "");
    source.sql("CREATE TABLE t AS SELECT 0 AS n");
    let backup = "pgthaw backup --stream --compress";
    let restore = |id: &str| {
        let cost = cost(&world, &format!("pgthaw restore -i {id} -D new --no-sync"));
        world.ok("rm -r new");
        cost
    };
    world.ok(&format!("{backup} -i depth1"));
    for depth in 2..=100 {
        source.sql("INSERT INTO t SELECT generate_series(1, 20000)");
        world.ok(&format!("{backup} -b DELTA -i depth{depth}"));
    }
    let [shallow, deep] = ["depth10", "depth100"].map(restore);
    compare("Restore of a chain of 100", deep, "Of 10", shallow);

    world.synthetic_backup("depth1", "huge", 1024);
    let mut mounts = Samples::default();
    for _ in 0..runs {
        mounts.push(cost(&world, "pgthaw fuse --detach --mnt-path mnt -i huge").seconds);
        world.unmount("mnt");
    }
    limit_row("`fuse` of a synthetic 1 TiB backup", &mounts, 2.0, "s");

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
    for (verb, (few, many)) in ["Backup", "Restore", "`run`"].into_iter().zip(few.into_iter().zip(many)) {
        compare(&format!("{verb} of 100,000 files"), many, "Of 10,000", few);
    }
}
