//! The keys with which requests are signed.

use std::sync::Arc;

use object_store::aws::{AmazonS3Builder, AwsCredential, AwsCredentialProvider};
use object_store::{RetryConfig, StaticCredentialProvider};

use super::S3Options;
use super::failure::Answer;
use super::http::{Http, Tls};
use crate::{Error, Result};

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
pub enum Credentials {
    Static {
        key_id: String,
        secret_key: String,
        token: Option<String>,
    },
    /// Those that the cloud gives this machine, container or pod.
    Instance,
}

/// These come through a client of their own, which checks certificates whatever the bucket's does. A proxy is
/// used only for the exchange of a web token: the other sources answer in the clear.
fn instance_credentials(options: &S3Options) -> Result<AwsCredentialProvider> {
    let is_exchanged = std::env::var_os("AWS_WEB_IDENTITY_TOKEN_FILE").is_some();
    let mut builder = AmazonS3Builder::new().with_http_connector(Http::new(&Tls::default(), is_exchanged)?);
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

pub(super) struct Keyring(AwsCredentialProvider);

impl Keyring {
    pub(super) fn new(options: &S3Options) -> Result<Self> {
        Ok(Self(match options.credentials.clone() {
            Credentials::Static { key_id, secret_key, token } => {
                Arc::new(StaticCredentialProvider::new(AwsCredential { key_id, secret_key, token }))
            }
            Credentials::Instance => instance_credentials(options)?,
        }))
    }

    pub(super) async fn current(&self) -> Answer<Arc<AwsCredential>> {
        Ok(self.0.get_credential().await?)
    }
}
