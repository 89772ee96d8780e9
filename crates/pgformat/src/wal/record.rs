//! What a WAL record says.
//!
//! After the 24-byte header come the descriptions of the blocks it touches, then their data, then the
//! record's own "main" data, whose meaning depends on the resource manager.

use serde::{Deserialize, Serialize};

use super::WalIdentity;
use crate::page::BlockNumber;
use crate::paths::Fork;
use crate::{Checkpoint, Fields, Lsn, Major, PAGE_SIZE, RecoveryLimits};

pub(super) const HEADER_LEN: usize = 24;

// Resource managers.
const XLOG: u8 = 0;
const TRANSACTION: u8 = 1;
const STORAGE: u8 = 2;
pub(super) const DATABASE: u8 = 4;
const TABLESPACE: u8 = 5;
const STANDBY: u8 = 8;

/// Microseconds from 1970 to 2000, where PostgreSQL's clock starts.
const POSTGRES_EPOCH: i64 = 946_684_800_000_000;

/// How much of a record is kept in memory, given its first bytes. A record may be a gigabyte long, but
/// block descriptions fit in a page, and only a transaction's end has long lists before what we need.
pub(super) fn retained_len(first_bytes: &[u8]) -> usize {
    if first_bytes.get(17) == Some(&TRANSACTION) { 64 << 20 } else { PAGE_SIZE }
}

/// Whether a record with this header can be an [`Event`].
pub(super) fn may_be_event(header: &[u8]) -> bool {
    const PAGE_IMAGES: [u8; 2] = [0xA0, 0xB0];
    match header[17] {
        XLOG => !PAGE_IMAGES.contains(&(header[16] & 0xF0)),
        manager => matches!(manager, TRANSACTION | STORAGE | DATABASE | TABLESPACE | STANDBY),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RelationId {
    pub tablespace: u32,
    pub database: u32,
    pub number: u32,
}

impl RelationId {
    fn parse(bytes: &[u8], at: usize) -> Option<Self> {
        let oid = |offset| bytes.u32_at(at + offset);
        Some(Self { tablespace: oid(0)?, database: oid(4)?, number: oid(8)? })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockRef {
    pub relation: RelationId,
    pub fork: Fork,
    pub block: BlockNumber,
}

/// Bytes to overwrite in the WAL, each at its position.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Patch(pub Vec<(Lsn, u8)>);

/// The records that matter to backups and to planning a recovery. Times are microseconds since 1970.
///
/// The archive's index stores these, so a change here needs a new version of its entries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    /// A commit or a rollback, also of a transaction that was prepared.
    TransactionEnd { xid: u32, time: i64, committed: bool },
    /// `PREPARE TRANSACTION`, which ends nothing yet.
    Prepare { time: i64 },
    /// The end of the backup, taken on a primary, that began at `start`.
    BackupEnd { start: Lsn },
    /// A server writes a shutdown checkpoint when it stops, and when it ends a recovery by itself.
    Checkpoint { checkpoint: Checkpoint, is_shutdown: bool },
    /// A server that was told to promote opened for writing.
    Promotion { time: i64 },
    /// The transactions in progress, from which a recovering server makes its first snapshot. An incomplete list
    /// leaves out some subtransactions.
    RunningTransactions { is_incomplete: bool, next_xid: u32, oldest_xid: u32 },
    /// A relation's file was created or truncated.
    RelationRewritten(RelationId),
    /// A database's directory was created, copied or removed.
    DatabaseRewritten(u32),
    /// A call of `pg_create_restore_point`.
    RestorePoint { name: Vec<u8>, time: i64 },
    /// A server has started with other values of the settings that its standbys depend on.
    ParameterChange { limits: RecoveryLimits, wal_level_minimal: bool },
    /// Replaying this links the server to `location`, wherever it runs. With `confine` applied to the
    /// WAL, replay makes a directory inside `pg_tblspc` instead.
    CreateTablespace { oid: u32, location: Vec<u8>, confine: Patch },
}

/// A record whose checksum has been verified.
pub struct WalRecord<'a> {
    pub lsn: Lsn,
    /// The position after the record and its padding.
    pub end: Lsn,
    pub(super) len: usize,
    pub(super) identity: WalIdentity,
    pub(super) bytes: &'a [u8],
}

impl WalRecord<'_> {
    pub fn xid(&self) -> u32 {
        self.bytes.u32_at(4).unwrap_or_default()
    }

    pub fn checksum(&self) -> u32 {
        self.bytes.u32_at(20).unwrap_or_default()
    }

    /// Where the record before this one begins.
    pub fn previous(&self) -> Lsn {
        Lsn(self.bytes.u64_at(8).unwrap_or_default())
    }

    /// The resource manager, and its own four bits of the info byte.
    pub(super) fn kind(&self) -> (u8, u8) {
        (self.bytes[17], self.bytes[16] & 0xF0)
    }

    pub(super) fn is_segment_switch(&self) -> bool {
        self.kind() == (XLOG, 0x40)
    }

    /// Calls back with each block that the record changes, and returns the offset of the main data;
    /// `None` if the descriptions are malformed.
    pub fn blocks(&self, mut on_block: impl FnMut(BlockRef)) -> Option<usize> {
        const HAS_IMAGE: u8 = 0x10;
        const SAME_RELATION: u8 = 0x80;
        let bytes = self.bytes;
        let mut at = HEADER_LEN;
        let mut payload = 0;
        let mut relation = None;
        while at + payload < self.len {
            match *bytes.get(at)? {
                // The main data's length, in one byte or four, ends the descriptions.
                255 => return self.len.checked_sub((*bytes.get(at + 1)?).into()),
                254 => return self.len.checked_sub(bytes.u32_at(at + 1)? as usize),
                // A replication origin, and the id of the top transaction.
                253 => at += 3,
                252 => at += 5,
                0..=32 => {
                    let flags = *bytes.get(at + 1)?;
                    payload += usize::from(bytes.u16_at(at + 2)?);
                    at += 4;
                    if flags & HAS_IMAGE != 0 {
                        // If the page's image is compressed and has a hole, the hole's length follows.
                        payload += usize::from(bytes.u16_at(at)?);
                        let image = *bytes.get(at + 4)?;
                        at += if image & 0x01 != 0 && image & 0x1C != 0 { 7 } else { 5 };
                    }
                    if flags & SAME_RELATION == 0 {
                        relation = Some(RelationId::parse(bytes, at)?);
                        at += 12;
                    }
                    let fork = *[Fork::Main, Fork::FreeSpace, Fork::Visibility, Fork::Init]
                        .get(usize::from(flags & 0x0F))?;
                    on_block(BlockRef { relation: relation?, fork, block: BlockNumber(bytes.u32_at(at)?) });
                    at += 4;
                }
                _ => return None,
            }
        }
        Some(self.len)
    }

    pub fn event(&self) -> Option<Event> {
        if !may_be_event(self.bytes) {
            return None;
        }
        let (manager, operation) = self.kind();
        let main_at = self.blocks(|_| ())?;
        let main = self.bytes.get(main_at..)?;
        let time_at = |at| Some((main.u64_at(at)? as i64).saturating_add(POSTGRES_EPOCH));
        let text = |at: usize| Some(main.get(at..)?.split(|byte| *byte == 0).next()?.to_vec());
        match (manager, operation) {
            (STORAGE, 0x10) => RelationId::parse(main, 0).map(Event::RelationRewritten),
            (STORAGE, 0x20) => RelationId::parse(main, 4).map(Event::RelationRewritten),
            (DATABASE, _) => main.u32_at(0).map(Event::DatabaseRewritten),
            (XLOG, 0x00 | 0x10) => Some(Event::Checkpoint {
                checkpoint: Checkpoint::parse(main, self.identity.major)?,
                is_shutdown: operation == 0x00,
            }),
            (XLOG, 0x90) => Some(Event::Promotion { time: time_at(0)? }),
            (STANDBY, 0x10) => Some(Event::RunningTransactions {
                is_incomplete: *main.get(8)? != 0,
                next_xid: main.u32_at(12)?,
                oldest_xid: main.u32_at(16)?,
            }),
            (XLOG, 0x50) => Some(Event::BackupEnd { start: Lsn(main.u64_at(0)?) }),
            (XLOG, 0x60) => Some(Event::ParameterChange {
                limits: RecoveryLimits::parse(main)?,
                wal_level_minimal: main.u32_at(20)? == 0,
            }),
            (XLOG, 0x70) => Some(Event::RestorePoint { name: text(8)?, time: time_at(0)? }),
            (TABLESPACE, 0x00) => {
                let location = text(4).filter(|location| !location.is_empty())?;
                let confine = self.zeroing(main_at + 4)?;
                Some(Event::CreateTablespace { oid: main.u32_at(0)?, location, confine })
            }
            (TRANSACTION, _) => {
                let (xid, committed) = match operation & 0x70 {
                    0x00 => (self.xid(), true),
                    0x10 => return Some(Event::Prepare { time: time_at(16)? }),
                    0x20 => (self.xid(), false),
                    0x30 => (self.prepared_xid(main, true).unwrap_or_default(), true),
                    0x40 => (self.prepared_xid(main, false).unwrap_or_default(), false),
                    _ => return None,
                };
                Some(Event::TransactionEnd { xid, time: time_at(0)?, committed })
            }
            _ => None,
        }
    }

    /// The subtransactions that end with a transaction, and the files that are then removed. Most have neither.
    pub(super) fn ended_with(&self) -> Option<(Vec<u32>, Vec<RelationId>)> {
        const HAS_LISTS: u8 = 0x80;
        if self.kind().1 & HAS_LISTS == 0 {
            return None;
        }
        let main = self.bytes.get(self.blocks(|_| ())?..)?;
        let present = main.u32_at(8)?;
        let mut at = if present & 0x01 != 0 { 20 } else { 12 };
        let mut list = |flag: u32, item_len: usize| {
            let mut items = &main[..0];
            if present & flag != 0 {
                items = main.get(at + 4..)?.get(..main.u32_at(at)? as usize * item_len)?;
                at += 4 + items.len();
            }
            Some(items.chunks(item_len))
        };
        let subtransactions = list(0x02, 4)?.filter_map(|xid| xid.u32_at(0)).collect();
        let files = list(0x04, 12)?.filter_map(|file| RelationId::parse(file, 0)).collect();
        Some((subtransactions, files))
    }

    /// The id of a prepared transaction that ends. It follows the optional lists of subtransactions, dropped relations,
    /// dropped statistics and invalidations.
    fn prepared_xid(&self, main: &[u8], committed: bool) -> Option<u32> {
        let present = main.u32_at(8)?;
        let dropped_statistic = if self.identity.major >= Major::V18 { 16 } else { 12 };
        let invalidations = if committed { 0x08 } else { 0 };
        let mut at = if present & 0x01 != 0 { 20 } else { 12 };
        for (flag, item_len) in [(0x02, 4), (0x04, 12), (0x100, dropped_statistic), (invalidations, 16)] {
            if present & flag != 0 {
                at += 4 + main.u32_at(at)? as usize * item_len;
            }
        }
        main.u32_at(at)
    }

    /// The patch that sets one byte of this record to zero and corrects its checksum.
    fn zeroing(&self, offset: usize) -> Option<Patch> {
        let mut bytes = self.bytes.get(..self.len)?.to_vec();
        *bytes.get_mut(offset)? = 0;
        let crc = crc32c::crc32c_append(crc32c::crc32c(&bytes[HEADER_LEN..]), &bytes[..20]);
        let changes = (20..).zip(crc.to_le_bytes()).chain([(offset, 0)]);
        Some(Patch(changes.map(|(offset, byte)| (self.position_of(offset), byte)).collect()))
    }

    fn position_of(&self, offset: usize) -> Lsn {
        let mut position = self.lsn.0;
        let mut left = offset as u64;
        loop {
            let room = PAGE_SIZE as u64 - position % PAGE_SIZE as u64;
            if left < room {
                return Lsn(position + left);
            }
            left -= room;
            position += room + self.identity.header_len(Lsn(position + room)) as u64;
        }
    }
}
