//! How to reach a private server.

use std::process::Command;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use pgthaw_pgclient::{Connector, Keywords, Settings, Sql};
use serde::{Deserialize, Serialize};

/// A TCP address to listen on, written `ADDRESS:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listen {
    pub address: String,
    pub port: u16,
}

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(address, port): (&str, &str)| {
            let address = address.trim_start_matches('[').trim_end_matches(']');
            let is_plain = !address.is_empty()
                && address.chars().all(|c| c.is_ascii_alphanumeric() || ".:-_*".contains(c));
            Some(Self {
                address: address.into(),
                port: port.parse().ok().filter(|port| is_plain && *port > 0)?,
            })
        };
        text.rsplit_once(':').and_then(parse).ok_or("expected ADDRESS:PORT, such as 127.0.0.1:5544")
    }
}

impl Listen {
    /// The name by which clients reach this address.
    fn host(&self) -> String {
        match &*self.address {
            "*" | "0.0.0.0" | "::" => {
                nix::unistd::gethostname().map_or("localhost".into(), |name| name.to_string_lossy().into())
            }
            address if address.contains(':') => format!("[{address}]"),
            address => address.into(),
        }
    }
}

/// Has no `Debug`, as it may hold a password.
#[derive(Clone, Serialize, Deserialize)]
pub struct Endpoint {
    pub socket_directory: String,
    pub port: u16,
    pub user: String,
    pub database: String,
    /// With the password that was made for it.
    pub tcp: Option<(Listen, String)>,
}

impl Endpoint {
    /// The connection URL: through TCP if the server listens there, and otherwise through its socket.
    pub fn url(&self, show_password: bool) -> String {
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        let [user, database, directory] = [&self.user, &self.database, &self.socket_directory]
            .map(|text| utf8_percent_encode(text, RESERVED));
        match &self.tcp {
            Some((listen, password)) => {
                let password = if show_password { password } else { "..." };
                format!("postgresql://{user}:{password}@{}:{}/{database}", listen.host(), self.port)
            }
            None => format!("postgresql://{user}@{directory}:{}/{database}", self.port),
        }
    }

    /// Points a program at this server, and takes away each variable that could lead it to another.
    pub fn direct(&self, command: &mut Command) {
        const MISLEADING: [&str; 10] = [
            "PGHOSTADDR",
            "PGSERVICE",
            "PGDATA",
            "PGPASSWORD",
            "PGREQUIREAUTH",
            "PGREQUIREPEER",
            "PGCHANNELBINDING",
            "PGGSSENCMODE",
            "PGTARGETSESSIONATTRS",
            "PGSSLMODE",
        ];
        for name in MISLEADING {
            command.env_remove(name);
        }
        command.env("PGHOST", &self.socket_directory).env("PGPORT", self.port.to_string());
        command
            .env("PGUSER", &self.user)
            .env("PGDATABASE", &self.database)
            .env("DATABASE_URL", self.url(true));
    }

    /// A session on which none of the source's defaults for the role or database get in the way.
    pub(crate) fn connect(
        &self,
        database: &str,
        interrupted: &Arc<AtomicBool>,
    ) -> pgthaw_pgclient::Result<Sql> {
        let options = "-c search_path=pg_catalog -c default_transaction_read_only=off -c statement_timeout=0 -c row_security=off";
        let (mut keywords, port) = (Keywords::default(), self.port.to_string());
        for (keyword, value) in [
            ("host", &*self.socket_directory),
            ("port", &port),
            ("user", &self.user),
            ("dbname", database),
            ("options", options),
        ] {
            keywords.set(keyword, value)?;
        }
        Connector::new(Settings::exactly(keywords)?, None, interrupted.clone())?.sql()
    }
}
