//! Requests to a bucket: spread over its hosts, tried again after a failure that may pass, and never unbounded.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use http::{HeaderMap, StatusCode};
use object_store::aws::{AmazonS3, AmazonS3Builder, AwsCredential, AwsCredentialProvider};
use object_store::path::Path;
use object_store::{
    Attributes, ClientOptions, GetOptions, ObjectMeta, ObjectStore, RetryConfig, StaticCredentialProvider,
};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::http::{Failure, Http, Tls};
use super::{Credentials, S3Options};
use crate::runtime::{backoff, runtime};
use crate::{Error, Result};

/// A read that gets nothing for this long has failed. A program that waits for a mount cannot be interrupted.
const READ_SILENCE: Duration = Duration::from_secs(20);
/// A host that has failed is passed over for this long, while there are others.
const REST: Duration = Duration::from_secs(60);

const ROLE_VARIABLES: [&str; 8] = [
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_ROLE_ARN",
    "AWS_ROLE_SESSION_NAME",
    "AWS_ENDPOINT_URL_STS",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
    "AWS_METADATA_ENDPOINT",
];

pub(super) type Answer<T> = std::result::Result<T, Failure>;

struct Host {
    endpoint: String,
    failed_at: Mutex<Option<Instant>>,
}

pub(super) struct Client {
    pub(super) options: S3Options,
    pub(super) runtime: &'static Runtime,
    http: Http,
    credentials: AwsCredentialProvider,
    hosts: Vec<Host>,
    turn: AtomicUsize,
}

pub(super) struct Got {
    pub(super) meta: ObjectMeta,
    pub(super) attributes: Attributes,
    pub(super) bytes: Vec<u8>,
}

/// These come through a client of their own, which checks certificates whatever the bucket's does. A proxy is
/// used only for the exchange of a web token: the other sources answer in the clear.
fn instance_credentials(options: &S3Options) -> Result<AwsCredentialProvider> {
    let is_exchanged = std::env::var_os("AWS_WEB_IDENTITY_TOKEN_FILE").is_some();
    let mut builder =
        AmazonS3Builder::new().with_http_connector(Http::new(&Tls::default(), READ_SILENCE, is_exchanged)?);
    for name in ROLE_VARIABLES {
        if let (Ok(key), Ok(value)) = (name.to_ascii_lowercase().parse(), std::env::var(name)) {
            builder = builder.with_config(key, value);
        }
    }
    let retry = RetryConfig { max_retries: 0, ..Default::default() };
    let built =
        builder.with_bucket_name(&options.bucket).with_region(&options.region).with_retry(retry).build();
    Ok(built
        .map_err(|error| Error::failed("use", "the instance's credentials", error))?
        .credentials()
        .clone())
}

impl Client {
    pub(super) fn new(options: S3Options) -> Result<Self> {
        let mut is_loopback = true;
        for endpoint in &options.endpoints {
            let url = reqwest::Url::parse(endpoint).ok().filter(|_| endpoint.parse::<http::Uri>().is_ok());
            let url =
                url.ok_or_else(|| Error::failed("use", endpoint, "it is not the address of a server"))?;
            is_loopback &= matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
        }
        let http = Http::new(&options.tls, options.timeout, !is_loopback)?;
        let credentials = match options.credentials.clone() {
            Credentials::Static { key_id, secret_key, token } => {
                Arc::new(StaticCredentialProvider::new(AwsCredential { key_id, secret_key, token })) as _
            }
            Credentials::Instance => instance_credentials(&options)?,
        };
        let host = |endpoint: &String| Host { endpoint: endpoint.clone(), failed_at: Mutex::default() };
        let hosts = options.endpoints.iter().map(host).collect();
        Ok(Self { options, runtime: runtime()?, http, credentials, hosts, turn: AtomicUsize::new(0) })
    }

    pub(super) fn full_key(&self, key: &str) -> String {
        format!("{}/{key}", self.options.prefix).trim_matches('/').into()
    }

    pub(super) fn describe(&self, key: &str) -> String {
        format!("s3://{}/{}", self.options.bucket, self.full_key(key)).trim_end_matches('/').into()
    }

    pub(super) fn path(&self, key: &str) -> Result<Path> {
        Path::parse(self.full_key(key))
            .map_err(|error| Error::failed("use the name", self.describe(key), error))
    }

    pub(super) fn error(&self, action: &'static str, key: &str, failure: Failure) -> Error {
        match action {
            "open" | "read" if failure.is(StatusCode::NOT_FOUND) && failure.code == "NoSuchKey" => {
                Error::NotFound(self.describe(key))
            }
            _ if failure.is(StatusCode::FORBIDDEN) && failure.code == "AccessDenied" => {
                Error::denied(action, self.describe(key), failure)
            }
            _ => Error::failed(action, self.describe(key), failure),
        }
    }

    /// The next host in turn that has not failed lately, or else the one that failed longest ago.
    fn host(&self) -> Option<&Host> {
        let first = self.turn.fetch_add(1, Ordering::Relaxed).checked_rem(self.hosts.len())?;
        let in_turn = self.hosts[first..].iter().chain(&self.hosts[..first]);
        in_turn.min_by_key(|host| host.failed_at.lock().filter(|at| at.elapsed() < REST))
    }

    /// object_store signs only the extra headers that it is built with. Building costs no connection.
    fn bucket(&self, host: &Host, headers: &HeaderMap) -> Answer<AmazonS3> {
        Ok(AmazonS3Builder::new()
            .with_client_options(ClientOptions::new().with_default_headers(headers.clone()))
            .with_endpoint(&host.endpoint)
            .with_virtual_hosted_style_request(self.options.endpoints_name_bucket)
            .with_bucket_name(&self.options.bucket)
            .with_region(&self.options.region)
            .with_credentials(self.credentials.clone())
            .with_retry(RetryConfig { max_retries: 0, ..Default::default() })
            .with_disable_bulk_delete(true)
            .with_http_connector(self.http.clone())
            .build()?)
    }

    /// `call` must be safe to repeat. Each further host adds an attempt.
    pub(super) async fn request<T, F: Future<Output = Answer<T>>>(
        &self,
        headers: &HeaderMap,
        call: impl Fn(AmazonS3) -> F,
    ) -> Answer<T> {
        let (mut failures, spare) = (0, self.hosts.len().saturating_sub(1) as u32);
        loop {
            let host = self.host().ok_or_else(|| Failure::unanswered("no host is named"))?;
            let failure = match call(self.bucket(host, headers)?).await {
                Err(failure) if failure.may_pass() => failure,
                other => return other,
            };
            *host.failed_at.lock() = Some(Instant::now());
            failures += 1;
            if failures >= self.options.attempts.saturating_add(spare) {
                return Err(Failure::unanswered(format!("{}, attempt {failures}: {failure}", host.endpoint)));
            }
            tracing::debug!("trying again after a failure at {}: {failure}", host.endpoint);
            if failures > spare {
                tokio::time::sleep(backoff(failures - spare)).await;
            }
        }
    }

    async fn get_once(bucket: AmazonS3, path: &Path, range: Option<Range<u64>>, wanted: u64) -> Answer<Got> {
        let silent = |_| Failure::unanswered(format!("nothing came for {READ_SILENCE:?}"));
        let request =
            bucket.get_opts(path, GetOptions { range: range.map(Into::into), ..Default::default() });
        let result = tokio::time::timeout(READ_SILENCE, request).await.map_err(silent)??;
        let (meta, attributes) = (result.meta.clone(), result.attributes.clone());
        let len = result.range.end.saturating_sub(result.range.start).min(wanted) as usize;
        let (mut pieces, mut bytes) = (result.into_stream(), Vec::with_capacity(len));
        while bytes.len() <= len
            && let Some(piece) =
                tokio::time::timeout(READ_SILENCE, pieces.try_next()).await.map_err(silent)??
        {
            bytes.extend_from_slice(&piece);
        }
        let got = Some(Got { meta, attributes, bytes }).filter(|got| got.bytes.len() == len);
        got.ok_or_else(|| Failure::unanswered("the answer has another length than it states"))
    }

    /// As much of the range as the object has. HEAD is never used: its 404 does not say what is missing.
    pub(super) fn get(&self, action: &'static str, key: &str, range: Range<u64>) -> Result<Got> {
        let (path, range) = (&self.path(key)?, &range);
        let get = |bucket: AmazonS3| async move {
            match Self::get_once(bucket.clone(), path, Some(range.clone()), range.end - range.start).await {
                // An empty object has no range to give, and some servers give none that covers all of a small one.
                Err(failure)
                    if range.start == 0
                        && (failure.is(StatusCode::RANGE_NOT_SATISFIABLE) || failure.is_whole_object()) =>
                {
                    Self::get_once(bucket, path, None, range.end).await
                }
                other => other,
            }
        };
        self.runtime
            .block_on(self.request(&HeaderMap::new(), get))
            .map_err(|failure| self.error(action, key, failure))
    }
}
