//! A server on a mount against the same data in a plain directory.

use crate::data::{Bench, number};
use crate::harness::Server;
use crate::report::{Goal, row};

impl Bench<'_> {
    fn tps(&self, server: &Server<'_>, options: &str) -> f64 {
        let run = format!("sync -f .; pgbench -n -c 4 -j 2 -T {} -p {} {options}", self.seconds, server.port);
        number(self.world, &format!("{run} | sed -n 's/^tps = \\([0-9.]*\\).*/\\1/p'"))
    }

    /// Brings pgbench's table and index into the kernel's cache.
    fn warm(&self, server: &Server<'_>) {
        server.sql("SELECT count(filler) FROM pgbench_accounts; SET enable_seqscan = off; SELECT count(aid) FROM pgbench_accounts");
    }

    fn drop_cache(&self, directory: &str) {
        self.world.ok(&format!("sync -f .; find {directory} -type f -size +1M -exec dd if={{}} iflag=nocache count=0 status=none ';'"));
    }
}

pub fn measure(bench: &Bench<'_>) {
    let world = bench.world;
    world.ok("pgthaw restore -i chain -D plain");
    let mount = |options: &str| {
        world.mount("mnt", &format!("-i chain {options}"));
        bench.serve("mnt", "")
    };
    let dump = |server: &Server<'_>| bench.time(&format!("pg_dump -p {} -t orders", server.port));
    let plain = bench.serve("plain", "");
    let [first, again, cached, dumped, plain_dumped, warm, plain_warm] = bench.repeat(|_| {
        let mounted = mount("");
        bench.scan(&plain);
        let [first, again, cached] = [&mounted, &mounted, &plain].map(|server| bench.scan(server));
        let [warm, plain_warm] = [&mounted, &plain].map(|server| {
            bench.warm(server);
            bench.tps(server, "-S");
            bench.tps(server, "-S")
        });
        bench.unmount();
        let dumped = dump(&mount(""));
        bench.scan(&plain);
        let plain_dumped = dump(&plain);
        bench.unmount();
        [first, again, cached, dumped, plain_dumped, warm, plain_warm]
    });
    let against = "Plain directory, cached";
    row("First scan of `orders` on a fresh mount", &first, (against, &cached), "s", Goal::AtMost(1.4));
    row("Repeated scan", &again, (against, &cached), "s", Goal::AtMost(1.05));
    row("`pg_dump` of `orders` on a fresh mount", &dumped, (against, &plain_dumped), "s", Goal::AtMost(1.15));
    row("`pgbench -S`, warm", &warm, (against, &plain_warm), "tps", Goal::AtLeast(0.9));
    plain.stop();

    let [cold, plain_cold, disposable, persistent, synced, unsynced] = bench.repeat(|_| {
        let mixed = |server: &Server<'_>| {
            bench.warm(server);
            bench.tps(server, "")
        };
        bench.drop_cache("cat");
        let mounted = mount("");
        let cold = bench.tps(&mounted, "-S");
        let disposable = mixed(&mounted);
        bench.unmount();
        bench.drop_cache("plain");
        let plain = bench.serve("plain", "");
        let plain_cold = bench.tps(&plain, "-S");
        let synced = mixed(&plain);
        plain.stop();
        let persistent = mixed(&mount("--persist --cache-dir kept"));
        bench.unmount();
        world.ok("rm -r kept");
        let unsynced = mixed(&bench.serve("plain", "-c fsync=off -c full_page_writes=off"));
        plain.stop();
        [cold, plain_cold, disposable, persistent, synced, unsynced]
    });
    let against = ("Plain directory, cache dropped", &plain_cold);
    row("`pgbench -S` on a fresh mount", &cold, against, "tps", Goal::AtLeast(0.8));
    let against = ("Plain directory, fsync on", &synced);
    row("pgbench read-write, disposable", &disposable, against, "tps", Goal::AtLeast(1.3));
    row("The most that could be: plain directory, fsync off", &unsynced, against, "tps", Goal::None);
    row("pgbench read-write, `--persist`", &persistent, against, "tps", Goal::AtLeast(0.6));
    world.ok("rm -r plain");
}
