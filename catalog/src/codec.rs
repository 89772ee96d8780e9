//! Compression of single frames. Each frame names its codec, so a chain may mix them freely.

use std::cell::RefCell;

use serde::{Deserialize, Serialize};

use crate::error::{Flaw, Parsed};
use crate::keywords::keywords;
use crate::{Error, Result};

/// The numbers are stored in frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Codec {
    None = 0,
    Zlib = 1,
    Lz4 = 2,
    Zstd = 3,
}
keywords!(Codec { None = "none", Zlib = "zlib", Lz4 = "lz4", Zstd = "zstd" });

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Compression {
    pub codec: Codec,
    pub level: u32,
}

impl Compression {
    pub const NONE: Compression = Compression { codec: Codec::None, level: 1 };
    pub const FAST: Compression = Compression { codec: Codec::Zstd, level: 1 };

    /// Level 0 stands for the codec's customary level.
    pub fn new(codec: Codec, level: u32) -> Result<Self> {
        let (customary, highest) = match codec {
            Codec::None => return Ok(Self::NONE),
            Codec::Zlib => (6, 9),
            Codec::Lz4 => (9, 12),
            Codec::Zstd => (3, 22),
        };
        match level {
            0 => Ok(Self { codec, level: customary }),
            _ if level <= highest => Ok(Self { codec, level }),
            _ => {
                Err(Error::Invalid(format!("compression level {level} is outside {codec}'s 0 to {highest}")))
            }
        }
    }
}

enum Context {
    None,
    Zlib(flate2::Compress),
    Lz4,
    Lz4High(i32),
    Zstd(zstd::zstd_safe::CCtx<'static>, i32),
}

/// One thread's compressor, which keeps its tables from frame to frame.
pub(crate) struct Encoder {
    context: Context,
    output: Vec<u8>,
}

impl Encoder {
    pub(crate) fn new(Compression { codec, level }: Compression) -> Self {
        let context = match codec {
            Codec::None => Context::None,
            Codec::Zlib => Context::Zlib(flate2::Compress::new(flate2::Compression::new(level), true)),
            Codec::Lz4 if level <= 1 => Context::Lz4,
            Codec::Lz4 => Context::Lz4High(level as i32),
            Codec::Zstd => Context::Zstd(zstd::zstd_safe::CCtx::create(), level as i32),
        };
        Self { context, output: Vec::new() }
    }

    /// Returns the input itself, as `Codec::None`, when compression would not make it smaller.
    pub(crate) fn encode<'a>(&'a mut self, input: &'a [u8]) -> (Codec, &'a [u8]) {
        let room = lz4_flex::block::get_maximum_output_size(input.len()) + 512;
        if self.output.len() < room {
            self.output.resize(room, 0);
        }
        let output = &mut self.output[..];
        let (codec, len) = match &mut self.context {
            Context::None => (Codec::None, None),
            Context::Zlib(zlib) => {
                zlib.reset();
                let status = zlib.compress(input, output, flate2::FlushCompress::Finish);
                let is_whole = matches!(status, Ok(flate2::Status::StreamEnd));
                (Codec::Zlib, is_whole.then(|| zlib.total_out() as usize))
            }
            Context::Lz4 => (Codec::Lz4, lz4_flex::block::compress_into(input, output).ok()),
            Context::Lz4High(level) => {
                let mode = lz4::block::CompressionMode::HIGHCOMPRESSION(*level);
                (Codec::Lz4, lz4::block::compress_to_buffer(input, Some(mode), false, output).ok())
            }
            Context::Zstd(zstd, level) => (Codec::Zstd, zstd.compress(output, input, *level).ok()),
        };
        match len {
            Some(len) if len < input.len() => (codec, &self.output[..len]),
            _ => (Codec::None, input),
        }
    }
}

impl Codec {
    pub(crate) fn from_id(id: u8) -> Parsed<Self> {
        [Codec::None, Codec::Zlib, Codec::Lz4, Codec::Zstd]
            .into_iter()
            .find(|codec| *codec as u8 == id)
            .ok_or_else(|| Flaw::Unsupported(format!("codec number {id}")))
    }

    /// Fills exactly `output`, or fails.
    pub(crate) fn decode(self, input: &[u8], output: &mut [u8]) -> Parsed<()> {
        thread_local! {
            static ZSTD: RefCell<zstd::zstd_safe::DCtx<'static>> = RefCell::new(zstd::zstd_safe::DCtx::create());
        }
        let len = match self {
            Codec::None if input.len() != output.len() => None,
            Codec::None => {
                output.copy_from_slice(input);
                Some(input.len())
            }
            Codec::Zlib => {
                let mut zlib = flate2::Decompress::new(true);
                let status = zlib.decompress(input, output, flate2::FlushDecompress::Finish);
                matches!(status, Ok(flate2::Status::StreamEnd)).then(|| zlib.total_out() as usize)
            }
            Codec::Lz4 => lz4_flex::block::decompress_into(input, output).ok(),
            Codec::Zstd => ZSTD.with_borrow_mut(|zstd| zstd.decompress(output, input).ok()),
        };
        if len == Some(output.len()) { Ok(()) } else { Err("its data does not decompress".into()) }
    }
}
