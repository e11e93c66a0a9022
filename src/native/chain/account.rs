//! Signing and sending transactions.

use std::{fs::File, io::Read, path::Path, time::Duration};

use alloy_consensus::{SignableTransaction, TxEip1559, transaction::RlpEcdsaEncodableTx};
use alloy_primitives::{B256, Signature, U64, U128, U256, keccak256};
use alloy_sol_types::{SolCall, sol};
use async_trait::async_trait;
use k256::ecdsa::SigningKey;
use serde_json::json;
use tokio::{
    sync::Mutex,
    time::{sleep, timeout},
};
use zeroize::Zeroizing;

use super::{
    Account, Action, Note,
    rpc::{Rpc, retry_until_synced, transaction},
};
use crate::{
    Result,
    error::{ensure, error},
    format::{
        Hash,
        evm::{Address, Call, EvmSignature, Word},
        text::{from_hex, to_0x},
    },
    native::disk,
};

/// How long a transaction is waited for. The next batch replaces one that is still pending.
const MINING_TIMEOUT: Duration = Duration::from_secs(120);
/// A node replaces a pending transaction only for higher fees. They rise by a quarter, at most so many times.
const FEE_RAISES: u32 = 5;
/// No call of ours takes more, so a contract that asks for it is not what it should be.
const MAX_GAS: u64 = 1_000_000;

sol! {
    struct Payment {
        address payer;
        address token;
        bytes32 recipientsHash;
        uint256 max;
        uint256 line;
        uint256 nbf;
        uint256 exp;
        address rail;
    }
    struct Pledge { address jet; bytes32 cid; bytes32 root; uint32 pieces; uint64 until; }

    function approve(address spender, uint256 amount);
    function paymentsExecute(Payment p, address[] recipients, bytes sig, address recipient, uint256 amount, address hook);
    function deposit(uint256 amount);
    function unstake();
    function withdraw();
    function challenge(address staker, Pledge pledge, bytes sig, uint32 piece);
    function answer(address staker, address jet, bytes piece, bytes32[] path);
    function slash(address staker, address jet);
}

pub struct KeyAccount {
    rpc: Rpc,
    key: SigningKey,
    address: Address,
    /// Two batches at once would take the same nonces.
    sending: Mutex<()>,
}

/// Nodes agree on no code for it, only roughly on the words.
fn is_blocked_by_pending(refusal: &str) -> bool {
    let refusal = refusal.to_lowercase().replace(' ', "");
    ["underpriced", "replacement", "alreadyknown", "alreadyimported"].iter().any(|words| refusal.contains(words))
}

impl KeyAccount {
    pub fn load(rpc: Rpc, path: &Path) -> Result<Self> {
        let mut text = Zeroizing::new(String::new());
        File::open(path).and_then(|file| file.take(256).read_to_string(&mut text)).map_err(disk::failure(path))?;
        let bytes = from_hex(text.trim_start_matches('\u{feff}').trim()).map(Zeroizing::new);
        let key = bytes.filter(|bytes| bytes.len() == 32).and_then(|bytes| SigningKey::from_slice(&bytes).ok());
        let key = key.ok_or_else(|| error!(Invalid, "{} must hold a private key, as 64 hex digits", path.display()))?;
        let address = Address(alloy_primitives::Address::from_private_key(&key).into_array());
        Ok(Self { rpc, key, address, sending: Mutex::new(()) })
    }

    fn signature(&self, digest: &Hash) -> Signature {
        self.key.sign_prehash_recoverable(digest).expect("a digest has the curve's length").into()
    }

    fn encode(&self, action: Action) -> Vec<u8> {
        let (number, own) = (|word: Word| U256::from_be_bytes(word.0), self.address.0.into());
        match action {
            Action::Approve(spender, amount) => {
                approveCall { spender: spender.0.into(), amount: number(amount) }.abi_encode()
            }
            Action::Settle(claim, amount) => paymentsExecuteCall {
                p: Payment {
                    payer: claim.payer.0.into(),
                    token: claim.rail.token.0.into(),
                    recipientsHash: claim.recipients_hash().0.into(),
                    max: number(claim.max),
                    line: number(claim.line),
                    nbf: number(claim.not_before),
                    exp: number(claim.expires),
                    rail: claim.rail.contract.0.into(),
                },
                recipients: claim.recipients.iter().map(|recipient| recipient.0.into()).collect(),
                sig: claim.signature.to_bytes().into(),
                recipient: claim.line.address().0.into(),
                amount: U256::from(amount),
                hook: alloy_primitives::Address::ZERO,
            }
            .abi_encode(),
            Action::Deposit(amount) => depositCall { amount: U256::from(amount) }.abi_encode(),
            Action::Leave => unstakeCall {}.abi_encode(),
            Action::Withdraw => withdrawCall {}.abi_encode(),
            Action::Challenge(staker, pledge, signature, piece) => {
                let (cid, root) = (pledge.cid.0.into(), pledge.root.into());
                let pledge = Pledge { jet: own, cid, root, pieces: pledge.pieces, until: pledge.until };
                challengeCall { staker: staker.0.into(), pledge, sig: signature.to_bytes().into(), piece }.abi_encode()
            }
            Action::Answer(jet, piece, path) => {
                let path = path.into_iter().map(B256::from).collect();
                answerCall { staker: own, jet: jet.0.into(), piece: piece.into(), path }.abi_encode()
            }
            Action::Slash(staker) => slashCall { staker: staker.0.into(), jet: own }.abi_encode(),
        }
    }

    async fn send(&self, template: &TxEip1559, block: U64, call: Call, note: Note<'_>) -> Result<Hash> {
        let mut trial = transaction(&call);
        trial["from"] = self.address.to_string().into();
        // The default has the next block's time, and may lack what was just mined.
        let estimate = |params| self.rpc.ask::<U64>("eth_estimateGas", params);
        let gas: u64 = match estimate(json!([trial])).await {
            Ok(gas) => gas,
            Err(error) => retry_until_synced(|| estimate(json!([trial, block]))).await.map_err(|_| error)?,
        }
        .to();
        ensure!(gas <= MAX_GAS, Payment, "a transaction would take {gas} gas, and the limit is {MAX_GAS}");
        let (to, input) = (alloy_primitives::Address::from(call.to.0).into(), call.data.into());
        // Earlier transactions of the batch can make this one dearer than it is now.
        let mut unsigned = TxEip1559 { to, input, gas_limit: gas + gas / 2, ..template.clone() };
        let mut raises = 0;
        loop {
            let mut raw = Vec::new();
            unsigned.eip2718_encode(&self.signature(&unsigned.signature_hash().0), &mut raw);
            let hash = keccak256(&raw).0;
            note(hash).await?;
            match self.rpc.ask::<B256>("eth_sendRawTransaction", json!([to_0x(&raw)])).await {
                Err(error) if raises < FEE_RAISES && is_blocked_by_pending(&error.message) => raises += 1,
                sent => return sent.map(|_| hash),
            }
            for fee in [&mut unsigned.max_fee_per_gas, &mut unsigned.max_priority_fee_per_gas] {
                *fee = fee.saturating_add(*fee / 4 + 1);
            }
        }
    }

    async fn mined(&self, hash: Hash) -> Result<()> {
        let mut pause = Duration::from_millis(20);
        loop {
            if let Some(has_succeeded) = self.rpc.outcome(hash).await? {
                ensure!(has_succeeded, Payment, "transaction {} reverted", to_0x(&hash));
                return Ok(());
            }
            sleep(pause).await;
            pause = Duration::from_secs(2).min(pause * 2);
        }
    }
}

#[async_trait]
impl Account for KeyAccount {
    fn address(&self) -> Address {
        self.address
    }

    fn sign(&self, digest: &Hash) -> EvmSignature {
        let signature = self.signature(digest);
        let (r, s) = (Word(signature.r().to_be_bytes()), Word(signature.s().to_be_bytes()));
        EvmSignature { r, s, v: 27 + u8::from(signature.v()) }
    }

    async fn has_gas(&self) -> Result<bool> {
        Ok(!self.rpc.ask::<U256>("eth_getBalance", json!([self.address.to_string(), "latest"])).await?.is_zero())
    }

    async fn transact_noting<'a>(
        &self,
        chain_id: u64,
        batch: Vec<(Address, Action)>,
        note: Note<'a>,
    ) -> Result<Vec<Result<()>>> {
        let _turn = self.sending.lock().await;
        let block = U64::from(self.rpc.latest().await?);
        let (nonce, price, tip) = tokio::try_join!(
            retry_until_synced(|| self
                .rpc
                .ask::<U64>("eth_getTransactionCount", json!([self.address.to_string(), block]))),
            self.rpc.ask::<U128>("eth_gasPrice", json!([])),
            self.rpc.ask::<U128>("eth_maxPriorityFeePerGas", json!([])),
        )?;
        let max_fee_per_gas = price.to::<u128>().saturating_mul(2).max(tip.to());
        let mut template = TxEip1559 {
            chain_id,
            nonce: nonce.to(),
            max_fee_per_gas,
            max_priority_fee_per_gas: tip.to(),
            ..Default::default()
        };

        let mut sent = Vec::new();
        for (to, action) in batch {
            let hash = self.send(&template, block, Call { to, data: self.encode(action) }, note).await;
            template.nonce = template.nonce.saturating_add(hash.is_ok().into());
            sent.push(hash);
        }
        let all_mined = async {
            let mut outcomes = Vec::new();
            for hash in sent {
                outcomes.push(async { self.mined(hash?).await }.await);
            }
            outcomes
        };
        timeout(MINING_TIMEOUT, all_mined).await.map_err(|_| error!(Payment, "a transaction was not mined in time"))
    }
}
