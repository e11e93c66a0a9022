//! Wallets, terms, and claims that an app signs or checks.

use std::{any::Any, rc::Rc};

use async_trait::async_trait;
use js_sys::{Array, Function, Promise};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

use crate::{
    Result,
    cloud::Payer,
    error::{ensure, error},
    format::{
        claim::{Claim, Rail},
        codec::List,
        evm::{Address, EvmSignature},
        text::from_hex,
    },
    host::{ChainReader, Clock, Wallet},
    protocol::payment::{Prices, Terms},
    web::{
        WebClock,
        evm::{Evm, amount, bytes, claim_to_js, evm, outcome, rail_to_js, required_address, word, word_to_js},
        field, number, object, promise, tell, text,
    },
};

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

fn rail_from_js(value: &JsValue) -> Result<Rail> {
    let (contract, token) = (required_address(value, "contract")?, required_address(value, "token")?);
    Ok(Rail { chain_id: number(value, "chainId").unwrap_or(0), contract, token })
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
#[cfg_attr(feature = "cloud-extras", wasm_bindgen(js_name = verifyClaim))]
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
#[cfg_attr(feature = "cloud-extras", wasm_bindgen(js_name = signClaim))]
pub fn sign_claim(given: JsValue) -> Promise {
    promise(Box::pin(async move {
        let (signer, recipient) = (signer(&given)?, required_address(&given, "recipient")?);
        let mut claim = Claim::draft(rail_from_js(&given)?, signer.1, recipient, amount(&given, "max").unwrap_or(0))?;
        claim.expires = number(&given, "expires").unwrap_or(0).div_ceil(1000).into();
        claim.signature = signer.sign(&claim).await?;
        Ok(claim_to_js(&claim))
    }))
}

/// For the curve's deterministic nonces, where there is no `crypto.subtle`.
#[cfg_attr(feature = "cloud-extras", wasm_bindgen(js_name = hmacSha256))]
pub fn hmac_sha256(key: &[u8], message: &[u8]) -> Vec<u8> {
    ring::hmac::sign(&ring::hmac::Key::new(ring::hmac::HMAC_SHA256, key), message).as_ref().to_vec()
}
