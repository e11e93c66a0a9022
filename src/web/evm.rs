//! Claims, wallets and chains, as `pkg/src/payment/` hands them over. Numbers cross as text.

use std::{any::Any, rc::Rc};

use async_trait::async_trait;
use js_sys::{Array, Function, Promise, Uint8Array};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

use super::{WebClock, describe, field, number, object, tell, text};
use crate::{
    Result,
    cloud::Payer,
    drop::Earner,
    error::{ensure, error},
    format::{
        Hash,
        claim::{Claim, Rail},
        codec::List,
        evm::{Address, Amount, Call, Curve, EvmSignature, Word},
        text::{from_hex, to_0x},
    },
    host::{ChainReader, Clock, Wallet},
    protocol::payment::{Prices, Terms},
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
    fn sign_claim(this: &Evm, digest: Uint8Array, claim: JsValue) -> Promise;
    #[wasm_bindgen(method, js_name = takeTurn)]
    fn wait_for_turn(this: &Evm) -> Promise;
}

async fn outcome(promise: Promise, what: &str) -> Result<JsValue> {
    JsFuture::from(promise).await.map_err(|thrown| error!(Payment, "{what}: {}", describe(&thrown)))
}

fn bytes(value: &JsValue) -> Result<Vec<u8>> {
    value.as_string().as_deref().and_then(from_hex).ok_or_else(|| error!(Invalid, "expected bytes in hex"))
}

fn address(options: &JsValue, name: &str) -> Result<Option<Address>> {
    text(options, name).map(|text| text.parse::<Address>().map_err(|error| error.at(name))).transpose()
}

fn required_address(options: &JsValue, name: &str) -> Result<Address> {
    address(options, name)?.ok_or_else(|| error!(Invalid, "{name} must be an address"))
}

fn word(options: &JsValue, name: &str) -> Option<Word> {
    from_hex(&text(options, name)?)?.try_into().ok().map(Word)
}

fn amount(options: &JsValue, name: &str) -> Option<Amount> {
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

struct Signer(Evm, Address);

/// Lets the next one in when it is dropped.
struct Turn(Function);

impl Drop for Turn {
    fn drop(&mut self) {
        tell(&self.0, &JsValue::UNDEFINED);
    }
}

#[async_trait(?Send)]
impl Wallet for Signer {
    fn address(&self) -> Address {
        self.1
    }

    async fn sign(&self, claim: &Claim) -> Result<EvmSignature> {
        let signed =
            outcome(self.0.sign_claim(claim.digest()[..].into(), claim_to_js(claim)), "the wallet did not sign");
        let mut signature = EvmSignature::from_bytes(&bytes(&signed.await?)?)?;
        // Some hardware wallets count from 0.
        signature.v += if signature.v < 2 { 27 } else { 0 };
        Ok(signature)
    }

    async fn take_turn(&self) -> Box<dyn Any> {
        Box::new(JsFuture::from(self.0.wait_for_turn()).await.map(|release| Turn(release.unchecked_into())))
    }
}

fn evm(options: &JsValue) -> Evm {
    field(options, "evm").unwrap_or_default().unchecked_into()
}

/// A local key gives its public half, and a wallet its address.
fn signer(options: &JsValue) -> Result<Signer> {
    let public_key = text(options, "publicKey").and_then(|key| from_hex(&key)?.try_into().ok());
    Ok(Signer(
        evm(options),
        public_key.map_or_else(|| required_address(options, "account"), |key| Ok(Address::of(&key)))?,
    ))
}

pub fn payer(options: &JsValue) -> Result<Payer> {
    let evm = Rc::new(evm(options));
    Ok(Payer {
        wallet: Rc::new(signer(options)?),
        chain: field(&evm, "call").map(|_| evm.clone() as Rc<dyn ChainReader>),
        curve: evm,
        token: required_address(options, "token")?,
        chain_id: number(options, "chainId"),
        budget: amount(options, "budget").unwrap_or(0),
        prepay: amount(options, "prepay"),
    })
}

pub fn earner(options: &JsValue) -> Result<Earner> {
    let evm = Rc::new(evm(options));
    Ok(Earner {
        account: required_address(options, "address")?,
        token: address(options, "token")?,
        contract: address(options, "contract")?,
        serve: amount(options, "serve"),
        store: amount(options, "store"),
        curve: evm.clone(),
        chain: evm,
        staker: None,
    })
}

fn rail_to_js(Rail { chain_id, contract, token }: Rail) -> [(&'static str, JsValue); 3] {
    [
        ("chainId", (chain_id as f64).into()),
        ("contract", contract.to_string().into()),
        ("token", token.to_string().into()),
    ]
}

fn rail_from_js(value: &JsValue) -> Result<Rail> {
    let (contract, token) = (required_address(value, "contract")?, required_address(value, "token")?);
    Ok(Rail { chain_id: number(value, "chainId").unwrap_or(0), contract, token })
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

pub fn terms_to_js(terms: Terms) -> JsValue {
    let Prices { serve, store } = terms.prices;
    let own = [
        ("account", terms.account.to_string().into()),
        ("serve", word_to_js(serve)),
        ("store", word_to_js(store)),
        ("credit", word_to_js(terms.credit)),
        ("grace", (terms.grace as f64).into()),
    ];
    object(&[&rail_to_js(terms.rail)[..], &own].concat()).into()
}

/// Checks a claim's signature, recipients and time, and returns its payer.
#[wasm_bindgen(js_name = verifyClaim)]
pub fn verify_claim(given: JsValue) -> Result<String> {
    let recipients = field(&given, "recipients").unwrap_or_default().unchecked_into::<Array>();
    let recipients = recipients.iter().map(|recipient| recipient.as_string().unwrap_or_default().parse());
    let word = |name| word(&given, name).ok_or_else(|| error!(Invalid, "{name} must be 32 bytes in hex"));
    let claim = Claim {
        rail: rail_from_js(&given)?,
        payer: required_address(&given, "payer")?,
        recipients: List::new(recipients.collect::<Result<_>>()?, "recipients")?,
        max: word("max")?,
        line: word("line")?,
        not_before: word("nbf")?,
        expires: word("exp")?,
        signature: EvmSignature::from_bytes(&bytes(&field(&given, "signature").unwrap_or_default())?)?,
    };
    let is_own = required_address(&given, "verifyingContract")? == claim.rail.contract;
    ensure!(is_own, Payment, "the claim's contract is not its domain's");
    ensure!(word("recipientsHash")? == claim.recipients_hash(), Payment, "the claim is for other recipients");
    claim.verify(&evm(&given))?;
    claim.check_time(WebClock.now(), 0).map(|()| claim.payer.to_string())
}

/// Signs a claim on one recipient's line.
#[wasm_bindgen(js_name = signClaim)]
pub fn sign_claim(given: JsValue) -> Promise {
    super::promise(Box::pin(async move {
        let (signer, recipient) = (signer(&given)?, required_address(&given, "recipient")?);
        let mut claim = Claim::draft(rail_from_js(&given)?, signer.1, recipient, amount(&given, "max").unwrap_or(0))?;
        claim.expires = number(&given, "expires").unwrap_or(0).div_ceil(1000).into();
        claim.signature = signer.sign(&claim).await?;
        Ok(claim_to_js(&claim))
    }))
}

/// For the curve's deterministic nonces, where there is no `crypto.subtle`.
#[wasm_bindgen(js_name = hmacSha256)]
pub fn hmac_sha256(key: &[u8], message: &[u8]) -> Vec<u8> {
    ring::hmac::sign(&ring::hmac::Key::new(ring::hmac::HMAC_SHA256, key), message).as_ref().to_vec()
}
