//! What a Jet asks of a Drop. A Drop applies puts and deletes in the order in which they arrive.

use serde::{Deserialize, Serialize};

use crate::{
    Error,
    format::{Cid, codec::List},
};

/// The most blocks in one order to delete.
pub const MAX_DELETES: usize = 1024;
/// The lowest bandwidth cap, in bytes a second. A Jet takes a slower Drop for a stalled one.
pub const MIN_BANDWIDTH: u32 = 64_000;

/// A Jet's order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// Not an order: the Jet is still there.
    Heartbeat,
    /// Keep the payload. Answered by [`Report::Done`] once it is durable.
    Put {
        /// The payload's CID.
        cid: Cid,
        /// Whether this is an extra copy that the Drop's user asked for.
        reshared: bool,
    },
    /// Send a block. Answered by [`Report::Block`].
    Get(Cid),
    /// Forget these blocks. Answered by [`Report::Done`].
    Delete(List<Cid, MAX_DELETES>),
    /// Show that you are there. Answered by [`Report::Done`].
    Ping,
}

/// A Drop's answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Report {
    /// The order failed.
    Failed(Error),
    /// The order is carried out.
    Done {
        /// The bytes that the Drop now has room for.
        free: u64,
    },
    /// The payload is the block.
    Block,
    /// Not an answer: the Drop was stopped, so the Jet need not wait for it to return.
    Leaving,
}
