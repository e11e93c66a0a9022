//! What only a page can do for direct reads: reach its own Drop, and open channels to other pages.

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

/// What the wasm asks of its page. The bindings give TypeScript this very list. A page's Cloud and its Drop may be of different releases, so the numbers
/// never change.
#[cfg_attr(target_arch = "wasm32", wasm_bindgen::prelude::wasm_bindgen)]
#[derive(Clone, Copy)]
pub enum DirectOp {
    /// For a digest, the own Drop's invitation.
    Invite = 0,
    /// For a digest, the own Drop's block.
    Take = 1,
    /// Has the own Drop keep a block.
    Keep = 2,
    /// For STUN servers, the offer of a new channel.
    Offer = 3,
    /// Takes the answer to that, and ends when the channel is open.
    Accept = 4,
    /// The channel's next message.
    Receive = 5,
    /// For STUN servers, a line break and an offer, the answer.
    Answer = 6,
    /// Sends a message, once there is room for it.
    Send = 7,
    /// Ends a channel.
    Close = 8,
}

/// See the module's description.
pub trait DirectHost {
    /// It starts at once. Any failure gives nothing.
    fn ask(&self, op: DirectOp, channel: u32, bytes: &[u8]) -> LocalBoxFuture<'static, Option<Bytes>>;
}
