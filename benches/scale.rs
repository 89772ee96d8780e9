//! What happens to start-up and memory with a deep chain, a busy source, and ten times the data.

use crate::data::{BACKUP, Bench, number};
use crate::report::{Goal, limit_row, row};

pub fn measure(bench: &Bench<'_>) {
    let Bench { world, source, .. } = bench;
    source.sql("ALTER SYSTEM SET archive_command = 'true'; SELECT pg_reload_conf()");
    let mut parent = "chain".to_owned();
    for depth in 5..=100 {
        source.pgbench("-n -t 50");
        world.ok(&format!("{BACKUP} -b DELTA -i depth{depth} --parent-backup-id {parent}"));
        parent = format!("depth{depth}");
    }
    let load = world.spawn(&format!("exec pgbench -n -c 4 -j 2 -T 3600 -p {}", source.port));
    source.await_transactions();
    world.ok(&format!("{BACKUP} -i busy"));
    drop(load);
    let busy = world.show("busy");
    let [start, stop] = ["start-lsn", "stop-lsn"].map(|field| busy[field].as_str().unwrap());
    let busy_wal = source.sql(&format!("SELECT pg_size_pretty('{stop}'::pg_lsn - '{start}')"));

    for copy in 1..10 {
        let statement = format!("CREATE DATABASE copy{copy} TEMPLATE postgres STRATEGY FILE_COPY");
        source.sql_in("template1", &statement);
    }
    let peak =
        |command: &str| number(world, &format!("/usr/bin/time -f %M -o peak {command}; cat peak")) / 1024.0;
    let mut backup = peak(&format!("{BACKUP} -i large"));
    for id in ["large1", "large2", "large3"] {
        source.pgbench("-n -t 2000");
        backup = backup.max(peak(&format!("{BACKUP} -b DELTA -i {id}")));
    }
    source.stop();
    world.ok("rm -r source");

    let [base, large, deep, busy] = bench
        .repeat(|_| ["chain", "large3", "depth100", "busy"].map(|id| bench.first_query(&format!("-i {id}"))));
    let against = ("The usual chain", &base);
    row("`fuse` to first query, ten times the data", &large, against, "s", Goal::AtMost(1.3));
    row("`fuse` to first query, chain of 100", &deep, against, "s", Goal::AtMost(1.3));
    let what = format!("`fuse` to first query, backup under heavy load ({busy_wal} of WAL)");
    row(&what, &busy, against, "s", Goal::None);

    let restore = peak("pgthaw restore -i large3 -D new -j 2 --no-sync");
    world.ok("rm -r new");
    world.mount("mnt", "-i large3");
    let mounted = bench.serve("mnt", "");
    for copy in 1..10 {
        world.ok(&format!(
            "psql -p {0} -c 'SELECT count(*) FROM orders' copy{copy}; pgbench -n -c 4 -T 2 -p {0} copy{copy}",
            mounted.port
        ));
    }
    let status = world.mount_status("mnt");
    let mount = number(world, &format!("awk '/VmHWM/ {{print $2 / 1024}}' /proc/{}/status", status["pid"]));
    bench.unmount();
    let what = "Peak memory at ten times the data";
    limit_row(&format!("{what}: backup"), &backup.into(), 256.0, "MB");
    limit_row(&format!("{what}: restore"), &restore.into(), 256.0, "MB");
    limit_row(&format!("{what}: mount, with two caches of 128 MB"), &mount.into(), 356.0, "MB");
}
