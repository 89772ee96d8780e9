//! How to reach a private server.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use pgthaw_catalog::Text;
use serde::{Deserialize, Serialize};

/// A TCP address to listen on, written `ADDRESS:PORT`. Port 0 is any that is free.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listen {
    pub address: String,
    pub port: u16,
}

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str =
            "expected ADDRESS:PORT, such as 127.0.0.1:5544, or 127.0.0.1:0 for a free port";
        let (address, port) = text.rsplit_once(':').ok_or(EXPECTED)?;
        let address = address.trim_start_matches('[').trim_end_matches(']');
        if address.is_empty() || !address.chars().all(|c| c.is_ascii_alphanumeric() || ".:-_*".contains(c)) {
            return Err(EXPECTED);
        }
        Ok(Self { address: address.into(), port: port.parse().or(Err(EXPECTED))? })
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

/// A database's name with no more escapes than a URL's path must have, as not every driver decodes them.
fn in_a_path(name: &[u8]) -> String {
    let mut path = String::new();
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_alphanumeric() || "-_.~$+,=!*()".contains(c) {
                path.push(c);
            } else {
                path.extend(percent_encode(c.encode_utf8(&mut [0; 4]).as_bytes(), NON_ALPHANUMERIC));
            }
        }
        path.extend(percent_encode(chunk.invalid(), NON_ALPHANUMERIC));
    }
    path
}

/// Has no `Debug`, as it may hold a password.
#[derive(Clone, Serialize, Deserialize)]
pub struct Endpoint {
    pub socket_directory: String,
    pub port: u16,
    pub user: Text,
    pub database: Text,
    /// With the password that was made for it.
    pub tcp: Option<(Listen, String)>,
    /// The server can open no connection.
    #[serde(default)]
    pub is_sealed: bool,
}

impl Endpoint {
    /// The connection URL: through TCP if the server listens there, and otherwise through its socket.
    ///
    /// Only libpq takes a directory for a URL's host, so the socket is in a parameter. The host stays empty, as some
    /// drivers would prefer `localhost` to that parameter and reach production. Node allows no user before an empty
    /// host, so that is a parameter too.
    pub fn url(&self, show_password: bool) -> String {
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        const RESERVED_IN_A_PATH: &AsciiSet = &RESERVED.remove(b'/');
        let user = percent_encode(&self.user.0, RESERVED);
        let path = in_a_path(&self.database.0);
        // SQLAlchemy decodes escapes in a parameter, but not in the path.
        let database = percent_encode(&self.database.0, RESERVED);
        let again = |separator| {
            if path.contains('%') { format!("{separator}dbname={database}") } else { String::new() }
        };
        let port = self.port;
        let Some((listen, password)) = &self.tcp else {
            let directory = percent_encode(self.socket_directory.as_bytes(), RESERVED_IN_A_PATH);
            return format!("postgresql:///{path}?host={directory}&port={port}&user={user}{}", again('&'));
        };
        let password = if show_password { password } else { "..." };
        format!("postgresql://{user}:{password}@{}:{port}/{path}{}", listen.host(), again('?'))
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
        command.env("PGUSER", OsStr::from_bytes(&self.user.0));
        command.env("PGDATABASE", OsStr::from_bytes(&self.database.0));
        command.env("DATABASE_URL", self.url(true));
    }
}
