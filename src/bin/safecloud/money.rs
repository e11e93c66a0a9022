//! The flags for paying and being paid.

use std::{path::PathBuf, rc::Rc, sync::Arc, time::Duration};

use clap::Args;
use safecloud_wasm::{
    Result,
    drop::{BlockStore, Earner},
    format::{
        claim::{Claim, Rail},
        evm::{Address, Amount, Word},
        pledge::StakeContract,
        text::to_0x,
    },
    jet::PaymentConfig,
    native::{
        StakedStore,
        chain::{self, Chain, Reader, stakes::Stakes},
    },
    protocol::payment::Prices,
};
use serde_json::json;

const PAID_JET: [&str; 6] = ["chain_id", "rail", "token", "wallet_key", "price_serve", "price_store"];

#[derive(Args)]
#[command(next_help_heading = "Payments (amounts are in the token's smallest units)")]
pub struct ChargeArgs {
    /// The URL of a node of the chain. With it, the Jet charges
    #[arg(long, env = "SAFECLOUD_CHAIN_RPC", hide_env_values = true, value_name = "URL", requires_all = PAID_JET)]
    chain_rpc: Option<String>,

    /// The chain's id
    #[arg(long, env = "SAFECLOUD_CHAIN_ID", value_name = "N", requires = "chain_rpc")]
    chain_id: Option<u64>,

    /// The PaymentRail contract. No other payment contract is supported
    #[arg(long, env = "SAFECLOUD_RAIL", value_name = "ADDRESS", requires = "chain_rpc")]
    rail: Option<Address>,

    /// The ERC-20 token
    #[arg(long, env = "SAFECLOUD_TOKEN", value_name = "ADDRESS", requires = "chain_rpc")]
    token: Option<Address>,

    /// A file with the private key of the Jet's account, in hex
    #[arg(long, env = "SAFECLOUD_WALLET_KEY", value_name = "FILE", requires = "chain_rpc")]
    wallet_key: Option<PathBuf>,

    /// Its price for a GB served
    #[arg(long, env = "SAFECLOUD_PRICE_SERVE", value_name = "UNITS", requires = "chain_rpc")]
    price_serve: Option<Amount>,

    /// Its price for a GB stored for a day
    #[arg(long, env = "SAFECLOUD_PRICE_STORE", value_name = "UNITS", requires = "chain_rpc")]
    price_store: Option<Amount>,

    /// The most that it pays a Drop for a GB served [default: half of its own price]
    #[arg(long, env = "SAFECLOUD_DROP_PRICE_SERVE", value_name = "UNITS", requires = "chain_rpc")]
    drop_price_serve: Option<Amount>,

    /// The most that it pays a Drop for a GB held for a day [default: a quarter of its own price]
    #[arg(long, env = "SAFECLOUD_DROP_PRICE_STORE", value_name = "UNITS", requires = "chain_rpc")]
    drop_price_store: Option<Amount>,

    /// What a payer may owe [default: the price of 32 MiB]
    #[arg(long, env = "SAFECLOUD_CREDIT", value_name = "UNITS", requires = "chain_rpc")]
    credit: Option<Amount>,

    /// The longest that a file is kept after its paid time [default: 30days]
    #[arg(long, env = "SAFECLOUD_PAYMENT_GRACE", value_name = "TIME", value_parser = humantime::parse_duration, requires = "chain_rpc")]
    payment_grace: Option<Duration>,

    /// The time between two settlements [default: 1h]
    #[arg(long, env = "SAFECLOUD_SETTLE_EVERY", value_name = "TIME", value_parser = humantime::parse_duration, requires = "chain_rpc")]
    settle_every: Option<Duration>,

    /// The least that is worth a transaction [default: the price of 32 MiB]
    #[arg(long, env = "SAFECLOUD_SETTLE_MINIMUM", value_name = "UNITS", requires = "chain_rpc")]
    settle_minimum: Option<Amount>,

    /// The stake contract whose stakers it prefers, and challenges
    #[arg(long, env = "SAFECLOUD_STAKES", value_name = "ADDRESS", requires = "chain_rpc")]
    stakes: Option<Address>,

    /// The URL of a node that the example page may use. Anyone can read it in /status
    #[arg(long, env = "SAFECLOUD_PUBLIC_RPC", value_name = "URL", requires = "chain_rpc")]
    public_rpc: Option<String>,
}

impl ChargeArgs {
    pub fn into_config(self) -> Option<PaymentConfig> {
        let rail = Rail { chain_id: self.chain_id?, contract: self.rail?, token: self.token? };
        let prices = Prices { serve: self.price_serve?, store: self.price_store? };
        let defaults = PaymentConfig::new(self.chain_rpc?, rail, self.wallet_key?, prices);
        Some(PaymentConfig {
            public_rpc: self.public_rpc,
            drop_prices: Prices {
                serve: self.drop_price_serve.unwrap_or(defaults.drop_prices.serve),
                store: self.drop_price_store.unwrap_or(defaults.drop_prices.store),
            },
            credit: self.credit.unwrap_or(defaults.credit),
            grace: self.payment_grace.unwrap_or(defaults.grace),
            settle_every: self.settle_every.unwrap_or(defaults.settle_every),
            settle_minimum: self.settle_minimum.unwrap_or(defaults.settle_minimum),
            stakes: self.stakes,
            ..defaults
        })
    }
}

#[derive(Args)]
#[command(next_help_heading = "Payments (amounts are in the token's smallest units)")]
pub struct EarnArgs {
    /// The account to be paid to. Without it, the Drop works for free
    #[arg(long, env = "SAFECLOUD_PAY_TO", value_name = "ADDRESS", requires = "chain_rpc")]
    pay_to: Option<Address>,

    /// The URL of a node of the chain, to check claims with
    #[arg(long, env = "SAFECLOUD_CHAIN_RPC", hide_env_values = true, value_name = "URL", requires = "pay_to")]
    chain_rpc: Option<String>,

    /// The only token to work for [default: any]
    #[arg(long, env = "SAFECLOUD_TOKEN", value_name = "ADDRESS", requires = "pay_to")]
    token: Option<Address>,

    /// The only payment contract to trust [default: any]
    #[arg(long, env = "SAFECLOUD_RAIL", value_name = "ADDRESS", requires = "pay_to")]
    rail: Option<Address>,

    /// Its price for a GB served [default: the most that the Jet pays]
    #[arg(long, env = "SAFECLOUD_PRICE_SERVE", value_name = "UNITS", requires = "pay_to")]
    price_serve: Option<Amount>,

    /// Its price for a GB held for a day [default: the most that the Jet pays]
    #[arg(long, env = "SAFECLOUD_PRICE_STORE", value_name = "UNITS", requires = "pay_to")]
    price_store: Option<Amount>,

    /// The contract that holds its stake. It then pledges its blocks, and answers challenges
    #[arg(long, env = "SAFECLOUD_STAKES", value_name = "ADDRESS", requires_all = ["pay_to", "wallet_key"])]
    stakes: Option<Address>,

    /// A file with the private key of the account that staked, in hex
    #[arg(long, env = "SAFECLOUD_WALLET_KEY", value_name = "FILE", requires = "stakes")]
    wallet_key: Option<PathBuf>,
}

/// A Drop's store and its terms. A staked store must be watched for as long as the Drop runs.
pub struct EarnSetup {
    pub store: Box<dyn BlockStore>,
    pub earner: Option<Earner>,
    pub staked: Option<StakedStore>,
}

/// A claim as `verifyClaim` takes it, so that anyone can draw on it.
pub fn describe(claim: &Claim) -> serde_json::Value {
    let (Rail { chain_id, contract, token }, hex) = (claim.rail, |word: Word| to_0x(&word.0));
    json!({
        "domain": { "name": "OpenClaiming", "version": "1", "chainId": chain_id, "verifyingContract": contract.to_string() },
        "message": {
            "payer": claim.payer.to_string(),
            "token": token.to_string(),
            "recipientsHash": hex(claim.recipients_hash()),
            "max": claim.max.amount().to_string(),
            "line": hex(claim.line),
            "nbf": claim.not_before.amount().to_string(),
            "exp": claim.expires.amount().to_string(),
            "contract": contract.to_string(),
        },
        "recipients": claim.recipients.iter().map(Address::to_string).collect::<Vec<_>>(),
        "signature": to_0x(&claim.signature.to_bytes()),
    })
}

pub async fn stakes_at(chain: &Arc<dyn Chain>, address: Address) -> Result<Stakes> {
    Ok(Stakes { chain: chain.clone(), contract: StakeContract { chain_id: chain.id().await?, address } })
}

impl EarnArgs {
    pub async fn set_up(self, mut store: Box<dyn BlockStore>) -> Result<EarnSetup> {
        let Some((account, rpc)) = self.pay_to.zip(self.chain_rpc) else {
            return Ok(EarnSetup { store, earner: None, staked: None });
        };
        let (chain, mut staked) = (chain::connect(&rpc)?, None);
        if let Some((address, key_file)) = self.stakes.zip(self.wallet_key) {
            let opened = StakedStore::open(store, stakes_at(&chain, address).await?, chain.account(&key_file)?).await?;
            store = Box::new(staked.insert(opened).clone());
        }
        let reader = Rc::new(Reader(chain));
        let earner = Earner {
            account,
            token: self.token,
            contract: self.rail,
            serve: self.price_serve,
            store: self.price_store,
            curve: reader.clone(),
            chain: reader,
            staker: staked.as_ref().map(StakedStore::staker),
        };
        Ok(EarnSetup { store, earner: Some(earner), staked })
    }
}
