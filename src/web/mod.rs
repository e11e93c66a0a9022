//! The wasm module's face to JavaScript, and the host that browsers and Node provide.
//!
//! These bindings are private to the TypeScript in `pkg/src`, which checks argument types and is the
//! public API. A failure crosses over as `{ code, message }`.

mod cipher;
#[cfg(feature = "cloud-bindings")]
mod cloud;
mod direct;
#[cfg(feature = "drop-bindings")]
mod drop;
mod evm;
mod socket;

use std::{cell::Cell, rc::Rc, time::Duration};

pub use cipher::WebCrypto;
#[cfg(feature = "drop-bindings")]
pub use drop::IndexedDbStore;
use futures_util::{FutureExt, future::LocalBoxFuture};
use js_sys::{ArrayBuffer, Function, Object, Reflect, Uint8Array};
use serde::Serialize;
use wasm_bindgen::prelude::*;

use crate::{
    Error, JetAddress, Result,
    error::error,
    format::UnixMillis,
    host::{Cipher, Clock, Dialer, Dialers, Host, RingCipher},
};

/// A panic traps inside a task, where no promise would ever settle. This tells the caller instead.
#[wasm_bindgen(js_name = onPanic)]
pub fn on_panic(report: Function) {
    thread_local!(static REPORT: std::cell::OnceCell<Function> = const { std::cell::OnceCell::new() });
    REPORT.with(|cell| std::mem::drop(cell.set(report)));
    std::panic::set_hook(Box::new(|panic| {
        REPORT.with(|cell| cell.get().map_or((), |report| tell(report, &panic.to_string().into())))
    }));
}

/// `open_socket` comes from `pkg/src/socket.ts`.
fn host(jets: &[String], open_socket: &Function) -> Result<Host> {
    let dialer = |jet: &String| {
        Ok(Box::new(socket::WebSocketDialer { jet: JetAddress::parse(jet)?, open_socket: open_socket.clone() })
            as Box<dyn Dialer>)
    };
    let dialer = Rc::new(Dialers::new(jets.iter().map(dialer).collect::<Result<_>>()?)?);
    let cipher: Rc<dyn Cipher> = match WebCrypto::new() {
        Some(web_crypto) => Rc::new(web_crypto),
        None => Rc::new(RingCipher),
    };
    Ok(Host { dialer, cipher, clock: Rc::new(WebClock) })
}

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(js_namespace = performance, js_name = now)]
    fn time_since_start() -> f64;
    #[wasm_bindgen(thread_local_v2, js_namespace = performance, js_name = timeOrigin)]
    static START: JsValue;
}

struct WebClock;

impl Clock for WebClock {
    fn now(&self) -> UnixMillis {
        js_sys::Date::now() as u64
    }

    fn steady_now(&self) -> UnixMillis {
        // Callers subtract one reading from a later one, and a test's fake timers can set the runtime's clock back.
        thread_local!(static LATEST: Cell<(UnixMillis, u64)> = const { Cell::new((0, 0)) });
        let read = (START.with(JsValue::as_f64).unwrap_or(0.0) + time_since_start()) as u64;
        let (last, lost) = LATEST.get();
        let lost = lost.saturating_add(last.saturating_sub(read));
        LATEST.set((read, lost));
        read.saturating_add(lost)
    }

    fn sleep(&self, duration: Duration) -> LocalBoxFuture<'static, ()> {
        // `setTimeout` fires at once when given more than this.
        gloo_timers::future::TimeoutFuture::new(duration.as_millis().min(i32::MAX as u128) as u32).boxed_local()
    }

    /// By a message, since a hidden tab throttles timers.
    fn next_turn(&self) -> LocalBoxFuture<'static, ()> {
        let Ok(channel) = web_sys::MessageChannel::new() else { return async {}.boxed_local() };
        let port = channel.port1();
        let (arrive, arrived) = tokio::sync::oneshot::channel();
        // Closed even if nothing waits by then, or the port would keep Node running.
        let on_message = Closure::once_into_js(move || {
            port.close();
            let _ = arrive.send(());
        });
        channel.port1().set_onmessage(Some(on_message.unchecked_ref()));
        let _ = channel.port2().post_message(&JsValue::UNDEFINED);
        arrived.map(drop).boxed_local()
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        wasm_bindgen_futures::spawn_local(task);
    }
}

impl From<Error> for JsValue {
    fn from(error: Error) -> Self {
        object(&[("code", error.code.as_str().into()), ("message", error.message.into())]).into()
    }
}

/// Not generic, so that the module holds one copy of it. An exported `async fn` would get its own.
fn promise(work: LocalBoxFuture<'static, Result<JsValue>>) -> js_sys::Promise {
    wasm_bindgen_futures::future_to_promise(async { Ok(work.await?) })
}

fn object(fields: &[(&str, JsValue)]) -> Object {
    let object = Object::new();
    for (name, value) in fields {
        // Setting a field of a fresh plain object cannot fail.
        let _ = Reflect::set(&object, &(*name).into(), value);
    }
    object
}

/// A field of a value, if it is an object and has it.
fn field(value: &JsValue, name: &str) -> Option<JsValue> {
    Reflect::get(value, &name.into()).ok().filter(|found| !found.is_undefined() && !found.is_null())
}

fn text(value: &JsValue, name: &str) -> Option<String> {
    field(value, name)?.as_string()
}

fn number(value: &JsValue, name: &str) -> Option<u64> {
    field(value, name)?.as_f64().map(|number| number as u64)
}

/// Far more than any block or note has. Running out of memory would be a trap.
const MAX_COPIED: u64 = 64 << 20;

/// A copy of the bytes of a buffer or a view, of any realm.
fn bytes_of(value: &JsValue) -> Option<Vec<u8>> {
    #[wasm_bindgen]
    extern "C" {
        #[wasm_bindgen(js_name = Uint8Array)]
        type View;
        #[wasm_bindgen(constructor, catch, js_class = "Uint8Array")]
        fn new(buffer: &JsValue, offset: f64, length: f64) -> Result<View, JsValue>;
    }
    let length = number(value, "byteLength")?;
    let buffer = if ArrayBuffer::is_view(value) { field(value, "buffer")? } else { value.clone() };
    let view: Uint8Array =
        View::new(&buffer, number(value, "byteOffset").unwrap_or(0) as f64, length as f64).ok()?.unchecked_into();
    (length <= MAX_COPIED && u64::from(view.length()) == length).then(|| view.to_vec())
}

/// What was thrown, in words.
fn describe(thrown: &JsValue) -> String {
    field(thrown, "message")
        .unwrap_or_else(|| thrown.clone())
        .as_string()
        .unwrap_or_else(|| "an unknown error".to_owned())
}

fn to_js(value: &impl Serialize) -> Result<JsValue> {
    serde_wasm_bindgen::to_value(value)
        .map_err(|_| error!(Invalid, "a number in the result is too large for JavaScript"))
}

/// Calls a listener. The TypeScript side catches what a user's listener throws.
fn tell(listener: &Function, news: &JsValue) {
    let _ = listener.call1(&JsValue::UNDEFINED, news);
}
