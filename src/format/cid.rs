use std::{fmt, str::FromStr};

use cid::{CidGeneric, multihash::Multihash};
use serde::{Deserialize, Serialize};

use super::{
    Hash, sha256,
    text::{from_base32, to_base32},
    to_array,
};
use crate::{Error, Result, error::error};

const RAW_CODEC: u64 = 0x55;
const SHA2_256: u64 = 0x12;

/// A block's name: CIDv1, raw codec, SHA-256. Only the digest varies, so only that is encoded.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Cid(pub Hash);

impl Cid {
    /// The CID of these bytes.
    pub fn of(block: &[u8]) -> Self {
        Self(sha256(&[block]))
    }

    /// The 36-byte binary form, which Merkle leaves commit to.
    pub fn to_binary(self) -> Vec<u8> {
        let digest = Multihash::wrap(SHA2_256, &self.0).expect("a digest fits its own size");
        CidGeneric::<32>::new_v1(RAW_CODEC, digest).to_bytes()
    }

    fn from_binary(bytes: &[u8]) -> Option<Self> {
        let parsed = CidGeneric::<32>::read_bytes(bytes).ok()?;
        let digest = parsed.hash().digest();
        let cid = (digest.len() == 32).then(|| Self(to_array(digest)))?;
        (cid.to_binary() == bytes).then_some(cid)
    }
}

impl fmt::Display for Cid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b{}", to_base32(&self.to_binary()))
    }
}

impl fmt::Debug for Cid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Cid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.strip_prefix('b')
            .filter(|body| body.len() == 58)
            .and_then(from_base32)
            .and_then(|bytes| Self::from_binary(&bytes))
            .ok_or_else(|| error!(Invalid, "this is not a file id: one has 59 characters and starts with \"bafkrei\""))
    }
}
