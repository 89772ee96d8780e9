//! Archiving to a bucket, where each push is a new process and each request is billed.

use std::sync::atomic::{AtomicBool, Ordering};

use hyper::Method;

use crate::harness::s3::{Fault, Seen};
use crate::harness::{Server, World, wait_for};

/// Finishes a segment, and returns the command that pushes it.
fn next_push(source: &Server<'_>) -> String {
    source.sql("CREATE TABLE IF NOT EXISTS t (n int); INSERT INTO t VALUES (1)");
    let segment = source.sql("SELECT pg_walfile_name(pg_switch_wal())");
    format!("pgthaw archive-push --instance main --wal-file-name={segment}")
}

fn is_for_index(seen: &Seen) -> bool {
    seen.uri.ends_with(".index")
}

/// Those to the archive itself.
fn writes(requests: Vec<Seen>) -> Vec<Seen> {
    requests.into_iter().filter(|seen| seen.method == Method::PUT && !is_for_index(seen)).collect()
}

#[test]
fn a_push_makes_five_requests_and_one_for_the_index_and_still_never_replaces_a_file() {
    let world = World::new(15);
    let server = world.on_s3();
    // Encryption makes a segment a little longer than a part.
    world.initdb("source", "", "");
    world.ok("pg_resetwal -l 000000010000000100000000 source");
    world.ok(&format!("pgthaw init {}; pgthaw add-instance --instance main -D source", world.encrypt()));
    let source = world.start("source");
    for options in ["", "--compress"] {
        let push = next_push(&source);
        server.requests();
        world.ok(&format!("{push} {options}"));
        let requests = server.requests();
        let for_index = requests.iter().filter(|seen| is_for_index(seen)).count();
        assert!(for_index == 1 && requests.len() <= 6, "{requests:#?}");
        assert!(!requests.iter().any(|seen| seen.uri.ends_with("%2F")), "{requests:#?}");
        assert_eq!(writes(requests)[0].header("if-none-match"), Some("*"));

        world.ok(&format!("{push} --compress-algorithm=lz4"));
        assert_eq!(writes(server.requests()).len(), 0);
    }

    let push = "pgthaw archive-push --instance main --wal-file-path=00000002.history";
    world.ok(&format!("echo '1 0/1 a' > 00000002.history; {push}; echo '1 0/2 b' > 00000002.history"));
    world.fails(push, "with different contents");
    // The other file arrives just after this push has looked.
    let has_looked = AtomicBool::new(false);
    server.misbehave(move |request| match request.uri().query() {
        Some(_) if !has_looked.swap(true, Ordering::Relaxed) => {
            Fault::Answer(200, "<ListBucketResult></ListBucketResult>".into())
        }
        _ => Fault::None,
    });
    world.fails(push, "with different contents");
}

#[test]
fn a_server_without_conditional_writes_gets_each_segment_once() {
    let world = World::new(15);
    let server = world.on_s3();
    server.misbehave(|request| match request.headers().get("if-none-match") {
        Some(_) => Fault::error(501, "NotImplemented"),
        None => Fault::None,
    });
    let source = world.source_with("--wal-segsize=1", "");
    let sent = |environment: &str| {
        let push = next_push(&source);
        server.requests();
        world.ok(&format!("{environment} {push} --compress"));
        writes(server.requests())
    };
    assert_eq!(sent("").len(), 1);
    // A user whom `init` has told nothing, and who has no home, learns it from the first segment.
    assert_eq!([sent("HOME=/absent").len(), sent("HOME=/absent").len()], [2, 1]);

    // Another server's file arrives while this one's is throttled.
    let theirs = world.path("s3/bucket/cat/wal/main/00000002.history");
    server.misbehave(move |request| match *request.method() {
        Method::PUT if !theirs.exists() => {
            std::fs::write(&theirs, "1 0/2 b").unwrap();
            Fault::SlowDown(0)
        }
        _ => Fault::None,
    });
    world.fails(
        "echo '1 0/1 a' > 00000002.history; pgthaw archive-push --wal-file-path=00000002.history",
        "with different contents",
    );

    server.behave();
    world.backup("full", "--no-validate");
    assert_eq!(sent("")[0].header("if-none-match"), Some("*"));
}

#[test]
fn a_silent_host_delays_only_the_first_push() {
    let world = World::new(15);
    let server = world.on_s3();
    let source = world.source_with("--wal-segsize=1", "");
    let silent = format!("127.0.0.1:{}", server.listen(None));
    world.export(&format!("PG_PROBACKUP_S3_HOST={silent};127.0.0.1:{}", server.port));
    let (_never, held) = tokio::sync::watch::channel(false);
    let host = silent.clone();
    server.misbehave(
        move |request| {
            if request.headers()["host"] == host { Fault::Hold(held.clone()) } else { Fault::None }
        },
    );
    let requests_to_silent = |options: &str| {
        world.ok(&format!("{} {options}", next_push(&source)));
        server.requests().iter().filter(|seen| seen.header("host") == Some(&silent)).count()
    };
    assert!(requests_to_silent("--s3-option s3-timeout=2") > 0);
    assert_eq!(requests_to_silent(""), 0);

    server.behave();
    world.ok("touch -d '16 minutes ago' .cache/pgthaw/*.note");
    assert!(requests_to_silent("") > 0);
}

#[test]
fn a_plan_and_a_mount_fetch_the_next_segments_before_their_turn() {
    let world = World::new(15);
    let server = world.on_s3();
    let source = world.archiving_source();
    world.backup("full", "");
    let [_, first, second, third] = [(); 4].map(|()| source.archive_wal());
    source.stop();
    let is_requested = |segment: &str| server.requests().iter().any(|seen| seen.uri.contains(segment));

    let (release, held) = tokio::sync::watch::channel(false);
    let stuck = second.clone();
    server.misbehave(move |request| {
        if request.uri().path().contains(&stuck) { Fault::Hold(held.clone()) } else { Fault::None }
    });
    server.requests();
    let restore = world.spawn("pgthaw restore -D restored --no-sync --recovery-target-stop=latest");
    wait_for("the plan to read past a stuck segment", || is_requested(&third));
    release.send(true).unwrap();
    restore.wait().succeeded();

    world.mount("mnt", "--recovery-target-stop=latest");
    server.requests();
    world.ok(&format!("head -c 1 mnt/pg_wal/{first} > /dev/null"));
    wait_for("the mount to read ahead", || is_requested(&second));
}
