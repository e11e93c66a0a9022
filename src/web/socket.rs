use async_trait::async_trait;
use bytes::Bytes;
use futures_util::StreamExt;
use gloo_net::websocket::{Message, futures::WebSocket};
use js_sys::{Function, Promise};
use tokio::sync::Mutex;
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

use super::describe;
use crate::{
    JetAddress, Result,
    error::error,
    host::{Dialer, Socket, refusal},
};

#[wasm_bindgen]
extern "C" {
    /// A WebSocket as `pkg/src/socket.ts` wraps it. gloo-net panics on a `close` that throws, and on a message that is
    /// not of this realm, so it is given no other.
    type Guarded;
    /// Why it never opened: an HTTP status, words, or nothing.
    #[wasm_bindgen(method)]
    fn cause(this: &Guarded) -> Promise;
}

pub struct WebSocketDialer {
    pub jet: JetAddress,
    pub open_socket: Function,
}

/// gloo-net receives. Frames are sent on the socket itself, because gloo-net wraps each in a Blob,
/// which costs two more copies and a trip through the browser's main process.
struct BrowserSocket {
    raw: web_sys::WebSocket,
    events: Mutex<Option<WebSocket>>,
}

impl Dialer for WebSocketDialer {
    fn dial(&self) -> Result<Box<dyn Socket>> {
        let refused = |cause: String| error!(Invalid, "cannot open a WebSocket to {}: {cause}", self.jet.socket());
        let opened = self.open_socket.call1(&JsValue::UNDEFINED, &self.jet.socket().into());
        let raw: web_sys::WebSocket = opened.map_err(|thrown| refused(describe(&thrown)))?.unchecked_into();
        let events = WebSocket::try_from(raw.clone()).map_err(|error| refused(error.message))?;
        Ok(Box::new(BrowserSocket { raw, events: Mutex::new(Some(events)) }))
    }

    fn address(&self) -> &JetAddress {
        &self.jet
    }
}

#[async_trait(?Send)]
impl Socket for BrowserSocket {
    fn send(&self, frame: Vec<u8>) {
        if self.raw.ready_state() == web_sys::WebSocket::OPEN && self.raw.send_with_u8_array(&frame).is_err() {
            let _ = self.raw.close();
        }
    }

    fn backlog(&self) -> usize {
        self.raw.buffered_amount() as usize
    }

    async fn receive(&self) -> Result<Bytes> {
        if let Some(events) = self.events.lock().await.as_mut()
            && let Some(Ok(Message::Bytes(frame))) = events.next().await
        {
            return Ok(frame.into());
        }
        let cause = JsFuture::from(self.raw.unchecked_ref::<Guarded>().cause()).await.unwrap_or_default();
        Err(match cause.as_f64() {
            Some(status) => refusal(status as u16),
            None => {
                error!(Offline, "{}", cause.as_string().as_deref().unwrap_or("the connection was refused or closed"))
            }
        })
    }
}

impl Drop for BrowserSocket {
    fn drop(&mut self) {
        let _ = self.raw.close();
        // gloo-net's close listener must outlive the close event, or it throws where it is called.
        if let Some(events) = self.events.get_mut().take() {
            wasm_bindgen_futures::spawn_local(events.for_each(|_| async {}));
        }
    }
}
