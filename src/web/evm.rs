//! Claims and chains, as `pkg/src/payment/` hands them over. Numbers cross as text.

use async_trait::async_trait;
use js_sys::{Array, Promise, Uint8Array};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

use super::{describe, field, object, text};
use crate::{
    Result,
    error::error,
    format::{
        Hash,
        claim::{Claim, Rail},
        evm::{Address, Amount, Call, Curve, EvmSignature, Word},
        text::{from_hex, to_0x},
    },
    host::ChainReader,
};

#[wasm_bindgen]
extern "C" {
    /// A curve, and perhaps a node and a signer.
    #[derive(Clone)]
    pub type Evm;

    #[wasm_bindgen(method, js_name = recover)]
    fn recover_key(this: &Evm, digest: Uint8Array, signature: Uint8Array) -> Option<Vec<u8>>;
    #[wasm_bindgen(method)]
    fn call(this: &Evm, chain_id: f64, calls: Array) -> Promise;
    #[wasm_bindgen(method, js_name = sign)]
    pub fn sign_claim(this: &Evm, digest: Uint8Array, claim: JsValue) -> Promise;
    #[wasm_bindgen(method, js_name = takeTurn)]
    pub fn wait_for_turn(this: &Evm) -> Promise;
}

pub async fn outcome(promise: Promise, what: &str) -> Result<JsValue> {
    JsFuture::from(promise).await.map_err(|thrown| error!(Payment, "{what}: {}", describe(&thrown)))
}

pub fn bytes(value: &JsValue) -> Result<Vec<u8>> {
    value.as_string().as_deref().and_then(from_hex).ok_or_else(|| error!(Invalid, "expected bytes in hex"))
}

pub fn address(options: &JsValue, name: &str) -> Result<Option<Address>> {
    text(options, name).map(|text| text.parse::<Address>().map_err(|error| error.at(name))).transpose()
}

pub fn required_address(options: &JsValue, name: &str) -> Result<Address> {
    address(options, name)?.ok_or_else(|| error!(Invalid, "{name} must be an address"))
}

pub fn word(options: &JsValue, name: &str) -> Option<Word> {
    from_hex(&text(options, name)?)?.try_into().ok().map(Word)
}

pub fn amount(options: &JsValue, name: &str) -> Option<Amount> {
    word(options, name).map(Word::amount)
}

pub fn word_to_js(word: impl Into<Word>) -> JsValue {
    to_0x(&word.into().0).into()
}

impl Curve for Evm {
    fn recover(&self, digest: &Hash, signature: &EvmSignature) -> Option<[u8; 64]> {
        self.recover_key(digest[..].into(), signature.to_bytes()[..].into())?.try_into().ok()
    }
}

#[async_trait(?Send)]
impl ChainReader for Evm {
    async fn call_all(&self, chain_id: u64, calls: &[Call]) -> Result<Vec<Vec<u8>>> {
        let describe = |call: &Call| object(&[("to", to_0x(&call.to.0).into()), ("data", to_0x(&call.data).into())]);
        let answers =
            outcome(self.call(chain_id as f64, calls.iter().map(describe).collect()), "cannot ask the chain").await?;
        answers.unchecked_into::<Array>().iter().map(|answer| Ok(bytes(&answer).unwrap_or_default())).collect()
    }
}

pub fn evm(options: &JsValue) -> Evm {
    field(options, "evm").unwrap_or_default().unchecked_into()
}

pub fn rail_to_js(Rail { chain_id, contract, token }: Rail) -> [(&'static str, JsValue); 3] {
    [
        ("chainId", (chain_id as f64).into()),
        ("contract", contract.to_string().into()),
        ("token", token.to_string().into()),
    ]
}

pub fn claim_to_js(claim: &Claim) -> JsValue {
    let recipients: Array = claim.recipients.iter().map(|recipient| JsValue::from(recipient.to_string())).collect();
    let own = [
        ("payer", claim.payer.to_string().into()),
        ("recipients", recipients.into()),
        ("recipientsHash", word_to_js(claim.recipients_hash())),
        ("max", word_to_js(claim.max)),
        ("line", word_to_js(claim.line)),
        ("nbf", word_to_js(claim.not_before)),
        ("exp", word_to_js(claim.expires)),
        ("signature", to_0x(&claim.signature.to_bytes()).into()),
    ];
    object(&[&rail_to_js(claim.rail)[..], &own].concat()).into()
}
