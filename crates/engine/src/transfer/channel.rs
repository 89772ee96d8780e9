//! The TCP connection between sender and receiver. With a secret, it is TLS 1.3 with a key made from that
//! secret, which authenticates both ends and needs no certificate.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use openssl::ssl::{Ssl, SslContext, SslMethod, SslVerifyMode, SslVersion};

use pgthaw_catalog::KeyFile;

use crate::{Error, Monitor, Result};

const MIN_SECRET_LEN: usize = 16;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const DONE: &str = "restored";

pub struct Secret([u8; 32]);

impl Secret {
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self(blake3::derive_key(
            "pgthaw 2026 send-backup TLS key",
            KeyFile::read(path, MIN_SECRET_LEN)?.secret(),
        )))
    }

    fn session(&self, is_server: bool) -> std::result::Result<Ssl, openssl::error::ErrorStack> {
        let (mut context, key) = (SslContext::builder(SslMethod::tls())?, self.0);
        context.set_min_proto_version(Some(SslVersion::TLS1_3))?;
        context.set_ciphersuites("TLS_AES_128_GCM_SHA256")?;
        context.set_num_tickets(0)?;

        // No certificate is trusted, so a receiver that offers one instead of the key is refused. The
        // receiver has none, so it can finish no handshake but with the key.
        context.set_verify(if is_server { SslVerifyMode::NONE } else { SslVerifyMode::PEER });
        let give = move |buffer: &mut [u8]| {
            Ok(buffer.get_mut(..key.len()).map_or(0, |buffer| (buffer.copy_from_slice(&key), key.len()).1))
        };
        context.set_psk_server_callback(move |_, _, buffer| give(buffer));
        context.set_psk_client_callback(move |_, _, identity, buffer| {
            identity.iter_mut().zip(b"pgthaw\0").for_each(|(target, byte)| *target = *byte);
            give(buffer)
        });
        Ssl::new(&context.build())
    }
}

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Connection {
    stream: Box<dyn Stream>,
    socket: TcpStream,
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
        let Some(secret) = secret else { return Ok(Self { stream: Box::new(plain), socket }) };
        let refused = |why: String| {
            Error::refused(
                format!("the other end did not prove that it has the secret: {why}"),
                "give both ends the same --secret-file",
            )
        };
        let session = secret.session(is_server).map_err(|error| refused(error.to_string()))?;
        socket.set_read_timeout(Some(HANDSHAKE_TIMEOUT)).map_err(failed("use the connection"))?;
        let stream = if is_server { session.accept(plain) } else { session.connect(plain) }
            .map_err(|error| refused(error.to_string()))?;
        socket.set_read_timeout(None).map_err(failed("use the connection"))?;
        Ok(Self { stream: Box::new(stream), socket })
    }

    pub fn open(host: &str, port: u16, secret: Option<&Secret>) -> Result<Self> {
        let socket = TcpStream::connect(&resolve(host, port, secret)?[..]);
        let refused = |error| {
            Error::refused(
                format!("cannot connect to {host} port {port}: {error}"),
                "start `pgthaw receive-backup` there first",
            )
        };
        Self::new(socket.map_err(refused)?, secret, false)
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
        let (mut line, _) =
            (String::new(), sent.is_err().then(|| self.socket.shutdown(std::net::Shutdown::Write)));
        let _ = BufReader::new((&mut self.stream).take(4096)).read_line(&mut line);
        match (line.trim_end(), sent) {
            (DONE, sent) => sent,
            // So say both the sender and its `Pipe` when the socket fails.
            (_, Err(error)) if !error.to_string().contains("cannot send") => Err(error),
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
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

pub struct Listener(TcpListener, Option<Secret>);

impl Listener {
    pub fn bind(address: &str, port: u16, secret: Option<Secret>) -> Result<Self> {
        let listener = TcpListener::bind(&resolve(address, port, secret.as_ref())?[..])
            .map_err(failed(&format!("listen on {address} port {port}")))?;
        tracing::info!("Listening on {}", listener.local_addr().map_err(failed("listen"))?);
        Ok(Self(listener, secret))
    }

    /// Takes the one connection, and stops listening.
    pub fn accept(self, monitor: &Monitor) -> Result<Connection> {
        use nix::poll::{PollFd, PollFlags, poll};
        while !matches!(
            poll(&mut [PollFd::new(std::os::fd::AsFd::as_fd(&self.0), PollFlags::POLLIN)], 200u8),
            Ok(1..)
        ) {
            monitor.check()?;
        }
        Connection::new(self.0.accept().map_err(failed("accept a connection"))?.0, self.1.as_ref(), true)
    }
}
