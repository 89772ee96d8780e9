//! The `BASE_BACKUP` command of PostgreSQL 15 and later.
//!
//! The server answers with the start position, the list of tablespaces, one stream that holds a tar archive
//! for each of them and then for the data directory, and the stop position.

use bytes::{Buf, Bytes};
use pgthaw_pgformat::{Lsn, TimelineId};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;

use super::Replication;
use crate::runtime::Driver;
use crate::wire::{Wire, is_ready, unexpected};
use crate::{Error, Result, Row};

pub struct BaseBackupOptions {
    pub label: String,
    pub fast: bool,
    pub verify_checksums: bool,
    /// Costs the server a pass over its directories.
    pub estimate_size: bool,
}

/// What one of the tar archives holds.
pub enum BaseArchive {
    DataDirectory,
    Tablespace { oid: u32, location: Vec<u8> },
}

pub struct BaseBackup {
    driver: Driver,
    wire: Wire,
    pub start: Lsn,
    pub timeline: TimelineId,
    /// Zero unless it was asked for.
    pub size: u64,
    /// Those still to come.
    archives: std::vec::IntoIter<BaseArchive>,
    unread: Bytes,
}

impl Replication {
    pub fn base_backup(mut self, options: &BaseBackupOptions) -> Result<BaseBackup> {
        let BaseBackupOptions { label, fast, verify_checksums, estimate_size } = options;
        let label = label.replace('\'', "''");
        let checkpoint = if *fast { "fast" } else { "spread" };
        let command = format!(
            "BASE_BACKUP (LABEL '{label}', CHECKPOINT '{checkpoint}', WAIT false, VERIFY_CHECKSUMS {verify_checksums}, PROGRESS {estimate_size})"
        );
        let mut wire = self.wire.take().ok_or_else(unexpected)?;
        let mut rows = self.driver.run(async {
            wire.send(|out| frontend::query(&command, out)).await?;
            wire.rows_until(|message| matches!(message, Message::CopyOutResponse(_))).await
        })?;
        // The first row is the start position, and each of the others describes an archive.
        let listed = rows.split_off(rows.len().min(1));
        let position = Row::only(rows)?;
        let archive = |row: &Row| match row.bytes(1) {
            Some(location) => Ok(BaseArchive::Tablespace { oid: row.get(0)?, location: location.to_vec() }),
            None => Ok(BaseArchive::DataDirectory),
        };
        let kilobytes = listed.iter().filter_map(|row| row.get(2).ok()).fold(0, u64::saturating_add);
        Ok(BaseBackup {
            driver: self.driver.clone(),
            wire,
            start: position.get(0)?,
            timeline: position.get(1)?,
            size: kilobytes.saturating_mul(1024),
            archives: listed.iter().map(archive).collect::<Result<Vec<_>>>()?.into_iter(),
            unread: Bytes::new(),
        })
    }
}

impl BaseBackup {
    /// Skips what is left of the current archive, and begins the next; `None` after the last.
    pub fn next_archive(&mut self) -> Result<Option<BaseArchive>> {
        self.unread.clear();
        self.driver.run(async {
            loop {
                match self.wire.receive_ordinary().await? {
                    Message::CopyData(body) if body.data().starts_with(b"n") => {
                        return self.archives.next().map(Some).ok_or_else(unexpected);
                    }
                    Message::CopyData(_) => {}
                    Message::CopyDone if self.archives.len() == 0 => return Ok(None),
                    _ => return Err(unexpected()),
                }
            }
        })
    }

    /// Exactly `len` bytes of the current archive.
    pub fn read(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        self.driver.run(async {
            loop {
                let taken = self.unread.len().min(len - bytes.len());
                bytes.extend_from_slice(&self.unread[..taken]);
                self.unread.advance(taken);
                if bytes.len() == len {
                    return Ok(bytes);
                }
                match self.wire.receive_ordinary().await? {
                    Message::CopyData(body) if body.data().starts_with(b"d") => {
                        self.unread = body.into_bytes().slice(1..)
                    }
                    Message::CopyData(body) if body.data().starts_with(b"p") => {}
                    _ => return Err(Error::Protocol("the server ended an archive too early".into())),
                }
            }
        })
    }

    /// The server's warnings, in its own language, of links and special files that it has left out.
    pub fn skipped(&self) -> &[String] {
        &self.wire.skipped
    }

    /// Returns the stop position and its timeline. Only now does the server say whether it found corrupt pages.
    pub fn finish(&mut self) -> Result<(Lsn, TimelineId)> {
        let row = Row::only(self.driver.run(self.wire.rows_until(is_ready))?)?;
        Ok((row.get(0)?, row.get(1)?))
    }
}
