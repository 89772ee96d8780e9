//! Writing a backup anew from its frames, when its maps, hashes or index are damaged.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use pgthaw_pgformat::PAGE_SIZE;
use pgthaw_storage::IfExists;

use super::parts::part_limit;
use super::{BackupWriter, FileRole, FileWriter, Packer};
use crate::error::{Flaw, Parsed};
use crate::format::frame::{Frame, PageList, parse_zeros};
use crate::format::header::HEADER_LEN;
use crate::format::record::{self, Kind, Location, RECORD_HEADER_LEN};
use crate::format::summary::part_key;
use crate::format::{page_count, page_offset};
use crate::{BackupFile, BackupInfo, Chain, Control, Entry, EntryKind, Error, Image, Instance, Result};

#[derive(Default)]
struct Found {
    frames: Vec<(PageList, Location)>,
    zeros: Vec<Range<u32>>,
}

fn add(found: &mut HashMap<Vec<u8>, Found>, kind: Kind, at: Location, payload: &[u8]) -> Parsed<()> {
    if kind == Kind::Frame {
        let frame = Frame::parse(payload)?;
        found.entry(frame.path.into()).or_default().frames.push((frame.pages, at));
    } else if kind == Kind::Zeros {
        let (path, pages) = parse_zeros(payload)?;
        found.entry(path.into()).or_default().zeros.push(pages);
    }
    Ok(())
}

/// Finds every intact frame and zero run, looking for the next record wherever one is damaged.
fn scan(backup: &BackupFile, progress: &dyn Fn(u64) -> Result<()>) -> Result<HashMap<Vec<u8>, Found>> {
    let mut found = HashMap::new();
    let mut buffer = Vec::new();
    let first_len = backup.stored_bytes() - backup.further_parts().iter().sum::<u64>();
    for (part, size) in (0..).zip([first_len].iter().chain(backup.further_parts())) {
        let mut offset = HEADER_LEN as u64;
        let mut fetched_until = 0;
        while offset + RECORD_HEADER_LEN as u64 <= *size {
            if offset >= fetched_until {
                fetched_until = offset + (4 << 20);
                backup.records.prefetch(Location { part, offset, len: 12 << 20 });
            }
            let mut note = || -> Result<Option<u64>> {
                let head = Location { part, offset, len: RECORD_HEADER_LEN as u32 };
                let Some((kind, len)) = record::peek(backup.records.read(head, &mut buffer)?) else {
                    return Ok(None);
                };
                let at = Location { part, offset, len };
                backup.records.parse(at, kind, "a record", |payload| add(&mut found, kind, at, payload))?;
                Ok(Some(len.into()))
            };
            let step = match note() {
                Err(Error::Damaged { .. }) => 1,
                other => other?.unwrap_or(1),
            };
            offset += step;
            progress(step)?;
        }
    }
    Ok(found)
}

struct Rebuilder<'a> {
    backup: &'a BackupFile,
    parent: Option<&'a Chain>,
    packer: Packer<'a>,
}

impl Rebuilder<'_> {
    fn file(&mut self, entry: &Entry, target: &Arc<FileWriter>, mut found: Found) -> Result<()> {
        let mut is_stored = vec![false; page_count(entry.len) as usize];
        let mut mark = |page: u32| {
            if let Some(stored) = is_stored.get_mut(page as usize) {
                *stored = true;
            }
        };
        let len_of = |page: u32| entry.len.saturating_sub(page_offset(page)).min(PAGE_SIZE as u64) as usize;
        found.frames.sort_unstable_by_key(|(pages, _)| pages[0]);
        for (pages, at) in found.frames {
            let decode = |payload: &[u8]| Frame::parse(payload)?.data.unpack();
            let bytes = self.backup.records.parse(at, Kind::Frame, "a frame", decode)?;
            for (page, data) in pages.iter().zip(bytes.chunks(PAGE_SIZE)) {
                mark(*page);
                self.packer.add(target, *page, data)?;
            }
        }
        for page in found.zeros.into_iter().flatten() {
            mark(page);
            self.packer.add(target, page, &[0; PAGE_SIZE][..len_of(page)])?;
        }
        let inherited = self.parent.and_then(|parent| Some((parent, parent.find_file(&entry.path)?)));
        for (page, _) in (0..).zip(is_stored).filter(|(_, is_stored)| !is_stored) {
            let offset = page_offset(page);
            let is_in_parent = offset + len_of(page) as u64 <= target.parent_len;
            let (Some((parent, file)), true) = (inherited, is_in_parent) else {
                let path = entry.path.escape_ascii();
                let what = format!("page {page} of {path} is lost, which no map can mend");
                return Err(self.backup.damaged(Flaw::Damaged(what)));
            };
            if len_of(page) == PAGE_SIZE {
                self.packer.keep(target, page..page + 1)?;
            } else {
                let mut bytes = vec![0; len_of(page)];
                parent.read_at(file, offset, &mut bytes)?;
                self.packer.add(target, page, &bytes)?;
            }
        }
        Ok(())
    }
}

impl Instance {
    /// Replaces a backup's file, once every file in the new one has the digest that the old one recorded.
    pub fn rebuild(
        &self,
        control: &Control,
        parent: Option<Arc<Chain>>,
        progress: &dyn Fn(u64) -> Result<()>,
    ) -> Result<BackupInfo> {
        let id = &control.info.id;
        let key = self.backup_key(id);
        let backup = BackupFile::open_unindexed(&**self.store(), &key, format!("backup {id}"))?;
        if backup.stored_bytes() > part_limit(&**self.store()) {
            return Err(Error::Invalid(format!(
                "backup {id} is too large to be one object in this store\nhint: copy the catalog to a disk, and run file-map there"
            )));
        }
        let entries = backup.entries()?;
        let mut found = scan(&backup, progress)?;
        let mut info = backup.info().clone();
        let writer =
            BackupWriter::create(self.store().clone(), &key, &info, parent.clone(), Default::default())?;
        let mut rebuilder = Rebuilder { backup: &backup, parent: parent.as_deref(), packer: writer.packer() };
        for entry in &entries {
            if entry.kind != EntryKind::File {
                writer.add_entry(entry.clone());
                continue;
            }

            let target = writer.begin_file(entry.clone(), FileRole::of(entry))?;
            rebuilder.file(entry, &target, found.remove(&entry.path).unwrap_or_default())?;
            rebuilder.packer.release(target)?;
            progress(0)?;
        }
        rebuilder.packer.finish()?;
        writer.finish_as(&mut info, Some(&entries), IfExists::Replace)?;
        for part in 1..=backup.further_parts().len() as u16 {
            self.store().delete(&part_key(&key, part))?;
        }
        Ok(info)
    }
}
