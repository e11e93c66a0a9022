use async_trait::async_trait;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::Plaintext;
use crate::{
    Result,
    error::error,
    format::{Cid, Hash, IV_LEN, sha256},
};

/// The inputs of one AES-256-GCM operation.
#[derive(Clone, Copy)]
pub struct Gcm<'a> {
    /// The key.
    pub key: &'a [u8; 32],
    /// The IV.
    pub iv: &'a [u8; IV_LEN],
    /// The additional authenticated data.
    pub aad: &'a [u8],
}

/// SHA-256 and AES-256-GCM over whole chunks. Every implementation gives the same bytes.
#[async_trait(?Send)]
pub trait Cipher {
    /// The digest of a chunk.
    async fn digest(&self, chunk: &Plaintext) -> Result<Hash>;

    /// The CID of a block.
    async fn cid(&self, block: &[u8]) -> Result<Cid>;

    /// The IV, the ciphertext and the tag, joined.
    async fn encrypt(&self, gcm: Gcm<'_>, chunk: &Plaintext) -> Result<Vec<u8>>;

    /// The chunk, given its ciphertext and tag; `None` if the tag is wrong.
    async fn decrypt(&self, gcm: Gcm<'_>, sealed: &[u8]) -> Result<Option<Plaintext>>;
}

/// ring: the native cipher, and the fallback on pages without `crypto.subtle`.
pub struct RingCipher;

impl Gcm<'_> {
    fn ring_key(self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, self.key).expect("the key has AES-256's length"))
    }
}

#[async_trait(?Send)]
impl Cipher for RingCipher {
    async fn digest(&self, chunk: &Plaintext) -> Result<Hash> {
        Ok(sha256(&[&chunk.to_vec()]))
    }

    async fn cid(&self, block: &[u8]) -> Result<Cid> {
        Ok(Cid::of(block))
    }

    async fn encrypt(&self, gcm: Gcm<'_>, chunk: &Plaintext) -> Result<Vec<u8>> {
        let mut body = chunk.to_vec();
        let tag = gcm
            .ring_key()
            .seal_in_place_separate_tag(Nonce::assume_unique_for_key(*gcm.iv), Aad::from(gcm.aad), &mut body)
            .map_err(|_| error!(Invalid, "the chunk is too long to encrypt"))?;
        Ok([&gcm.iv[..], &body, tag.as_ref()].concat())
    }

    async fn decrypt(&self, gcm: Gcm<'_>, sealed: &[u8]) -> Result<Option<Plaintext>> {
        let mut body = sealed.to_vec();
        let opened = gcm.ring_key().open_in_place(Nonce::assume_unique_for_key(*gcm.iv), Aad::from(gcm.aad), &mut body);
        Ok(opened.ok().map(|chunk| Plaintext::copy_of(chunk)))
    }
}
