//! The keys. A random master key belongs to the catalog for life, and is stored sealed with a key made from the
//! user's secret. So the secret can change while every object stays as it is.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};

use crate::{Error, Result};

pub(super) const SALT_LEN: usize = 32;
const SEALING: &[u8] = b"pgthaw master key";

pub(super) fn failed(_: aws_lc_rs::error::Unspecified) -> Error {
    Error::failed("use", "AES-256-GCM", "the library has failed")
}

pub(super) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map(|()| bytes).map_err(failed)
}

fn derive(secret: &[u8], salt: &[u8], purpose: &[u8]) -> Result<LessSafeKey> {
    let extracted = Salt::new(HKDF_SHA256, salt).extract(secret);
    Ok(LessSafeKey::new(UnboundKey::from(extracted.expand(&[purpose], &AES_256_GCM).map_err(failed)?)))
}

/// Every key is made with a salt of its own, so counting from zero never repeats a nonce under it.
pub(super) fn nonce(number: u64) -> Nonce {
    let mut bytes = [0; NONCE_LEN];
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

#[derive(Clone)]
pub struct MasterKey([u8; 32]);

impl MasterKey {
    pub fn generate() -> Result<Self> {
        random().map(Self)
    }

    /// A salt, then this key encrypted and authenticated.
    pub fn seal(&self, secret: &[u8]) -> Result<Vec<u8>> {
        let (salt, mut sealed) = (random::<SALT_LEN>()?, self.0.to_vec());
        derive(secret, &salt, SEALING)?
            .seal_in_place_append_tag(nonce(0), Aad::empty(), &mut sealed)
            .map_err(failed)?;
        Ok([&salt[..], &sealed].concat())
    }

    /// `None` if it was sealed with another secret.
    pub fn unseal(sealed: &[u8], secret: &[u8]) -> Result<Option<Self>> {
        let Some((salt, sealed)) = sealed.split_at_checked(SALT_LEN) else { return Ok(None) };
        let mut sealed = sealed.to_vec();
        let opened = derive(secret, salt, SEALING)?.open_in_place(nonce(0), Aad::empty(), &mut sealed);
        Ok(opened.ok().and_then(|key| Some(Self(key.as_ref().try_into().ok()?))))
    }

    pub(super) fn for_object(&self, header: &[u8]) -> Result<LessSafeKey> {
        derive(&self.0, header, b"pgthaw object key")
    }
}
