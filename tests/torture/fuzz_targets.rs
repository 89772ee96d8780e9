//! What the fuzzer calls: one function for each of our parsers, none of which may panic. Checksums are put right
//! first, as `docs/format.md` describes them, so that a changed input gets past them.
//!
//! This file is also a module of the crate in `fuzz/`.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pgthaw_catalog::{self as catalog, BackupFile, BackupStream, Catalog, Chain, Depth, Image, Scope};
use pgthaw_engine::maintain::{Chores, Maintenance, Policy};
use pgthaw_engine::{Monitor, restore, transfer};
use pgthaw_fuse::{Filesystem, Ino, Kind};
use pgthaw_pgclient::{BaseBackupOptions, Connector, Keywords, Settings};
use pgthaw_pgformat::wal::{Decoder, SegmentSize, WalIdentity};
use pgthaw_pgformat::{BackupLabel, ControlFile, Lsn, Major, TimelineHistory, TimelineId, conf, text};
use pgthaw_storage::{Durability, LocalStore};

/// Is given an empty directory, and returns whether the input was accepted.
pub type Target = fn(&[u8], &Path) -> bool;

pub const TARGETS: [(&str, Target); 8] = [
    ("backup-file", backup_file),
    ("control-record", control_record),
    ("overlay", overlay),
    ("wal", wal),
    ("pg-control", pg_control),
    ("replication", replication),
    ("send-stream", send_stream),
    ("configuration", configuration),
];

/// A file may rightly claim to be huge and hold zeros. Reading it all would only waste the fuzzer's time.
const SMALL: u64 = 4 << 20;

pub fn run(target: Target, input: &[u8]) -> bool {
    target(input, tempfile::tempdir_in("/dev/shm").unwrap().path())
}

fn crc(pieces: &[&[u8]]) -> [u8; 4] {
    crc32fast::hash(&pieces.concat()).to_le_bytes()
}

/// Backup files, one after another.
fn resealed(input: &[u8]) -> Vec<u8> {
    let (mut bytes, mut start, mut at) = (input.to_vec(), 0, 0);
    while let Some(head) = bytes.get(at..at + 12) {
        let is_header = at == 0 || head.starts_with(b"PGTHAWBK");
        let len =
            if is_header { 192 } else { 12 + u32::from_le_bytes(*head[8..].first_chunk().unwrap()) as usize };
        let Some(whole) = bytes.get(at..at + len) else { break };
        start = if is_header { at } else { start };
        let (place, sum) = match is_header {
            true => (at + 188, crc(&[&whole[..188]])),
            false => (
                at,
                crc(&[
                    &bytes[start + 16..start + 32],
                    &bytes[start + 12..start + 16],
                    &((at - start) as u64).to_le_bytes(),
                    &whole[4..],
                ]),
            ),
        };
        bytes[place..place + 4].copy_from_slice(&sum);
        at += len;
    }
    bytes
}

fn document(kind: &str, body: &[u8]) -> Vec<u8> {
    let sum = u32::from_le_bytes(crc(&[kind.as_bytes(), b"1", body]));
    [format!("PGTHAW-{kind} 1 {sum:08x}\n").as_bytes(), body].concat()
}

fn chain_of(bytes: &[u8], directory: &Path) -> catalog::Result<Chain> {
    fs::write(directory.join("file"), bytes).unwrap();
    Chain::new(vec![Arc::new(BackupFile::open_path(&directory.join("file"), None)?)])
}

/// Reads a backup front to back, and says whether its files and its runs of zeros are small enough to write out.
fn is_next_small(input: &mut &[u8]) -> catalog::Result<bool> {
    let mut is_small = true;
    let read = BackupStream::open(input, &[], "the stream")?.visit_pages(|_, offset, page| {
        is_small = offset < SMALL || !pgthaw_pgformat::page::is_zero(page);
        if is_small { Ok(()) } else { Err(catalog::Error::Interrupted) }
    });
    Ok(is_small && read?.1.iter().all(|entry| entry.len <= SMALL))
}

fn backup_file(input: &[u8], directory: &Path) -> bool {
    let bytes = resealed(input);
    let in_order = is_next_small(&mut &bytes[..]);
    let Ok(chain) = chain_of(&bytes, directory) else { return false };
    chain.entries().iter().all(|entry| entry.len <= SMALL)
        && chain.files().filter(|(_, entry)| chain.read_file(&entry.path, SMALL).is_err()).count() == 0
        && chain.verify_top(Scope::Whole, Depth::Pages, 1, &|_| Ok(())).is_ok()
        && matches!(in_order, Ok(true))
}

fn control_record(input: &[u8], directory: &Path) -> bool {
    let catalog = Catalog::init(Arc::new(LocalStore::new(directory).unwrap()), None).unwrap();
    let instance = catalog.add_instance(&"main".parse().unwrap(), b"").unwrap();
    let (name, kind) = if input.windows(5).any(|word| word == b"claim") {
        ("a.lease", "LEASE")
    } else {
        ("seed.control", "CONTROL")
    };
    fs::write(directory.join("backups/main").join(name), document(kind, input)).unwrap();
    let (monitor, chores) =
        (Monitor::default(), Chores { delete_expired: true, delete_wal: true, ..Default::default() });
    let policy = Policy { redundancy: 1, window: 1, periods: [1; 4], wal_depth: 1, ..Policy::default() };
    let options = pgthaw_engine::check::Options {
        max_age: Some(Duration::ZERO),
        connector: None,
        archive_timeout: Duration::ZERO,
    };
    let _ = pgthaw_engine::check::check(&instance, &options);
    Maintenance::begin(&instance, true, &monitor)
        .and_then(|it| it.retain(&policy, &chores, jiff::Timestamp::now()))
        .is_ok()
}

/// A backup of a data directory with next to nothing in it.
pub fn small_backup(directory: &Path, paths: &[&str]) -> (catalog::BackupInfo, Vec<u8>) {
    let cluster = WalIdentity { system_id: 1, major: Major::V15, segment_size: SegmentSize::DEFAULT };
    let state = serde_json::from_value(format!("{:032x}", paths.len()).into()).unwrap();
    let mut info = catalog::BackupInfo::new("seed".parse().unwrap(), state, cluster);
    info.compression = catalog::Compression::FAST;
    let store = Arc::new(LocalStore::new(directory).unwrap());
    let writer = catalog::BackupWriter::create(store, "small", &info, None, Default::default()).unwrap();
    let mut packer = writer.packer();
    for (len, path) in [9, 20_000, 0].into_iter().cycle().zip(paths) {
        let bytes: Vec<u8> = (0..len).map(|at| (at / 9000) as u8).collect();
        match path.strip_suffix('/') {
            Some(path) => writer.add_entry(catalog::Entry::new(path, catalog::EntryKind::Directory, 0o700)),
            None => packer
                .add_file(
                    catalog::Entry::new(*path, catalog::EntryKind::File, 0o600),
                    catalog::FileRole::Data,
                    &bytes,
                )
                .unwrap(),
        }
    }
    packer.finish().and_then(|()| writer.finish(&mut info)).unwrap();
    let bytes = fs::read(directory.join("small")).unwrap();
    fs::remove_file(directory.join("small")).unwrap();
    (info, bytes)
}

pub const PATHS: [&str; 4] = ["a", "b", "global/", "global/pg_control"];

pub fn overlay_parts(directory: &Path) -> (Arc<Chain>, pgthaw_fuse::Options) {
    let chain = Arc::new(chain_of(&small_backup(directory, &PATHS).1, directory).unwrap());
    (
        chain,
        pgthaw_fuse::Options {
            cache_bytes: 0,
            overlay_bytes: 1 << 20,
            spill_directory: directory.into(),
            redirect_link: None,
        },
    )
}

/// The input is the changes of one batch.
fn overlay(input: &[u8], directory: &Path) -> bool {
    let (chain, options) = overlay_parts(directory);
    let batch = |offset: u64, payload: &[u8]| {
        [&(payload.len() as u32).to_le_bytes(), &crc(&[&[0; 8], &offset.to_le_bytes(), payload]), payload]
            .concat()
    };
    let header = serde_json::json!([0, { "state": chain.info().state, "label": "" }]).to_string();
    let mut log = [&b"PGTHAWOV\x01\0\0\0"[..], &batch(12, header.as_bytes())].concat();
    log.resize(16_384, 0);
    log.extend(batch(16_384, input));
    fs::write(directory.join("overlay.log"), log)
        .and_then(|()| fs::write(directory.join("overlay.pages"), ""))
        .unwrap();
    let Ok(fs) = Filesystem::resume(chain, options, &|_| None) else { return false };
    let mut directories = vec![Ino::ROOT];
    while let Some(directory) = directories.pop() {
        let mut entries = Vec::new();
        fs.list(directory, 2, |_, _, ino, kind| (entries.push((ino, kind)), true).1).unwrap();
        for (ino, kind) in entries {
            directories.extend((kind == Kind::Directory).then_some(ino));
            let end = fs.attributes(ino).unwrap().len;
            let _ = (
                fs.read(ino, 0, &mut [0; 20_000]),
                fs.write(ino, end.saturating_sub(3), b"12345"),
                fs.set_len(ino, end / 2),
            );
        }
    }
    fs.checkpoint().is_ok()
}

/// The input is a major version, and then one record; or, if that is too short, the start of a page.
fn wal(input: &[u8], _: &Path) -> bool {
    let Some((version, record)) = input.split_first() else { return false };
    let (major, magic) = Major::ALL
        .into_iter()
        .zip([0xD110u16, 0xD113, 0xD116, 0xD118])
        .nth(usize::from(version % 4))
        .unwrap();
    let identity = WalIdentity { system_id: 1, major, segment_size: SegmentSize::DEFAULT };
    let (mut record, mut is_read) = (record.to_vec(), false);
    let len = record.len();
    if len >= 24 && *version < 128 {
        record[..4].copy_from_slice(&(len as u32).to_le_bytes());
        let sum = crc32c::crc32c_append(crc32c::crc32c(&record[24..]), &record[..20]);
        record[20..24].copy_from_slice(&sum.to_le_bytes());
    }
    let mut decoder = Decoder::new(identity, Lsn(8192));
    for (number, piece) in (0..).zip(record.chunks(8168)) {
        let (address, rest) =
            (8192 * (number as u64 + 1), if number == 0 { 0 } else { (len - number * 8168) as u32 });
        let header = [
            &magic.to_le_bytes()[..],
            &u16::from(number > 0).to_le_bytes(),
            &1u32.to_le_bytes(),
            &address.to_le_bytes(),
            &rest.to_le_bytes(),
            &[0; 4],
        ];
        let mut page = [&header.concat()[..], piece].concat();
        page.resize(8192, 0);
        let _ = WalIdentity::of_segment(piece);
        let _ = decoder.push(page.first_chunk().unwrap(), |record| {
            is_read = (record.event(), record.xid(), record.blocks(|_| ())).2.is_some()
        });
    }
    is_read
}

/// Also the server's other small files.
fn pg_control(input: &[u8], _: &Path) -> bool {
    let history = TimelineHistory::parse(TimelineId(9), input)
        .map(|history| (history.stretches(), history.timeline_at(Lsn(1 << 24))));
    let mut is_read = BackupLabel::parse(&String::from_utf8_lossy(input)).is_ok() | history.is_ok();
    for at in [288, 292].into_iter().filter(|at| input.len() >= at + 4) {
        let mut bytes = input.to_vec();
        bytes[at..at + 4].copy_from_slice(&crc32c::crc32c(&input[..at]).to_le_bytes());
        is_read |= ControlFile::set_min_recovery_point(&mut bytes, Lsn(1), TimelineId(1)).is_ok();
    }
    is_read
}

/// The input is which command to send, and then all that the server says.
fn replication(input: &[u8], directory: &Path) -> bool {
    let Some((command, answers)) = input.split_first() else { return false };
    let listener = UnixListener::bind(directory.join(".s.PGSQL.1")).unwrap();
    let mut keywords = Keywords::default();
    for (keyword, value) in
        [("host", directory.to_str().unwrap()), ("port", "1"), ("user", "a"), ("password", "a")]
    {
        keywords.set(keyword, value).unwrap();
    }
    let connector =
        Connector::new(Settings::resolve(keywords, Keywords::default(), None).unwrap(), None, Arc::default())
            .unwrap();
    let talk = || -> pgthaw_pgclient::Result<()> {
        let mut server = connector.replication()?;
        match command % 3 {
            0 => server
                .identify_system()
                .and_then(|_| server.timeline_history(TimelineId(2)))
                .and_then(|_| server.slot_holds_wal("a"))
                .map(drop),
            1 => {
                let mut stream = server.base_backup(&BaseBackupOptions {
                    label: "".into(),
                    fast: true,
                    verify_checksums: true,
                    estimate_size: true,
                })?;
                while stream.next_archive()?.is_some() {
                    stream.read(8)?;
                }
                stream.finish().map(drop)
            }
            _ => {
                let mut stream = server.stream_wal(None, TimelineId::FIRST, Lsn(0), false)?;
                while !matches!(
                    stream.next(Duration::from_secs(60))?,
                    Some(pgthaw_pgclient::WalMessage::TimelineEnded)
                ) {}
                Ok(())
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut client, _) = listener.accept().unwrap();
            drop(listener);
            let _ = client.write_all(answers).and_then(|()| client.shutdown(std::net::Shutdown::Write));
            let _ = std::io::copy(&mut client, &mut std::io::sink());
        });
        talk().is_ok()
    })
}

/// The input is the manifest's JSON on one line, and then the backup files.
fn send_stream(input: &[u8], directory: &Path) -> bool {
    let (json, files) = input.split_at(input.iter().position(|byte| *byte == b'\n').map_or(0, |at| at + 1));
    let (manifest, files) = (document("STREAM", json), resealed(files));
    let (mut rest, mut is_small) = (&files[..], true);
    while let Ok(is_this_small) = is_next_small(&mut rest) {
        is_small &= is_this_small;
    }
    let (stream, pgdata) = (
        [&(manifest.len() as u32).to_le_bytes()[..], &manifest, &files].concat(),
        directory.join("a/b/data"),
    );
    fs::create_dir_all(&pgdata).unwrap();
    let options = transfer::ReceiveOptions {
        layout: restore::Layout { pgdata, ..Default::default() },
        durability: Durability::Unsynced,
    };
    let is_received = is_small && transfer::receive(&mut &stream[..], &options, &Monitor::default()).is_ok();
    for above in ["", "a", "a/b"] {
        assert_eq!(
            fs::read_dir(directory.join(above)).unwrap().count(),
            1,
            "the stream has left its destination"
        );
    }
    is_received
}

fn configuration(input: &[u8], _: &Path) -> bool {
    input.split(|byte| *byte == b'\n').for_each(|line| drop(conf::Line::parse(line)));
    let Ok(text) = text::decode(input) else { return false };
    let settings = text::settings(&text);
    for value in settings.iter().flatten().map(|(.., value)| value).chain([&text]) {
        let _ = (
            conf::parse_list(value),
            conf::parse_memory(value, 8192),
            conf::parse_bool(value),
            value.parse::<Lsn>(),
        );
        let _ = Keywords::default().set_database(value);
    }
    settings.is_ok()
}
