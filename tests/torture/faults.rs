//! Running the program on storage that fails, through `faults.c`; and what a power cut leaves of that storage.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::harness::{Outcome, World};

/// Each file below a directory, with its inode.
pub fn files_below(directory: &Path) -> BTreeMap<PathBuf, u64> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        match entry.metadata().unwrap() {
            found if found.is_dir() => files.extend(files_below(&entry.path())),
            found => drop(files.insert(entry.path(), found.ino())),
        }
    }
    files
}

pub struct Faulty<'a> {
    world: &'a World,
    directory: PathBuf,
}

/// One command's run.
pub struct Run {
    pub outcome: Outcome,
    pub steps: usize,
    directory: PathBuf,
    kept: PathBuf,
    /// The names, and the lengths of files, that have been made durable.
    names: BTreeMap<PathBuf, u64>,
    lens: HashMap<u64, u64>,
}

impl<'a> Faulty<'a> {
    pub fn new(world: &'a World, directory: &str) -> Self {
        if !world.path("faults.so").exists() {
            fs::write(world.path("faults.c"), include_str!("faults.c")).unwrap();
            world.ok("cc -shared -fPIC -O1 -Wall -Wextra -Werror -o faults.so faults.c");
        }
        Self { world, directory: world.path(directory) }
    }

    /// What to write before a command.
    pub fn prefix(&self, fault: &str) -> String {
        format!(
            "LD_PRELOAD={} FAULT_PATH={} {fault}",
            self.world.absolute("faults.so"),
            self.directory.display()
        )
    }

    pub fn run(&self, fault: &str, command: &str) -> Run {
        self.world.ok("rm -rf kept; mkdir kept; touch kept/log");
        let (kept, mut names) = (self.world.path("kept"), files_below(&self.directory));
        let mut lens: HashMap<_, _> =
            names.iter().map(|(path, inode)| (*inode, path.metadata().unwrap().len())).collect();
        names.iter().for_each(|(path, inode)| fs::hard_link(path, kept.join(inode.to_string())).unwrap());
        let outcome =
            self.world.run(&format!("FAULT_LOG={} {} {command}", kept.display(), self.prefix(fault)));
        let mut steps = 0;
        for line in fs::read_to_string(kept.join("log")).unwrap().lines() {
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["directory", path] => names.retain(|name, _| name.parent() != Some(path.as_ref())),
                ["name", inode, path] => drop(names.insert(path.into(), inode.parse().unwrap())),
                ["file", inode, len] => drop(lens.insert(inode.parse().unwrap(), len.parse().unwrap())),
                _ => steps += 1,
            }
        }
        Run { outcome, steps, directory: self.directory.clone(), kept, names, lens }
    }
}

impl Run {
    /// Drops unsynced writes, each with this chance: names go back, and bytes vanish or become zeros.
    pub fn cut_power(&self, rng: &mut fastrand::Rng, chance: f64) {
        let now = files_below(&self.directory);
        for path in self.names.keys().chain(now.keys()).collect::<BTreeSet<_>>() {
            let mut inode = now.get(path);
            if inode != self.names.get(path) && rng.f64() < chance {
                inode.inspect(|_| fs::remove_file(path).unwrap());
                inode = self.names.get(path);
                inode.inspect(|inode| fs::hard_link(self.kept.join(inode.to_string()), path).unwrap());
            }
            if let Some(inode) = inode.filter(|_| rng.f64() < chance) {
                let file = File::options().write(true).open(path).unwrap();
                let len = file.metadata().unwrap().len();
                file.set_len(self.lens.get(inode).copied().unwrap_or(0)).unwrap();
                rng.bool().then(|| file.set_len(len).unwrap());
            }
        }
    }
}
