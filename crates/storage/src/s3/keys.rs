//! The keys with which requests are signed. A mount outlives them, so they are read again before they expire, and when
//! the server refuses them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use object_store::RetryConfig;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, AwsCredential, AwsCredentialProvider};
use tokio::sync::Mutex;

use super::failure::{Answer, Failure};
use super::http::{Http, Tls};
use super::{S3Options, amazon_domain};
use crate::patience::Outlook;
use crate::{Error, Result};

/// Keys are renewed this long before they expire, or halfway there.
const MARGIN: Duration = Duration::from_secs(300);
const LEAST_INTERVAL: Duration = Duration::from_secs(1);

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

#[derive(Clone)]
pub struct Keys {
    pub key_id: String,
    pub secret_key: String,
    pub token: Option<String>,
    pub expires: Option<SystemTime>,
}

/// Reads keys anew, or says why it cannot.
type Reread = Arc<dyn Fn() -> std::result::Result<Keys, String> + Send + Sync>;

#[derive(Clone)]
pub enum Credentials {
    Keys {
        keys: Keys,
        reread: Option<Reread>,
    },
    /// Those that the cloud gives this machine, container or pod.
    Instance,
}

/// These come through a client of their own, which checks certificates whatever the bucket's does. A proxy is
/// used only for the exchange of a web token: the other sources answer in the clear.
fn instance_credentials(options: &S3Options) -> Result<AwsCredentialProvider> {
    let is_exchanged = std::env::var_os("AWS_WEB_IDENTITY_TOKEN_FILE").is_some();
    let mut builder =
        AmazonS3Builder::new().with_http_connector(Http::new(&Tls::default(), is_exchanged, &[])?);
    let token_service = format!("https://sts.{}.{}", options.region, amazon_domain(&options.region));
    builder = builder.with_config(AmazonS3ConfigKey::StsEndpoint, token_service);
    if let Ok(endpoint) = std::env::var("AWS_EC2_METADATA_SERVICE_ENDPOINT") {
        builder = builder.with_metadata_endpoint(endpoint.trim_end_matches('/'));
    }
    for name in ROLE_VARIABLES {
        if let (Ok(key), Ok(value)) = (name.to_ascii_lowercase().parse(), std::env::var(name)) {
            builder = builder.with_config(key, value);
        }
    }
    let retry = RetryConfig { max_retries: 0, ..Default::default() };
    builder = builder.with_bucket_name(&options.bucket).with_region(&options.region).with_retry(retry);
    let bucket =
        builder.build().map_err(|error| Error::failed("use", "the instance's credentials", error))?;
    Ok(bucket.credentials().clone())
}

pub(super) struct Held {
    keys: Arc<AwsCredential>,
    renew_at: Option<SystemTime>,
    reread: Option<Reread>,
    reread_at: Option<Instant>,
}

impl Held {
    fn new(keys: Keys, reread: Option<Reread>) -> Self {
        let Keys { key_id, secret_key, token, expires } = keys;
        let renew_at = expires.map(|expiry| {
            let left = expiry.duration_since(SystemTime::now()).unwrap_or_default();
            expiry - MARGIN.min(left / 2)
        });
        let keys = Arc::new(AwsCredential { key_id, secret_key, token });
        Self { keys, renew_at, reread, reread_at: None }
    }
}

/// Returns the keys to go on with. If there are no new ones, the server is left to judge the old.
async fn renewed_if(held: &Arc<Mutex<Held>>, is_due: impl Fn(&Held) -> bool) -> Arc<AwsCredential> {
    let mut held = held.clone().lock_owned().await;
    let old = held.keys.clone();
    let is_too_soon = held.reread_at.is_some_and(|at| at.elapsed() < LEAST_INTERVAL);
    if is_too_soon || !is_due(&held) {
        return old;
    }
    let Some(reread) = held.reread.clone() else { return old };
    // This goes on even if the request that has asked for it is abandoned.
    let renewing = tokio::task::spawn_blocking(move || {
        match reread() {
            Ok(keys) => *held = Held::new(keys, Some(reread)),
            Err(why) => {
                tracing::warn!("cannot read the S3 keys again: {why}");
                held.renew_at = held.renew_at.map(|_| SystemTime::now() + MARGIN / 10);
            }
        }
        held.reread_at = Some(Instant::now());
        held.keys.clone()
    });
    renewing.await.unwrap_or(old)
}

pub(super) enum Keyring {
    Own {
        held: Arc<Mutex<Held>>,
        have_worked: AtomicBool,
    },
    /// object_store renews these itself.
    Instance(AwsCredentialProvider),
}

impl Keyring {
    pub(super) fn new(options: &S3Options) -> Result<Self> {
        Ok(match options.credentials.clone() {
            Credentials::Keys { keys, reread } => {
                Self::Own { held: Arc::new(Mutex::new(Held::new(keys, reread))), have_worked: false.into() }
            }
            Credentials::Instance => Self::Instance(instance_credentials(options)?),
        })
    }

    /// Calls `call` with the keys, and once more if they are refused and there are new ones.
    pub(super) async fn signed<T, F: Future<Output = Answer<T>>>(
        &self,
        call: impl Fn(Arc<AwsCredential>) -> F,
    ) -> Answer<T> {
        let (held, have_worked) = match self {
            Self::Own { held, have_worked } => (held, have_worked),
            Self::Instance(provider) => return call(provider.get_credential().await?).await,
        };
        let keys = renewed_if(held, |held| held.renew_at.is_some_and(|at| at <= SystemTime::now())).await;
        let mut answer = call(keys.clone()).await;
        if answer.as_ref().is_err_and(Failure::may_be_due_to_keys) {
            let newest = renewed_if(held, |held| held.keys == keys).await;
            if newest != keys {
                answer = call(newest).await;
            }
        }
        match &mut answer {
            Ok(_) => have_worked.store(true, Ordering::Relaxed),
            // Whoever rotates them may be late in writing the new ones, and those may take a while to become valid.
            Err(failure) if failure.rejects_keys() && have_worked.load(Ordering::Relaxed) => {
                if held.lock().await.reread.is_some() {
                    failure.outlook = Outlook::Passing;
                }
            }
            Err(_) => {}
        }
        answer
    }
}
