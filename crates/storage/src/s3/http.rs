//! The HTTP client under object_store. It has the TLS settings, and judges each answer more strictly than
//! object_store would: a status of 200 is not yet success, and one of 404 is not yet absence.

use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::TryStreamExt;
use http::{Method, StatusCode};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use openssl::pkey::PKey;
use reqwest::{Certificate, Identity};

use crate::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_XML_LEN: usize = 16 << 20;

#[derive(Default)]
pub struct Tls {
    /// Files of authorities to trust besides the system's, and directories of such files.
    pub authorities: Vec<PathBuf>,
    /// The client's certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub skip_verification: bool,
}

/// Why a request has failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Failure {
    /// `None` if no usable answer came.
    pub(super) status: Option<StatusCode>,
    pub(super) code: String,
    message: String,
}

impl Failure {
    pub(super) fn unanswered(message: impl ToString) -> Self {
        Self { status: None, code: String::new(), message: message.to_string() }
    }

    /// Of the body, only the code and the message are kept: the rest may repeat the request's credentials.
    fn answered(status: StatusCode, body: &str) -> Self {
        let [code, text] = ["Code", "Message"].map(|name| element(body, name).unwrap_or_default());
        let hint = match (code, status.as_u16()) {
            ("NoSuchBucket", _) => "\nhint: check the bucket's name; pgthaw does not create buckets",
            ("RequestTimeTooSkewed", _) => "\nhint: set this machine's clock",
            ("AuthorizationHeaderMalformed", _) | (_, 301 | 307) => "\nhint: check the bucket's region",
            (_, 401 | 403) => {
                "\nhint: check the access key, the secret key and what they may do in this bucket"
            }
            _ => "",
        };
        let said: String =
            format!("{code} {text}").trim().chars().filter(|c| !c.is_control()).take(300).collect();
        let said = if said.is_empty() { said } else { format!(" ({said})") };
        Self {
            status: Some(status),
            code: code.into(),
            message: format!("the server answered {status}{said}{hint}"),
        }
    }

    pub(super) fn is(&self, status: StatusCode) -> bool {
        self.status == Some(status)
    }

    /// Whether a request for a range was answered with all of the object. object_store says so only in words.
    pub(super) fn is_whole_object(&self) -> bool {
        self.status.is_none() && self.message.contains("non-partial response")
    }

    pub(super) fn may_pass(&self) -> bool {
        self.status.is_none_or(|status| matches!(status.as_u16(), 200 | 408 | 409 | 429 | 500 | 502..))
            || matches!(&*self.code, "RequestTimeout" | "BadDigest" | "IncompleteBody")
    }
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        let causes = || std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        let ours = causes().find_map(|cause| cause.downcast_ref::<Failure>()).cloned();
        ours.unwrap_or_else(|| Self::unanswered(causes().last().unwrap_or(&error)))
    }
}

fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    Some(xml.split_once(&format!("<{name}>"))?.1.split_once(&format!("</{name}>"))?.0.trim())
}

/// object_store takes any XML for a listing, and a missing token for its end.
fn check_listing(body: &str) -> std::result::Result<(), Failure> {
    let has_token = element(body, "NextContinuationToken").is_some_and(|token| !token.is_empty());
    match element(body, "IsTruncated") {
        _ if !body.contains("</ListBucketResult>") => {
            Err(Failure::unanswered("the answer is not a whole listing"))
        }
        Some("true") if !has_token => {
            Err(Failure::unanswered("the listing is cut off, with no way to go on"))
        }
        _ => Ok(()),
    }
}

#[derive(Clone, Debug)]
pub(super) struct Http(reqwest::Client);

fn read<T, E: ToString>(path: &Path, parse: impl FnOnce(&[u8]) -> std::result::Result<T, E>) -> Result<T> {
    let bytes = std::fs::read(path).map_err(|error| Error::failed("read", path.display(), error))?;
    parse(&bytes).map_err(|error| Error::failed("read PEM data from", path.display(), error.to_string()))
}

fn authorities(path: &Path) -> Result<Vec<Certificate>> {
    let found = match std::fs::read_dir(path) {
        Ok(entries) => entries
            .flatten()
            .flat_map(|entry| read(&entry.path(), Certificate::from_pem_bundle))
            .flatten()
            .collect(),
        Err(_) => read(path, Certificate::from_pem_bundle)?,
    };
    let none = || Error::failed("trust", path.display(), "it holds no certificate in the PEM format");
    Some(found).filter(|found| !found.is_empty()).ok_or_else(none)
}

impl Http {
    pub(super) fn new(tls: &Tls, timeout: Duration, use_proxy: bool) -> Result<Self> {
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("pgthaw/", env!("CARGO_PKG_VERSION")))
            .http1_only()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(timeout)
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(Duration::from_secs(15))
            .tls_danger_accept_invalid_certs(tls.skip_verification);
        if !use_proxy {
            builder = builder.no_proxy();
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
        builder.build().map(Self).map_err(|error| Error::failed("set up", "TLS", format!("{error:?}")))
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
        let failed = |failure: Failure| HttpError::new(HttpErrorKind::Unknown, failure);
        let is_listing = request.uri().query().is_some_and(|query| query.contains("list-type=2"));
        let answers_in_xml = is_listing || request.method() == Method::POST;
        let response = HttpService::call(&self.0, request).await?;
        if response.status().is_success() && !answers_in_xml {
            return Ok(response);
        }
        let (parts, body) = response.into_parts();
        let (mut pieces, mut body) = (body.bytes_stream(), Vec::new());
        while let Some(piece) = pieces.try_next().await? {
            body.extend_from_slice(&piece);
            if body.len() > MAX_XML_LEN {
                return Err(failed(Failure::unanswered("the answer is too long")));
            }
        }
        let text = String::from_utf8_lossy(&body);
        if !parts.status.is_success() || text.contains("<Error>") {
            return Err(failed(Failure::answered(parts.status, &text)));
        }
        if is_listing {
            check_listing(&text).map_err(failed)?;
        }
        Ok(HttpResponse::from_parts(parts, body.into()))
    }
}
