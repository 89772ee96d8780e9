//! The structures of `probackup_lib.h`, field for field. The header says what each means. Enumerations are plain
//! numbers here, as C can put any number into one.

use std::ffi::{CStr, OsStr, c_char, c_int, c_uint, c_void};
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::str::FromStr;

use pgthaw_engine::{Error, Result};

/// NULL, or a string that stays valid for as long as the structure that holds it.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Text(pub(crate) *const c_char);

impl Text {
    /// `None` if it is NULL or empty.
    pub(crate) fn bytes(&self) -> Option<&OsStr> {
        // SAFETY: the header asks this of every string, and the borrow keeps to the structure's life.
        let text = (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) })?;
        Some(OsStr::from_bytes(text.to_bytes())).filter(|text| !text.is_empty())
    }

    pub(crate) fn parse<T: FromStr<Err: Display>>(&self, field: &str) -> Result<Option<T>> {
        let Some(bytes) = self.bytes() else { return Ok(None) };
        let invalid = |why: &dyn Display| Error::Failed(format!("{field} is not valid: {why}"));
        let text = bytes.to_str().ok_or_else(|| invalid(&"it is not UTF-8"))?;
        text.parse().map(Some).map_err(|why| invalid(&why))
    }
}

/// What a number of an enumeration stands for.
pub(crate) fn member<T: Copy>(field: &str, number: c_uint, members: &[T]) -> Result<T> {
    members.get(number as usize).copied().ok_or_else(|| Error::Failed(format!("{field} cannot be {number}")))
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct PgproBackup {
    pub(crate) backup_status: c_uint,
    pub(crate) backup_mode: c_uint,
    pub(crate) backup_id: Text,
    pub(crate) parent_backup_id: Text,
    pub(crate) tli: u32,
    pub(crate) start_lsn: u64,
    pub(crate) stop_lsn: u64,
    pub(crate) start_time: i64,
    pub(crate) minxid: u32,
    pub(crate) minmulti: u32,
    pub(crate) stream: u8,
    pub(crate) from_replica: u8,
    pub(crate) primary_conninfo: Text,
    pub(crate) note: Text,
    pub(crate) block_size: u32,
    pub(crate) wal_block_size: u32,
    pub(crate) program_version: Text,
    pub(crate) server_version: c_int,
    pub(crate) uncompressed_bytes: usize,
    pub(crate) data_bytes: usize,
    pub(crate) compress_alg: c_uint,
    pub(crate) compress_level: c_int,
    pub(crate) end_time: i64,
    pub(crate) end_validation_time: i64,
    pub(crate) backup_source: c_uint,
    pub(crate) wal_bytes: usize,
}

#[repr(C)]
pub struct Buffer {
    pub(crate) ptr: *const u8,
    pub(crate) len: usize,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct CSource {
    pub(crate) read_one: Option<unsafe extern "C" fn(*mut c_void) -> Buffer>,
    pub(crate) read: Option<unsafe extern "C" fn(*mut u8, usize, *mut c_void) -> isize>,
    pub(crate) close: Option<unsafe extern "C" fn(*mut c_void)>,
    pub(crate) this: *mut c_void,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct CSink {
    pub(crate) write_one: Option<unsafe extern "C" fn(*mut u8, usize, *mut c_void) -> usize>,
    pub(crate) write: Option<unsafe extern "C" fn(*mut u8, usize, *mut c_void) -> isize>,
    pub(crate) close: Option<unsafe extern "C" fn(*mut c_void)>,
    pub(crate) this: *mut c_void,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct MetadataProviderLib {
    pub(crate) get_sink_for_backup: Getter<CSink>,
    pub(crate) get_source_for_backup: Getter<CSource>,
    pub(crate) register_backup: Option<unsafe extern "C" fn(*mut PgproBackup, *mut c_void)>,
    pub(crate) get_backup_by_id: Getter<PgproBackup>,
    pub(crate) free_backup: Option<unsafe extern "C" fn(*mut PgproBackup, *mut c_void)>,
    pub(crate) list_backup_ids: Option<unsafe extern "C" fn(*mut c_void) -> *mut Text>,
    pub(crate) write_backup_status: Option<unsafe extern "C" fn(*const c_char, c_uint, *mut c_void) -> bool>,
    pub(crate) this: *mut c_void,
}

#[repr(C)]
pub struct ConnectOptionsLib {
    pub(crate) pgdatabase: Text,
    pub(crate) pghost: Text,
    pub(crate) pgport: Text,
    pub(crate) pguser: Text,
    pub(crate) password: Text,
}

#[repr(C)]
pub struct BackupOptionsLib {
    pub(crate) num_threads: c_int,
    pub(crate) backup_mode: c_uint,
    pub(crate) backup_source: c_uint,
    pub(crate) pgdata: Text,
    pub(crate) backup_id: Text,
    pub(crate) parent_backup_id: Text,
    pub(crate) replication_slot: Text,
    pub(crate) create_slot: bool,
    pub(crate) backup_note: Text,
    pub(crate) stream_wal: bool,
    pub(crate) progress: bool,
    pub(crate) external_dir_str: Text,
    pub(crate) verify_checksums: bool,
    pub(crate) compress_alg: c_uint,
    pub(crate) compress_level: c_int,
    pub(crate) archive_timeout: u32,
}

#[repr(C)]
pub struct RestoreOptionsLib {
    pub(crate) num_threads: c_int,
    pub(crate) pgdata: Text,
    pub(crate) backup_id: Text,
    pub(crate) progress: bool,
    pub(crate) skip_external_dirs: bool,
    pub(crate) external_mapping: Text,
    pub(crate) tablespace_mapping: Text,
    pub(crate) verify_checksums: bool,
    pub(crate) config_content: Text,
    pub(crate) need_recovery_signal: bool,
    pub(crate) need_standby_signal: bool,
    pub(crate) no_sync: bool,
}

#[repr(C)]
pub struct MergeOptionsLib {
    pub(crate) num_threads: c_int,
    _pgdata: Text,
    pub(crate) backup_id: Text,
    pub(crate) target_backup_id: Text,
    pub(crate) progress: bool,
    pub(crate) merge_from_id: Text,
    pub(crate) interval: c_int,
}

/// Takes a backup's id.
pub type Getter<T> = Option<unsafe extern "C" fn(*const c_char, *mut c_void) -> *mut T>;
pub type Logger = Option<unsafe extern "C" fn(*const c_char)>;
