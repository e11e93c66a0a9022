//! Writes that are on the disk when they complete.
//!
//! By default a browser reports a commit before it has flushed. rexie cannot ask for more, nor hear
//! that a database is being wiped, so writes go through this second connection.

use js_sys::{Array, Function, Promise};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;
use web_sys::{IdbDatabase, IdbFactory, IdbObjectStore, IdbRequest, IdbTransaction};

use super::{STORES, closed, failure};
use crate::{
    Result,
    web::{field, object},
};

#[wasm_bindgen]
extern "C" {
    /// web-sys has `transaction`'s options only behind its unstable flag.
    type WithDurability;
    #[wasm_bindgen(method, catch)]
    fn transaction(
        this: &WithDurability,
        stores: &Array,
        mode: &str,
        options: &JsValue,
    ) -> Result<IdbTransaction, JsValue>;
}

/// Resolves with the event that first calls the listener that `listen` installs.
fn event(mut listen: impl FnMut(Option<&Function>)) -> JsFuture {
    Promise::new(&mut |resolve, _| listen(Some(&resolve))).into()
}

async fn outcome(request: &IdbRequest) -> Result<JsValue> {
    let settled = event(|listener| {
        request.set_onsuccess(listener);
        request.set_onerror(listener);
    });
    let _ = settled.await;
    match request.error().map_err(failure)? {
        Some(exception) => Err(failure(exception.into())),
        None => request.result().map_err(failure),
    }
}

pub struct StrictConnection {
    database: IdbDatabase,
    _on_lost: Closure<dyn Fn()>,
}

impl StrictConnection {
    /// `on_lost` must drop the connection: it is called when someone deletes, wipes or upgrades the database.
    pub async fn open(name: &str, on_lost: impl Fn() + 'static) -> Result<Self> {
        let factory: IdbFactory = field(&js_sys::global(), "indexedDB").ok_or_else(closed)?.unchecked_into();
        let database: IdbDatabase = outcome(&factory.open(name).map_err(failure)?.into()).await?.unchecked_into();
        let on_lost = Closure::<dyn Fn()>::new(on_lost);
        database.set_onversionchange(Some(on_lost.as_ref().unchecked_ref()));
        database.set_onclose(Some(on_lost.as_ref().unchecked_ref()));
        Ok(Self { database, _on_lost: on_lost })
    }

    pub fn transaction(&self) -> Result<StrictTransaction> {
        let stores = STORES.iter().copied().map(JsValue::from).collect();
        let database: &WithDurability = self.database.unchecked_ref();
        let raw =
            database.transaction(&stores, "readwrite", &object(&[("durability", "strict".into())])).map_err(failure)?;
        // Listened for from the start: a full quota aborts the transaction, and no request hears of it.
        let ended = event(|listener| {
            raw.set_oncomplete(listener);
            raw.set_onabort(listener);
        });
        Ok(StrictTransaction { raw, ended: Some(ended) })
    }
}

impl Drop for StrictConnection {
    fn drop(&mut self) {
        self.database.set_onversionchange(None);
        self.database.set_onclose(None);
        self.database.close();
    }
}

/// Dropping it undoes it. Awaiting anything but its own methods would commit it early.
pub struct StrictTransaction {
    raw: IdbTransaction,
    ended: Option<JsFuture>,
}

impl StrictTransaction {
    /// The value at each store and key, or `undefined`.
    pub async fn get_all(&self, wanted: &[(&str, &JsValue)]) -> Result<Vec<JsValue>> {
        let requests = wanted
            .iter()
            .map(|(store, key)| self.store(store)?.get(key).map_err(failure))
            .collect::<Result<Vec<_>>>()?;
        if let Some(last) = requests.last() {
            outcome(last).await?;
        }
        requests.iter().map(|request| request.result().map_err(failure)).collect()
    }

    pub fn put(&self, store: &str, key: &JsValue, value: &JsValue) -> Result<()> {
        self.store(store)?.put_with_key(value, key).map(drop).map_err(failure)
    }

    pub fn delete(&self, store: &str, key: &JsValue) -> Result<()> {
        self.store(store)?.delete(key).map(drop).map_err(failure)
    }

    pub async fn commit(mut self) -> Result<()> {
        let event = self.ended.take().ok_or_else(closed)?.await.map_err(failure)?;
        if field(&event, "type").is_some_and(|kind| kind == "complete") {
            return Ok(());
        }
        Err(self.raw.error().map_or_else(closed, |exception| failure(exception.into())))
    }

    fn store(&self, name: &str) -> Result<IdbObjectStore> {
        self.raw.object_store(name).map_err(failure)
    }
}

impl Drop for StrictTransaction {
    fn drop(&mut self) {
        if self.ended.is_some() {
            let _ = self.raw.abort();
        }
    }
}
