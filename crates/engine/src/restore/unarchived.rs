//! Setting aside the WAL that an incremental restore would destroy.
//!
//! A server that has crashed has its last commits only in its `pg_wal`. Restoring over it is the usual repair, and must
//! not be what loses them.

use std::fs::{self, DirBuilder, File};
use std::io::Read;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use pgthaw_catalog::{BackupId, ImageWal, LiveWal, WalFile};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_storage::durable;

use super::existing::contents;
use crate::recovery::{Plan, shell_word};
use crate::unfinished::name_in_archive;
use crate::{IoContext, Result, snapshot};

/// The directory, in `pg_wal`, where there is no room beside the data directory. No restore removes it.
pub(super) const INSIDE: &str = "pgthaw_unarchived";
const PIECE_LEN: usize = 1 << 20;

/// Whether a file is the backup's own, as a restore left it.
fn is_in_image(plan: &Plan, name: SegmentName, path: &Path) -> Result<bool> {
    let Some(own) = ImageWal::new(&*plan.image).file(name) else {
        return Ok(false);
    };
    let mut file = File::open(path).doing("open", path)?;
    let mut ours = vec![0; PIECE_LEN];
    let mut theirs = vec![0; PIECE_LEN];
    for offset in (0..plan.image.entry(own).len).step_by(PIECE_LEN) {
        plan.image.read_at(own, offset, &mut ours)?;
        if file.read_exact(&mut theirs).is_err() || ours != theirs {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The segments in one directory of which there is no other copy.
pub(super) struct Unarchived {
    directory: PathBuf,
    /// Each with the name that it would have in the archive.
    segments: Vec<(WalFile, PathBuf)>,
}

/// `directories` are those from which the restore will clear WAL away.
pub(super) fn find(plan: &Plan, directories: Vec<PathBuf>) -> Result<Vec<Unarchived>> {
    let mut found = Vec::new();
    for directory in directories {
        let segments = find_in(plan, &directory)?;
        if !segments.is_empty() {
            found.push(Unarchived { directory, segments });
        }
    }
    Ok(found)
}

fn find_in(plan: &Plan, directory: &Path) -> Result<Vec<(WalFile, PathBuf)>> {
    let mut unarchived = Vec::new();
    let mut is_all_in_image = true;
    for path in contents(directory)? {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let Ok(file) = name.parse::<WalFile>() else { continue };
        let Some((segment, (identity, start))) = file.segment().zip(LiveWal::header(&path)) else { continue };
        let is_written = segment.start(identity.segment_size) == Some(start);
        let is_superseded = directory.join(format!("archive_status/{name}.done")).exists()
            && start < identity.segment_size.segment_start(plan.image.info().start_lsn);
        if !is_written || is_superseded {
            continue;
        }
        let file = name_in_archive(file, &path)?;
        if let Some(archive) = &plan.archive
            && (archive.has_copy_of(WalFile::Segment(segment), &path)?
                || archive.has_copy_of(WalFile::Partial(segment), &path)?)
        {
            continue;
        }
        is_all_in_image = is_all_in_image && is_in_image(plan, segment, &path)?;
        unarchived.push((file, path));
    }
    // The backup's own segments are not lost. They go with any others, as only they show that those continue it.
    Ok(if is_all_in_image { Vec::new() } else { unarchived })
}

/// Makes a directory in `parent` that did not exist before, named by the time.
fn make_place(parent: &Path) -> std::io::Result<PathBuf> {
    DirBuilder::new().recursive(true).mode(0o700).create(parent)?;
    loop {
        let place = parent.join(BackupId::at(Timestamp::now()).as_str());
        match DirBuilder::new().mode(0o700).create(&place) {
            Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => {}
            made => return made.map(|()| place),
        }
    }
}

impl Unarchived {
    pub(super) fn describe(&self) -> String {
        format!("{} WAL segments in {} are not in the archive", self.segments.len(), self.directory.display())
    }

    /// Gives the segments durable second names, or copies, beside the data directory. They stay where they are too, so
    /// the old cluster is whole until the restore changes it. Returns the directory.
    pub(super) fn set_aside(&self, pgdata: &Path) -> Result<PathBuf> {
        let mut beside = pgdata.as_os_str().to_owned();
        beside.push(".unarchived-wal");
        let inside = self.directory.join(INSIDE);
        let place =
            make_place(Path::new(&beside)).or_else(|_| make_place(&inside)).doing("create", &inside)?;
        let mut histories = contents(&self.directory)?;
        histories.retain(|path| path.extension().is_some_and(|extension| extension == "history"));
        let segments = self.segments.iter().map(|(file, path)| (path, place.join(file.to_string())));
        let histories = histories.iter().map(|path| (path, place.join(path.file_name().unwrap_or_default())));
        for (source, target) in segments.chain(histories) {
            fs::hard_link(source, &target)
                .or_else(|_| fs::copy(source, &target).map(drop))
                .doing("write", &target)?;
            File::open(&target).and_then(|file| file.sync_all()).doing("sync", &target)?;
        }
        for directory in place.ancestors().take(3) {
            durable::sync_directory(directory).doing("sync", directory)?;
        }
        Ok(place)
    }

    /// Says where the segments are kept, and how their commits are recovered. By then the restored server may have
    /// begun a timeline of its own, which a restore would follow unless it is told theirs.
    pub(super) fn warn(&self, place: &Path, archive_get: &[String]) {
        // A server's command has each percent sign twice, and one that is typed does not.
        let typed = |word: &str| shell_word(word).replace("%%", "%");
        let last = self.segments.iter().filter_map(|(file, _)| file.segment()).max();
        let mut advice = String::new();
        let is_of_snapshot = snapshot::timeline_in(&self.directory).is_some();
        if let ([program, _, catalog @ ..], Some(last), false) = (archive_get, last, is_of_snapshot) {
            let catalog: Vec<String> = catalog.iter().map(|word| typed(word)).collect();
            advice = format!(
                "; to recover their commits, run `for file in {}/0*; do {} archive-push {} --wal-file-path=\"$file\"; \
                 done`, and restore again with the target `--recovery-target-stop=latest --recovery-target-timeline={}`",
                typed(&place.to_string_lossy()),
                typed(program),
                catalog.join(" "),
                last.timeline
            );
        }
        tracing::warn!(
            "{}, and this restore does not replay them; they are kept in {}{advice}; for a mere copy, \
             --discard-unarchived-wal keeps none",
            self.describe(),
            place.display()
        );
    }
}
