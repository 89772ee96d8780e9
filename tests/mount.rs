//! The life of a mount: starting, asking, unmounting, and dying.

use nix::sys::signal::Signal;

use crate::harness::{World, wait_for};

fn world_with_backup() -> World {
    let world = World::new(15);
    let source = world.source();
    source.sql("CREATE TABLE t AS SELECT generate_series(1, 300000) id");
    world.backup("full", "");
    source.stop();
    world
}

#[test]
fn starting_a_server_fetches_and_copies_almost_nothing() {
    let world = world_with_backup();
    // Through a pipe, which a background process must not hold open.
    let said = world.ok("pgthaw fuse --mnt-path 'my mnt' --detach --set fsync=on 2>&1 | cat");
    assert!(said.contains("Backup full (PostgreSQL 15) is mounted at"), "{said}");
    let copy = world.start("my mnt");
    let (status, backup) = (world.mount_status("'my mnt'"), world.show("full"));
    assert!(status["bytes-read"].as_u64().unwrap() < backup["data-bytes"].as_u64().unwrap() / 5, "{status}");
    assert!(status["overlay-memory-bytes"].as_u64().unwrap() < 1 << 20, "{status}");
    copy.sql("SELECT count(*) FROM t");
    let plain = world.ok("pgthaw fuse --status --mnt-path 'my mnt'");
    for field in [
        "backup-id = full",
        "bytes-read = ",
        "cache-hits = ",
        "overlay-memory-bytes = ",
        "overlay-disk-bytes = ",
        "server-pid = ",
    ] {
        assert!(plain.contains(field), "{plain}");
    }

    world.fails("pgthaw fuse --unmount --mnt-path 'my mnt'", "is running on my mnt");
    world.fails("pgthaw fuse --mnt-path 'my mnt' --detach", "a backup is already mounted at my mnt");
    copy.sql("CREATE TABLE kept AS SELECT 1");
    copy.stop();
    copy.start();
    assert_eq!(copy.sql("TABLE kept"), "1");
    world.ok("pgthaw fuse --unmount --force --mnt-path 'my mnt'");
    assert_eq!(
        (world.mounts().len(), world.ok("find . -name 'pgthaw-mount-*' -o -path './my mnt/*'")),
        (0, "".into())
    );
    world.fails("pgthaw fuse --unmount --mnt-path 'my mnt'", "my mnt is not a pgthaw mount");
}

#[test]
fn a_signal_stops_the_server_and_unmounts() {
    let world = world_with_backup();
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mount = world.spawn("exec pgthaw fuse --mnt-path mnt");
        wait_for("the mount", || world.mounts().len() == 1);
        let copy = world.start("mnt");
        mount.signal(signal);
        mount.wait().succeeded();
        assert_eq!(world.mounts(), [""; 0]);
        assert_ne!(copy.try_sql("SELECT 1").code, 0);
    }
}

#[test]
fn a_dead_mount_is_cleared_with_the_server_it_stranded() {
    let world = world_with_backup();
    for clear in ["pgthaw fuse --unmount --mnt-path mnt", "pgthaw fuse --mnt-path mnt --detach"] {
        world.mount("mnt", "");
        let copy = world.start("mnt");
        world.ok(&format!("kill -9 {}", world.mount_status("mnt")["pid"]));
        wait_for("its death", || {
            world.run("pgthaw fuse --status --mnt-path mnt").stderr.contains("has died")
        });
        world.ok(clear);
        assert_ne!(copy.try_sql("SELECT 1").code, 0);
    }
    assert_eq!(world.start("mnt").sql("SELECT count(*) FROM t"), "300000");
}

#[test]
fn a_busy_mount_goes_only_by_force() {
    let world = world_with_backup();
    world.mount("mnt", "");
    let _user = world.spawn("cd mnt; touch entered; exec sleep 600");
    wait_for("the user", || world.run("test -e mnt/entered").code == 0);
    world.fails("pgthaw fuse --unmount --mnt-path mnt", "it is in use");
    let pid = world.mount_status("mnt")["pid"].clone();
    world.ok(&format!("pgthaw fuse --unmount --force --mnt-path mnt && ! readlink /proc/{pid}/exe"));
    assert_eq!(world.mounts(), [""; 0]);
}

#[test]
fn root_mounts_for_the_servers_user_and_no_one_else() {
    let world = world_with_backup();
    world
        .run_as_root(&format!("pgthaw fuse --mnt-path mnt --detach --owner {}", world.user.name))
        .succeeded();
    assert_eq!(world.ok("stat -c '%U %a' mnt"), format!("{} 700", world.user.name));
    let copy = world.start("mnt");
    assert_eq!(copy.sql("INSERT INTO t VALUES (0); SELECT count(*) FROM t"), "300001");
    world
        .run_as_root("setpriv --reuid daemon --regid daemon --clear-groups cat mnt/PG_VERSION")
        .failed(1, "Permission denied");
    copy.stop();
    world.run_as_root("pgthaw fuse --unmount --mnt-path mnt").succeeded();
    world.fails(
        "pgthaw fuse --mnt-path other --detach --owner daemon",
        "only root can mount for another user",
    );
}

#[test]
fn what_stands_in_the_way_of_mounting_is_explained() {
    let world = world_with_backup();
    world.fails("pgthaw fuse --detach --mnt-path mnt -i absent", "error: backup absent does not exist");
    world.fails("pgthaw fuse --detach --mnt-path source", "source is not empty");
    world.fails(
        "pgthaw fuse --detach --mnt-path mnt --cache-dir mnt/cache",
        "--cache-dir lies under the mount point",
    );
    world.fails(
        "FUSERMOUNT_PATH=/absent pgthaw fuse --detach --mnt-path mnt",
        "hint: install the fuse3 package",
    );
    let as_user = format!(
        "setpriv --reuid {} --regid {} --clear-groups pgthaw fuse --detach --mnt-path mnt",
        world.user.uid, world.user.gid
    );
    for (device, fix) in
        [("true", "modprobe fuse"), ("mknod -m 600 /dev/fuse c 10 229", "chmod 666 /dev/fuse")]
    {
        // In a mount namespace of its own, with an empty /dev.
        world
            .run_as_root(&format!("unshare -m sh -c 'mount -t tmpfs none /dev && {device} && {as_user}'"))
            .failed(1, fix);
    }
    assert_eq!(world.mounts(), [""; 0]);
}

#[test]
fn ordinary_file_operations_behave_as_on_a_disk() {
    let world = world_with_backup();
    world.ok("pgthaw restore -D disk");
    world.mount("mnt", "--cache-swap-size 64kB");
    let script = "seq 50000 > a; exec 3< a; rm a; cat <&3 > b; seq 9 >> b; ln b c; ln -s c d; mv -f d PG_VERSION
        truncate -s 10000 global/1262 base/1/1259; truncate -s 70000 base/1/1259; fallocate -l 100000 base/1/1247
        printf x | dd of=base/1/2608 bs=1 seek=8191 conv=notrunc oflag=dsync status=none; sync base base/1/2608
        mv base/4 moved; cp -r moved base/4; rm -r base/5; mkdir base/5; (set -C; ! echo > b) 2>/dev/null";
    for directory in ["mnt", "disk"] {
        world.ok(&format!("cd {directory}; {script}"));
    }
    // Past the kernel's cache, so that it is the filesystem which answers.
    world.ok("find mnt -type f -exec dd if={} iflag=nocache count=0 status=none ';'");
    world.assert_same_files("mnt", "disk");
}

#[test]
fn a_background_mount_holds_nothing_of_its_caller_and_leaves_its_successor_alone() {
    let world = world_with_backup();
    world.ok("flock lock pgthaw fuse --mnt-path mnt --detach && flock -n lock true");
    let old = world.mount_status("mnt")["pid"].clone();
    let _user = world.spawn("cd mnt; touch entered; exec sleep 600");
    wait_for("the user", || world.run("test -e mnt/entered").code == 0);
    world.ok("fusermount3 -uz mnt");
    world.mount("mnt", "");
    let copy = world.start("mnt");
    world.ok(&format!("kill {old}"));
    wait_for("its end", || world.run(&format!("readlink /proc/{old}/exe")).code != 0);
    assert_eq!(copy.sql("SELECT count(*) FROM t"), "300000");
}
