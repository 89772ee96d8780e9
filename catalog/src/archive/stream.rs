//! Archived files as streams. They are in the formats of `gzip`, `lz4` and `zstd`, each with a checksum,
//! so that those tools can read what we write and the other way round.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::sync::Arc;

use pgthaw_storage::{self as storage, Object, Upload};

use crate::{Codec, Compression, Error};

const BUFFER_LEN: usize = 1 << 20;
pub(super) const AHEAD_LEN: u64 = 16 << 20;

/// Brings a store's error back out of the `io::Error` that carried it through a codec.
pub(super) fn unwrap_error(error: io::Error, otherwise: impl FnOnce(io::Error) -> Error) -> Error {
    error.downcast::<storage::Error>().map_or_else(otherwise, Error::from)
}

struct ObjectReader {
    object: Arc<dyn Object>,
    position: u64,
}

impl Read for ObjectReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.object.size() - self.position).min(buffer.len() as u64) as usize;
        // Many readers want only the first page, so the rest is asked for with the second read.
        if self.position > 0 {
            self.object.prefetch(self.position..self.position + AHEAD_LEN);
        }
        self.object.read_at(self.position, &mut buffer[..len]).map_err(io::Error::other)?;
        self.position += len as u64;
        Ok(len)
    }
}

pub(super) fn reader(object: Arc<dyn Object>, codec: Codec) -> io::Result<Box<dyn Read + Send>> {
    let capacity = object.size().clamp(1, BUFFER_LEN as u64) as usize;
    let stored = BufReader::with_capacity(capacity, ObjectReader { object, position: 0 });
    Ok(match codec {
        Codec::None => Box::new(stored),
        Codec::Zlib => Box::new(flate2::bufread::MultiGzDecoder::new(stored)),
        Codec::Lz4 => Box::new(lz4_flex::frame::FrameDecoder::new(stored)),
        Codec::Zstd => Box::new(zstd::Decoder::with_buffer(stored)?),
    })
}

struct UploadWriter<'a>(&'a mut dyn Upload);

impl Write for UploadWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).map(|()| bytes.len()).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn compress(source: File, upload: &mut dyn Upload, compression: Compression) -> io::Result<()> {
    let mut source = BufReader::with_capacity(BUFFER_LEN / 4, source);
    let mut target = UploadWriter(upload);
    let level = compression.level;
    match compression.codec {
        Codec::None => io::copy(&mut source, &mut target).map(drop),
        Codec::Zlib => {
            let mut encoder = flate2::write::GzEncoder::new(target, flate2::Compression::new(level));
            io::copy(&mut source, &mut encoder).and_then(|_| encoder.finish()).map(drop)
        }
        Codec::Lz4 => {
            let mut encoder = lz4::EncoderBuilder::new().level(level).build(target)?;
            io::copy(&mut source, &mut encoder).and_then(|_| encoder.finish().1)
        }
        Codec::Zstd => {
            let mut encoder = zstd::Encoder::new(target, level as i32)?;
            encoder.include_checksum(true)?;
            io::copy(&mut source, &mut encoder).and_then(|_| encoder.finish()).map(drop)
        }
    }
}
