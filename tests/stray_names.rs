//! What other people and programs leave in a catalog, on every store.

use crate::harness::World;
use crate::harness::s3::Fault;

const GET: &str = "pgthaw archive-get --instance main --wal-file-name=00000002.history --wal-file-path=got";

#[test]
fn a_key_that_is_no_path_does_not_fail_a_listing() {
    let world = World::new(15);
    let server = world.on_s3();
    world.initdb("source", "", "");
    world.ok("pgthaw init; pgthaw add-instance --instance main -D source");
    let prefixes = ["/", "./", "../", "&#x1;/", "main/"]
        .map(|name| format!("<CommonPrefixes><Prefix>cat/backups/{name}</Prefix></CommonPrefixes>"));
    let listing = format!("<ListBucketResult>{}</ListBucketResult>", prefixes.concat());
    server.misbehave(move |request| match request.uri().query() {
        Some(query) if query.ends_with("prefix=cat%2Fbackups%2F") => Fault::Answer(200, listing.clone()),
        _ => Fault::None,
    });
    assert!(world.ok("pgthaw show-config").contains("system-identifier"));
}

#[test]
fn stray_names_and_links_hide_nothing_and_only_a_missing_file_is_absent() {
    let world = World::new(15);
    let source = world.archiving_source();
    world.backup("full", "");
    source.stop();
    world.ok(r"mkdir closed; touch closed/file; chmod 000 closed
               for directory in cat cat/backups cat/backups/main cat/wal/main; do
                 touch $directory/$'caf\xe9'; ln -s $'caf\xe9' $directory/$'link\xff'; ln -s loop $directory/loop
                 ln -s $PWD/closed/file $directory/closed; ln -s nowhere $directory/dangling
               done");
    for is_remote in [false, true] {
        if is_remote {
            world.on_sftp();
        }
        assert_eq!(world.statuses(), "full:OK");
        world.ok("pgthaw restore -D restored --no-sync; rm -r restored; pgthaw retention --delete-wal");

        world.run(GET).failed(1, "is not in the archive");
        for (target, status, message) in [
            ("nowhere", 1, "is not in the archive"),
            ("loop", 200, "Too many levels of symbolic links"),
            ("../main/loop/file", 200, "Too many levels of symbolic links"),
            ("../../pgthaw.catalog/file", 200, "Not a directory"),
        ] {
            world.ok(&format!("ln -sfn {target} cat/wal/main/00000002.history"));
            world.run(GET).failed(status, message);
        }
        world.ok("rm cat/wal/main/00000002.history; mv cat/wal/main moved; ln -s main cat/wal/main");
        world.run(GET).failed(200, "Too many levels of symbolic links");
        world.fails("pgthaw show --archive", "Too many levels of symbolic links");
        world.ok("rm cat/wal/main; mv moved cat/wal/main");
    }
    world.ok("chmod 700 closed");
}
