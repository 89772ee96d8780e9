//! The HTTP client under object_store. It has the TLS settings, and judges each answer more strictly than
//! object_store would: a status of 200 is not yet success, and one of 404 is not yet absence.

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::Method;
use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse,
    HttpResponseBody, HttpService,
};
use openssl::pkey::PKey;
use reqwest::{Certificate, Identity};

use super::failure::{Answer, Failure};
use super::silence::Watch;
use crate::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_XML_LEN: usize = 16 << 20;
/// A body is handed to the connection in pieces, so that its progress shows.
const PIECE_LEN: usize = 64 << 10;

#[derive(Default)]
pub struct Tls {
    /// Files of authorities to trust besides the system's, and directories of such files.
    pub authorities: Vec<PathBuf>,
    /// The client's certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub skip_verification: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Http {
    client: reqwest::Client,
    /// Is told of each sign of life.
    watch: Arc<Watch>,
    has_seen_delete_marker: Arc<AtomicBool>,
}

fn read<T, E: ToString>(path: &Path, parse: impl FnOnce(&[u8]) -> std::result::Result<T, E>) -> Result<T> {
    let bytes = std::fs::read(path).map_err(|error| Error::io("read", path.display(), error))?;
    parse(&bytes).map_err(|error| Error::failed("read PEM data from", path.display(), error))
}

fn authorities(path: &Path) -> Result<Vec<Certificate>> {
    let bundle = |path: &Path| read(path, Certificate::from_pem_bundle);
    let found = match std::fs::read_dir(path) {
        // Files that hold no certificates are passed over.
        Ok(entries) => entries.flatten().filter_map(|entry| bundle(&entry.path()).ok()).flatten().collect(),
        Err(_) => bundle(path)?,
    };
    if found.is_empty() {
        return Err(Error::failed("trust", path.display(), "it holds no certificate in the PEM format"));
    }
    Ok(found)
}

impl Http {
    /// `local_names` are those below `localhost`, which not every resolver knows to be this machine.
    pub(super) fn new(tls: &Tls, use_proxy: bool, local_names: &[String]) -> Result<Self> {
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("pgthaw/", env!("CARGO_PKG_VERSION")))
            .http1_only()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(Duration::from_secs(15))
            .tls_danger_accept_invalid_certs(tls.skip_verification);
        if !use_proxy {
            builder = builder.no_proxy();
        }
        for name in local_names {
            builder = builder.resolve(name, (Ipv4Addr::LOCALHOST, 0).into());
        }
        for path in &tls.authorities {
            builder = builder.tls_certs_merge(authorities(path)?);
        }
        if let Some((certificate, key)) = &tls.identity {
            // With a passphrase given, OpenSSL does not ask the terminal for one.
            let key =
                read(key, |pem| PKey::private_key_from_pem_passphrase(pem, b"")?.private_key_to_pem_pkcs8())?;
            builder = builder.identity(read(certificate, |pem| Identity::from_pkcs8_pem(pem, &key))?);
        }
        let client = builder.build().map_err(|error| Error::failed("set up", "TLS", format!("{error:?}")))?;
        let watch = Arc::new(Watch::new(Duration::ZERO, 0));
        Ok(Self { client, watch, has_seen_delete_marker: Arc::default() })
    }

    /// The same connections, for one attempt.
    pub(super) fn watched_by(&self, watch: &Arc<Watch>) -> Self {
        Self { watch: watch.clone(), ..self.clone() }
    }

    /// Whether a deletion has shown that the bucket keeps versions.
    pub(super) fn has_seen_delete_marker(&self) -> bool {
        self.has_seen_delete_marker.load(Ordering::Relaxed)
    }

    async fn outgoing(&self, mut body: HttpRequestBody) -> Answer<reqwest::Body> {
        if let Some(bytes) = body.as_bytes() {
            return Ok(bytes.clone().into());
        }
        let mut pieces: Vec<Bytes> = Vec::new();
        while let Some(frame) = body.frame().await {
            let bytes = frame.map_err(Failure::malformed)?.into_data().unwrap_or_default();
            pieces.extend(bytes.chunks(PIECE_LEN).map(|piece| bytes.slice_ref(piece)));
        }
        let watch = self.watch.clone();
        let pieces = pieces.into_iter().inspect(move |piece| watch.note_sent(piece.len()));
        Ok(reqwest::Body::wrap_stream(futures_util::stream::iter(pieces.map(Ok::<_, Infallible>))))
    }

    async fn exchange(&self, request: HttpRequest) -> Answer<HttpResponse> {
        let (parts, body) = request.into_parts();
        let request = http::Request::from_parts(parts, self.outgoing(body).await?);
        let request = reqwest::Request::try_from(request).map_err(Failure::malformed)?;
        self.watch.note_sent(0);
        let response =
            self.client.execute(request).await.map_err(|error| Failure::within(&error.without_url()))?;
        self.watch.note_received(false);
        let is_data = response.status().is_success();
        let watch = self.watch.clone();
        Ok(http::Response::from(response).map(|body| {
            let body = body.map_frame(move |frame| {
                watch.note_received(is_data);
                frame
            });
            HttpResponseBody::new(body.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error)))
        }))
    }

    /// Fails unless the answer is a success.
    pub(super) async fn send(&self, request: HttpRequest) -> Answer<HttpResponse> {
        let is_listing = request.uri().query().is_some_and(|query| query.contains("list-type=2"));
        let answers_in_xml = is_listing || request.method() == Method::POST;
        let response = self.exchange(request).await?;
        if response.headers().get("x-amz-delete-marker").is_some_and(|value| value == "true") {
            self.has_seen_delete_marker.store(true, Ordering::Relaxed);
        }
        if response.status().is_success() && !answers_in_xml {
            return Ok(response);
        }
        let (parts, body) = response.into_parts();
        let mut pieces = body.bytes_stream();
        let mut body = Vec::new();
        while let Some(piece) = pieces.try_next().await.map_err(|error| Failure::within(&error))? {
            body.extend_from_slice(&piece);
            if body.len() > MAX_XML_LEN {
                return Err(Failure::malformed("the answer is too long"));
            }
        }
        let text = String::from_utf8_lossy(&body);
        if !parts.status.is_success() || text.contains("<Error>") {
            return Err(Failure::answered(parts.status, &parts.headers, &text));
        }
        Ok(HttpResponse::from_parts(parts, body.into()))
    }
}

impl HttpConnector for Http {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Http {
    async fn call(&self, request: HttpRequest) -> std::result::Result<HttpResponse, HttpError> {
        self.send(request).await.map_err(|failure| HttpError::new(HttpErrorKind::Unknown, failure))
    }
}
