//! The fuzzer's targets on real inputs and on seeded changes to them. `scripts/torture` gives the same inputs to
//! cargo-fuzz.

use std::fs;

use pgthaw_catalog::{Control, Status, WalFile};
use pgthaw_fuse::{Filesystem, Ino};
use serde_json::json;

use super::fuzz_targets::{PATHS, TARGETS, overlay_parts, run, small_backup};
use super::{report, rng};
use crate::harness::World;

fn message(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

fn row(columns: &[&str]) -> Vec<u8> {
    let column = |text: &&str| {
        [&(if text.is_empty() { -1 } else { text.len() as i32 }).to_be_bytes()[..], text.as_bytes()].concat()
    };
    message(
        b'D',
        &[(columns.len() as u16).to_be_bytes().to_vec(), columns.iter().flat_map(column).collect()].concat(),
    )
}

fn conversations() -> Vec<Vec<u8>> {
    let (ready, done, data) = (message(b'Z', b"I"), message(b'c', b""), |bytes: &[u8]| message(b'd', bytes));
    let warning = message(b'N', b"SWARNING\0C01000\0Mskipping \"./a\"\0RsendDir\0\0");
    let commands = [row(&["1", "2", "0/1", ""]), row(&["a", "1\t0/1\tb"]), row(&["physical", "0/1"]), vec![]]
        .join(&ready[..]);
    let base = [
        row(&["0/1", "1"]),
        row(&["", "", "5"]),
        message(b'H', &[0; 3]),
        data(b"na\0\0"),
        warning,
        data(b"p12345678"),
        data(b"d123456789"),
        done.clone(),
        row(&["0/2", "1"]),
        ready.clone(),
    ];
    let stream = [message(b'W', &[0; 3]), data(&[b'w'; 40]), data(&[&[b'k'; 17][..], &[1]].concat()), done];
    let login = [message(b'R', b"\0\0\0\x05salt"), message(b'R', &[0; 4]), ready].concat();
    (0..)
        .zip([commands, base.concat(), stream.concat()])
        .map(|(command, said)| [vec![command], login.clone(), said].concat())
        .collect()
}

fn overlay_changes(world: &World) -> Vec<u8> {
    let (chain, options) = overlay_parts(world.root());
    let fs = Filesystem::new(chain, options, Some("".into())).unwrap();
    fs.checkpoint().unwrap();
    let (file, directory) = (fs.resolve(b"b").unwrap(), fs.make_directories(b"d/e").unwrap());
    fs.write(file, 9000, b"changed")
        .and_then(|()| fs.set_len(file, 12_000))
        .and_then(|()| fs.set_mode(file, 0o640))
        .unwrap();
    fs.create_hard_link(file, directory, b"h")
        .and_then(|_| fs.create_symlink(directory, b"s", b"h"))
        .unwrap();
    fs.rename((Ino::ROOT, b"a"), (directory, b"h"), true)
        .and_then(|()| fs.remove_file(b"d/e/s"))
        .and_then(|()| fs.sync(file))
        .unwrap();
    let log = fs::read(world.path("overlay.log")).unwrap();
    let payload =
        |at: usize| &log[at + 8..][..u32::from_le_bytes(*log[at..].first_chunk().unwrap()) as usize];
    [payload(16_384), payload((16_384 + 8 + payload(16_384).len()).next_multiple_of(512))].concat()
}

/// One record of each kind that the server has written, where it lies within a page.
fn wal_records(world: &World, segment: &str) -> Vec<Vec<u8>> {
    let (bytes, mut kinds) = (
        fs::read(world.path(&format!("source/pg_wal/{segment}"))).unwrap(),
        std::collections::BTreeMap::new(),
    );
    let name = segment.parse::<WalFile>().unwrap().segment().unwrap();
    let reader =
        pgthaw_catalog::SegmentReader::new(Box::new(&bytes[..]), name, true, "".into()).unwrap().unwrap();
    let keep = |record: &pgthaw_pgformat::wal::WalRecord<'_>| {
        let (start, len) = (record.lsn.0 as usize % bytes.len(), (record.end.0 - record.lsn.0) as usize);
        if start % 8192 + len < 8192 {
            let len = u32::from_le_bytes(*bytes[start..].first_chunk().unwrap()) as usize;
            kinds.insert(
                (bytes[start + 17], bytes[start + 16]),
                [&[world.major as u8 - 15], &bytes[start..start + len]].concat(),
            );
        }
    };
    reader.copy(true, keep, |_| Ok::<_, pgthaw_catalog::Error>(())).unwrap();
    kinds.into_values().collect()
}

fn stream_of(world: &World, paths: &[&str]) -> Vec<u8> {
    let ((info, backup), (added, additions)) =
        (small_backup(world.root(), paths), small_backup(world.root(), &["added"]));
    let manifest = json!({ "info": info, "tablespaces_created": [], "backups": [[info.state, []]], "additions": added.state });
    [format!("{manifest}\n").into_bytes(), backup, additions].concat()
}

/// In the order of `TARGETS`.
fn seeds(world: &World) -> [Vec<Vec<u8>>; 8] {
    world.initdb("source", "", "wal_keep_size = 1GB");
    let source = world.start("source");
    source.sql("SELECT pg_switch_wal()");
    source.create_tablespace("space", "space");
    source.sql("CREATE TABLE t AS SELECT 1; DELETE FROM t; VACUUM t; BEGIN; DROP TABLE t; PREPARE TRANSACTION 'a'; COMMIT PREPARED 'a';
                BEGIN; CREATE TABLE u (); SAVEPOINT s; INSERT INTO u DEFAULT VALUES; ROLLBACK; SELECT pg_create_restore_point('a');
                CREATE DATABASE d STRATEGY FILE_COPY; DROP DATABASE d");
    let segment = source.sql("SELECT pg_walfile_name(pg_current_wal_lsn())");
    source.stop();
    let (info, backup) = small_backup(world.root(), &PATHS);
    let lease = json!({ "id": "a", "claim": { "backups": ["seed"] }, "host": "a", "pid": 1, "expires": "2030-01-01T00:00:00Z" });
    let texts = |texts: &[&str]| texts.iter().map(|text| text.as_bytes().to_vec()).collect::<Vec<_>>();
    let label = "START WAL LOCATION: 0/2000028 (file 000000010000000000000002)\nCHECKPOINT LOCATION: 0/2000060\nBACKUP FROM: primary\nSTART TIMELINE: 1\n";
    [
        vec![backup],
        texts(&[&json!(Control::new(Status::Ok, info)).to_string(), &lease.to_string()]),
        vec![overlay_changes(world)],
        wal_records(world, &segment),
        [
            vec![fs::read(world.path("source/global/pg_control")).unwrap()[..400].to_vec()],
            texts(&[label, "1\t0/1000000\ta\n\n2\t0/2000000\tb\n"]),
        ]
        .concat(),
        conversations(),
        vec![stream_of(world, &PATHS)],
        texts(&[
            "\u{feff}a_b = 'c''d\\101' # e\r\nf = \"g, h\"\nshared_buffers = 1.5GB",
            "a = postgresql://u:p@[::1]:1,h/d%41?port=2",
            "a = host='b\\'' port=1",
        ]),
    ]
}

fn mutated(rng: &mut fastrand::Rng, seed: &[u8]) -> Vec<u8> {
    let mut bytes = seed.to_vec();
    for _ in 0..rng.u8(1..4) {
        let at = rng.usize(..bytes.len());
        match rng.u8(..6) {
            0 => bytes[at..].iter_mut().take(rng.usize(1..10)).for_each(|byte| *byte = 0xFF),
            1 => bytes.insert(at, rng.choice(*b"\09-./").unwrap()),
            2 => bytes[at] = rng.choice([0, 1, 0x7F, 0x80, b'9']).unwrap(),
            3 => bytes.truncate(at + 1),
            _ => bytes[at] ^= 1 << rng.u8(..8),
        }
    }
    bytes
}

#[test]
fn no_parser_panics_on_changed_input() {
    let (world, mut rng) = (World::new(17), rng());
    for ((name, target), seeds) in TARGETS.into_iter().zip(seeds(&world)) {
        for (number, seed) in seeds.iter().enumerate() {
            assert!(run(target, seed), "{name} refuses its own seed {number}");
            if let Some(corpus) =
                std::env::var_os("PGTHAW_CORPUS").map(|root| std::path::Path::new(&root).join(name))
            {
                fs::create_dir_all(&corpus)
                    .and_then(|()| fs::write(corpus.join(format!("seed{number}")), seed))
                    .unwrap();
            }
        }
        let inputs = (0..600).map(|turn| mutated(&mut rng, &seeds[turn % seeds.len()]));
        let accepted = inputs.filter(|input| run(target, input)).count();
        assert!(accepted < 600, "{name} accepts anything");
        report(format_args!("parser {name}: 600 changed inputs, {accepted} accepted"));
    }
}

#[test]
fn a_stream_cannot_name_a_path_outside_its_destination() {
    let world = World::new(15);
    let (stream, (_, receive)) =
        (stream_of(&world, &["QQQQQQQ", "global/", "global/pg_control"]), TARGETS[6]);
    assert!(run(receive, &stream));
    for path in [b"../evil", b"../../e", b"x/../.."] {
        let (mut hostile, places) =
            (stream.clone(), (0..stream.len()).filter(|at| stream[*at..].starts_with(b"QQQQQQQ")));
        places.for_each(|at| hostile[at..at + path.len()].copy_from_slice(path));
        assert!(hostile != stream && !run(receive, &hostile));
    }
}
