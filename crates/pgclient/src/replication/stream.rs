//! WAL arriving from a server.
//!
//! A task of its own talks to the server, so status messages keep flowing however slowly the WAL is
//! stored. They report a flush position only if told to. That is what moves a slot on, but a client that reports one
//! can be chosen as a synchronous standby, and production's commits would then wait for the backup.

use std::time::Duration;

use bytes::Bytes;
use pgthaw_pgformat::Lsn;
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend::CopyData;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinHandle;

use crate::runtime::Driver;
use crate::wire::{Wire, unexpected};
use crate::{Error, Result};

/// Below any `wal_sender_timeout` that works over a real network.
const STATUS_INTERVAL: Duration = Duration::from_millis(250);
/// Messages of up to 128 KiB each.
const QUEUE_LEN: usize = 32;

pub enum WalMessage {
    Data {
        start: Lsn,
        bytes: Bytes,
    },
    /// The server has moved to another timeline, and this one has no more WAL.
    TimelineEnded,
}

pub struct WalStream {
    driver: Driver,
    messages: mpsc::Receiver<Result<WalMessage>>,
    wake: std::sync::Arc<Notify>,
    task: JoinHandle<()>,
}

pub(super) async fn send_status(wire: &mut Wire, received: u64, flushed: u64) -> Result<()> {
    let mut status = [0; 34];
    status[0] = b'r';
    status[1..9].copy_from_slice(&received.to_be_bytes());
    status[9..17].copy_from_slice(&flushed.to_be_bytes());
    wire.send(|out| CopyData::new(&status[..]).map(|message| message.write(out))).await
}

async fn relay(wire: &mut Wire, queue: &mpsc::Sender<Result<WalMessage>>, moves_slot: bool) -> Result<()> {
    let flushed = |received| if moves_slot { received } else { 0 };
    let mut ticks = tokio::time::interval(STATUS_INTERVAL);
    let mut received = 0;
    // A message for which the queue has no room yet. No other is read meanwhile.
    let mut waiting = None;
    loop {
        tokio::select! {
            () = queue.closed() => return Ok(()),
            _ = ticks.tick() => send_status(wire, received, flushed(received)).await?,
            Ok(room) = queue.reserve(), if waiting.is_some() => if let Some(message) = waiting.take() {
                room.send(Ok(message));
            },
            message = wire.receive_ordinary(), if waiting.is_none() => match message? {
                Message::CopyData(body) => match body.data() {
                    // After the start come the server's end of WAL and its clock.
                    [b'w', rest @ ..] if rest.len() >= 24 => {
                        let start = u64::from_be_bytes(*rest.first_chunk().ok_or_else(unexpected)?);
                        let bytes = body.into_bytes().slice(25..);
                        received = start.saturating_add(bytes.len() as u64);
                        waiting = Some(WalMessage::Data { start: Lsn(start), bytes });
                    }
                    // A keepalive, whose last byte asks for an answer.
                    [b'k', .., 1] => send_status(wire, received, flushed(received)).await?,
                    [b'k', ..] => {}
                    _ => return Err(unexpected()),
                },
                Message::CopyDone => waiting = Some(WalMessage::TimelineEnded),
                Message::CommandComplete(_) => return Err(Error::Lost("the server is shutting down".into())),
                _ => return Err(unexpected()),
            },
        }
    }
}

impl WalStream {
    pub(super) fn start(driver: Driver, mut wire: Wire, moves_slot: bool) -> Self {
        let (queue, messages) = mpsc::channel(QUEUE_LEN);
        let task = driver.runtime.spawn(async move {
            if let Err(error) = relay(&mut wire, &queue, moves_slot).await {
                // No one may be listening any more.
                let _ = queue.send(Err(error)).await;
            }
            wire.close().await;
        });
        Self { driver, messages, wake: Default::default(), task }
    }

    /// Returns a function that makes the current or next [`WalStream::next`] return at once.
    pub fn waker(&self) -> impl Fn() + Send + Sync + use<> {
        let wake = self.wake.clone();
        move || wake.notify_one()
    }

    /// `None` when woken, or after `timeout`.
    pub fn next(&mut self, timeout: Duration) -> Result<Option<WalMessage>> {
        self.driver.run(async {
            tokio::select! {
                message = self.messages.recv() => message.unwrap_or(Err(Error::Lost("the stream has ended".into()))).map(Some),
                () = self.wake.notified() => Ok(None),
                () = tokio::time::sleep(timeout) => Ok(None),
            }
        })
    }
}

impl Drop for WalStream {
    fn drop(&mut self) {
        self.messages.close();
        let _ = self.driver.runtime.block_on(&mut self.task);
    }
}
