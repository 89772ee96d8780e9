//! What SQL and replication connections have in common, so that one connector makes both.

use crate::runtime::Driver;
use crate::transport::Transport;
use crate::{Result, Settings};

/// What one attempt to log in needs.
pub(crate) struct Login<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) driver: Driver,
    pub(crate) transport: Transport,
    pub(crate) password: Option<Vec<u8>>,
}

/// What `target_session_attrs` chooses a server by.
pub(crate) struct ServerRole {
    pub(crate) is_standby: bool,
    pub(crate) is_read_only: bool,
}

pub(crate) trait Connection: Sized {
    async fn log_in(login: Login<'_>) -> Result<Self>;

    fn server_role(&mut self) -> Result<ServerRole>;
}
