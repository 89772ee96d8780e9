//! The application's callbacks, in the form in which the engine calls them.
//!
//! Every `unsafe` block here calls one of them as `probackup_lib.h` promises to, or uses what one has returned for
//! no longer than the header allows. That they do what it asks in return is the application's promise.

use std::io::{self, Read, Write};
use std::sync::Arc;

use parking_lot::Mutex;
use pgthaw_catalog::{BackupId, BackupInfo, Status};
use pgthaw_engine::application::{Application, Registration};
use pgthaw_engine::{Error, Result};

use crate::metadata::{c_string, lend, registration_of, status_number};
use crate::types::{CSink, CSource, Getter, MetadataProviderLib, PgproBackup, Text};

/// Holds the application's pointers. They are used only with `turn` locked.
struct Shared<T> {
    inner: T,
    turn: Arc<Mutex<()>>,
}

// SAFETY: the header says that callbacks run on any thread, one at a time.
unsafe impl<T> Send for Shared<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Shared<T> {}

pub(crate) struct Callbacks(Shared<MetadataProviderLib>);

pub(crate) fn needed<T>(callback: Option<T>, name: &str) -> Result<T> {
    callback.ok_or_else(|| Error::Failed(format!("the callback {name} is NULL")))
}

fn failed(name: &str) -> io::Error {
    io::Error::other(format!("the callback {name} has failed, or is NULL"))
}

impl Callbacks {
    pub(crate) fn new(inner: MetadataProviderLib) -> Self {
        Self(Shared { inner, turn: Arc::default() })
    }

    /// Lends a backup's metadata, with the turn held.
    fn with_backup<T>(&self, id: &BackupId, borrow: impl FnOnce(&PgproBackup) -> T) -> Option<T> {
        let provider = &self.0.inner;
        let _turn = self.0.turn.lock();
        let get = provider.get_backup_by_id?;
        // SAFETY: see the module's comment.
        unsafe {
            let backup = get(c_string(id.as_str()).as_ptr(), provider.this);
            let outcome = backup.as_ref().map(borrow);
            if let Some(free) = provider.free_backup
                && !backup.is_null()
            {
                free(backup, provider.this);
            }
            outcome
        }
    }

    /// Asks for a backup's sink or source.
    fn stream<T: Copy>(&self, get: Getter<T>, name: &str, id: &BackupId) -> io::Result<Shared<T>> {
        let get = get.ok_or_else(|| failed(name))?;
        let _turn = self.0.turn.lock();
        // SAFETY: see the module's comment.
        let stream = unsafe { get(c_string(id.as_str()).as_ptr(), self.0.inner.this).as_ref() };
        Ok(Shared { inner: *stream.ok_or_else(|| failed(name))?, turn: self.0.turn.clone() })
    }

    fn register_in_turn(&self, mut backup: PgproBackup) -> Result<()> {
        let register = needed(self.0.inner.register_backup, "register_backup")?;
        // SAFETY: see the module's comment.
        unsafe { register(&mut backup, self.0.inner.this) };
        Ok(())
    }
}

impl Application for Callbacks {
    fn sink(&self, id: &BackupId) -> io::Result<Box<dyn Write + Send>> {
        let sink = self.stream(self.0.inner.get_sink_for_backup, "get_sink_for_backup", id)?;
        Ok(Box::new(Sink(sink, Vec::new())))
    }

    fn source(&self, id: &BackupId) -> io::Result<Box<dyn Read + Send>> {
        let source = self.stream(self.0.inner.get_source_for_backup, "get_source_for_backup", id)?;
        Ok(Box::new(Source(source, io::Cursor::default())))
    }

    fn register(&self, info: &BackupInfo, status: Status) -> Result<()> {
        let _turn = self.0.turn.lock();
        lend(info, status, |backup| self.register_in_turn(backup))
    }

    fn can_look_up(&self) -> bool {
        self.0.inner.get_backup_by_id.is_some()
    }

    fn can_list(&self) -> bool {
        self.0.inner.list_backup_ids.is_some()
    }

    fn registration(&self, id: &BackupId) -> Result<Option<Registration>> {
        self.with_backup(id, |backup| registration_of(id, backup)).transpose()
    }

    fn ids(&self) -> Result<Vec<BackupId>> {
        let list = needed(self.0.inner.list_backup_ids, "list_backup_ids")?;
        let _turn = self.0.turn.lock();
        let mut ids = Vec::new();
        // SAFETY: see the module's comment.
        unsafe {
            let array = list(self.0.inner.this);
            if array.is_null() {
                return Err(Error::Failed(failed("list_backup_ids").to_string()));
            }
            for id in (0..).map(|at| *array.add(at)).take_while(|id| !id.0.is_null()) {
                ids.extend(id.parse("an id from list_backup_ids").transpose());
                nix::libc::free(id.0.cast_mut().cast());
            }
            nix::libc::free(array.cast());
        }
        ids.into_iter().collect()
    }

    fn set_status(&self, id: &BackupId, status: Status) -> Result<()> {
        let write = needed(self.0.inner.write_backup_status, "write_backup_status")?;
        let _turn = self.0.turn.lock();
        // SAFETY: see the module's comment.
        let is_written =
            unsafe { write(c_string(id.as_str()).as_ptr(), status_number(status), self.0.inner.this) };
        if !is_written {
            let why = format!("write_backup_status has failed to make backup {id} {status}");
            return Err(Error::Failed(why));
        }
        Ok(())
    }

    fn set_parent(&self, id: &BackupId, parent: &BackupId) -> Result<()> {
        // The strings are copied, as registering may free those that the application has lent.
        let copied = self.with_backup(id, |backup| {
            let lent = [backup.primary_conninfo, backup.note, backup.program_version];
            (*backup, lent.map(|text| c_string(&text.bytes().unwrap_or_default().to_string_lossy())))
        });
        if let Some((mut backup, strings)) = copied {
            let ids = [id, parent].map(|id| c_string(id.as_str()));
            let _turn = self.0.turn.lock();
            [backup.backup_id, backup.parent_backup_id] = ids.each_ref().map(|id| Text(id.as_ptr()));
            [backup.primary_conninfo, backup.note, backup.program_version] =
                strings.each_ref().map(|text| Text(text.as_ptr()));
            self.register_in_turn(backup)?;
        }
        if self.registration(id)?.and_then(|stored| stored.parent).as_ref() != Some(parent) {
            let why = format!("register_backup has not stored the new parent of backup {id}");
            return Err(Error::Failed(why));
        }
        Ok(())
    }
}

/// With a copy of the bytes on their way: the callbacks' buffers are not `const`.
struct Sink(Shared<CSink>, Vec<u8>);

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Sink(Shared { inner: sink, turn }, copy) = self;
        let len = bytes.len().min(1 << 20);
        let _turn = turn.lock();
        bytes[..len].clone_into(copy);
        // SAFETY: see the module's comment.
        let taken = unsafe {
            match (sink.write, sink.write_one) {
                (Some(write), _) => usize::try_from(write(copy.as_mut_ptr(), len, sink.this))
                    .ok()
                    .filter(|taken| (1..=len).contains(taken)),
                (None, Some(write)) => {
                    (len..usize::MAX).contains(&write(copy.as_mut_ptr(), len, sink.this)).then_some(len)
                }
                (None, None) => None,
            }
        };
        taken.ok_or_else(|| failed("write"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        let _turn = self.0.turn.lock();
        if let Some(close) = self.0.inner.close {
            // SAFETY: see the module's comment.
            unsafe { close(self.0.inner.this) };
        }
    }
}

/// With what is left of the last block from `read_one`.
struct Source(Shared<CSource>, io::Cursor<Vec<u8>>);

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Source(Shared { inner: source, turn }, block) = self;
        let _turn = turn.lock();
        if let Some(read) = source.read {
            // SAFETY: see the module's comment.
            let len = usize::try_from(unsafe { read(buffer.as_mut_ptr(), buffer.len(), source.this) });
            return len.ok().filter(|len| *len <= buffer.len()).ok_or_else(|| failed("read"));
        }
        if block.position() == block.get_ref().len() as u64 {
            let read_one = source.read_one.ok_or_else(|| failed("read_one"))?;
            // SAFETY: see the module's comment.
            let next = unsafe { read_one(source.this) };
            *block = io::Cursor::new(match next.len {
                0 => Vec::new(),
                len if next.ptr.is_null() || len > isize::MAX as usize => return Err(failed("read_one")),
                // SAFETY: see the module's comment.
                len => unsafe { std::slice::from_raw_parts(next.ptr, len) }.to_vec(),
            });
        }
        block.read(buffer)
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        let _turn = self.0.turn.lock();
        if let Some(close) = self.0.inner.close {
            // SAFETY: see the module's comment.
            unsafe { close(self.0.inner.this) };
        }
    }
}
