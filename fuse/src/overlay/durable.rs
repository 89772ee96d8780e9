//! A file's part in a persistent overlay: making its pages durable, and coming back from the log.

use std::time::SystemTime;

use nix::errno::Errno;

use super::file::{Backing, MAX_LEN, OverlayFile, PAGE, Pages};
use crate::Result;
use crate::persist::{Made, Op};
use crate::spill::Slot;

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
        let (_, modified) = self.len_and_time();
        Op::Resize { ino: self.ino, len: pages.len, backup_len: pages.backup_len, modified: modified.into() }
    }

    pub(super) fn page_op(&self, page: u32, slot: Slot) -> Op<'static> {
        Op::Page { ino: self.ino, page, extent: slot.extent().map(|(offset, len)| (offset, len as u16)) }
    }

    /// Notes the contents of pages that stay in memory, with the file's length.
    pub(super) fn note_inline(&self, pages: &mut Pages, numbers: &[u32]) {
        let packed: Vec<_> =
            numbers.iter().filter_map(|number| Some((*number, self.pack(pages, *number)?))).collect();
        let ino = self.ino;
        let inline =
            packed.iter().map(|(page, packed)| Op::Inline { ino, page: *page, packed: packed.bytes() });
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
            let unnoted = pages.memory.range(first..).filter(|(_, page)| !page.is_noted);
            let unsynced: Vec<u32> = unnoted.map(|(number, _)| *number).collect();
            if unsynced.len() <= MAX_INLINE {
                self.note_inline(pages, &unsynced);
            } else {
                unsynced.chunks(MAX_INLINE).try_for_each(|numbers| self.spill(pages, numbers))?;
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
        let first_gone = len.div_ceil(PAGE) as u32;
        let mut pages = self.pages.write();
        drop(pages.spilled.take_from(first_gone));
        pages.len = len;
        pages.backup_len = backup_len.min(pages.backup_len);
        *self.stat.lock() = (len, modified);
        Ok(first_gone)
    }

    pub(crate) fn restore_page(&self, page: u32, slot: Slot) -> Result<()> {
        if u64::from(page) * PAGE >= MAX_LEN {
            return Err(Errno::EINVAL.into());
        }
        self.pages.write().place(page, slot);
        Ok(())
    }
}
