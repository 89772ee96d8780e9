//! Flips, truncations and swaps in everything that is stored. Each is detected or harmless.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pgthaw_catalog::{
    BackupFile, BackupInfo, BackupWriter, Chain, Control, Depth, Entry, EntryKind, FileRole, Image, Instance,
    Scope, StateId, WalFile,
};
use pgthaw_engine::Monitor;
use pgthaw_engine::recovery::{self, Goal, Purpose, Request, Target, Timeline};
use pgthaw_engine::select::Selection;
use pgthaw_fuse::Filesystem;
use pgthaw_pgformat::Major;
use pgthaw_pgformat::wal::{SegmentSize, WalIdentity};
use pgthaw_storage::LocalStore;

use super::faults::files_below;
use super::fixture::{Fixture, digest, segment_bytes};
use super::{effort, report, rng};
use crate::harness::World;

thread_local!(static LARGEST: Cell<usize> = const { Cell::new(0) });

/// Notes each thread's largest allocation.
struct Watching;

// SAFETY: every call is passed on to the system's allocator as it is.
unsafe impl GlobalAlloc for Watching {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Watching = Watching;

type Stored = BTreeMap<PathBuf, Vec<u8>>;

fn stored_below(directory: &Path) -> Stored {
    files_below(directory).into_keys().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

/// Where a file's records, chunks or pages begin.
fn boundaries(bytes: &[u8]) -> Vec<usize> {
    let after_record =
        |at: &usize| Some(at + 12 + u32::from_le_bytes(*bytes.get(at + 8..)?.first_chunk()?) as usize);
    match bytes.get(..8) {
        Some(b"PGTHAWBK") => std::iter::successors(Some(192), after_record).collect(),
        Some(b"PGTHAWEN") => (60..=bytes.len()).step_by(16_400).collect(),
        _ => (0..=bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0)).step_by(8192).collect(),
    }
}

/// One or two files with their damage. Headers and tables, which are few bytes, get more than their share.
fn damage(rng: &mut fastrand::Rng, stored: &Stored) -> Stored {
    let (path, mut bytes) = rng.choice(stored).map(|(path, bytes)| (path.clone(), bytes.clone())).unwrap();
    let (used, starts) = (bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0) + 1, boundaries(&bytes));
    let at = match rng.u8(..4) {
        0 => rng.choice(&starts).unwrap_or(&0) + rng.usize(..40),
        1 => used - 1 - rng.usize(..used.min(30_000)),
        2 => rng.usize(..256),
        _ => rng.usize(..used),
    } % used;
    match (rng.u8(..8), rng.choice(starts.windows(3))) {
        (0, _) => bytes.truncate(at),
        (1, _) => bytes.truncate(*rng.choice(&starts).unwrap_or(&0)),
        (2, Some(&[first, second, end])) => bytes[first..end].rotate_left(second - first),
        (3, _) => {
            let alike: Vec<_> =
                stored.iter().filter(|(other, _)| other.extension() == path.extension()).collect();
            let (other, theirs) = rng.choice(alike).unwrap();
            return [(other.clone(), bytes), (path, theirs.clone())].into();
        }
        _ => bytes[at] ^= 1 << rng.u8(..8),
    }
    [(path, bytes)].into()
}

/// Damages the files again and again. `is_detected` panics if it meets anything wrong that went unnoticed.
fn campaign(what: &str, trials: usize, stored: &Stored, mut is_detected: impl FnMut(&Stored) -> bool) {
    let (mut rng, mut counts) = (rng(), [0, 0]);
    assert!(!is_detected(&Stored::new()));
    while counts[0] + counts[1] < trials {
        let mut damaged = damage(&mut rng, stored);
        damaged.retain(|path, bytes| stored[path] != *bytes);
        damaged.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        LARGEST.set(0);
        (!damaged.is_empty()).then(|| counts[usize::from(is_detected(&damaged))] += 1);
        assert!(LARGEST.get() < 64 << 20, "{} bytes at once for {:?}", LARGEST.get(), damaged.keys());
        damaged.keys().for_each(|path| fs::write(path, &stored[path]).unwrap());
    }
    report(format_args!("corruption, {what}: {} detected, {} harmless", counts[1], counts[0]));
}

fn backups(fixture: &Fixture<'_>, trials: usize) {
    let (world, instance) = (fixture.world, fixture.open().unwrap());
    let (controls, images) = (instance.list().unwrap().backups().to_vec(), fixture.holdings());
    instance.keep_for_overlay(controls[0].info.state, world.root()).unwrap();
    let mut stored = stored_below(&world.path("cat"));
    // Unencrypted, the settings are a file for people to edit, with no checksum.
    stored.retain(|path, _| {
        !path.starts_with(world.path("cat/wal"))
            && !path.starts_with(world.path("cat/index"))
            && (fixture.is_encrypted || !matches!(path.extension().unwrap().to_str(), Some("conf" | "log")))
    });
    campaign(
        &format!("backups and their records, encrypted {}", fixture.is_encrypted),
        trials,
        &stored,
        |damaged| {
            let Ok(instance) = fixture.open() else { return true };
            let listing = instance.list().unwrap();
            assert!(listing.backups().iter().all(|backup| controls.contains(backup)));
            let is_hit = |backup: &&Control| {
                damaged.keys().any(|path| {
                    path.file_name().unwrap().to_str().unwrap().starts_with(&format!("{}.", backup.info.id))
                })
            };
            let mut is_detected = !listing.unreadable().is_empty() || instance.leases(false).is_err();
            for backup in listing.backups().iter().filter(is_hit) {
                let open = |top| instance.open_chain(&listing.lineage(top)?);
                let newest_built_on_it = listing
                    .backups()
                    .iter()
                    .rfind(|other| listing.ancestry(other).any(|it| it == backup))
                    .unwrap();
                let read = open(newest_built_on_it).and_then(|chain| digest(&chain));
                assert!(read.is_err() || read.unwrap() == images[&newest_built_on_it.info.state.to_string()]);
                is_detected |= open(backup)
                    .and_then(|chain| chain.verify_top(Scope::Whole, Depth::Records, 1, &|_| Ok(())))
                    .is_err();
                is_detected |= instance.log(&backup.info.id).is_err();
            }
            assert!(is_detected || damaged.is_empty(), "{:?}", damaged.keys());
            is_detected
        },
    );
}

/// A damaged entry is made again, so the plan stays the same.
fn index(fixture: &Fixture<'_>, trials: usize) {
    let selection = Selection::in_catalog(fixture.open().unwrap(), Some("old".parse().unwrap()));
    let request = Request { purpose: Purpose::Mount, target: Some(Target::Latest), ..Default::default() };
    let plan = || {
        let plan = recovery::plan(&selection, &request, &Monitor::default()).unwrap();
        (plan.goal, plan.segments, plan.checksums)
    };
    let sound = plan();
    assert!(!sound.2.is_empty());
    let stored = stored_below(&fixture.world.path("cat/index"));
    campaign(
        &format!("the archive's index, encrypted {}", fixture.is_encrypted),
        trials,
        &stored,
        |damaged| {
            assert_eq!(plan(), sound);
            damaged.keys().any(|path| fs::read(path).unwrap() != damaged[path])
        },
    );
}

/// Where a recovery along the newest timeline would stop.
fn end_of_recovery(instance: &Instance) -> Option<Goal> {
    let request = Request {
        purpose: Purpose::Send,
        target: Some(Target::Latest),
        timeline: Some(Timeline::Latest),
        ..Default::default()
    };
    let selection = Selection::in_catalog(instance.clone(), Some("d2".parse().unwrap()));
    recovery::plan(&selection, &request, &Monitor::default()).ok().map(|plan| plan.goal)
}

/// The archive gets a segment in each format, and a second timeline.
fn wal(fixture: &Fixture<'_>, trials: usize) {
    let (world, source, instance) = (fixture.world, &fixture.source, fixture.open().unwrap());
    world.ok("touch spare-all");
    source.stop();
    let first = world.show("d2")["start-lsn"].as_str().unwrap().parse().unwrap();
    world.ok("touch source/standby.signal");
    source.start();
    source.pg_ctl("promote");
    source.sql("INSERT INTO t SELECT n, n FROM generate_series(1, 70000) n");
    source.archive_wal();
    source.stop();
    world.ok("codecs=(none zstd none lz4 none zlib); turn=0; for file in spare/*; do
                pgthaw archive-push --no-sync --wal-file-path=$file --compress-algorithm=${codecs[turn++ % 6]}; done");
    let first = instance.list().unwrap().backups()[0]
        .info
        .cluster
        .segment_size
        .name(pgthaw_pgformat::TimelineId::FIRST, first)
        .to_string();
    let file_of = |path: &Path| {
        path.file_name()
            .unwrap()
            .to_str()
            .unwrap()
            .trim_end_matches(".zst")
            .trim_end_matches(".lz4")
            .trim_end_matches(".gz")
            .to_owned()
    };
    let mut stored = stored_below(&world.path("cat/wal"));
    stored.retain(|path, _| {
        file_of(path) >= first && !matches!(file_of(path).parse(), Ok(WalFile::BackupLabel(..)))
    });

    let read = |name: &str| {
        name.parse::<WalFile>()
            .ok()
            .filter(|file| file.segment().is_some())
            .map(|file| segment_bytes(&instance, file))
    };
    let records = |name: &str, bytes: &[u8]| {
        fs::write(world.path(&name[..24]), bytes).unwrap();
        let dump = world.run(&format!("pg_waldump {}", &name[..24]));
        (dump.stdout, dump.stderr)
    };
    let originals: BTreeMap<_, _> = stored
        .keys()
        .map(|path| file_of(path))
        .filter_map(|name| Some((name.clone(), read(&name)?.unwrap()?)))
        .collect();
    let end = end_of_recovery(&instance).unwrap();
    let history = world.path("cat/wal/main/00000002.history");
    for damaged in
        ["", "1\t0/1", "1\t0/100\tno recovery target specified\n"].iter().filter(|_| !fixture.is_encrypted)
    {
        fs::write(&history, damaged).unwrap();
        assert_eq!(end_of_recovery(&instance), None, "{damaged:?}");
    }
    fs::write(&history, &stored[&history]).unwrap();
    campaign(&format!("WAL, encrypted {}", fixture.is_encrypted), trials, &stored, |damaged| {
        let Some(reached) = end_of_recovery(&instance) else { return true };
        assert_eq!(reached, end, "{:?}", damaged.keys());
        let mut is_detected = false;
        // What PostgreSQL reads from a segment that has passed must be what was written. No one asks for a partial one.
        for name in damaged.keys().map(|path| file_of(path)).filter(|name| name.len() == 24) {
            match read(&name).unwrap() {
                Ok(bytes) => assert!(
                    bytes.is_some_and(|bytes| bytes == originals[&name]
                        || records(&name, &bytes) == records(&name, &originals[&name])),
                    "{name}"
                ),
                Err(_) => is_detected = true,
            }
        }
        is_detected
    });
}

fn overlay(fixture: &Fixture<'_>, trials: usize) {
    let (instance, directory, mut rng) =
        (fixture.open().unwrap(), tempfile::tempdir_in("/dev/shm").unwrap(), rng());
    let chain = Arc::new(Selection::in_catalog(instance, None).open().unwrap());
    let options = || pgthaw_fuse::Options {
        cache_bytes: 0,
        overlay_bytes: 0,
        spill_directory: directory.path().into(),
        redirect_link: None,
    };
    let fs = Filesystem::new(chain.clone(), options(), Some("".into())).unwrap();
    let paths: Vec<&[u8]> = chain
        .files()
        .filter(|(_, entry)| entry.len == 8192)
        .take(30)
        .map(|(_, entry)| &entry.path[..])
        .collect();
    for path in &paths {
        let bytes: Vec<u8> =
            (0..rng.choice([5, 5000, 20_000]).unwrap()).map(|at| rng.u8(..) >> (at % 2 * 7)).collect();
        fs.write(fs.resolve(path).unwrap(), 100, &bytes).unwrap();
    }
    let expected: Vec<_> = paths.iter().map(|path| fs.read_file(path).unwrap()).collect();
    fs.checkpoint().map(|()| drop(fs)).unwrap();
    let stored = stored_below(directory.path());
    campaign("a persistent overlay", trials, &stored, |_| {
        let is_detected = Filesystem::resume(chain.clone(), options(), &|_| None).map_or(true, |fs| {
            let read = paths
                .iter()
                .zip(&expected)
                .map(|(path, expected)| fs.read_file(path).map(|read| assert!(read == *expected)));
            read.filter(Result::is_err).count() > 0
        });
        stored.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        is_detected
    });
}

#[test]
fn damage_to_a_plain_catalog_or_an_overlay_is_detected_or_harmless() {
    let world = World::new(16);
    let fixture = Fixture::new(&world, false);
    backups(&fixture, effort(100, 4000));
    index(&fixture, effort(20, 500));
    overlay(&fixture, effort(100, 1500));
    wal(&fixture, effort(100, 2500));
}

#[test]
fn damage_to_an_encrypted_catalog_is_detected() {
    let world = World::new(16);
    let fixture = Fixture::new(&world, true);
    backups(&fixture, effort(50, 1500));
    index(&fixture, effort(10, 200));
    wal(&fixture, effort(30, 500));
}

#[test]
fn a_damaged_backup_gives_eio_and_only_reads_touch_it() {
    const PAGE: usize = 8192;
    let directory = tempfile::tempdir().unwrap();
    let mut noise = vec![0; 16 * PAGE];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let store = Arc::new(LocalStore::new(directory.path()).unwrap());
    let cluster = WalIdentity { system_id: 1, major: Major::V15, segment_size: SegmentSize::DEFAULT };
    let mut info = BackupInfo::new("b".parse().unwrap(), StateId::random().unwrap(), cluster);
    let writer = BackupWriter::create(store.clone(), "b", &info, None, Default::default()).unwrap();
    let mut packer = writer.packer();
    packer.add_file(Entry::new("t", EntryKind::File, 0o600), FileRole::Data, &noise).unwrap();
    packer.finish().unwrap();
    writer.finish(&mut info).unwrap();
    let file = BackupFile::open(&*store, "b", "backup b".into()).unwrap();
    let options = pgthaw_fuse::Options {
        cache_bytes: 200_000,
        overlay_bytes: 4 * PAGE as u64,
        spill_directory: directory.path().into(),
        redirect_link: None,
    };
    let fs = Filesystem::new(Arc::new(Chain::new(vec![Arc::new(file)]).unwrap()), options, None).unwrap();

    let before = fs.status().bytes_read;
    let ino = fs.resolve(b"t").unwrap();
    fs.write(ino, 0, &[2; PAGE]).unwrap();
    assert_eq!((fs.attributes(ino).unwrap().len, fs.status().bytes_read), (16 * PAGE as u64, before));

    let mut stored = fs::read(directory.path().join("b")).unwrap();
    stored[100_000] ^= 1;
    fs::write(directory.path().join("b"), stored).unwrap();
    assert!(fs.read(ino, PAGE as u64, &mut [0; PAGE]).is_ok());
    let error = fs.read(ino, 0, &mut noise).unwrap_err();
    assert_eq!(error.errno(), nix::errno::Errno::EIO);
    assert!(error.to_string().starts_with("backup b is damaged: page 8 of t: "), "{error}");
}
