//! Buckets as people configure them: storage classes, encryption, versions and locks.

use hyper::Method;

use crate::harness::World;
use crate::harness::s3::Fault;

#[test]
fn every_object_is_encrypted_and_the_large_ones_get_the_storage_class() {
    let world = World::new(15);
    let server = world.on_s3();
    world.export("PG_PROBACKUP_S3_STORAGE_CLASS=standard_ia");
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
    requests.retain(|seen| seen.header("x-amz-storage-class") == Some("STANDARD_IA"));
    let names: Vec<&str> = requests.iter().filter_map(|seen| seen.uri.rsplit('/').next()).collect();
    assert_eq!(names, ["full.backup?uploads=", &segment]);

    world.run("pgthaw show --s3-option s3-storage-class=GLACIER").failed(2, "cannot be read");
    world.run("pgthaw show --s3-option s3-sse=AES256").failed(2, "needs s3-sse = aws:kms");
}
