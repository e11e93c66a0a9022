use bytes::Bytes;
use futures_util::{FutureExt, future::LocalBoxFuture};
use js_sys::{Function, Promise, Uint8Array};
use wasm_bindgen::JsValue;
use wasm_bindgen_futures::JsFuture;

use super::bytes_of;
use crate::host::{DirectHost, DirectOp};

/// `(op, channel, bytes) => Promise<Uint8Array | undefined>`
pub struct WebDirectHost(pub Function);

impl DirectHost for WebDirectHost {
    fn ask(&self, op: DirectOp, channel: u32, bytes: &[u8]) -> LocalBoxFuture<'static, Option<Bytes>> {
        let asked = self.0.call3(&JsValue::UNDEFINED, &(op as u32).into(), &channel.into(), &Uint8Array::from(bytes));
        let answer = JsFuture::from(Promise::resolve(&asked.unwrap_or_default()));
        answer.map(|answer| bytes_of(&answer.ok()?).map(Bytes::from)).boxed_local()
    }
}
