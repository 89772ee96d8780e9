//! A mount whose backup is across a network.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::s3::{Fault, range_start};
use crate::harness::{World, wait_for};

/// A backup with two files of 24 MB that no compression shrinks.
fn with_large_files(world: &World) {
    let source = world.source_with("--wal-segsize=1", "");
    world.ok("for name in a b; do head -c 24M /dev/urandom > source/$name; done");
    world.backup("full", "--no-validate -j 1");
    source.stop();
}

#[test]
fn scans_are_merged_mounts_share_a_bounded_cache_and_a_bad_copy_is_never_served() {
    let world = World::new(15);
    let server = world.on_s3();
    with_large_files(&world);
    let scan = |options: &str| {
        server.traffic();
        world.mount("mnt", options);
        world.ok("cmp mnt/a source/a");
        world.unmount("mnt");
        server.traffic()
    };
    let (requests, first) = scan("");
    assert!(requests < 70 && (24 << 20..30 << 20).contains(&first), "{requests} requests, {first} bytes");
    assert!(scan("").1 < first / 10);
    assert_eq!(world.ok("stat -c %a .cache/pgthaw .cache/pgthaw/blocks"), "700\n600");
    world.ok("cd .cache/pgthaw; size=$(stat -c %s blocks); truncate -s 0 blocks; truncate -s $size blocks");
    assert!(scan("").1 > first / 2);
    scan("--read-cache-dir small --read-cache-size 4");
    assert!(world.path("small/blocks").metadata().unwrap().len() <= 4 << 20);

    world.mount("mnt", "");
    server.misbehave(|request| if range_start(request) > Some(0) { Fault::Garble } else { Fault::None });
    world.fails("dd if=mnt/b of=/dev/null skip=1000 bs=8K count=1", "Input/output error");
    server.behave();
    world.ok("cmp -i 8000K -n 8K mnt/b source/b");
}

#[test]
fn a_stuck_read_stalls_no_other_and_the_mount_outlives_an_outage() {
    let world = World::new(15);
    let server = world.on_s3();
    with_large_files(&world);
    world.mount("mnt", "--read-cache-size 0 --retry-for 1");
    let read = |file: &str, megabyte: u32| format!("cmp -i {megabyte}M -n 8K mnt/{file} source/{file}");
    world.ok(&[read("a", 0), read("b", 0)].join(";"));

    let ((release, held), is_holding) = (tokio::sync::watch::channel(false), Arc::new(AtomicBool::new(true)));
    let holding = is_holding.clone();
    server.misbehave(
        move |_| if holding.load(Ordering::Relaxed) { Fault::Hold(held.clone()) } else { Fault::None },
    );
    let (mut requests, _) = (0, server.traffic());
    let mut stuck: Vec<_> = (1..8).map(|number| world.spawn(&read("a", 3 * number))).collect();
    wait_for("the reads to reach the server", || (requests += server.traffic().0, requests >= 7).1);
    is_holding.store(false, Ordering::Relaxed);
    world.ok(&format!("{}; echo new > mnt/new; ls mnt", read("b", 9)));
    assert!(stuck.iter_mut().all(|read| read.is_running()));
    release.send(true).unwrap();
    stuck.into_iter().for_each(|read| drop(read.wait().succeeded()));

    server.misbehave(|_| Fault::Cut);
    world.run(&read("b", 18)).failed(2, "Input/output error");
    assert!(world.mount_status("mnt")["last-error"].as_str().unwrap().contains("s3://bucket/cat"));
    server.behave();
    world.ok("cmp mnt/b source/b");
    assert_eq!(world.start("mnt").sql("SELECT 1"), "1");
}

#[test]
fn an_encrypted_clone_over_sftp_reconnects_and_starts_again_from_its_saved_options() {
    let world = World::new(15);
    let sshd = world.on_sftp();
    world.initdb("source", "--wal-segsize=1", "");
    world.ok(&format!("pgthaw init {}; pgthaw add-instance --instance main -D source", world.encrypt()));
    world.start("source").pgbench("-i -q");
    world.ok("pgthaw backup --stream --no-validate");
    let url = world.ok("pgthaw clone create copy --read-cache-size 0 --retry-for 1");
    let count = format!("psql '{url}' -Atc 'SELECT count(filler) FROM pgbench_accounts'");
    world.ok(&format!("psql '{url}' -c 'SELECT * FROM pgbench_accounts WHERE aid = 1'"));
    sshd.cut_connections_after(0);
    world.fails(&count, "Input/output error");
    sshd.cut_connections_after(u64::MAX);
    assert_eq!(world.ok(&count), "100000");
    world.ok("pgthaw clone stop copy; mv key moved");
    world.fails("pgthaw clone start copy", "cannot read the key file");
    world.ok("cd /; env -u BACKUP_PATH -u PGTHAW_KEY_FILE pgthaw clone start copy --key-file ~/moved");
    assert_eq!(world.ok(&count), "100000");
}
