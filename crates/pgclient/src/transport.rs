//! The byte stream to a server: a socket, and TLS over it as `sslmode` asks.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream as BlockingUnixStream};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use nix::unistd::{Uid, User};
use openssl::pkey::PKey;
use openssl::ssl::{SslConnector, SslConnectorBuilder, SslFiletype, SslMethod, SslVerifyMode, SslVersion};
use openssl::x509::store::{X509Lookup, X509StoreBuilder};
use openssl::x509::verify::X509VerifyFlags;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use crate::settings::Target;
use crate::{Error, Result, Settings};

trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tls {
    Off,
    IfOffered,
    Required,
}

/// A connection that is ready for the start-up message.
pub(crate) struct Transport {
    socket: Box<dyn Socket>,
    /// The hash of the server's certificate, to which SCRAM can bind.
    pub(crate) end_point: Option<Vec<u8>>,
}

impl Transport {
    fn plain(socket: impl Socket + 'static) -> Self {
        Self { socket: Box::new(socket), end_point: None }
    }

    pub(crate) async fn local(socket: &str) -> Result<Self> {
        Ok(Self::plain(UnixStream::connect(socket).await?))
    }

    pub(crate) async fn open(settings: &Settings, target: &Target, tls: Tls) -> Result<Self> {
        if let Some(path) = target.socket() {
            return Ok(Self::plain(unix_socket(settings, &path).await?));
        }
        let mut socket = tcp_socket(settings, target).await?;
        let mut use_tls = tls != Tls::Off;
        if use_tls && settings.text("sslnegotiation") != "direct" {
            const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];
            socket.write_all(&SSL_REQUEST).await?;
            use_tls = socket.read_u8().await? == b'S';
        }
        if use_tls {
            return handshake(settings, target, socket).await;
        }
        if tls == Tls::Required {
            let mode = settings.text("sslmode");
            return Err(Error::Tls(format!("the server does not offer it, and sslmode is {mode}")));
        }
        Ok(Self::plain(socket))
    }
}

async fn unix_socket(settings: &Settings, path: &str) -> Result<UnixStream> {
    let socket = match path.strip_prefix('@') {
        Some(name) => {
            let socket = BlockingUnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?)?;
            socket.set_nonblocking(true)?;
            UnixStream::from_std(socket)?
        }
        None => UnixStream::connect(path).await?,
    };
    let required = settings.text("requirepeer");
    if !required.is_empty() {
        let peer = User::from_uid(Uid::from_raw(socket.peer_cred()?.uid())).ok().flatten();
        if peer.is_none_or(|peer| peer.name != required) {
            let message = format!("requirepeer is {required:?}, but another user runs the server");
            return Err(Error::Protocol(message));
        }
    }
    Ok(socket)
}

async fn tcp_socket(settings: &Settings, target: &Target) -> Result<TcpStream> {
    let socket = TcpStream::connect((target.address.as_deref().unwrap_or(&target.host), target.port)).await?;
    socket.set_nodelay(true)?;
    let positive = |keyword| Ok::<_, Error>(settings.number::<u32>(keyword)?.filter(|number| *number > 0));
    if settings.text("keepalives") != "0" {
        // The system's default of two hours would leave a backup waiting that long on a dead server.
        let keepalive = TcpKeepalive::new()
            .with_time(Duration::from_secs(positive("keepalives_idle")?.unwrap_or(30).into()))
            .with_interval(Duration::from_secs(positive("keepalives_interval")?.unwrap_or(10).into()))
            .with_retries(positive("keepalives_count")?.unwrap_or(9));
        SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
    }
    let user_timeout = positive("tcp_user_timeout")?.map(|millis| Duration::from_millis(millis.into()));
    SockRef::from(&socket).set_tcp_user_timeout(user_timeout)?;
    Ok(socket)
}

async fn handshake(settings: &Settings, target: &Target, socket: TcpStream) -> Result<Transport> {
    let mut builder = SslConnector::builder(SslMethod::tls_client())?;
    let oldest = protocol(settings, "ssl_min_protocol_version")?.unwrap_or(SslVersion::TLS1_2);
    builder.set_min_proto_version(Some(oldest))?;
    builder.set_max_proto_version(protocol(settings, "ssl_max_protocol_version")?)?;
    builder.set_alpn_protos(b"\x0apostgresql")?;
    load_root_certificates(settings, &mut builder)?;
    load_client_certificate(settings, &mut builder)?;
    let mut configuration = builder.build().configure()?;
    configuration.set_verify_hostname(settings.text("sslmode") == "verify-full");
    configuration.set_use_server_name_indication(settings.text("sslsni") != "0");
    // Recorded here because the stream that postgres-openssl returns does not show the certificate.
    let end_point = Arc::new(OnceLock::new());
    let seen = end_point.clone();
    let mode = configuration.verify_mode();
    configuration.set_verify_callback(mode, move |valid, context| {
        let certificate = context.chain().and_then(|chain| chain.get(0));
        seen.get_or_init(|| certificate.and_then(certificate_hash));
        valid || mode == SslVerifyMode::NONE
    });
    let stream = postgres_openssl::TlsConnector::new(configuration, &target.host).connect(socket).await;
    let stream = stream.map_err(|error| Error::Tls(error.to_string()))?;
    Ok(Transport { socket: Box::new(stream), end_point: end_point.get().cloned().flatten() })
}

/// The `tls-server-end-point` binding of RFC 5929.
fn certificate_hash(certificate: &openssl::x509::X509Ref) -> Option<Vec<u8>> {
    use openssl::hash::MessageDigest;
    use openssl::nid::Nid;
    let digest = match certificate.signature_algorithm().object().nid().signature_algorithms()?.digest {
        Nid::MD5 | Nid::SHA1 => MessageDigest::sha256(),
        other => MessageDigest::from_nid(other)?,
    };
    Some(certificate.digest(digest).ok()?.to_vec())
}

fn protocol(settings: &Settings, keyword: &str) -> Result<Option<SslVersion>> {
    Ok(Some(match &*settings.text(keyword).to_ascii_lowercase() {
        "" => return Ok(None),
        "tlsv1" => SslVersion::TLS1,
        "tlsv1.1" => SslVersion::TLS1_1,
        "tlsv1.2" => SslVersion::TLS1_2,
        "tlsv1.3" => SslVersion::TLS1_3,
        other => return Err(Error::Settings(format!("{other:?} is not a valid {keyword}"))),
    }))
}

fn unusable(path: &std::path::Path) -> impl Fn(openssl::error::ErrorStack) -> Error {
    move |error| Error::Settings(format!("cannot use {}: {error}", path.display()))
}

/// As in libpq, a root certificate file that exists is used whatever the mode.
fn load_root_certificates(settings: &Settings, builder: &mut SslConnectorBuilder) -> Result<()> {
    if settings.text("sslrootcert") == "system" {
        return Ok(());
    }
    let root = settings.file("sslrootcert", ".postgresql/root.crt");
    if !root.exists() {
        if settings.text("sslmode").starts_with("verify") {
            let message = format!("the root certificate file {} does not exist", root.display());
            let hint = "name it in PGSSLROOTCERT, or set that to \"system\"";
            return Err(Error::Settings(format!("{message}\nhint: {hint}")));
        }
        builder.set_verify(SslVerifyMode::NONE);
        return Ok(());
    }
    builder.set_cert_store(X509StoreBuilder::new()?.build());
    builder.set_ca_file(&root).map_err(unusable(&root))?;
    let list = settings.file("sslcrl", ".postgresql/root.crl");
    let directory = settings.text("sslcrldir");
    let store = builder.cert_store_mut();
    if list.exists() {
        let lookup = store.add_lookup(X509Lookup::file())?;
        lookup.load_crl_file(&list, SslFiletype::PEM).map_err(unusable(&list))?;
    }
    if !directory.is_empty() {
        store.add_lookup(X509Lookup::hash_dir())?.add_dir(directory, SslFiletype::PEM)?;
    }
    if list.exists() || !directory.is_empty() {
        store.set_flags(X509VerifyFlags::CRL_CHECK | X509VerifyFlags::CRL_CHECK_ALL)?;
    }
    Ok(())
}

fn load_client_certificate(settings: &Settings, builder: &mut SslConnectorBuilder) -> Result<()> {
    let certificate = settings.file("sslcert", ".postgresql/postgresql.crt");
    if settings.text("sslcertmode") == "disable" || !certificate.exists() {
        return Ok(());
    }
    builder.set_certificate_chain_file(&certificate).map_err(unusable(&certificate))?;
    let path = settings.file("sslkey", ".postgresql/postgresql.key");
    let bytes = std::fs::read(&path).map_err(|source| Error::UnreadableKey { path: path.clone(), source })?;
    let key = PKey::private_key_from_pem_passphrase(&bytes, settings.text("sslpassword").as_bytes())
        .or_else(|error| PKey::private_key_from_der(&bytes).map_err(|_| error));
    key.and_then(|key| builder.set_private_key(&key))
        .and_then(|()| builder.check_private_key())
        .map_err(unusable(&path))
}

/// Hands a finished transport to tokio-postgres, which believes that it makes the handshake itself.
pub(crate) struct AlreadyNegotiated;

impl TlsConnect<Transport> for AlreadyNegotiated {
    type Stream = Transport;
    type Error = std::convert::Infallible;
    type Future = std::future::Ready<std::result::Result<Transport, Self::Error>>;

    fn connect(self, transport: Transport) -> Self::Future {
        std::future::ready(Ok(transport))
    }
}

impl TlsStream for Transport {
    fn channel_binding(&self) -> ChannelBinding {
        self.end_point.clone().map_or_else(ChannelBinding::none, ChannelBinding::tls_server_end_point)
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Transport {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
