//! A server on a mount against the same data in a plain directory.

use crate::data::Bench;
use crate::harness::Server;
use crate::report::{Goal, row};

impl Bench<'_> {
    pub fn serve(&self, directory: &str, options: &str) -> Server<'_> {
        let server = self.world.server(directory);
        server.try_start(&format!("-c archive_mode=off {options}")).succeeded();
        server.wait_until("NOT pg_is_in_recovery()");
        server
    }

    pub fn scan(&self, server: &Server<'_>) -> f64 {
        self.time(&format!("psql -p {} -c 'SELECT count(*), max(total) FROM orders'", server.port))
    }

    pub fn tps(&self, server: &Server<'_>, options: &str) -> f64 {
        let run = format!("sync -f .; pgbench -n -c 4 -j 2 -T {} -p {} {options}", self.seconds, server.port);
        self.world.ok(&format!("{run} | sed -n 's/^tps = \\([0-9.]*\\).*/\\1/p'")).parse().unwrap()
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
        let scans = [bench.scan(&mounted), bench.scan(&mounted), bench.scan(&plain)];
        let reads = [&mounted, &plain].map(|server| {
            bench.warm(server);
            bench.tps(server, "-S");
            bench.tps(server, "-S")
        });
        bench.unmount();
        let dumps = [dump(&mount("")), (bench.scan(&plain), dump(&plain)).1];
        bench.unmount();
        [scans[0], scans[1], scans[2], dumps[0], dumps[1], reads[0], reads[1]]
    });
    let against = "Plain directory, cached";
    row("First scan of `orders` on a fresh mount", &first, (against, &cached), "s", Goal::AtMost(1.4));
    row("Repeated scan", &again, (against, &cached), "s", Goal::AtMost(1.05));
    row("`pg_dump` of `orders` on a fresh mount", &dumped, (against, &plain_dumped), "s", Goal::AtMost(1.15));
    row("`pgbench -S`, warm", &warm, (against, &plain_warm), "tps", Goal::AtLeast(0.9));
    plain.stop();

    let [cold, plain_cold, disposable, persistent, synced, unsynced] = bench.repeat(|_| {
        let mixed = |server: &Server<'_>| (bench.warm(server), bench.tps(server, "")).1;
        bench.drop_cache("cat");
        let mounted = mount("");
        let (cold, disposable) = (bench.tps(&mounted, "-S"), mixed(&mounted));
        bench.unmount();
        bench.drop_cache("plain");
        let plain = bench.serve("plain", "");
        let (plain_cold, synced) = (bench.tps(&plain, "-S"), mixed(&plain));
        plain.stop();
        let persistent = mixed(&mount("--persist --cache-dir kept"));
        bench.unmount();
        world.ok("rm -r kept");
        let unsynced = mixed(&bench.serve("plain", "-c fsync=off -c full_page_writes=off"));
        plain.stop();
        [cold, plain_cold, disposable, persistent, synced, unsynced]
    });
    row(
        "`pgbench -S` on a fresh mount",
        &cold,
        ("Plain directory, cache dropped", &plain_cold),
        "tps",
        Goal::AtLeast(0.8),
    );
    let against = ("Plain directory, fsync on", &synced);
    row("pgbench read-write, disposable", &disposable, against, "tps", Goal::AtLeast(1.3));
    row("The most that could be: plain directory, fsync off", &unsynced, against, "tps", Goal::None);
    row("pgbench read-write, `--persist`", &persistent, against, "tps", Goal::AtLeast(0.6));
    world.ok("rm -r plain");
}
