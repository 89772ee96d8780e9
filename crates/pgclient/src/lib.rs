//! Connections to PostgreSQL: settings resolved as libpq resolves them, TLS, SQL, and the replication
//! protocol. The interface blocks; one shared tokio runtime keeps connections alive between calls.

mod connection;
mod connector;
mod error;
mod local;
mod replication;
mod row;
mod runtime;
mod settings;
mod sql;
mod transport;
mod wire;

pub use connector::{Connector, PasswordPrompt};
pub use error::{Error, Result};
pub use local::{LocalLogin, LocalSession};
pub use replication::{BaseArchive, BaseBackup, BaseBackupOptions, Replication, WalMessage, WalStream};
pub use row::Row;
pub use settings::{Keywords, Settings};
pub use sql::Sql;

/// A password as the server stores it, so that setting it puts nothing secret into the server's log.
pub fn scram_verifier(password: &str) -> String {
    postgres_protocol::password::scram_sha_256(password.as_bytes())
}
