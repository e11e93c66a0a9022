//! A chain, by way of one node.

use std::{
    path::Path,
    sync::{Arc, atomic::Ordering},
};

use alloy_primitives::{Bytes, Signature, U64};
use async_trait::async_trait;
use serde_json::{Value, json};

use super::{
    Account, Chain,
    account::KeyAccount,
    rpc::{Rpc, parse, transaction},
};
use crate::{
    Result,
    error::ensure,
    format::{
        Hash,
        evm::{Call, Curve, EvmSignature},
    },
};

impl Curve for Rpc {
    fn recover(&self, digest: &Hash, signature: &EvmSignature) -> Option<[u8; 64]> {
        let key = Signature::from_raw(&signature.to_bytes()).ok()?.recover_from_prehash(&digest.into()).ok()?;
        key.to_encoded_point(false).as_bytes()[1..].try_into().ok()
    }
}

#[async_trait]
impl Chain for Rpc {
    async fn id(&self) -> Result<u64> {
        Ok(self.ask::<U64>("eth_chainId", json!([])).await?.to())
    }

    async fn head(&self, chain_id: u64) -> Result<u64> {
        let (found, latest) = tokio::try_join!(self.id(), self.latest())?;
        ensure!(found == chain_id, Payment, "the chain's node is on chain {found}, not {chain_id}");
        Ok(latest)
    }

    async fn read_at(&self, block: u64, calls: &[Call]) -> Result<Vec<Vec<u8>>> {
        let calls: Vec<Value> = calls.iter().map(|call| json!([transaction(call), U64::from(block)])).collect();
        let (mut answers, mut limit) = (Vec::new(), self.batch_limit.load(Ordering::Relaxed));
        while answers.len() < calls.len() {
            let batch = &calls[answers.len()..calls.len().min(answers.len() + limit)];
            match self.call_together(batch).await? {
                Some(more) => answers.extend(more),
                None => limit = batch.len() / 2,
            }
        }
        // Only now is it known that the size was at fault.
        self.batch_limit.fetch_min(limit, Ordering::Relaxed);
        answers.into_iter().map(|answer| parse::<Bytes>(answer).map(Vec::from)).collect()
    }

    async fn has_succeeded(&self, transaction: Hash) -> Result<bool> {
        Ok(self.outcome(transaction).await? == Some(true))
    }

    fn account(&self, key_file: &Path) -> Result<Arc<dyn Account>> {
        Ok(Arc::new(KeyAccount::load(self.clone(), key_file)?))
    }
}
