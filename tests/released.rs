//! What a released pgthaw stored still opens, and what programs were written against still works.
//!
//! `scripts/freeze` had the release write the files in `released/`. They are never written again. In them the
//! table `t` gets a row before each backup, named after it, and then `archived`, the restore point and `last`.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::harness::{Server, World};

const STORED: &[u8] = include_bytes!("released/v1/stored.tar.zst");
const OPTIONS: &str = include_str!("released/v1/options.txt");
const BACKUPS: [&str; 4] = ["full", "lz4", "zlib", "none"];
const ROWS: &str = "SELECT string_agg(v, ',') FROM t";
const AT_POINT: &str = "full,lz4,zlib,none,archived";

/// A world with the fixtures, in which the one named is the catalog.
fn unpacked(catalog: &str) -> World {
    let world = World::new(17);
    std::fs::write(world.path("stored.tar.zst"), STORED).unwrap();
    world.ok(&format!("zstd -qdc --long=27 stored.tar.zst | tar -x; mv {catalog} cat"));
    if catalog == "encrypted" {
        world.export(&format!("PGTHAW_KEY_FILE={}", world.absolute("key")));
    }
    world
}

/// The fixtures' configuration names no directory for sockets.
fn recover<'a>(world: &'a World, directory: &str) -> Server<'a> {
    let server = world.server(directory);
    server.try_start(&format!("-k {}", world.root().display())).succeeded();
    server.wait_until("NOT pg_is_in_recovery()");
    server
}

fn rows(world: &World, options: &str) -> String {
    world.ok(&format!("pgthaw run {options} -- psql -XAtc \"{ROWS}\""))
}

fn opens_whole_and_can_be_built_on(catalog: &str) {
    let world = unpacked(catalog);
    world.ok("pgthaw validate; pgthaw check --no-connect");
    assert_eq!(world.statuses(), "full:OK lz4:OK zlib:OK none:OK");
    assert_eq!(world.show("full")["note"], "a note");
    for (count, id) in (1..).zip(BACKUPS) {
        world.ok(&format!(
            "pgthaw restore -i {id} -D {id} --no-sync --recovery-target immediate; cd {id}
             find base global pg_xact backup_label -type f | sort | xargs md5sum | md5sum | cmp - ../{catalog}-{id}.md5"
        ));
        assert_eq!(rows(&world, &format!("-i {id}")), BACKUPS[..count].join(","));
    }
    assert_eq!(rows(&world, "-i full --recovery-target-name point"), AT_POINT);

    world.ok("pgthaw restore -D restored --no-sync");
    let restored = recover(&world, "restored");
    restored.sql("INSERT INTO t VALUES ('new')");
    world.backup("new", &format!("-b DELTA -D restored -p {}", restored.port));
    assert_eq!(world.show("new")["parent-backup-id"], "none");
    assert_eq!(rows(&world, ""), format!("{AT_POINT},last,new"));
    world.ok("pgthaw merge -i new -t merged; pgthaw validate");
    assert_eq!(rows(&world, "-i cat/backups/main/merged.backup"), format!("{AT_POINT},last,new"));
}

#[test]
fn a_plain_catalog_opens_whole_and_takes_a_new_delta_and_a_merge() {
    opens_whole_and_can_be_built_on("plain");
}

#[test]
fn an_encrypted_catalog_opens_whole_and_takes_a_new_delta_and_a_merge() {
    opens_whole_and_can_be_built_on("encrypted");
}

#[test]
fn a_stream_an_overlay_and_a_clone_come_back_with_their_rows() {
    let world = unpacked("plain");
    world.ok("pgthaw receive-backup -D received --no-sync < stream");
    assert_eq!(recover(&world, "received").sql(ROWS), AT_POINT);

    world.mount("mnt", "--persist --cache-dir overlay --recovery-target-name point");
    assert_eq!(recover(&world, "mnt").sql(ROWS), format!("{AT_POINT},overlay"));

    let path = world.path("clones/copy/clone.json");
    let mut spec: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    spec["source"][1] = world.absolute("cat").into();
    spec["owner"] = vec![world.user.uid.as_raw(), world.user.gid.as_raw()].into();
    std::fs::write(&path, spec.to_string()).unwrap();
    world.ok("mkdir -p .local/state/pgthaw; mv clones .local/state/pgthaw");
    let in_clone = format!("psql -XAt \"$(pgthaw clone start copy)\" -c \"{ROWS}\"; pgthaw clone stop copy");
    assert_eq!(world.ok(&in_clone), format!("{AT_POINT},clone"));
    world.ok("pgthaw clone reset copy");
    assert_eq!(world.ok(&in_clone), AT_POINT);
}

/// Adds the path of each value in `json`, with its type, and for a time or an LSN its format.
fn collect_shapes(json: &Value, path: &str, shapes: &mut BTreeSet<String>) {
    let shape = match json {
        Value::Object(fields) => {
            for (key, value) in fields {
                collect_shapes(value, &format!("{path}.{key}"), shapes);
            }
            "object".into()
        }
        Value::Array(items) => {
            for item in items {
                collect_shapes(item, &format!("{path}[]"), shapes);
            }
            "array".into()
        }
        Value::String(text) if text.get(..10).is_some_and(|day| day.parse::<jiff::civil::Date>().is_ok()) => {
            text.replace(|c: char| c.is_ascii_digit(), "9")
        }
        Value::String(text) if text.parse::<pgthaw_pgformat::Lsn>().is_ok() => "LSN".into(),
        Value::String(_) => "string".into(),
        Value::Number(number) if number.is_f64() => "fraction".into(),
        Value::Number(_) => "integer".into(),
        Value::Bool(_) => "boolean".into(),
        Value::Null => "null".into(),
    };
    shapes.insert(format!("{path}: {shape}"));
}

#[test]
fn every_json_key_is_still_there_in_its_format() {
    let world = unpacked("plain");
    world.mount("mnt", "--persist --cache-dir overlay");
    recover(&world, "mnt");
    for (name, command) in [
        ("show", "show --show-log"),
        ("archive", "show --archive"),
        ("config", "show-config"),
        ("check", "check --no-connect"),
        ("clones", "clone list --state-dir clones"),
        ("status", "fuse --status --mnt-path mnt"),
        ("version", "version"),
    ] {
        let mut released = BTreeSet::new();
        collect_shapes(&world.json(&format!("cat json/{name}")), "", &mut released);
        let mut present = BTreeSet::new();
        collect_shapes(&world.json(&format!("pgthaw {command} --format json")), "", &mut present);
        let lost: Vec<_> = released.difference(&present).collect();
        assert!(released.len() > 3 && lost.is_empty(), "{command} no longer prints {lost:?}");
    }
}

#[test]
fn every_command_still_takes_every_option_value_and_variable() {
    let world = World::new(17);
    let mut scripts = BTreeMap::<&str, String>::new();
    for line in OPTIONS.lines() {
        let [command, spellings, kind, variable, values] = line.split('|').collect::<Vec<_>>()[..] else {
            panic!("{line}");
        };
        let script = scripts.entry(command).or_default();
        for option in spellings.split(' ') {
            // Options are read in order, so one that is not understood fails before --help is seen.
            *script += &match kind {
                "value" => format!("[[ $(pgthaw {command} {option} 2>&1) == *'a value is required'* ]]\n"),
                _ => format!("pgthaw {command} {option} --help >/dev/null\n"),
            };
            for value in values.split_whitespace() {
                *script += &format!("pgthaw {command} {option}={value} --help >/dev/null\n");
            }
        }
        if !variable.is_empty() {
            *script += &format!("[[ $(pgthaw {command} --help) == *{variable}* ]]\n");
        }
    }
    assert!(scripts.len() > 30);
    for script in scripts.values() {
        world.ok(&format!("trap 'echo \"this failed: $BASH_COMMAND\" >&2' ERR\n{script}"));
    }
}
