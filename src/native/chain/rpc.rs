//! JSON-RPC.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use alloy_primitives::U64;
use alloy_rpc_client::RpcClient;
use futures_util::future::try_join_all;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::{
    Error, Result,
    error::error,
    format::{Hash, evm::Call, text::to_0x},
    native::http,
    protocol::sanitize,
};

const TIMEOUT: Duration = Duration::from_secs(10);
/// Calls in a batch, until the node refuses so many.
const LARGEST_BATCH: usize = 64;
/// How long a node gets to serve a block that it, or another behind the same URL, has spoken of.
const LAG_TIMEOUT: Duration = Duration::from_secs(15);
const LAG_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Rpc {
    client: RpcClient,
    pub batch_limit: Arc<AtomicUsize>,
    /// The latest block that a receipt has named.
    last_mined: Arc<AtomicU64>,
}

/// Nodes agree on no code for it, only roughly on the words.
fn lacks_block(refusal: &Error) -> bool {
    let refusal = refusal.message.to_lowercase();
    refusal.contains("refused")
        && !refusal.contains("revert")
        && ["header", "block"].iter().any(|word| refusal.contains(word))
}

/// Asks until the node has the block that the question names.
pub async fn retry_until_synced<T, F: Future<Output = Result<T>>>(ask: impl Fn() -> F) -> Result<T> {
    let started = Instant::now();
    loop {
        match ask().await {
            Err(error) if lacks_block(&error) && started.elapsed() < LAG_TIMEOUT => {}
            answer => return answer,
        }
        sleep(LAG_PAUSE).await;
    }
}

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
        Ok(Self {
            client: RpcClient::new_http_with_client(client, url),
            batch_limit: Arc::new(LARGEST_BATCH.into()),
            last_mined: Arc::default(),
        })
    }

    /// Whether a transaction succeeded, once it is mined.
    pub async fn outcome(&self, transaction: Hash) -> Result<Option<bool>> {
        let receipt: Value = self.ask("eth_getTransactionReceipt", json!([to_0x(&transaction)])).await?;
        if let Ok(block) = parse::<U64>(receipt["blockNumber"].clone()) {
            self.last_mined.fetch_max(block.to(), Ordering::Relaxed);
        }
        Ok((!receipt.is_null()).then(|| receipt["status"] == "0x1"))
    }

    /// Some nodes give a receipt before they call its block the latest. One that never does has had a reorganisation.
    pub async fn latest(&self) -> Result<u64> {
        let (mined, started) = (self.last_mined.load(Ordering::Relaxed), Instant::now());
        loop {
            let latest = self.ask::<U64>("eth_blockNumber", json!([])).await?.to();
            if latest >= mined {
                return Ok(latest);
            }
            if started.elapsed() > LAG_TIMEOUT {
                self.last_mined.store(latest, Ordering::Relaxed);
                return Ok(latest);
            }
            sleep(LAG_PAUSE).await;
        }
    }

    /// Nothing, if the node turns the batch down. Nodes do so in many ways, and some look like one call's failure.
    pub async fn call_together(&self, calls: &[Value]) -> Result<Option<Vec<Value>>> {
        if let [params] = calls {
            return retry_until_synced(|| self.ask("eth_call", params.clone())).await.map(|answer| Some(vec![answer]));
        }
        let mut batch = self.client.new_batch();
        let waiters = calls.iter().map(|params| batch.add_call("eth_call", params)).collect::<Result<Vec<_>, _>>();
        let answers = async {
            batch.send().await?;
            try_join_all(waiters?).await
        };
        match answers.await {
            Err(cause) if cause.as_transport_err().is_some_and(|cause| cause.as_custom().is_some()) => {
                Err(failure(None))
            }
            answers => Ok(answers.ok()),
        }
    }

    pub async fn ask<T: DeserializeOwned>(&self, method: &'static str, params: Value) -> Result<T> {
        let answer = self.client.request::<_, Value>(method, params).await;
        parse(answer.map_err(|cause| failure(cause.as_error_resp().map(|said| &*said.message)))?)
    }
}

pub fn parse<T: DeserializeOwned>(answer: Value) -> Result<T> {
    serde_json::from_value(answer).map_err(|_| error!(Payment, "the chain's answer is malformed"))
}
