//! A disk that can lose power: it remembers what each file held when it was last synced, and what has been
//! written since.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

#[derive(Default)]
struct Shadow {
    durable: Vec<u8>,
    /// Each sector's share of each write.
    unsynced: Vec<(usize, Vec<u8>)>,
}

#[derive(Default)]
struct Disk {
    files: HashMap<PathBuf, Shadow>,
    /// How many more syncs succeed before the power goes.
    syncs_left: Option<usize>,
}

thread_local!(static DISK: RefCell<Disk> = RefCell::default());

pub(crate) fn synced(path: &Path) {
    let shadow = Shadow { durable: std::fs::read(path).unwrap(), unsynced: Vec::new() };
    DISK.with_borrow_mut(|disk| disk.files.insert(path.into(), shadow));
}

pub(crate) fn written(path: &Path, offset: u64, bytes: &[u8]) {
    DISK.with_borrow_mut(|disk| {
        let Some(shadow) = disk.files.get_mut(path) else { return };
        let (first, rest) = bytes.split_at((512 - offset as usize % 512).min(bytes.len()));
        let mut at = offset as usize;
        for piece in [first].into_iter().chain(rest.chunks(512)) {
            shadow.unsynced.push((at, piece.to_vec()));
            at += piece.len();
        }
    });
}

pub(crate) fn sync(path: &Path) -> io::Result<()> {
    let left = DISK.with_borrow_mut(|disk| {
        disk.syncs_left.inspect(|left| disk.syncs_left = Some(left.saturating_sub(1)))
    });
    if left == Some(0) {
        return Err(io::Error::other("the power has gone"));
    }
    synced(path);
    Ok(())
}

pub(super) fn fail_after(syncs: usize) {
    DISK.with_borrow_mut(|disk| disk.syncs_left = Some(syncs));
}

/// Leaves each file with what was synced, and those later sectors that `survives` picks.
pub(super) fn cut(mut survives: impl FnMut() -> bool) {
    for (path, Shadow { mut durable, unsynced }) in DISK.take().files {
        for (at, bytes) in unsynced.into_iter().filter(|_| survives()) {
            durable.resize(durable.len().max(at + bytes.len()), 0);
            durable[at..][..bytes.len()].copy_from_slice(&bytes);
        }
        if path.exists() {
            std::fs::write(path, durable).unwrap();
        }
    }
}
