//! Reading a file over SFTP.

use std::io::{self, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use futures_util::{StreamExt, TryStreamExt};
use openssh_sftp_client::file::File;
use parking_lot::Mutex;
use tokio::io::AsyncSeekExt;

use super::handles::Reading;
use super::host::{Action, RemoteStat, SftpHost, remote_stat};
use super::session::{Reply, Session};
use crate::Result;

/// A large read or write goes out as requests of this size, this many at once.
pub(super) const PIECE_LEN: usize = 128 << 10;
pub(super) const PIECES_IN_FLIGHT: usize = 32;

/// A file that is read through one handle for as long as its session keeps that, and then opened again by name.
pub struct RemoteFile {
    host: Arc<SftpHost>,
    path: PathBuf,
    may_change: bool,
    handle: Mutex<Option<(Arc<Session>, Weak<Reading>)>>,
}

async fn read_piece(session: &Session, mut file: File, range: Range<u64>) -> Reply<Vec<u8>> {
    let len = (range.end - range.start) as usize;
    let mut bytes = Vec::new();
    while bytes.len() < len {
        // The library moves on by what was asked for, and not by what came.
        file.seek(SeekFrom::Start(range.start + bytes.len() as u64)).await?;
        match session.ask(file.read((len - bytes.len()) as u32, Default::default())).await? {
            Some(piece) if piece.is_empty() || piece.len() > len - bytes.len() => {
                return Err(io::Error::other("the answer has another length than was asked for").into());
            }
            Some(piece) => bytes.extend_from_slice(&piece),
            None => break,
        }
    }
    Ok(bytes)
}

/// Shorter than the range only at the file's end.
pub(super) async fn read_range(session: &Session, file: &File, range: Range<u64>) -> Reply<Vec<u8>> {
    let piece =
        |start: u64| read_piece(session, file.clone(), start..range.end.min(start + PIECE_LEN as u64));
    let mut pieces =
        futures_util::stream::iter(range.clone().step_by(PIECE_LEN)).map(piece).buffered(PIECES_IN_FLIGHT);
    let mut bytes = Vec::new();
    let mut has_ended = false;
    while let Some(piece) = pieces.try_next().await? {
        if !has_ended {
            bytes.extend_from_slice(&piece);
        }
        has_ended |= piece.len() < PIECE_LEN;
    }
    Ok(bytes)
}

impl RemoteFile {
    /// Nothing is asked of the host until the file is used. One that `may_change` stays in its session even when that
    /// stalls, so that it keeps its handle.
    pub fn new(host: &Arc<SftpHost>, path: &Path, may_change: bool) -> Self {
        Self { host: host.clone(), path: path.into(), may_change, handle: Mutex::default() }
    }

    fn replace_handle(&self, new: Option<(Arc<Session>, Weak<Reading>)>) {
        if let Some((session, old)) = std::mem::replace(&mut *self.handle.lock(), new) {
            session.handles.close(&old);
        }
    }

    /// As much of the range as the file has, and what the file was when its handle was opened.
    pub fn read(&self, range: Range<u64>) -> Result<(Vec<u8>, RemoteStat)> {
        let own = self.handle.lock().as_ref().map(|(own, _)| own.clone());
        let preferred = if self.may_change { own } else { None };
        self.host.run_in(preferred, Action::Open, &self.path, async |session| {
            let kept = self.handle.lock().as_ref().and_then(|(_, reading)| session.handles.reuse(reading));
            if let Some(kept) = kept {
                return Ok((read_range(session, &kept.file.handle, range.clone()).await?, kept.stat));
            }
            let file =
                session.handles.open(async || session.ask(session.sftp.open(&self.path)).await).await?;
            let metadata = async { session.ask(file.handle.clone().metadata()).await };
            let (bytes, found) =
                tokio::try_join!(read_range(session, &file.handle, range.clone()), metadata)?;
            let stat = remote_stat(found)?;
            self.replace_handle(Some((session.clone(), session.handles.keep(Reading { file, stat }))));
            Ok((bytes, stat))
        })
    }
}

impl Drop for RemoteFile {
    fn drop(&mut self) {
        self.replace_handle(None);
    }
}
