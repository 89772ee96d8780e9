//! The sending end: a manifest, the chain, and then the WAL and configuration that recovery needs.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::Arc;

use parking_lot::Mutex;
use pgthaw_catalog::{
    BackupInfo, BackupWriter, Chain, Compression, Entry, EntryKind, FileRole, FileWriter, Image, ImageWal,
    Packer, StateId, WalSource, document,
};
use pgthaw_pgformat::wal::SegmentName;
use pgthaw_pgformat::{PAGE_SIZE, paths};
use pgthaw_storage::Pipe;

use super::manifest::{Manifest, stays_inside};
use crate::archive::{SegmentEdit, TimelineCut};
use crate::recovery::Plan;
use crate::restore::Role;
use crate::restore::configuration::{Configuration, Files};
use crate::{Error, Monitor, Result};

pub struct SendOptions {
    /// Send the chain's backups as they are, not as one.
    pub no_merge: bool,
    pub role: Role,
    pub threads: usize,
}

type Output = Arc<Mutex<dyn Write + Send>>;

/// All that a stream is to hold. Nothing has been sent yet.
pub struct Shipment<'a> {
    recovery: &'a Plan,
    options: &'a SendOptions,
    chain: &'a Chain,
    manifest: Manifest,
    /// Those that come from the archive, and those of the backup's own that have edits.
    segments: BTreeSet<SegmentName>,
    edits: Vec<SegmentEdit>,
    generated: Files,
}

fn broken(error: std::io::Error) -> Error {
    Error::Failed(format!("cannot send: {error}"))
}

impl<'a> Shipment<'a> {
    pub fn plan(recovery: &'a Plan, options: &'a SendOptions) -> Result<Self> {
        let chain = Chain::of(&*recovery.image)
            .ok_or_else(|| Error::Failed("only pgthaw's own backups can be sent".into()))?;
        // The receiver makes the links of all tablespaces, wherever it puts them.
        let edits: Vec<SegmentEdit> =
            recovery.tablespaces_created.iter().flat_map(|creation| recovery.edits(creation)).collect();
        let segments =
            recovery.segments.iter().copied().chain(edits.iter().map(|edit| edit.segment)).collect();
        let configuration = Configuration {
            plan: recovery,
            role: &options.role,
            pgdata: None,
            archive_get: &[],
            edits: &[],
            is_partial: false,
        };
        let generated = configuration.files()?;
        let backups = if options.no_merge {
            let oldest_first = chain.layers().iter().rev();
            oldest_first.map(|layer| (layer.info().state, layer.further_parts().to_vec())).collect()
        } else {
            vec![(chain.info().state, Vec::new())]
        };
        let manifest = Manifest {
            info: chain.info().clone(),
            tablespaces_created: recovery.tablespaces_created.clone(),
            backups,
            additions: StateId::random()?,
        };
        Ok(Self { recovery, options, chain, manifest, segments, edits, generated })
    }

    pub fn send(&self, output: Output, monitor: &Monitor) -> Result<()> {
        output
            .lock()
            .write_all(&document::encode_counted(Manifest::KIND, &self.manifest)?)
            .map_err(broken)?;
        if self.options.no_merge {
            self.send_each_backup(&output, monitor)?;
        } else {
            self.send_as_one_backup(&output, monitor)?;
        }
        self.send_additions(&output, monitor)?;
        output.lock().flush().map_err(broken)
    }

    fn send_each_backup(&self, output: &Output, monitor: &Monitor) -> Result<()> {
        for layer in self.chain.layers().iter().rev() {
            monitor.task(&format!("Sending {}", layer.info().id), layer.stored_bytes(), || {
                layer.copy_raw(|bytes| {
                    monitor.advance(bytes.len() as u64)?;
                    output.lock().write_all(bytes).map_err(broken)
                })
            })?;
        }
        Ok(())
    }

    /// Begins a backup in the stream that has no parent, and otherwise the chain's facts.
    fn begin_backup(&self, state: StateId, output: &Output) -> Result<(BackupWriter, BackupInfo)> {
        let mut info = BackupInfo {
            parent_state: None,
            parent_id: None,
            compression: Compression::FAST,
            ..self.manifest.info.clone()
        };
        info.state = state;
        Ok((BackupWriter::create(Arc::new(Pipe(output.clone())), "", &info, None, Default::default())?, info))
    }

    fn send_as_one_backup(&self, output: &Output, monitor: &Monitor) -> Result<()> {
        let (writer, mut info) = self.begin_backup(self.manifest.info.state, output)?;
        for link in self.chain.entries().iter().filter(|entry| !stays_inside(entry)) {
            tracing::warn!(
                "leaving out the link {}, which leads out of the data directory",
                link.path.escape_ascii()
            );
        }
        monitor.task("Sending", self.chain.image_len(), || {
            writer.transcribe(self.chain, &stays_inside, self.options.threads, &monitor.for_catalog())
        })?;
        Ok(writer.finish(&mut info)?)
    }

    fn send_additions(&self, output: &Output, monitor: &Monitor) -> Result<()> {
        let (writer, mut info) = self.begin_backup(self.manifest.additions, output)?;
        let mode = self.chain.find(paths::CONTROL_FILE.as_bytes()).map_or(0o600, |control| control.mode);
        let mut packer = writer.packer();
        let mut added = Vec::new();
        for name in self.segments.iter().copied() {
            let path = paths::wal_file(name).into_bytes();
            let file = writer.begin_file(Entry::new(&path[..], EntryKind::File, mode), FileRole::Wal)?;
            self.pack_segment(name, &file, &mut packer, monitor)?;
            packer.release(file)?;
            added.push(path);
        }
        for (path, bytes) in &self.generated {
            packer.add_file(Entry::new(&path[..], EntryKind::File, mode), FileRole::Data, bytes)?;
            added.push(path.clone());
        }
        // A file table must list the directories that its files are in.
        for directory in self.chain.entries().iter().filter(|entry| entry.kind == EntryKind::Directory) {
            let prefix = [&directory.path[..], b"/"].concat();
            if added.iter().any(|path| path.starts_with(&prefix)) {
                writer.add_entry(directory.clone());
            }
        }
        packer.finish()?;
        Ok(writer.finish(&mut info)?)
    }

    /// Packs a segment as the server is to see it: edited, and with zeros after the point where it must leave it.
    fn pack_segment(
        &self,
        name: SegmentName,
        file: &Arc<FileWriter>,
        packer: &mut Packer<'_>,
        monitor: &Monitor,
    ) -> Result<()> {
        let own = ImageWal::new(&*self.recovery.image);
        let source: &dyn WalSource = match self.recovery.archive.as_deref() {
            Some(archive) if self.recovery.segments.contains(&name) => archive,
            _ => &own,
        };
        let reader = source.open_segment(name)?;
        source.read_ahead(&mut self.segments.iter().copied().filter(|later| *later > name));
        let reader =
            reader.ok_or_else(|| Error::Failed(format!("WAL segment {name} has gone from the archive")))?;
        let kept = TimelineCut::kept_of(&self.recovery.cuts(), name);
        let mut offset = 0;
        let pack = |block: &[u8]| {
            let mut block = block.to_vec();
            let end = offset + block.len() as u64;
            for edit in
                self.edits.iter().filter(|edit| edit.segment == name && (offset..end).contains(&edit.offset))
            {
                block[(edit.offset - offset) as usize] = edit.byte;
            }
            if let Some(kept) = kept {
                block[(kept.clamp(offset, end) - offset) as usize..].fill(0);
            }
            packer.add(file, (offset / PAGE_SIZE as u64) as u32, &block)?;
            offset = end;
            monitor.check()
        };
        reader.copy(true, |_| (), pack)?;
        Ok(())
    }
}
