//! A store in a local directory.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::durable::{self, NewFile};
use crate::{Durability, Error, IfExists, Listed, Object, Result, Store, Upload};

pub struct LocalStore {
    root: PathBuf,
    read_len: usize,
    write_len: usize,
}

fn error(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| match source.kind() {
        ErrorKind::UnexpectedEof => Error::TooShort(path.display().to_string()),
        _ => Error::io(action, path.display(), source),
    }
}

/// For a call that looks `path` up. Elsewhere "not found" does not prove that the object is absent.
fn lookup_error(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| match source.kind() {
        ErrorKind::NotFound => Error::NotFound(path.display().to_string()),
        _ => error(action, path)(source),
    }
}

fn listed(path: &Path, metadata: io::Result<fs::Metadata>) -> Result<Listed> {
    let metadata = metadata.map_err(lookup_error("open", path))?;
    Ok(Listed {
        name: path.file_name().unwrap_or_default().to_string_lossy().into_owned(),
        len: (!metadata.is_dir()).then_some(metadata.len()),
        modified: metadata.modified().map_err(error("read", path))?,
    })
}

impl LocalStore {
    /// A relative `root` is fixed now, so that a later change of directory does not move the store.
    pub fn new(root: &Path) -> Result<Self> {
        let root = std::path::absolute(root).map_err(error("resolve", root))?;
        Ok(Self { root, read_len: 0, write_len: 0 })
    }

    /// Sets the most that one read asks for, and what each write holds, for network filesystems and devices that care.
    /// With 0, requests go out as they come.
    pub fn buffered(self, read_len: usize, write_len: usize) -> Self {
        Self { read_len, write_len, ..self }
    }

    fn path(&self, key: &str) -> PathBuf {
        if key.is_empty() { self.root.clone() } else { self.root.join(key) }
    }

    fn directory_mode(&self) -> u32 {
        durable::mode_within(&self.root)
    }

    fn make(&self, path: &Path) -> io::Result<()> {
        if path.is_dir() {
            return Ok(());
        }
        let parent = durable::parent(path);
        self.make(parent)?;
        match durable::make_shared_directory(path, self.directory_mode()) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && path.is_dir() => return Ok(()),
            other => other?,
        }
        durable::sync_directory(parent)
    }
}

impl Store for LocalStore {
    fn describe(&self, key: &str) -> String {
        self.path(key).display().to_string()
    }

    fn open(&self, key: &str) -> Result<Box<dyn Object>> {
        let path = self.path(key);
        let file = File::open(&path).map_err(lookup_error("open", &path))?;
        let size = file.metadata().map_err(error("read", &path))?.len();
        Ok(Box::new(LocalObject { file, size, path, read_len: self.read_len }))
    }

    fn create(&self, key: &str, durability: Durability) -> Result<Box<dyn Upload>> {
        let path = self.path(key);
        let mode = self.directory_mode() & 0o640;
        let file = NewFile::create(&path, mode, durability).map_err(error("create", &path))?;
        file.give_to_directory_owner();
        Ok(Box::new(LocalUpload { file, write_len: self.write_len, waiting: Vec::new() }))
    }

    fn list(&self, directory: &str) -> Result<Vec<Listed>> {
        let path = self.path(directory);
        let mut all = Vec::new();
        for entry in fs::read_dir(&path).map_err(lookup_error("list", &path))? {
            let path = entry.map_err(error("read", &path))?.path();
            let found = match listed(&path, fs::metadata(&path)) {
                Err(error) if error.is_dead_end() => listed(&path, fs::symlink_metadata(&path)),
                other => other,
            };
            all.extend(crate::optional(found)?);
        }
        Ok(crate::each_once(all))
    }

    fn stat(&self, key: &str) -> Result<Listed> {
        let path = self.path(key);
        listed(&path, fs::metadata(&path))
    }

    fn sync(&self, key: &str) -> Result<()> {
        let path = self.path(key);
        let synced = File::open(&path).and_then(|file| file.sync_all());
        synced.and_then(|()| durable::sync_directory(durable::parent(&path))).map_err(error("sync", &path))
    }

    fn delete(&self, key: &str) -> Result<()> {
        let path = self.path(key);
        let removed = match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::IsADirectory => fs::remove_dir(&path),
            other => other,
        };
        match removed {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            other => other.map_err(error("delete", &path)),
        }
    }

    fn delete_all(&self, keys: &[String]) -> Result<()> {
        keys.iter().try_for_each(|key| self.delete(key))?;
        let Some(path) = keys.first().map(|key| self.path(key)) else { return Ok(()) };
        durable::sync_directory(durable::parent(&path)).map_err(error("sync the removal of", &path))
    }

    fn make_directory(&self, key: &str) -> Result<()> {
        let path = self.path(key);
        self.make(&path).map_err(error("create", &path))
    }

    fn local_root(&self) -> Option<&Path> {
        Some(&self.root)
    }
}

struct LocalObject {
    file: File,
    size: u64,
    path: PathBuf,
    read_len: usize,
}

impl Object for LocalObject {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let len = if self.read_len == 0 { usize::MAX } else { self.read_len };
        for (number, piece) in buffer.chunks_mut(len).enumerate() {
            let offset = offset + (number * len) as u64;
            self.file.read_exact_at(piece, offset).map_err(error("read", &self.path))?;
        }
        Ok(())
    }

    fn map_index(&self, offset: u64, len: usize) -> Option<memmap2::Mmap> {
        if self.read_len > 0 || offset.checked_add(len as u64)? > self.file.metadata().ok()?.len() {
            return None;
        }
        // SAFETY: a published object is never changed in place, and the range lies within the file.
        unsafe { memmap2::MmapOptions::new().offset(offset).len(len).populate().map(&self.file) }.ok()
    }
}

struct LocalUpload {
    file: NewFile,
    /// Unless this is 0, each write but the last holds exactly this much.
    write_len: usize,
    waiting: Vec<u8>,
}

impl Upload for LocalUpload {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let mut append = |bytes: &[u8]| self.file.append(bytes).map_err(error("write", self.file.path()));
        if self.write_len == 0 {
            return append(bytes);
        }
        self.waiting.extend_from_slice(bytes);
        self.waiting.chunks_exact(self.write_len).try_for_each(append)?;
        self.waiting.drain(..self.waiting.len() / self.write_len * self.write_len);
        Ok(())
    }

    fn publish(mut self: Box<Self>, if_exists: IfExists) -> Result<()> {
        let path = self.file.path().to_owned();
        self.file.append(&self.waiting).map_err(error("write", &path))?;
        self.file.publish(if_exists).map_err(|source| match source.kind() {
            ErrorKind::AlreadyExists => Error::AlreadyExists(path.display().to_string()),
            _ => error("publish", &path)(source),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::fs::Permissions;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    fn mode(path: PathBuf) -> u32 {
        fs::metadata(path).unwrap().permissions().mode() & 0o777
    }

    #[test]
    fn an_object_appears_whole_or_not_at_all() {
        let root = tempfile::tempdir().unwrap();
        let store = LocalStore::new(root.path()).unwrap();
        let mut abandoned = store.create("a", Durability::Synced).unwrap();
        abandoned.write(b"half").unwrap();
        assert!(matches!(store.open("a"), Err(Error::NotFound(_))));
        drop(abandoned);
        assert_eq!(store.list("").unwrap(), []);

        store.put("a", b"first", IfExists::Fail, Durability::Synced).unwrap();
        let again = store.put("a", b"second", IfExists::Fail, Durability::Synced);
        assert!(matches!(again, Err(Error::AlreadyExists(_))));
        assert_eq!(store.get("a", 5).unwrap(), b"first");
        assert!(matches!(store.get("a", 4), Err(Error::TooLarge { .. })));
        assert!(matches!(store.open("a").unwrap().read_at(3, &mut [0; 3]), Err(Error::TooShort(_))));
        assert_eq!(store.list("").unwrap(), [store.stat("a").unwrap()]);
    }

    #[test]
    fn files_are_private_unless_the_root_is_shared_with_its_group() {
        for (root_mode, directory, file) in [
            (0o700, 0o700, 0o600),
            (0o755, 0o700, 0o600),
            (0o777, 0o700, 0o600),
            (0o775, 0o770, 0o640),
            (0o750, 0o750, 0o640),
            (0o770, 0o770, 0o640),
            (0o2775, 0o770, 0o640),
        ] {
            let root = tempfile::tempdir().unwrap();
            fs::set_permissions(root.path(), Permissions::from_mode(root_mode)).unwrap();
            let store = LocalStore::new(root.path()).unwrap();
            store.make_directory("d/e").unwrap();
            store.put("d/e/f", b"", IfExists::Fail, Durability::Unsynced).unwrap();
            assert_eq!((mode(root.path().join("d/e")), mode(root.path().join("d/e/f"))), (directory, file));
        }
    }
}
