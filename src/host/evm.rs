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

/// A node of a chain, chosen by whoever relies on it and never by the other side.
#[async_trait(?Send)]
pub trait ChainReader {
    /// What each call returns, all at the latest block. It fails with `payment`, in bounded time, if the node is down or on another chain.
    async fn call_all(&self, chain_id: u64, calls: &[Call]) -> Result<Vec<Vec<u8>>>;

    /// What stands behind a claim.
    async fn funding(&self, claim: &Claim) -> Result<Funding> {
        Funding::read(&self.call_all(claim.rail.chain_id, &claim.funding_calls()).await?)
    }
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
