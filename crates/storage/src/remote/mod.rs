//! Reading objects across a network, where a request costs far more than its bytes.
//!
//! An object is read in blocks. A block is taken from memory, else from the cache on disk, else from the
//! store; neighbours that are missing come in one request. Whoever first needs a block fetches it, and others
//! wait for that block alone, so a slow request delays only the reads that need its bytes. A failure is not
//! remembered: the next read asks again.

mod disk;
mod pace;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use moka::sync::Cache;
use tokio::sync::Semaphore;

pub use self::disk::DiskCache;
use self::pace::Pace;
use crate::runtime::runtime;
use crate::{Error, Object, Result};

const BLOCK_LEN: u64 = 256 << 10;
/// Opening an object fetches this much, which is all of a document and the header of anything else.
pub(crate) const HEAD_LEN: u64 = 20 << 10;
const MEMORY_BLOCKS: u64 = (96 << 20) / BLOCK_LEN;
const REQUEST_LEN: u64 = 2 << 20;
/// How many requests may run ahead of the reads at once, and how many more may wait for their turn.
const RUNNING_AHEAD: usize = 16;
const WAITING_AHEAD: usize = 256;

#[derive(Default)]
pub struct ReadOptions {
    /// The most that one request asks for, rounded up to 256 KiB; 0 for the default.
    pub request_len: usize,
    pub cache: Option<DiskCache>,
}

/// What opening an object has found.
pub(crate) struct Opened {
    pub(crate) name: String,
    pub(crate) size: u64,
    /// Changes when the object is replaced.
    pub(crate) version: String,
    pub(crate) head: Vec<u8>,
}

/// Fetches a range of the object that was opened, or fails if that has been replaced.
type Source = Box<dyn Fn(Range<u64>) -> Result<Vec<u8>> + Send + Sync>;
type Block = Arc<OnceLock<Result<Vec<u8>>>>;

/// A block's place in memory.
enum Claim {
    /// It is new, and the caller must fill it.
    Ours(Block),
    /// It is filled, or someone else is fetching it.
    Taken(Block),
}

/// What the open objects of one store share.
pub(crate) struct Fetcher {
    memory: Cache<(u64, u64), Block>,
    disk: Option<DiskCache>,
    blocks_per_request: usize,
    pace: Pace,
    running: Semaphore,
    waiting: Arc<Semaphore>,
    opened: AtomicU64,
}

impl Fetcher {
    pub(crate) fn new(options: ReadOptions) -> Arc<Self> {
        let request_len = if options.request_len == 0 { REQUEST_LEN } else { options.request_len as u64 };
        Arc::new(Self {
            memory: Cache::builder()
                .max_capacity(MEMORY_BLOCKS)
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
            disk: options.cache,
            blocks_per_request: request_len.div_ceil(BLOCK_LEN) as usize,
            pace: Pace::new(),
            running: Semaphore::new(RUNNING_AHEAD),
            waiting: Arc::new(Semaphore::new(WAITING_AHEAD)),
            opened: AtomicU64::new(0),
        })
    }

    pub(crate) fn object(self: &Arc<Self>, opened: Opened, source: Source) -> Box<dyn Object> {
        let Opened { name, size, version, head } = &opened;
        // pg_receivewal writes to a partial segment in place, so that is not cached.
        let is_cached = self.disk.is_some() && !name.ends_with(".partial");
        let identity = is_cached
            .then(|| blake3::hash(&[format!("{name}\0{size}\0{version}\0").as_bytes(), head].concat()));
        let number = self.opened.fetch_add(1, Ordering::Relaxed);
        Box::new(Arc::new(Blocks { fetcher: self.clone(), number, identity, opened, source }))
    }
}

struct Blocks {
    fetcher: Arc<Fetcher>,
    /// Names the object in memory.
    number: u64,
    /// Names it on disk, for every process.
    identity: Option<blake3::Hash>,
    opened: Opened,
    source: Source,
}

impl Blocks {
    fn covering(&self, range: Range<u64>) -> Range<u64> {
        let end = range.end.min(self.opened.size);
        if end <= range.start.max(self.opened.head.len() as u64) {
            return 0..0;
        }
        range.start / BLOCK_LEN..end.div_ceil(BLOCK_LEN)
    }

    fn bytes_of(&self, index: u64) -> Range<u64> {
        index * BLOCK_LEN..self.opened.size.min((index + 1).saturating_mul(BLOCK_LEN))
    }

    fn on_disk(&self, index: u64) -> Option<(&DiskCache, disk::Key)> {
        Some((self.fetcher.disk.as_ref()?, disk::key(self.identity.as_ref()?, index)))
    }

    fn is_on_disk(&self, index: u64) -> bool {
        self.on_disk(index).is_some_and(|(disk, key)| disk.has(&key))
    }

    fn claim(&self, index: u64) -> Claim {
        let entry = self.fetcher.memory.entry((self.number, index)).or_default();
        if entry.is_fresh() { Claim::Ours(entry.into_value()) } else { Claim::Taken(entry.into_value()) }
    }

    /// Others wait for the answer, so there must be one even if the request panics.
    fn request(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let failed = |why| Err(Error::failed("read", &self.opened.name, why));
        let len = range.end - range.start;
        let bytes = self.fetcher.pace.timed(len, || {
            catch_unwind(AssertUnwindSafe(|| (self.source)(range)))
                .unwrap_or_else(|_| failed("the request panicked"))
        })?;
        if bytes.len() as u64 != len {
            return failed("the answer has another length than was asked for");
        }
        Ok(bytes)
    }

    /// Fills the blocks, with one request for each run of neighbours. After a failure, the rest fail too.
    fn fetch(&self, claimed: &[(u64, Block)]) {
        let mut fetched = Ok(Vec::new());
        for run in claimed.chunk_by(|a, b| a.0 + 1 == b.0) {
            let range = self.bytes_of(run[0].0).start..self.bytes_of(run[run.len() - 1].0).end;
            fetched = fetched.and_then(|_| self.request(range));
            match &fetched {
                Ok(bytes) => {
                    let pieces = run.iter().zip(bytes.chunks(BLOCK_LEN as usize));
                    // Those who wait get all their blocks before the disk does.
                    for ((_, block), piece) in pieces.clone() {
                        let _ = block.set(Ok(piece.to_vec()));
                    }
                    for ((index, _), piece) in pieces {
                        if let Some((disk, key)) = self.on_disk(*index) {
                            disk.put(&key, piece);
                        }
                    }
                }
                Err(error) => {
                    for (index, block) in run {
                        self.fetcher.memory.invalidate(&(self.number, *index));
                        let _ = block.set(Err(error.duplicate()));
                    }
                }
            }
        }
    }

    /// These blocks, each of them filled or being fetched by someone else.
    fn obtain(&self, indexes: Range<u64>) -> Vec<(u64, Block)> {
        let mut blocks = Vec::new();
        let mut missing = Vec::new();
        for index in indexes {
            let claim = self.claim(index);
            if let Claim::Ours(block) = &claim {
                match self.on_disk(index).and_then(|(disk, key)| disk.get(&key, self.bytes_of(index).count()))
                {
                    Some(bytes) => drop(block.set(Ok(bytes))),
                    None => missing.push((index, block.clone())),
                }
            }
            let (Claim::Ours(block) | Claim::Taken(block)) = claim;
            blocks.push((index, block));
        }
        self.fetch(&missing);
        blocks
    }

    fn fetch_ahead(&self, indexes: &[u64]) {
        let mut missing = Vec::new();
        for &index in indexes {
            if !self.is_on_disk(index)
                && let Claim::Ours(block) = self.claim(index)
            {
                missing.push((index, block));
            }
        }
        self.fetch(&missing);
    }
}

impl Object for Arc<Blocks> {
    fn size(&self) -> u64 {
        self.opened.size
    }

    fn read_at(&self, offset: u64, mut buffer: &mut [u8]) -> Result<()> {
        let end = offset.checked_add(buffer.len() as u64).filter(|end| *end <= self.opened.size);
        let end = end.ok_or_else(|| Error::TooShort(self.opened.name.clone()))?;
        if let Some(bytes) = self.opened.head.get(offset as usize..end as usize) {
            buffer.copy_from_slice(bytes);
            return Ok(());
        }
        let wanted = self.covering(offset..end);
        let step = self.fetcher.blocks_per_request as u64;
        for first in wanted.clone().step_by(step as usize) {
            let next = (first + step) * BLOCK_LEN;
            self.prefetch(next..end.min(next + RUNNING_AHEAD as u64 * REQUEST_LEN / 2));
            for (index, block) in self.obtain(first..wanted.end.min(first + step)) {
                let bytes = block.wait().as_ref().map_err(Error::duplicate)?;
                let bytes = &bytes[offset.saturating_sub(index * BLOCK_LEN) as usize..];
                let (filled, rest) = buffer.split_at_mut(bytes.len().min(buffer.len()));
                filled.copy_from_slice(&bytes[..filled.len()]);
                buffer = rest;
            }
        }
        Ok(())
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn is_at_hand(&self, range: Range<u64>) -> bool {
        self.covering(range).all(|index| match self.fetcher.memory.get(&(self.number, index)) {
            Some(block) => block.get().is_some(),
            None => self.is_on_disk(index),
        })
    }

    /// A block is claimed only when its request starts, so no read waits for one that is still in line.
    fn prefetch(&self, range: Range<u64>) {
        let is_missing = |index: &u64| !self.fetcher.memory.contains_key(&(self.number, *index));
        let missing: Vec<u64> =
            self.covering(range).take(MEMORY_BLOCKS as usize).filter(is_missing).collect();
        let allowed_len = self.fetcher.pace.allowed_len();
        let blocks_per_request = (allowed_len / BLOCK_LEN).clamp(1, self.fetcher.blocks_per_request as u64);
        // A request takes as many of the turns as is its share of what is allowed.
        let turns = (RUNNING_AHEAD as u64 * blocks_per_request * BLOCK_LEN / allowed_len)
            .clamp(1, RUNNING_AHEAD as u64);
        for indexes in missing.chunks(blocks_per_request as usize).map(<[u64]>::to_vec) {
            let Ok(runtime) = runtime() else { return };
            let Ok(place) = self.fetcher.waiting.clone().try_acquire_owned() else { return };
            let fetcher = self.fetcher.clone();
            let object = Arc::downgrade(self);
            runtime.spawn(async move {
                let _place = place;
                let _turns = fetcher.running.acquire_many(turns as u32).await;
                let fetch = move || object.upgrade().map(|object| object.fetch_ahead(&indexes));
                tokio::task::spawn_blocking(fetch).await
            });
        }
    }

    fn distrust(&self, range: Range<u64>) {
        for index in self.covering(range) {
            self.fetcher.memory.invalidate(&(self.number, index));
            if let Some((disk, key)) = self.on_disk(index) {
                disk.remove(&key);
            }
        }
    }
}
