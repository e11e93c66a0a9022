//! The `stake` command.

use std::{
    path::PathBuf,
    time::{Duration, SystemTime},
};

use clap::{Args, Subcommand};
use safecloud_wasm::{
    Result,
    format::evm::{Address, Amount},
    native::chain::{self, Action},
};

use crate::money::stakes_at;

#[derive(Args)]
pub struct StakeArgs {
    /// The URL of a node of the chain
    #[arg(long, env = "SAFECLOUD_CHAIN_RPC", hide_env_values = true, value_name = "URL")]
    chain_rpc: String,

    /// The stake contract
    #[arg(long, env = "SAFECLOUD_STAKES", value_name = "ADDRESS")]
    stakes: Address,

    /// A file with the staker's private key, in hex
    #[arg(long, env = "SAFECLOUD_WALLET_KEY", value_name = "FILE")]
    wallet_key: PathBuf,

    #[command(subcommand)]
    change: Option<StakeChange>,
}

#[derive(Subcommand)]
enum StakeChange {
    /// Add to the stake
    Deposit {
        /// In the token's smallest units
        amount: Amount,
    },
    /// Start the wait for it. Keep the Drop running until that is over
    Leave,
    /// Take it back, after the wait
    Withdraw,
}

impl StakeArgs {
    /// Makes the change, and describes the stake.
    pub async fn run(self) -> Result<String> {
        let chain = chain::connect(&self.chain_rpc)?;
        let (account, stakes) = (chain.account(&self.wallet_key)?, stakes_at(&chain, self.stakes).await?);
        let (chain_id, staker) = (stakes.contract.chain_id, account.address());
        let action = match self.change {
            Some(StakeChange::Deposit { amount }) => {
                account.approve(chain_id, stakes.rules().await?.token, self.stakes, amount).await?;
                Some((
                    Action::Deposit(amount),
                    "a deposit needs the tokens, the contract's minimum, and a key that was never slashed",
                ))
            }
            Some(StakeChange::Leave) => Some((Action::Leave, "leaving needs a stake")),
            Some(StakeChange::Withdraw) => Some((Action::Withdraw, "withdrawing needs `leave` first, and its wait")),
            None => None,
        };
        if let Some((action, hint)) = action {
            account.perform(chain_id, self.stakes, action).await.map_err(|error| error.at(hint))?;
        }
        let stake = stakes.stake(staker).await?;
        let time = |seconds: u64| {
            humantime::format_rfc3339(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(1 << 37)))
        };
        let leaving = stake.free_at.map_or(String::new(), |free_at| format!(", free after {}", time(free_at)));
        Ok(format!("{staker} has {} units staked{leaving}; open challenges: {}", stake.amount, stake.challenges))
    }
}
