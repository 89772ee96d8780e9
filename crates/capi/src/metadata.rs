//! Between the engine's facts about a backup and `PgproBackup`.

use std::ffi::{CString, c_uint};

use jiff::Timestamp;
use pgthaw_catalog::{BackupId, BackupInfo, Codec, Mode, Source, Status};
use pgthaw_engine::application::Registration;
use pgthaw_engine::{Error, Result};
use pgthaw_pgformat::PAGE_SIZE;

use crate::types::{PgproBackup, Text, member};

/// Each in the order of its enumeration, from 0. Of two numbers for one member, the first is given out.
const STATUSES: [Status; 10] = {
    use Status::*;
    [Ok, Error, Running, Merging, Merged, Deleting, Deleting, Done, Orphan, Corrupt]
};
/// These and the statuses are numbered from 1. `None` is AUTO.
pub(crate) const MODES: [Option<Mode>; 5] =
    [Some(Mode::Page), Some(Mode::Ptrack), Some(Mode::Delta), None, Some(Mode::Full)];
pub(crate) const CODECS: [Codec; 4] = [Codec::None, Codec::Zlib, Codec::Lz4, Codec::Zstd];
pub(crate) const SOURCES: [Source; 3] = [Source::Direct, Source::Base, Source::Pro];

const MICROSECONDS_TO_2000: i64 = 946_684_800_000_000;

fn position<T: PartialEq>(members: &[T], member: T) -> c_uint {
    members.iter().position(|other| *other == member).unwrap_or_default() as c_uint
}

pub(crate) fn status_number(status: Status) -> c_uint {
    position(&STATUSES, status) + 1
}

pub(crate) fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

pub(crate) fn registration_of(id: &BackupId, backup: &PgproBackup) -> Result<Registration> {
    let start_time = Timestamp::from_microsecond(backup.start_time.saturating_add(MICROSECONDS_TO_2000));
    let is_full = backup.backup_mode == position(&MODES, Some(Mode::Full)) + 1;
    Ok(Registration {
        id: id.clone(),
        parent: if is_full { None } else { backup.parent_backup_id.parse("parent_backup_id")? },
        status: match backup.backup_status {
            0 => Status::Error,
            number => member("backup_status - 1", number - 1, &STATUSES)?,
        },
        start_time: start_time
            .map_err(|error| Error::Failed(format!("start_time of backup {id} is not valid: {error}")))?,
        stored_bytes: backup.data_bytes as u64,
    })
}

/// Describes a backup to `borrow`. The structure's strings live no longer than that call.
pub(crate) fn lend<T>(info: &BackupInfo, status: Status, borrow: impl FnOnce(PgproBackup) -> T) -> T {
    let parent = info.parent_id.as_ref().map_or("", BackupId::as_str);
    let strings =
        [info.id.as_str(), parent, &info.conninfo, info.note.as_deref().unwrap_or(""), &info.program_version]
            .map(c_string);
    let [backup_id, parent_backup_id, primary_conninfo, note, program_version] =
        strings.each_ref().map(|text| Text(text.as_ptr()));
    let time = |time: Option<Timestamp>| time.map_or(0, |time| time.as_microsecond() - MICROSECONDS_TO_2000);
    borrow(PgproBackup {
        backup_status: status_number(status),
        backup_mode: position(&MODES, Some(info.mode)) + 1,
        backup_id,
        parent_backup_id,
        tli: info.timeline.0,
        start_lsn: info.start_lsn.0,
        stop_lsn: info.stop_lsn.0,
        start_time: time(Some(info.start_time)),
        minxid: info.min_xid,
        minmulti: info.min_multixact,
        stream: info.stream.into(),
        from_replica: info.from_standby.into(),
        primary_conninfo,
        note,
        block_size: PAGE_SIZE as u32,
        wal_block_size: PAGE_SIZE as u32,
        program_version,
        server_version: info.server_version as _,
        uncompressed_bytes: info.sizes.uncompressed_bytes as _,
        data_bytes: info.sizes.data_bytes as _,
        compress_alg: position(&CODECS, info.compression.codec),
        compress_level: info.compression.level as _,
        end_time: time(info.end_time),
        end_validation_time: time((status == Status::Ok).then(Timestamp::now)),
        backup_source: position(&SOURCES, info.source),
        wal_bytes: info.sizes.wal_bytes as _,
    })
}
