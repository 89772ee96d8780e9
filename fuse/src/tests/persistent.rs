//! The persistent overlay across remounts and power cuts.

use super::*;

/// What may be found after a cut: the names at some moment since the last sync, and in each file, for each
/// byte, a value that it has had since that file was last synced.
#[derive(Default)]
struct Promises {
    names: Vec<BTreeMap<String, Contents>>,
    versions: Vec<(Contents, Vec<Vec<u8>>)>,
}

impl Promises {
    fn observe(&mut self, model: &Model) {
        self.names.push(model.files.clone());
        for contents in model.files.values() {
            match self.versions.iter_mut().find(|(known, _)| Rc::ptr_eq(known, contents)) {
                Some((_, versions)) if versions.last() == Some(&*contents.borrow()) => {}
                Some((_, versions)) => versions.push(contents.borrow().clone()),
                None => self.versions.push((contents.clone(), vec![contents.borrow().clone()])),
            }
        }
    }

    fn synced(&mut self, contents: &Contents) {
        self.names.drain(..self.names.len() - 1);
        for (_, versions) in self.versions.iter_mut().filter(|(known, _)| Rc::ptr_eq(known, contents)) {
            versions.drain(..versions.len() - 1);
        }
    }

    fn allows(&self, contents: &Contents, found: &[u8]) -> bool {
        let (_, versions) = self.versions.iter().find(|(known, _)| Rc::ptr_eq(known, contents)).unwrap();
        let once_was =
            |(at, byte): (usize, &u8)| versions.iter().any(|version| version.get(at).unwrap_or(&0) == byte);
        versions.iter().any(|version| version.len() == found.len()) && found.iter().enumerate().all(once_was)
    }

    fn assert_kept(&self, found: &BTreeMap<String, Vec<u8>>) {
        let fits = |names: &BTreeMap<String, Contents>| {
            names.keys().eq(found.keys())
                && names.values().zip(found.values()).all(|(contents, found)| self.allows(contents, found))
        };
        let lengths: Vec<_> = found.iter().map(|(name, bytes)| (name, bytes.len())).collect();
        assert!(self.names.iter().any(fits), "{lengths:?}");
    }
}

fn contents(fs: &Filesystem) -> BTreeMap<String, Vec<u8>> {
    let whole = |name: &String| read(fs, fs.resolve(name.as_bytes()).unwrap(), 0, 64 * PAGE_SIZE).unwrap();
    names(fs, Ino::ROOT).into_iter().map(|name| (name.clone(), whole(&name))).collect()
}

/// Steps, each perhaps followed by syncing a handle; then perhaps a cut after some syncs, with its seed.
type Life = (Vec<(Step, Option<usize>)>, Option<(usize, u64)>);

fn life() -> impl Strategy<Value = Life> {
    let steps = prop::collection::vec((step(), prop::option::weighted(0.25, 0..8usize)), 1..50);
    (steps, prop::option::weighted(0.8, (0..3usize, any::<u64>())))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 120, rng_seed: prop::test_runner::RngSeed::Fixed(4), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn whatever_was_synced_survives_a_power_cut(lives in prop::collection::vec(life(), 1..5), budget in prop::sample::select(&[0, 3, 10, 100][..])) {
        let backup = Backup::of(&two_files());
        let mut fs = backup.persistent(budget);
        for (steps, cut) in lives {
            let mut model = Model::of(contents(&fs));
            let mut promises = Promises::default();
            promises.observe(&model);
            for (step, sync) in [(Step::Open { name: 0 }, None)].into_iter().chain(steps) {
                model.apply(&fs, step);
                promises.observe(&model);
                if let Some((ino, contents)) = sync.and_then(|handle| model.open.get(handle % model.open.len().max(1))) {
                    fs.sync(*ino).unwrap();
                    promises.synced(contents);
                }
            }
            model.assert_matches(&fs);
            let Some((syncs_left, mut seed)) = cut else {
                fs.checkpoint().unwrap();
                drop(fs);
                power::cut(|| false);
                fs = backup.persistent(budget);
                model.open.clear();
                model.assert_matches(&fs);
                continue;
            };
            // The power goes in the middle of further syncs, which promise nothing.
            power::fail_after(syncs_left);
            let _ = model.open.iter().try_for_each(|(ino, _)| fs.sync(*ino)).and_then(|()| fs.checkpoint());
            drop(fs);
            let share = seed % 5;
            power::cut(|| {
                seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1);
                (seed >> 40) % 4 < share
            });
            fs = backup.persistent(budget);
            promises.assert_kept(&contents(&fs));
        }
    }
}

#[test]
fn disk_use_stays_bounded_as_pages_are_rewritten_and_files_deleted() {
    let backup = Backup::of(&[]);
    let fs = backup.persistent(8);
    let mut most = 0;
    for round in 0..200u8 {
        fs.write_file(b"rewritten", &bytes(round | 1, 40 * PAGE_SIZE)).unwrap();
        fs.write_file(b"deleted", &bytes(round | 1, 10 * PAGE_SIZE)).unwrap();
        fs.sync(fs.resolve(b"deleted").unwrap()).unwrap();
        fs.remove_file(b"deleted").unwrap();
        most = most.max(fs.status().overlay_disk_bytes);
    }
    assert!(most < 3 << 20, "{most}");
}

#[test]
fn directories_links_and_modes_come_back() {
    let backup = Backup::of(&two_files());
    for snapshot in [false, true] {
        let fs = backup.persistent(4);
        let name = format!("d{snapshot}");
        let directory = fs.make_directories(format!("{name}/inner").as_bytes()).unwrap();
        fs.create_symlink(directory, b"soft", b"target").unwrap();
        fs.create_hard_link(fs.resolve(b"0").unwrap(), directory, b"hard").unwrap();
        fs.set_mode(directory, 0o750).unwrap();
        if snapshot { fs.checkpoint() } else { fs.sync(directory) }.unwrap();
        drop(fs);
        let fs = backup.persistent(4);
        let find = |path: &str| fs.resolve(format!("{name}/inner{path}").as_bytes()).unwrap();
        assert_eq!(fs.read_link(find("/soft")).unwrap(), b"target");
        assert_eq!(fs.attributes(find("")).unwrap().mode, 0o750);
        assert_eq!(find("/hard"), fs.resolve(b"0").unwrap());
    }
}

#[test]
fn an_overlay_is_refused_when_in_use_damaged_newer_or_another_backups() {
    let backup = Backup::of(&two_files());
    let refusal = |backup: &Backup, directory| {
        Filesystem::resume(backup.image.clone(), options(directory, 4), &|_| None).err().unwrap().to_string()
    };
    let fs = backup.persistent(4);
    let directory = backup.directory.path();
    for round in 0..3 {
        fs.write_file(b"0", &bytes(round, 100)).unwrap();
        fs.sync(fs.resolve(b"0").unwrap()).unwrap();
    }
    assert!(refusal(&backup, directory).ends_with("is in use by another mount"));
    drop(fs);
    assert!(refusal(&Backup::of(&two_files()), directory).contains("belongs to another backup"));
    let path = directory.join("overlay.log");
    let log = std::fs::read(&path).unwrap();
    for (at, message) in [
        (8, "newer pgthaw"),
        (30, "header is damaged"),
        (16384 + 20, "is damaged"),
        (16384 + 512 + 10, "is damaged"),
    ] {
        let mut damaged = log.clone();
        damaged[at] ^= 2;
        std::fs::write(&path, damaged).unwrap();
        assert!(refusal(&backup, directory).contains(message), "{at}");
    }
}

#[test]
fn an_overlay_reopens_while_a_child_that_was_forked_beside_it_has_yet_to_run_its_program() {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;
    use std::os::unix::process::CommandExt;

    let backup = Backup::of(&two_files());
    let fs = backup.persistent(4);
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    let mut command = std::process::Command::new("true");
    let report_and_wait = move || (&theirs).write_all(b"!").and_then(|()| (&theirs).read_exact(&mut [0]));
    // SAFETY: between fork and exec, the child only writes to a socket and reads from it.
    unsafe { command.pre_exec(report_and_wait) };
    let child = std::thread::spawn(move || command.status().unwrap());
    ours.read_exact(&mut [0]).unwrap();

    drop(fs);
    let reopened = Filesystem::resume(backup.image.clone(), options(backup.directory.path(), 4), &|_| None);
    ours.write_all(b"!").unwrap();
    assert!(child.join().unwrap().success());
    assert_eq!(reopened.err().map(|error| error.to_string()), None);
}
