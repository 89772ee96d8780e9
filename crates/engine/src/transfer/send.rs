//! The sending end: a manifest, the chain, and then the WAL and configuration that recovery needs.

use std::io::Write;
use std::sync::Arc;

use parking_lot::Mutex;
use pgthaw_catalog::{
    BackupInfo, BackupWriter, Chain, Compression, Entry, EntryKind, FileRole, Image, ImageInfo, StateId,
    document,
};
use pgthaw_pgformat::{PAGE_SIZE, paths};
use pgthaw_storage::Pipe;

use super::receive::stays_inside;
use super::{MANIFEST_KIND, Manifest};
use crate::archive::{SegmentEdit, TimelineCut};
use crate::recovery::Plan;
use crate::restore::Role;
use crate::restore::configuration::Configuration;
use crate::{Error, Monitor, Result};

pub struct SendOptions {
    /// Send the chain's backups as they are, not as one.
    pub no_merge: bool,
    pub role: Role,
    pub threads: usize,
}

fn broken(error: std::io::Error) -> Error {
    Error::Failed(format!("cannot send: {error}"))
}

/// A FULL backup's facts for an image that is otherwise this one.
fn as_full(info: &BackupInfo, state: StateId) -> BackupInfo {
    let image = ImageInfo { state, ..info.image.clone() };
    BackupInfo { image, parent_state: None, parent_id: None, compression: Compression::FAST, ..info.clone() }
}

pub fn send(
    plan: &Plan,
    options: &SendOptions,
    output: Arc<Mutex<dyn Write + Send>>,
    monitor: &Monitor,
) -> Result<()> {
    let chain = Chain::of(&*plan.image)
        .ok_or_else(|| Error::Failed("only pgthaw's own backups can be sent".into()))?;
    let info = chain.info();
    // The receiver makes the links of all tablespaces, wherever it puts them.
    let edits: Vec<SegmentEdit> =
        plan.tablespaces_created.iter().flat_map(|creation| plan.edits(creation)).collect();
    let generated = Configuration {
        plan,
        role: &options.role,
        pgdata: None,
        archive_get: &[],
        edits: &[],
        is_partial: false,
    }
    .files()?;
    let backups = match options.no_merge {
        true => chain
            .layers()
            .iter()
            .rev()
            .map(|layer| (layer.info().state, layer.further_parts().to_vec()))
            .collect(),
        false => vec![(info.state, Vec::new())],
    };
    let manifest = Manifest {
        info: info.clone(),
        tablespaces_created: plan.tablespaces_created.clone(),
        backups,
        additions: StateId::random()?,
    };
    output.lock().write_all(&document::encode_counted(MANIFEST_KIND, &manifest)?).map_err(broken)?;

    let pipe = Arc::new(Pipe(output.clone()));
    let progress = monitor.for_catalog();
    if options.no_merge {
        for layer in chain.layers().iter().rev() {
            let copy = |bytes: &[u8]| {
                monitor
                    .advance(bytes.len() as u64)
                    .and_then(|()| output.lock().write_all(bytes).map_err(broken))
            };
            monitor.task(&format!("Sending {}", layer.info().id), layer.stored_bytes(), || {
                layer.copy_raw(copy)
            })?;
        }
    } else {
        let mut merged = as_full(info, info.state);
        let writer = BackupWriter::create(pipe.clone(), "", &merged, None, Default::default())?;
        let is_wanted = |entry: &Entry| {
            stays_inside(entry) || {
                tracing::warn!(
                    "leaving out the link {}, which leads out of the data directory",
                    entry.path.escape_ascii()
                );
                false
            }
        };

        monitor.task("Sending", chain.image_len(), || {
            writer.transcribe(chain, &is_wanted, options.threads, &progress)
        })?;
        writer.finish(&mut merged)?;
    }

    let mut additions = as_full(info, manifest.additions);
    let writer = BackupWriter::create(pipe, "", &additions, None, Default::default())?;
    let (mut packer, mode) =
        (writer.packer(), chain.find(paths::CONTROL_FILE.as_bytes()).map_or(0o600, |control| control.mode));
    let mut segments = plan.segments.clone();
    segments.extend(edits.iter().map(|edit| edit.segment));
    segments.sort();
    segments.dedup();
    let mut paths_added: Vec<Vec<u8>> = generated.iter().map(|(path, _)| path.clone()).collect();
    for name in segments {
        let archived = plan.archive.as_ref().filter(|_| plan.segments.contains(&name));
        let reader = archived.map_or_else(
            || crate::recovery::walk::in_image(&plan.image, name),
            |archive| archive.open_segment(name),
        )?;
        let reader =
            reader.ok_or_else(|| Error::Failed(format!("WAL segment {name} has gone from the archive")))?;
        paths_added.push(format!("{}/{name}", paths::WAL_DIRECTORY).into());
        let (file, mut offset) = (
            writer.begin_file(
                Entry::new(&paths_added[paths_added.len() - 1][..], EntryKind::File, mode),
                FileRole::Wal,
            )?,
            0,
        );
        reader.copy(
            true,
            |_| (),
            |block| {
                let mut block = block.to_vec();
                for edit in edits.iter().filter(|edit| edit.segment == name) {
                    edit.offset
                        .checked_sub(offset)
                        .and_then(|at| block.get_mut(at as usize))
                        .into_iter()
                        .for_each(|byte| *byte = edit.byte);
                }
                if let Some(kept) = TimelineCut::kept_of(&plan.cuts(), name) {
                    let kept_here = kept.saturating_sub(offset).min(block.len() as u64);
                    block[kept_here as usize..].fill(0);
                }
                packer.add(&file, (offset / PAGE_SIZE as u64) as u32, &block)?;
                offset += block.len() as u64;
                monitor.check()
            },
        )?;
        packer.release(file)?;
    }
    generated.iter().try_for_each(|(path, bytes)| {
        packer.add_file(Entry::new(&path[..], EntryKind::File, mode), FileRole::Data, bytes)
    })?;
    let holds_addition = |entry: &&Entry| {
        paths_added
            .iter()
            .any(|path| path.strip_prefix(&entry.path[..]).is_some_and(|rest| rest.starts_with(b"/")))
    };
    chain
        .entries()
        .iter()
        .filter(|entry| entry.kind == EntryKind::Directory)
        .filter(holds_addition)
        .for_each(|entry| writer.add_entry(entry.clone()));
    packer.finish()?;
    writer.finish(&mut additions)?;
    output.lock().flush().map_err(broken)
}
