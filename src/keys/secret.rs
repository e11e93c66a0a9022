use std::sync::LazyLock;

use ring::{hkdf, hmac};
use serde::{Deserialize, Serialize};
use zeroize::Zeroize;

use crate::{
    Result,
    format::{Signer, sha256},
    host::random,
};

/// Nearly every derivation has an empty context, and keying HMAC is a third of its cost.
static EMPTY_CONTEXT: LazyLock<hkdf::Salt> = LazyLock::new(|| salt_for(b""));

fn salt_for(context: &[u8]) -> hkdf::Salt {
    hkdf::Salt::new(hkdf::HKDF_SHA256, &sha256(&[context]))
}

/// 32 secret bytes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Secret([u8; 32]);

impl Secret {
    /// Wraps the bytes.
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// A fresh random secret.
    pub fn generate() -> Result<Self> {
        random().map(Self)
    }

    /// The bytes themselves.
    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// `derive(self, label)`.
    pub fn derive(&self, label: &str) -> Self {
        self.expand(&EMPTY_CONTEXT, label)
    }

    /// `derive(self, label, context)`.
    pub fn derive_in(&self, label: &str, context: &[u8]) -> Self {
        self.expand(&salt_for(context), label)
    }

    /// The key pair with this seed.
    pub fn signer(&self) -> Signer {
        Signer::from_seed(&self.0)
    }

    pub(super) fn hmac_key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, &self.0)
    }

    fn expand(&self, salt: &hkdf::Salt, label: &str) -> Self {
        let mut derived = Self([0; 32]);
        salt.extract(&self.0)
            .expand(&[label.as_bytes()], hkdf::HKDF_SHA256)
            .and_then(|output| output.fill(&mut derived.0))
            .expect("HKDF gives one block of output");
        derived
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}
