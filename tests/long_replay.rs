//! Copies with much WAL to replay: their settings, their progress, and writes that the kernel has gathered.

use crate::harness::{ARCHIVING, Server, World, wait_for};

const SETTINGS: &str = "SELECT current_setting('max_wal_size'), current_setting('checkpoint_timeout')";

/// Returns the option for a moment that lies over 256 MB of WAL after the backup.
fn far_from_backup(world: &World) -> (Server<'_>, String) {
    let source = world.source_with("--data-checksums", ARCHIVING);
    source.sql("ALTER SYSTEM SET max_wal_size = '900MB'; CREATE TABLE t (n int, v text)");
    world.backup("full", "");
    for _ in 0..17 {
        source.sql("INSERT INTO t SELECT n, repeat('x', 900) FROM generate_series(1, 2000) n; SELECT pg_switch_wal()");
    }
    source.sql("CHECKPOINT; SELECT pg_current_xact_id()");
    let at = format!("--at {}", source.now());
    source.sql("DROP TABLE t");
    source.archive_wal();
    (source, at)
}

fn a_long_replay_shows_its_progress_and_leaves_the_server_its_own_settings(major: u32) {
    let world = World::new(major);
    let (source, at) = far_from_backup(&world);
    source.stop();
    let queries = format!("-c \"{SETTINGS}\" -c 'SELECT count(*) FROM t' -c 'CREATE TABLE written ()'");
    let run = world.run(&format!("pgthaw run {at} --progress -- psql -qAt {queries}")).quietly();
    assert_eq!(run.stdout, "900MB|5min\n34000\n");
    assert!(run.stderr.contains("`pgthaw roll-forward` replays it ahead of time"), "{run:#?}");
    let last = run.stderr.lines().rfind(|line| line.contains("Progress: Replaying WAL")).unwrap();
    assert!(last.contains("100% (") && last.contains("MB), at 20"), "{last}");

    world.mount("paused", &format!("{at} --recovery-target-action pause --progress"));
    assert_eq!(world.start("paused").sql("SELECT pg_is_in_recovery()"), "t");
    wait_for("the last line", || world.ok("cat paused.mount.log").contains("Replaying WAL 100%"));

    // With these few buffers, pages are written and read again during the replay.
    world.mount(
        "mnt",
        &format!("{at} --persist --cache-dir kept --cache-swap-size 1 --set shared_buffers=1MB --progress"),
    );
    let copy = world.recover("mnt");
    copy.sql("DELETE FROM t WHERE n > 1000");
    assert_eq!(copy.sql(&format!("{SETTINGS}, current_setting('shared_buffers')")), "900MB|5min|1MB");
    wait_for("the last line", || world.ok("cat mnt.mount.log").contains("Replaying WAL 100%"));
    // The server has opened before its first checkpoint, so it must replay across its own promotion.
    world.ok(&format!("kill -9 {}", world.mount_status("mnt")["pid"]));
    world.mount("mnt", "--persist --cache-dir kept");
    copy.start();
    assert_eq!(copy.sql("SELECT count(*), pg_is_in_recovery() FROM t"), "17000|f");
    copy.verify_and_stop();
}

#[test]
fn on_the_oldest_version() {
    a_long_replay_shows_its_progress_and_leaves_the_server_its_own_settings(15);
}

#[test]
fn on_the_newest_version() {
    a_long_replay_shows_its_progress_and_leaves_the_server_its_own_settings(19);
}

#[test]
fn a_backup_with_much_wal_of_its_own_is_replayed_in_the_same_way() {
    let world = World::new(17);
    let source = world.source();
    source.sql("CREATE TABLE t (n int)");
    let mut backup = world.spawn("exec pgthaw backup --stream --compress --max-rate 8MB");
    source.wait_until("count(*) = 1 FROM pg_stat_replication WHERE state = 'streaming'");
    backup.signal(nix::sys::signal::Signal::SIGSTOP);
    for _ in 0..10 {
        source.sql("INSERT INTO t VALUES (1); SELECT pg_switch_wal()");
    }
    assert!(backup.is_running());
    backup.signal(nix::sys::signal::Signal::SIGCONT);
    backup.wait().succeeded();
    let query = "SELECT count(*), current_setting('recovery_prefetch') FROM t";
    let run = world.run(&format!("pgthaw run --progress -- psql -Atc \"{query}\"")).quietly();
    assert!(run.stdout == "10|off\n" && run.stderr.contains("Replaying WAL 100%"), "{run:#?}");
}

#[test]
fn a_gathered_write_that_is_lost_fails_the_close_and_every_later_read() {
    let world = World::new(16);
    let (source, at) = far_from_backup(&world);
    source.stop();
    world.ok("mkdir small");
    world.run_as_root("mount -t tmpfs -o size=4m,mode=1777 small small").succeeded();
    world.mount("mnt", &format!("{at} --cache-dir small --cache-swap-size 1"));
    let file = world.ok("ls -S mnt/base/1/* | sed -n 1p");
    let write = format!("dd if=/dev/urandom of={file} bs=8k count=1000 conv=notrunc");
    world.fails(&write, "No space left on device");
    world.fails(&format!("dd if={file} iflag=nocache count=0; cat {file} >/dev/null"), "Input/output error");
    assert_eq!(world.ok("cat mnt/PG_VERSION"), "16");
    assert!(world.mount_status("mnt")["last-error"].as_str().unwrap().contains("was lost"));
    world.unmount("mnt");

    world.ok("head -c 4000k /dev/zero > small/filler");
    let cramped = "--cache-dir small --cache-swap-size 1";
    world.fails(&format!("pgthaw roll-forward {cramped}"), "No space left on device");
    world.fails(&format!("pgthaw run {at} {cramped} --save lost -- true"), "No space left on device");
    assert_eq!(world.statuses(), "full:OK");
    world.run_as_root("umount small").succeeded();
}
