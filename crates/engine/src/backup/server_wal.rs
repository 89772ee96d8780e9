//! The `pg_wal` of the server that is being backed up, read as its other files are.

use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use pgthaw_catalog::{self as catalog, SegmentReader, WalSource};
use pgthaw_pgformat::paths;
use pgthaw_pgformat::wal::SegmentName;

use super::source::{Files, SourceFile};

/// As in a [`LiveWal`](pgthaw_catalog::LiveWal), a segment that cannot be opened counts as absent.
pub(super) struct ServerWal<'a> {
    pub(super) files: &'a dyn Files,
    /// Which of the server's segments are used.
    pub(super) offers: &'a dyn Fn(SegmentName) -> bool,
}

pub(super) fn segment_path(name: SegmentName) -> PathBuf {
    Path::new(paths::WAL_DIRECTORY).join(name.to_string())
}

struct Sequential<'a> {
    file: Box<dyn SourceFile + 'a>,
    offset: u64,
}

impl Read for Sequential<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(self.offset, buffer).map_err(io::Error::other)?.unwrap_or(0);
        self.offset += len as u64;
        Ok(len)
    }
}

impl WalSource for ServerWal<'_> {
    fn open_segment(&self, name: SegmentName) -> catalog::Result<Option<SegmentReader<'_>>> {
        if !(self.offers)(name) {
            return Ok(None);
        }
        let path = segment_path(name);
        let Ok(Some(file)) = self.files.open(&path) else { return Ok(None) };
        let bytes = BufReader::with_capacity(self.files.read_len(), Sequential { file, offset: 0 });
        SegmentReader::new(Box::new(bytes), name, true, path.display().to_string())
    }
}
