//! Copies that keep their changes: `fuse --persist` and `clone`.

use crate::harness::{World, wait_for};

fn query(world: &World, url: &str, sql: &str) -> String {
    world.ok(&format!("psql -XqAt '{url}' -c \"{sql}\""))
}

#[test]
fn a_persistent_overlay_belongs_to_one_backup_one_target_and_one_mount() {
    let world = World::new(16);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t AS SELECT 1 AS id");
    world.ok("pgthaw backup -i old");
    source.sql("INSERT INTO t VALUES (2)");
    let time = source.now();
    source.sql("INSERT INTO t VALUES (3)");
    source.archive_wal();
    let persist = "--persist --cache-dir kept";
    world.run("pgthaw fuse --mnt-path mnt --persist").failed(2, "--cache-dir");
    // Recovery has not even begun at the first unmount.
    world.mount("mnt", &format!("{persist} --at {time}"));
    world.fails(&format!("pgthaw fuse --detach --mnt-path second {persist}"), "is in use by another mount");
    world.unmount("mnt");
    world.ok("pgthaw backup -i new");

    world.mount("mnt", &format!("{persist} --at {time}"));
    let copy = world.recover("mnt");
    copy.sql("INSERT INTO t VALUES (10)");
    copy.stop();
    world.ok("echo never synced > mnt/note");
    world.unmount("mnt");
    world
        .fails(&format!("pgthaw fuse --detach --mnt-path mnt {persist} -i new"), "belongs to another backup");
    world.fails(
        &format!("pgthaw fuse --detach --mnt-path mnt {persist} --at latest"),
        "was made with another recovery target",
    );
    world.mount("mnt", &format!("{persist} --set work_mem=9MB"));
    assert_eq!(world.start("mnt").sql("SELECT sum(id) FROM t; SHOW work_mem; SHOW fsync"), "13\n9MB\non");
    assert_eq!(world.ok("cat mnt/note; stat -c %a kept kept/* | xargs"), "never synced\n700 600 600");
}

#[test]
fn a_clone_keeps_its_changes_until_it_is_reset() {
    let world = World::new(17);
    let source = world.archiving_source();
    source.sql("CREATE TABLE t AS SELECT 1 AS id");
    world.ok("pgthaw backup -i full");
    source.sql("INSERT INTO t VALUES (2)");
    source.archive_wal();
    let url = world.ok("pgthaw clone create one --at latest");
    world.fails("pgthaw clone create one", "clone one already exists");
    world.fails("pgthaw clone create broken --set work_mem=plenty", "failed to start");
    query(&world, &url, "INSERT INTO t VALUES (10)");
    source.sql("INSERT INTO t VALUES (100)");
    world.ok("pgthaw backup -i newer");

    let listed = &world.json("pgthaw clone list --format json");
    assert_eq!(listed.as_array().unwrap().len(), 1);
    assert_eq!(
        ["name", "backup-id", "state", "url"].map(|key| listed[0][key].as_str().unwrap()),
        ["one", "full", "running", &url]
    );
    assert!(listed[0]["disk-bytes"].as_u64().unwrap() > 0);
    world.ok("pgthaw clone stop one && pgthaw clone stop one");
    world.assert_no_private_server();
    assert!(world.ok("pgthaw clone list | tr -s ' '").contains("\n one full stopped "));
    for _ in 0..2 {
        assert_eq!(world.ok("cd /; env -u BACKUP_PATH pgthaw clone start one"), url);
    }
    assert_eq!(query(&world, &url, "SELECT sum(id) FROM t"), "13");
    world.ok("pgthaw clone reset one");
    assert_eq!(query(&world, &url, "INSERT INTO t VALUES (20); SELECT sum(id) FROM t"), "23");
    world.ok("pgthaw clone stop one && pgthaw clone reset one && pgthaw clone start one");
    assert_eq!(query(&world, &url, "SELECT sum(id) FROM t"), "3");
    world.ok("pgthaw clone delete one");
    world.fails("pgthaw clone start one", "there is no clone one");
    assert_eq!(world.ok("ls .local/state/pgthaw/clones"), "");
    world.assert_no_private_server();
}

#[test]
fn a_listening_clone_takes_only_its_generated_password() {
    let world = World::new(15);
    world.source().sql("ALTER ROLE postgres PASSWORD 'production'");
    world.backup("full", "");
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let clone = |arguments: &str| {
        world.run_as_root(&format!("pgthaw clone {arguments}")).succeeded().stdout.trim().to_owned()
    };
    let url = clone(&format!("create open --listen 127.0.0.1:{port}"));
    let password = url
        .strip_prefix("postgresql://postgres:")
        .unwrap()
        .strip_suffix(&format!("@127.0.0.1:{port}/postgres"))
        .unwrap();
    assert_eq!(query(&world, &url, "SELECT inet_server_port()"), port.to_string());
    world
        .run(&format!("psql '{}' -c ''", url.replace(password, "production")))
        .failed(2, "password authentication failed");
    assert!(!clone("list").contains(password));
    clone("stop open");
    assert_eq!((clone("start open"), query(&world, &url, "SELECT 1")), (url.clone(), "1".into()));
    clone("delete open");
    world.run_as_root("rm -r .local").succeeded();
}

#[test]
fn a_clone_that_is_killed_under_load_keeps_every_acknowledged_commit() {
    let world = World::new(18);
    let source = world.source();
    source.pgbench("-i -s 1");
    source.sql("CREATE TABLE acknowledged (id int)");
    world.backup("full", "");
    source.stop();
    let url = world
        .ok("pgthaw clone create c --cache-swap-size 1 --set shared_buffers=1MB --set max_wal_size=32MB");
    let mut seed = 20_u64;
    for round in 0..20 {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        let (moment, first) = ((seed >> 33) % 150 + 1, round * 1_000_000);
        let load = world.spawn(&format!("exec pgbench -n -c 2 -T 600 '{url}'"));
        // psql prints each number only after its commit has been acknowledged.
        let writer = world.spawn(&format!(
            "seq {first} {} | sed 's/.*/INSERT INTO acknowledged VALUES (&) RETURNING id;/; 0~40s/$/ CHECKPOINT;/' | psql -XqAt '{url}' > acks{round}",
            first + 999_999
        ));
        let pid = nix::unistd::Pid::from_raw(
            world.json("pgthaw clone list --format json")[0]["pid"].as_i64().unwrap() as i32,
        );
        let acks = || {
            std::fs::read_to_string(world.path(&format!("acks{round}"))).unwrap_or_default().lines().count()
        };
        wait_for("the moment", || acks() as u64 >= moment);
        nix::sys::signal::kill(pid, nix::sys::signal::SIGKILL).unwrap();
        writer.wait();
        drop(load);
        wait_for("its end", || world.json("pgthaw clone list --format json")[0]["state"] == "stopped");

        assert_eq!(world.ok("pgthaw clone start c"), url);
        let kept = query(
            &world,
            &url,
            &format!(
                "SELECT count(*) FROM acknowledged WHERE id BETWEEN {first} AND {first} + {} - 1",
                acks()
            ),
        );
        assert_eq!(kept, acks().to_string(), "round {round}");
    }
    let balanced =
        "SELECT (SELECT sum(abalance) FROM pgbench_accounts) = (SELECT sum(delta) FROM pgbench_history)";
    assert_eq!(query(&world, &url, balanced), "t");
    world.ok(&format!("pg_amcheck --install-missing --heapallindexed '{url}'"));
}
