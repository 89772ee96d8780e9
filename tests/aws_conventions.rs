//! AWS's profiles, and keys that do not last.

use hyper::Method;

use crate::harness::World;
use crate::harness::s3::{ACCESS_KEY, Fault, S3Server, SECRET_KEY};

/// Whatever is meant for Amazon or for the metadata service comes to our server instead, which refuses it.
fn fenced_in(world: &World) -> &S3Server {
    let server = world.s3_server();
    for variable in ["HTTPS_PROXY", "AWS_METADATA_ENDPOINT"] {
        world.export(&format!("{variable}=http://127.0.0.1:{}", server.port));
    }
    world.export("BACKUP_PATH=s3://bucket/cat");
    server.misbehave(|request| match request.uri().path() {
        path if request.method() == Method::CONNECT || path.starts_with("/latest") => {
            Fault::error(403, "Fenced")
        }
        _ => Fault::None,
    });
    world.ok("mkdir .aws");
    server
}

#[test]
fn a_profile_says_where_its_keys_go() {
    let world = World::new(15);
    let server = fenced_in(&world);
    let port = server.port;
    let keys = format!("aws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}");
    world.append(".aws/credentials", &format!("[default]\n{keys}\n[hosted]\n{keys}\n[china]\n{keys}"));
    world.append(".aws/config", &format!(
        "[default]\nregion = attic\nendpoint_url = http://127.0.0.1:{port}\n\
         [profile hosted]\nservices = own\nendpoint_url = http://127.0.0.1:1\ns3 =\n  addressing_style = virtual\n\
         [services own]\ns3 =\n  endpoint_url = http://s3.localhost:{port}\n\
         [profile china]\nregion = cn-north-1\n\
         [profile machine]\nrole_arn = arn:aws:iam::1:role/backup\ncredential_source = Ec2InstanceMetadata\n\
         [profile empty]\nregion = attic"
    ));
    world.ok("pgthaw init");
    assert!(
        server.requests().iter().all(|seen| seen.header("authorization").unwrap().contains("/attic/s3/"))
    );

    // A restored server has none of our variables.
    world.initdb(
        "source",
        "--wal-segsize=1",
        &crate::harness::ARCHIVING.replace("pgthaw", "AWS_PROFILE=hosted pgthaw"),
    );
    world.ok("AWS_PROFILE=hosted pgthaw add-instance --instance main -D source");
    let source = world.start("source");
    source.sql("CREATE TABLE t AS SELECT 1 n");
    world
        .run("export AWS_PROFILE=hosted; pgthaw backup --compress; pgthaw restore -D restored --no-sync")
        .quietly();
    source.stop();
    let restored = world.recover("restored");
    assert_eq!(restored.sql("SELECT n FROM t"), "1");
    restored.stop();
    let host = format!("bucket.s3.localhost:{port}");
    assert!(
        server
            .requests()
            .iter()
            .all(|seen| seen.header("host") == Some(&host) && !seen.uri.starts_with("/bucket"))
    );

    let amazon = |command: &str| {
        world.run(&format!("{command} --retry-for=0")).failed(1, "amazonaws.com");
        server.requests().remove(0).uri
    };
    assert_eq!(amazon("AWS_PROFILE=china pgthaw show"), "bucket.s3.cn-north-1.amazonaws.com.cn:443");
    // Keys of our own belong to no profile.
    world.append("s3.config", "access-key = a\nsecret-key = b");
    assert_eq!(amazon("pgthaw show --s3-config-file s3.config"), "bucket.s3.us-east-1.amazonaws.com:443");

    world.fails("AWS_PROFILE=machine pgthaw show", "gets its keys through role_arn");
    world.fails("AWS_PROFILE=empty pgthaw show", "S3 needs an access key");
    for keys in [
        "AWS_ACCESS_KEY_ID=a AWS_SECRET_ACCESS_KEY=b",
        "PG_PROBACKUP_S3_ACCESS_KEY=a PG_PROBACKUP_S3_SECRET_ACCESS_KEY=b",
    ] {
        world.fails(&format!("{keys} AWS_PROFILE=hsoted pgthaw show --s3=aws"), "no AWS profile \"hsoted\"");
    }
    world.fails("AWS_CONFIG_FILE=mistyped pgthaw show", "mistyped");
    world.run("pgthaw show --s3-option s3-addressing-style=virtual").failed(2, "needs a host's name");
    world.fails("chmod 000 .aws/config; pgthaw show", ".aws/config");
    assert_eq!(server.traffic().0, 0);
    world.fails("rm .aws/config; PG_PROBACKUP_S3_INSTANCE_CREDENTIALS=on pgthaw show", "Fenced");
    assert_eq!(server.requests()[0].uri, "/latest/api/token");
}

#[test]
fn a_mount_reads_keys_again_when_they_expire_or_are_rotated() {
    let world = World::new(15);
    let server = fenced_in(&world);
    let endpoint = format!("endpoint_url = http://127.0.0.1:{}", server.port);
    world.append(
        ".aws/config",
        &format!("[default]\n{endpoint}\ncredential_process = sh './my keys'\n[profile file]\n{endpoint}"),
    );
    let set_key = |key: &str, expiry: &str| {
        world.ok("rm -f keys.json .aws/credentials s3.config");
        world.append("keys.json", &format!(
            r#"{{"Version": 1, "AccessKeyId": "{key}", "SecretAccessKey": "{SECRET_KEY}", "Expiration": "{expiry}"}}"#
        ));
        world.append(
            ".aws/credentials",
            &format!("[file]\naws_access_key_id = {key}\naws_secret_access_key = {SECRET_KEY}"),
        );
        world.append("s3.config", &server.config().replace(ACCESS_KEY, key));
        server.rotate_key(key);
    };
    world.append("my keys", "echo 'the vault is sealed' >&2; echo a-secret; exit 3");
    let said = world.fails("pgthaw init", "the vault is sealed");
    world.ok("echo 'echo a-secret' > 'my keys'");
    assert!(!(said + &world.fails("pgthaw init", "has not printed JSON")).contains("a-secret"));
    world.ok("echo 'test $AWS_EC2_METADATA_DISABLED = true && echo >> runs && cat keys.json' > 'my keys'");

    let far = "2999-01-01T00:00:00Z";
    set_key("first", far);
    let source = world.source_with("--wal-segsize=1", "");
    world.ok("head -c 8M /dev/urandom > source/file; rm runs");
    world.backup("full", "--no-validate -j 1");
    assert_eq!(world.ok("wc -l < runs"), "1");
    source.stop();
    let read = |megabyte: u32| world.ok(&format!("cmp -i {megabyte}M -n 8K mnt/file source/file"));
    for options in ["", "--s3-option s3-profile=file", "--s3-config-file s3.config"] {
        set_key("first", far);
        world.mount("mnt", &format!("--read-cache-size 0 {options}"));
        read(0);
        set_key("second", far);
        read(5);
        world.unmount("mnt");
    }

    // Keys that are known to expire are replaced without the server's having to refuse them.
    set_key("second", far);
    world.append("my keys", "sed -i 's/first/second/; s/2000-/2999-/' keys.json");
    world.ok("sed -i 's/second/first/; s/2999-/2000-/' keys.json");
    server.requests();
    world.ok("pgthaw show");
    assert!(server.requests().iter().all(|seen| seen.header("authorization").unwrap().contains("=second/")));
}
