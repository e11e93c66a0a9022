use ring::hmac;

use super::Secret;
use crate::{
    Result,
    error::error,
    format::{Hash, IV_LEN, to_array},
    host::{Cipher, Gcm, Plaintext},
};

/// What seals and opens the chunk at one position.
pub struct ChunkKey {
    leaf: Secret,
    index: u32,
}

impl ChunkKey {
    /// From the key of the leaf `index..index + 1`.
    pub fn new(leaf: &Secret, index: u32) -> Self {
        Self { leaf: leaf.clone(), index }
    }

    /// The AES key.
    pub fn key(&self) -> Secret {
        self.leaf.derive("chunk.key.0")
    }

    /// The chunk's block, and its digest.
    ///
    /// The digest is taken here, of the very bytes that are encrypted: a stale one would repeat an
    /// IV under this key.
    pub async fn seal(&self, cipher: &dyn Cipher, chunk: &Plaintext) -> Result<(Vec<u8>, Hash)> {
        let digest = cipher.digest(chunk).await?;
        let iv = to_array(hmac::sign(&self.leaf.derive("chunk.iv.0").hmac_key(), &digest).as_ref());
        let block = cipher.encrypt(Gcm { key: self.key().expose(), iv: &iv, aad: &self.aad() }, chunk).await?;
        Ok((block, digest))
    }

    /// The chunk in a block.
    pub async fn open(&self, cipher: &dyn Cipher, block: &[u8]) -> Result<Plaintext> {
        let wrong = || error!(Corrupt, "the block does not open with its key");
        let (iv, sealed) = block.split_first_chunk::<IV_LEN>().ok_or_else(wrong)?;
        cipher.decrypt(Gcm { key: self.key().expose(), iv, aad: &self.aad() }, sealed).await?.ok_or_else(wrong)
    }

    fn aad(&self) -> Vec<u8> {
        format!("safecloud.chunk:{}", self.index).into_bytes()
    }
}
