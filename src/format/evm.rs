//! The few EVM values that claims and pledges are made of, and their EIP-712 digests.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use tiny_keccak::{Hasher, Keccak};

use super::{
    Hash,
    text::{from_hex, to_hex},
    to_array,
};
use crate::{Error, Result, error::error};

/// A number of a token's smallest units.
pub type Amount = u128;

/// Half of secp256k1's order. A signature with a larger `s` is the twin of another, and contracts refuse it.
const LARGEST_S: (u128, u128) = (u128::MAX >> 1, 0x5d57_6e73_57a4_501d_dfe9_2f46_681b_20a0);

/// Keccak-256 of the parts, joined.
pub fn keccak(parts: &[&[u8]]) -> Hash {
    let (mut hasher, mut digest) = (Keccak::v256(), Hash::default());
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize(&mut digest);
    digest
}

/// An account or a contract.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Address(pub [u8; 20]);

impl Address {
    /// The account of a public key, given as its two coordinates.
    pub fn of(public_key: &[u8; 64]) -> Self {
        Word(keccak(&[public_key])).address()
    }
}

/// With the capitals of EIP-55.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = to_hex(&self.0);
        let checksum = to_hex(&keccak(&[hex.as_bytes()]));
        let cased =
            hex.chars().zip(checksum.chars()).map(|(c, sum)| if sum > '7' { c.to_ascii_uppercase() } else { c });
        write!(f, "0x{}", cased.collect::<String>())
    }
}

impl FromStr for Address {
    type Err = Error;

    /// Capitals are a checksum, so a mistyped address that has any is refused.
    fn from_str(text: &str) -> Result<Self> {
        from_hex(text)
            .and_then(|bytes| bytes.try_into().ok().map(Self))
            .filter(|address| !text.bytes().any(|c| c.is_ascii_uppercase()) || address.to_string() == text)
            .ok_or_else(|| error!(Invalid, "an address is 0x and 40 hex digits, and this one is cut or mistyped"))
    }
}

/// A `uint256`, or any other value of one slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Word(pub [u8; 32]);

impl Word {
    /// The word at a position in what a contract returned.
    pub fn at(returned: &[u8], position: usize) -> Result<Self> {
        let word = returned.as_chunks().0.get(position).copied().map(Self);
        word.ok_or_else(|| error!(Payment, "a contract gave no answer: check the chain and the contracts' addresses"))
    }

    /// As a number. A larger one gives the largest.
    pub fn amount(self) -> Amount {
        if self.0[..16] == [0; 16] { Amount::from_be_bytes(to_array(&self.0[16..])) } else { Amount::MAX }
    }

    /// As a smaller number, likewise.
    pub fn number(self) -> u64 {
        self.amount().try_into().unwrap_or(u64::MAX)
    }

    /// Its last 20 bytes.
    pub fn address(self) -> Address {
        Address(to_array(&self.0[12..]))
    }

    fn ending_in(bytes: &[u8]) -> Self {
        let mut word = Self::default();
        word.0[32 - bytes.len()..].copy_from_slice(bytes);
        word
    }
}

impl From<Address> for Word {
    fn from(address: Address) -> Self {
        Self::ending_in(&address.0)
    }
}

impl From<Amount> for Word {
    fn from(amount: Amount) -> Self {
        Self::ending_in(&amount.to_be_bytes())
    }
}

impl From<u64> for Word {
    fn from(number: u64) -> Self {
        Self::ending_in(&number.to_be_bytes())
    }
}

/// The ABI's encoding of values of one slot each.
pub fn join(words: &[Word]) -> Vec<u8> {
    words.iter().flat_map(|word| word.0).collect()
}

/// A question for a contract.
#[derive(Clone, Debug)]
pub struct Call {
    /// The contract.
    pub to: Address,
    /// The function's selector and its arguments.
    pub data: Vec<u8>,
}

impl Call {
    /// `function` is as in `balanceOf(address)`.
    pub fn new(to: Address, function: &str, arguments: &[Word]) -> Self {
        Self { to, data: [&keccak(&[function.as_bytes()])[..4], &join(arguments)].concat() }
    }
}

/// What EIP-712 has signed for a flat struct, in version 1 of a named domain.
pub fn typed_digest(name: &str, chain_id: u64, contract: Address, kind: &str, fields: &[Word]) -> Hash {
    const DOMAIN: &str = "EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)";
    let text = |text: &str| Word(keccak(&[text.as_bytes()]));
    let hash = |kind, fields| keccak(&[&text(kind).0, &join(fields)]);
    let domain = [text(name), text("1"), chain_id.into(), contract.into()];
    keccak(&[b"\x19\x01", &hash(DOMAIN, &domain), &hash(kind, fields)])
}

/// secp256k1, which the platform brings.
pub trait Curve {
    /// The public key that a signature on a digest belongs to.
    fn recover(&self, digest: &Hash, signature: &EvmSignature) -> Option<[u8; 64]>;
}

/// An ECDSA signature from which its key can be recovered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EvmSignature {
    /// Its first half.
    pub r: Word,
    /// Its second half.
    pub s: Word,
    /// 27 or 28.
    pub v: u8,
}

impl EvmSignature {
    /// From `r ‖ s ‖ v`.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let ([r, s], &[v]) = bytes.as_chunks() else {
            return Err(error!(Invalid, "a signature has 65 bytes, not {}", bytes.len()));
        };
        Ok(Self { r: Word(*r), s: Word(*s), v })
    }

    /// `r ‖ s ‖ v`.
    pub fn to_bytes(&self) -> Vec<u8> {
        [&self.r.0[..], &self.s.0, &[self.v]].concat()
    }

    /// Whether an account signed a digest, in the one form that a contract takes.
    #[must_use]
    pub fn is_by(&self, account: Address, digest: &Hash, curve: &dyn Curve) -> bool {
        let s = (u128::from_be_bytes(to_array(&self.s.0)), u128::from_be_bytes(to_array(&self.s.0[16..])));
        s <= LARGEST_S
            && matches!(self.v, 27 | 28)
            && curve.recover(digest, self).is_some_and(|key| Address::of(&key) == account)
    }
}
