//! What only a page can do for direct reads: reach its own Drop, and open channels to other pages.

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

/// `pkg/src/direct/favours.ts` has the same numbers.
#[derive(Clone, Copy)]
pub enum Favour {
    /// For a digest, the own Drop's invitation.
    Invite,
    /// For a digest, the own Drop's block.
    Take,
    /// Has the own Drop keep a block.
    Keep,
    /// For STUN servers, the offer of a new channel.
    Offer,
    /// Takes the answer to that, and ends when the channel is open.
    Accept,
    /// The channel's next message.
    Receive,
    /// For STUN servers, a line break and an offer, the answer.
    Answer,
    /// Sends a message, once there is room for it.
    Send,
    /// Ends a channel.
    Close,
}

/// See the module's description.
pub trait Page {
    /// It starts at once. Any failure gives nothing.
    fn ask(&self, favour: Favour, channel: u32, bytes: &[u8]) -> LocalBoxFuture<'static, Option<Bytes>>;
}
