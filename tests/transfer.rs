//! `send-backup` and `receive-backup`.

use crate::harness::{Background, World, wait_for};

/// Starts a receiver on a port of the kernel's choice, and returns that port.
fn listening(world: &World, command: &str) -> (Background, String) {
    world.ok(": > receiver.log");
    let receiver = world.spawn(&format!("exec {command} -p 0 --no-sync 2>receiver.log"));
    let port = || world.ok("sed -n 's/.*Listening on 127.0.0.1://p' receiver.log");
    wait_for("the receiver", || !port().is_empty());
    (receiver, port())
}

#[test]
fn a_chain_and_its_wal_arrive_merged_or_not_through_a_pipe() {
    let world = World::new(18);
    let source = world.archiving_source();
    source.create_tablespace("space", "space");
    source.pgbench("-i -q --index-tablespace space");
    source
        .sql("CREATE TABLE shrinks AS SELECT generate_series(1, 90000) n; CREATE TABLE dropped AS SELECT 1");
    world.ok("pgthaw backup --compress --num-segments 2 -i full");
    source.sql("DELETE FROM shrinks WHERE n > 10; VACUUM shrinks; DROP TABLE dropped");
    source.pgbench("-n -t 50");
    world.ok("pgthaw backup -b PAGE --compress-algorithm lz4 -i page");
    source.pgbench("-n -t 50");
    source.archive_wal();
    world.ok("pgthaw send-backup --archive-mode=off > merged; pgthaw send-backup --archive-mode=off --no-merge > layers");
    world.fails("pgthaw receive-backup -D new < merged", "outside the destination");

    world.ok("mv cat elsewhere");
    let receive = "pgthaw receive-backup -D new --no-sync -T $PWD/space=$PWD/new-space";
    for stream in ["merged", "layers"] {
        let len: u64 = world.ok(&format!("stat -c %s {stream}")).parse().unwrap();
        for cut in [0, 3, 900, len / 2, len - 1] {
            world.fails(&format!("head -c {cut} {stream} > cut; {receive} < cut"), "stream");
        }
        world.flip(stream, len / 3);
        world.fails(&format!("{receive} < {stream}"), "stream");
        world.flip(stream, len / 3);
        world.ok(&format!("test ! -e new -a ! -e new-space; cat {stream} | {receive}"));
        let new = world.recover("new");
        assert_eq!(new.contents(), source.contents());
        new.verify_and_stop();
        world.ok("rm -r new new-space");
    }
}

#[test]
fn a_port_takes_the_right_secret_only_and_no_secret_on_loopback_only() {
    let world = World::new(15);
    let source = world.source();
    source.sql("CREATE TABLE t AS SELECT 7");
    world.backup("full", "");
    world.ok(r"openssl rand -hex 32 > secret; openssl rand -hex 32 > wrong; printf '\xef\xbb\xbf%s\r\n' $(< secret) > edited; echo short > short");
    world.fails("pgthaw receive-backup -D new -p 0 --listen 0.0.0.0", "--secret-file");
    world.fails("pgthaw receive-backup -D new -p 0 --secret-file short", "fewer than 16 bytes");
    for options in ["--secret-file wrong", ""] {
        let (receiver, port) = listening(&world, "pgthaw receive-backup -D new --secret-file secret");
        assert_eq!(
            (world.run(&format!("pgthaw send-backup -p {port} {options}")).code, receiver.wait().code),
            (1, 1)
        );
        world.ok("grep -q 'did not prove' receiver.log; test ! -e new");
    }
    let (receiver, port) = listening(&world, "pgthaw receive-backup -D new --secret-file secret");
    world.ok(&format!("pgthaw send-backup -p {port} --secret-file edited"));
    receiver.wait().succeeded();
    assert_eq!(world.recover("new").sql("TABLE t"), "7");

    world.ok("ln -s bin/pgthaw pgpro_backupstream");
    let (_receiver, port) = listening(&world, "./pgpro_backupstream restore -D new");
    world.fails(&format!("pgthaw send-backup -p {port}"), "the receiver failed: a server is running");
    let (receiver, port) = listening(&world, "./pgpro_backupstream restore -D replica");
    world.ok(&format!("pgthaw send-backup -h 127.0.0.1 -p {port} -R"));
    receiver.wait().succeeded();
    source.sql("UPDATE t SET \"?column?\" = 8");
    world.start("replica").wait_until("\"?column?\" = 8 FROM t");
}

#[test]
fn a_link_that_leads_out_of_the_destination_never_arrives() {
    let world = World::new(16);
    let _source = world.source();
    world.ok("ln -s ../nowhere source/escape");
    world.backup("full", "");
    world.fails(
        "pgthaw send-backup --no-merge > layers; pgthaw receive-backup -D new < layers",
        "leads out of the destination",
    );
    world.ok(
        "test ! -e new; pgthaw send-backup | pgthaw receive-backup -D new --no-sync; test ! -L new/escape",
    );
}
