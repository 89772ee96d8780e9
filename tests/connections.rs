//! Reaching a server by libpq's rules. BASE makes both kinds of connection, so each case is a backup by it.

use crate::harness::World;

const CERTIFICATES: &str = "
    new() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -keyout $1.key -out $1.crt -subj /CN=$2 \"${@:3}\"; }
    new root authority; new stranger stranger
    new source/server localhost -CA root.crt -CAkey root.key; new client certified -CA root.crt -CAkey root.key";

const HBA: &str = "local all,replication postgres trust
hostssl all,replication certified 127.0.0.1/32 cert
hostssl all,replication scram 127.0.0.1/32 scram-sha-256
hostnossl all,replication old 127.0.0.1/32 md5
host replication replicator 127.0.0.1/32 scram-sha-256";

#[test]
fn passwords_tls_services_uris_and_host_lists_work_as_for_psql() {
    let world = World::new(15);
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let settings =
        format!("listen_addresses = '127.0.0.1'\nssl = on\nssl_ca_file = '{}'", world.absolute("root.crt"));
    world.initdb("source", "", &settings);
    world.ok(&format!("{CERTIFICATES}; cat > source/pg_hba.conf <<< '{HBA}'"));
    world.server("source").try_start(&format!("-p {port}")).succeeded();
    world.ok(&format!(
        r#"pgthaw init; pgthaw add-instance --instance main -D source; psql -p {port} -c "
           CREATE ROLE certified LOGIN REPLICATION; CREATE ROLE scram LOGIN REPLICATION PASSWORD 'p:w ß';
           CREATE ROLE replicator LOGIN REPLICATION PASSWORD 'rep';
           SET password_encryption = md5; CREATE ROLE old LOGIN REPLICATION PASSWORD 'old'"
           printf '%s\n' '*:*:*:scram:p\:w ß' '*:{port}:replication:replicator:rep' > .pgpass; chmod 600 .pgpass
           printf '[svc]\nhost=127.0.0.1\nport={port}\nuser=old\npassword=old\nsslmode=disable\n' > .pg_service.conf"#
    ));
    let backup = |environment: &str, options: &str| {
        format!(
            "PGHOST=127.0.0.1 PGPORT={port} {environment} pgthaw backup --stream -s base --dry-run {options}"
        )
    };
    for (environment, options) in [
        ("", "-U scram -w"),
        ("", "-U replicator -w"),
        ("PGCHANNELBINDING=require PGSSLMODE=require", "-U scram"),
        ("PGSSLMODE=allow", "-U scram"),
        ("PGSSLMODE=verify-ca PGSSLROOTCERT=root.crt", "-U scram"),
        ("PGSSLMODE=verify-full PGSSLROOTCERT=root.crt PGHOSTADDR=127.0.0.1", "-U scram -h localhost"),
        ("PGSSLCERT=client.crt PGSSLKEY=client.key", "-U certified"),
        ("PGPASSWORD=old", "-U old"),
        ("PGSERVICE=svc", ""),
        ("", "-d service=svc"),
        ("", &format!("-d 'postgresql://scram:p%3Aw%20%C3%9F@127.0.0.1:{port}/postgres?sslmode=require'")),
        ("", &format!("-d \"host=$PWD/nowhere,127.0.0.1 port={port} user=scram\"")),
    ] {
        world.ok(&backup(environment, options));
    }
    world.ok(&format!("echo old | {}", backup("setsid -w env", "-U old -W")));
    for (environment, options, message) in [
        ("PGPASSWORD=wrong", "-U scram", "password authentication failed"),
        ("", "-U old -w", "password"),
        ("PGSSLMODE=disable", "-U scram", "pg_hba.conf"),
        ("PGSSLMODE=verify-ca PGSSLROOTCERT=stranger.crt", "-U scram", "certificate"),
        ("PGSSLMODE=verify-full PGSSLROOTCERT=root.crt", "-U scram", "127.0.0.1"),
        ("PGCHANNELBINDING=require PGPASSWORD=old", "-U old", "channel"),
        ("PGGSSENCMODE=require", "-U scram", "GSSAPI"),
        ("PGSERVICE=missing", "", "missing"),
    ] {
        world.fails(&backup(environment, options), message);
    }
    for source in ["base -U scram", "pro -h $PWD -U postgres"] {
        world.ok(&format!("PGHOST=127.0.0.1 PGPORT={port} pgthaw backup --stream -s {source}"));
    }
    world.ok("! grep -rq 'p:w' cat/backups/main/*.con*");
}
