//! An EVM chain, for a Jet or a Drop outside a browser. The engine is alloy, behind the `payments` feature.

#[cfg(feature = "payments")]
mod account;
#[cfg(feature = "payments")]
mod node;
#[cfg(feature = "payments")]
mod rpc;
pub mod stakes;

use std::{path::Path, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::BoxFuture;

use crate::{
    Result,
    format::{
        Hash,
        claim::{Claim, Funding},
        evm::{Address, Amount, Call, Curve, EvmSignature, Word},
        pledge::Pledge,
    },
    host::{ChainReader, confirm_fundings},
};

/// A node of a chain. Its failures are `payment`, and never quote its URL, which may hold a key.
#[async_trait]
pub trait Chain: Curve + Send + Sync {
    /// Which chain it is on.
    async fn id(&self) -> Result<u64>;

    /// Its latest block, which is no older than any transaction that this process has seen mined.
    async fn head(&self, chain_id: u64) -> Result<u64>;

    /// What each call returns at one block.
    async fn read_at(&self, block: u64, calls: &[Call]) -> Result<Vec<Vec<u8>>>;

    /// See [`ChainReader::call_all`].
    async fn read(&self, chain_id: u64, calls: &[Call]) -> Result<Vec<Vec<u8>>> {
        self.read_at(self.head(chain_id).await?, calls).await
    }

    /// Whether a transaction is mined, and did not revert.
    async fn has_succeeded(&self, transaction: Hash) -> Result<bool>;

    /// The account whose key is in a file, as 64 hex digits.
    fn account(&self, key_file: &Path) -> Result<Arc<dyn Account>>;

    /// What stands behind each claim.
    async fn fundings(&self, chain_id: u64, claims: &[Claim]) -> Result<Vec<Funding>> {
        let calls: Vec<Call> = claims.iter().flat_map(Claim::funding_calls).collect();
        let answers = self.read(chain_id, &calls).await?;
        (0..claims.len())
            .map(|number| Funding::read(answers.get(number * Funding::CALLS..).unwrap_or_default()))
            .collect()
    }

    /// The same, for a caller that acts on an unbacked claim. See [`confirm_fundings`].
    async fn confirmed_fundings(&self, chain_id: u64, claims: &[Claim]) -> Result<Vec<Funding>> {
        confirm_fundings(claims, || self.fundings(chain_id, claims)).await
    }

    /// The first word that each call returns.
    async fn words(&self, chain_id: u64, calls: &[Call]) -> Result<Vec<Word>> {
        self.read(chain_id, calls).await?.iter().map(|returned| Word::at(returned, 0)).collect()
    }
}

/// Hears of a transaction before it is sent.
pub type Note<'a> = &'a (dyn Fn(Hash) -> BoxFuture<'a, Result<()>> + Sync);

/// An account whose key is at hand.
#[async_trait]
pub trait Account: Send + Sync {
    /// Its address.
    fn address(&self) -> Address;

    /// Signs a digest.
    fn sign(&self, digest: &Hash) -> EvmSignature;

    /// Whether it has any of the chain's own coin.
    async fn has_gas(&self) -> Result<bool>;

    /// Sends a batch of transactions to contracts, and says how each ended. One that would revert is not sent.
    ///
    /// A batch starts at the account's mined nonce, and so replaces whatever a crash left pending.
    async fn transact(&self, chain_id: u64, batch: Vec<(Address, Action)>) -> Result<Vec<Result<()>>> {
        self.transact_noting(chain_id, batch, &|_| Box::pin(async { Ok(()) })).await
    }

    /// The same, where each transaction is sent only once `note` has its hash.
    async fn transact_noting<'a>(
        &self,
        chain_id: u64,
        batch: Vec<(Address, Action)>,
        note: Note<'a>,
    ) -> Result<Vec<Result<()>>>;

    /// Sets what a contract may take of a token. Some tokens change an allowance only by way of zero.
    async fn approve(&self, chain_id: u64, token: Address, spender: Address, amount: Amount) -> Result<()> {
        let set = |amount: Amount| self.perform(chain_id, token, Action::Approve(spender, amount.into()));
        match set(amount).await {
            Err(error) if amount > 0 && error.message.contains("revert") => set(0).await.and(set(amount).await),
            outcome => outcome,
        }
    }

    /// Sends one.
    async fn perform(&self, chain_id: u64, contract: Address, action: Action) -> Result<()> {
        self.transact(chain_id, vec![(contract, action)]).await?.into_iter().collect()
    }
}

/// A call that changes a contract. `contracts/` has the details.
#[derive(Clone, Debug)]
pub enum Action {
    /// Lets a contract take so much of a token.
    Approve(Address, Word),
    /// Draws on a claim for its recipient.
    Settle(Box<Claim>, Amount),
    /// Adds to one's stake.
    Deposit(Amount),
    /// Starts the wait for it.
    Leave,
    /// Takes it back.
    Withdraw,
    /// Asks a staker for one piece of a pledged block.
    Challenge(Address, Pledge, EvmSignature, u32),
    /// Shows a Jet the piece, with its path.
    Answer(Address, Bytes, Vec<Hash>),
    /// Ends one's challenge to a staker who did not.
    Slash(Address),
}

/// Prepares to talk to the node at an `http` or `https` URL.
pub fn connect(url: &str) -> Result<Arc<dyn Chain>> {
    #[cfg(feature = "payments")]
    return Ok(Arc::new(rpc::Rpc::new(url)?));
    #[cfg(not(feature = "payments"))]
    {
        let _ = url;
        Err(super::left_out("payments"))
    }
}

/// A chain, as the single-threaded roles see it.
pub struct Reader(pub Arc<dyn Chain>);

#[async_trait(?Send)]
impl ChainReader for Reader {
    async fn call_all(&self, chain_id: u64, calls: &[Call]) -> Result<Vec<Vec<u8>>> {
        self.0.read(chain_id, calls).await
    }
}

impl Curve for Reader {
    fn recover(&self, digest: &Hash, signature: &EvmSignature) -> Option<[u8; 64]> {
        self.0.recover(digest, signature)
    }
}
