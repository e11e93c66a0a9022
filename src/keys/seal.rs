use ring::hmac;

use super::Secret;
use crate::{
    Result,
    error::error,
    format::{Hash, IV_LEN, to_array},
    host::{Cipher, Gcm, Plaintext},
};

/// A chunk and its digest. They never part, since a stale digest would repeat an IV under a key.
#[derive(Clone)]
pub struct Hashed {
    chunk: Plaintext,
    digest: Hash,
}

impl Hashed {
    /// Hashes a chunk.
    pub async fn of(chunk: &Plaintext, cipher: &dyn Cipher) -> Result<Self> {
        Ok(Self { digest: cipher.digest(chunk).await?, chunk: chunk.clone() })
    }

    /// The chunk.
    pub fn chunk(&self) -> &Plaintext {
        &self.chunk
    }

    /// Its SHA-256.
    pub fn digest(&self) -> Hash {
        self.digest
    }
}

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

    /// The chunk's block.
    pub async fn seal(&self, cipher: &dyn Cipher, chunk: &Plaintext) -> Result<Vec<u8>> {
        self.seal_hashed(cipher, &Hashed::of(chunk, cipher).await?).await
    }

    /// The same, for a chunk that is hashed already.
    pub async fn seal_hashed(&self, cipher: &dyn Cipher, Hashed { chunk, digest }: &Hashed) -> Result<Vec<u8>> {
        let iv = to_array(hmac::sign(&self.leaf.derive("chunk.iv.0").hmac_key(), digest).as_ref());
        cipher.encrypt(Gcm { key: self.key().expose(), iv: &iv, aad: &self.aad() }, chunk).await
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
