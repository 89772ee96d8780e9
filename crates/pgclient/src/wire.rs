//! Framing of the server's messages, and logging in.
//!
//! postgres-protocol's parser rejects `CopyBothResponse` and reserves whatever length a message claims,
//! so each header is looked at here first.

use std::io;

use bytes::{Buf, BytesMut};
use fallible_iterator::FallibleIterator;
use pgthaw_pgformat::text::escaped;
use postgres_protocol::authentication::{md5_hash, sasl};
use postgres_protocol::message::backend::{ErrorFields, Message, NoticeResponseBody};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::connection::Login;
use crate::error::in_full;
use crate::transport::Transport;
use crate::{Error, Result, Row, Settings};

/// The server sends WAL and files in pieces far smaller than this.
const MAX_MESSAGE_LEN: usize = 16 << 20;
const MAX_SKIPPED: usize = 10_000;
/// No command that we send answers with more.
const MAX_ROWS: usize = 100_000;

/// Whether the server's warnings are the user's concern.
#[derive(PartialEq, Eq)]
pub(crate) enum Notices {
    Shown,
    Hidden,
}

pub(crate) enum Incoming {
    CopyBoth,
    Other(Message),
}

pub(crate) struct Wire {
    transport: Transport,
    received: BytesMut,
    notices: Notices,
    /// The server's warnings of files that a base backup leaves out.
    pub(crate) skipped: Vec<String>,
}

pub(crate) fn unexpected() -> Error {
    Error::Protocol("the server sent an unexpected message".into())
}

fn lost(error: io::Error) -> Error {
    Error::Lost(error.to_string())
}

fn server_error(mut fields: ErrorFields<'_>) -> Error {
    let mut found = std::collections::HashMap::new();
    while let Ok(Some(field)) = fields.next() {
        found.insert(field.type_(), escaped(field.value_bytes()));
    }
    let field = |kind| found.get(&kind).map(String::as_str);
    let text = |kind| field(kind).unwrap_or_default();
    let message = in_full(text(b'M'), field(b'D'), field(b'H'));
    Error::Server { code: text(b'C').into(), message, raised_in: text(b'F').into() }
}

pub(crate) fn is_ready(message: &Message) -> bool {
    matches!(message, Message::ReadyForQuery(_))
}

/// Takes the next message out of `received`, if all of it is there.
fn parse(received: &mut BytesMut) -> Result<Option<Incoming>> {
    let Some([tag, len @ ..]) = received.first_chunk::<5>().copied() else { return Ok(None) };
    let len = u32::from_be_bytes(len) as usize;
    if !(4..=MAX_MESSAGE_LEN).contains(&len) {
        return Err(Error::Protocol(format!("the server sent a message that claims {len} bytes")));
    }
    if received.len() <= len {
        return Ok(None);
    }
    if tag == b'W' {
        received.advance(1 + len);
        return Ok(Some(Incoming::CopyBoth));
    }
    Ok(Message::parse(received)?.map(Incoming::Other))
}

impl Wire {
    pub(crate) fn new(transport: Transport, notices: Notices) -> Self {
        Self { transport, received: BytesMut::new(), notices, skipped: Vec::new() }
    }

    pub(crate) async fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<()> {
        let mut bytes = BytesMut::new();
        write(&mut bytes)?;
        self.send_bytes(&bytes).await
    }

    pub(crate) async fn send_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.transport.write_all(bytes).await.map_err(lost)
    }

    /// Sends a simple query, and returns its rows.
    pub(crate) async fn query(&mut self, text: &[u8]) -> Result<Vec<Row>> {
        self.send_bytes(&[b"Q", &(text.len() as u32 + 5).to_be_bytes()[..], text, b"\0"].concat()).await?;
        let answer = self.rows_until(is_ready).await;
        if matches!(answer, Err(Error::Server { .. })) {
            // The connection stays usable, unless the error was fatal.
            let _ = self.rows_until(is_ready).await;
        }
        answer
    }

    /// Collects rows up to the message that `is_last` accepts.
    pub(crate) async fn rows_until(&mut self, is_last: impl Fn(&Message) -> bool) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        loop {
            match self.receive_ordinary().await? {
                message if is_last(&message) => return Ok(rows),
                Message::DataRow(row) if rows.len() < MAX_ROWS => {
                    let columns =
                        row.ranges().map(|range| Ok(range.map(|range| row.buffer()[range].to_vec())));
                    rows.push(Row(columns.collect()?));
                }
                Message::RowDescription(_) | Message::CommandComplete(_) => {}
                _ => return Err(unexpected()),
            }
        }
    }

    /// The next message that matters; an error from the server is returned as one. Loses nothing if
    /// it is cancelled.
    pub(crate) async fn receive(&mut self) -> Result<Incoming> {
        loop {
            match parse(&mut self.received)? {
                Some(Incoming::Other(Message::ErrorResponse(body))) => {
                    return Err(server_error(body.fields()));
                }
                Some(Incoming::Other(Message::NoticeResponse(body))) => self.take_notice(&body)?,
                Some(Incoming::Other(Message::ParameterStatus(_) | Message::BackendKeyData(_))) => {}
                Some(message) => return Ok(message),
                None => {
                    self.received.reserve(256 << 10);
                    if self.transport.read_buf(&mut self.received).await.map_err(lost)? == 0 {
                        return Err(Error::Lost("the server closed it".into()));
                    }
                }
            }
        }
    }

    fn take_notice(&mut self, body: &NoticeResponseBody) -> Result<()> {
        const MERE_NOTICE: &str = "00000";
        let notice = server_error(body.fields());
        if self.notices == Notices::Hidden {
            tracing::debug!("the server says: {notice}");
        } else if notice.server_code() != Some(MERE_NOTICE) {
            tracing::warn!("the server says: {notice}");
        }
        // The text may be translated, but not the name of the function that it comes from.
        if body.fields().any(|field| Ok(field.type_() == b'R' && field.value_bytes() == b"sendDir"))? {
            if self.skipped.len() == MAX_SKIPPED {
                return Err(Error::Protocol(format!("the server has left out over {MAX_SKIPPED} files")));
            }
            self.skipped.push(notice.to_string().chars().take(4096).collect());
        }
        Ok(())
    }

    pub(crate) async fn receive_ordinary(&mut self) -> Result<Message> {
        match self.receive().await? {
            Incoming::Other(message) => Ok(message),
            Incoming::CopyBoth => Err(unexpected()),
        }
    }

    /// Says goodbye, and waits a while for the server to hang up: by then its temporary slot is gone.
    pub(crate) async fn close(&mut self) {
        let goodbye = async {
            self.transport.write_all(b"X\0\0\0\x04").await?;
            tokio::io::copy(&mut self.transport, &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(std::time::Duration::from_secs(2), goodbye).await;
    }

    /// Logs in for physical replication.
    pub(crate) async fn log_in(Login { settings, transport, password, .. }: Login<'_>) -> Result<Self> {
        let mut wire = Self::new(transport, Notices::Shown);
        let parameters = [
            ("user", settings.user()),
            ("replication", "true"),
            ("application_name", settings.application_name()),
            ("options", settings.text("options")),
            // The connection waits unused while the backup's checkpoint runs.
            ("idle_session_timeout", "0"),
            ("client_min_messages", "warning"),
        ];
        wire.send(|out| frontend::startup_message(parameters, out)).await?;
        let password = || password.as_deref().ok_or(Error::PasswordNeeded);
        let mut must_bind = settings.text("channel_binding") == "require";
        loop {
            match wire.receive_ordinary().await? {
                Message::AuthenticationSasl(body) => {
                    let offered: Vec<&str> = body.mechanisms().collect()?;
                    wire.scram(settings, password()?, offered.contains(&sasl::SCRAM_SHA_256_PLUS)).await?;
                    must_bind = false;
                }
                _ if must_bind => return Err(no_channel_binding()),
                Message::AuthenticationCleartextPassword => {
                    let password = password()?;
                    wire.send(|out| frontend::password_message(password, out)).await?;
                }
                Message::AuthenticationMd5Password(body) => {
                    let hash = md5_hash(settings.user().as_bytes(), password()?, body.salt());
                    wire.send(|out| frontend::password_message(hash.as_bytes(), out)).await?;
                }
                Message::AuthenticationOk => {}
                Message::ReadyForQuery(_) => return Ok(wire),
                _ => return Err(Error::UnsupportedAuthentication),
            }
        }
    }

    async fn scram(&mut self, settings: &Settings, password: &[u8], server_can_bind: bool) -> Result<()> {
        let wish = settings.text("channel_binding");
        let end_point = if wish == "disable" { None } else { self.transport.end_point.clone() };
        let (mechanism, binding) = match end_point {
            Some(hash) if server_can_bind => {
                (sasl::SCRAM_SHA_256_PLUS, sasl::ChannelBinding::tls_server_end_point(hash))
            }
            _ if wish == "require" => return Err(no_channel_binding()),
            Some(_) => (sasl::SCRAM_SHA_256, sasl::ChannelBinding::unrequested()),
            None => (sasl::SCRAM_SHA_256, sasl::ChannelBinding::unsupported()),
        };
        let mut scram = sasl::ScramSha256::new(password, binding);
        self.send(|out| frontend::sasl_initial_response(mechanism, scram.message(), out)).await?;
        let Message::AuthenticationSaslContinue(challenge) = self.receive_ordinary().await? else {
            return Err(unexpected());
        };
        scram.update(challenge.data())?;
        self.send(|out| frontend::sasl_response(scram.message(), out)).await?;
        let Message::AuthenticationSaslFinal(proof) = self.receive_ordinary().await? else {
            return Err(unexpected());
        };
        Ok(scram.finish(proof.data())?)
    }
}

fn no_channel_binding() -> Error {
    Error::Protocol("channel_binding is \"require\", but the server did not use channel binding".into())
}

#[test]
fn a_message_of_absurd_length_is_refused_before_memory_is_reserved() {
    assert!(parse(&mut BytesMut::from(&b"d\x7f\xff\xff\xff"[..])).is_err());
    assert!(matches!(parse(&mut BytesMut::from(&b"W\0\0\0\x07\0\0"[..])), Ok(None)));
    assert!(matches!(parse(&mut BytesMut::from(&b"W\0\0\0\x07\0\0\0"[..])), Ok(Some(Incoming::CopyBoth))));
}
