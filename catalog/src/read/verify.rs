//! Proving that one backup is intact: every stored byte is read and accounted for.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pgthaw_pgformat::{PAGE_SIZE, paths};

use super::backup_file::BackupFile;
use super::chain::Chain;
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
    verify(chain, depth, threads, progress, None)
}

/// The same for all that a child can build on, which the backup's own WAL is no part of.
pub fn verify_chain_top_but_wal(
    chain: &Chain,
    depth: Depth,
    threads: usize,
    progress: &(dyn Fn(u64) -> Result<()> + Sync),
) -> Result<()> {
    verify(chain, depth, threads, progress, Some(paths::WAL_DIRECTORY))
}

fn is_in(directory: Option<&str>, path: &[u8]) -> bool {
    directory.is_some_and(|directory| paths::split(path).0 == directory.as_bytes())
}

fn verify(
    chain: &Chain,
    depth: Depth,
    threads: usize,
    progress: &(dyn Fn(u64) -> Result<()> + Sync),
    left_out: Option<&str>,
) -> Result<()> {
    let backup = &*chain.layers[0];
    let verifier = Verifier { backup, depth, accounted: AtomicU64::new(0), progress };
    verifier.account(backup.overhead_bytes())?;
    let files = backup.index.iter().filter(|stored| !is_in(left_out, &stored.path));
    let jobs = files.flat_map(|stored| match verifier.load(stored) {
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
    if left_out.is_none() && verifier.accounted.into_inner() != backup.stored_bytes() {
        return Err(backup.damaged("it holds bytes that its maps do not account for".into()));
    }
    chain.check_hashes_but(left_out, threads, progress)
}

impl Chain {
    /// Verifies that the page hashes of its backups add up to each file as it was read.
    pub fn check_hashes(&self, threads: usize, progress: &(dyn Fn(u64) -> Result<()> + Sync)) -> Result<()> {
        self.check_hashes_but(None, threads, progress)
    }

    /// The same, apart from the backup's own WAL.
    pub fn check_hashes_but_wal(
        &self,
        threads: usize,
        progress: &(dyn Fn(u64) -> Result<()> + Sync),
    ) -> Result<()> {
        self.check_hashes_but(Some(paths::WAL_DIRECTORY), threads, progress)
    }

    fn check_hashes_but(
        &self,
        left_out: Option<&str>,
        threads: usize,
        progress: &(dyn Fn(u64) -> Result<()> + Sync),
    ) -> Result<()> {
        let files = self.files().filter(|(_, entry)| !is_in(left_out, &entry.path));
        parallel::run(threads, files, |mut files| {
            files.try_for_each(|(file, _)| self.hashes(file).and_then(|_| progress(0)))
        })
    }
}
