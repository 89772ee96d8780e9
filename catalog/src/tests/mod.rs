//! Tests that write real backup files and read them back.

mod damage;
mod model;

use std::collections::BTreeMap;
use std::sync::Arc;

use pgthaw_pgformat::wal::{SegmentSize, WalIdentity};
use pgthaw_pgformat::{Major, PAGE_SIZE};
use pgthaw_storage::{Durability, LocalStore};

use crate::*;

type Files = BTreeMap<String, Vec<u8>>;

/// A page that is zeros for seed 0, noise for an odd seed, and compressible otherwise.
fn page(seed: u8) -> Vec<u8> {
    let mut page = vec![seed; PAGE_SIZE];
    if seed % 2 == 1 {
        blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut page);
    }
    page
}

struct Scratch {
    directory: tempfile::TempDir,
    store: Arc<LocalStore>,
    /// Oldest first.
    keys: Vec<String>,
}

impl Scratch {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        Self { store: Arc::new(LocalStore::new(directory.path()).unwrap()), directory, keys: Vec::new() }
    }

    fn open(&self, depth: usize) -> Result<Chain> {
        let open = |key: &String| BackupFile::open(&*self.store, key, key.clone()).map(Arc::new);
        Chain::new(self.keys[..depth].iter().rev().map(open).collect::<Result<_>>()?)
    }

    /// Backs up `files` on top of the last backup. Two packers take turns, `stride` pages at a time.
    fn back_up(
        &mut self,
        files: &Files,
        compression: Compression,
        parts: usize,
        stride: usize,
    ) -> BackupInfo {
        let cluster = WalIdentity { system_id: 1, major: Major::V15, segment_size: SegmentSize::DEFAULT };
        let id = format!("b{}", self.keys.len());
        let mut info = BackupInfo::new(id.parse().unwrap(), StateId::random().unwrap(), cluster);
        info.compression = compression;
        let parent = (!self.keys.is_empty()).then(|| Arc::new(self.open(self.keys.len()).unwrap()));
        if let Some(parent) = &parent {
            info.set_parent(parent.info(), Mode::Delta);
        }
        let options = WriterOptions { parts, writers: None, durability: Durability::Unsynced };
        let writer = BackupWriter::create(self.store.clone(), &id, &info, parent, options).unwrap();
        let mut packers = [writer.packer(), writer.packer()];
        for (path, bytes) in files {
            let file =
                writer.begin_file(Entry::new(&**path, EntryKind::File, 0o600), FileRole::Data).unwrap();
            for (turn, piece) in bytes.chunks(stride * PAGE_SIZE).enumerate() {
                packers[turn % 2].add(&file, (turn * stride) as u32, piece).unwrap();
            }
            packers[0].release(file).unwrap();
        }
        packers.into_iter().for_each(|packer| packer.finish().unwrap());
        writer.finish(&mut info).unwrap();
        self.keys.push(id);
        info
    }
}

fn read_all(chain: &Chain) -> Result<Files> {
    let read = |(_, entry): (_, &Entry)| {
        Ok((String::from_utf8(entry.path.clone()).unwrap(), chain.read_file(&entry.path, u64::MAX)?.unwrap()))
    };
    chain.files().map(read).collect()
}

fn verify(chain: &Chain) -> Result<()> {
    chain.verify_top(Scope::Whole, Depth::Pages, 2, &|_| Ok(()))
}
