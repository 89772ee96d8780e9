//! The archive's index: it spares a plan most of its reading, and never changes the outcome.

use std::sync::Arc;

use pgthaw_catalog::{Catalog, Instance, WalArchive};
use pgthaw_engine::Monitor;
use pgthaw_engine::recovery::{self, Action, Plan, Purpose, Request, Shortcuts, Target};
use pgthaw_engine::select::Selection;
use pgthaw_pgformat::wal::{Losses, LostRows};
use pgthaw_storage::LocalStore;

use crate::harness::{Server, World};

on_every_version!(a_plan_by_the_index_is_the_plan_by_every_record);

fn instance(world: &World) -> Instance {
    let store = Arc::new(LocalStore::new(&world.path("cat")).unwrap());
    Catalog::open(store, None).unwrap().instance(None).unwrap()
}

/// Commits so densely that some of the commits lie across two segments.
const MANY_COMMITS: &str =
    "DO $$ BEGIN FOR n IN 1..20000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$";

/// Fills about this many segments.
fn fill(source: &Server<'_>, segments: usize) {
    source.sql(&format!(
        "INSERT INTO t SELECT n, repeat('x', 900) FROM generate_series(1, {segments} * 1000) n"
    ));
}

/// All that a server is told, or why there is no plan.
fn outcome(plan: &pgthaw_engine::Result<Plan>) -> String {
    match plan {
        Ok(plan) => {
            let Plan { goal, action, history, segments, limits, tablespaces_created, .. } = plan;
            format!("{goal:?} {action} {history:?} {segments:?} {limits:?} {tablespaces_created:?}")
        }
        Err(error) => error.to_string(),
    }
}

fn a_plan_by_the_index_is_the_plan_by_every_record(major: u32) {
    let world = World::new(major);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t (n int, v text)");
    world.backup("full", "");
    let mut targets = vec![Target::Latest, Target::Name("twice".into()), Target::Name("never".into())];
    let mut note = |server: &Server<'_>| {
        let row = server.sql("SELECT pg_current_xact_id(), pg_current_wal_insert_lsn(), clock_timestamp()");
        let [xid, lsn, time] = row.split('|').collect::<Vec<_>>()[..] else { panic!("{row}") };
        let xid: u64 = xid.parse().unwrap();
        targets.extend([xid, xid - 7777 % xid].map(Target::Xid));
        targets.extend([Target::Lsn(lsn.parse().unwrap()), Target::Time(time.parse().unwrap())]);
    };
    for step in [
        "BEGIN; INSERT INTO t VALUES (0, 'long'); PREPARE TRANSACTION 'long'",
        MANY_COMMITS,
        "SELECT pg_create_restore_point('twice'); CHECKPOINT; BEGIN; DELETE FROM t WHERE n > 0; ROLLBACK",
        "SELECT pg_logical_emit_message(false, 'longer than a segment', repeat('z', 2500000))",
        "COMMIT PREPARED 'long'; SELECT pg_create_restore_point('twice'); SELECT pg_switch_wal()",
    ] {
        source.sql(step);
        fill(&source, 2);
        note(&source);
    }
    source.create_tablespace("other", "space");
    fill(&source, 2);
    source.stop();
    world.ok("touch source/standby.signal");
    source.try_start("-c max_connections=150").succeeded();
    source.pg_ctl("promote");
    source.sql(MANY_COMMITS);
    fill(&source, 3);
    note(&source);
    source.archive_wal();

    let selection = Selection::in_catalog(instance(&world), None);
    let mut passed_over = 0;
    for (turn, target) in targets.into_iter().enumerate() {
        let can_exclude = matches!(target, Target::Time(_) | Target::Xid(_) | Target::Lsn(_));
        let request = Request {
            purpose: Purpose::Mount,
            target: Some(target),
            exclusive: can_exclude && turn % 3 == 0,
            action: Some(Action::Pause),
            ..Request::default()
        };
        let [skimmed, read] = [Shortcuts::All, Shortcuts::None].map(|shortcuts| {
            recovery::plan(&selection, &Request { shortcuts, ..request.clone() }, &Monitor::default())
        });
        assert_eq!(outcome(&skimmed), outcome(&read), "{request:?}");
        passed_over = passed_over.max(skimmed.map_or(0, |plan| plan.checksums.len()));
    }
    assert!(passed_over > 15, "only {passed_over} segments were taken from the index");
}

#[test]
fn the_index_knows_what_transactions_have_destroyed() {
    let world = World::new(18);
    let source = world.source_with("", crate::harness::ARCHIVING);
    source.sql("CREATE TABLE t AS SELECT generate_series(1, 1000) AS n; CREATE TABLE gone (); CREATE DATABASE side OID 50000");
    let file_of =
        |table| source.sql(&format!("SELECT pg_relation_filenode('{table}')")).parse::<u32>().unwrap();
    let [t, gone] = ["t", "gone"].map(file_of);
    source.archive_wal();
    let xid_of =
        |sql| source.sql(&format!("BEGIN; SELECT pg_current_xact_id(); {sql}")).parse::<u32>().unwrap();
    let many = xid_of("DELETE FROM t WHERE n <= 100; SAVEPOINT s; UPDATE t SET n = -n WHERE n > 950; COMMIT");
    xid_of("DELETE FROM t WHERE n = 500; COMMIT");
    xid_of("DELETE FROM t; ROLLBACK");
    let dropping = xid_of("DROP TABLE gone; COMMIT");
    source.sql("DROP DATABASE side");
    let open = xid_of("DELETE FROM t WHERE n IN (501, 502); PREPARE TRANSACTION 'open'");
    let segment = source.archive_wal().parse().unwrap();

    let archive = instance(&world).archive();
    let file = archive.list().unwrap().into_iter().find(|stored| stored.file == segment).unwrap();
    let Losses { commits, unfinished, dropped_databases } =
        archive.wal_index().unwrap().get(&file).unwrap().synopsis.losses;
    let counts = |rows: &[LostRows]| {
        Vec::from_iter(rows.iter().map(|rows| (rows.relation.number, rows.deleted, rows.updated)))
    };
    assert_eq!(Vec::from_iter(commits.iter().map(|commit| commit.xid)), [many, dropping]);
    assert_eq!(counts(&commits[0].rows), [(t, 100, 50)]);
    assert_eq!(Vec::from_iter(commits[1].dropped_files.iter().map(|file| file.number)), [gone]);
    assert_eq!(
        Vec::from_iter(unfinished.iter().map(|(xid, rows)| (*xid, counts(rows)))),
        [(open, vec![(t, 2, 0)])]
    );
    assert_eq!(Vec::from_iter(dropped_databases.iter().map(|(database, _)| *database)), [50000]);
}

/// A backup, a dozen segments with one commit each, and a last one. Returns the option for the moment before that.
fn dozen_segments(world: &World, source: &Server<'_>) -> String {
    source.sql("CREATE TABLE t (n int, v text)");
    world.backup("full", "");
    for _ in 0..12 {
        fill(source, 1);
    }
    let moment = source.now();
    fill(source, 1);
    source.archive_wal();
    format!("--at {moment}")
}

fn count_at(world: &World, options: &str) -> String {
    world
        .run(&format!("pgthaw run {options} -- psql -Atc 'SELECT count(*) FROM t'"))
        .succeeded()
        .stdout
        .trim()
        .into()
}

#[test]
fn entries_are_encrypted_made_where_they_lack_and_removed_with_their_wal() {
    let world = World::new(16);
    let source = world.small_source(world.encrypt(), crate::harness::ARCHIVING);
    let at = dozen_segments(&world, &source);
    let indexed = || world.ok("ls cat/index/main | sed 's/.index$//'");
    let archived = || world.ok("ls cat/wal/main | sed -n 's/.zst$//p'");
    assert_eq!(indexed(), archived());
    assert_eq!(world.ok("head -qc 8 cat/index/main/* | fold -w 8 | sort -u"), "PGTHAWEN");

    world.ok("mv cat/index whole; chmod -R a-w cat");
    assert_eq!(count_at(&world, &at), "12000");
    world.ok("chmod -R u+w cat; test ! -e cat/index");
    assert_eq!(count_at(&world, &at), "12000");
    let entry = world.ok("ls cat/index/main/* | sed -n 5p");
    world.flip(&entry, 70);
    let damaged = world.digest(&entry);
    assert_eq!(count_at(&world, &at), "12000");
    assert_ne!(world.digest(&entry), damaged);

    world.ok("rm -r cat/index; mv whole cat/index; touch -d '2 hours ago' cat/wal/main/left.x1Y.part");
    world.backup("later", "");
    source.archive_wal();
    world.ok("pgthaw retention --retention-redundancy=1 --delete-expired --delete-wal");
    assert!(archived().lines().count() < 5 && !world.path("cat/wal/main/left.x1Y.part").exists());
    assert_eq!(indexed(), archived());
    source.stop();
    assert_eq!(world.ok("pgthaw del-instance --instance main; find cat -path '*main*'"), "");
}

#[test]
fn damage_behind_an_entry_stops_a_mount_before_it_opens_and_a_restore_before_it_writes() {
    let world = World::new(15);
    let source = world.archiving_source();
    let at = dozen_segments(&world, &source);
    source.stop();
    let segment = world.ok("ls cat/wal/main/*.zst | tail -n 8 | head -n 1");
    let name = &segment[13..37];
    world.ok(&format!("mv {segment} saved"));
    world.unrecoverable(&at, &format!("WAL segment {name} is missing"));

    // Another file under the name is noticed by its date. Decay is not, nor a file whose date is forged.
    world.ok(&format!("zstd -qd saved -o plain; cp -p saved {segment}"));
    world.flip("plain", 500_000);
    world.flip(&segment, 2000);
    world.ok(&format!("cp -a cat/index index; touch -r saved {segment}"));
    world.fails(&format!("pgthaw restore -D refused {at}"), name);
    world.fails(&format!("pgthaw validate {at}"), name);
    world.fails(&format!("pgthaw run {at} -- touch opened"), "failed to start");
    assert!(!world.path("opened").exists() && !world.path("refused").exists());
    world.unrecoverable(&at, name);
    world.ok(&format!("cp -a index/main cat/index; zstd -qf plain -o {segment}"));
    world.unrecoverable(&at, name);
    world.assert_no_private_server();
}

#[test]
fn a_plan_lists_the_archive_once_and_reads_few_segments_and_a_push_lists_nothing() {
    let world = World::new(17);
    let s3 = world.on_s3();
    let source = world.archiving_source();
    let listings = |seen: &[crate::harness::s3::Seen]| {
        let lists_archive =
            |uri: &&str| uri.split(['?', '&']).any(|part| part == "prefix=cat%2Fwal%2Fmain%2F");
        seen.iter().map(|request| &*request.uri).filter(lists_archive).count()
    };
    source.sql("CREATE TABLE t (n int, v text)");
    world.backup("full", "");
    s3.requests();
    fill(&source, 30);
    let at = format!("--at {}", source.now());
    fill(&source, 1);
    source.archive_wal();
    assert_eq!(listings(&s3.requests()), 0);

    world.mount("mnt", &format!("{at} --read-cache-size 0"));
    let seen = s3.requests();
    let read: std::collections::HashSet<&str> =
        seen.iter().map(|request| &*request.uri).filter(|uri| uri.ends_with(".zst")).collect();
    assert!(listings(&seen) == 1 && read.len() < 12, "{seen:#?}");
    assert_eq!(world.recover("mnt").sql("SELECT count(*) FROM t"), "30000");
    s3.requests();
    world.ok(&format!("pgthaw restore -D restored --no-sync {at}"));
    assert_eq!(listings(&s3.requests()), 1);
}
