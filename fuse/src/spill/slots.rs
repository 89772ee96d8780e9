//! Where a file's spilled pages are, in eight bytes a page.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use super::extents::GRAIN;

/// The offset and length of a packed page in the spill file, or the mark of a page of zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(NonZeroU64);

impl Slot {
    pub(crate) const ZEROS: Slot = Slot(NonZeroU64::MAX);

    pub(super) fn new(offset: u64, len: usize) -> Self {
        Slot(NonZeroU64::MIN.saturating_add((offset / GRAIN) << 16 | len as u64))
    }

    /// A slot as a log gives it, if it is one that could have been made.
    pub(crate) fn checked((offset, len): (u64, u16)) -> Option<Self> {
        (offset.is_multiple_of(GRAIN) && offset < 1 << 50 && len > 0).then(|| Self::new(offset, len.into()))
    }

    /// `None` for zeros.
    pub(crate) fn extent(self) -> Option<(u64, usize)> {
        let packed = self.0.get() - 1;
        (self != Self::ZEROS).then_some(((packed >> 16) * GRAIN, (packed & 0xFFFF) as usize))
    }
}

const GROUP: u32 = 32;

#[derive(Default)]
pub(crate) struct Slots {
    groups: BTreeMap<u32, Box<[Option<Slot>; GROUP as usize]>>,
}

impl Slots {
    pub(crate) fn get(&self, page: u32) -> Option<Slot> {
        self.groups.get(&(page / GROUP))?[(page % GROUP) as usize]
    }

    pub(crate) fn set(&mut self, page: u32, slot: Slot) -> Option<Slot> {
        self.groups.entry(page / GROUP).or_default()[(page % GROUP) as usize].replace(slot)
    }

    pub(crate) fn take(&mut self, page: u32) -> Option<Slot> {
        self.groups.get_mut(&(page / GROUP))?[(page % GROUP) as usize].take()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u32, Slot)> {
        let pages = self.groups.iter().flat_map(|(group, slots)| (group * GROUP..).zip(slots.iter()));
        pages.filter_map(|(page, slot)| Some((page, (*slot)?)))
    }

    /// Removes the slots of `first` and every later page.
    pub(crate) fn take_from(&mut self, first: u32) -> impl Iterator<Item = Slot> + use<> {
        let boundary = first.next_multiple_of(GROUP);
        let partial: Vec<Slot> = (first..boundary).filter_map(|page| self.take(page)).collect();
        let whole = self.groups.split_off(&(boundary / GROUP));
        partial.into_iter().chain(whole.into_values().flat_map(|group| group.into_iter().flatten()))
    }
}
