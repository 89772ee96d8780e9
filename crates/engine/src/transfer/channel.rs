//! The TCP connection between sender and receiver. With a secret, it is TLS 1.3 with a key made from that
//! secret, which authenticates both ends and needs no certificate.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use openssl::ssl::{Ssl, SslContext, SslMethod, SslVerifyMode, SslVersion};
use pgthaw_catalog::KeyFile;

use crate::{Error, IoContext, Monitor, Result};

const MIN_SECRET_LEN: usize = 16;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const DONE: &str = "restored";

pub struct Secret([u8; 32]);

impl Secret {
    pub fn read(path: &Path) -> Result<Self> {
        let file = KeyFile::read(path, MIN_SECRET_LEN)?;
        Ok(Self(blake3::derive_key("pgthaw 2026 send-backup TLS key", file.secret())))
    }

    fn session(&self, is_server: bool) -> std::result::Result<Ssl, openssl::error::ErrorStack> {
        let mut context = SslContext::builder(SslMethod::tls())?;
        context.set_min_proto_version(Some(SslVersion::TLS1_3))?;
        context.set_ciphersuites("TLS_AES_128_GCM_SHA256")?;
        context.set_num_tickets(0)?;

        // No certificate is trusted, so a receiver that offers one instead of the key is refused. The
        // receiver has none, so it can finish no handshake but with the key.
        context.set_verify(if is_server { SslVerifyMode::NONE } else { SslVerifyMode::PEER });
        let key = self.0;
        // OpenSSL takes a length of zero for a refusal.
        let give_key = move |mut buffer: &mut [u8]| Ok(buffer.write_all(&key).map_or(0, |()| key.len()));
        context.set_psk_server_callback(move |_, _, buffer| give_key(buffer));
        context.set_psk_client_callback(move |_, _, mut identity, buffer| {
            match identity.write_all(b"pgthaw\0") {
                Ok(()) => give_key(buffer),
                Err(_) => Ok(0),
            }
        });
        Ssl::new(&context.build())
    }
}

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Connection {
    stream: Box<dyn Stream>,
    socket: TcpStream,
    /// A write has failed, which is how a sender learns that the receiver has given up.
    is_broken: bool,
}

fn failed(what: &str) -> impl Fn(io::Error) -> Error {
    move |error| Error::Failed(format!("cannot {what}: {error}"))
}

fn resolve(host: &str, port: u16, secret: Option<&Secret>) -> Result<Vec<SocketAddr>> {
    let addresses: Vec<SocketAddr> =
        (host, port).to_socket_addrs().map_err(failed(&format!("resolve {host}")))?.collect();
    if secret.is_none() && !addresses.iter().all(|address| address.ip().is_loopback()) {
        return Err(Error::refused(
            format!("{host} is not a loopback address"),
            "give both ends the same --secret-file, which authenticates and encrypts",
        ));
    }
    Ok(addresses)
}

impl Connection {
    fn new(socket: TcpStream, secret: Option<&Secret>, is_server: bool) -> Result<Self> {
        let plain = socket.try_clone().map_err(failed("use the connection"))?;
        let Some(secret) = secret else {
            return Ok(Self { stream: Box::new(plain), socket, is_broken: false });
        };
        let refused = |why: String| {
            let message = format!("the other end did not prove that it has the secret: {why}");
            Error::refused(message, "give both ends the same --secret-file")
        };
        let session = secret.session(is_server).map_err(|error| refused(error.to_string()))?;
        socket.set_read_timeout(Some(HANDSHAKE_TIMEOUT)).map_err(failed("use the connection"))?;
        let stream = if is_server { session.accept(plain) } else { session.connect(plain) }
            .map_err(|error| refused(error.to_string()))?;
        socket.set_read_timeout(None).map_err(failed("use the connection"))?;
        Ok(Self { stream: Box::new(stream), socket, is_broken: false })
    }

    pub fn open(host: &str, port: u16, secret: Option<&Secret>) -> Result<Self> {
        let socket = TcpStream::connect(&resolve(host, port, secret)?[..]).map_err(|error| {
            let message = format!("cannot connect to {host} port {port}: {error}");
            Error::refused(message, "start `pgthaw receive-backup` there first")
        })?;
        Self::new(socket, secret, false)
    }

    /// Tells the sender how the restore has ended.
    pub fn answer(mut self, outcome: &Result<()>) {
        let line =
            outcome.as_ref().map_or_else(|error| error.to_string().replace('\n', "; "), |()| DONE.into());
        // A sender that has gone needs no answer. Closing with its bytes unread would discard this one.
        let _ = writeln!(self.stream, "{line}")
            .and_then(|()| self.socket.set_read_timeout(Some(Duration::from_secs(1))));
        let _ = io::copy(&mut (&self.socket).take(16 << 20), &mut io::sink());
    }

    /// Waits for the receiver's answer, which explains a failure to send better than the failure itself.
    pub fn conclude(&mut self, sent: Result<()>) -> Result<()> {
        if sent.is_err() {
            // The receiver would otherwise wait for the rest, and never answer.
            let _ = self.socket.shutdown(Shutdown::Write);
        }
        let mut line = String::new();
        let _ = BufReader::new((&mut self.stream).take(4096)).read_line(&mut line);
        match (line.trim_end(), sent) {
            (DONE, sent) => sent,
            // The failure is this end's own, and the receiver can only say that the stream was cut short.
            (_, Err(error)) if !self.is_broken => Err(error),
            ("", sent) => {
                sent.and(Err(Error::Failed("the receiver hung up without confirming the restore".into())))
            }
            (why, _) => Err(Error::Failed(format!("the receiver failed: {why}"))),
        }
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer)
    }
}

impl Write for Connection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.stream.write(bytes);
        self.is_broken |= written.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::Interrupted);
        written
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush().inspect_err(|_| self.is_broken = true)
    }
}

pub struct Listener {
    socket: TcpListener,
    secret: Option<Secret>,
}

impl Listener {
    pub fn bind(address: &str, port: u16, secret: Option<Secret>) -> Result<Self> {
        let listener = TcpListener::bind(&resolve(address, port, secret.as_ref())?[..])
            .doing("listen on", Path::new(&format!("{address} port {port}")))?;
        tracing::info!("Listening on {}", listener.local_addr().map_err(failed("listen"))?);
        Ok(Self { socket: listener, secret })
    }

    /// Takes the one connection, and stops listening.
    pub fn accept(self, monitor: &Monitor) -> Result<Connection> {
        const CHECK_EVERY_MS: u8 = 200;
        let mut waiting = [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)];
        while !matches!(poll(&mut waiting, CHECK_EVERY_MS), Ok(1..)) {
            monitor.check()?;
        }
        let (socket, _) = self.socket.accept().map_err(failed("accept a connection"))?;
        Connection::new(socket, self.secret.as_ref(), true)
    }
}
