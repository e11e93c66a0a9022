//! What paying and being paid need from where they run.

use std::any::Any;

use async_trait::async_trait;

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
        let calls = claim.funding_calls();
        Ok(read_fundings(std::slice::from_ref(claim), || self.call_all(claim.rail.chain_id, &calls)).await?[0])
    }
}

/// What stands behind each claim, where `ask` makes all of their calls.
///
/// A node that is taking in a block can answer some calls from before it and some from after, though all name one block.
/// A claim that has just been drawn on then looks unbacked, so that finding stands only if a second reading agrees.
pub async fn read_fundings<F>(claims: &[Claim], ask: impl Fn() -> F) -> Result<Vec<Funding>>
where
    F: Future<Output = Result<Vec<Vec<u8>>>>,
{
    let mut fundings = Vec::new();
    for _ in 0..MOST_READINGS {
        let answers = ask().await?;
        let read = |number| Funding::read(answers.get(number * Funding::CALLS..).unwrap_or_default());
        let earlier = std::mem::replace(&mut fundings, (0..claims.len()).map(read).collect::<Result<_>>()?);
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
