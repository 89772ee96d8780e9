//! A store that is read and written in requests of chosen sizes, for network filesystems and devices
//! that care.

use std::path::Path;
use std::sync::Arc;

use crate::{Durability, IfExists, Listed, Object, Result, Store, Upload};

pub struct Buffered {
    pub inner: Arc<dyn Store>,
    /// The most that one read asks for; 0 for no limit.
    pub read_len: usize,
    /// What each write but the last holds; 0 to write as the bytes come.
    pub write_len: usize,
}

struct Pieces {
    object: Box<dyn Object>,
    len: usize,
}

struct Gathering {
    upload: Box<dyn Upload>,
    len: usize,
    waiting: Vec<u8>,
}

impl Store for Buffered {
    fn describe(&self, key: &str) -> String {
        self.inner.describe(key)
    }

    fn open(&self, key: &str) -> Result<Box<dyn Object>> {
        let object = self.inner.open(key)?;
        Ok(if self.read_len == 0 { object } else { Box::new(Pieces { object, len: self.read_len }) })
    }

    fn create(&self, key: &str, durability: Durability) -> Result<Box<dyn Upload>> {
        let upload = self.inner.create(key, durability)?;
        Ok(if self.write_len == 0 {
            upload
        } else {
            Box::new(Gathering { upload, len: self.write_len, waiting: Vec::new() })
        })
    }

    fn list(&self, directory: &str) -> Result<Vec<Listed>> {
        self.inner.list(directory)
    }

    fn stat(&self, key: &str) -> Result<Listed> {
        self.inner.stat(key)
    }

    fn sync(&self, key: &str) -> Result<()> {
        self.inner.sync(key)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.inner.delete(key)
    }

    fn delete_all(&self, keys: &[String]) -> Result<()> {
        self.inner.delete_all(keys)
    }

    fn make_directory(&self, key: &str) -> Result<()> {
        self.inner.make_directory(key)
    }

    fn max_object_len(&self) -> u64 {
        self.inner.max_object_len()
    }

    fn local_root(&self) -> Option<&Path> {
        self.inner.local_root()
    }
}

impl Object for Pieces {
    fn size(&self) -> u64 {
        self.object.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        for (offset, piece) in (offset..).step_by(self.len).zip(buffer.chunks_mut(self.len)) {
            self.object.read_at(offset, piece)?;
        }
        Ok(())
    }
}

impl Upload for Gathering {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.waiting.extend_from_slice(bytes);
        self.waiting.chunks_exact(self.len).try_for_each(|piece| self.upload.write(piece))?;
        self.waiting.drain(..self.waiting.len() / self.len * self.len);
        Ok(())
    }

    fn publish(mut self: Box<Self>, if_exists: IfExists) -> Result<()> {
        self.upload.write(&self.waiting)?;
        self.upload.publish(if_exists)
    }
}
