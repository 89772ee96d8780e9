//! Where a private server listens, and whom it lets in.
//!
//! The socket's directory is private, so whoever reaches it is trusted. Through TCP there is only the role that has
//! been given a new password: the source's passwords must not open the copy.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use pgthaw_catalog::{Text, random_bytes};
use pgthaw_engine::IoContext;
use pgthaw_pgclient::LocalSession;
use pgthaw_storage::{Durability, durable};
use socket2::{Domain, Socket, Type};

use super::cluster::{self, Role};
use crate::postmaster::Overrides;
use crate::workspace::Workspace;
use crate::{Endpoint, Listen, Result, process, refused};

/// Without TCP, the port is only a part of the socket's name.
const SOCKET_PORT: u16 = 5432;

pub(super) struct Network {
    socket_directory: String,
    rules: PathBuf,
    tcp: Option<Tcp>,
}

struct Tcp {
    /// Its port is never zero.
    listen: Listen,
    /// What the name stands for. A sealed server could not look that up.
    addresses: String,
    password: String,
    _reservation: Option<Socket>,
}

/// Binds a socket that never listens. The kernel then gives its port to no one else who asks for any free one, and
/// yet lets the server bind it too.
fn reserve(address: IpAddr, port: u16) -> io::Result<(Socket, u16)> {
    let address = SocketAddr::new(address, port);
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    let port = socket.local_addr()?.as_socket().map_or(port, |bound| bound.port());
    Ok((socket, port))
}

/// A free port: the one that a clone had before, if it can be.
fn reserve_any(addresses: &[IpAddr], earlier: Option<u16>) -> io::Result<(Socket, u16)> {
    // A name may also stand for an IPv6 address on a machine that has none.
    let address =
        *addresses.iter().min_by_key(|address| address.is_ipv6()).ok_or(io::ErrorKind::AddrNotAvailable)?;
    if let Some(earlier) = earlier {
        match reserve(address, earlier) {
            Ok(reserved) => return Ok(reserved),
            Err(error) => {
                tracing::warn!("port {earlier} cannot be had again, so the clone's URL changes: {error}")
            }
        }
    }
    reserve(address, 0)
}

impl Tcp {
    fn new(listen: &Listen, earlier: Option<&(Listen, String)>) -> Result<Self> {
        let cannot = |error| {
            let message = format!("cannot listen on {}: {error}", listen.address);
            refused(message, "--listen needs an address of this machine")
        };
        let is_everywhere = listen.address == "*";
        let resolved: Vec<IpAddr> = if is_everywhere {
            vec![Ipv4Addr::UNSPECIFIED.into()]
        } else {
            (&*listen.address, 0).to_socket_addrs().map_err(cannot)?.map(|found| found.ip()).collect()
        };
        let mut listen = listen.clone();
        let mut reservation = None;
        if listen.port == 0 {
            let (socket, port) =
                reserve_any(&resolved, earlier.map(|(listen, _)| listen.port)).map_err(cannot)?;
            listen.port = port;
            reservation = Some(socket);
        }
        let listed: Vec<String> = resolved.iter().map(IpAddr::to_string).collect();
        let addresses = if is_everywhere { "*".into() } else { listed.join(",") };
        let password = match earlier {
            Some((_, password)) => password.clone(),
            None => hex::encode(random_bytes::<16>()?),
        };
        Ok(Self { listen, addresses, password, _reservation: reservation })
    }
}

impl Network {
    /// `earlier` is how a clone was reached at its last start.
    pub(super) fn prepare(
        workspace: &Workspace,
        listen: Option<&Listen>,
        earlier: Option<&Endpoint>,
    ) -> Result<Self> {
        let earlier = earlier.and_then(|endpoint| endpoint.tcp.as_ref());
        let network = Self {
            socket_directory: workspace.sockets().to_string_lossy().into(),
            rules: workspace.file("pg_hba.conf"),
            tcp: listen.map(|listen| Tcp::new(listen, earlier)).transpose()?,
        };
        network.write_rules(b"")?;
        Ok(network)
    }

    fn write_rules(&self, for_tcp: &[u8]) -> Result<()> {
        let rules = [b"local all all trust\nlocal replication all trust\n", for_tcp].concat();
        let written = durable::write_file(&self.rules, &rules, 0o644, Durability::Unsynced);
        Ok(written.doing("write", &self.rules)?)
    }

    fn port(&self) -> u16 {
        self.tcp.as_ref().map_or(SOCKET_PORT, |tcp| tcp.listen.port)
    }

    pub(super) fn socket(&self) -> String {
        format!("{}/.s.PGSQL.{}", self.socket_directory, self.port())
    }

    pub(super) fn settings(&self) -> Overrides {
        vec![
            ("unix_socket_directories", format!("\"{}\"", self.socket_directory)),
            ("listen_addresses", self.tcp.as_ref().map(|tcp| tcp.addresses.clone()).unwrap_or_default()),
            ("port", self.port().to_string()),
            ("hba_file", self.rules.to_string_lossy().into()),
        ]
    }

    pub(super) fn endpoint(&self, user: &[u8], database: &[u8], is_sealed: bool) -> Endpoint {
        Endpoint {
            socket_directory: self.socket_directory.clone(),
            port: self.port(),
            user: Text(user.to_vec()),
            database: Text(database.to_vec()),
            tcp: self.tcp.as_ref().map(|tcp| (tcp.listen.clone(), tcp.password.clone())),
            is_sealed,
        }
    }

    /// Lets a role in through TCP, if the server listens there.
    pub(super) fn admit(&self, session: &mut LocalSession, role: &Role, is_fresh: bool) -> Result<()> {
        let Some(tcp) = &self.tcp else { return Ok(()) };
        match cluster::set_password(session, role, &tcp.password) {
            // A clone must start whatever its user has locked, and has had the password since it was made.
            Err(error) if !is_fresh => tracing::warn!("cannot set the clone's password again: {error}"),
            other => other?,
        }
        let quoted = role.name.split(|byte| *byte == b'"').collect::<Vec<_>>().join(&b"\"\""[..]);
        self.write_rules(&[b"host all \"", &quoted[..], b"\" all scram-sha-256\n"].concat())?;
        // The postmaster signals this session once it has read the rules itself.
        const LOADED: &str = "SELECT extract(epoch FROM pg_conf_load_time())";
        let before = session.query_one(LOADED)?;
        session.query("SELECT pg_reload_conf()")?;
        process::wait_until(Duration::from_secs(30), || {
            session.query_one(LOADED).ok().is_none_or(|now| now.text(0) != before.text(0))
        });
        Ok(())
    }
}
