//! The namespace: names, directories and inodes.
//!
//! State belongs to inodes, never to names. An inode lives until it has no name and the kernel has
//! forgotten it, so an unlinked file stays usable while it is open, and a name that is made again starts
//! with nothing of the old file. Inode numbers are never reused.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use nix::errno::Errno;

use crate::overlay::OverlayFile;
use crate::persist::Made;

type Result<T> = std::result::Result<T, Errno>;

/// A name, with the directory that it is in.
pub(crate) type Name<'a> = (Ino, &'a [u8]);

pub(crate) const MAX_NAME_LEN: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Ino = Ino(1);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    Link,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub ino: Ino,
    pub kind: Kind,
    pub mode: u32,
    pub len: u64,
    pub links: u32,
    pub modified: SystemTime,
}

pub(crate) struct Directory {
    parent: Ino,
    by_name: HashMap<Arc<[u8]>, u64>,
    /// Keyed by a number that a name keeps for as long as it exists, so that a listing resumes at the right place
    /// whatever was removed or replaced meanwhile.
    by_position: BTreeMap<u64, (Arc<[u8]>, Ino)>,
    next_position: u64,
}

pub(crate) enum Body {
    File(Arc<OverlayFile>),
    Directory(Box<Directory>),
    Link(Vec<u8>),
    /// A read-only file with fixed contents.
    Text(Arc<[u8]>),
}

impl Body {
    pub(crate) fn directory() -> Self {
        Body::Directory(Box::new(Directory {
            parent: Ino::ROOT,
            by_name: HashMap::new(),
            by_position: BTreeMap::new(),
            // Positions 1 and 2 are "." and "..".
            next_position: 3,
        }))
    }

    /// How the log of a persistent overlay describes it.
    pub(crate) fn made(&self) -> Made<'_> {
        match self {
            Body::File(file) => file.made(),
            Body::Directory(_) => Made::Directory,
            Body::Link(target) => Made::Link(target),
            Body::Text(_) => Made::Empty,
        }
    }

    fn kind(&self) -> Kind {
        match self {
            Body::File(_) | Body::Text(_) => Kind::File,
            Body::Directory(_) => Kind::Directory,
            Body::Link(_) => Kind::Link,
        }
    }
}

pub(crate) struct Node {
    pub(crate) body: Body,
    pub(crate) mode: u32,
    /// A file keeps its own time, which changes with every write.
    pub(crate) modified: SystemTime,
    names: u32,
    /// How many references the kernel holds.
    lookups: AtomicU64,
}

impl Node {
    pub(crate) fn file(&self) -> Option<&OverlayFile> {
        if let Body::File(file) = &self.body { Some(file) } else { None }
    }

    pub(crate) fn set_modified(&mut self, time: SystemTime) {
        match &self.body {
            Body::File(file) => file.set_modified(time),
            _ => self.modified = time,
        }
    }

    pub(crate) fn new(body: Body, mode: u32, modified: SystemTime) -> Self {
        Self { body, mode: mode & 0o7777, modified, names: 0, lookups: AtomicU64::new(0) }
    }
}

pub(crate) struct Tree {
    nodes: HashMap<Ino, Node>,
    next_ino: u64,
}

impl Tree {
    pub(crate) fn new() -> Self {
        let root = Node { names: 1, ..Node::new(Body::directory(), 0o700, SystemTime::now()) };
        Self { nodes: HashMap::from([(Ino::ROOT, root)]), next_ino: 2 }
    }

    /// The number that the next new node gets.
    pub(crate) fn next_ino(&self) -> Ino {
        Ino(self.next_ino)
    }

    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(crate) fn node(&self, ino: Ino) -> Result<&Node> {
        self.nodes.get(&ino).ok_or(Errno::ENOENT)
    }

    pub(crate) fn node_mut(&mut self, ino: Ino) -> Result<&mut Node> {
        self.nodes.get_mut(&ino).ok_or(Errno::ENOENT)
    }

    fn directory(&self, ino: Ino) -> Result<&Directory> {
        match &self.node(ino)?.body {
            Body::Directory(directory) => Ok(directory),
            _ => Err(Errno::ENOTDIR),
        }
    }

    fn changing_directory(&mut self, ino: Ino, when: SystemTime) -> Result<&mut Directory> {
        let node = self.node_mut(ino)?;
        let Body::Directory(directory) = &mut node.body else { return Err(Errno::ENOTDIR) };
        node.modified = when;
        Ok(directory)
    }

    pub(crate) fn attributes(&self, ino: Ino) -> Result<Attributes> {
        let node = self.node(ino)?;
        let (len, modified) = match &node.body {
            Body::File(file) => file.len_and_time(),
            Body::Directory(_) => (4096, node.modified),
            Body::Link(target) => (target.len() as u64, node.modified),
            Body::Text(text) => (text.len() as u64, node.modified),
        };
        // A directory's count is 1, which tells `find` that subdirectories are not counted.
        Ok(Attributes { ino, kind: node.body.kind(), mode: node.mode, len, links: node.names, modified })
    }

    pub(crate) fn find(&self, parent: Ino, name: &[u8]) -> Result<Ino> {
        if name.len() > MAX_NAME_LEN {
            return Err(Errno::ENAMETOOLONG);
        }
        let directory = self.directory(parent)?;
        directory.by_name.get(name).map(|position| directory.by_position[position].1).ok_or(Errno::ENOENT)
    }

    /// Counts a reference that is about to be handed out.
    pub(crate) fn hold(&self, ino: Ino) -> Result<Attributes> {
        self.node(ino)?.lookups.fetch_add(1, Ordering::Relaxed);
        self.attributes(ino)
    }

    /// Returns the node if that was its last use, so that it can be dropped outside any lock.
    pub(crate) fn forget(&mut self, ino: Ino, count: u64) -> Option<Node> {
        let node = self.nodes.get_mut(&ino)?;
        let lookups = node.lookups.get_mut();
        *lookups = lookups.saturating_sub(count);
        if *lookups == 0 && node.names == 0 { self.nodes.remove(&ino) } else { None }
    }

    /// Adds a node that has no name.
    pub(crate) fn adopt(&mut self, node: Node) -> Ino {
        let ino = self.next_ino();
        self.next_ino += 1;
        self.nodes.insert(ino, node);
        ino
    }

    fn check_free(&self, parent: Ino, name: &[u8]) -> Result<()> {
        if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
            return Err(Errno::EINVAL);
        }
        match self.find(parent, name) {
            Ok(_) => Err(Errno::EEXIST),
            Err(Errno::ENOENT) if self.node(parent)?.names > 0 => Ok(()),
            Err(errno) => Err(errno),
        }
    }

    pub(crate) fn create(&mut self, ino: Ino, parent: Ino, name: &[u8], node: Node) -> Result<()> {
        self.check_free(parent, name)?;
        if self.nodes.contains_key(&ino) || !(2..u64::MAX / 2).contains(&ino.0) {
            return Err(Errno::EINVAL);
        }
        let when = node.modified;
        self.nodes.insert(ino, node);
        self.next_ino = self.next_ino.max(ino.0 + 1);
        self.attach(parent, name, ino, when)
    }

    pub(crate) fn children(&self, ino: Ino) -> Result<impl Iterator<Item = (&[u8], Ino)>> {
        Ok(self.directory(ino)?.by_position.values().map(|(name, ino)| (&name[..], *ino)))
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = &OverlayFile> {
        self.nodes.values().filter_map(Node::file)
    }

    pub(crate) fn link(&mut self, ino: Ino, parent: Ino, name: &[u8]) -> Result<()> {
        self.check_free(parent, name)?;
        match self.node(ino)? {
            Node { body: Body::Directory(_), .. } => Err(Errno::EPERM),
            Node { names: 0, .. } => Err(Errno::ENOENT),
            _ => self.attach(parent, name, ino, SystemTime::now()),
        }
    }

    fn attach(&mut self, parent: Ino, name: &[u8], ino: Ino, when: SystemTime) -> Result<()> {
        self.attach_at(self.list_end(parent)?, (parent, name), ino, when)
    }

    fn attach_at(&mut self, position: u64, at: Name<'_>, ino: Ino, when: SystemTime) -> Result<()> {
        let (parent, name) = at;
        let directory = self.changing_directory(parent, when)?;
        let name = Arc::<[u8]>::from(name);
        directory.by_name.insert(name.clone(), position);
        directory.by_position.insert(position, (name, ino));
        directory.next_position = directory.next_position.max(position + 1);
        let node = self.node_mut(ino)?;
        node.names += 1;
        if let Body::Directory(directory) = &mut node.body {
            directory.parent = parent;
        }
        Ok(())
    }

    fn detach(&mut self, parent: Ino, name: &[u8]) -> Result<Ino> {
        let directory = self.changing_directory(parent, SystemTime::now())?;
        let position = directory.by_name.remove(name).ok_or(Errno::ENOENT)?;
        let (_, ino) = directory.by_position.remove(&position).ok_or(Errno::ENOENT)?;
        self.node_mut(ino)?.names -= 1;
        Ok(ino)
    }

    /// `unlink`, or with `directory` `rmdir`. Returns the node if nothing uses it any more.
    pub(crate) fn remove(&mut self, parent: Ino, name: &[u8], directory: bool) -> Result<Option<Node>> {
        match (&self.node(self.find(parent, name)?)?.body, directory) {
            (Body::Directory(_), false) => return Err(Errno::EISDIR),
            (Body::Directory(contents), true) if !contents.by_name.is_empty() => {
                return Err(Errno::ENOTEMPTY);
            }
            (Body::Directory(_), true) | (_, false) => {}
            (_, true) => return Err(Errno::ENOTDIR),
        }
        let ino = self.detach(parent, name)?;
        Ok(self.forget(ino, 0))
    }

    /// A directory, and those above it up to the root.
    fn ancestors(&self, ino: Ino) -> impl Iterator<Item = Ino> {
        let parent = |at: &Ino| if *at == Ino::ROOT { None } else { Some(self.directory(*at).ok()?.parent) };
        std::iter::successors(Some(ino), parent)
    }

    /// Returns the node that was replaced, if nothing uses it any more.
    pub(crate) fn rename(&mut self, from: Name<'_>, to: Name<'_>, replace: bool) -> Result<Option<Node>> {
        let ino = self.find(from.0, from.1)?;
        let is_directory = self.directory(ino).is_ok();
        if is_directory && self.ancestors(to.0).any(|ancestor| ancestor == ino) {
            return Err(Errno::EINVAL);
        }
        let destination = self.directory(to.0)?;
        let position = destination.by_name.get(to.1).copied().unwrap_or(destination.next_position);
        let replaced = match self.check_free(to.0, to.1) {
            Err(Errno::EEXIST) if replace && self.find(to.0, to.1)? == ino => return Ok(None),
            Err(Errno::EEXIST) if replace => self.remove(to.0, to.1, is_directory)?,
            other => other.map(|()| None)?,
        };
        self.detach(from.0, from.1)?;
        self.attach_at(position, to, ino, SystemTime::now()).map(|()| replaced)
    }

    pub(crate) fn list_end(&self, ino: Ino) -> Result<u64> {
        Ok(self.directory(ino)?.next_position)
    }

    /// Shows `take` each entry after position `after`, with its own position, until it returns `false`.
    pub(crate) fn list(
        &self,
        ino: Ino,
        after: u64,
        mut take: impl FnMut(u64, &[u8], Ino, Kind) -> bool,
    ) -> Result<()> {
        let directory = self.directory(ino)?;
        let dots = [(1, &b"."[..], ino), (2, &b".."[..], directory.parent)];
        let dots = dots.into_iter().filter(|(position, ..)| *position > after);
        let entries = directory.by_position.range(after.saturating_add(1)..);
        let entries = entries.map(|(position, (name, ino))| (*position, &name[..], *ino));
        for (position, name, ino) in dots.chain(entries) {
            if !take(position, name, ino, self.node(ino).map_or(Kind::Directory, |node| node.body.kind())) {
                break;
            }
        }
        Ok(())
    }
}
