//! A session on the socket of a server that trusts us.
//!
//! Names, statements and results are bytes, as the server has them: nothing is converted, so a name in any encoding
//! works. The server's notices are only logged for debugging.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use postgres_protocol::message::backend::Message;

use crate::runtime::Driver;
use crate::transport::Transport;
use crate::wire::{Notices, Wire, is_ready};
use crate::{Error, Result, Row};

pub struct LocalSession {
    driver: Driver,
    wire: Wire,
}

/// Where and as whom to log in.
pub struct LocalLogin<'a> {
    pub socket: &'a str,
    pub user: &'a [u8],
    pub database: &'a [u8],
    /// These override what the server, the database and the role have set.
    pub settings: &'a [(&'a str, &'a str)],
}

impl LocalLogin<'_> {
    fn startup_message(&self) -> Vec<u8> {
        const PROTOCOL_3: [u8; 4] = [0, 3, 0, 0];
        let fixed = [("user", self.user), ("database", self.database), ("client_encoding", b"SQL_ASCII")];
        let settings = self.settings.iter().map(|(name, value)| (*name, value.as_bytes()));
        let mut body = PROTOCOL_3.to_vec();
        for (name, value) in fixed.into_iter().chain(settings) {
            body.extend([name.as_bytes(), b"\0", value, b"\0"].concat());
        }
        body.push(0);
        [&(body.len() as u32 + 4).to_be_bytes()[..], &body].concat()
    }
}

impl LocalSession {
    /// Calls on the session fail soon after `interrupted` is set.
    pub fn connect(login: &LocalLogin<'_>, interrupted: &Arc<AtomicBool>) -> Result<Self> {
        let driver = Driver::new(interrupted.clone())?;
        let wire = driver.run(async {
            let mut wire = Wire::new(Transport::local(login.socket).await?, Notices::Hidden);
            wire.send_bytes(&login.startup_message()).await?;
            if !matches!(wire.receive_ordinary().await?, Message::AuthenticationOk) {
                return Err(Error::PasswordNeeded);
            }
            wire.rows_until(is_ready).await?;
            Ok(wire)
        })?;
        Ok(Self { driver, wire })
    }

    /// Runs statements as one transaction, and returns the rows of them all, as text.
    pub fn query(&mut self, statements: impl AsRef<[u8]>) -> Result<Vec<Row>> {
        self.driver.run(self.wire.query(statements.as_ref()))
    }

    pub fn query_one(&mut self, statement: impl AsRef<[u8]>) -> Result<Row> {
        Row::only(self.query(statement)?)
    }
}

impl Drop for LocalSession {
    fn drop(&mut self) {
        let _ = self.driver.run(async {
            self.wire.close().await;
            Ok(())
        });
    }
}
