//! What paying and being paid need from where they run.

use std::any::Any;

use async_trait::async_trait;
use futures_util::TryFutureExt;

use crate::{
    Result,
    format::{
        claim::{Claim, Funding},
        evm::{Address, Call, EvmSignature},
    },
};

/// A payer whose funds change with every block is judged by the last of so many.
const MOST_READINGS: usize = 4;

/// A node of a chain, chosen by whoever relies on it and never by the other side.
#[async_trait(?Send)]
pub trait ChainReader {
    /// What each call returns, all at the latest block. It fails with `payment`, in bounded time, if the node is down or on another chain.
    async fn call_all(&self, chain_id: u64, calls: &[Call]) -> Result<Vec<Vec<u8>>>;

    /// What stands behind a claim.
    async fn funding(&self, claim: &Claim) -> Result<Funding> {
        Funding::read(&self.call_all(claim.rail.chain_id, &claim.funding_calls()).await?)
    }

    /// The same, for a caller that refuses an unbacked claim. See [`confirm_fundings`].
    async fn confirmed_funding(&self, claim: &Claim) -> Result<Funding> {
        let read = || self.funding(claim).map_ok(|funding| vec![funding]);
        Ok(confirm_fundings(std::slice::from_ref(claim), read).await?[0])
    }
}

/// What stands behind each claim, by as many calls to `read` as it takes to be sure of those that are unbacked.
///
/// A node that is taking in a block can answer some calls from before it and some from after, though all name one block.
/// A claim that has just been drawn on then looks unbacked, so that finding stands only if a second reading agrees.
pub async fn confirm_fundings<F>(claims: &[Claim], read: impl Fn() -> F) -> Result<Vec<Funding>>
where
    F: Future<Output = Result<Vec<Funding>>>,
{
    let mut fundings = Vec::new();
    for _ in 0..MOST_READINGS {
        let earlier = std::mem::replace(&mut fundings, read().await?);
        let is_sure = |(number, (claim, funding)): (usize, (&Claim, &Funding))| {
            funding.check(claim.max.amount()).is_ok() || earlier.get(number) == Some(funding)
        };
        if claims.iter().zip(&fundings).enumerate().all(is_sure) {
            break;
        }
    }
    Ok(fundings)
}

/// What signs a Cloud's claims.
#[async_trait(?Send)]
pub trait Wallet {
    /// The payer.
    fn address(&self) -> Address;

    /// It may ask its user first.
    async fn sign(&self, claim: &Claim) -> Result<EvmSignature>;

    /// Keeps this payer's other Clouds nearby from signing, for as long as the result lives.
    async fn take_turn(&self) -> Box<dyn Any> {
        Box::new(())
    }
}
