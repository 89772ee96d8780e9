//! The keys. A random master key belongs to the catalog for life, and is stored sealed with a key made from the
//! user's secret. So the secret can change while every object stays as it is.

use openssl::cipher::Cipher;
use openssl::cipher_ctx::CipherCtx;
use openssl::error::ErrorStack;
use openssl::md::Md;
use openssl::pkey::Id;
use openssl::pkey_ctx::PkeyCtx;

use crate::{Error, Result, random};

pub(super) const SALT_LEN: usize = 32;
pub(super) const TAG_LEN: usize = 16;
const SEALING: &[u8] = b"pgthaw master key";

fn failed(_: ErrorStack) -> Error {
    Error::failed("use", "AES-256-GCM", "the library has failed")
}

/// Every key is made with a salt of its own, so counting from zero never repeats a nonce under it.
fn nonce(number: u64) -> [u8; 12] {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    bytes
}

/// AES-256-GCM with its key set up, so that each chunk needs only its nonce.
pub(super) struct ChunkCipher(CipherCtx);

impl ChunkCipher {
    /// The key is made with HKDF-SHA256.
    fn derive(secret: &[u8], salt: &[u8], purpose: &[u8]) -> std::result::Result<Self, ErrorStack> {
        let mut hkdf = PkeyCtx::new_id(Id::HKDF)?;
        hkdf.derive_init()?;
        hkdf.set_hkdf_md(Md::sha256())?;
        hkdf.set_hkdf_key(secret)?;
        hkdf.set_hkdf_salt(salt)?;
        hkdf.add_hkdf_info(purpose)?;
        let mut key = [0; 32];
        hkdf.derive(Some(&mut key))?;
        let mut context = CipherCtx::new()?;
        context.encrypt_init(Some(Cipher::aes_256_gcm()), Some(&key), None)?;
        Ok(Self(context))
    }

    /// Encrypts a chunk in place, and returns the tag that must follow it.
    pub(super) fn seal(&mut self, number: u64, chunk: &mut [u8]) -> Result<[u8; TAG_LEN]> {
        let mut tag = [0; TAG_LEN];
        self.0.encrypt_init(None, None, Some(&nonce(number))).map_err(failed)?;
        self.0.cipher_update_inplace(chunk, chunk.len()).map_err(failed)?;
        self.0.cipher_final(&mut []).map_err(failed)?;
        self.0.tag(&mut tag).map_err(failed)?;
        Ok(tag)
    }

    /// Decrypts a chunk in place. `None` unless it ends with the right tag.
    pub(super) fn open<'a>(&mut self, number: u64, sealed: &'a mut [u8]) -> Result<Option<&'a [u8]>> {
        let Some((chunk, tag)) = sealed.split_last_chunk_mut::<TAG_LEN>() else { return Ok(None) };
        self.0.decrypt_init(None, None, Some(&nonce(number))).map_err(failed)?;
        self.0.cipher_update_inplace(chunk, chunk.len()).map_err(failed)?;
        self.0.set_tag(tag).map_err(failed)?;
        let is_authentic = self.0.cipher_final(&mut []).is_ok();
        Ok(is_authentic.then_some(chunk))
    }
}

#[derive(Clone)]
pub struct MasterKey([u8; 32]);

impl MasterKey {
    pub fn generate() -> Result<Self> {
        random().map(Self)
    }

    /// A salt, then this key encrypted and authenticated.
    pub fn seal(&self, secret: &[u8]) -> Result<Vec<u8>> {
        let salt = random::<SALT_LEN>()?;
        let mut key = self.0;
        let tag = ChunkCipher::derive(secret, &salt, SEALING).map_err(failed)?.seal(0, &mut key)?;
        Ok([&salt[..], &key, &tag].concat())
    }

    /// `None` if it was sealed with another secret.
    pub fn unseal(sealed: &[u8], secret: &[u8]) -> Result<Option<Self>> {
        let Some((salt, sealed)) = sealed.split_at_checked(SALT_LEN) else { return Ok(None) };
        let mut sealed = sealed.to_vec();
        let opened = ChunkCipher::derive(secret, salt, SEALING).map_err(failed)?.open(0, &mut sealed)?;
        Ok(opened.and_then(|key| key.try_into().ok()).map(Self))
    }

    pub(super) fn for_object(&self, header: &[u8]) -> Result<ChunkCipher> {
        ChunkCipher::derive(&self.0, header, b"pgthaw object key").map_err(failed)
    }
}
