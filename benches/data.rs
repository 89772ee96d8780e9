//! The data set, the backups of it that the comparisons share, and ways to time a command.

use crate::harness::{Server, World};
use crate::report::Samples;

pub const BACKUP: &str = "pgthaw backup -D source --stream --compress --no-validate -j 2";
pub const SEGMENTS: usize = 200;

pub struct Bench<'a> {
    pub world: &'a World,
    pub source: Server<'a>,
    pub runs: usize,
    pub seconds: u32,
}

/// pgbench's tables shrink to a thirtieth, which flatters any backup tool; this one only to a third.
const ORDERS: &str = "
    CREATE TABLE orders (id int, customer int, placed timestamptz, total numeric(10, 2), status text, ref uuid, doc jsonb);
    INSERT INTO orders
    SELECT n, random() * 1000000, now() - interval '900 days' * random(), random() * 1000,
           (string_to_array('new paid shipped returned', ' '))[1 + round(random() * 3)], gen_random_uuid(),
           jsonb_build_object('sku', 'SKU-' || round(random() * 50000), 'qty', round(random() * 9)::int,
                              'note', 'deliver to door ' || round(random() * 999))
    FROM generate_series(1, :rows) n;
    ALTER TABLE orders ADD PRIMARY KEY (id); CREATE INDEX ON orders (customer); CREATE INDEX ON orders (placed);
    VACUUM ANALYZE;";

/// The number that a script prints.
pub fn number(world: &World, script: &str) -> f64 {
    world.ok(script).parse().unwrap()
}

/// The seconds that a script takes, with nothing of earlier work left for the disk to do.
pub fn seconds(world: &World, script: &str) -> f64 {
    let timed = format!(
        "sync -f .; start=$EPOCHREALTIME\n{{ {script}\n}} >/dev/null; echo $((${{EPOCHREALTIME/./}} - ${{start/./}}))"
    );
    number(world, &timed) / 1e6
}

impl<'a> Bench<'a> {
    /// With `keep_wal`, the WAL of the load is left in `wal/`.
    pub fn load(world: &'a World, size: f64, runs: usize, seconds: u32, keep_wal: bool) -> Self {
        world.patience.set(std::time::Duration::from_secs(4 * 3600));
        // PostgreSQL's own defaults, where the tests' harness has others.
        let settings = "fsync = on\nshared_buffers = 128MB\narchive_mode = on\narchive_command = 'pgbackrest archive-push %p'";
        world.initdb("source", "--data-checksums", settings);
        let source = world.server("source");
        let keep = if keep_wal { "-c archive_command=" } else { "-c archive_mode=off" };
        source.try_start(&format!("-c fsync=off -c maintenance_work_mem=512MB {keep}")).succeeded();
        source.pgbench(&format!("-i -q -s {}", (50.0 * size).ceil()));
        source.sql(&ORDERS.replace(":rows", &((4e6 * size) as u64).to_string()));
        let segments =
            || source.sql("SELECT count(*) FROM pg_ls_archive_statusdir()").parse::<usize>().unwrap();
        while keep_wal && segments() <= SEGMENTS {
            source.sql("CREATE TABLE more AS SELECT * FROM orders LIMIT 500000; DROP TABLE more");
        }
        source.stop();
        world.ok(&format!(
            "mkdir -p wal/pg_wal/archive_status wal/global; cp source/global/pg_control wal/global; cp source/PG_VERSION wal
             for ready in $(ls source/pg_wal/archive_status | sed -n 1,{SEGMENTS}p); do mv source/pg_wal/${{ready%.*}} wal/pg_wal; done
             rm -f source/pg_wal/archive_status/*; sync -f ."
        ));
        let root = world.root().display();
        world.ok(&format!("printf '#!/bin/sh\\nexec /usr/bin/pgbackrest --config={root}/pgbackrest.conf --stanza=main \"$@\"\\n' > pgbackrest.sh"));
        world.run_as_root("install pgbackrest.sh bin/pgbackrest").succeeded();
        world.append(
            "pgbackrest.conf",
            &format!(
                "[global]\nrepo1-path={root}/repo\nrepo1-bundle=y\nrepo1-retention-full=99\nlock-path={root}/locks\nspool-path={root}/spool
log-level-file=off\ncompress-type=zst\ncompress-level=1\nprocess-max=2\nstart-fast=y
[main]\npg1-path={root}/source\npg1-socket-path={root}\npg1-port={}\npg1-user=postgres",
                source.port
            ),
        );
        world.ok("pgbackrest stanza-create --no-online; pgthaw init; pgthaw add-instance --instance main -D source");
        source.start();
        source.sql("CHECKPOINT");
        Self { world, source, runs, seconds }
    }

    /// Prints what is measured, and on which machine.
    pub fn describe(&self) {
        let machine = self.world.ok(
            "echo \"$(nproc) cores of $(sed -n 's/^model name.*: //p' /proc/cpuinfo | head -1), \
             $(free -g | awk '/^Mem/ {print $2}') GiB, Linux $(uname -r | cut -d- -f1); $(postgres -V); $(/usr/bin/pgbackrest version)\"",
        );
        let size = self.source.sql("SELECT pg_size_pretty(pg_database_size('postgres'))");
        println!("{machine}; {size} of data; {} runs", self.runs);
    }

    pub fn change(&self) {
        self.source.pgbench("-n -t 2000");
        self.source.archive_wal();
    }

    /// A FULL and three incrementals by each tool. Ours ends in the backup `chain`.
    pub fn make_chains(&self) {
        self.world.ok(&format!("{BACKUP}; pgbackrest backup --type=full"));
        for id in ["d1", "d2", "chain"] {
            self.change();
            self.world.ok(&format!("{BACKUP} -b DELTA -i {id}; pgbackrest backup --type=incr"));
        }
    }

    pub fn time(&self, script: &str) -> f64 {
        seconds(self.world, script)
    }

    pub fn megabytes(&self, path: &str) -> f64 {
        number(self.world, &format!("du -sb {path} | cut -f1")) / 1e6
    }

    /// Runs `round` several times; it returns one sample for each series.
    pub fn repeat<const N: usize>(&self, mut round: impl FnMut(usize) -> [f64; N]) -> [Samples; N] {
        let mut series = [(); N].map(|()| Samples::default());
        for run in 0..self.runs {
            for (samples, sample) in series.iter_mut().zip(round(run)) {
                samples.push(sample);
            }
        }
        series
    }

    pub fn serve(&self, directory: &str, options: &str) -> Server<'_> {
        let server = self.world.server(directory);
        server.try_start(&format!("-c archive_mode=off {options}")).succeeded();
        server.wait_until("NOT pg_is_in_recovery()");
        server
    }

    pub fn scan(&self, server: &Server<'_>) -> f64 {
        self.time(&format!("psql -p {} -c 'SELECT count(*), max(total) FROM orders'", server.port))
    }

    /// Starts a server and reads one row. `pg_ctl -w` would round the time up to a tenth of a second.
    pub fn start_and_query(&self, directory: &str) -> String {
        let port = self.world.server(directory).port;
        format!(
            "pg_ctl -D {directory} -l {directory}.log -o '-p {port} -c archive_mode=off' -W start
             until [[ -e {directory}/postmaster.pid && $(< {directory}/postmaster.pid) = *ready* ]]; do sleep 0.005; done
             psql -p {port} -c 'SELECT * FROM pgbench_accounts WHERE aid = 7'"
        )
    }

    /// The seconds from `fuse` to the first query's answer. Leaves nothing mounted.
    pub fn first_query(&self, options: &str) -> f64 {
        let query = self.start_and_query("mnt");
        let seconds = self.time(&format!("pgthaw fuse --detach --mnt-path mnt {options}\n{query}"));
        self.unmount();
        seconds
    }

    pub fn unmount(&self) {
        self.world.ok("pgthaw fuse --unmount --force --mnt-path mnt");
    }
}
