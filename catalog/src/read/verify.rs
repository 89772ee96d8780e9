//! Proving that one backup is intact: every stored byte is read and accounted for.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pgthaw_pgformat::{PAGE_SIZE, paths};

use super::backup_file::BackupFile;
use super::chain::Chain;
use super::fetch::requests;
use crate::error::Flaw;
use crate::format::digest::PageHash;
use crate::format::frame::{self, PageList};
use crate::format::map::IndexEntry;
use crate::format::record::{Kind, Location};
use crate::{Image, Progress, Result, parallel};

const FRAMES_PER_JOB: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Check each record's CRC.
    Records,
    /// Also decompress each frame and compare each page with its hash.
    Pages,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Whole,
    /// All that a child can build on, which the backup's own WAL is no part of.
    AsParent,
}

impl Scope {
    fn includes(self, path: &[u8]) -> bool {
        self == Scope::Whole || paths::split(path).0 != paths::WAL_DIRECTORY.as_bytes()
    }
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
    progress: Progress<'a>,
}

impl<'a> Verifier<'a> {
    fn account(&self, bytes: u64) -> Result<()> {
        self.accounted.fetch_add(bytes, Ordering::Relaxed);
        (self.progress)(bytes)
    }

    /// Checks a file's map, hashes and zero runs, and returns its frames in shares that are still to be checked.
    fn load(&self, stored: &'a IndexEntry) -> Result<Vec<(Arc<Frames<'a>>, Range<usize>)>> {
        let map = self.backup.map(stored)?;
        let hashes = self.backup.with_hashes(stored, &map, <[_]>::to_vec)?;
        self.account(u64::from(stored.map.len) + u64::from(stored.hashes.len))?;
        for (pages, at) in &map.zeros {
            let mut expected = Vec::new();
            frame::put_zeros(&mut expected, &stored.path, pages);
            let what = format!("page {} of {}", pages.start, stored.path.escape_ascii());
            let compare = |payload: &[u8]| {
                if payload == expected { Ok(()) } else { Err("it contradicts the map".into()) }
            };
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
        let count = frames.len();
        let file = Arc::new(Frames { path: &stored.path, frames, hashes });
        let firsts = (0..count).step_by(FRAMES_PER_JOB);
        Ok(firsts.map(|first| (file.clone(), first..count.min(first + FRAMES_PER_JOB))).collect())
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
                check().map_err(|flaw| self.backup.damaged_at(file.path, pages[0], flaw))?;
            }
            self.account(frames.iter().map(|(at, ..)| u64::from(at.len)).sum())?;
        }
        Ok(())
    }
}

impl Chain {
    /// Verifies its newest backup, and that with its ancestors it rebuilds each file as it was read. The ancestors'
    /// frames are not read. `progress` counts stored bytes.
    pub fn verify_top(
        &self,
        scope: Scope,
        depth: Depth,
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<()> {
        let backup = &*self.layers[0];
        let verifier = Verifier { backup, depth, accounted: AtomicU64::new(0), progress };
        verifier.account(backup.overhead_bytes())?;
        let files = backup.index.iter().filter(|stored| scope.includes(&stored.path));
        parallel::run(threads, files.flat_map(|stored| parallel::spread(verifier.load(stored))), |jobs| {
            let mut fetched = Vec::new();
            let mut decoded = Vec::new();
            for job in jobs {
                let (file, share) = job?;
                verifier.check(&file, share, &mut fetched, &mut decoded)?;
            }
            Ok::<_, crate::Error>(())
        })?;
        if scope == Scope::Whole && verifier.accounted.into_inner() != backup.stored_bytes() {
            return Err(backup.damaged("it holds bytes that its maps do not account for".into()));
        }
        self.check_hashes(scope, threads, progress)
    }

    /// Verifies that the page hashes of its backups add up to each file as it was read.
    pub fn check_hashes(&self, scope: Scope, threads: usize, progress: Progress<'_>) -> Result<()> {
        parallel::each(threads, self.files().filter(|(_, entry)| scope.includes(&entry.path)), |(file, _)| {
            self.hashes(file)?;
            progress(0)
        })
    }
}
