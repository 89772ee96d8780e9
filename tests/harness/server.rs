//! PostgreSQL servers, and PostgreSQL's own tools as judges of their data.

use super::{Background, Outcome, World, wait_for};

pub struct Server<'a> {
    pub(super) world: &'a World,
    pub directory: String,
    pub port: usize,
}

impl World {
    pub fn initdb(&self, directory: &str, options: &str, settings: &str) {
        self.ok(&format!("initdb --no-sync -U postgres -A trust -E UTF8 {options} -D {directory}"));
        let defaults = "listen_addresses = ''\nfsync = off\nshared_buffers = 16MB\nautovacuum = off\nmax_prepared_transactions = 2";
        let sockets = format!("unix_socket_directories = '{}'", self.root().display());
        self.append(&format!("{directory}/postgresql.conf"), &format!("{defaults}\n{sockets}\n{settings}"));
    }

    /// The server in a directory, whether or not it runs.
    pub fn server(&self, directory: &str) -> Server<'_> {
        let mut servers = self.servers.borrow_mut();
        let index = servers.iter().position(|known| known == directory).unwrap_or_else(|| {
            servers.push(directory.into());
            servers.len() - 1
        });
        Server { world: self, directory: directory.into(), port: 6000 + index }
    }

    pub fn start(&self, directory: &str) -> Server<'_> {
        let server = self.server(directory);
        server.try_start("").succeeded();
        server
    }

    /// Starts a server that has to recover, and waits until it is writable.
    pub fn recover(&self, directory: &str) -> Server<'_> {
        let server = self.start(directory);
        server.wait_until("NOT pg_is_in_recovery()");
        server
    }

    /// Makes a streaming standby of `primary`, and starts it.
    pub fn standby(&self, primary: &Server<'_>, directory: &str) -> Server<'_> {
        self.ok(&format!("pg_basebackup -p {} -D {directory} -R -c fast --no-sync", primary.port));
        self.start(directory)
    }
}

impl Server<'_> {
    pub fn try_start(&self, options: &str) -> Outcome {
        let Self { directory, port, world } = self;
        world.run(&format!(
            "pg_ctl -D '{directory}' -l '{directory}.log' -t 200 -o '-p {port} {options}' -w start"
        ))
    }

    pub fn start(&self) {
        self.try_start("").succeeded();
    }

    pub fn stop(&self) {
        self.pg_ctl("-m fast stop");
    }

    pub fn pg_ctl(&self, arguments: &str) {
        self.world.ok(&format!("pg_ctl -D '{}' -t 200 -w {arguments}", self.directory));
    }

    fn psql(&self, database: &str, sql: &str) -> String {
        format!(
            "psql -XqAt -v ON_ERROR_STOP=1 -p {} -d '{database}' <<'END_OF_SQL'\n{sql}\nEND_OF_SQL",
            self.port
        )
    }

    pub fn try_sql(&self, sql: &str) -> Outcome {
        self.world.run(&self.psql("postgres", sql))
    }

    /// Runs statements one by one, and returns their rows.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        self.sql_in("postgres", sql)
    }

    #[track_caller]
    pub fn sql_in(&self, database: &str, sql: &str) -> String {
        self.world.ok(&self.psql(database, sql))
    }

    pub fn wait_until(&self, condition: &str) {
        wait_for(condition, || self.try_sql(&format!("SELECT {condition}")).stdout.trim() == "t");
    }

    /// Finishes the current segment, waits until it is archived, and returns its name.
    pub fn archive_wal(&self) -> String {
        let segment = self.sql("SELECT pg_logical_emit_message(false, '', '') \\gset\nSELECT pg_walfile_name(pg_switch_wal() - 1)");
        // A promoted standby may archive a segment of the old timeline after this one.
        self.wait_until(&format!(
            "NOT EXISTS (SELECT FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready')
             AND (last_archived_wal >= '{segment}' OR '{segment}.done' IN (SELECT name FROM pg_ls_archive_statusdir()))
             FROM pg_stat_archiver"
        ));
        segment
    }

    /// The server's clock, in a form for the command line.
    pub fn now(&self) -> String {
        self.sql("SELECT quote_literal(clock_timestamp())")
    }

    /// The path of a relation's first file.
    pub fn file_of(&self, relation: &str) -> String {
        format!("{}/{}", self.directory, self.sql(&format!("SELECT pg_relation_filepath('{relation}')")))
    }

    pub fn create_tablespace(&self, name: &str, directory: &str) {
        self.world.ok(&format!("mkdir -p '{directory}'"));
        self.sql(&format!("CREATE TABLESPACE {name} LOCATION '{}'", self.world.absolute(directory)));
    }

    pub fn pgbench(&self, arguments: &str) {
        self.world.ok(&format!("pgbench -p {} {arguments}", self.port));
    }

    /// Keeps pgbench running until the result is dropped.
    pub fn load(&self) -> Background {
        let load = self.world.spawn(&format!("exec pgbench -n -c 2 -T 600 -R 400 -p {}", self.port));
        self.await_transactions();
        load
    }

    pub fn await_transactions(&self) {
        let count = "(SELECT count(*) FROM pgbench_history)";
        self.wait_until(&format!("{count} > {} + 30", self.sql(&format!("SELECT {count}"))));
    }

    pub fn assert_balanced(&self) {
        let sums = self.sql(
            "SELECT (SELECT sum(abalance) FROM pgbench_accounts), (SELECT sum(tbalance) FROM pgbench_tellers),
                    (SELECT sum(bbalance) FROM pgbench_branches), (SELECT coalesce(sum(delta), 0) FROM pgbench_history)",
        );
        assert!(sums.split('|').all(|sum| !sum.is_empty() && Some(sum) == sums.split('|').next()), "{sums}");
    }

    /// Every database's schema and rows, as one digest.
    pub fn contents(&self) -> String {
        if !self.world.has_client_tools() {
            return self.contents_by_sql();
        }
        let dump = format!("pg_dumpall -p {} --no-tablespaces --no-unlogged-table-data", self.port);
        self.world.ok(&format!("{dump} | grep -vE '^.(un)?restrict' | md5sum"))
    }

    fn contents_by_sql(&self) -> String {
        let digests = "SELECT format('SELECT %L, count(*), sum(hashtextextended(t::text, 0)) FROM %s t', oid::regclass, oid::regclass)
                       FROM pg_class WHERE relkind = 'r' AND relpersistence = 'p' AND oid >= 16384 ORDER BY relname \\gexec";
        let databases = self.sql("SELECT datname FROM pg_database WHERE datallowconn ORDER BY 1");
        databases
            .lines()
            .map(|database| format!("{database}: {}\n", self.sql_in(database, digests)))
            .collect()
    }

    /// Checks heaps, indexes and visibility maps where the build has the extensions, then stops the server
    /// and checks its checksums if it has them.
    pub fn verify_and_stop(&self) {
        if self.world.major != 16 {
            self.world
                .ok(&format!("pg_amcheck -p {} --all --install-missing --heapallindexed >&2", self.port));
            let wrongly_visible = self.sql(
                "CREATE EXTENSION IF NOT EXISTS pg_visibility;
                 SELECT count(*) FROM pg_class, pg_check_visible(oid) WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace",
            );
            assert_eq!(wrongly_visible, "0");
        }
        let checksums = self.sql("SHOW data_checksums") == "on";
        self.stop();
        if checksums && self.world.has_client_tools() {
            self.world.ok(&format!("pg_checksums --check -D '{}'", self.directory));
        }
    }
}
