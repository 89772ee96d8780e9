//! SSH: to the catalog's host, and to the database's.

use crate::harness::World;

#[test]
fn host_keys_are_checked_and_a_password_is_given_only_when_asked_for() {
    let world = World::new(15);
    let at = format!("--remote-host=127.0.0.1 --remote-port={} --remote-user=vault", world.sshd().port);
    world.ok("mv ssh/known_hosts known");
    world.fails(&format!("pgthaw init {at}"), "Host key verification failed");
    world.fails(&format!("pgthaw init {at} --ssh-password=yes"), "Host key verification failed");
    world.ok("echo \"$(cut -d' ' -f1 known) $(cat ssh/user.pub)\" > ssh/known_hosts");
    world.fails(&format!("pgthaw init {at}"), "Host key verification failed");
    assert_eq!(world.sshd().connections(), 3);

    let init =
        format!("pgthaw init {at} --ssh-options=\"-o 'UserKnownHostsFile {}'\"", world.absolute("known"));
    world.ok("rm ssh/user ssh/user.pub");
    world.fails(&init, "give --ssh-password");
    world.fails(&format!("{init} --ssh-password=wrong"), "Permission denied");
    let said = world
        .run(&format!("{init} --ssh-password='open sesame' --log-level-console=trace"))
        .succeeded()
        .stderr;
    assert!(said.contains("names the catalog's host") && !said.contains("sesame"), "{said}");
    assert_eq!(world.ok("stat -c %a cat cat/wal cat/pgthaw.catalog"), "700\n700\n600");
    world.ok(&format!("cp known ssh/known_hosts; PGTHAW_SSH_PASSWORD='open sesame' pgthaw show -B sftp://vault@127.0.0.1:{}/~/cat", world.sshd().port));
    world.run("pgthaw show -B sftp://user:password@127.0.0.1/cat").failed(2, "no password");
}

#[test]
fn work_goes_on_across_cut_connections_and_a_lacking_server_is_named() {
    let world = World::new(15);
    let sshd = world.on_sftp();
    let source = world.source_with("--wal-segsize=1", "");
    source.pgbench("-i -q");
    sshd.cut_connections_after(9 << 20);
    sshd.connections();
    world.ok("pgthaw backup --stream -i full --no-validate --buffer-write-size=1MB");
    assert!(sshd.connections() > 2);
    world.ok("pgthaw restore -D restored --no-sync -j 1");
    assert!(sshd.connections() > 2);
    assert_eq!(world.recover("restored").contents(), source.contents());
    sshd.cut_connections_after(0);
    world
        .run("pgthaw archive-get --wal-file-name=00000002.history --wal-file-path=got --retry-for=1")
        .failed(200, "cannot open sftp://");
    sshd.cut_connections_after(u64::MAX);

    world.ok("sed -i 's/internal-sftp/& -P posix-rename,fsync,hardlink/' ssh/sshd_config; echo '1 0/1 a' > 00000002.history");
    let push = "pgthaw archive-push --wal-file-path=00000002.history";
    assert!(world.run(push).succeeded().stderr.contains("cannot sync"));
    world.fails(&format!("{push}; echo '1 0/2 b' > 00000002.history; {push}"), "with different contents");
    world.fails("pgthaw set-backup -i full --note=a", "posix-rename");
    world.fails("pgthaw init -B $BACKUP_PATH-2", "posix-rename");
    assert_eq!(
        (world.statuses(), world.ok("find cat -name '*.part' -o -name '*.lease'")),
        ("full:DONE".into(), "".into())
    );
}

#[test]
fn a_local_catalog_backs_up_a_data_directory_over_sftp_and_serves_its_wal_the_same_way() {
    let world = World::new(17);
    let (sshd, port) = (world.sshd(), world.sshd().port);
    world.initdb("source", "--data-checksums --wal-segsize=1", crate::harness::ARCHIVING);
    let add = format!(
        "pgthaw init; pgthaw add-instance --instance main -D $PWD/source --remote-host=127.0.0.1 --remote-port={port}"
    );
    assert!(world.run(&add).succeeded().stderr.contains("names the database's host"));
    let source = world.start("source");
    source.create_tablespace("space", "space");
    source.sql("CREATE TABLE t TABLESPACE space AS SELECT generate_series(1, 100000) n");
    world.ok("mv source/pg_ident.conf .; ln -s ../pg_ident.conf source; ln -s nowhere source/dangling; ln -s loop source/loop; mkfifo source/pipe");
    sshd.connections();
    let backup = |id: &str, options: &str| world.backup(id, &format!("-p {} {options}", source.port));
    backup("full", "");
    assert_eq!(
        (world.show("full")["backup-source"].as_str(), sshd.connections() > 0),
        (Some("direct"), true)
    );
    source.sql("UPDATE t SET n = -n WHERE n < 100");
    world.ok("mkdir source/closed; touch source/closed/file; chmod 400 source/closed");
    world.fails(&format!("pgthaw backup --stream -p {}", source.port), "Permission denied");
    world.ok(r"chmod 700 source/closed; touch source/$'caf\xe9'");
    world.fails(&format!("pgthaw backup --stream -p {}", source.port), "its name is not UTF-8");
    sshd.cut_connections_after(12 << 20);
    backup("delta", r"-b DELTA -s DIRECT --exclude $'caf\xe9'");
    assert!(sshd.connections() > 1);
    source.sql("DELETE FROM t WHERE n > 1000");
    source.archive_wal();

    world.ok(&format!(
        "pgthaw restore -D restored --no-sync -T $PWD/space=$PWD/moved --recovery-target=latest \
         --archive-host=127.0.0.1 --archive-port={port} --archive-user=vault"
    ));
    let restored = world.server("restored");
    restored.try_start("-c archive_mode=off").succeeded();
    restored.wait_until("NOT pg_is_in_recovery()");
    assert!(sshd.connections() > 1);
    assert_eq!(restored.contents(), source.contents());
    restored.verify_and_stop();
}

#[test]
fn a_chain_may_have_more_files_than_the_server_has_handles() {
    let world = World::new(15);
    world.on_sftp();
    let limit_handles = |options: &str| {
        world.ok(&format!(
            "echo 'ulimit -n 24; exec /usr/lib/openssh/sftp-server {options}' > ssh/server
             sed -i \"s|^Subsystem.*|Subsystem sftp /bin/sh $PWD/ssh/server|\" ssh/sshd_config"
        ))
    };
    limit_handles("");
    let source = world.source_with("--wal-segsize=1", "");
    world.backup("full", "--num-segments 40 --buffer-write-size 16kB --no-sync");
    source.sql("CREATE TABLE t AS SELECT generate_series(1, 10000) n");
    world.backup("delta", "-b DELTA --num-segments 40 --no-sync");
    assert_eq!(world.ok("pgthaw run --read-cache-size 0 -- psql -Atc 'SELECT count(*) FROM t'"), "10000");

    // This one does not say what its limit is.
    limit_handles("-P limits");
    world.ok("pgthaw restore -D restored --no-sync -j 8");
    assert_eq!(world.recover("restored").contents(), source.contents());
}
