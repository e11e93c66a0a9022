//! Proofs that a Drop has a block's bytes, and not just its hashes.
//!
//! A block is cut into pieces under a Merkle tree. A fresh nonce picks one piece, which the Drop must
//! show with its path, against a root that the Jet worked out when it had the block itself.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Cid, Hash, PublicKey, Signature, Signer, domain,
    merkle::{self, Proof, Tree},
    sha256, to_array,
};
use crate::{
    Result,
    error::{ensure, error},
};

/// With its path and its signature, a piece stays well under 8 KiB.
pub const PIECE_SIZE: usize = 4096;

fn leaf(piece: &[u8]) -> Hash {
    sha256(&[domain::AUDIT_PIECE, piece])
}

/// How many pieces a block of this size has.
pub fn piece_count(size: usize) -> usize {
    size.div_ceil(PIECE_SIZE).max(1)
}

fn piece(block: &[u8], index: usize) -> &[u8] {
    block.chunks(PIECE_SIZE).nth(index).unwrap_or_default()
}

fn tree(block: &[u8]) -> Tree {
    Tree::new((0..piece_count(block.len())).map(|index| leaf(piece(block, index))).collect())
        .expect("a block has at least one piece")
}

/// What a Jet keeps of a block in order to audit it.
pub fn root(block: &[u8]) -> Hash {
    tree(block).root()
}

/// One piece of a block, and its Merkle path.
pub fn show(block: &[u8], index: usize) -> Result<(Bytes, Proof)> {
    Ok((Bytes::copy_from_slice(piece(block, index)), Proof::new(tree(block).path(index).collect(), "proof steps")?))
}

/// What a Jet asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Challenge {
    /// The block.
    pub cid: Cid,
    /// Random, and never used again.
    pub nonce: Hash,
}

/// What a Drop answers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Response {
    /// The piece that the nonce picks.
    pub piece: Bytes,
    /// Its Merkle path.
    pub path: Proof,
    /// By the Drop, on the challenge and the piece's leaf.
    pub signature: Signature,
}

impl Challenge {
    /// Which piece it picks, in a block of this size.
    pub fn piece_index(&self, size: usize) -> usize {
        (u64::from_be_bytes(to_array(&self.nonce)) % piece_count(size) as u64) as usize
    }

    /// The answer of a Drop that has these bytes.
    pub fn respond(&self, drop: &Signer, block: &[u8]) -> Result<Response> {
        let (piece, path) = show(block, self.piece_index(block.len()))?;
        Ok(Response { signature: drop.sign(domain::AUDIT, &(self, leaf(&piece))), piece, path })
    }

    /// Checks an answer against the block's size and [`root`].
    pub fn verify(&self, drop: PublicKey, size: usize, root: &Hash, response: &Response) -> Result<()> {
        let leaf = leaf(&response.piece);
        let is_right =
            merkle::verify(root, piece_count(size) as u32, self.piece_index(size) as u32, leaf, &response.path);
        ensure!(is_right, Corrupt, "the piece is not the one asked for");
        drop.signed(domain::AUDIT, &(self, leaf), &response.signature)
            .then_some(())
            .ok_or_else(|| error!(Corrupt, "the answer is not signed"))
    }
}
