//! Blocks of remote objects, kept on local disk for all of a user's processes.
//!
//! The file `blocks` is a fixed number of slots, so it cannot outgrow its size. A block may lie in any slot of
//! the one set that its key leads to, and pushes out the set's least recently used. The file `index` has each
//! slot's key and checksum. Nothing is synced, and processes do not lock each other out: whatever a crash or a
//! race has torn fails its checksum, and is fetched again.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::BLOCK_LEN;
use crate::{Error, Result};

const DEFAULT_SIZE: u64 = 4 << 30;
const WAYS: usize = 8;
/// The key, the checksum, and when the block was last used.
const ENTRY_LEN: usize = 16 + 4 + 8;

pub(super) type Key = [u8; 16];
type Entry = [u8; ENTRY_LEN];

pub(super) fn key(object: &blake3::Hash, block: u64) -> Key {
    let hash = blake3::keyed_hash(object.as_bytes(), &block.to_le_bytes());
    std::array::from_fn(|at| hash.as_bytes()[at])
}

fn checksum(key: &Key, bytes: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(key);
    crc.update(bytes);
    crc.finalize().to_le_bytes()
}

fn open_private(directory: &Path, name: &str) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(true).mode(0o600).custom_flags(nix::libc::O_NOFOLLOW);
    let file = options.open(directory.join(name))?;
    let found = file.metadata()?;
    if found.uid() != nix::unistd::geteuid().as_raw() || found.mode() & 0o077 != 0 {
        return Err(io::Error::other(format!("its file {name} is not this user's alone")));
    }
    Ok(file)
}

pub struct DiskCache {
    directory: PathBuf,
    index: File,
    blocks: File,
    sets: u64,
    choosing: Mutex<()>,
    warned: Once,
}

impl DiskCache {
    /// The size is rounded down to a multiple of 2 MiB, but not to nothing. Without one, a cache that exists keeps
    /// its own, which the length of its index tells.
    pub fn open(directory: &Path, size: Option<u64>) -> Result<Self> {
        Self::try_open(directory, size)
            .map_err(|error| Error::io("use the read cache in", directory.display(), error))
    }

    fn try_open(directory: &Path, size: Option<u64>) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        let index = open_private(directory, "index")?;
        let blocks = open_private(directory, "blocks")?;
        let present = Some(index.metadata()?.len() / ENTRY_LEN as u64 * BLOCK_LEN).filter(|size| *size > 0);
        let size = size.or(present).unwrap_or(DEFAULT_SIZE).min(1 << 48);
        let sets = (size / BLOCK_LEN / WAYS as u64).max(1);
        let slots = sets * WAYS as u64;
        index.set_len(slots * ENTRY_LEN as u64)?;
        if blocks.metadata()?.len() > slots * BLOCK_LEN {
            blocks.set_len(slots * BLOCK_LEN)?;
        }
        let directory = directory.into();
        Ok(Self { directory, index, blocks, sets, choosing: Mutex::new(()), warned: Once::new() })
    }

    /// The slots that may hold a key, with their entries. What cannot be read counts as empty.
    fn set_of(&self, key: &Key) -> impl Iterator<Item = (u64, Entry)> {
        let first = (u128::from_le_bytes(*key) % u128::from(self.sets)) as u64 * WAYS as u64;
        let mut entries = [[0; ENTRY_LEN]; WAYS];
        let _ = self.index.read_at(entries.as_flattened_mut(), first * ENTRY_LEN as u64);
        (first..).zip(entries)
    }

    fn find(&self, key: &Key) -> Option<(u64, Entry)> {
        self.set_of(key).find(|(_, entry)| entry.starts_with(key))
    }

    fn note_use(&self, slot: u64, key: &Key, checksum: [u8; 4]) -> io::Result<()> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        self.index.write_all_at(&[&key[..], &checksum, &now.to_be_bytes()].concat(), slot * ENTRY_LEN as u64)
    }

    pub(super) fn has(&self, key: &Key) -> bool {
        self.find(key).is_some()
    }

    pub(super) fn get(&self, key: &Key, len: usize) -> Option<Vec<u8>> {
        let (slot, entry) = self.find(key)?;
        let mut bytes = vec![0; len];
        self.blocks.read_exact_at(&mut bytes, slot * BLOCK_LEN).ok()?;
        let checksum = checksum(key, &bytes);
        if entry[16..20] != checksum {
            return None;
        }
        // Failing only lets the block go sooner.
        let _ = self.note_use(slot, key, checksum);
        Some(bytes)
    }

    pub(super) fn put(&self, key: &Key, bytes: &[u8]) {
        let checksum = checksum(key, bytes);
        let choose = || {
            let _choosing = self.choosing.lock();
            let oldest =
                self.set_of(key).min_by_key(|(_, entry)| (!entry.starts_with(key), entry[20..].to_vec()));
            let slot = oldest.map_or(0, |(slot, _)| slot);
            self.note_use(slot, key, checksum).map(|()| slot)
        };
        if let Err(error) = choose().and_then(|slot| self.blocks.write_all_at(bytes, slot * BLOCK_LEN)) {
            self.remove(key);
            self.warned.call_once(|| {
                tracing::warn!("cannot write to the read cache in {}: {error}", self.directory.display())
            });
        }
    }

    pub(super) fn remove(&self, key: &Key) {
        if let Some((slot, _)) = self.find(key) {
            // An entry that stays is still checked when it is used.
            let _ = self.index.write_all_at(&[0; ENTRY_LEN], slot * ENTRY_LEN as u64);
        }
    }
}

#[test]
fn the_cache_keeps_the_most_recent_blocks_within_its_size_and_never_returns_damaged_ones() {
    let directory = tempfile::tempdir().unwrap();
    let [cache, other] = [Some(2 << 20), None].map(|size| DiskCache::open(directory.path(), size).unwrap());
    let block = |number: u64| (key(&blake3::hash(b"object"), number), vec![number as u8; BLOCK_LEN as usize]);
    let is_kept = |number| {
        let (key, bytes) = block(number);
        other.get(&key, bytes.len()).inspect(|found| assert!(*found == bytes)).is_some()
    };
    for (key, bytes) in (0..40).map(block) {
        cache.put(&key, &bytes);
        assert!(is_kept(0));
    }
    let kept = || (0..40).filter(|number| is_kept(*number)).collect::<Vec<_>>();
    assert_eq!(kept(), [0, 33, 34, 35, 36, 37, 38, 39]);
    assert_eq!(cache.blocks.metadata().unwrap().len(), 2 << 20);
    cache.blocks.write_all_at(b"!", 77).unwrap();
    assert_eq!(kept().len(), 7);
}
