//! The changes that a persistent overlay's log records. Variants and fields are stored by position: add
//! new variants at the end, and change none.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::Ino;

/// Nanoseconds since 1970.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Time(u64);

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self(since.as_nanos().try_into().unwrap_or(u64::MAX))
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(time.0)
    }
}

/// What a new inode starts as.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Made<'a> {
    Directory,
    Link(&'a [u8]),
    Empty,
    /// A file that starts as the one at this path in the backup.
    Backup(&'a [u8]),
    Supplied {
        key: &'a str,
        len: u64,
    },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Op<'a> {
    /// Ends the snapshot with which every log begins.
    Sealed,
    /// A new inode, with its first name.
    Create { parent: Ino, name: &'a [u8], ino: Ino, mode: u32, modified: Time, made: Made<'a> },
    /// A further name for an inode.
    Link { parent: Ino, name: &'a [u8], ino: Ino },
    /// `unlink`, or with `directory` `rmdir`.
    Remove { parent: Ino, name: &'a [u8], directory: bool },
    /// Replaces whatever has the new name.
    Rename { from: (Ino, &'a [u8]), to: (Ino, &'a [u8]) },
    /// This and the changes below may be to an inode that has lost its last name. A replay passes over those.
    SetMode { ino: Ino, mode: u32 },
    /// A time that a program has chosen. That of a write comes with `Resize`.
    SetModified { ino: Ino, modified: Time },
    /// Also drops every page beyond `len`.
    Resize { ino: Ino, len: u64, backup_len: u64, modified: Time },
    /// A page is in the spill file at this offset and length, or else all zeros.
    Page { ino: Ino, page: u32, extent: Option<(u64, u16)> },
    /// A packed page that is kept in the log itself.
    Inline {
        ino: Ino,
        page: u32,
        #[serde(with = "serde_bytes")]
        packed: &'a [u8],
    },
}

impl Op<'_> {
    pub(crate) fn encode_into(&self, out: &mut Vec<u8>) {
        // Writing to a vector cannot fail, and neither can these types.
        let _ = postcard::to_io(self, out);
    }
}
