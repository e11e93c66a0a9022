//! How a Cloud asks, through its own Jet, for what another Jet has.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{handshake::KeyProof, payment::DAY};
use crate::{
    Result,
    error::ensure,
    format::{Cid, Hash, PublicKey, Signer, UnixMillis, chain::Chain, codec, domain, pointer::DriveId, sha256},
};

/// The most Jets that are found for one subject.
pub const MAX_PROVIDERS: usize = 20;

/// What Jets announce that they have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Subject {
    /// A file.
    File(Cid),
    /// A link, by its id.
    Link(Hash),
    /// Any of an account's files.
    Account(PublicKey),
    /// One of an account's drives.
    Drive(PublicKey, DriveId),
}

impl Subject {
    /// Its key in Kademlia.
    pub fn key(self) -> Hash {
        sha256(&[domain::SUBJECT, &codec::encode(&self)])
    }
}

/// One request, signed for one relay. That Jet can have it answered, and nothing else.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedRequest {
    /// A Cloud's request, encoded apart so that decoding never recurses.
    pub request: Bytes,
    /// A day ahead by the Cloud's clock, which may be wrong by nearly that much.
    pub expires: UnixMillis,
    /// By the account, or by the holder of the grant that the request names. A link needs none.
    pub proof: Option<KeyProof>,
    /// That grant's file.
    pub file: Option<Cid>,
    /// That grant's chain, or nothing if the other Jet should have it already.
    pub chain: Chain,
}

impl SignedRequest {
    /// Signs a request and its payload.
    pub fn new(
        signer: Option<&Signer>,
        relay: PublicKey,
        request: &impl Serialize,
        payload: &[u8],
        now: UnixMillis,
    ) -> Self {
        let mut ask = Self {
            request: codec::encode(request).into(),
            expires: now + DAY,
            proof: None,
            file: None,
            chain: Chain::default(),
        };
        ask.proof = signer.map(|signer| KeyProof {
            key: signer.public_key(),
            signature: signer.sign(domain::ASK, &ask.digest(relay, payload)),
        });
        ask
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        self.request.len() + self.chain.iter().map(|statement| size_of_val(statement.terms.scopes.all())).sum::<usize>()
    }

    /// Who asks, once it is seen that they asked this through this relay.
    pub fn asker(&self, relay: PublicKey, payload: &[u8], now: UnixMillis) -> Result<Option<PublicKey>> {
        ensure!(now < self.expires, Denied, "the relayed request is too old: check this device's clock");
        let Some(KeyProof { key, signature }) = self.proof else { return Ok(None) };
        let is_signed = key.signed(domain::ASK, &self.digest(relay, payload), &signature);
        ensure!(is_signed, Denied, "the request is not what was signed for this relay");
        Ok(Some(key))
    }

    fn digest(&self, relay: PublicKey, payload: &[u8]) -> Hash {
        sha256(&[&relay.0, &self.expires.to_be_bytes(), &sha256(&[payload]), &self.request])
    }
}
