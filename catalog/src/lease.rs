//! Leases: small documents beside the backups that say who is using what, for any host to read.
//!
//! A user writes its lease and then reads the control records again. A remover marks the control records and
//! then reads the leases again. So at least one of them sees the other, with no lock between hosts.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use parking_lot::Mutex;
use pgthaw_pgformat::Lsn;
use pgthaw_storage::{self as storage, Durability, IfExists, optional};
use serde::{Deserialize, Serialize};

use crate::format::document;
use crate::ids::random_bytes;
use crate::procfs::{self, this_machine};
use crate::{BackupId, Error, Instance, Result, StateId, Text};

const KIND: &str = "LEASE";
const SUFFIX: &str = ".lease";
/// For the claims that the first release does not know. It would refuse to work beside a lease that it cannot read.
const LATER_SUFFIX: &str = ".hold";
/// The length of its id tells what kind a lease is, even if it cannot be read.
const PROCESS_ID_LEN: usize = 16;
const LASTING_ID_LEN: usize = 20;
const RENEWAL: Duration = Duration::from_secs(60);
/// The margin over `RENEWAL` is for stalls, and for hosts whose clocks differ.
const TERM: Duration = Duration::from_secs(600);
/// The expiry of a lease that was given up, and could not be removed.
const ENDED: Timestamp = Timestamp::UNIX_EPOCH;
/// For hosts that cannot see whether a restored server is still there.
const RECOVERY_TERM: Duration = Duration::from_secs(7 * 86_400);
/// A lock on the records lasts for a few writes, which may have to wait out an outage of the store. One that is held
/// for this long is held by a process in trouble.
const LOCK_PATIENCE: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Claim {
    /// These backups are being read or written, and need their WAL.
    Backups(Vec<BackupId>),
    /// A persistent overlay in this directory rests on this image. The lease outlives its process.
    Overlay {
        state: StateId,
        directory: Text,
        /// The device and inode of the directory, and of those above it on the same device.
        #[serde(default)]
        inodes: Vec<(u64, u64)>,
    },
    /// Backups are being merged, deleted or pinned, which only one process may do.
    Maintenance,
    /// A restored server has yet to fetch the WAL from here on. The lease outlives its process, and ends with the
    /// file `marker` in that server's directory.
    Wal { from: Lsn, marker: Text },
    /// Control records are being read and written again, which only one process may do at a time.
    Records,
    /// The archive is being rolled forward, which only one process may do.
    Rolling,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeaseRecord {
    pub id: String,
    pub claim: Claim,
    pub host: String,
    /// The boot and the namespaces within which `pid` and paths have a meaning.
    pub machine: Option<String>,
    pub pid: u32,
    /// Tells the process from a later one with its number.
    pub process_start: Option<u64>,
    pub expires: Option<Timestamp>,
}

fn this_host() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

fn inode(path: &Path) -> std::io::Result<(u64, u64)> {
    path.metadata().map(|found| (found.dev(), found.ino()))
}

/// Whether a directory is missing from the very filesystem that had it, and not just unmounted.
fn is_removed(directory: &Path, inodes: &[(u64, u64)]) -> bool {
    for (path, recorded) in directory.ancestors().zip(inodes) {
        match inode(path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            nearest => return path != directory && nearest.ok() == Some(*recorded),
        }
    }
    false
}

/// Whether a restored directory has been given another name in the same place. Its marker, two levels down, holds the
/// id of its lease.
fn is_renamed(marker: &Path, id: &str) -> bool {
    let Some(pgdata) = marker.ancestors().nth(2) else { return false };
    let (Some(place), Ok(inside)) = (pgdata.parent(), marker.strip_prefix(pgdata)) else { return false };
    let mut neighbours = std::fs::read_dir(place).into_iter().flatten().flatten();
    neighbours.any(|entry| std::fs::read(entry.path().join(inside)).is_ok_and(|held| held == id.as_bytes()))
}

impl LeaseRecord {
    fn new(id: String, claim: Claim) -> Self {
        let pid = std::process::id();
        let process_start = procfs::stat(Pid::this()).map(|stat| stat.start);
        Self { id, claim, host: this_host(), machine: this_machine(), pid, process_start, expires: None }
    }

    /// The id of the lease for a canonical path on this host: an overlay's directory, or a restored server's marker.
    pub fn lasting_id(path: &Path) -> String {
        let hash = blake3::hash(&[this_host().as_bytes(), path.as_os_str().as_encoded_bytes()].concat());
        hash.to_hex()[..LASTING_ID_LEN].into()
    }

    /// Where the holder can be seen from here, that decides. Otherwise the expiry does.
    fn is_in_force(&self) -> bool {
        let is_here = self.host == this_host() && self.machine.is_some() && self.machine == this_machine();
        let is_unexpired = self.expires.is_none_or(|expiry| expiry > Timestamp::now());
        let pid = i32::try_from(self.pid).ok().map(Pid::from_raw);
        match &self.claim {
            _ if !is_here => is_unexpired,
            Claim::Overlay { directory, inodes, .. } => !is_removed(directory.as_path(), inodes),
            Claim::Wal { marker, .. } => {
                marker.as_path().try_exists().unwrap_or(is_unexpired)
                    || is_renamed(marker.as_path(), &self.id)
            }
            _ => match pid.and_then(procfs::stat) {
                Some(stat) => Some(stat.start) == self.process_start && !stat.has_exited,
                // A process that /proc hides is still known to kill(2).
                None => is_unexpired && pid.is_none_or(|pid| kill(pid, None) != Err(Errno::ESRCH)),
            },
        }
    }
}

impl std::fmt::Display for LeaseRecord {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.claim {
            Claim::Overlay { directory, .. } => write!(f, "the persistent copy in {directory}"),
            Claim::Wal { marker, .. } => {
                let pgdata = marker.as_path().ancestors().nth(2).unwrap_or(Path::new(""));
                write!(f, "the recovery in {}", pgdata.display())
            }
            _ => write!(f, "process {}", self.pid),
        }?;
        write!(f, " on {} (lease {})", self.host, self.id)
    }
}

struct Held {
    instance: Instance,
    /// `None` once it has been given up.
    record: Mutex<Option<LeaseRecord>>,
}

static HELD: Mutex<Vec<Weak<Held>>> = Mutex::new(Vec::new());

impl Held {
    fn renew(&self) -> Result<()> {
        let mut record = self.record.lock();
        if let Some(own) = &*record
            && optional(self.instance.store().stat(&self.instance.lease_key(own)))?.is_none()
        {
            *record = None;
        }
        let lost = "this process's lease has run out or been released, so what it was using may be gone";
        self.instance.put_lease(record.as_mut().ok_or(Error::Invalid(lost.into()))?)
    }

    fn give_up(&self) {
        if let Some(record) = self.record.lock().take() {
            // One that cannot be ended runs out.
            let _ = self.instance.end_lease(&record.id, &self.instance.lease_key(&record));
        }
    }
}

/// Renewed in the background, and given up when this is dropped.
pub struct Lease {
    held: Arc<Held>,
    _renewing: mpsc::Sender<()>,
}

impl Lease {
    /// Fails if the lease has been lost. Otherwise it now has its whole term ahead.
    pub fn confirm(&self) -> Result<()> {
        self.held.renew()
    }

    pub fn is(&self, record: &LeaseRecord) -> bool {
        self.held.record.lock().as_ref().is_some_and(|own| own.id == record.id)
    }

    /// For a program that is about to end, whatever its other threads still hold.
    pub fn give_up_all() {
        for held in HELD.lock().drain(..).filter_map(|held| held.upgrade()) {
            held.give_up();
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.held.give_up();
    }
}

impl Instance {
    fn lease_key(&self, record: &LeaseRecord) -> String {
        let is_later = matches!(record.claim, Claim::Records | Claim::Rolling | Claim::Wal { .. });
        self.key(&format!("{}{}", record.id, if is_later { LATER_SUFFIX } else { SUFFIX }))
    }

    fn put_lease(&self, record: &mut LeaseRecord) -> Result<()> {
        let (term, durability) = match record.claim {
            Claim::Overlay { .. } => (None, Durability::Synced),
            Claim::Wal { .. } => (Some(RECOVERY_TERM), Durability::Synced),
            _ => (Some(TERM), Durability::Unsynced),
        };
        record.expires = term.map(|term| Timestamp::now() + term);
        let bytes = document::encode(KIND, record)?;
        Ok(self.store().put(&self.lease_key(record), &bytes, IfExists::Replace, durability)?)
    }

    /// Keys that may write but not delete are a usual guard against ransomware. With those, the lease is replaced by
    /// one that has run out, which stays until someone with more rights sweeps it away.
    fn end_lease(&self, id: &str, key: &str) -> Result<()> {
        match self.store().delete(key) {
            Err(error) if error.is_read_only() => {
                let empty = LeaseRecord::new(id.into(), Claim::Backups(Vec::new()));
                let ended = LeaseRecord { machine: None, expires: Some(ENDED), ..empty };
                let bytes = document::encode(KIND, &ended)?;
                Ok(self.store().put(key, &bytes, IfExists::Replace, Durability::Synced).map_err(|_| error)?)
            }
            other => Ok(other?),
        }
    }

    pub fn lease(&self, claim: Claim) -> Result<Lease> {
        let mut record = LeaseRecord::new(StateId::random()?.to_string()[..PROCESS_ID_LEN].into(), claim);
        self.put_lease(&mut record)?;
        let held = Arc::new(Held { instance: self.clone(), record: Mutex::new(Some(record)) });
        let mut all = HELD.lock();
        all.retain(|held| held.strong_count() > 0);
        all.push(Arc::downgrade(&held));
        let (sender, dropped) = mpsc::channel();
        let renewed = held.clone();
        std::thread::spawn(move || {
            while dropped.recv_timeout(RENEWAL) == Err(RecvTimeoutError::Timeout)
                && renewed.record.lock().is_some()
            {
                renewed.renew().unwrap_or_else(|error| tracing::warn!("{error}"));
            }
        });
        Ok(Lease { held, _renewing: sender })
    }

    /// Keeps an image for the overlay in `directory`, until that is gone or the lease is released.
    pub fn keep_for_overlay(&self, state: StateId, directory: &Path) -> Result<()> {
        let all: Vec<(u64, u64)> = directory.ancestors().map_while(|path| inode(path).ok()).collect();
        let inodes = all.iter().copied().take_while(|(device, _)| *device == all[0].0).collect();
        let claim = Claim::Overlay { state, directory: directory.into(), inodes };
        self.put_lease(&mut LeaseRecord::new(LeaseRecord::lasting_id(directory), claim))
    }

    /// Keeps the WAL from a position on for a restored server. `marker` lies in its `pg_wal`, and must exist.
    pub fn keep_wal(&self, from: Lsn, marker: &Path) -> Result<()> {
        let claim = Claim::Wal { from, marker: marker.into() };
        self.put_lease(&mut LeaseRecord::new(LeaseRecord::lasting_id(marker), claim))
    }

    /// Removes a lease, whoever holds it. Returns whether there was one.
    pub fn release(&self, id: &str) -> Result<bool> {
        if !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Ok(false);
        }
        for key in [SUFFIX, LATER_SUFFIX].map(|suffix| self.key(&format!("{id}{suffix}"))) {
            if optional(self.store().stat(&key))?.is_some() {
                self.end_lease(id, &key)?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Waits until no other process may change a control record, for as long as the result lives.
    ///
    /// Each contender writes its lease and then looks for others, and steps back if it finds one. That needs no
    /// more of a store than that it lists what was written.
    pub fn lock_records(&self) -> Result<Lease> {
        let began = Instant::now();
        loop {
            let own = self.lease(Claim::Records)?;
            let others = self.leases_named(&[LATER_SUFFIX], true)?;
            let Some(other) = others.iter().find(|other| other.claim == Claim::Records && !own.is(other))
            else {
                return Ok(own);
            };
            drop(own);
            if began.elapsed() > LOCK_PATIENCE {
                let message =
                    format!("the control records of instance {} are being changed by {other}", self.name);
                let hint = format!("if that process is gone for good, run `pgthaw release {}`", other.id);
                return Err(Error::Invalid(format!("{message}\nhint: {hint}")));
            }
            // Two that have stepped back together must not meet again.
            let [chance] = random_bytes()?;
            let longest = began.elapsed().min(Duration::from_secs(2)) + Duration::from_millis(20);
            std::thread::sleep(longest * u32::from(chance) / 256);
        }
    }

    /// The leases in force. With `sweep`, the others are removed, from which a holder that wakes up learns
    /// that it has lost its lease.
    pub fn leases(&self, sweep: bool) -> Result<Vec<LeaseRecord>> {
        let mut leases = self.leases_named(&[SUFFIX, LATER_SUFFIX], sweep)?;
        leases.retain(|lease| lease.claim != Claim::Records);
        Ok(leases)
    }

    fn leases_named(&self, suffixes: &[&str], sweep: bool) -> Result<Vec<LeaseRecord>> {
        let mut in_force = Vec::new();
        for entry in self.store().list(&self.directory())? {
            let Some(id) = suffixes.iter().find_map(|suffix| entry.name.strip_suffix(suffix)) else {
                continue;
            };
            let key = self.key(&entry.name);
            match document::read::<LeaseRecord>(&**self.store(), &key, KIND) {
                Ok(record) if record.is_in_force() => in_force.push(record),
                Err(Error::Storage(storage::Error::NotFound(_))) => {}
                // The lease of a process is written without a sync. If it is torn, a crash has ended that process.
                Err(error) if !matches!(error, Error::Damaged { .. }) || id.len() != PROCESS_ID_LEN => {
                    let hint = format!("if nothing uses it, run `pgthaw release {id}`");
                    return Err(Error::Invalid(format!("{error}\nhint: {hint}")));
                }
                // No holder has to learn that these are gone, so a store that refuses to delete them is no error.
                Ok(record) if sweep && (record.expires == Some(ENDED) || record.claim == Claim::Records) => {
                    match self.store().delete(&key) {
                        Err(error) if error.is_read_only() => {}
                        other => other?,
                    }
                }
                _ if sweep => self.store().delete(&key)?,
                _ => {}
            }
        }
        Ok(in_force)
    }
}

#[test]
fn a_directory_counts_as_removed_only_on_the_filesystem_that_had_it() {
    let root = tempfile::tempdir().unwrap();
    let (own, gone) = (inode(root.path()).unwrap(), root.path().join("gone"));
    assert!(is_removed(&gone, &[(own.0, 0), own]));
    assert!(!is_removed(&gone, &[(own.0, 0), (own.0 + 1, own.1)]) && !is_removed(&gone, &[(own.0, 0)]));
    assert!(!is_removed(root.path(), &[own]));
}

#[cfg(test)]
fn instance_in(root: &Path) -> Instance {
    let catalog = crate::Catalog::init(Arc::new(storage::LocalStore::new(root).unwrap()), None).unwrap();
    catalog.add_instance(&"main".parse().unwrap(), b"").unwrap()
}

#[test]
fn no_change_to_a_control_record_is_lost_among_many_at_once() {
    let root = tempfile::tempdir_in("/dev/shm").unwrap();
    let instance = instance_in(root.path());
    let info = crate::age::tests::backup("b", 0, 0, 0);
    instance.save(&crate::Control::new(crate::Status::Ok, info.clone())).unwrap();
    let add_one = |control: &mut crate::Control| {
        control.note.get_or_insert_default().push('x');
        Ok(())
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..25 {
                    instance.update(&info.id, add_one).unwrap();
                }
            });
        }
    });
    assert_eq!(instance.control(&info.id).unwrap().note.unwrap().len(), 100);
}

#[test]
fn confirming_a_lease_gives_it_a_new_term_unless_it_has_been_released() {
    let root = tempfile::tempdir().unwrap();
    let instance = instance_in(root.path());
    let lease = instance.lease(Claim::Maintenance).unwrap();
    let stored = || instance.leases(false).unwrap().remove(0);
    let first = stored();
    lease.confirm().unwrap();
    assert!(stored().expires > first.expires);
    assert!(instance.release(&first.id).unwrap() && lease.confirm().is_err());
}
