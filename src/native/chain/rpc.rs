//! JSON-RPC.

use std::{path::Path, sync::Arc, time::Duration};

use alloy_primitives::{Bytes, Signature, U64};
use alloy_rpc_client::RpcClient;
use async_trait::async_trait;
use futures_util::future::try_join_all;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Account, Chain, account::KeyAccount};
use crate::{
    Error, Result,
    error::{ensure, error},
    format::{
        Hash,
        evm::{Call, Curve, EvmSignature},
        text::to_0x,
    },
    native::http,
    protocol::sanitize,
};

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Rpc(RpcClient);

/// Only what the node itself said is quoted.
fn failure(said: Option<&str>) -> Error {
    sanitize(match said {
        Some(message) => error!(Payment, "the chain refused: {message}"),
        None => error!(Payment, "the chain cannot be reached: try again later"),
    })
}

pub fn transaction(Call { to, data }: &Call) -> Value {
    json!({ "to": to.to_string(), "data": to_0x(data) })
}

impl Rpc {
    pub fn new(url: &str) -> Result<Self> {
        let url = reqwest::Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| error!(Invalid, "--chain-rpc takes an http or https URL"))?;
        http::choose_cryptography();
        let client = reqwest::Client::builder().timeout(TIMEOUT).build();
        let client = client.map_err(|cause| error!(Unsupported, "cannot make an HTTP client: {cause}"))?;
        Ok(Self(RpcClient::new_http_with_client(client, url)))
    }

    /// Whether a transaction succeeded, once it is mined.
    pub async fn outcome(&self, transaction: Hash) -> Result<Option<bool>> {
        let receipt: Value = self.ask("eth_getTransactionReceipt", json!([to_0x(&transaction)])).await?;
        Ok((!receipt.is_null()).then(|| receipt["status"] == "0x1"))
    }

    pub async fn ask<T: DeserializeOwned>(&self, method: &'static str, params: Value) -> Result<T> {
        let answer = self.0.request::<_, Value>(method, params).await;
        parse(answer.map_err(|cause| failure(cause.as_error_resp().map(|said| &*said.message)))?)
    }
}

fn parse<T: DeserializeOwned>(answer: Value) -> Result<T> {
    serde_json::from_value(answer).map_err(|_| error!(Payment, "the chain's answer is malformed"))
}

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

    async fn read(&self, chain_id: u64, calls: &[Call]) -> Result<Vec<Vec<u8>>> {
        let mut batch = self.0.new_batch();
        let asked = calls.iter().map(|call| ("eth_call", json!([transaction(call), "latest"])));
        let waiters = asked.chain([("eth_chainId", json!([]))]).map(|(method, params)| batch.add_call(method, &params));
        let waiters = waiters.collect::<Result<Vec<_>, _>>();
        let answers = async {
            batch.send().await?;
            try_join_all(waiters?).await
        };
        let mut answers: Vec<Value> =
            answers.await.map_err(|cause| failure(cause.as_error_resp().map(|said| &*said.message)))?;
        let found: u64 = parse::<U64>(answers.pop().unwrap_or_default())?.to();
        ensure!(found == chain_id, Payment, "the chain's node is on chain {found}, not {chain_id}");
        answers.into_iter().map(|answer| parse::<Bytes>(answer).map(Vec::from)).collect()
    }

    async fn has_succeeded(&self, transaction: Hash) -> Result<bool> {
        Ok(self.outcome(transaction).await? == Some(true))
    }

    fn account(&self, key_file: &Path) -> Result<Arc<dyn Account>> {
        Ok(Arc::new(KeyAccount::load(self.clone(), key_file)?))
    }
}
