use std::{fmt, str::FromStr};

use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

use super::{
    codec,
    text::{from_base32, to_base32},
    to_array,
};
use crate::{Error, Result, error::error};

/// An Ed25519 public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

/// An Ed25519 signature, as its two halves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature(pub [[u8; 32]; 2]);

/// An Ed25519 key pair. It signs only under a [domain](super::domain).
pub struct Signer(Ed25519KeyPair);

impl Signer {
    /// The key pair that a seed stands for.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed"))
    }

    /// The public half.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(to_array(self.0.public_key().as_ref()))
    }

    /// Signs the domain followed by the message's encoding.
    pub fn sign(&self, domain: &[u8], message: &impl Serialize) -> Signature {
        let signature = self.0.sign(&codec::append(domain.to_vec(), message));
        let (r, s) = signature.as_ref().split_at(32);
        Signature([to_array(r), to_array(s)])
    }
}

impl PublicKey {
    /// What the account of a shared drive starts with. That is a hash, and so signs nothing: its members do.
    pub const DRIVE: [u8; 8] = *b"scdrive1";

    /// Whether it is the account of a shared drive.
    pub fn is_drive(&self) -> bool {
        self.0.starts_with(&Self::DRIVE)
    }

    /// Whether this key signed the message under the domain.
    #[must_use]
    pub fn signed(&self, domain: &[u8], message: &impl Serialize, signature: &Signature) -> bool {
        UnparsedPublicKey::new(&ED25519, &self.0)
            .verify(&codec::append(domain.to_vec(), message), signature.0.as_flattened())
            .is_ok()
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&to_base32(&self.0))
    }
}

impl FromStr for PublicKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bytes = from_base32(text).and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or_else(|| error!(Invalid, "an id is 52 letters and digits, as its Drop prints it"))
    }
}
