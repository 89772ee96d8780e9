//! `Error` for callers, and `Flaw` for bytes whose owner is not known yet.

use crate::{BackupId, InstanceName, Status};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Storage(pgthaw_storage::Error),
    #[error("{0} is encrypted, and no key file is given\nhint: give --key-file")]
    KeyMissing(String),
    #[error("{} is the wrong key file for {object}\nhint: give the one from `init`, or from the last `rekey`", .file.display())]
    WrongKey { object: String, file: std::path::PathBuf },
    #[error(
        "{0} is not encrypted, but a key file is given\nhint: leave out --key-file and PGTHAW_KEY_FILE; only \
         `pgthaw init --encrypt` makes an encrypted catalog"
    )]
    NotEncrypted(String),
    #[error(
        "{0} is not a pgthaw catalog\nhint: check the path and that its filesystem is mounted; \
         `pgthaw init` makes a new catalog"
    )]
    NotACatalog(String),
    #[error("{0} is already a catalog\nhint: --skip-if-exists accepts that")]
    CatalogExists(String),
    #[error("{0} is not empty\nhint: a new catalog needs an empty directory or one that does not exist yet")]
    NotEmpty(String),
    #[error("instance {0} already exists\nhint: --skip-if-exists accepts that")]
    InstanceExists(InstanceName),
    #[error("the catalog has no instance {name}\nhint: {}", instances_hint(.known))]
    NoSuchInstance { name: InstanceName, known: Vec<InstanceName> },
    #[error("{}\nhint: {}", if .0.is_empty() { "there is no instance" } else { "--instance is needed" }, instances_hint(.0))]
    WhichInstance(Vec<InstanceName>),
    #[error(
        "backup {0} already exists\nhint: choose another -i, or leave it out; a failed backup keeps its id too"
    )]
    BackupExists(BackupId),
    #[error("backup {0} does not exist\nhint: `pgthaw show` lists the backups")]
    NoSuchBackup(BackupId),
    #[error("backup {id} has status {status} and cannot be used\nhint: {}", .status.advice())]
    Unusable { id: BackupId, status: Status },
    #[error("cannot read the control record of backup {id}: {source}")]
    UnreadableControl { id: BackupId, source: pgthaw_storage::Error },
    /// All of it is still there.
    #[error("backup {id} stays: {source}")]
    Undeletable { id: BackupId, source: pgthaw_storage::Error },
    #[error("backup {id} needs its parent {parent}, which is missing")]
    MissingParent { id: BackupId, parent: BackupId },
    #[error(
        "{stored} is in the archive already, with different contents\nhint: two servers may be archiving to one \
         instance; the archived file is kept"
    )]
    WalConflict { stored: String },
    /// Stored bytes are missing or are not what was written.
    #[error("{object} is damaged: {what}")]
    Damaged { object: String, what: String },
    #[error("{object} needs {needs}, which this pgthaw does not know\nhint: use a newer pgthaw")]
    Unsupported { object: String, needs: String },
    #[error("{0}")]
    Invalid(String),
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// Whether an object lies in a storage class from which it must be restored first.
    pub fn is_archived(&self) -> bool {
        matches!(self, Error::Storage(pgthaw_storage::Error::Archived { .. }))
    }

    pub fn missing_parent(child: &crate::BackupInfo) -> Self {
        let parent = child.parent_id.clone().unwrap_or_else(|| child.id.clone());
        Error::MissingParent { id: child.id.clone(), parent }
    }
}

impl From<pgthaw_storage::Error> for Error {
    fn from(error: pgthaw_storage::Error) -> Self {
        match error {
            pgthaw_storage::Error::Damaged { object, what } => Error::Damaged { object, what },
            other => Error::Storage(other),
        }
    }
}

/// Takes what is damaged for absent.
pub fn unless_damaged<T>(result: Result<Option<T>>) -> Result<Option<T>> {
    if let Err(Error::Damaged { .. }) = result { Ok(None) } else { result }
}

fn instances_hint(known: &[InstanceName]) -> String {
    if known.is_empty() {
        return "the catalog has no instances yet; `pgthaw add-instance` adds one".into();
    }
    let names: Vec<&str> = known.iter().map(InstanceName::as_str).collect();
    format!("the catalog has {}", names.join(", "))
}

/// What is wrong with some stored bytes, before it is known whose they are.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    Damaged(String),
    Unsupported(String),
}

impl From<&str> for Flaw {
    fn from(what: &str) -> Self {
        Flaw::Damaged(what.into())
    }
}

impl Flaw {
    /// Says in which part of an object the damage lies.
    pub(crate) fn within(self, part: impl std::fmt::Display) -> Flaw {
        match self {
            Flaw::Damaged(what) => Flaw::Damaged(format!("{part}: {what}")),
            unsupported => unsupported,
        }
    }

    pub(crate) fn of(self, object: impl Into<String>) -> Error {
        match self {
            Flaw::Damaged(what) => Error::Damaged { object: object.into(), what },
            Flaw::Unsupported(needs) => Error::Unsupported { object: object.into(), needs },
        }
    }
}

pub(crate) type Parsed<T> = std::result::Result<T, Flaw>;
