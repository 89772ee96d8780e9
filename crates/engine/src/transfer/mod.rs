//! Restoring on another host, through one stream and with no temporary copy at either end.
//!
//! The stream is a manifest and then backup files in their own format, oldest first. The last of them holds
//! only what a restore adds: the archived WAL that is needed, and the recovery's configuration.

mod channel;
mod manifest;
mod receive;
mod send;

pub use self::channel::{Connection, Listener, Secret};
pub use self::receive::{ReceiveOptions, receive};
pub use self::send::{SendOptions, Shipment};
