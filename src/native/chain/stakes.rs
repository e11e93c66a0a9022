//! Reading `contracts/Stakes.sol`.

use std::sync::Arc;

use super::Chain;
use crate::{
    Result,
    format::{
        Cid,
        evm::{Address, Amount, Call, Word},
        pledge::StakeContract,
    },
};

/// The most open challenges that are looked at in one go.
const MAX_CHALLENGES: u64 = 64;

/// A stake contract on its chain.
#[derive(Clone)]
pub struct Stakes {
    /// The node to ask.
    pub chain: Arc<dyn Chain>,
    /// The contract.
    pub contract: StakeContract,
}

/// What a stake contract was made with.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// What is staked.
    pub token: Address,
    /// The time to answer, in milliseconds.
    pub window: u64,
    /// The furthest that a pledge reaches, in milliseconds.
    pub term: u64,
}

/// One account's stake.
#[derive(Clone, Copy, Debug)]
pub struct Stake {
    /// How much.
    pub amount: Amount,
    /// When it can be withdrawn, in seconds since 1970, if its staker is leaving.
    pub free_at: Option<u64>,
    /// The challenges that are open.
    pub challenges: u64,
}

impl Stakes {
    /// See [`Rules`].
    pub async fn rules(&self) -> Result<Rules> {
        let calls = ["token()", "window()", "term()"].map(|function| self.call(function, &[]));
        let words = self.chain.words(self.contract.chain_id, &calls).await?;
        let millis = |word: Word| word.number().min(u32::MAX.into()) * 1000;
        Ok(Rules { token: words[0].address(), window: millis(words[1]), term: millis(words[2]) })
    }

    /// See [`Stake`].
    pub async fn stake(&self, staker: Address) -> Result<Stake> {
        let [amount, free_at, challenges] = self.ask("stakes(address)", &[staker.into()]).await?;
        let free_at = Some(free_at.number()).filter(|&time| time > 0);
        Ok(Stake { amount: amount.amount(), free_at, challenges: challenges.number() })
    }

    /// The Jets whose challenges to a staker are open.
    pub async fn challengers(&self, staker: Address) -> Result<Vec<Address>> {
        let block = self.chain.head(self.contract.chain_id).await?;
        let stake = self.chain.read_at(block, &[self.call("stakes(address)", &[staker.into()])]).await?.concat();
        let open = 0..Word::at(&stake, 2)?.number().min(MAX_CHALLENGES);
        let calls: Vec<_> =
            open.map(|index| self.call("challenger(address,uint256)", &[staker.into(), index.into()])).collect();
        self.chain
            .read_at(block, &calls)
            .await?
            .iter()
            .map(|returned| Word::at(returned, 0).map(Word::address))
            .collect()
    }

    /// What a Jet must post to challenge a staker.
    pub async fn bond(&self, staker: Address, jet: Address) -> Result<Amount> {
        self.ask("bondFor(address,address)", &[staker.into(), jet.into()]).await.map(|[bond]| bond.amount())
    }

    /// The block and the piece that a Jet's open challenge asks for.
    pub async fn challenge(&self, staker: Address, jet: Address) -> Result<Option<(Cid, usize)>> {
        let [cid, _, _, piece, deadline] =
            self.ask("challenges(address,address)", &[staker.into(), jet.into()]).await?;
        Ok((deadline.number() > 0).then_some((Cid(cid.0), piece.number() as usize)))
    }

    fn call(&self, function: &str, arguments: &[Word]) -> Call {
        Call::new(self.contract.address, function, arguments)
    }

    async fn ask<const N: usize>(&self, function: &str, arguments: &[Word]) -> Result<[Word; N]> {
        let returned = self.chain.read(self.contract.chain_id, &[self.call(function, arguments)]).await?.concat();
        let mut words = [Word::default(); N];
        for (position, word) in words.iter_mut().enumerate() {
            *word = Word::at(&returned, position)?;
        }
        Ok(words)
    }
}
