//! Passwords on links. The slow hash is WebCrypto's where there is one, which keeps it off the page's thread.

use std::rc::Rc;

use js_sys::{Array, Function, Promise, Uint8Array};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;
use zeroize::Zeroizing;

use super::{CloudHandle, cancellable, reference};
use crate::{
    Code, Result,
    cloud::{Cloud, Reference},
    format::{Hash, to_array},
    host::composed,
    keys::{Lock, LockedLink, Secret},
    web::{bytes_of, field, text},
};

/// From `{ password, stretch }`, unless there is no password.
pub struct Password {
    lock: Lock,
    pub stretched: Secret,
}

impl Password {
    pub async fn of(options: &JsValue, salt: Option<[u8; 16]>) -> Result<Option<Self>> {
        let Some(password) = text(options, "password").map(Zeroizing::new) else { return Ok(None) };
        let lock = Lock::new(composed(&password), salt)?;
        let given =
            Array::of3(&lock.password.as_str().into(), &Uint8Array::from(&lock.salt[..]), &Lock::ROUNDS.get().into());
        let started = field(options, "stretch")
            .and_then(|stretch| stretch.unchecked_into::<Function>().apply(options, &given).ok());
        let bits = JsFuture::from(Promise::resolve(&started.unwrap_or_default())).await.unwrap_or_default();
        let stretched = match bytes_of(&bits).map(Zeroizing::new) {
            Some(bits) if bits.len() == size_of::<Hash>() => Secret::new(to_array(&bits)),
            _ => lock.stretch(),
        };
        Ok(Some(Self { lock, stretched }))
    }
}

/// A link's URL with the password on it, if there is one.
pub async fn add_password(url: String, password: Option<&Password>) -> Result<String> {
    match password {
        Some(Password { lock, stretched }) => LockedLink::lock(&url, lock, stretched).await,
        None => Ok(url),
    }
}

#[wasm_bindgen]
impl CloudHandle {
    /// As `share`, with a password.
    pub fn lock(&self, options: JsValue, cancel: Promise) -> Promise {
        cancellable(cancel, lock(self.cloud.clone(), options))
    }

    /// The grant behind a link, which may have a password.
    pub fn unlock(&self, options: JsValue, cancel: Promise) -> Promise {
        cancellable(cancel, unlock(self.cloud.clone(), options))
    }
}

async fn lock(cloud: Rc<Cloud>, options: JsValue) -> Result<JsValue> {
    let viewer = text(&options, "viewer").unwrap_or_else(|| cloud.jet().to_string());
    let (grant, password) = (reference(&options)?, Password::of(&options, None).await?);
    Ok(add_password(cloud.share(&grant, &viewer).await?, password.as_ref()).await?.into())
}

async fn unlock(cloud: Rc<Cloud>, options: JsValue) -> Result<JsValue> {
    let link = match reference(&options) {
        Err(error) if error.code == Code::Denied => {
            let locked = LockedLink::find_in(&text(&options, "text").unwrap_or_default())?;
            let password = Password::of(&options, Some(locked.salt)).await?.ok_or(error)?;
            Reference::Link(locked.unlock(&password.stretched).await?)
        }
        link => link?,
    };
    Ok(cloud.grant_of(&link).await?.into())
}
