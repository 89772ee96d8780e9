//! Throttling, outages and slow links, on S3 and SFTP.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hyper::Method;
use nix::sys::signal::Signal;

use crate::harness::s3::Fault;
use crate::harness::{World, wait_for};

#[test]
fn a_backup_outlasts_throttling_and_an_outage_and_its_server_keeps_streaming() {
    let world = World::new(15);
    let server = world.on_s3();
    world.export("PG_PROBACKUP_S3_BUFFER_SIZE=5");
    let source = world.source_with("--wal-segsize=1", "wal_sender_timeout = 5s");
    let attempts = AtomicUsize::new(0);
    server.misbehave(move |request| {
        if !request.uri().to_string().contains("partNumber=1&") {
            return Fault::None;
        }
        match attempts.fetch_add(1, Ordering::Relaxed) {
            0 => Fault::SlowDown(2),
            1 => Fault::error(429, "TooManyRequests"),
            2 => Fault::Cut,
            _ => Fault::None,
        }
    });
    world.run("pgthaw backup --stream -i full -j 1").warned(&["SlowDown", "waiting for that to pass"]);
    let mut first_parts = server.requests();
    first_parts.retain(|seen| seen.uri.contains("partNumber=1&"));
    assert_eq!(first_parts.len(), 4);
    assert!(first_parts[1].at - first_parts[0].at >= Duration::from_secs(2));
    world.ok("pgthaw restore -D restored --no-sync");
    assert_eq!(world.recover("restored").contents(), source.contents());
}

#[test]
fn waiting_ends_with_the_given_attempts_or_time_or_with_a_signal() {
    let world = World::new(15);
    let server = world.on_s3();
    let _source = world.source_with("--wal-segsize=1", "");
    server.misbehave(|_| Fault::error(503, "SlowDown"));
    server.requests();
    world.fails("pgthaw show --s3-option s3-retries=2", "attempt 2: the server answered 503");
    assert_eq!(server.requests().len(), 2);
    world.fails("PGTHAW_RETRY_FOR=300ms pgthaw show", "SlowDown");

    // The pause that is asked for is longer than a command may take here.
    world.patience.set(Duration::from_secs(60));
    server.misbehave(|request| match request.uri().path() {
        path if path.ends_with(".backup") && request.method() != Method::GET => Fault::SlowDown(100),
        _ => Fault::None,
    });
    let backup = world.spawn("exec pgthaw backup --stream -i stopped 2>backup.log");
    wait_for("the backup to wait", || world.run("grep -q 'waiting for that' backup.log").code == 0);
    backup.signal(Signal::SIGINT);
    assert_eq!(backup.wait().code, 1);
    assert_eq!(world.statuses(), "stopped:ERROR");
}

#[test]
fn a_transfer_may_take_longer_than_the_timeout_while_its_bytes_move() {
    let world = World::new(15);
    let server = world.on_s3();
    let source = world.source_with("--wal-segsize=8", "");
    let segment = source.sql("SELECT pg_walfile_name(pg_switch_wal())");
    let slow = Duration::from_secs(5);
    server.misbehave(
        move |request| if request.method() == Method::PUT { Fault::SlowLink(slow) } else { Fault::None },
    );
    let options = format!("--wal-file-name={segment} --s3-option s3-timeout=3 --s3-option s3-retries=1");
    world.ok(&format!("pgthaw archive-push {options}"));
    server.misbehave(move |request| match request.uri().path() {
        path if path.contains("/wal/") && request.headers()["range"] == "bytes=0-20479" => {
            Fault::SlowLink(slow)
        }
        _ => Fault::None,
    });
    world.ok(&format!("pgthaw archive-get {options} --wal-file-path=got; cmp got source/pg_wal/{segment}"));
}

#[test]
fn a_mounts_read_waits_out_an_outage_but_not_for_an_answer_that_never_ends() {
    let world = World::new(15);
    let server = world.on_s3();
    let source = world.source_with("--wal-segsize=1", "");
    world.ok("head -c 8M /dev/urandom > source/file");
    world.backup("full", "--no-validate -j 1");
    source.stop();
    let read = |megabyte: u32| format!("cmp -i {megabyte}M -n 8K mnt/file source/file");
    world.mount("mnt", "--read-cache-size 0 --retry-for 3 --s3-option s3-timeout=2");
    world.ok(&read(0));

    let attempts = AtomicUsize::new(0);
    server.misbehave(
        move |_| if attempts.fetch_add(1, Ordering::Relaxed) < 3 { Fault::Cut } else { Fault::None },
    );
    world.ok(&read(3));
    server.misbehave(|_| Fault::SlowLink(Duration::from_secs(3600)));
    world.run(&read(6)).failed(2, "Input/output error");
    assert!(
        world.mount_status("mnt")["last-error"].as_str().unwrap().contains("longer than a mount can wait")
    );
    server.behave();
    world.ok(&read(6));
}

#[test]
fn a_new_process_waits_for_an_sftp_host_that_is_away_but_init_does_not() {
    let world = World::new(15);
    let sshd = world.on_sftp();
    world.initdb("source", "", "");
    world.ok("pgthaw init; pgthaw add-instance --instance main -D source");
    sshd.cut_connections_after(0);
    sshd.connections();
    world.fails("pgthaw init -B $BACKUP_PATH-2", "cannot list");
    assert_eq!(sshd.connections(), 3);

    let push = world
        .spawn("echo '1 0/1 a' > 00000002.history; pgthaw archive-push --wal-file-path=00000002.history");
    let mut connections = 0;
    wait_for("the third attempt", || {
        connections += sshd.connections();
        connections >= 3
    });
    sshd.cut_connections_after(u64::MAX);
    push.wait().warned(&["waiting for that to pass"]);
    assert!(world.path("cat/wal/main/00000002.history").exists());
}

#[test]
fn a_replica_streams_from_its_primary_instead_of_waiting_for_the_bucket() {
    let world = World::new(15);
    let server = world.on_s3();
    let source = world.archiving_source();
    world.ok("pgthaw backup --stream --compress --no-validate; pgthaw restore -D replica -R --no-sync");
    server.misbehave(|_| Fault::SlowDown(100));
    source.sql("CREATE TABLE later ()");
    world.start("replica").wait_until("to_regclass('later') IS NOT NULL");
}

#[test]
fn a_write_that_arrives_after_it_was_given_up_undoes_no_later_one() {
    let world = World::new(15);
    let server = world.on_s3();
    let _source = world.source_with("--wal-segsize=1", "");
    let (release, released) = tokio::sync::watch::channel(false);
    let writes = AtomicUsize::new(0);
    server.misbehave(move |request| {
        let is_control = request.method() == Method::PUT && request.uri().path().ends_with("full.control");
        // The second write says where the running backup has started.
        if is_control && writes.fetch_add(1, Ordering::Relaxed) == 1 {
            Fault::Late(released.clone())
        } else {
            Fault::None
        }
    });
    world.backup("full", "");
    server.behave();
    release.send(true).unwrap();
    wait_for("the late write", || release.is_closed());
    assert_eq!(world.statuses(), "full:OK");
}
