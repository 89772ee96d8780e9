//! The server's replies, on their way to the SFTP library.
//!
//! The library ends the whole session at a name that is not UTF-8, believes any length, and keeps the server's limit on
//! open handles to itself. So each reply is looked at here first.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use bytes::{BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, BufReader};
use tokio::process::ChildStdout;
use tokio_util::io::StreamReader;

const STATUS: u8 = 101;
const NAME: u8 = 104;
const EXTENDED_REPLY: u8 = 201;
/// The length, the type, and the number of the request.
const HEADER_LEN: usize = 9;
const MAX_LEN: u32 = 16 << 20;
/// Of the attributes that have a fixed length: each one's flag, and that length.
const ATTRIBUTES: [(u32, usize); 4] = [(1, 8), (2, 8), (4, 4), (8, 8)];
const HAS_EXTENSIONS: u32 = 1 << 31;
/// No real name begins with this. It is followed by a name's bytes in hexadecimal.
const DISGUISE: &str = "\0";

/// A name as the server has it.
pub(super) fn undisguised(name: &Path) -> OsString {
    let bytes = name.to_str().and_then(|name| hex::decode(name.strip_prefix(DISGUISE)?).ok());
    bytes.map_or_else(|| name.into(), OsString::from_vec)
}

/// Copies the fields of a reply, so that all its strings are UTF-8.
struct Rewriter<'a> {
    unread: &'a [u8],
    written: Vec<u8>,
}

impl<'a> Rewriter<'a> {
    fn copy(&mut self, len: usize) -> Option<&'a [u8]> {
        let bytes = self.unread.split_off(..len)?;
        self.written.extend_from_slice(bytes);
        Some(bytes)
    }

    fn number(&mut self) -> Option<u32> {
        Some(u32::from_be_bytes(self.copy(4)?.try_into().ok()?))
    }

    fn string(&mut self, mend: impl Fn(&[u8]) -> String) -> Option<()> {
        let len = u32::from_be_bytes(self.unread.split_off(..4)?.try_into().ok()?);
        let bytes = self.unread.split_off(..len as usize)?;
        let text = str::from_utf8(bytes).map_or_else(|_| mend(bytes), String::from);
        self.written.put_u32(text.len() as u32);
        self.written.extend_from_slice(text.as_bytes());
        Some(())
    }

    fn text(&mut self) -> Option<()> {
        self.string(|bytes| String::from_utf8_lossy(bytes).into_owned())
    }

    fn names(&mut self) -> Option<()> {
        for _ in 0..self.number()? {
            self.string(|name| format!("{DISGUISE}{}", hex::encode(name)))?;
            self.text()?;
            let flags = self.number()?;
            self.copy(ATTRIBUTES.iter().filter(|(flag, _)| flags & flag != 0).map(|(_, len)| len).sum())?;
            let extensions = if flags & HAS_EXTENSIONS == 0 { 0 } else { self.number()? };
            for _ in 0..extensions {
                self.text()?;
                self.text()?;
            }
        }
        Some(())
    }
}

/// `None` if the reply is malformed.
fn with_text_only(reply: Vec<u8>) -> Option<Vec<u8>> {
    let kind = reply[4];
    if kind != NAME && kind != STATUS {
        return Some(reply);
    }
    let mut rewriter = Rewriter { unread: &reply, written: Vec::new() };
    rewriter.copy(HEADER_LEN)?;
    if kind == NAME {
        rewriter.names()?;
    } else {
        rewriter.number()?;
        // A message may name the file. Some servers leave it out.
        if !rewriter.unread.is_empty() {
            rewriter.text()?;
        }
    }
    rewriter.copy(rewriter.unread.len())?;
    let mut rewritten = rewriter.written;
    let len = rewritten.len() as u32 - 4;
    rewritten[..4].copy_from_slice(&len.to_be_bytes());
    Some(rewritten)
}

/// The library's only request with such a reply is `limits@openssh.com`. The limit on handles is the last of four.
fn handle_limit(reply: &[u8]) -> Option<u64> {
    if reply[4] != EXTENDED_REPLY {
        return None;
    }
    let limit = reply.get(HEADER_LEN + 24..)?;
    Some(u64::from_be_bytes(limit.try_into().ok()?))
}

/// What has been seen in the replies.
#[derive(Default)]
pub(super) struct Observed {
    /// 0 if the server says that it has none.
    pub(super) handle_limit: OnceLock<u64>,
    pub(super) malformed: OnceLock<()>,
}

async fn next_reply(server: &mut (impl AsyncRead + Unpin), observed: &Observed) -> io::Result<Bytes> {
    let malformed = || {
        observed.malformed.get_or_init(|| ());
        io::Error::from(io::ErrorKind::InvalidData)
    };
    let len = server.read_u32().await?;
    if !(5..=MAX_LEN).contains(&len) {
        return Err(malformed());
    }
    let mut reply = vec![0; 4 + len as usize];
    reply[..4].copy_from_slice(&len.to_be_bytes());
    server.read_exact(&mut reply[4..]).await?;
    if let Some(limit) = handle_limit(&reply) {
        observed.handle_limit.get_or_init(|| limit);
    }
    with_text_only(reply).map(Bytes::from).ok_or_else(malformed)
}

pub(super) fn checked(server: ChildStdout, observed: Arc<Observed>) -> impl AsyncRead + Send {
    let state = (BufReader::new(server), observed);
    StreamReader::new(futures_util::stream::try_unfold(state, |(mut server, observed)| async {
        let reply = next_reply(&mut server, &observed).await?;
        io::Result::Ok(Some((reply, (server, observed))))
    }))
}

#[test]
fn a_name_that_is_not_text_is_carried_whole_and_a_reply_that_is_cut_short_is_refused() {
    let string = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
    let reply = |name: &[u8], long_name: &[u8]| {
        let attributes =
            [&(HAS_EXTENSIONS | 4).to_be_bytes()[..], b"mode\0\0\0\x01", &string(b"a"), &string(b"b")];
        let header = [NAME, 0, 0, 0, 7, 0, 0, 0, 1];
        string(&[&header[..], &string(name), &string(long_name), &attributes.concat()].concat())
    };
    assert_eq!(with_text_only(reply("é".as_bytes(), b"long")), Some(reply("é".as_bytes(), b"long")));
    let stray = reply(b"a\xff", b"\xff");
    assert_eq!(with_text_only(stray.clone()), Some(reply(b"\x0061ff", "\u{fffd}".as_bytes())));
    assert_eq!(undisguised(Path::new("\x0061ff")).into_vec(), b"a\xff");
    for len in HEADER_LEN..stray.len() {
        assert_eq!(with_text_only(stray[..len].to_vec()), None);
    }
}
