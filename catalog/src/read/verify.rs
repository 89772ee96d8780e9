//! Proving that one backup is intact: every stored byte is read and accounted for.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pgthaw_pgformat::PAGE_SIZE;

use super::backup_file::BackupFile;
use super::chain::{Chain, FileId};
use super::fetch::requests;
use crate::error::Flaw;
use crate::format::PageHash;
use crate::format::frame::{self, PageList};
use crate::format::map::IndexEntry;
use crate::format::record::{Kind, Location};
use crate::{Result, parallel};

const FRAMES_PER_JOB: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Check each record's CRC.
    Records,
    /// Also decompress each frame and compare each page with its hash.
    Pages,
}

/// A file's frames in reading order, each with the place of its first hash.
struct Frames<'a> {
    path: &'a [u8],
    frames: Vec<(Location, PageList, usize)>,
    hashes: Vec<[u8; 16]>,
}

struct Verifier<'a> {
    backup: &'a BackupFile,
    depth: Depth,
    accounted: AtomicU64,
    progress: &'a (dyn Fn(u64) -> Result<()> + Sync),
}

impl<'a> Verifier<'a> {
    fn account(&self, bytes: u64) -> Result<()> {
        self.accounted.fetch_add(bytes, Ordering::Relaxed);
        (self.progress)(bytes)
    }

    /// Checks a file's map, hashes and zero runs, and returns what is left to check.
    fn load(&self, stored: &'a IndexEntry) -> Result<Arc<Frames<'a>>> {
        let map = self.backup.map(stored)?;
        let hashes = self.backup.with_hashes(stored, &map, <[_]>::to_vec)?;
        self.account(u64::from(stored.map.len) + u64::from(stored.hashes.len))?;
        for (pages, at) in &map.zeros {
            let mut expected = Vec::new();
            frame::put_zeros(&mut expected, &stored.path, pages);
            let what = || format!("page {} of {}", pages.start, stored.path.escape_ascii());
            let compare =
                |payload: &[u8]| (payload == expected).then_some(()).ok_or("it contradicts the map".into());
            self.backup.records.parse(*at, Kind::Zeros, what, compare)?;
            self.account(at.len.into())?;
        }
        let mut next_hash = 0;
        let mut frames = Vec::with_capacity(map.frames.len());
        for (pages, at) in map.frames {
            frames.push((at, pages, next_hash));
            next_hash += pages.len();
        }
        frames.sort_unstable_by_key(|(at, ..)| *at);
        Ok(Arc::new(Frames { path: &stored.path, frames, hashes }))
    }

    fn check(
        &self,
        file: &Frames<'_>,
        share: Range<usize>,
        fetched: &mut Vec<u8>,
        decoded: &mut Vec<u8>,
    ) -> Result<()> {
        for (_, range, frames) in requests(&file.frames[share], |(at, ..)| (self.backup, *at)) {
            let bytes = self.backup.records.read(range, fetched)?;
            for (at, pages, first_hash) in frames {
                let mut check = || {
                    let frame = self.backup.frame_in(range, bytes, *at, file.path)?;
                    if frame.pages != *pages {
                        return Err(Flaw::from("its frame does not match the map"));
                    }
                    if self.depth == Depth::Pages {
                        decoded.resize(frame.data.raw_len, 0);
                        frame.data.unpack_into(decoded)?;
                        let mut pages = decoded.chunks(PAGE_SIZE).zip(&file.hashes[*first_hash..]);
                        if !pages.all(|(page, hash)| PageHash::of(page).0 == *hash) {
                            return Err(Flaw::from("its frame does not match its hashes"));
                        }
                    }
                    Ok(())
                };
                check().map_err(|flaw| {
                    self.backup.damaged(flaw.within(format_args!(
                        "page {} of {}",
                        pages[0],
                        file.path.escape_ascii()
                    )))
                })?;
            }
            self.account(frames.iter().map(|(at, ..)| u64::from(at.len)).sum())?;
        }
        Ok(())
    }
}

/// Verifies the newest backup of a chain, and that with its ancestors it rebuilds each file as it was read.
/// The ancestors' frames are not read. `progress` is told of stored bytes checked, and may stop the work.
pub fn verify_chain_top(
    chain: &Chain,
    depth: Depth,
    threads: usize,
    progress: &(dyn Fn(u64) -> Result<()> + Sync),
) -> Result<()> {
    let backup = &*chain.layers[0];
    let verifier = Verifier { backup, depth, accounted: AtomicU64::new(0), progress };
    verifier.account(backup.overhead_bytes())?;
    let jobs = backup.index.iter().flat_map(|stored| match verifier.load(stored) {
        Ok(file) => (0..file.frames.len())
            .step_by(FRAMES_PER_JOB)
            .map(|first| Ok((file.clone(), first..file.frames.len().min(first + FRAMES_PER_JOB))))
            .collect(),
        Err(error) => vec![Err(error)],
    });
    parallel::run(threads, jobs, |mut jobs| {
        let (mut fetched, mut decoded) = (Vec::new(), Vec::new());
        jobs.try_for_each(|job| {
            job.and_then(|(file, share)| verifier.check(&file, share, &mut fetched, &mut decoded))
        })
    })?;
    if verifier.accounted.into_inner() != backup.stored_bytes() {
        return Err(backup.damaged("it holds bytes that its maps do not account for".into()));
    }
    parallel::run(threads, chain.files(), |mut files| {
        files.try_for_each(|(file, _)| chain.hashes(file).and_then(|_| progress(0)))
    })
}

/// The hash of each page of one file.
pub struct PageHashes(Vec<PageHash>);

impl Chain {
    pub fn page_hashes(&self, file: FileId) -> Result<PageHashes> {
        self.hashes(file).map(PageHashes)
    }
}

/// Checks bytes that came out of a chain against what the backup read from the source, end to end. A
/// file's pieces may be added in any order, from any thread.
pub struct ImageCheck<'a> {
    chain: &'a Chain,
    digests: Vec<parking_lot::Mutex<u128>>,
}

impl<'a> ImageCheck<'a> {
    pub fn new(chain: &'a Chain) -> Self {
        Self { chain, digests: chain.entries().iter().map(|_| Default::default()).collect() }
    }

    /// `bytes` begin at a page boundary, and end at one or at the file's end.
    pub fn add(&self, file: FileId, offset: u64, bytes: &[u8]) {
        let pages = ((offset / PAGE_SIZE as u64) as u32..).zip(bytes.chunks(PAGE_SIZE));
        let sum = pages.fold(0, |sum, (number, page)| PageHash::of(page).add_to(sum, number));
        let mut digest = self.digests[file.0 as usize].lock();
        *digest = digest.wrapping_add(sum);
    }

    /// Adds those pages of `bytes` that are as in the backup, and returns the ranges of the others.
    pub fn add_matching(
        &self,
        file: FileId,
        offset: u64,
        bytes: &[u8],
        expected: &PageHashes,
    ) -> Vec<Range<usize>> {
        let (first, mut sum, mut differing) =
            ((offset / PAGE_SIZE as u64) as u32, 0, Vec::<Range<usize>>::new());
        for (number, page) in (first..).zip(bytes.chunks(PAGE_SIZE)) {
            let (hash, start) = (PageHash::of(page), (number - first) as usize * PAGE_SIZE);
            match differing.last_mut() {
                _ if expected.0.get(number as usize) == Some(&hash) => sum = hash.add_to(sum, number),
                Some(last) if last.end == start => last.end += page.len(),
                _ => differing.push(start..start + page.len()),
            }
        }
        let mut digest = self.digests[file.0 as usize].lock();
        *digest = digest.wrapping_add(sum);
        differing
    }

    /// Call once all of the file has been added.
    pub fn confirm(&self, file: FileId) -> Result<()> {
        self.chain.check_digest(file, *self.digests[file.0 as usize].lock())
    }
}
