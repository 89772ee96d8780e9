//! Buckets as people configure them: storage classes, encryption, versions and locks.

use hyper::Method;

use crate::harness::World;
use crate::harness::s3::Fault;

#[test]
fn every_object_is_encrypted_and_the_large_ones_get_the_storage_class() {
    let world = World::new(15);
    let server = world.on_s3();
    world.export("PG_PROBACKUP_S3_STORAGE_CLASS=reduced_redundancy");
    world.export("PG_PROBACKUP_S3_SSE_KMS_KEY_ID=alias/backups");
    // Amazon refuses these headers on any request but one that begins an object.
    server.misbehave(|request| {
        let query = request.uri().query();
        let begins_object = request.method() == Method::PUT && query.is_none() || query == Some("uploads=");
        match (begins_object, request.headers().get("x-amz-server-side-encryption")) {
            (true, Some(method)) if method == "aws:kms" => Fault::None,
            (true, _) => Fault::error(403, "AccessDenied"),
            (false, Some(_)) => Fault::error(400, "InvalidArgument"),
            (false, None) => Fault::None,
        }
    });
    let source = world.source_with("--wal-segsize=1", "");
    let segment = source.sql("SELECT pg_walfile_name(pg_switch_wal())");
    world
        .run(&format!("pgthaw backup --stream -i full; pgthaw archive-push --wal-file-name={segment}"))
        .quietly();
    let mut requests = server.requests();
    requests
        .retain(|seen| seen.header("x-amz-server-side-encryption-aws-kms-key-id") == Some("alias/backups"));
    requests.retain(|seen| seen.header("x-amz-storage-class") == Some("REDUCED_REDUNDANCY"));
    let names: Vec<&str> = requests.iter().filter_map(|seen| seen.uri.rsplit('/').next()).collect();
    assert_eq!(names, ["full.backup?uploads=", &segment]);

    world.run("pgthaw show --s3-option s3-storage-class=GLACIER").failed(2, "cannot be read");
    world.run("pgthaw show --s3-option s3-sse=AES256").failed(2, "needs s3-sse = aws:kms");
}

#[test]
fn a_locked_backup_stays_usable_with_its_parent_while_retention_frees_the_rest() {
    let world = World::new(15);
    let server = world.on_s3();
    let source = world.source_with("--wal-segsize=1", "");
    for (id, mode) in [("old", "FULL"), ("parent", "FULL"), ("locked", "DELTA"), ("new", "FULL")] {
        source.sql(&format!("CREATE TABLE before_{id} ()"));
        world.backup(id, &format!("-b {mode}"));
    }
    server.misbehave(|request| match *request.method() {
        Method::DELETE if request.uri().path().ends_with("locked.backup") => {
            Fault::error(400, "InvalidRequest")
        }
        Method::DELETE => Fault::DeleteMarker,
        _ => Fault::None,
    });
    let retention = "pgthaw retention --retention-redundancy=1 --delete-expired --delete-wal";
    let said = world.fails(retention, "backup locked stays: cannot delete");
    for message in ["may be locked", "WAL files removed", "keeps versions"] {
        assert_eq!(said.matches(message).count(), 1, "{said}");
    }
    assert_eq!(world.statuses(), "parent:OK locked:OK new:OK");
    world.ok("pgthaw run -i locked -- psql -c 'TABLE before_locked'");
    server.behave();
    world.ok(retention);
    assert_eq!(world.statuses(), "new:OK");
}

#[test]
fn keys_that_may_not_delete_back_up_and_mount_and_hold_nothing_back() {
    let world = World::new(15);
    let server = world.on_s3();
    let denied = || Fault::error(403, "AccessDenied");
    server.misbehave(move |request| match *request.method() {
        Method::DELETE => denied(),
        Method::PUT if !request.headers().contains_key("if-none-match") => denied(),
        _ => Fault::None,
    });
    world.fails("pgthaw init", "neither replaced nor deleted");
    server.misbehave(move |request| if request.method() == Method::DELETE { denied() } else { Fault::None });
    let _source = world.source_with("--wal-segsize=1", "");
    for command in [
        "backup --stream --compress -i first",
        "clone create copy",
        "clone delete copy",
        "backup --stream --compress -i second",
        "validate",
        "set-backup -i second --note=kept",
    ] {
        let outcome = world.run(&format!("pgthaw {command}")).succeeded();
        assert!(outcome.warnings().iter().all(|line| line.contains("keeps no secret")), "{outcome:#?}");
    }
    world.fails("pgthaw delete -i first", "these keys may not delete");
    assert_eq!(world.statuses(), "first:OK second:OK");

    server.behave();
    world.ok("pgthaw delete -i first");
    assert_eq!(world.run_as_root("find s3/bucket -name '*.lease' -o -name '*.hold'").stdout, "");
}

#[test]
fn an_archived_backup_is_named_as_such_and_never_taken_for_damaged_or_for_proven() {
    let world = World::new(15);
    let server = world.on_s3();
    let source = world.archiving_source();
    for id in ["yearly", "expired", "new"] {
        world.backup(id, "");
    }
    source.archive_wal();
    world.ok("pgthaw set-backup -i yearly --ttl=400d");
    let archive = |name: &'static str| {
        server.misbehave(move |request| match *request.method() {
            Method::GET if request.uri().path().ends_with(name) => Fault::error(403, "InvalidObjectState"),
            _ => Fault::None,
        });
    };
    let retention = "pgthaw retention --retention-redundancy=1 --delete-expired --delete-wal";
    archive("new.backup");
    world.fails(retention, "new.backup is archived");
    assert_eq!(world.statuses(), "yearly:OK expired:OK new:OK");

    archive("yearly.backup");
    let said = world.fails("pgthaw restore -i yearly -D restored", "yearly.backup is archived");
    assert!(said.contains("restore-object --bucket bucket --key cat/backups/main/yearly.backup"), "{said}");
    let said = world.fails("pgthaw validate", "could not be read: yearly");
    assert!(said.contains("Backup new is valid"), "{said}");
    world.ok(retention);
    world.ok("pgthaw restore -D restored --no-sync");
    assert_eq!(world.statuses(), "yearly:OK new:OK");
}
