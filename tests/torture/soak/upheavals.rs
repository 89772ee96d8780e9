//! The events that give a server's life more than one history.

use super::{ASIDE, Soak, stop_lsn};
use crate::harness::Server;
use crate::histories::with_wrong_clock;

fn commit(server: &Server<'_>, times: u8) {
    for _ in 0..times {
        server.sql("INSERT INTO t0 VALUES (0, md5(random()::text))");
    }
}

impl<'a> Soak<'a> {
    fn standby(&self) -> Server<'a> {
        let directory = format!("server{}", self.turn);
        self.world.ok(&format!("pg_basebackup -p {} -D {directory} -R -c fast --no-sync", self.server.port));
        self.world.append(&format!("{directory}/postgresql.auto.conf"), "recovery_target_timeline = current");
        self.world.start(&directory)
    }

    fn await_replay(&self, standby: &Server<'_>) {
        let position = self.server.sql("SELECT pg_current_wal_flush_lsn()");
        standby.wait_until(&format!("pg_last_wal_replay_lsn() >= '{position}'"));
    }

    /// It has no `restore_command`, from which it would learn which timelines are taken.
    fn promote(&self, standby: &Server<'_>) {
        let copy = format!("-exec cp -n {{}} {}/pg_wal \\;", standby.directory);
        self.world.ok(&format!("find cat/wal/main -name '*.history' {copy}"));
        standby.pg_ctl("promote");
        standby.sql("ALTER SYSTEM RESET recovery_target_timeline; CHECKPOINT");
    }

    fn discard(&self, server: &Server<'_>) {
        server.stop();
        self.world.ok(&format!("rm -r {}", server.directory));
    }

    pub(super) fn switch_over(&mut self) {
        let standby = self.standby();
        self.change();
        self.discard(&self.server);
        self.promote(&standby);
        self.server = standby;
        self.count("switchovers");
    }

    /// The old primary takes a last commit or two, and is then stopped or crashes.
    pub(super) fn fail_over(&mut self) {
        let standby = self.standby();
        self.change();
        self.await_replay(&standby);
        self.promote(&standby);
        let old = std::mem::replace(&mut self.server, standby);
        self.remember_contested();
        if self.rng.bool() {
            old.stop();
            old.start();
        }
        commit(&old, self.rng.u8(..3));
        old.pg_ctl(if self.rng.bool() { "-m immediate stop" } else { "-m fast stop" });
        self.world.ok(&format!("rm -r {}", old.directory));
        commit(&self.server, 3);
        self.count("failovers");
    }

    pub(super) fn split_brain(&mut self) {
        let mut other = self.standby();
        self.await_replay(&other);
        self.promote(&other);
        if self.rng.bool() {
            std::mem::swap(&mut self.server, &mut other);
        }
        commit(&other, 3);
        self.change();
        self.remember_contested();
        commit(&other, 3);
        // Evidence that is not in the archive cannot count.
        other.archive_wal();
        self.discard(&other);
        commit(&self.server, 3);
        self.count("split brains");
    }

    pub(super) fn restore_for_a_test(&mut self) {
        let backup = self.rng.choice(self.backups()).unwrap();
        let options = "--recovery-target-stop=immediate --recovery-target-action=promote --no-sync";
        self.world.ok(&format!("pgthaw restore -D test -i {} {options}", backup["id"]));
        let test = self.world.recover("test");
        commit(&self.server, 3);
        commit(&test, self.rng.u8(..6));
        self.remember();
        if self.rng.u8(..3) == 0 {
            self.world.backup(&format!("{ASIDE}{}", self.turn), &format!("-D test -p {}", test.port));
        }
        test.archive_wal();
        self.discard(&test);
        commit(&self.server, 3);
        self.count("test restores");
    }

    /// The server goes back to a snapshot and cannot archive, so it is backed up and restored.
    pub(super) fn roll_back(&mut self) {
        let (directory, port) = (self.server.directory.clone(), self.server.port);
        self.server.stop();
        self.world.ok(&format!("cp -a {directory} snapshot"));
        self.server.start();
        self.change();
        self.remember_contested();
        self.server.archive_wal();
        self.discard(&self.server);
        self.world.ok(&format!("mv snapshot {directory}"));
        self.server.start();
        self.change();

        let (id, restored) = (format!("r{}", self.turn), format!("server{}", self.turn));
        self.world.backup(&id, &format!("-D {directory} -p {port}"));
        self.server.pg_ctl("-m immediate stop");
        self.world.ok(&format!("rm -r {directory}; pgthaw restore -D {restored} -i {id} --no-sync"));
        self.server = self.world.recover(&restored);
        self.floor = stop_lsn(&self.world.show(&id));
        self.count("rollbacks");
    }

    pub(super) fn back_up_lagging_standby(&mut self) {
        let standby = self.standby();
        standby.sql("ALTER SYSTEM SET primary_conninfo = ''; SELECT pg_reload_conf()");
        standby.wait_until("count(*) = 0 FROM pg_stat_wal_receiver");
        self.change();
        self.remember();
        if self.rng.bool() {
            self.back_up();
        }
        self.world
            .backup(&format!("s{}", self.turn), &format!("-D {} -p {}", standby.directory, standby.port));
        self.discard(&standby);
        self.count("backups of lagging standbys");
    }

    pub(super) fn jump_the_clock(&mut self) {
        let (world, server) = (self.world, self.world.server(&self.server.directory));
        with_wrong_clock(world, &server, if self.rng.bool() { 30 } else { -30 }, |wrong| {
            self.change();
            if self.rng.bool() {
                let Server { directory, port, .. } = &server;
                world.ok(&format!(
                    "{wrong} pgthaw backup --stream -i c{} -D {directory} -p {port}",
                    self.turn
                ));
            }
        });
        self.count("clock jumps");
    }
}
