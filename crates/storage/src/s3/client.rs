//! Requests to a bucket: spread over its hosts, and made again after a failure that may pass.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::{HeaderMap, StatusCode};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use object_store::aws::{AmazonS3, AmazonS3Builder, AwsAuthorizer, AwsCredential};
use object_store::client::HttpRequestBody;
use object_store::path::Path;
use object_store::{
    Attributes, ClientOptions, GetOptions, ObjectMeta, ObjectStore, RetryConfig, StaticCredentialProvider,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::runtime::Runtime;

use super::failure::{Answer, Failure};
use super::hosts::{COSTLY_SILENCE, Hosts};
use super::http::Http;
use super::keys::Keyring;
use super::signing::OpenSsl;
use super::silence::{Kind, Watch};
use super::{RECORD_LEN, S3Options};
use crate::patience::{Outlook, Retrier};
use crate::runtime::runtime;
use crate::{Error, Result};

/// The characters that a signed query must escape.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

const MOST_TAGS: u64 = 4096;
/// A server may be upgraded, so a machine that only archives tries conditional writes again after this long.
const REFUSAL_MEMORY: Duration = Duration::from_secs(30 * 86_400);

pub(super) struct Client {
    pub(super) options: S3Options,
    pub(super) runtime: &'static Runtime,
    /// A server that takes no conditional writes may refuse one only after all of it has been sent.
    refuses_conditions: AtomicBool,
    /// The ETag that each record had when it was last read or written.
    tags: Cache<String, String>,
    pub(super) http: Http,
    keyring: Keyring,
    hosts: Hosts,
    retrier: Retrier,
}

/// The means for one attempt at a request.
pub(super) struct Attempt<'a> {
    options: &'a S3Options,
    endpoint: &'a str,
    http: Http,
    keys: Arc<AwsCredential>,
}

pub(super) struct Got {
    pub(super) meta: ObjectMeta,
    pub(super) attributes: Attributes,
    pub(super) bytes: Vec<u8>,
}

impl Attempt<'_> {
    pub(super) fn bucket(&self) -> Answer<AmazonS3> {
        self.bucket_with(&HeaderMap::new())
    }

    /// object_store signs only the extra headers that it is built with. Building costs no connection.
    pub(super) fn bucket_with(&self, headers: &HeaderMap) -> Answer<AmazonS3> {
        let AwsCredential { key_id, secret_key, token } = &*self.keys;
        let keys =
            AwsCredential { key_id: key_id.clone(), secret_key: secret_key.clone(), token: token.clone() };
        Ok(AmazonS3Builder::new()
            .with_client_options(ClientOptions::new().with_default_headers(headers.clone()))
            .with_endpoint(self.endpoint)
            .with_virtual_hosted_style_request(self.options.endpoints_name_bucket)
            .with_bucket_name(&self.options.bucket)
            .with_region(&self.options.region)
            .with_credentials(Arc::new(StaticCredentialProvider::new(keys)))
            .with_retry(RetryConfig { max_retries: 0, ..Default::default() })
            .with_disable_bulk_delete(true)
            .with_crypto_provider(Arc::new(OpenSsl))
            .with_http_connector(self.http.clone())
            .build()?)
    }

    /// Asks the bucket itself, and returns the body of its answer.
    pub(super) async fn query(&self, query: &[(&str, &str)]) -> Answer<Bytes> {
        let path = if self.options.endpoints_name_bucket { "" } else { &self.options.bucket };
        let pair = |(name, value): &(&str, &str)| format!("{name}={}", utf8_percent_encode(value, RESERVED));
        let pairs: Vec<String> = query.iter().map(pair).collect();
        let url = format!("{}/{path}?{}", self.endpoint.trim_end_matches('/'), pairs.join("&"));
        let mut request =
            http::Request::get(url).body(HttpRequestBody::empty()).map_err(Failure::malformed)?;
        let authorizer = AwsAuthorizer::new(&self.keys, "s3", &self.options.region).with_crypto(&OpenSsl);
        authorizer.try_authorize(&mut request, None)?;
        self.http.send(request).await?.into_body().bytes().await.map_err(|error| Failure::within(&error))
    }

    pub(super) async fn exists(&self, path: &Path) -> Answer<bool> {
        match self.get(path, Some(0..1), 1).await {
            Err(failure) if failure.code == "NoSuchKey" => Ok(false),
            Err(failure) if failure.has_no_range() => Ok(true),
            other => other.map(|_| true),
        }
    }

    async fn get(&self, path: &Path, range: Option<Range<u64>>, wanted: u64) -> Answer<Got> {
        let options = GetOptions { range: range.map(Into::into), ..Default::default() };
        let result = self.bucket()?.get_opts(path, options).await?;
        let meta = result.meta.clone();
        let attributes = result.attributes.clone();
        let len = result.range.end.saturating_sub(result.range.start).min(wanted) as usize;
        let mut pieces = result.into_stream();
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() <= len
            && let Some(piece) = pieces.try_next().await?
        {
            bytes.extend_from_slice(&piece);
        }
        match bytes.len().cmp(&len) {
            std::cmp::Ordering::Less => Err(Failure::unanswered("the answer is shorter than it states")),
            std::cmp::Ordering::Equal => Ok(Got { meta, attributes, bytes }),
            std::cmp::Ordering::Greater => Err(Failure::malformed("the answer is longer than it states")),
        }
    }
}

fn refusal_of_conditions(options: &S3Options) -> String {
    format!("bucket {} at {} refuses conditional writes", options.bucket, options.endpoints.join(" "))
}

impl Client {
    pub(super) fn new(options: S3Options) -> Result<Self> {
        let mut is_loopback = true;
        let mut local_names = Vec::new();
        for endpoint in &options.endpoints {
            let url =
                reqwest::Url::parse(endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            let (Some(url), Ok(_)) = (url, endpoint.parse::<http::Uri>()) else {
                let why = "it is not a server's URL, such as https://host:port";
                return Err(Error::failed("use", endpoint, why));
            };
            let host = url.host_str().unwrap_or_default();
            if host.ends_with(".localhost") {
                local_names.push(host.to_owned());
            } else {
                is_loopback &= matches!(host, "localhost" | "127.0.0.1" | "[::1]");
            }
        }
        let refusal_age = options.notes.age(&refusal_of_conditions(&options));
        Ok(Self {
            runtime: runtime()?,
            refuses_conditions: refusal_age.is_some_and(|age| age < REFUSAL_MEMORY).into(),
            tags: Cache::builder().max_capacity(MOST_TAGS).eviction_policy(EvictionPolicy::lru()).build(),
            http: Http::new(&options.tls, !is_loopback, &local_names)?,
            keyring: Keyring::new(&options)?,
            hosts: Hosts::new(&options.endpoints, &options.notes),
            retrier: Retrier::new(options.patience.clone(), options.attempts, options.endpoints.len()),
            options,
        })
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

    pub(super) fn refuses_conditions(&self) -> bool {
        self.refuses_conditions.load(Ordering::Relaxed)
    }

    pub(super) fn note_conditions(&self, are_refused: bool) {
        let were_refused = self.refuses_conditions.swap(are_refused, Ordering::Relaxed);
        if are_refused {
            self.options.notes.write(&refusal_of_conditions(&self.options));
        } else if were_refused {
            self.options.notes.remove(&refusal_of_conditions(&self.options));
        }
    }

    pub(super) fn note_tag(&self, key: &str, tag: Option<String>) {
        match tag {
            Some(tag) => self.tags.insert(key.into(), tag),
            None => self.tags.invalidate(key),
        }
    }

    pub(super) fn last_tag(&self, key: &str) -> Option<String> {
        self.tags.get(key)
    }

    pub(super) fn error(&self, action: &'static str, key: &str, failure: Failure) -> Error {
        let object = self.describe(key);
        if failure.code == "InvalidObjectState" {
            let full_key = self.full_key(key);
            let quoted = shlex::try_quote(&full_key).unwrap_or_default();
            let target = format!("--bucket {} --key {quoted}", self.options.bucket);
            let remedy = format!("aws s3api restore-object {target} --restore-request Days=7");
            Error::Archived { object, remedy }
        } else if failure.is(StatusCode::FORBIDDEN) && failure.code == "AccessDenied" {
            Error::denied(action, object, failure)
        } else {
            Error::failed(action, object, failure)
        }
    }

    /// `call` must be safe to repeat.
    pub(super) async fn request<'a, T, F: Future<Output = Answer<T>>>(
        &'a self,
        kind: Kind,
        call: impl Fn(Attempt<'a>) -> F,
    ) -> Answer<T> {
        let silence = kind.silence(self.options.timeout);
        let mut attempts = self.retrier.begin(kind == Kind::Read, silence);
        let mut tried = Vec::new();
        let mut silent_attempts = 0;
        loop {
            let host = self.hosts.next(&mut tried).ok_or_else(|| Failure::malformed("no host is named"))?;
            let watch = Arc::new(Watch::new(silence, if kind == Kind::Read { 0 } else { silent_attempts }));
            let attempt = self.keyring.signed(|keys| {
                let http = self.http.watched_by(&watch);
                call(Attempt { options: &self.options, endpoint: &host.endpoint, http, keys })
            });
            let outcome = tokio::select! {
                biased;
                outcome = attempt => outcome,
                why = attempts.overdue(|| watch.silent_for(), || watch.limit()) => {
                    silent_attempts += 1;
                    Err(Failure::unanswered(why))
                }
            };
            let failure = match outcome {
                Err(failure) if failure.outlook != Outlook::Lasting => failure,
                answer => {
                    self.hosts.note_answer(host);
                    self.retrier.note_answer();
                    return answer;
                }
            };
            self.hosts.note_failure(host, watch.silent_for() >= silence.min(COSTLY_SILENCE));
            attempts.note_progress(watch.last_data());
            let failure = failure.at_attempt(&host.endpoint, attempts.failures() + 1);
            if !attempts.wait_after(&failure, failure.outlook, failure.retry_after).await {
                return Err(failure);
            }
        }
    }

    /// As much of the range as the object has. HEAD is never used: its 404 does not say what is missing.
    pub(super) fn get(&self, action: &'static str, key: &str, range: Range<u64>) -> Result<Got> {
        let path = &self.path(key)?;
        let range = &range;
        let request = self.request(Kind::Read, |attempt| async move {
            match attempt.get(path, Some(range.clone()), range.end - range.start).await {
                Err(failure) if range.start == 0 && failure.has_no_range() => {
                    attempt.get(path, None, range.end).await
                }
                other => other,
            }
        });
        let got = self.runtime.block_on(request).map_err(|failure| match &*failure.code {
            "NoSuchKey" if failure.is(StatusCode::NOT_FOUND) => Error::NotFound(self.describe(key)),
            _ => self.error(action, key, failure),
        })?;
        if got.meta.size < RECORD_LEN as u64 {
            self.note_tag(key, got.meta.e_tag.clone());
        }
        Ok(got)
    }
}
