//! The Drop's bindings.

mod indexed_db;

use std::rc::Rc;

use js_sys::{Array, Function, Promise, Uint8Array};
use wasm_bindgen::prelude::*;

pub use self::indexed_db::IndexedDbStore;
use super::{
    direct::WebDirectHost,
    evm::{address, amount, claim_to_js, evm, required_address},
    host, object, promise, tell, to_js,
};
use crate::{
    Result,
    drop::{Drop, Earner, Limits, State},
    format::{Cid, codec::Stored},
    host::DirectOp,
    protocol::drop::PageTraffic,
};

/// A [`Drop`] on IndexedDB.
#[wasm_bindgen]
pub struct DropHandle {
    drop: Rc<Drop>,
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
        let drop = Drop::new(host(&jets, &open_socket)?, Box::new(store.clone()), limits)?
            .earning(earn.is_object().then(|| earner(&earn)).transpose()?)
            .direct(page.map(|page| Box::new(WebDirectHost(page)) as _));
        Ok(Self { drop: Rc::new(drop), store })
    }

    /// See [`Drop::run`].
    pub fn run(&self, on_state: Function) -> Promise {
        let report = move |state| {
            let (name, error) = match state {
                State::Online => ("online", JsValue::UNDEFINED),
                State::Standby => ("standby", JsValue::UNDEFINED),
                State::Connecting(error) => ("connecting", error.into()),
            };
            tell(&on_state, &object(&[("state", name.into()), ("error", error)]));
        };
        self.with(async move |drop| {
            drop.run(&report).await;
            Ok(JsValue::UNDEFINED)
        })
    }

    /// See [`Drop::stop`].
    pub fn stop(&self) {
        self.drop.stop();
    }

    /// See [`Drop::yield_to_page`].
    #[wasm_bindgen(js_name = yieldToPage)]
    pub fn yield_to_page(&self, is_reading: bool, is_storing: bool) {
        self.drop.yield_to_page(PageTraffic { is_reading, is_storing });
    }

    /// See [`Drop::stats`].
    pub fn stats(&self) -> Promise {
        self.with(async |drop| to_js(&drop.stats().await?))
    }

    /// See [`Drop::claims`].
    pub fn claims(&self) -> Promise {
        self.with(async |drop| Ok(drop.claims().await?.iter().map(claim_to_js).collect::<Array>().into()))
    }

    /// See [`Drop::invite`].
    pub fn invite(&self, file: &str) -> Result<Promise> {
        Ok(self.serve_page(DirectOp::Invite, file.parse::<Cid>()?.0.into()))
    }

    /// Does what the page's own Cloud asks of it.
    #[wasm_bindgen(js_name = servePage)]
    pub fn serve_page(&self, op: DirectOp, bytes: Vec<u8>) -> Promise {
        self.with(async move |drop| {
            let answer = match (op, <[u8; 32]>::try_from(&bytes[..]).map(Cid)) {
                (DirectOp::Invite, Ok(cid)) => Some(drop.invite(cid).await?.to_bytes().into()),
                (DirectOp::Take, Ok(cid)) => drop.take(cid).await?,
                (DirectOp::Keep, _) => drop.keep(bytes.into()).await.map(|()| None)?,
                _ => None,
            };
            Ok(answer.map(|bytes| Uint8Array::from(&bytes[..])).into())
        })
    }

    /// Lets go of the database.
    pub fn close(&self) {
        self.store.close();
    }
}

impl DropHandle {
    fn with<F: Future<Output = Result<JsValue>> + 'static>(&self, work: impl FnOnce(Rc<Drop>) -> F) -> Promise {
        promise(Box::pin(work(self.drop.clone())))
    }
}

fn earner(options: &JsValue) -> Result<Earner> {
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
