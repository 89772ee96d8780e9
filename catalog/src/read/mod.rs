//! Reading backups: one file's records, and the image that a chain of files makes.

mod alone;
pub(crate) mod backup_file;
mod cache;
pub(crate) mod chain;
pub(crate) mod fetch;
pub(crate) mod layout;
pub(crate) mod outline;
pub(crate) mod sequential;
pub(crate) mod stream;
pub(crate) mod verify;
