//! A store whose objects are encrypted and authenticated with AES-256-GCM, and can still be read by ranges.
//!
//! An object is a header, then chunks of one size that are sealed one by one. Its key is made from the master
//! key and the header, which has a random salt and a digest of the object's name. A chunk's nonce is its number,
//! and only the last chunk is short. So a chunk fails anywhere but in its own place, and no object can be cut,
//! extended or renamed unnoticed.

mod key;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

pub use self::key::MasterKey;
use self::key::{ChunkCipher, SALT_LEN, TAG_LEN};
use crate::{Durability, Error, IfExists, Listed, Object, Result, Store, Upload, random};

/// How every encrypted object begins.
pub const ENCRYPTED_MAGIC: &[u8; 8] = b"PGTHAWEN";
const VERSION: [u8; 4] = 1u32.to_le_bytes();
const NAME_LEN: usize = 16;
const HEADER_LEN: usize = ENCRYPTED_MAGIC.len() + VERSION.len() + SALT_LEN + NAME_LEN;
const CHUNK_LEN: usize = 16 << 10;
const SEALED_LEN: usize = CHUNK_LEN + TAG_LEN;

pub struct Encrypted {
    pub inner: Arc<dyn Store>,
    pub key: MasterKey,
    /// Whether an object must have the name that it was written under; not so for one copied out of its catalog.
    pub checks_names: bool,
}

fn name_digest(key: &str) -> Vec<u8> {
    blake3::hash(key.as_bytes()).as_bytes()[..NAME_LEN].to_vec()
}

impl Encrypted {
    fn begin(&self, key: &str, durability: Durability, header: Vec<u8>) -> Result<Box<dyn Upload>> {
        let upload = self.inner.create(key, durability)?;
        let cipher = self.key.for_object(&header)?;
        Ok(Box::new(Encrypting { upload, cipher, chunks: 0, sealed: header.len(), waiting: header }))
    }
}

impl Store for Encrypted {
    fn open(&self, key: &str) -> Result<Box<dyn Object>> {
        let object = self.inner.open(key)?;
        let name = self.describe(key);
        let damaged = |what: &str| Err(Error::Damaged { object: name.clone(), what: what.into() });
        let Some(body) = object.size().checked_sub(HEADER_LEN as u64) else {
            return damaged("it is cut short");
        };
        let mut header = [0; HEADER_LEN];
        object.read_at(0, &mut header)?;
        if !header.starts_with(&[&ENCRYPTED_MAGIC[..], &VERSION].concat()) {
            return damaged("it does not begin like the encrypted files of this catalog");
        }
        if self.checks_names && !header.ends_with(&name_digest(key)) {
            return damaged("it was written under another name");
        }
        let Some(rest) = (body % SEALED_LEN as u64).checked_sub(TAG_LEN as u64) else {
            return damaged("it is cut short");
        };
        let size = body / SEALED_LEN as u64 * CHUNK_LEN as u64 + rest;
        Ok(Box::new(Decrypting { object, key: self.key.clone(), header, idle: Mutex::default(), name, size }))
    }

    fn create(&self, key: &str, durability: Durability) -> Result<Box<dyn Upload>> {
        let header = [&ENCRYPTED_MAGIC[..], &VERSION, &random::<SALT_LEN>()?, &name_digest(key)].concat();
        self.begin(key, durability, header)
    }

    fn max_object_len(&self) -> u64 {
        (self.inner.max_object_len() / SEALED_LEN as u64).saturating_sub(1) * CHUNK_LEN as u64
    }

    fn describe(&self, key: &str) -> String {
        self.inner.describe(key)
    }

    fn list(&self, directory: &str) -> Result<Vec<Listed>> {
        self.inner.list(directory)
    }

    fn stat(&self, key: &str) -> Result<Listed> {
        self.inner.stat(key)
    }

    fn existing(&self, directory: &str, names: &[&str]) -> Result<Vec<Listed>> {
        self.inner.existing(directory, names)
    }

    fn has_directories(&self) -> bool {
        self.inner.has_directories()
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

    fn local_root(&self) -> Option<&Path> {
        self.inner.local_root()
    }
}

struct Decrypting {
    object: Box<dyn Object>,
    key: MasterKey,
    header: [u8; HEADER_LEN],
    /// A cipher serves one thread at a time. A read takes one from here or makes one, and leaves it for the next.
    idle: Mutex<Vec<ChunkCipher>>,
    name: String,
    size: u64,
}

impl Decrypting {
    /// The stored bytes that a range needs. Reaching the end includes the last chunk, even an empty one.
    fn stored(&self, range: Range<u64>) -> Range<u64> {
        let start_of = |chunk: u64| HEADER_LEN as u64 + chunk * SEALED_LEN as u64;
        let end = match range.end {
            end if end >= self.size => self.object.size(),
            end => start_of(end.div_ceil(CHUNK_LEN as u64)).min(self.object.size()),
        };
        start_of(range.start.min(self.size) / CHUNK_LEN as u64)..end
    }
}

impl Object for Decrypting {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, mut buffer: &mut [u8]) -> Result<()> {
        let end = offset.checked_add(buffer.len() as u64).filter(|end| *end <= self.size);
        let stored = self.stored(offset..end.ok_or_else(|| Error::TooShort(self.name.clone()))?);
        let mut sealed = vec![0; (stored.end - stored.start) as usize];
        self.object.read_at(stored.start, &mut sealed)?;
        let idle = self.idle.lock().pop();
        let mut cipher = idle.map_or_else(|| self.key.for_object(&self.header), Ok)?;
        let mut skip = offset as usize % CHUNK_LEN;
        for (number, chunk) in (offset / CHUNK_LEN as u64..).zip(sealed.chunks_mut(SEALED_LEN)) {
            let Some(plain) = cipher.open(number, chunk)? else {
                self.object.distrust(stored);
                let what =
                    format!("its bytes from offset {} fail their authentication", number * CHUNK_LEN as u64);
                return Err(Error::Damaged { object: self.name.clone(), what });
            };
            let plain = &plain[std::mem::take(&mut skip)..];
            let (filled, rest) = buffer.split_at_mut(plain.len().min(buffer.len()));
            filled.copy_from_slice(&plain[..filled.len()]);
            buffer = rest;
        }
        self.idle.lock().push(cipher);
        Ok(())
    }

    fn is_remote(&self) -> bool {
        self.object.is_remote()
    }

    fn is_at_hand(&self, range: Range<u64>) -> bool {
        self.object.is_at_hand(self.stored(range))
    }

    fn prefetch(&self, range: Range<u64>) {
        self.object.prefetch(self.stored(range));
    }
}

struct Encrypting {
    upload: Box<dyn Upload>,
    cipher: ChunkCipher,
    chunks: u64,
    /// What is ready to be written, up to `sealed`, and then the beginning of the next chunk.
    waiting: Vec<u8>,
    sealed: usize,
}

impl Encrypting {
    fn seal(&mut self) -> Result<()> {
        let tag = self.cipher.seal(self.chunks, &mut self.waiting[self.sealed..])?;
        self.waiting.extend_from_slice(&tag);
        self.sealed = self.waiting.len();
        self.chunks += 1;
        Ok(())
    }
}

impl Upload for Encrypting {
    fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let (piece, rest) = bytes.split_at(bytes.len().min(self.sealed + CHUNK_LEN - self.waiting.len()));
            self.waiting.extend_from_slice(piece);
            if self.waiting.len() == self.sealed + CHUNK_LEN {
                self.seal()?;
            }
            bytes = rest;
        }
        self.upload.write(&self.waiting[..self.sealed])?;
        self.waiting.drain(..std::mem::take(&mut self.sealed));
        Ok(())
    }

    fn publish(mut self: Box<Self>, if_exists: IfExists) -> Result<()> {
        self.seal()?;
        self.upload.write(&self.waiting)?;
        self.upload.publish(if_exists)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::LocalStore;

    /// The known answers come from the same format written with another library, aws-lc.
    #[test]
    fn a_known_key_and_header_give_the_known_bytes() {
        let sealed_key = "f6b4851728f93cfaf637ed198cd55c6c806e4c64420a30e63c526ad086778b0c0ea53f9538f6f6f5\
             34d38d4d459334d99e1d718a252f5e21b8e75f2d21c6dba3a9368b92dec25169e67632e2c91eb793";
        let header = "504754484157454e01000000b56bcd9f320d9db83dd7ae737e121d775f76\
             97e1e0db38f0a0a77dfd50516b9f17762fddd969a453925d65717ac3eea2";
        let secret = b"a secret of at least 32 bytes, as in a key file";
        let key = MasterKey::unseal(&hex::decode(sealed_key).unwrap(), secret).unwrap().unwrap();
        let directory = tempfile::tempdir().unwrap();
        let inner = Arc::new(LocalStore::new(directory.path()).unwrap());
        let store = Encrypted { inner, key, checks_names: true };

        let plain: Vec<u8> = (0..2 * CHUNK_LEN + 99).map(|at| (at % 251) as u8).collect();
        let mut upload = store.begin("a", Durability::Unsynced, hex::decode(header).unwrap()).unwrap();
        upload.write(&plain).unwrap();
        upload.publish(IfExists::Fail).unwrap();
        let digest = blake3::hash(&store.inner.get("a", u64::MAX).unwrap());
        assert_eq!(digest.to_string(), "2eab889a9cd5384ae1da39a75bea1bb4a61dcd0b821922959d0242ceaa485867");
        assert_eq!(store.get("a", u64::MAX).unwrap(), plain);
    }

    #[test]
    fn every_range_reads_back_and_no_change_to_the_stored_bytes_goes_unnoticed() {
        let directory = tempfile::tempdir().unwrap();
        let inner = Arc::new(LocalStore::new(directory.path()).unwrap());
        let store = Encrypted { inner, key: MasterKey::generate().unwrap(), checks_names: true };
        for len in [0, 1, CHUNK_LEN - 1, CHUNK_LEN, CHUNK_LEN + 1, 3 * CHUNK_LEN, 3 * CHUNK_LEN + 99] {
            let plain: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
            let mut upload = store.create("a", Durability::Unsynced).unwrap();
            for piece in plain.chunks(7001) {
                upload.write(piece).unwrap();
            }
            upload.publish(IfExists::Replace).unwrap();
            let object = store.open("a").unwrap();
            let edges = [0, 1, CHUNK_LEN, CHUNK_LEN + 5, len / 2, len];
            for (start, end) in edges.into_iter().flat_map(|start| edges.map(|end| (start, end))) {
                let mut read = vec![0; end.saturating_sub(start)];
                let outcome = object.read_at(start as u64, &mut read).map(|()| &read[..]);
                assert!(start > end || outcome.ok() == plain.get(start..end), "{start}..{end} of {len}");
            }

            let stored = std::fs::read(directory.path().join("a")).unwrap();
            let is_refused = |name: &str, bytes: &[u8]| {
                std::fs::write(directory.path().join(name), bytes).unwrap();
                matches!(store.get(name, u64::MAX), Err(Error::Damaged { .. }))
            };
            let chunk_ends = (HEADER_LEN..stored.len()).step_by(SEALED_LEN).flat_map(|at| [at, at + TAG_LEN]);
            for at in (0..HEADER_LEN).chain(chunk_ends).filter(|at| *at < stored.len()) {
                let mut flipped = stored.clone();
                flipped[at] ^= 1;
                assert!(is_refused("a", &flipped) && is_refused("a", &stored[..at]), "{at} of {len}");
            }
            assert!(is_refused("a", &[&stored[..], &[0]].concat()) && is_refused("b", &stored));
            let mut swapped = stored.clone();
            if let Some(two) = swapped.get_mut(HEADER_LEN..HEADER_LEN + 2 * SEALED_LEN) {
                two.rotate_left(SEALED_LEN);
                assert!(is_refused("a", &swapped));
            }
            assert!(!is_refused("a", &stored));
        }
    }
}
