//! The whole filesystem as a list of changes, and the filesystem again from a log.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use nix::errno::Errno;
use parking_lot::RwLock;

use crate::overlay::{Backing, Overlay, OverlayFile};
use crate::persist::{Journal, Made, Op};
use crate::spill::{PackedPage, Slot};
use crate::tree::{Body, Node, Tree};
use crate::{Content, Ino, Result};

/// Replaces the log with one that holds just the present state.
pub(crate) fn take(journal: &Journal, overlay: &Overlay, tree: &RwLock<Tree>) -> Result<()> {
    // Most pages are spilled here, while others can still write, which leaves few for when they cannot.
    overlay.spill_all()?;
    journal.replace_log(&overlay.spill, |log| {
        overlay.spill_all()?;
        let tree = tree.read();
        log.push(Op::SetMode { ino: Ino::ROOT, mode: tree.node(Ino::ROOT)?.mode })?;
        let mut directories = vec![Ino::ROOT];
        let mut described = HashSet::new();
        while let Some(parent) = directories.pop() {
            for (name, ino) in tree.children(parent)? {
                let attributes = tree.attributes(ino)?;
                if attributes.links > 1 && !described.insert(ino) {
                    log.push(Op::Link { parent, name, ino })?;
                    continue;
                }
                let Node { body, mode, .. } = tree.node(ino)?;
                let modified = attributes.modified.into();
                log.push(Op::Create { parent, name, ino, mode: *mode, modified, made: body.made() })?;
                match body {
                    Body::Directory(_) => directories.push(ino),
                    Body::File(file) => file.describe(|op| log.push(op))?,
                    Body::Link(_) | Body::Text(_) => {}
                }
            }
        }
        Ok(())
    })
}

/// Gives back a [`Content`] by its key.
pub(crate) type Resupply<'a> = dyn Fn(&str) -> Option<Box<dyn Content>> + 'a;

struct Replayer<'a> {
    overlay: &'a Arc<Overlay>,
    resupply: &'a Resupply<'a>,
    tree: Tree,
    /// Pages whose newest copy is in the log. They get a place once it is known which places are free.
    inline: BTreeMap<(Ino, u32), PackedPage>,
}

impl Replayer<'_> {
    fn body(&self, ino: Ino, made: Made<'_>, modified: std::time::SystemTime) -> Result<Body> {
        let backing = match made {
            Made::Directory => return Ok(Body::directory()),
            Made::Link(target) => return Ok(Body::Link(target.to_vec())),
            Made::Empty => Backing::Nothing,
            Made::Backup(path) => Backing::Backup(self.overlay.image.find_file(path).ok_or(Errno::ENOENT)?),
            Made::Supplied { len: 0x1_0000_0000.., .. } => return Err(Errno::EINVAL.into()),
            Made::Supplied { key, len } => Backing::Supplied(len, (self.resupply)(key).ok_or(Errno::ENOENT)?),
        };
        Ok(Body::File(OverlayFile::new(self.overlay, ino, backing, modified)))
    }

    /// A file that was unlinked while open may have been changed afterwards, which no longer matters.
    fn file(&self, ino: Ino) -> Option<&OverlayFile> {
        self.tree.node(ino).ok()?.file()
    }

    fn apply(&mut self, op: Op<'_>) -> Result<()> {
        match op {
            Op::Sealed => {}
            Op::Create { parent, name, ino, mode, modified, made } => {
                let node = Node::new(self.body(ino, made, modified.into())?, mode, modified.into());
                self.tree.create(ino, parent, name, node)?;
            }
            Op::Link { parent, name, ino } => self.tree.link(ino, parent, name)?,
            Op::Remove { parent, name, directory } => drop(self.tree.remove(parent, name, directory)?),
            Op::Rename { from, to } => drop(self.tree.rename(from, to, true)?),
            Op::SetMode { ino, mode } => {
                if let Ok(node) = self.tree.node_mut(ino) {
                    node.mode = mode & 0o7777;
                }
            }
            Op::SetModified { ino, modified } => {
                if let Ok(node) = self.tree.node_mut(ino) {
                    node.set_modified(modified.into());
                }
            }
            Op::Resize { ino, len, backup_len, modified } => {
                let Some(file) = self.file(ino) else { return Ok(()) };
                let first_gone = file.restore_len(len, backup_len, modified.into())?;
                self.inline.extract_if((ino, first_gone)..=(ino, u32::MAX), |_, _| true).for_each(drop);
            }
            Op::Page { ino, page, extent } => {
                self.inline.remove(&(ino, page));
                let slot = extent.map_or(Some(Slot::ZEROS), Slot::checked).ok_or(Errno::EINVAL)?;
                self.file(ino).map_or(Ok(()), |file| file.restore_page(page, slot))?;
            }
            Op::Inline { ino, page, packed } => {
                self.file(ino).map_or(Ok(()), |file| file.restore_page(page, Slot::ZEROS))?;
                self.inline.insert((ino, page), PackedPage::from_log(packed).ok_or(Errno::EINVAL)?);
            }
        }
        Ok(())
    }
}

/// Rebuilds the tree as it was at the log's last commit.
pub(crate) fn replay(overlay: &Arc<Overlay>, resupply: &Resupply<'_>) -> Result<Tree> {
    let Some(journal) = &overlay.journal else { return Ok(Tree::new()) };
    let mut replayer = Replayer { overlay, resupply, tree: Tree::new(), inline: BTreeMap::new() };
    journal.replay(overlay.image.info().state, |op| replayer.apply(op))?;
    overlay.spill.reserve(replayer.tree.files().flat_map(|file| file.slots()).collect())?;
    for ((ino, page), packed) in std::mem::take(&mut replayer.inline) {
        if let Some(file) = replayer.file(ino) {
            file.restore_page(page, overlay.spill.store(&[packed])?[0])?;
        }
    }
    Ok(replayer.tree)
}
