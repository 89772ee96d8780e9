//! Segments fetched ahead of the server's asking for them.
//!
//! Only whole, verified segments are kept, and never the fact that one was absent. They are not synced,
//! and belong to one recovery, so their directory's name changes with the archive, the data directory and
//! each boot of the machine.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;

use pgthaw_catalog::{Archive, SegmentReader, WalFile, parallel};
use pgthaw_pgformat::wal::SegmentName;

use super::get::{GetOptions, save};
use crate::{IoContext, Result};

const PREFIX: &str = "pgthaw_prefetch_";

pub(super) struct Prefetcher<'a> {
    archive: &'a Archive,
    options: &'a GetOptions,
    parent: PathBuf,
    directory: PathBuf,
}

impl<'a> Prefetcher<'a> {
    pub(super) fn new(archive: &'a Archive, options: &'a GetOptions) -> Self {
        // A server runs its command in the data directory, and a restore makes this file anew.
        let restore =
            fs::metadata("PG_VERSION").map(|file| (file.ino(), file.ctime(), file.ctime_nsec())).ok();
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
        let key = format!("{} {} {restore:?} {boot:?}", archive.describe(), options.system_id);
        let parent = options.prefetch_directory.clone().unwrap_or_else(|| options.wal_directory().to_owned());
        let directory = parent.join(format!("{PREFIX}{:08x}", crc32fast::hash(key.as_bytes())));
        Self { archive, options, parent, directory }
    }

    /// Moves a segment that was fetched earlier to the destination, if there is one.
    pub(super) fn take(&self, name: SegmentName) -> bool {
        let (path, destination) = (self.directory.join(name.to_string()), &self.options.destination);
        let copy = |error: std::io::Error| match error.kind() {
            std::io::ErrorKind::CrossesDevices => {
                fs::copy(&path, destination).and_then(|_| fs::remove_file(&path))
            }
            _ => Err(error),
        };
        let taken = self.options.batch_size > 1 && fs::rename(&path, destination).or_else(copy).is_ok();
        // The directory goes with its last segment.
        let _ = taken.then(|| fs::remove_dir(&self.directory));
        taken
    }

    /// Removes whatever was fetched ahead. In the server's own `pg_wal`, that includes earlier recoveries';
    /// a directory that the user has named may serve other servers too.
    pub(super) fn clear(&self) {
        if self.options.batch_size == 1 {
            return;
        }
        let earlier = fs::read_dir(&self.parent).into_iter().flatten().flatten().filter(|entry| {
            self.options.prefetch_directory.is_none()
                && entry.file_name().to_string_lossy().starts_with(PREFIX)
        });
        // What cannot be removed only takes up room.
        earlier
            .map(|entry| entry.path())
            .chain([self.directory.clone()])
            .for_each(|path| drop(fs::remove_dir_all(path)));
    }

    /// Saves the segment that was asked for, and at the same time those that follow it.
    pub(super) fn save_with_followers(&self, name: SegmentName, reader: SegmentReader<'_>) -> Result<()> {
        self.clear();
        let size = reader.identity.segment_size;
        let names =
            std::iter::successors(Some(name), |name| Some(name.next(size))).take(self.options.batch_size);
        let mut asked = Some(reader);
        parallel::run(self.options.threads, names.map(|name| (name, asked.take())), |mut jobs| {
            jobs.try_for_each(|job| match job {
                (_, Some(reader)) => save(reader, &self.options.destination, self.options),
                // The server will ask for this one itself, and hear of any failure then.
                (name, None) => self.prefetch(name).or_else(|error| {
                    tracing::debug!("cannot fetch {name} ahead of its turn: {error}");
                    Ok(())
                }),
            })
        })
    }

    fn prefetch(&self, name: SegmentName) -> Result<()> {
        let Some(reader) = self.archive.open(WalFile::Segment(name))? else { return Ok(()) };
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.directory)
            .doing("create", &self.directory)?;
        save(reader, &self.directory.join(name.to_string()), self.options)
    }
}
