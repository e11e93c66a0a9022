use async_trait::async_trait;
use js_sys::{Array, Object, Promise, Uint8Array};
use wasm_bindgen::{JsCast, JsValue};
use wasm_bindgen_futures::JsFuture;
use web_sys::{CryptoKey, SubtleCrypto};

use super::{describe, field, number, object};
use crate::{
    Error, Result,
    error::error,
    format::{Cid, Hash, IV_LEN, SEAL_OVERHEAD},
    host::{Cipher, Gcm, Plaintext, RingCipher},
};

/// Up to this size, as for a description, the work is less than the trip to WebCrypto.
const TINY: usize = 512;
const TAG_LEN: usize = SEAL_OVERHEAD - IV_LEN;

/// The browser's own SHA-256 and AES-GCM, which are many times faster than any in wasm.
pub struct WebCrypto(SubtleCrypto);

impl WebCrypto {
    /// `None` on a page that is not a secure context.
    pub fn new() -> Option<Self> {
        field(&field(&js_sys::global(), "crypto")?, "subtle").map(|subtle| Self(subtle.unchecked_into()))
    }

    async fn prepare(&self, gcm: Gcm<'_>, usage: &str) -> Result<(Object, CryptoKey)> {
        let raw = Uint8Array::from(&gcm.key[..]);
        let imported = self.0.import_key_with_str("raw", &raw, "AES-GCM", false, &Array::of1(&usage.into()));
        raw.fill(0, 0, raw.length());
        let bytes = |bytes: &[u8]| Uint8Array::from(bytes).into();
        let algorithm =
            object(&[("name", "AES-GCM".into()), ("iv", bytes(gcm.iv)), ("additionalData", bytes(gcm.aad))]);
        Ok((algorithm, settle(imported).await.map_err(failure)?.unchecked_into()))
    }
}

async fn settle(started: Result<Promise, JsValue>) -> Result<JsValue, JsValue> {
    JsFuture::from(started?).await
}

fn failure(thrown: JsValue) -> Error {
    error!(Unsupported, "WebCrypto failed: {}", describe(&thrown))
}

async fn hash(started: Result<Promise, JsValue>) -> Result<Hash> {
    let mut digest = Hash::default();
    output(&settle(started).await.map_err(failure)?, digest.len())?.copy_to(&mut digest);
    Ok(digest)
}

/// The bytes that WebCrypto gave. A polyfill or a test's mock may give anything.
fn output(buffer: &JsValue, length: usize) -> Result<Uint8Array> {
    let bytes = (number(buffer, "byteLength") == Some(length as u64)).then(|| Uint8Array::new(buffer));
    bytes.filter(|bytes| bytes.length() as usize == length).ok_or_else(|| {
        error!(Unsupported, "WebCrypto gave a result of the wrong length: `crypto.subtle` is not the real one")
    })
}

#[async_trait(?Send)]
impl Cipher for WebCrypto {
    async fn digest(&self, chunk: &Plaintext) -> Result<Hash> {
        if chunk.size() <= TINY {
            return RingCipher.digest(chunk).await;
        }
        hash(self.0.digest_with_str_and_js_u8_array("SHA-256", &chunk.0)).await
    }

    async fn cid(&self, block: &[u8]) -> Result<Cid> {
        hash(self.0.digest_with_str_and_u8_array("SHA-256", block)).await.map(Cid)
    }

    async fn encrypt(&self, gcm: Gcm<'_>, chunk: &Plaintext) -> Result<Vec<u8>> {
        if chunk.size() <= TINY {
            return RingCipher.encrypt(gcm, chunk).await;
        }
        let (algorithm, key) = self.prepare(gcm, "encrypt").await?;
        let sealed =
            settle(self.0.encrypt_with_object_and_js_u8_array(&algorithm, &key, &chunk.0)).await.map_err(failure)?;
        let sealed = output(&sealed, chunk.size() + TAG_LEN)?;
        let mut block = vec![0; IV_LEN + sealed.length() as usize];
        block[..IV_LEN].copy_from_slice(gcm.iv);
        sealed.copy_to(&mut block[IV_LEN..]);
        Ok(block)
    }

    async fn decrypt(&self, gcm: Gcm<'_>, sealed: &[u8]) -> Result<Option<Plaintext>> {
        let (algorithm, key) = self.prepare(gcm, "decrypt").await?;
        match settle(self.0.decrypt_with_object_and_u8_array(&algorithm, &key, sealed)).await {
            Ok(chunk) => Ok(Some(Plaintext(output(&chunk, sealed.len().saturating_sub(TAG_LEN))?))),
            Err(thrown) if field(&thrown, "name").is_some_and(|name| name == "OperationError") => Ok(None),
            Err(thrown) => Err(failure(thrown)),
        }
    }
}
