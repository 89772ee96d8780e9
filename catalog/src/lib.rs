//! What pgthaw stores: the catalog's layout, backup files, and the reader that turns a chain of them into
//! a random-access image of a data directory. `docs/format.md` specifies the bytes.

mod age;
mod archive;
mod catalog;
mod codec;
mod control;
mod error;
mod format;
mod ids;
mod image;
mod info;
mod instance;
mod key_file;
mod keywords;
mod lease;
mod listing;
mod marker;
pub mod parallel;
pub mod procfs;
mod read;
#[cfg(test)]
mod tests;
mod wal_source;
mod write;

pub use age::{Clock, Dated};
pub use archive::{
    Archive, ArchiveIndex, ArchivedFile, IndexEntry, SegmentReader, TimelineSummary, WalFile, WalIndex,
};
pub use catalog::Catalog;
pub use codec::{Codec, Compression};
pub use control::{Control, Status};
pub use error::{Error, Result, unless_damaged};
pub use format::digest::Digest;
pub use format::document;
pub use format::table::{Entry, EntryKind};
pub use ids::{BackupId, InstanceName, StateId, random_bytes};
pub use image::check::{ImageCheck, PageHashes};
pub use image::info::{
    ConfigFiles, Database, EXTERNAL_ROOT, ExternalDirectory, ImageInfo, Kind, SAVED_CONFIG_ROOT, Tablespace,
    TablespaceCreation, Text, WalDigest, whole_second,
};
pub use image::{FileId, Image, ImageStats, Piece, Pieces, Progress};
pub use info::{BackupInfo, Mode, Sizes, Source};
pub use instance::Instance;
pub use key_file::KeyFile;
pub use lease::{Claim, Lease, LeaseRecord};
pub use listing::Listing;
pub use marker::MARKER;
pub use read::backup_file::BackupFile;
pub use read::chain::Chain;
pub use read::outline::{Outline, Reopen};
pub use read::sequential::SequentialChain;
pub use read::stream::BackupStream;
pub use read::verify::{Depth, Scope};
pub use wal_source::{ImageWal, LiveWal, WalArchive, WalSource};
pub use write::{BackupWriter, FileRole, FileWriter, Packer, WriterOptions};
