//! The Drop's bindings.

use js_sys::Function;
use wasm_bindgen::prelude::*;

use super::{IndexedDbStore, evm, host, object, page::WebPage, tell, to_js};
use crate::{
    Result,
    drop::{Drop, Limits, State},
    format::{Cid, codec::Stored},
    host::Favour,
};

/// A [`Drop`] on IndexedDB.
#[wasm_bindgen]
pub struct DropHandle {
    drop: Drop,
    store: IndexedDbStore,
}

#[wasm_bindgen]
impl DropHandle {
    /// See [`Drop::new`]. Nothing is opened yet.
    #[wasm_bindgen(constructor)]
    pub fn new(
        database: &str,
        jets: Vec<String>,
        quota: f64,
        bandwidth: Option<f64>,
        earn: JsValue,
        open_socket: Function,
        page: Option<Function>,
    ) -> Result<Self> {
        let limits = Limits { quota: quota as u64, bandwidth: bandwidth.map(|bandwidth| bandwidth as u32) };
        let store = IndexedDbStore::new(database);
        Ok(Self {
            drop: Drop::new(host(&jets, &open_socket)?, Box::new(store.clone()), limits)?
                .earning(earn.is_object().then(|| evm::earner(&earn)).transpose()?)
                .direct(page.map(|page| Box::new(WebPage(page)) as _)),
            store,
        })
    }

    /// See [`Drop::run`].
    pub async fn run(&self, on_state: Function) {
        let report = |state| {
            let (name, error) = match state {
                State::Online => ("online", JsValue::UNDEFINED),
                State::Standby => ("standby", JsValue::UNDEFINED),
                State::Connecting(error) => ("connecting", error.into()),
            };
            tell(&on_state, &object(&[("state", name.into()), ("error", error)]));
        };
        self.drop.run(&report).await;
    }

    /// See [`Drop::stop`].
    pub fn stop(&self) {
        self.drop.stop();
    }

    /// See [`Drop::stats`].
    pub async fn stats(&self) -> Result<JsValue> {
        to_js(&self.drop.stats().await?)
    }

    /// See [`Drop::claims`].
    pub async fn claims(&self) -> Result<Vec<JsValue>> {
        Ok(self.drop.claims().await?.iter().map(evm::claim_to_js).collect())
    }

    /// See [`Drop::invite`].
    pub async fn invite(&self, file: String) -> Result<Vec<u8>> {
        Ok(self.drop.invite(file.parse()?).await?.to_bytes())
    }

    /// Does one of the favours that a page's own Drop does for its reader.
    pub async fn help(&self, favour: u32, bytes: Vec<u8>) -> Result<Option<Vec<u8>>> {
        if favour == Favour::Keep as u32 {
            return self.drop.keep(bytes.into()).await.map(|()| None);
        }
        let Ok(cid) = bytes.try_into().map(Cid) else { return Ok(None) };
        if favour == Favour::Invite as u32 {
            return Ok(Some(self.drop.invite(cid).await?.to_bytes()));
        }
        Ok(self.drop.take(cid).await?.map(Vec::from))
    }

    /// Lets go of the database.
    pub fn close(&self) {
        self.store.close();
    }
}
