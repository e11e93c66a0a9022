//! Sealing an epoch's secret for one member: HPKE in base mode, with X25519, HKDF-SHA256 and AES-256-GCM.

use hpke::{
    Deserializable, Kem, OpModeR, OpModeS, Serializable, aead::AesGcm256, kdf::HkdfSha256,
    kem::X25519HkdfSha256 as X25519,
};
use zeroize::Zeroizing;

use super::{ChunkKey, Secret};
use crate::format::{
    Hash, domain,
    roster::{Wrap, WrapKey},
    to_array,
};

/// The key pair that opens one member's or one invitation's wraps.
pub struct Unwrapper {
    private: <X25519 as Kem>::PrivateKey,
    /// Its public half.
    pub key: WrapKey,
}

impl Unwrapper {
    /// HPKE's `DeriveKeyPair`.
    pub fn derive(seed: &[u8]) -> Self {
        let (private, public) = X25519::derive_keypair(seed);
        Self { private, key: to_array(&public.to_bytes()) }
    }

    /// HPKE's single-shot `Open`.
    pub fn open(&self, encapsulated: &[u8], info: &[u8], aad: &[u8], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (mode, encapsulated) = (OpModeR::Base, Deserializable::from_bytes(encapsulated).ok()?);
        hpke::single_shot_open::<AesGcm256, HkdfSha256, X25519>(&mode, &self.private, &encapsulated, info, sealed, aad)
            .ok()
            .map(Zeroizing::new)
    }

    /// The secret in a wrap, if that is for this key. The caller finds its epoch by its commitment.
    pub fn unwrap(&self, wrap: &Wrap) -> Option<EpochSecret> {
        let is_for_it = self.key.starts_with(&wrap.hint);
        let opened =
            is_for_it.then(|| self.open(&wrap.encapsulated, domain::WRAP, &[], wrap.sealed.as_flattened()))??;
        Some(EpochSecret(Secret::new(to_array(&opened))))
    }
}

/// What all of one epoch's keys come from.
#[derive(Clone)]
pub struct EpochSecret(pub Secret);

impl EpochSecret {
    /// What the roster says of it.
    pub fn commitment(&self) -> Hash {
        *self.0.derive("epoch.commitment").expose()
    }

    /// Nothing, for a key of low order. Whoever gave that must not keep the others from getting theirs.
    pub fn wrap(&self, key: &WrapKey) -> Option<Wrap> {
        let (mode, public) = (OpModeS::Base, Deserializable::from_bytes(key).ok()?);
        let (encapsulated, sealed) =
            hpke::single_shot_seal::<AesGcm256, HkdfSha256, X25519>(&mode, &public, domain::WRAP, self.0.expose(), &[])
                .ok()?;
        let sealed = std::array::from_fn(|part| to_array(&sealed[16 * part..]));
        Some(Wrap { hint: to_array(key), encapsulated: to_array(&encapsulated.to_bytes()), sealed })
    }

    /// What seals the names of the drive and its members.
    pub fn names(&self) -> ChunkKey {
        ChunkKey::new(&self.0.derive("epoch.names"), 0)
    }

    /// What seals the secrets of earlier epochs.
    pub fn earlier(&self) -> ChunkKey {
        ChunkKey::new(&self.0.derive("epoch.earlier"), 0)
    }
}
