//! A catalog in a bucket: its settings, and a server that misbehaves.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use hyper::Method;
use openssl::ssl::{SslAcceptor, SslFiletype, SslMethod, SslVerifyMode};

use crate::harness::s3::{ACCESS_KEY, Fault, SECRET_KEY};
use crate::harness::{ARCHIVING, World};

fn unfinished_uploads(world: &World) -> String {
    world.run_as_root("find s3 -maxdepth 1 -name '.upload*'").stdout
}

#[test]
fn settings_come_from_the_file_from_our_variables_and_from_amazons() {
    let world = World::new(15);
    let server = world.s3_server();
    let (port, amazon) =
        (server.port, format!("AWS_ACCESS_KEY_ID={ACCESS_KEY} AWS_SECRET_ACCESS_KEY={SECRET_KEY}"));
    // Were the instance's credentials asked for, the question would go to our own server.
    world.export(&format!("AWS_METADATA_ENDPOINT=http://127.0.0.1:{port}"));
    world.export(&format!("AWS_ENDPOINT_URL=http://127.0.0.1:{port}"));
    world.fails("pgthaw init -B s3://bucket/cat", "S3 needs an access key");
    assert_eq!(server.traffic().0, 0);

    world.append("s3.config", &server.config());
    world.ok("PG_PROBACKUP_S3_SECRET_ACCESS_KEY=overridden pgthaw init -B /a/cat --s3=minio --s3-config-file s3.config");
    world.ok(&format!("{amazon} pgthaw show -B s3://bucket/a/cat/ --s3=aws"));
    world.ok("mkdir .aws");
    world.append(".aws/credentials", &format!("[default]\naws_access_key_id=no\n[ci]\naws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}"));
    world.ok("AWS_PROFILE=ci pgthaw show -B s3://bucket/a/cat");
    let said = world.fails(
        &format!("{amazon}x pgthaw show -B s3://bucket/a/cat --log-level-console=trace"),
        "SignatureDoesNotMatch",
    );
    assert!(!said.contains(SECRET_KEY));
    world.fails(&format!("{amazon} pgthaw init -B s3://absent/cat"), "does not create buckets");
    world.run("pgthaw init -B gs://bucket/cat").failed(2, "not gs://");
    world.run("pgthaw init --s3-config-file s3.config").failed(2, "need a catalog in a bucket");
    assert_eq!(world.ok("ls"), "bin\ns3\ns3.config");

    // Nothing listens on the first host.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let hosts = format!(
        "PG_PROBACKUP_S3_HOST='{};127.0.0.1' PG_PROBACKUP_S3_PORT={port}",
        closed.local_addr().unwrap()
    );
    world.ok(&format!("{amazon} {hosts} PG_PROBACKUP_S3_RETRIES=1 PG_PROBACKUP_S3_BUCKET_NAME=bucket pgthaw init --s3=minio -B b"));
    let (_never, held) = tokio::sync::watch::channel(false);
    server.misbehave(move |_| Fault::Hold(held.clone()));
    server.traffic();
    world.fails(
        &format!(
            "{amazon} PG_PROBACKUP_S3_TIMEOUT=100ms PG_PROBACKUP_S3_RETRIES=2 pgthaw show -B s3://bucket/b"
        ),
        "attempt 2: ",
    );
    assert!(server.traffic().0 <= 2);

    server.misbehave(|request| {
        if request.method() == Method::PUT { Fault::Answer(200, "".into()) } else { Fault::None }
    });
    let said = world.run(&format!("{amazon} pgthaw init -B s3://bucket/c")).succeeded().stderr;
    assert!(said.contains("ignores conditional writes"), "{said}");
}

#[test]
fn certificates_are_checked_both_ways() {
    let world = World::new(15);
    let server = world.on_s3();
    world.ok("mkdir trusted; for name in server client; do
                openssl ecparam -name prime256v1 -genkey -noout -out $name.key
                openssl req -x509 -key $name.key -subj /CN=$name -addext subjectAltName=IP:127.0.0.1 -out $name.crt
              done; cp server.crt trusted");
    let mut tls = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls()).unwrap();
    tls.set_certificate_chain_file(world.path("server.crt")).unwrap();
    tls.set_private_key_file(world.path("server.key"), SslFiletype::PEM).unwrap();
    tls.set_ca_file(world.path("client.crt")).unwrap();
    tls.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
    world.export(&format!("PG_PROBACKUP_S3_HOST=127.0.0.1:{}", server.listen(Some(tls.build()))));
    let with = |settings: &str| {
        let variables = format!("HTTPS=ON RETRIES=1 {settings}");
        variables
            .split_whitespace()
            .map(|variable| format!("PG_PROBACKUP_S3_{variable} "))
            .collect::<String>()
            + "pgthaw init --skip-if-exists"
    };
    let identity = "CLIENT_CERT=client.crt CLIENT_KEY=client.key";
    world.fails(&with(identity), "certificate verify failed");
    // That will not pass, so it is not waited out.
    world.fails("PG_PROBACKUP_S3_HTTPS=ON pgthaw show", "attempt 3: ");
    world.fails(&with("CA_CERTIFICATE=server.crt"), "cannot list s3://bucket/cat");
    world.fails(&with("CA_CERTIFICATE=server.key"), "no certificate");
    assert_eq!(server.traffic().0, 0);
    for trust in ["CA_CERTIFICATE=server.crt", "CA_PATH=trusted", "IGNORE_CERT_VER=ON"] {
        world.ok(&with(&format!("{identity} {trust}")));
    }
}

#[test]
fn faults_that_pass_are_ridden_out_and_lasting_ones_leave_no_upload_behind() {
    let world = World::new(15);
    let server = world.on_s3();
    world.export("PG_PROBACKUP_S3_BUFFER_SIZE=5");
    world.export("PG_PROBACKUP_S3_MAX_PARTS=3");
    world.export("PG_PROBACKUP_S3_RETRIES=3");
    let source = world.source_with("--wal-segsize=1", "");
    source.pgbench("-i -q");
    // No request fails twice, so three attempts are enough. Every write loses its first answer.
    let (seen, turn, parts) =
        (Mutex::new(HashSet::new()), AtomicUsize::new(0), Arc::new(Mutex::new(Vec::new())));
    let part_lens = parts.clone();
    server.misbehave(move |request| {
        let (method, uri, header) =
            (request.method(), request.uri().to_string(), |name| request.headers().get(name).cloned());
        assert!(method != Method::PUT || header("content-md5").is_some());
        if !seen.lock().unwrap().insert((method.clone(), uri.clone(), header("range"))) {
            return Fault::None;
        }
        part_lens.lock().unwrap().extend(
            header("content-length")
                .filter(|_| uri.contains("partNumber=1&") || uri.contains("full.backup?partNumber=2&")),
        );
        match turn.fetch_add(1, Ordering::Relaxed) % 6 {
            _ if uri.contains("merged.control") && method == Method::PUT => {
                Fault::error(409, "ConditionalRequestConflict")
            }
            _ if method != Method::GET && !uri.contains("?uploads") && !uri.contains("partNumber") => {
                Fault::LoseAnswer
            }
            0 => Fault::error(500, "InternalError"),
            1 => Fault::error(503, "SlowDown"),
            2 if uri.contains('?') && method != Method::PUT => Fault::error(200, "InternalError"),
            2 => Fault::error(409, "ConditionalRequestConflict"),
            3 => Fault::Cut,
            4 => Fault::CutAnswer,
            _ => Fault::Delay(std::time::Duration::from_millis(20)),
        }
    });
    world.ok("pgthaw backup --stream -i full");
    assert!(world.path("s3/bucket/cat/backups/main/full.backup~2").exists());
    assert!(parts.lock().unwrap().iter().all(|len| len == "5242880") && parts.lock().unwrap().len() > 2);
    source.pgbench("-n -t 20");
    world.backup("delta", "-b DELTA");
    world.ok("pgthaw merge -i delta -t merged; pgthaw restore -D restored --no-sync");
    assert_eq!(world.statuses(), "merged:OK");
    assert_eq!(world.recover("restored").contents(), source.contents());

    for (doomed, status) in [("partNumber=2", 500), ("uploadId", 200)] {
        server.misbehave(move |request| match request.uri().query() {
            Some(query) if query.starts_with(doomed) && request.method() != Method::DELETE => {
                Fault::error(status, "InternalError")
            }
            _ => Fault::None,
        });
        world.fails(&format!("pgthaw backup --stream -i failed{status}"), "InternalError");
        assert_eq!(unfinished_uploads(&world), "");
    }
    server.misbehave(|request| {
        if request.uri().path().contains(".backup") { Fault::error(503, "SlowDown") } else { Fault::None }
    });
    world.fails("pgthaw validate -i merged", "503");
    server.misbehave(|request| {
        if request.uri().path().contains("failed200") {
            Fault::error(403, "AccessDenied")
        } else {
            Fault::None
        }
    });
    world.fails("pgthaw restore -D older", "no backup is chosen");
    server.behave();
    assert_eq!(world.statuses(), "merged:OK failed500:ERROR failed200:ERROR");
}

#[test]
fn only_proven_absence_ends_a_recovery_and_long_listings_are_read_whole() {
    let world = World::new(15);
    let server = world.s3_server();
    world.append("s3.config", &server.config().replace("s3-port", "#"));
    let at = format!("-B cat --s3=minio --s3-config-file={}", world.absolute("s3.config"));
    let (port, pgthaw) =
        (format!("PG_PROBACKUP_S3_PORT={}", server.port), |command: &str| format!("pgthaw {command} {at}"));
    let ours = |command: &str| format!("{port} {}", pgthaw(command));
    world.initdb(
        "source",
        "--wal-segsize=1",
        &ARCHIVING.replace("pgthaw archive-push", &ours("archive-push")),
    );
    world.ok(&[ours("init"), ours("add-instance --instance main -D source")].join(";"));
    let source = world.start("source");
    source.sql("CREATE TABLE t (n int); SELECT pg_switch_wal()");
    world.ok(&[ours("backup --compress"), ours("restore -D restored --no-sync --recovery-target=latest")]
        .join(";"));
    // These come after the restore, which therefore does not require them.
    let segments =
        [1, 2, 3].map(|n| (source.sql(&format!("INSERT INTO t VALUES ({n})")), source.archive_wal()).1);
    source.stop();
    assert!(!world.ok("cat restored/*.conf").contains(SECRET_KEY));

    let get = ours(&format!("archive-get --wal-file-name={} --wal-file-path=got", segments[1]));
    for (status, code) in
        [(404, "NoSuchBucket"), (404, ""), (301, "PermanentRedirect"), (403, "AccessDenied")]
    {
        let segment = segments[1].clone();
        server.misbehave(move |request| {
            if request.uri().path().contains(&segment) { Fault::error(status, code) } else { Fault::None }
        });
        world.run(&get).failed(200, &status.to_string());
    }
    let restored = world.server("restored");
    restored.try_start("-c archive_mode=off");
    crate::harness::wait_for("the server to give up", || !world.path("restored/postmaster.pid").exists());
    let log = world.ok("cat restored.log");
    assert!(log.contains("AccessDenied") && !log.contains("selected new timeline"), "{log}");
    server.behave();
    restored.try_start("-c archive_mode=off").succeeded();
    restored.wait_until("NOT pg_is_in_recovery()");
    assert_eq!(restored.sql("SELECT sum(n) FROM t"), "6");

    let wal = world.path("s3/bucket/cat/wal/main");
    (0..1100).for_each(|offset| {
        std::fs::write(wal.join(format!("000000010000000000000001.{offset:08X}.backup")), "").unwrap()
    });
    let purge = ours("retention --delete-wal");
    let cut_off = "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken></NextContinuationToken></ListBucketResult>";
    for (body, message) in [(cut_off, "is cut off"), ("<html></html>", "not a whole listing")] {
        server.misbehave(move |request| match request.uri().query() {
            Some(query) if query.contains("continuation-token") => Fault::Answer(200, body.into()),
            _ => Fault::None,
        });
        world.fails(&purge, message);
    }
    server.behave();
    assert_eq!(world.ok(&ours("show --archive --format=json")).matches(&segments[2]).count(), 1);
    world.ok(&purge);
    assert!(
        std::fs::read_dir(&wal).unwrap().count() < 10 && wal.join(format!("{}.zst", segments[2])).exists()
    );
}

#[test]
fn as_many_parts_are_in_flight_as_there_are_threads() {
    let world = World::new(15);
    let server = world.on_s3();
    world.export("PG_PROBACKUP_S3_BUFFER_SIZE=5");
    let _source = world.source_with("--wal-segsize=1", "");
    world.ok("head -c 40M /dev/urandom > source/file");
    for (threads, option) in [(3, "-j 3"), (10, "")] {
        // The server takes no part until as many are waiting, and notes each that comes before it has taken any.
        let (release, held) = tokio::sync::watch::channel(false);
        let waiting = Arc::new(AtomicUsize::new(0));
        let counted = waiting.clone();
        server.misbehave(move |request| {
            if !request.uri().to_string().contains("partNumber") || *held.borrow() {
                return Fault::None;
            }
            counted.fetch_add(1, Ordering::Relaxed);
            Fault::Hold(held.clone())
        });
        let backup = world.spawn(&format!("pgthaw backup --stream --no-validate -i j{threads} {option}"));
        crate::harness::wait_for("the parts", || waiting.load(Ordering::Relaxed) >= threads);
        world.ok("pgthaw show");
        release.send(true).unwrap();
        backup.wait().succeeded();
        assert_eq!(waiting.load(Ordering::Relaxed), threads);
    }
}

#[test]
fn each_command_opens_the_catalog_once() {
    let world = World::new(15);
    let server = world.on_s3();
    let _source = world.source_with("--wal-segsize=1", "");
    for command in [
        "backup --stream --compress -i full",
        "backup --stream -b DELTA -i delta --log-level-file=info",
        "show --archive",
        "check --no-connect",
        "validate --start",
        "restore -D restored --no-sync",
        "run -- true",
        "clone create copy",
        "clone reset copy -i full",
        "clone delete copy",
        "merge -i delta",
        "retention --retention-redundancy=1 --delete-expired --delete-wal",
    ] {
        server.requests();
        world.ok(&format!("pgthaw {command}"));
        let requests = server.requests();
        for name in ["pgthaw.catalog", "pg_probackup3.conf"] {
            assert_eq!(
                requests.iter().filter(|seen| seen.uri.ends_with(name)).count(),
                1,
                "{name} in {command}"
            );
        }
    }
}
