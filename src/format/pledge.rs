//! What a staked Drop signs, for `contracts/Stakes.sol` to hold it to.

use serde::{Deserialize, Serialize};

use super::{
    Cid, Hash, PublicKey, audit,
    evm::{Address, Word, typed_digest},
};

/// A stake contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StakeContract {
    /// Its chain.
    pub chain_id: u64,
    /// Its address.
    pub address: Address,
}

impl StakeContract {
    /// What a staker signs to say that its stake stands behind a Drop.
    pub fn backing_digest(self, drop: PublicKey) -> Hash {
        self.digest("Backing(bytes32 drop)", &[Word(drop.0)])
    }

    /// What a staker signs to make a pledge.
    pub fn pledge_digest(self, Pledge { jet, cid, root, pieces, until }: Pledge) -> Hash {
        self.digest(
            "Pledge(address jet,bytes32 cid,bytes32 root,uint32 pieces,uint64 until)",
            &[jet.into(), Word(cid.0), Word(root), u64::from(pieces).into(), until.into()],
        )
    }

    fn digest(self, kind: &str, fields: &[Word]) -> Hash {
        typed_digest("SafecloudStakes", self.chain_id, self.address, kind, fields)
    }
}

/// A Drop's word to one Jet that it holds a block until a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pledge {
    /// The Jet's account.
    pub jet: Address,
    /// The block.
    pub cid: Cid,
    /// Its [`audit::root`].
    pub root: Hash,
    /// The pieces under that root.
    pub pieces: u32,
    /// Seconds since 1970.
    pub until: u64,
}

impl Pledge {
    /// For a block of this size and root.
    pub fn new(jet: Address, cid: Cid, size: usize, root: Hash, until: u64) -> Self {
        Self { jet, cid, root, pieces: audit::piece_count(size) as u32, until }
    }
}
