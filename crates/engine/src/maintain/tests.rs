//! Catalogs of small made-up backups and WAL, put through their commands.

use std::collections::BTreeSet;
use std::path::PathBuf;

use pgthaw_catalog::{
    BackupInfo, BackupWriter, Catalog, Depth, Entry, EntryKind, FileRole, Image, Mode, StateId, WriterOptions,
};
use pgthaw_pgformat::wal::{SegmentSize, WalIdentity};
use pgthaw_pgformat::{Lsn, Major, PAGE_SIZE, TimelineId};
use pgthaw_storage::{Durability, LocalStore};
use proptest::prelude::*;

use super::*;

const SIZE: SegmentSize = SegmentSize::DEFAULT;
const DAY: Duration = Duration::from_secs(86_400);

struct Scratch {
    directory: tempfile::TempDir,
    instance: Instance,
    monitor: Monitor,
    now: Timestamp,
    table: Vec<u8>,
    images: HashMap<StateId, Vec<u8>>,
    /// For each timeline, the timeline of each segment on its history. The last is the server's.
    paths: Vec<Vec<u32>>,
}

impl Scratch {
    fn new() -> Self {
        // In memory, since every control record is synced.
        let directory = tempfile::tempdir_in("/dev/shm").unwrap();
        let catalog = Catalog::init(Arc::new(LocalStore::new(directory.path()).unwrap()), None).unwrap();
        let instance = catalog.add_instance(&"main".parse().unwrap(), b"").unwrap();
        Self {
            directory,
            instance,
            monitor: Monitor::default(),
            now: Timestamp::now() + DAY,
            table: Vec::new(),
            images: HashMap::new(),
            paths: vec![vec![1]],
        }
    }

    fn path(&self, key: &str) -> PathBuf {
        self.directory.path().join(key)
    }

    fn wal(&self, timeline: u32, number: usize) -> PathBuf {
        let name = SIZE.name(TimelineId(timeline), Lsn(number as u64 * SIZE.bytes()));
        self.path(&format!("wal/main/{name}"))
    }

    fn write_segment(&mut self) -> u64 {
        let timeline = self.paths.len();
        self.paths[timeline - 1].push(timeline as u32);
        let number = self.paths[timeline - 1].len() - 1;
        std::fs::write(self.wal(timeline as u32, number), "").unwrap();
        number as u64
    }

    fn fork(&mut self, back: usize) {
        let mut path = self.paths[self.paths.len() - 1].clone();
        path.truncate(path.len().saturating_sub(back).max(1));
        let ends = (1..).zip(&path).filter(|(end, timeline)| path.get(*end) != Some(timeline));
        let history: String = ends
            .map(|(end, timeline)| format!("{timeline}\t{}\tfork\n", Lsn(end as u64 * SIZE.bytes())))
            .collect();
        self.paths.push(path);
        let name = TimelineId(self.paths.len() as u32).history_file_name();
        std::fs::write(self.path("wal/main").join(name), history).unwrap();
        self.write_segment();
    }

    fn back_up(&mut self, id: &str, parent: Option<&Control>, seed: u8) {
        self.table.resize(usize::from(seed % 24) * PAGE_SIZE + usize::from(seed % 5), seed % 3);
        self.table.chunks_mut(PAGE_SIZE).skip(usize::from(seed % 7)).take(3).for_each(|page| page.fill(seed));
        let cluster = WalIdentity { system_id: 1, major: Major::V15, segment_size: SIZE };
        let mut info = BackupInfo::new(id.parse().unwrap(), StateId::random().unwrap(), cluster);
        info.timeline = TimelineId(self.paths.len() as u32);
        info.start_time = self.now;
        info.recovery_time = Some(self.now);
        info.start_lsn = Lsn(self.write_segment() * SIZE.bytes() + 40);
        info.stop_lsn = Lsn(self.write_segment() * SIZE.bytes() + 40);
        self.write_segment();
        parent.inspect(|parent| info.set_parent(&parent.info, Mode::Delta));
        let store = self.instance.store().clone();
        let key = self.instance.backup_key(&info.id);
        let chain = parent.map(|parent| Arc::new(self.open(parent)));
        let parts = usize::from(seed % 2) + 1;
        let options = WriterOptions { parts, writers: None, durability: Durability::Unsynced };
        let writer = BackupWriter::create(store, &key, &info, chain, options).unwrap();
        let mut packer = writer.packer();
        packer.add_file(Entry::new("table", EntryKind::File, 0o600), FileRole::Data, &self.table).unwrap();
        packer.finish().unwrap();
        writer.finish(&mut info).unwrap();
        self.images.insert(info.state, self.table.clone());
        self.instance.save(&Control::new(Status::Ok, info)).unwrap();
    }

    fn open(&self, backup: &Control) -> catalog::Chain {
        let listing = self.instance.list().unwrap();
        self.instance.open_chain(&listing.usable_lineage(backup).unwrap()).unwrap()
    }

    fn backups(&self) -> Vec<Control> {
        self.instance.list().unwrap().backups().to_vec()
    }

    fn ids(&self) -> String {
        self.backups().iter().map(|backup| backup.info.id.as_str()).collect::<Vec<_>>().join(" ")
    }

    fn maintain(&self) -> Maintenance<'_> {
        Maintenance::begin(&self.instance, false, &self.monitor).unwrap()
    }

    /// Deletes the backups and the WAL that have expired.
    fn retain(&self, policy: Policy) {
        self.maintain().retain(&policy, &chores(false), self.now).unwrap();
    }

    /// Backups named `full-*` or `delta-*` on their dates, each of the latter on the one before.
    fn dated(backups: &[(&str, &str)]) -> Self {
        let mut scratch = Self::new();
        for (seed, (id, date)) in (9..).zip(backups) {
            scratch.now = format!("{date}T12:00Z").parse().unwrap();
            scratch.back_up(id, scratch.backups().last().filter(|_| id.starts_with("delta")), seed);
        }
        scratch
    }

    /// With `to_the_end`, also the WAL from each backup to the end of every timeline that follows it.
    fn assert_whole(&self, to_the_end: impl Fn(&Control) -> bool) {
        for backup in self.backups() {
            let info = &backup.info;
            let table = self.open(&backup).read_file(b"table", u64::MAX).unwrap().unwrap();
            assert!(table == self.images[&info.state], "{}", info.id);
            let [first, last] = [info.start_lsn, info.stop_lsn].map(|lsn| (lsn.0 / SIZE.bytes()) as usize);
            for path in self.paths.iter().filter(|path| path.get(last) == Some(&info.timeline.0)) {
                let end = if to_the_end(&backup) { path.len() } else { last + 1 };
                for (number, timeline) in path.iter().enumerate().take(end).skip(first) {
                    assert!(self.wal(*timeline, number).exists(), "{} lacks segment {number}", info.id);
                }
            }
        }
    }
}

fn merging() -> MergeOptions {
    let validate = Some(validate::Options { depth: Depth::Pages, threads: 1 });
    MergeOptions { threads: 2, validate, ..MergeOptions::default() }
}

fn chores(merge: bool) -> Chores {
    Chores { delete_expired: true, merge_expired: merge.then(merging), delete_wal: true }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 120, rng_seed: prop::test_runner::RngSeed::Fixed(8), failure_persistence: None, max_shrink_iters: 200, ..Default::default()
    })]

    #[test]
    fn every_backup_that_is_left_reads_back_and_keeps_its_wal(
        steps in prop::collection::vec((0..13u8, any::<u8>(), any::<u8>()), 5..35),
        wal_depth in 0..3u32,
    ) {
        let (mut scratch, mut mounted) = (Scratch::new(), Vec::<catalog::Chain>::new());
        for (number, (action, a, b)) in steps.into_iter().enumerate() {
            scratch.now += DAY / 2;
            let before = scratch.backups();
            let [one, other] = [a, b].map(|pick| before.iter().nth_back(usize::from(pick) % 5).or(before.first()));
            let mut must_stay: BTreeSet<_> = before.iter().filter(|backup| backup.is_pinned(scratch.now)).map(|backup| backup.info.state.to_string()).collect();
            let options = MergeOptions { id: Some(format!("m{number}").parse().unwrap()), keep_originals: b % 4 == 0, ..merging() };
            let outcome = match (action, one.zip(other).map(|(one, other)| (one.info.id.clone(), other.info.id.clone()))) {
                (0..=4, _) | (_, None) => {
                    scratch.back_up(&format!("b{number}"), [None, one, before.last()][usize::from(action).min(2)], b);
                    Ok(())
                }
                (5, _) => {
                    scratch.fork(usize::from(a % 9));
                    Ok(())
                }
                (6, Some((id, _))) => scratch.maintain().merge(&Span::Chain(id), &options),
                (7, Some((first, last))) => scratch.maintain().merge(&Span::Between(first, last), &options),
                (8, Some((id, _))) => scratch.maintain().delete(&id),
                (9, Some((id, _))) => scratch.maintain().mark(&id, Some(Pin::For(DAY * u32::from(b % 9 + 1))), None).map(|()| must_stay.clear()),
                (10, _) => {
                    // Older WAL may be gone already, so only the newest backup's can be promised.
                    mounted = before.last().filter(|last| wal_depth == 0 || last.info.id.as_str() == format!("b{}", number - 1)).map(|last| scratch.open(last)).into_iter().collect();
                    Ok(())
                }
                _ => {
                    must_stay.extend(before.last().map(|newest| newest.info.state.to_string()));
                    let policy = Policy { redundancy: u32::from(a % 3), window: u32::from(b % 3), periods: [u32::from(a % 2), 0, 0, 0], wal_depth, ..Policy::default() };
                    scratch.maintain().retain(&policy, &chores(action == 12), scratch.now).unwrap();
                    Ok(())
                }
            };
            prop_assert!(matches!(outcome, Ok(()) | Err(Error::Refused { .. })), "{outcome:?}");
            let is_mounted = |backup: &Control| mounted.iter().any(|chain| chain.info().id == backup.info.id);
            scratch.assert_whole(|backup| wal_depth == 0 || is_mounted(backup));
            prop_assert_eq!(scratch.backups().iter().filter(|backup| is_mounted(backup)).count(), mounted.len());
            prop_assert!(must_stay.is_subset(&scratch.backups().iter().map(|backup| backup.info.state.to_string()).collect()));
        }
    }
}

#[test]
fn a_window_of_six_days_and_two_fulls_deletes_one_chain_and_merges_the_next() {
    let scratch = Scratch::dated(&[
        ("full-1", "2024-10-18"),
        ("delta-1-1", "2024-11-11"),
        ("delta-1-2", "2024-11-15"),
        ("full-2", "2024-11-22"),
        ("delta-2-1", "2024-11-23"),
        ("delta-2-2", "2025-02-06"),
        ("full-3", "2025-02-08"),
        ("delta-3-1", "2025-02-09"),
        ("delta-3-2", "2025-02-10"),
        ("full-4", "2025-02-11"),
    ]);
    let policy = Policy { redundancy: 2, window: 6, ..Policy::default() };
    let third = "full-3 delta-3-1 delta-3-2 full-4";
    scratch.retain(policy);
    assert_eq!(scratch.ids(), format!("full-2 delta-2-1 delta-2-2 {third}"));
    assert!(!scratch.wal(1, 9).exists() && scratch.wal(1, 10).exists());
    let state = scratch.backups()[2].info.state;
    scratch.maintain().retain(&policy, &chores(true), scratch.now).unwrap();
    let merged = &scratch.backups()[0].info;
    assert_eq!(scratch.ids(), format!("{} {third}", merged.id));
    assert_eq!((merged.mode, merged.state), (Mode::Full, state));
    scratch.assert_whole(|_| true);
}

#[test]
fn calendar_rules_keep_the_last_backup_of_each_period() {
    let scratch = Scratch::dated(&[
        ("full-a", "2023-06-15"),
        ("full-b", "2024-03-15"),
        ("full-c", "2024-12-15"),
        ("full-d", "2025-01-10"),
        ("full-e", "2025-01-15"),
        ("full-f", "2025-02-04"),
        ("full-g", "2025-02-06"),
        ("full-h", "2025-02-11"),
        ("full-i", "2025-02-12"),
        ("full-j", "2025-02-13"),
    ]);
    let policy = Policy { periods: [2, 2, 2, 2], wal_depth: 1, ..Policy::default() };
    scratch.retain(policy);
    assert_eq!(scratch.ids(), "full-c full-e full-g full-i full-j");
    assert!(!scratch.wal(1, 27).exists());
    scratch.assert_whole(|backup| backup.info.id.as_str() == "full-j");
}

#[test]
fn a_failed_full_does_not_count_and_an_unreadable_record_stops_deletion() {
    let scratch = Scratch::dated(&[
        ("full-a", "2020-01-01"),
        ("delta-b", "2020-01-02"),
        ("full-c", "2020-01-03"),
        ("full-d", "2020-01-04"),
    ]);
    scratch.instance.save(&Control { status: Status::Running, ..scratch.backups()[2].clone() }).unwrap();
    let policy = Policy { redundancy: 2, window: 1, ..Policy::default() };
    scratch.maintain().retain(&policy, &chores(false), Timestamp::now()).unwrap();
    assert_eq!(scratch.ids(), "full-a delta-b full-d");
    std::fs::write(scratch.path("backups/main/delta-b.control"), "?").unwrap();
    let policy = Policy { redundancy: 1, ..policy };
    let refusal = scratch.maintain().retain(&policy, &chores(false), Timestamp::now()).unwrap_err();
    assert!(refusal.to_string().starts_with("nothing is removed while backup delta-b cannot be read"));
    scratch.maintain().delete(&"delta-b".parse().unwrap()).unwrap();
    assert_eq!(scratch.ids(), "full-a full-d");
    assert!(scratch.instance.list().unwrap().unreadable().is_empty());
}

#[test]
fn a_merge_that_died_after_its_commit_is_finished_by_running_it_again() {
    let scratch =
        Scratch::dated(&[("full-a", "2020-01-01"), ("delta-b", "2020-01-02"), ("delta-c", "2020-01-03")]);
    let span = Span::Chain("delta-b".parse().unwrap());
    let originals = scratch.backups();
    let options = MergeOptions { id: Some("merged".parse().unwrap()), ..merging() };
    scratch.maintain().merge(&span, &MergeOptions { keep_originals: true, ..options.clone() }).unwrap();
    let replaces = originals[..2].iter().map(|backup| (backup.info.id.clone(), backup.info.state)).collect();
    let merged = scratch.instance.control(&"merged".parse().unwrap()).unwrap();
    scratch.instance.save(&Control { status: Status::Merged, replaces, ..merged }).unwrap();
    scratch.instance.remove(&originals[1].info.id).unwrap();
    scratch.assert_whole(|_| true);
    scratch.maintain().merge(&span, &options).unwrap();
    assert_eq!((scratch.ids(), scratch.backups()[0].status), ("merged delta-c".into(), Status::Ok));
    scratch.assert_whole(|_| true);
}

#[test]
fn the_window_is_anchored_on_the_live_timeline_and_a_lost_history_keeps_its_wal() {
    let mut scratch = Scratch::dated(&[("full-a", "2020-01-01"), ("full-abandoned", "2020-01-05")]);
    scratch.fork(3);
    scratch.now += DAY * 20;
    scratch.back_up("full-live", None, 1);
    scratch.retain(Policy { window: 7, ..Policy::default() });
    assert_eq!(scratch.ids(), "full-a full-abandoned full-live");
    std::fs::remove_file(scratch.path("wal/main/00000002.history")).unwrap();
    scratch.retain(Policy { wal_depth: 1, ..Policy::default() });
    scratch.assert_whole(|_| true);
}

#[test]
fn a_pin_is_never_shortened_by_a_merge_nor_lost_with_the_original_that_has_it() {
    let scratch = Scratch::dated(&[("full-a", "2020-01-01"), ("delta-b", "2020-01-02")]);
    let id = "delta-b".parse().unwrap();
    let until = Timestamp::now() + DAY * 9;
    let mounted = scratch.open(&scratch.backups()[1]);
    scratch.maintain().mark(&id, Some(Pin::Until(until)), None).unwrap();
    let options = MergeOptions { id: Some("merged".parse().unwrap()), pin: Some(Pin::For(DAY)), ..merging() };
    scratch.maintain().merge(&Span::Chain(id.clone()), &options).unwrap();
    assert_eq!(scratch.backups()[2].expire_time, Some(until));
    scratch.maintain().mark(&id, Some(Pin::Until(until + DAY)), None).unwrap();
    drop(mounted);
    scratch.retain(Policy::default());
    assert_eq!(scratch.ids(), "full-a delta-b merged");

    std::fs::write(scratch.path("backups/main/full-a.control"), "?").unwrap();
    let refusal = scratch.maintain().delete(&"full-a".parse().unwrap()).unwrap_err();
    assert!(refusal.to_string().starts_with("backup delta-b is pinned"), "{refusal}");
}

#[test]
fn the_last_backup_that_the_archive_continues_stays_until_archiving_has_stopped_for_good() {
    let mut scratch = Scratch::new();
    for id in ["continued", "ahead", "further-ahead"] {
        scratch.back_up(id, None, 9);
    }
    for number in 4..=9 {
        std::fs::remove_file(scratch.wal(1, number)).unwrap();
    }
    let policy = Policy { redundancy: 1, wal_depth: 1, ..Policy::default() };
    scratch.retain(policy);
    assert_eq!(scratch.ids(), "continued further-ahead");
    assert!(scratch.wal(1, 3).exists());
    scratch.maintain().retain(&policy, &chores(false), scratch.now + 7 * DAY).unwrap();
    assert_eq!(scratch.ids(), "further-ahead");
}
