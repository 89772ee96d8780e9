//! The filesystem, unmounted, against a model made of vectors.

mod persistent;
pub(crate) mod power;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use nix::errno::Errno;
use pgthaw_catalog::{Entry, EntryKind, FileId, Image, ImageInfo, StateId};
use pgthaw_pgformat::wal::{SegmentSize, WalIdentity};
use pgthaw_pgformat::{Major, PAGE_SIZE};
use proptest::prelude::*;

use crate::*;

/// Zeros for seed 0, one repeated byte for an even seed, and noise for an odd one.
fn bytes(seed: u8, len: usize) -> Vec<u8> {
    let mut state = u64::from(seed);
    let mut noise = move || {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 56) as u8
    };
    (0..len).map(|_| if seed % 2 == 1 { noise() } else { seed }).collect()
}

struct InMemory {
    info: ImageInfo,
    entries: Vec<Entry>,
    contents: Vec<Vec<u8>>,
}

impl Image for InMemory {
    fn info(&self) -> &ImageInfo {
        &self.info
    }

    fn entries(&self) -> &[Entry] {
        &self.entries
    }

    fn read_at(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> pgthaw_catalog::Result<usize> {
        let mut rest = self.contents[file.0 as usize].get(offset as usize..).unwrap_or_default();
        Ok(std::io::Read::read(&mut rest, buffer).unwrap())
    }
}

struct Backup {
    directory: tempfile::TempDir,
    image: Arc<dyn Image>,
}

fn options(directory: &std::path::Path, overlay_pages: usize) -> Options {
    Options {
        cache_bytes: 200_000,
        overlay_bytes: (overlay_pages * PAGE_SIZE) as u64,
        spill_directory: directory.into(),
        redirect_link: None,
    }
}

/// Its spill file has no name, and so outlives the directory.
fn disposable(files: &[(&str, Vec<u8>)], overlay_pages: usize) -> Filesystem {
    let Backup { directory, image } = Backup::of(files);
    Filesystem::new(image, options(directory.path(), overlay_pages), None).unwrap()
}

fn two_files() -> [(&'static str, Vec<u8>); 2] {
    let with_a_hole = [bytes(2, 9000), bytes(0, 30_000), bytes(3, 70_000)].concat();
    [("0", bytes(1, 30 * PAGE_SIZE + 100)), ("1", with_a_hole)]
}

impl Backup {
    /// The persistent overlay beside the backup, made if there is none yet.
    fn persistent(&self, overlay_pages: usize) -> Filesystem {
        let image = self.image.clone();
        let options = options(self.directory.path(), overlay_pages);
        if self.directory.path().join("overlay.log").exists() {
            return Filesystem::resume(image, options, &|_| None).unwrap();
        }
        let fs = Filesystem::new(image, options, Some("label".into())).unwrap();
        fs.checkpoint().unwrap();
        fs
    }

    fn of(files: &[(&str, Vec<u8>)]) -> Self {
        let cluster = WalIdentity { system_id: 1, major: Major::V15, segment_size: SegmentSize::DEFAULT };
        let info = ImageInfo::new("b".parse().unwrap(), StateId::random().unwrap(), cluster);
        let mut image = InMemory { info, entries: Vec::new(), contents: Vec::new() };
        for (name, contents) in BTreeMap::from_iter(files.iter().cloned()) {
            let mut entry = Entry::new(name, EntryKind::File, 0o600);
            entry.len = contents.len() as u64;
            image.entries.push(entry);
            image.contents.push(contents);
        }
        Self { directory: tempfile::tempdir().unwrap(), image: Arc::new(image) }
    }
}

fn read(fs: &Filesystem, ino: Ino, offset: usize, len: usize) -> Result<Vec<u8>> {
    let mut buffer = vec![0xAA; len];
    let len = fs.read(ino, offset as u64, &mut buffer)?;
    buffer.truncate(len);
    Ok(buffer)
}

/// The first names after a position, each with its own.
fn listing(fs: &Filesystem, directory: Ino, after: u64, most: usize) -> Vec<(u64, String)> {
    let mut listed = Vec::new();
    let take = |position, name: &[u8], _, _| {
        listed.push((position, String::from_utf8(name.to_vec()).unwrap()));
        listed.len() < most
    };
    fs.list(directory, after, take).unwrap();
    listed
}

fn names(fs: &Filesystem, directory: Ino) -> Vec<String> {
    let mut names: Vec<_> = listing(fs, directory, 2, usize::MAX).into_iter().map(|(_, name)| name).collect();
    names.sort();
    names
}

#[derive(Clone, Debug)]
enum Step {
    Open { name: u8 },
    Close { handle: usize },
    Write { handle: usize, offset: usize, len: usize, seed: u8 },
    Read { handle: usize, offset: usize, len: usize },
    SetLen { handle: usize, len: usize },
    Allocate { handle: usize, len: usize },
    Rename { from: u8, to: u8 },
    Unlink { name: u8 },
}

fn step() -> impl Strategy<Value = Step> {
    let place =
        |pages: usize| prop_oneof![(0..pages).prop_map(|page| page * PAGE_SIZE), 0..pages * PAGE_SIZE];
    let handle = || 0..8usize;
    let name = || 0..4u8;
    prop_oneof![
        2 => name().prop_map(|name| Step::Open { name }),
        1 => handle().prop_map(|handle| Step::Close { handle }),
        8 => (handle(), place(40), prop_oneof![place(6), 1..40usize], 0..5u8)
            .prop_map(|(handle, offset, len, seed)| Step::Write { handle, offset, len, seed }),
        3 => (handle(), place(45), place(20)).prop_map(|(handle, offset, len)| Step::Read { handle, offset, len }),
        2 => (handle(), place(40)).prop_map(|(handle, len)| Step::SetLen { handle, len }),
        1 => (handle(), place(40)).prop_map(|(handle, len)| Step::Allocate { handle, len }),
        1 => (name(), name()).prop_map(|(from, to)| Step::Rename { from, to }),
        1 => name().prop_map(|name| Step::Unlink { name }),
    ]
}

type Contents = Rc<RefCell<Vec<u8>>>;

struct Model {
    files: BTreeMap<String, Contents>,
    open: Vec<(Ino, Contents)>,
}

impl Model {
    fn of(files: impl IntoIterator<Item = (String, Vec<u8>)>) -> Self {
        let files = files.into_iter().map(|(name, bytes)| (name, Rc::new(RefCell::new(bytes))));
        Self { files: files.collect(), open: Vec::new() }
    }

    fn apply(&mut self, fs: &Filesystem, step: Step) {
        let pick = |handle: usize| self.open.get(handle % self.open.len().max(1)).cloned();
        match step {
            Step::Open { name } => {
                let name = name.to_string();
                let opened = match self.files.contains_key(&name) {
                    true => fs.lookup(Ino::ROOT, name.as_bytes()),
                    false => fs.create_file(Ino::ROOT, name.as_bytes(), 0o600),
                };
                self.open.push((opened.unwrap().ino, self.files.entry(name).or_default().clone()));
            }
            Step::Close { handle } if handle < self.open.len() => fs.forget(self.open.remove(handle).0, 1),
            Step::Write { handle, offset, len, seed } if let Some((ino, contents)) = pick(handle) => {
                fs.write(ino, offset as u64, &bytes(seed, len)).unwrap();
                if len > 0 {
                    let mut contents = contents.borrow_mut();
                    let new_len = contents.len().max(offset + len);
                    contents.resize(new_len, 0);
                    contents[offset..][..len].copy_from_slice(&bytes(seed, len));
                }
            }
            Step::Read { handle, offset, len } if let Some((ino, contents)) = pick(handle) => {
                let expected: Vec<u8> = contents.borrow().iter().skip(offset).take(len).copied().collect();
                assert!(read(fs, ino, offset, len).unwrap() == expected);
            }
            Step::SetLen { handle, len } if let Some((ino, contents)) = pick(handle) => {
                fs.set_len(ino, len as u64).unwrap();
                contents.borrow_mut().resize(len, 0);
            }
            Step::Allocate { handle, len } if let Some((ino, contents)) = pick(handle) => {
                fs.allocate(ino, len as u64).unwrap();
                let len = len.max(contents.borrow().len());
                contents.borrow_mut().resize(len, 0);
            }
            Step::Rename { from, to } => {
                let [from, to] = [from, to].map(|name| name.to_string());
                let renamed = fs.rename((Ino::ROOT, from.as_bytes()), (Ino::ROOT, to.as_bytes()), true);
                let moved = self.files.remove(&from);
                assert_eq!(renamed.is_ok(), moved.is_some());
                self.files.extend(moved.map(|contents| (to, contents)));
            }
            Step::Unlink { name } => {
                let name = name.to_string();
                let removed = fs.remove(Ino::ROOT, name.as_bytes(), false);
                assert_eq!(removed.is_ok(), self.files.remove(&name).is_some());
            }
            _ => {}
        }
    }

    fn assert_matches(&self, fs: &Filesystem) {
        assert_eq!(names(fs, Ino::ROOT), self.files.keys().cloned().collect::<Vec<_>>());
        let resolve = |name: &String| fs.resolve(name.as_bytes()).unwrap();
        let named = self.files.iter().map(|(name, contents)| (resolve(name), contents.clone()));
        for (ino, contents) in named.chain(self.open.iter().cloned()) {
            assert_eq!(fs.attributes(ino).unwrap().len, contents.borrow().len() as u64);
            assert!(read(fs, ino, 0, 64 * PAGE_SIZE).unwrap() == *contents.borrow());
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200, rng_seed: prop::test_runner::RngSeed::Fixed(3), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn any_sequence_of_operations_matches_the_model(steps in prop::collection::vec(step(), 1..120), budget in 0..12usize) {
        let backup = two_files();
        let fs = &disposable(&backup, budget);
        let mut model = Model::of(backup.map(|(name, contents)| (name.to_owned(), contents)));
        for step in [Step::Open { name: 0 }].into_iter().chain(steps) {
            let is_write = matches!(step, Step::Write { len: 1.., .. }) && !model.open.is_empty();
            model.apply(fs, step);
            prop_assert!(!is_write || fs.status().overlay_memory_bytes <= (budget * PAGE_SIZE) as u64);
        }
        model.assert_matches(fs);

        model.open.drain(..).for_each(|(ino, _)| fs.forget(ino, 1));
        model.files.keys().for_each(|name| fs.remove_file(name.as_bytes()).unwrap());
        prop_assert_eq!((fs.status().overlay_memory_bytes, fs.status().overlay_disk_bytes), (0, 0));
    }
}

#[test]
fn threads_that_spill_each_others_pages_lose_nothing() {
    let fs = &disposable(&[("shared", bytes(1, 64 * PAGE_SIZE))], 5);
    let shared = fs.resolve(b"shared").unwrap();
    std::thread::scope(|scope| {
        for thread in 0..4 {
            scope.spawn(move || {
                for round in 0..300 {
                    let offset = (thread * 16 + round % 15) * PAGE_SIZE + round;
                    let data = bytes(round as u8, 5000);
                    let own = fs.create_file(Ino::ROOT, &[b'a' + thread as u8], 0o600).unwrap().ino;
                    for ino in [shared, own] {
                        fs.write(ino, offset as u64, &data).unwrap();
                        assert!(read(fs, ino, offset, data.len()).unwrap() == data);
                    }
                    fs.remove_file(&[b'a' + thread as u8]).unwrap();
                    fs.forget(own, 1);
                }
            });
        }
    });
}

#[test]
fn pages_with_a_few_changed_bits_spill_small_and_rewrites_reuse_the_space() {
    let mut table = bytes(1, 500 * PAGE_SIZE);
    let fs = &disposable(&[("t", table.clone())], 4);
    let ino = fs.resolve(b"t").unwrap();
    for round in 0..8 {
        read(fs, ino, 0, table.len()).unwrap();
        table.iter_mut().step_by(137).for_each(|byte| *byte ^= 1 << round);
        for (number, page) in table.chunks(PAGE_SIZE).enumerate() {
            fs.write(ino, (number * PAGE_SIZE) as u64, page).unwrap();
        }
    }
    assert!((1..table.len() as u64 / 20).contains(&fs.status().overlay_disk_bytes), "{:?}", fs.status());
    assert!(read(fs, ino, 0, table.len()).unwrap() == table);
}

#[test]
fn pages_that_are_overwritten_unread_spill_without_a_look_at_the_backup() {
    let table = bytes(1, 50 * PAGE_SIZE);
    let fs = &disposable(&[("t", table.clone())], 4);
    let ino = fs.resolve(b"t").unwrap();
    fs.write(ino, 0, &table).unwrap();
    // As differences, they would take next to no room.
    assert!(fs.status().overlay_disk_bytes > table.len() as u64 / 2, "{:?}", fs.status());
}

#[test]
fn a_page_counts_as_unchanged_only_while_it_reads_as_in_the_backup() {
    let fs = &disposable(&[("t", bytes(1, 10 * PAGE_SIZE + 100))], 1);
    let ino = fs.resolve(b"t").unwrap();
    let unchanged = || Vec::from_iter(fs.unchanged_pages(ino).unwrap().1.into_iter().flatten());
    assert_eq!(unchanged(), Vec::from_iter(0..11));
    fs.write(ino, PAGE_SIZE as u64 + 5, &bytes(3, PAGE_SIZE)).unwrap();
    fs.write(ino, 4 * PAGE_SIZE as u64, &bytes(0, PAGE_SIZE)).unwrap();
    fs.allocate(ino, 10 * PAGE_SIZE as u64 + 101).unwrap();
    assert_eq!(unchanged(), [0, 3, 5, 6, 7, 8, 9]);
    fs.set_len(ino, 6 * PAGE_SIZE as u64 + 1).unwrap();
    fs.set_len(ino, 10 * PAGE_SIZE as u64 + 100).unwrap();
    assert_eq!(unchanged(), [0, 3, 5]);
}

#[test]
fn a_listing_resumes_correctly_while_its_entries_are_removed() {
    let fs = &disposable(&[], 1);
    let directory = fs.make_directories(b"d/e").unwrap();
    (0..100).for_each(|number| fs.write_file(format!("d/e/{number}").as_bytes(), b"").unwrap());
    assert_eq!(fs.remove(fs.resolve(b"d").unwrap(), b"e", true).unwrap_err().errno(), Errno::ENOTEMPTY);
    assert_eq!(fs.rename((Ino::ROOT, b"d"), (directory, b"x"), true).unwrap_err().errno(), Errno::EINVAL);
    let mut after = 2;
    for _ in 0..10 {
        for (position, name) in listing(fs, directory, after, 10) {
            fs.remove(directory, name.as_bytes(), false).unwrap();
            after = position;
        }
    }
    assert_eq!(names(fs, directory), [""; 0]);
}

#[test]
fn a_name_that_is_replaced_by_rename_keeps_its_place_in_a_listing() {
    let fs = &disposable(&[], 1);
    let directory = fs.make_directories(b"d").unwrap();
    for name in ["a", "b", "c"] {
        fs.write_file(format!("d/{name}").as_bytes(), b"old").unwrap();
    }
    let before = listing(fs, directory, 2, usize::MAX);
    for (parent, path) in [(Ino::ROOT, "new"), (directory, "d/new")] {
        fs.write_file(path.as_bytes(), path.as_bytes()).unwrap();
        fs.rename((parent, b"new"), (directory, b"b"), true).unwrap();
        assert_eq!(listing(fs, directory, 2, usize::MAX), before);
        assert_eq!(fs.read_file(b"d/b").unwrap(), path.as_bytes());
    }
}
