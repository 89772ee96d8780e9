//! `global/pg_control`: the cluster's identity, build parameters and latest checkpoint.
//!
//! The fields that we read have the same offsets in 15 to 18, though 18 adds one near the end, which moves the
//! CRC-32C. In 19 a checkpoint is eight bytes longer, and two more fields come before the end.

use serde::{Deserialize, Serialize};

use crate::{Error, Fields, Lsn, Major, PAGE_SIZE, TimelineId};

/// Settings that a recovering server needs to be at least as high as the source's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecoveryLimits {
    pub max_connections: u32,
    pub max_worker_processes: u32,
    pub max_wal_senders: u32,
    pub max_prepared_transactions: u32,
    pub max_locks_per_transaction: u32,
}

impl RecoveryLimits {
    /// `pg_control` and the WAL record of a parameter change share this layout.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        Some(Self {
            max_connections: bytes.u32_at(0)?,
            max_worker_processes: bytes.u32_at(4)?,
            max_wal_senders: bytes.u32_at(8)?,
            max_prepared_transactions: bytes.u32_at(12)?,
            max_locks_per_transaction: bytes.u32_at(16)?,
        })
    }

    /// The higher of each pair.
    pub fn at_least(self, other: Self) -> Self {
        Self {
            max_connections: self.max_connections.max(other.max_connections),
            max_worker_processes: self.max_worker_processes.max(other.max_worker_processes),
            max_wal_senders: self.max_wal_senders.max(other.max_wal_senders),
            max_prepared_transactions: self.max_prepared_transactions.max(other.max_prepared_transactions),
            max_locks_per_transaction: self.max_locks_per_transaction.max(other.max_locks_per_transaction),
        }
    }

    /// What a server has when nothing sets them.
    pub const BUILT_IN: Self = Self {
        max_connections: 100,
        max_worker_processes: 8,
        max_wal_senders: 10,
        max_prepared_transactions: 0,
        max_locks_per_transaction: 64,
    };

    /// Each setting under its name in `postgresql.conf`.
    pub fn settings(&self) -> [(&'static str, u32); 5] {
        [
            ("max_connections", self.max_connections),
            ("max_worker_processes", self.max_worker_processes),
            ("max_wal_senders", self.max_wal_senders),
            ("max_prepared_transactions", self.max_prepared_transactions),
            ("max_locks_per_transaction", self.max_locks_per_transaction),
        ]
    }
}

/// What a checkpoint's WAL record says. `pg_control` keeps a copy of the latest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub redo: Lsn,
    pub timeline: TimelineId,
    /// With its epoch. A standby advances this in its copy at each checkpoint that it replays.
    pub next_xid: u64,
    pub next_oid: u32,
    pub next_multixact: u32,
    pub oldest_xid: u32,
    pub oldest_multixact: u32,
    /// Seconds since 1970.
    pub time: i64,
}

impl Checkpoint {
    pub(crate) fn parse(bytes: &[u8], major: Major) -> Option<Self> {
        // Version 19 has a flag for logical decoding before the counters, and a multixact offset of 64 bits.
        let (counters, oldest) = if major >= Major::V19 { (32, 56) } else { (24, 44) };
        Some(Self {
            redo: Lsn(bytes.u64_at(0)?),
            timeline: TimelineId(bytes.u32_at(8)?),
            next_xid: bytes.u64_at(counters)?,
            next_oid: bytes.u32_at(counters + 8)?,
            next_multixact: bytes.u32_at(counters + 12)?,
            oldest_xid: bytes.u32_at(oldest)?,
            oldest_multixact: bytes.u32_at(oldest + 8)?,
            time: bytes.u64_at(counters + 40)? as i64,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControlFile {
    pub system_id: u64,
    pub major: Major,
    /// Whether a server was running, as a primary or a standby, when the file was last written.
    pub running: bool,
    pub in_recovery: bool,
    /// It was stopped cleanly, and not as a standby, so its next start replays nothing.
    pub is_shut_down: bool,
    pub checkpoint_lsn: Lsn,
    pub checkpoint: Checkpoint,
    /// On a standby, how far it must replay before its files are consistent.
    pub min_recovery_point: Lsn,
    /// On a standby, the timeline of the newest page that it has written.
    pub recovery_timeline: TimelineId,
    pub limits: RecoveryLimits,
    pub pages_per_segment: u32,
    pub checksum_version: u32,
}

const SHUT_DOWN: u32 = 1;
const IN_CRASH_RECOVERY: u32 = 4;
const IN_ARCHIVE_RECOVERY: u32 = 5;
const IN_PRODUCTION: u32 = 6;

/// The offsets of the fields that come after the checkpoint.
struct Layout {
    /// Its timeline follows.
    min_recovery_point: usize,
    limits: usize,
    /// The number of pages in a relation's segment follows.
    block_size: usize,
    wal_block_size: usize,
    checksum_version: usize,
    crc: usize,
}

impl Layout {
    fn of(major: Major) -> Self {
        if major >= Major::V19 {
            return Self {
                min_recovery_point: 144,
                limits: 188,
                block_size: 224,
                wal_block_size: 236,
                checksum_version: 268,
                crc: 308,
            };
        }
        let crc = if major == Major::V18 { 292 } else { 288 };
        Self {
            min_recovery_point: 136,
            limits: 180,
            block_size: 216,
            wal_block_size: 224,
            checksum_version: 252,
            crc,
        }
    }
}

/// Whether the file is from a PostgreSQL later than any that we know. Every version has these two numbers at the same
/// place, and both only grow. The first is a hundred times the major version, or a little more; the second is a date.
fn is_later(control_version: u32, catalog_version: u32) -> bool {
    (1905..10_000).contains(&control_version)
        && (Major::NEWEST.catalog_version() + 1..210_000_000).contains(&catalog_version)
}

impl ControlFile {
    /// Changes the position before which a recovering server counts as inconsistent.
    pub fn set_min_recovery_point(bytes: &mut [u8], lsn: Lsn, timeline: TimelineId) -> Result<(), Error> {
        let Layout { min_recovery_point: at, crc: crc_at, .. } = Layout::of(Self::parse(bytes)?.major);
        bytes[at..at + 8].copy_from_slice(&lsn.0.to_le_bytes());
        bytes[at + 8..at + 12].copy_from_slice(&timeline.0.to_le_bytes());
        let crc = crc32c::crc32c(&bytes[..crc_at]);
        bytes[crc_at..crc_at + 4].copy_from_slice(&crc.to_le_bytes());
        Ok(())
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let short = || Error::Malformed(format!("pg_control is only {} bytes long", bytes.len()));
        let word = |at| bytes.u32_at(at).ok_or_else(short);
        let long = |at| bytes.u64_at(at).ok_or_else(short);

        let control_version = word(8)?;
        let catalog_version = word(12)?;
        let Some(major) = Major::ALL.into_iter().find(|major| major.catalog_version() == catalog_version)
        else {
            let which = if is_later(control_version, catalog_version) {
                format!("is that of a PostgreSQL later than {}, which needs a newer pgthaw", Major::NEWEST)
            } else {
                format!("is not that of a stock release of PostgreSQL 15 to {}", Major::NEWEST)
            };
            return Err(Error::Unsupported(format!(
                "pg_control (version {control_version}, catalog version {catalog_version}) {which}"
            )));
        };
        let at = Layout::of(major);
        if word(at.crc)? != crc32c::crc32c(&bytes[..at.crc]) {
            return Err(Error::ControlChecksum);
        }
        for (what, offset) in [("block_size", at.block_size), ("wal_block_size", at.wal_block_size)] {
            let size = word(offset)?;
            if size as usize != PAGE_SIZE {
                return Err(Error::Unsupported(format!("{what} is {size}; only {PAGE_SIZE} is supported")));
            }
        }
        let state = word(16)?;
        Ok(Self {
            system_id: long(0)?,
            major,
            running: matches!(state, IN_CRASH_RECOVERY | IN_ARCHIVE_RECOVERY | IN_PRODUCTION),
            in_recovery: state == IN_ARCHIVE_RECOVERY,
            is_shut_down: state == SHUT_DOWN,
            checkpoint_lsn: Lsn(long(32)?),
            checkpoint: Checkpoint::parse(&bytes[40..], major).ok_or_else(short)?,
            min_recovery_point: Lsn(long(at.min_recovery_point)?),
            recovery_timeline: TimelineId(word(at.min_recovery_point + 8)?),
            limits: RecoveryLimits::parse(&bytes[at.limits..]).ok_or_else(short)?,
            pages_per_segment: word(at.block_size + 4)?,
            checksum_version: word(at.checksum_version)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Vec<u8> {
        let mut bytes = vec![0; 8192];
        for (at, value) in [(0, 7), (8, 1300), (12, 202209061), (216, 8192), (224, 8192), (228, 1u32 << 24)] {
            bytes[at..at + 4].copy_from_slice(&value.to_le_bytes());
        }
        let crc = crc32c::crc32c(&bytes[..288]);
        bytes[288..292].copy_from_slice(&crc.to_le_bytes());
        bytes
    }

    #[test]
    fn a_torn_short_or_foreign_file_is_refused() {
        let mut bytes = sample();
        assert_eq!(ControlFile::parse(&bytes).unwrap().system_id, 7);
        for len in 0..292 {
            assert!(matches!(ControlFile::parse(&bytes[..len]), Err(Error::Malformed(_))));
        }
        bytes[33] ^= 1;
        assert_eq!(ControlFile::parse(&bytes), Err(Error::ControlChecksum));
        bytes[12] ^= 1;
        assert!(matches!(ControlFile::parse(&bytes), Err(Error::Unsupported(_))));
        bytes[8..16].copy_from_slice(&[2000u32.to_le_bytes(), 202706011u32.to_le_bytes()].concat());
        assert!(ControlFile::parse(&bytes).unwrap_err().to_string().contains("later than 19"));
    }
}
