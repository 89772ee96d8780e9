//! Reading and writing in requests of chosen sizes, for network filesystems and devices that care.

use crate::{IfExists, Object, Result, Upload};

/// Reads at most `len` bytes at a time.
pub(crate) struct Pieces {
    pub(crate) object: Box<dyn Object>,
    pub(crate) len: usize,
}

/// Writes exactly `len` bytes at a time, but for the last write.
pub(crate) struct Gathering {
    pub(crate) upload: Box<dyn Upload>,
    pub(crate) len: usize,
    pub(crate) waiting: Vec<u8>,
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
