//! A file's part in a persistent overlay: making its pages durable, and coming back from the log.

use std::time::SystemTime;

use nix::errno::Errno;

use super::file::{Backing, MAX_LEN, OverlayFile, PAGE, Pages};
use super::slots::Slot;
use crate::Result;
use crate::persist::{Made, Op};

/// More unsynced pages than this go to the spill file, not into the log.
const MAX_INLINE: usize = 32;

impl OverlayFile {
    pub(crate) fn made(&self) -> Made<'_> {
        match &self.backing {
            Backing::Nothing => Made::Empty,
            Backing::Backup(file) => Made::Backup(&self.overlay.image.entry(*file).path),
            Backing::Supplied(len, content) => Made::Supplied { key: content.key(), len: *len },
        }
    }

    pub(super) fn len_op(&self, pages: &Pages) -> Op<'static> {
        Op::Resize {
            ino: self.ino,
            len: pages.len,
            backup_len: pages.backup_len,
            modified: self.len_and_time().1.into(),
        }
    }

    pub(super) fn page_op(&self, page: u32, slot: Slot) -> Op<'static> {
        Op::Page { ino: self.ino, page, extent: slot.extent().map(|(offset, len)| (offset, len as u16)) }
    }

    /// Notes the contents of pages that stay in memory, with the file's length.
    pub(super) fn note_inline(&self, pages: &mut Pages, numbers: &[u32]) {
        let records: Vec<_> =
            numbers.iter().filter_map(|number| Some((*number, self.record(pages, *number)?))).collect();
        let inline = records.iter().map(|(page, record)| Op::Inline {
            ino: self.ino,
            page: *page,
            record: record.bytes(),
        });
        self.overlay.note(inline.chain([self.len_op(pages)]));
        for number in numbers {
            pages.memory.entry(*number).and_modify(|page| page.is_noted = true);
            self.overlay.retire(pages.spilled.take(*number));
        }
    }

    /// Notes all that has been written to the file, so that the next commit makes it durable.
    pub(crate) fn note_unsynced(&self) -> Result<()> {
        self.change(|pages| {
            let Some(first) = pages.unsynced_from else { return Ok(()) };
            let unsynced: Vec<u32> = pages
                .memory
                .range(first..)
                .filter(|(_, page)| !page.is_noted)
                .map(|(number, _)| *number)
                .collect();
            match unsynced.len() {
                ..=MAX_INLINE => self.note_inline(pages, &unsynced),
                _ => unsynced.chunks(MAX_INLINE).try_for_each(|numbers| self.spill(pages, numbers))?,
            }
            pages.unsynced_from = None;
            Ok(())
        })
    }

    /// For a snapshot, when no page is in memory.
    pub(crate) fn describe(&self, mut push: impl FnMut(Op<'_>) -> Result<()>) -> Result<()> {
        let pages = self.pages.read();
        push(self.len_op(&pages))?;
        pages.spilled.iter().try_for_each(|(page, slot)| push(self.page_op(page, slot)))
    }

    pub(crate) fn slots(&self) -> Vec<Slot> {
        self.pages.read().spilled.iter().map(|(_, slot)| slot).collect()
    }

    /// Returns the first page beyond the new length.
    pub(crate) fn restore_len(&self, len: u64, backup_len: u64, modified: SystemTime) -> Result<u32> {
        if len > MAX_LEN || backup_len > len {
            return Err(Errno::EINVAL.into());
        }
        let (mut pages, first_gone) = (self.pages.write(), len.div_ceil(PAGE) as u32);
        pages.spilled.take_from(first_gone).for_each(drop);
        (pages.len, pages.backup_len) = (len, backup_len.min(pages.backup_len));
        *self.stat.lock() = (len, modified);
        Ok(first_gone)
    }

    pub(crate) fn restore_page(&self, page: u32, slot: Slot) -> Result<()> {
        let mut pages = self.pages.write();
        match u64::from(page) * PAGE {
            MAX_LEN.. => return Err(Errno::EINVAL.into()),
            offset if slot == Slot::ZEROS && offset >= pages.backup_len => pages.spilled.take(page),
            _ => pages.spilled.set(page, slot),
        };
        Ok(())
    }
}
