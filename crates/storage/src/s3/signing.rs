//! The digests with which object_store signs requests. They come from OpenSSL, which TLS needs anyway.

use object_store::client::{
    CryptoProvider, DigestAlgorithm, DigestContext, HmacContext, Signer, SigningAlgorithm,
};
use object_store::{Error, Result};
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;

#[derive(Debug)]
pub(super) struct OpenSsl;

fn unsupported(algorithm: impl std::fmt::Debug) -> Error {
    Error::NotSupported { source: format!("S3 does not sign with {algorithm:?}").into() }
}

impl CryptoProvider for OpenSsl {
    fn digest(&self, algorithm: DigestAlgorithm) -> Result<Box<dyn DigestContext>> {
        match algorithm {
            DigestAlgorithm::Sha256 => Ok(Box::<Sha256>::default()),
            other => Err(unsupported(other)),
        }
    }

    fn hmac(&self, algorithm: DigestAlgorithm, secret: &[u8]) -> Result<Box<dyn HmacContext>> {
        match algorithm {
            DigestAlgorithm::Sha256 => Ok(Box::new(Hmac { secret: secret.into(), ..Hmac::default() })),
            other => Err(unsupported(other)),
        }
    }

    fn sign(&self, algorithm: SigningAlgorithm, _: &[u8]) -> Result<Box<dyn Signer>> {
        Err(unsupported(algorithm))
    }
}

#[derive(Default)]
struct Sha256 {
    state: openssl::sha::Sha256,
    digest: [u8; 32],
}

impl DigestContext for Sha256 {
    fn update(&mut self, data: &[u8]) {
        self.state.update(data);
    }

    fn finish(&mut self) -> Result<&[u8]> {
        self.digest = std::mem::take(&mut self.state).finish();
        Ok(&self.digest)
    }
}

/// Only a few lines of text are signed, so they are gathered first.
#[derive(Default)]
struct Hmac {
    secret: Vec<u8>,
    text: Vec<u8>,
    tag: Vec<u8>,
}

fn hmac(secret: &[u8], text: &[u8]) -> Result<Vec<u8>, ErrorStack> {
    let key = PKey::hmac(secret)?;
    openssl::sign::Signer::new(MessageDigest::sha256(), &key)?.sign_oneshot_to_vec(text)
}

impl HmacContext for Hmac {
    fn update(&mut self, data: &[u8]) {
        self.text.extend_from_slice(data);
    }

    fn finish(&mut self) -> Result<&[u8]> {
        self.tag = hmac(&self.secret, &self.text)
            .map_err(|error| Error::Generic { store: "S3", source: error.into() })?;
        Ok(&self.tag)
    }
}
